"""The index that finds the discs near a point without looking at the rest.

The index is the array of discs itself, sorted into horizontal strips and by x within a strip.
"""

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.jit.kernel import kernel

STRIP = 4.0
"""Height of a strip, m."""
UNINDEXED = -1.0
"""Stands for `largest_radius` when the obstacles are in no order."""
SCAN_BELOW = 48
"""With fewer discs than this, looking at all of them is faster."""


def build_index(obstacles: Array) -> tuple[Array, float]:
    """The (n, 3) obstacles in index order, and their largest radius."""
    order = np.lexsort((obstacles[:, 0], np.floor(obstacles[:, 1] / STRIP)))
    return obstacles[order], float(obstacles[:, 2].max(initial=0.0))


@kernel
def first_from(discs: Array, low: int, strip: float, x: float) -> int:
    """The first row from `low` on that lies in a later strip, or in this one at `x` or beyond."""
    high = len(discs)
    while low < high:
        middle = (low + high) // 2
        there = np.floor(discs[middle, 1] / STRIP)
        if there < strip or (there == strip and discs[middle, 0] < x):
            low = middle + 1
        else:
            high = middle
    return low
