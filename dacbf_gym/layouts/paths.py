"""Shortest paths with clearance, on a grid. Used to check layouts and by the planner policy."""

import math

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.layouts.layout import Layout

_MAX_CELLS = 1_000_000
_MOVES = ((0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (2, 1), (1, -2), (2, -1))


def find_path(
    layout: Layout, radius: float, comfort: float = 0.0, cell: float = 0.05
) -> Array | None:
    """Waypoints (n, 2) from start to goal for a disc of `radius`, or None if it cannot pass.

    A metre travelled with less than `comfort` of clearance costs up to nine metres. Very large
    layouts get coarser cells than asked.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    x_min, x_max, y_min, y_max = layout.extent(2.0 * radius + comfort + 0.2)
    cell = max(cell, math.sqrt((x_max - x_min) * (y_max - y_min) / _MAX_CELLS))
    cell = max(cell, (x_max - x_min + y_max - y_min) / _MAX_CELLS)
    xs, ys = np.arange(x_min, x_max, cell), np.arange(y_min, y_max, cell)
    clearance = np.full((len(xs), len(ys)), comfort + cell)
    for x, y, r in layout.obstacles:
        reach = r + radius + comfort + cell
        i = slice(*np.searchsorted(xs, (x - reach, x + reach)))
        j = slice(*np.searchsorted(ys, (y - reach, y + reach)))
        gap = np.hypot(xs[i, None] - x, ys[j] - y) - r - radius
        np.minimum(clearance[i, j], gap, out=clearance[i, j])
    if layout.bounds is not None:  # a path along the very edge would leave the bounds
        edge = np.minimum.outer(
            np.minimum(xs - x_min, x_max - xs), np.minimum(ys - y_min, y_max - ys)
        )
        clearance = np.minimum(clearance, edge)
    tightness = 8.0 * np.clip(1.0 - clearance / comfort, 0.0, 1.0) ** 2 if comfort else 0.0
    price = np.where(clearance > 0.0, 1.0 + tightness, np.inf)

    ids = np.arange(price.size, dtype=np.int32).reshape(price.shape)
    edges = []
    for di, dj in _MOVES if comfort else _MOVES[:4]:
        here = np.s_[: len(xs) - di, max(-dj, 0) : len(ys) - max(dj, 0)]
        there = np.s_[di:, max(dj, 0) : len(ys) - max(-dj, 0)]
        cost = (price[here] + price[there]) * (cell * math.hypot(di, dj) / 2.0)
        free = np.isfinite(cost)
        edges.append((cost[free], ids[here][free], ids[there][free]))
    costs, tails, heads = map(np.concatenate, zip(*edges, strict=True))
    graph = coo_array((costs, (tails, heads)), shape=(price.size, price.size))

    def distances(point: tuple[float, ...]) -> Array:
        return np.hypot(xs[:, None] - point[0], ys - point[1]).ravel()

    source = int(np.where(np.isfinite(price).ravel(), distances(layout.start), np.inf).argmin())
    totals, previous = dijkstra(graph, directed=False, indices=source, return_predecessors=True)
    to_goal = np.where(np.isfinite(totals), distances(layout.goal), np.inf)
    node = int(to_goal.argmin())
    if to_goal[node] > max(layout.goal_tolerance, cell):
        return None
    nodes = []
    while node >= 0:
        nodes.append(node)
        node = previous[node]
    i_path, j_path = np.unravel_index(nodes[::-1], price.shape)
    return np.vstack([np.column_stack([xs[i_path], ys[j_path]]), layout.goal])
