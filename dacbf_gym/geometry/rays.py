"""Casting a fan of rays at the near obstacles."""

import math
from typing import Any

from numpy.typing import NDArray

from dacbf_gym.geometry.near import NearShape, ends_from, is_segment, range_along
from dacbf_gym.geometry.outlines import joins_a_nearer
from dacbf_gym.geometry.shapes import WALL
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

_TURN = 2.0 * math.pi


@kernel
def _span(obstacle: NearShape, x: float, y: float) -> tuple[float, float]:
    """The direction in which the obstacle begins, and the angle that it fills anticlockwise."""
    dx, dy, half_x, half_y = ends_from(obstacle, x, y, 1.0, 0.0)
    if is_segment(obstacle):
        side = dx * half_y - dy * half_x
        sign, dot = math.copysign(1.0, side), dx * dx + dy * dy - half_x * half_x - half_y * half_y
        return math.atan2(dy - sign * half_y, dx - sign * half_x), math.atan2(2.0 * abs(side), dot)
    distance = math.sqrt(dx * dx + dy * dy)
    half = math.asin(obstacle.radius / distance) if distance > obstacle.radius else math.pi
    return math.atan2(dy, dx) - half, 2.0 * half


@kernel
def cast(
    near: Records, x: float, y: float, first: float, step: float, unit: float, out: NDArray[Any]
) -> None:
    """Lower each of `out` to its ray's range over `unit`. Ray i leaves (x, y) at first + i · step.

    An obstacle is tried only on the rays within its span.
    """
    for i in range(len(near)):
        begins, width = _span(near[i], x, y)
        begins = (begins - first) % _TURN
        for lap in range(2):
            low = begins - lap * _TURN
            last = min(math.floor((low + width) / step + 1e-6), len(out) - 1)
            for ray in range(max(math.ceil(low / step - 1e-6), 0), last + 1):
                angle = first + ray * step
                hit = range_along(near[i], x, y, math.cos(angle), math.sin(angle))
                out[ray] = min(out[ray], hit / unit)


@kernel
def show_wall_ends(near: Records, first: float, step: float, out: NDArray[Any]) -> None:
    """Let the nearest ray report the free end of a wall, which has no thickness for a ray to hit.

    `near` must have been found from the rays' origin, with a heading of 0.
    """
    for i in range(len(near)):
        end: NearShape = near[i]
        if end.kind == WALL and abs(end.ahead * end.half_x + end.left * end.half_y) > 1e-9:
            ray = int((math.atan2(end.left, end.ahead) - first + 0.5 * step) % _TURN / step)
            if ray < len(out) and not joins_a_nearer(near, i):
                out[ray] = min(out[ray], math.sqrt(end.ahead * end.ahead + end.left * end.left))
