"""The braking shield: keep a collision-free straight stop available at all times.

docs/guarantees.md has the proof and its assumptions.
"""

import math

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control.dynamics import (
    advance,
    input_box,
    squared_distance_to_path,
    stopping_distance,
)
from dacbf_gym.control.parameters import A_MAX, DT, MARGIN, RADIUS
from dacbf_gym.jit.kernel import kernel

ROUNDING_MARGIN = 1e-4
"""Absorbs rounding, float32 actions included, in m. It must stay below the barrier's inflation
(0.5% of the radii), or the shield would hold the robot still where the barrier lets it slide."""
ESCAPE_COSINE = 0.5
"""A robot inside the margin may leave within 60° of straight out."""


@kernel
def shield_reach(p: Array, v: float) -> float:
    """No path that the shield tests comes near an obstacle whose surface is farther than this."""
    longest = v * p[DT] + stopping_distance(p, v + p[A_MAX] * p[DT])
    return longest + p[RADIUS] + p[MARGIN] + ROUNDING_MARGIN


@kernel
def can_stop(p: Array, pose: Pose, obstacles: Array, margin: float) -> bool:
    """Whether straight full braking from `pose` keeps `margin` from every obstacle, or, from
    inside the margin, leads steeply out of it."""
    x, y, theta, v = pose
    cos, sin, length = math.cos(theta), math.sin(theta), stopping_distance(p, v)
    for i in range(len(obstacles)):
        dx, dy = obstacles[i, 0] - x, obstacles[i, 1] - y
        needed = obstacles[i, 2] + p[RADIUS] + margin
        if squared_distance_to_path(dx, dy, cos, sin, length) < needed * needed:
            leaving = -(dx * cos + dy * sin) >= ESCAPE_COSINE * math.sqrt(dx * dx + dy * dy)
            if margin == 0.0 or not leaving:
                return False
    return True


@kernel
def shield(
    p: Array, pose: Pose, a: float, w: float, obstacles: Array
) -> tuple[float, float, bool, bool]:
    """(a, ω, shielded, guaranteed): the input if a stop stays available after it, else braking."""
    margin = p[MARGIN] + ROUNDING_MARGIN
    guaranteed = can_stop(p, pose, obstacles, 0.0)
    if can_stop(p, advance(p, pose, a, w), obstacles, margin):
        return a, w, False, guaranteed
    # A margin says that the model is inexact: hold the full brake, not just enough to reach zero.
    brake = -p[A_MAX] if p[MARGIN] > 0.0 else input_box(p, pose[3])[0]
    after = advance(p, pose, brake, w)
    # Turning on the spot is harmless, and where straight braking must hit, the turn may miss.
    if after[3] < 1e-12 or not guaranteed or can_stop(p, after, obstacles, margin):
        return brake, w, True, guaranteed
    return brake, 0.0, True, guaranteed
