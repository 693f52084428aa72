"""Scattering discs at random, with a least gap between them."""

import math

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.jit.kernel import entry


@entry
def _accept(offers: Array, gap: float, discs: Array, count: int) -> int:
    for i in range(len(offers)):
        if count == len(discs):
            break
        x, y, r = offers[i, 0], offers[i, 1], offers[i, 2]
        for j in range(count):
            dx, dy = discs[j, 0] - x, discs[j, 1] - y
            if math.sqrt(dx * dx + dy * dy) <= r + discs[j, 2] + gap:
                break
        else:
            discs[count, 0], discs[count, 1], discs[count, 2] = x, y, r
            count += 1
    return count


def scatter(
    rng: np.random.Generator,
    count: int,
    low: tuple[float, float, float],
    high: tuple[float, float, float],
    gap: float,
) -> Array:
    """Up to `count` discs with x, y, r uniform in [low, high] and surfaces more than `gap` apart.

    Fewer come back if they do not fit.
    """
    discs, placed = np.empty((count, 3)), 0
    for _ in range(20):
        offers = low + np.subtract(high, low) * rng.random((16 * count, 3))
        placed = _accept(offers, gap, discs, placed)
        if placed == count:
            break
    return discs[:placed]
