"""`Lattice`: evenly spaced points over a world, their exact clearance, and paths between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.geometry import shapes
from dacbf_gym.jit.kernel import entry, kernel
from dacbf_gym.layouts.layout import Layout

MAX_NODES = 6_000_000
MOVES = ((0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (2, 1), (1, -2), (2, -1))
"""From a node to half of its sixteen neighbours."""
Nodes = NDArray[Any]
"""Nodes by their flat place in an array of the lattice's shape."""

_STEPS = np.array([*MOVES, *((-i, -j) for i, j in MOVES)])
_HALF_STEP = 1.12  # cells: a little more than half the longest move
_UNSEEN, _DONE = 0, -1


@entry
def stamp(cores: Array, reach: float, field: Floats32) -> None:
    """Lower `field` to the distance from each row of x, y, radius, half_x, half_y, all in cells."""
    for n in range(len(cores)):
        x, y, radius = cores[n, 0], cores[n, 1], cores[n, 2]
        half_x, half_y = cores[n, 3], cores[n, 4]
        inverse = 1.0 / max(half_x * half_x + half_y * half_y, 1e-300)
        wide, high = abs(half_x) + radius + reach, abs(half_y) + radius + reach
        for i in range(max(math.ceil(x - wide), 0), min(int(x + wide) + 1, field.shape[0])):
            for j in range(max(math.ceil(y - high), 0), min(int(y + high) + 1, field.shape[1])):
                along = min(max(((i - x) * half_x + (j - y) * half_y) * inverse, -1.0), 1.0)
                dx, dy = i - x - along * half_x, j - y - along * half_y
                field[i, j] = min(field[i, j], math.sqrt(dx * dx + dy * dy) - radius)


@dataclass(frozen=True)
class Lattice:
    """The points (x + i · cell, y + j · cell) for each (i, j) below `shape`, in m."""

    x: float
    y: float
    cell: float
    shape: tuple[int, int]

    @classmethod
    def over(cls, box: Sequence[float], cell: float, radius: float) -> "Lattice":
        """One that covers x_min, x_max, y_min, y_max finely enough for a robot of this radius, or
        as finely as `MAX_NODES` allows."""
        x_min, x_max, y_min, y_max = box
        width, height = x_max - x_min, y_max - y_min
        cell = min(cell, max(radius / 4.0, 0.01))
        cell = max(cell, math.sqrt(width * height / MAX_NODES), (width + height) / MAX_NODES)
        return cls(x_min, y_min, cell, (int(width / cell) + 1, int(height / cell) + 1))

    def axes(self) -> tuple[Array, Array]:
        return (
            self.x + self.cell * np.arange(self.shape[0]),
            self.y + self.cell * np.arange(self.shape[1]),
        )

    def points(self, nodes: Nodes) -> Array:
        """Where the nodes are, shape (n, 2)."""
        return np.column_stack(np.divmod(nodes, self.shape[1])) * self.cell + (self.x, self.y)

    def nodes_around(self, point: Sequence[float], reach: float) -> Nodes:
        """Those within `reach` of a point, nearest first."""
        xs, ys = self.axes()
        i, j = (
            np.flatnonzero(np.abs(axis - x) <= reach)
            for axis, x in ((xs, point[0]), (ys, point[1]))
        )
        distance = np.hypot(xs[i, None] - point[0], ys[j] - point[1])
        nodes, within = i[:, None] * self.shape[1] + j, distance <= reach
        return nodes[within][distance[within].argsort(kind="stable")]

    def distances(self, layout: Layout, reach: float, discs: bool = True) -> Floats32:
        """From each node to the nearest disc or side, m, or `reach` if that is less."""
        xs, ys = self.axes()
        rows = layout.sides_in(xs[0] - reach, xs[-1] + reach, ys[0] - reach, ys[-1] + reach)
        if discs:
            rows = np.vstack([rows, shapes.widened(layout.obstacles, shapes.DISC)])
        parts = [shapes.as_shapes(rows)[name] for name in ("x", "y", "radius", "half_x", "half_y")]
        cores = (np.column_stack(parts) - (self.x, self.y, 0.0, 0.0, 0.0)) / self.cell
        field = np.full(self.shape, reach / self.cell, np.float32)
        stamp(cores, reach / self.cell, field)
        field *= self.cell
        return field

    def inside(self, layout: Layout) -> NDArray[np.bool_]:
        """Which nodes are in a polygon or a blocked cell."""
        xs, ys = self.axes()
        inside = layout.grid.blocked_on(xs, ys) if layout.grid else np.zeros(self.shape, bool)
        if layout.polygons:
            import shapely

            tree = layout.derived(
                "polygons", lambda: shapely.STRtree([*map(shapely.polygons, layout.polygons)])
            )
            for polygon in tree.geometries[tree.query(shapely.box(xs[0], ys[0], xs[-1], ys[-1]))]:
                box = polygon.bounds
                i, j = slice(*np.searchsorted(xs, box[::2])), slice(*np.searchsorted(ys, box[1::2]))
                inside[i, j] |= shapely.contains_xy(polygon, xs[i, None], ys[j])
        return inside

    def clearance(self, layout: Layout, radius: float, reach: float) -> Any:
        """The room that a disc of `radius` has at each node, up to `reach`; also to the bounds.

        The disc is taken to be so large that no move between two free nodes can cross a wall.
        """
        radius = max(radius, _HALF_STEP * self.cell)
        room = self.distances(layout, radius + reach) - np.float32(radius)
        room[self.inside(layout)] = -radius
        if layout.bounds is not None:
            (xs, ys), (x_min, x_max, y_min, y_max) = self.axes(), layout.bounds
            np.minimum(room, np.minimum(xs - x_min, x_max - xs)[:, None], out=room)
            np.minimum(room, np.minimum(ys - y_min, y_max - ys), out=room)
        return room


