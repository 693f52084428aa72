"""The families with real walls: rooms with doors, and a warehouse's aisles.

Both leave a way through by construction, and grow with a robot that is larger than the default.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from dacbf_gym.layouts.layout import Layout

_THICKNESS = 0.15  # of a wall, m
_USUAL_RADIUS = 0.3
_Box = tuple[float, float, float, float]  # x_min, x_max, y_min, y_max
_Room = tuple[int, int]  # column and row


def _building(
    name: str,
    size: tuple[float, float],
    boxes: list[_Box],
    start: Sequence[float],
    goal: Sequence[float],
    scale: float,
) -> Layout:
    """The boxes within four outer walls, all enlarged by `scale`."""
    (x, y), t = size, _THICKNESS
    outer = [(-t, x + t, -t, 0), (-t, x + t, y, y + t), (-t, 0, 0, y), (x, x + t, 0, y)]
    polygons = scale * np.array([*outer, *boxes])[:, [[0, 2], [1, 2], [1, 3], [0, 3]]]
    bounds = tuple(scale * np.array((-0.5, x + 0.5, -0.5, y + 0.5)))
    here, there = (tuple(scale * np.array(point)) for point in (start, goal))
    return Layout((), here, there, bounds, name=name, polygons=polygons)


def _doors(
    rng: np.random.Generator, columns: int, rows: int, first: int, last: int
) -> set[tuple[_Room, _Room]]:
    """Pairs of rooms with a door between them: a way without detours from row `first` of the first
    column to row `last` of the last, enough more to reach every room, and a few besides."""
    moves = [(1, 0)] * (columns - 1) + [(0, 1 if last > first else -1)] * abs(last - first)
    way = [(0, first)]
    for place in rng.permutation(len(moves)):
        way.append((way[-1][0] + moves[place][0], way[-1][1] + moves[place][1]))
    doors = {(min(pair), max(pair)) for pair in itertools.pairwise(way)}
    every = list(itertools.product(range(columns), range(rows)))
    group = {room: way[0] if room in way else room for room in every}
    pairs = [((i, j), b) for i, j in every for b in ((i + 1, j), (i, j + 1)) if b in group]
    for place in rng.permutation(len(pairs)):
        a, b = (group[room] for room in pairs[place])
        if a != b or rng.random() < 0.3:
            doors.add(pairs[place])
            group = {room: a if own == b else own for room, own in group.items()}
    return doors


def rooms(rng: np.random.Generator, density: float, radius: float) -> Layout:
    """Four to twelve rooms on 12 × 9 m, ever more of them with a table. Doors are 0.9 m to 0.3 m
    wider than the robot."""
    scale, size, half = max(radius / _USUAL_RADIUS, 1.0), (12.0, 9.0), _THICKNESS / 2.0
    width = 2.0 * radius / scale + 0.9 - 0.6 * density
    columns, rows = 2 + int(2.0 * density + 0.5), 2 + (density > 0.6)
    lines = [np.linspace(0.0, end, n + 1) for end, n in zip(size, (columns, rows), strict=True)]
    for line in lines:
        line[1:-1] += rng.uniform(-0.3, 0.3, len(line) - 2)
    xs, ys = (line.tolist() for line in lines)
    first, last = rng.integers(rows, size=2).tolist()
    doors = _doors(rng, columns, rows, first, last)

    def pieces(low: float, high: float, has_door: bool) -> list[tuple[float, float]]:
        if not has_door:
            return [(low - half, high + half)]
        jamb = rng.uniform(low + 0.3, high - 0.3 - width)
        return [(low - half, jamb), (jamb + width, high + half)]

    boxes: list[_Box] = []
    for i, j in itertools.product(range(columns), range(rows)):
        left, right, low, high = xs[i], xs[i + 1], ys[j], ys[j + 1]
        if i + 1 < columns:
            parts = pieces(low, high, ((i, j), (i + 1, j)) in doors)
            boxes += [(right - half, right + half, *part) for part in parts]
        if j + 1 < rows:
            parts = pieces(left, right, ((i, j), (i, j + 1)) in doors)
            boxes += [(*part, high - half, high + half) for part in parts]
        free = np.array((right - left, high - low)) - 2.0 * (
            width + half
        )  # within a lane all round
        has_task = (i, j) in ((0, first), (columns - 1, last))
        if rng.random() < density and free.min() > 0.3 and not has_task:
            table = np.minimum(rng.uniform(0.4, 1.2, 2), free)
            x, y = np.add((left, low), width + half) + rng.random(2) * (free - table)
            boxes.append((x, x + table[0], y, y + table[1]))
    start = 1.0, rng.uniform(ys[first] + 1.0, ys[first + 1] - 1.0)
    goal = size[0] - 1.0, rng.uniform(ys[last] + 1.0, ys[last + 1] - 1.0)
    return _building(f"rooms:{density:g}", size, boxes, start, goal, scale)


def warehouse(rng: np.random.Generator, density: float, radius: float) -> Layout:
    """Three or four rows of racks with a cross aisle, and ever more pallets. Aisles are 1.6 m to
    0.8 m wider than the robot, and at least 0.3 m wider beside a pallet."""
    scale, length, depth = max(radius / _USUAL_RADIUS, 1.0), 14.0, 0.8
    body = 2.0 * radius / scale
    aisle, racks = body + 1.6 - 0.8 * density, 3 + (density > 0.5)
    cross = rng.uniform(5.0, 9.0 - aisle)
    lows = [row * (aisle + depth) for row in range(racks + 1)]
    boxes: list[_Box] = []
    for low, (left, right) in itertools.product(
        lows, ((2.2, cross), (cross + aisle, length - 2.2))
    ):
        if low < lows[-1]:
            boxes.append((left, right, low + aisle, low + aisle + depth))
        if rng.random() < density:
            x, wide = rng.uniform(left, right - 1.2), min(rng.uniform(0.4, 0.8), aisle - body - 0.3)
            y = low if rng.random() < 0.5 else low + aisle - wide
            boxes.append((x, x + 1.2, y, y + wide))
    first, last = rng.choice(lows, 2, replace=False) + aisle / 2.0
    size, task = (length, lows[-1] + aisle), ((1.0, first), (length - 1.0, last))
    return _building(f"warehouse:{density:g}", size, boxes, *task, scale)
