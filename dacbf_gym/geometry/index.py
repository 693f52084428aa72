"""Finding the obstacles near a point without looking at the rest.

The index is the obstacle array itself, sorted into horizontal strips and by x within a strip.
"""

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.jit.kernel import kernel

STRIP = 4.0
"""Height of a strip, m."""
UNINDEXED = -1.0
"""Stands for `largest_radius` when the obstacles are in no order."""
_SCAN_BELOW = 48
_SLACK = 1e-6  # keeps rounding from dropping an obstacle that lies exactly at the reach


def build_index(obstacles: Array) -> tuple[Array, float]:
    """The (n, 3) obstacles in index order, and their largest radius."""
    order = np.lexsort((obstacles[:, 0], np.floor(obstacles[:, 1] / STRIP)))
    return obstacles[order], float(obstacles[:, 2].max(initial=0.0))


@kernel
def _first_from(obstacles: Array, low: int, strip: float, x: float) -> int:
    high = len(obstacles)
    while low < high:
        middle = (low + high) // 2
        there = np.floor(obstacles[middle, 1] / STRIP)
        if there < strip or (there == strip and obstacles[middle, 0] < x):
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _collect(run: Array, x: float, y: float, reach: float, near: Array, count: int) -> int:
    for i in range(len(run)):
        ox, oy, r = run[i, 0], run[i, 1], run[i, 2]
        near[count, 0], near[count, 1], near[count, 2] = ox, oy, r
        count += (ox - x) ** 2 + (oy - y) ** 2 <= (reach + r + _SLACK) ** 2
    return count


@kernel
def gather(
    obstacles: Array, largest_radius: float, x: float, y: float, reach: float, near: Array
) -> int:
    """Copy into `near` every obstacle whose surface is within `reach` of (x, y); count them."""
    total, count = len(obstacles), 0
    if largest_radius < 0.0 or total < _SCAN_BELOW:
        return _collect(obstacles, x, y, reach, near, count)
    span = reach + largest_radius + 2.0 * _SLACK
    first = _first_from(obstacles, count, np.floor((y - span) / STRIP), -np.inf)
    while first < total:
        strip = np.floor(obstacles[first, 1] / STRIP)
        if strip * STRIP > y + span:
            break
        first = _first_from(obstacles, first, strip, x - span)
        last = _first_from(obstacles, first, strip, x + span)
        count = _collect(obstacles[first:last], x, y, reach, near, count)
        first = _first_from(obstacles, last, strip, np.inf)
    return count
