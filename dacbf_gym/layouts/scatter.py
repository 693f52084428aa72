"""Scattering discs at random, with a least gap between them."""

import math

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.jit.kernel import entry

Triple = tuple[float, float, float]


@entry
def _accept(draws: Array, low: Triple, high: Triple, gap: float, discs: Array, count: int) -> int:
    """Add the discs that fit, out of uniform `draws` in [0, 1), and return the new count."""
    for i in range(len(draws)):
        if count == len(discs):
            break
        x = low[0] + (high[0] - low[0]) * draws[i, 0]
        y = low[1] + (high[1] - low[1]) * draws[i, 1]
        r = low[2] + (high[2] - low[2]) * draws[i, 2]
        for j in range(count):
            dx, dy = discs[j, 0] - x, discs[j, 1] - y
            if math.sqrt(dx * dx + dy * dy) <= r + discs[j, 2] + gap:
                break
        else:
            discs[count, 0], discs[count, 1], discs[count, 2] = x, y, r
            count += 1
    return count


def scatter(rng: np.random.Generator, count: int, low: Triple, high: Triple, gap: float) -> Array:
    """Up to `count` discs with x, y, r uniform in [low, high] and surfaces more than `gap` apart.

    Fewer come back if they do not fit.
    """
    discs, placed = np.empty((count, 3)), 0
    for _ in range(20):
        placed = _accept(rng.random((16 * count, 3)), low, high, gap, discs, placed)
        if placed == count:
            break
    return discs[:placed]