@kernel
def _settle(
    heap: Nodes, keys: Array, place: Nodes, size: int, at: int, node: int, key: float
) -> None:
    """Put `node` into the gap `at` of a binary heap that starts at 1, and restore the order."""
    while at > 1 and keys[at // 2] > key:
        heap[at], keys[at] = heap[at // 2], keys[at // 2]
        place[heap[at]] = at
        at //= 2
    while 2 * at <= size:
        child = 2 * at + (1 if 2 * at < size and keys[2 * at + 1] < keys[2 * at] else 0)
        if keys[child] >= key:
            break
        heap[at], keys[at] = heap[child], keys[child]
        place[heap[at]] = at
        at = child
    heap[at], keys[at], place[node] = node, key, at


@entry
def _search(
    price: Floats32,
    steps: Nodes,
    source: int,
    target: int,
    cost: Array,
    previous: Nodes,
    place: Nodes,
    heap: Nodes,
    keys: Array,
) -> None:
    """A*, until `target` is done or nothing more can be reached. `place` starts as `_UNSEEN`."""
    width, height = price.shape
    goal_i, goal_j = divmod(target, height)
    size, heap[1], cost[source] = 1, source, 0.0
    while size > 0 and place[target] != _DONE:
        node = heap[1]
        size -= 1
        _settle(heap, keys, place, size, 1, heap[size + 1], keys[size + 1])
        place[node] = _DONE
        i, j = divmod(node, height)
        for n in range(len(steps)):
            di, dj = steps[n, 0], steps[n, 1]
            other = node + di * height + dj
            if not (0 <= i + di < width and 0 <= j + dj < height) or place[other] == _DONE:
                continue
            mean = (price[i, j] + price[i + di, j + dj]) / 2.0
            total = cost[node] + mean * math.sqrt(di * di + dj * dj)
            if total < (math.inf if place[other] == _UNSEEN else cost[other]):
                if place[other] == _UNSEEN:
                    size += 1
                    place[other] = size
                cost[other], previous[other] = total, node
                left = math.sqrt((goal_i - i - di) ** 2 + (goal_j - j - dj) ** 2)
                _settle(heap, keys, place, size, place[other], other, total + left)


def cheapest_path(price: Floats32, source: int, targets: Nodes) -> Nodes | None:
    """The nodes from `source` to the first of `targets` that can be reached, or None.

    `price` is that of a metre at each node: at least 1, and infinite where there is no way.
    """
    # The system hands out memory as it is touched, so a short search costs little on a large map.
    previous, place, heap = (np.zeros(price.size + 1, np.int64) for _ in range(3))
    cost, keys = np.zeros(price.size), np.zeros(price.size + 1)
    _search(price, _STEPS, source, int(targets[0]), cost, previous, place, heap, keys)
    nodes = targets[place[targets] == _DONE][:1].tolist()
    while nodes and nodes[-1] != source:
        nodes.append(int(previous[nodes[-1]]))
    return np.array(nodes[::-1]) if nodes else None
