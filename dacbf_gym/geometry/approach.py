"""How near a point that moves along a line comes to an obstacle, and where."""

import math

from dacbf_gym.arrays import Pair
from dacbf_gym.geometry.near import Near, NearShape, ends_from, is_segment
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.geometry.segments import nearest_on, squared_distance_to_axis
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.seams import overrides, seam

Line = tuple[float, float, float, float, float]
"""x and y of its start, the cosine and sine of its direction, and its length."""


@kernel
def past_point(along: float, aside: float, length: float, width: float, within: float) -> Pair:
    if along <= 0.0 or abs(aside) >= width + within or along >= length + width + within:
        return math.inf, 0.0
    gap = math.sqrt(aside * aside + max(along - length, 0.0) ** 2) - width
    way = along - math.sqrt(width * width - aside * aside) if gap < 0.0 else along
    return gap, clip(way / length, 0.0, 1.0)


@called_kernel
def past_segment(
    along: float, aside: float, half_along: float, half_aside: float, length: float, width: float
) -> Pair:
    """The first contact is with the face or with an end."""
    nearest = nearest_on(along, aside, half_along, half_aside, 0.0, 0.0)[0]
    if nearest <= 1e-9:
        return math.inf, 0.0
    gap = math.sqrt(squared_distance_to_axis(along, aside, half_along, half_aside, length)) - width
    if gap >= 0.0:
        nearer_end = along - half_along * math.copysign(1.0, aside * half_aside)
        return gap, clip(nearer_end / length, 0.0, 1.0)
    share, half = 1.0, math.sqrt(half_along * half_along + half_aside * half_aside)
    for end in (-1.0, 1.0):
        to_end, at = past_point(
            along + end * half_along, aside + end * half_aside, length, width, 0.0
        )
        share = min(share, at) if to_end < 0.0 else share
    across = (along * half_aside - aside * half_along) / half
    if across * half_aside > 0.0:
        way = max((abs(across) - width) * half / abs(half_aside), 0.0)
        if abs((along - way) * half_along + aside * half_aside) <= half * half:
            share = min(share, way / length)
    return gap, share


@seam(Near)
def approach(
    obstacle: Near, line: Line, time: float, lasts: float, width: float, within: float
) -> Pair:
    """The least distance to the obstacle's core less `width`, for a point that follows the line from
    `time` on and takes `lasts` for it. And the share of the line at which that is least, or first 0.

    The distance may be infinite if it is more than `within`, or if the line only leads away.
    """
    x, y, cos, sin, length = line
    dx, dy = obstacle.x - x, obstacle.y - y
    return past_point(dx * cos + dy * sin, dy * cos - dx * sin, length, width, within)


@overrides(approach, NearShape)
def _approach_shape(
    obstacle: NearShape, line: Line, time: float, lasts: float, width: float, within: float
) -> Pair:
    x, y, cos, sin, length = line
    if obstacle.moving:
        x, y = x - obstacle.vx * time, y - obstacle.vy * time
        dx, dy = length * cos - obstacle.vx * lasts, length * sin - obstacle.vy * lasts
        length = math.sqrt(dx * dx + dy * dy) + 1e-12
        cos, sin = dx / length, dy / length
    along, aside, half_along, half_aside = ends_from(obstacle, x, y, cos, sin)
    if not is_segment(obstacle):
        return past_point(along, aside, length, width, within)
    beside = abs(aside) - abs(half_aside) >= width + within
    if (
        beside
        or along + abs(half_along) <= 0.0
        or along - abs(half_along) >= length + width + within
    ):
        return math.inf, 0.0
    return past_segment(along, aside, half_along, half_aside, length, width)
