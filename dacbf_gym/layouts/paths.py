"""Shortest paths with clearance, on a grid. Used to check layouts and by the planner policy."""

import math

import numpy as np

from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.files.errors import InputError
from dacbf_gym.layouts.lattice import MOVES, Lattice, cheapest_path
from dacbf_gym.layouts.layout import Layout

_MAX_CELLS = 1_000_000


def find_path(
    layout: Layout, radius: float, comfort: float = 0.0, cell: float = 0.05
) -> Array | None:
    """Waypoints (n, 2) from start to goal for a disc of `radius`, or None if it cannot pass.

    A metre travelled with less than `comfort` of clearance costs up to nine metres. Very large
    layouts get coarser cells than asked.
    """
    if not layout.has_task:
        raise InputError(f"layout {layout.name!r} has no start and goal to find a path between")
    return (_among_walls if layout.has_walls else _among_discs)(layout, radius, comfort, cell)


def price_at(clearance: Array, comfort: float) -> Array:
    """Of a metre, at each clearance."""
    tightness = 8.0 * np.clip(1.0 - clearance / comfort, 0.0, 1.0) ** 2 if comfort else 0.0
    return np.where(clearance > 0.0, 1.0 + tightness, np.inf)


def _among_walls(layout: Layout, radius: float, comfort: float, cell: float) -> Array | None:
    """A* over prices that are worked out once for all tasks in the world."""
    padding = 0.0 if layout.grid and layout.grid.closed else 2.0 * radius + comfort + 0.2
    lattice = Lattice.over(layout.extent(padding), cell, radius)

    def prices() -> Floats32:
        clearance = lattice.clearance(layout, radius, comfort + lattice.cell)
        return price_at(clearance, comfort).astype(np.float32)

    price = layout.derived(("prices", lattice, radius, comfort), prices)
    # A free node that is nearer than this cannot be on the other side of a wall.
    beside = min(layout.clearance(*layout.start[:2]), 1.0) + max(radius, lattice.cell)
    sources = lattice.nodes_around(layout.start, beside)
    targets = lattice.nodes_around(layout.goal, max(layout.goal_tolerance, lattice.cell))
    sources, targets = (nodes[np.isfinite(price.flat[nodes])] for nodes in (sources, targets))
    if not (len(sources) and len(targets)):
        return None
    nodes = cheapest_path(price, int(sources[0]), targets)
    return None if nodes is None else np.vstack([lattice.points(nodes), layout.goal])


def _among_discs(layout: Layout, radius: float, comfort: float, cell: float) -> Array | None:
    """Dijkstra's search. The families' draws and stored episodes depend on its very choices."""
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
    price = price_at(clearance, comfort)

    ids = np.arange(price.size, dtype=np.int32).reshape(price.shape)
    edges = []
    for di, dj in MOVES if comfort else MOVES[:4]:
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
