"""Exact distances to a segment, which is given as its middle and the vector to one end."""

import math

from dacbf_gym.jit.kernel import called_kernel, kernel

_SEAM = 1e-9  # m; keeps a ray from slipping through the rounding between two joined segments


@kernel
def nearest_on(
    mid_x: float, mid_y: float, half_x: float, half_y: float, x: float, y: float
) -> tuple[float, float]:
    """The segment's nearest point to (x, y)."""
    squared = max(half_x * half_x + half_y * half_y, 1e-300)
    share = min(max(((x - mid_x) * half_x + (y - mid_y) * half_y) / squared, -1.0), 1.0)
    return mid_x + share * half_x, mid_y + share * half_y


@kernel
def crossing(mid_x: float, mid_y: float, half_x: float, half_y: float) -> float:
    """Where the positive x axis first meets the segment, or infinity."""
    if abs(mid_y) > abs(half_y) + _SEAM:
        return math.inf
    if abs(half_y) <= _SEAM:
        return max(mid_x - abs(half_x), 0.0) if mid_x + abs(half_x) >= 0.0 else math.inf
    x = mid_x - half_x * min(max(mid_y / half_y, -1.0), 1.0)
    return x if x >= 0.0 else math.inf


@called_kernel
def squared_distance_to_axis(
    mid_x: float, mid_y: float, half_x: float, half_y: float, length: float
) -> float:
    """To the x axis from 0 to a finite `length`. Unless the two cross, an end is nearest."""
    if crossing(mid_x, mid_y, half_x, half_y) <= length:
        return 0.0
    least = math.inf
    for end in range(2):
        x, y = nearest_on(mid_x - end * length, mid_y, half_x, half_y, 0.0, 0.0)
        least = min(least, x * x + y * y)
        x, y = mid_x + (2 * end - 1) * half_x, mid_y + (2 * end - 1) * half_y
        x -= min(max(x, 0.0), length)
        least = min(least, x * x + y * y)
    return least
