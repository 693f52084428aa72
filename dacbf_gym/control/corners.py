"""What the barrier's disc cannot know of a polygon. It follows the steer stage, and promises nothing.

A flat nose that has stopped hard against an obstacle can turn neither way, so a robot that is being
steered round one keeps the room to turn. And the disc is as wide as the body, so its barrier would
brake in every tight gap that the body is about to clear.
"""

import math

from dacbf_gym.arrays import Pair
from dacbf_gym.control.appraisal import SWELL
from dacbf_gym.control.drive import Path
from dacbf_gym.control.footprint import Disc, Footprint
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.polygon import Polygon
from dacbf_gym.control.problem import allowed_inputs
from dacbf_gym.control.records import Workspace
from dacbf_gym.geometry import roles
from dacbf_gym.geometry.near import NearShape
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam

_BRAKING = 0.8  # the share of a_max with which it plans to stop, so that the shield need not
_LINED_UP = 0.1  # rad; nearer to its manoeuvre's course, it needs no more room to turn
_CREEP = 0.1  # of v_max


@seam(Disc)
def mind_corners(
    body: Footprint, work: Workspace, now: Estimate, near: Records, target: Pair
) -> Pair:
    """The QP's target. Obstacles that the barrier need not heed no longer `steer`."""
    return target


@kernel
def _straight(now: Estimate, length: float) -> Path:
    (x, y, heading), cos, sin = now.forecast.state[:3], math.cos(now.course), math.sin(now.course)
    return Path(x, y, heading, 0.0, cos, sin, length, 0.0, 0.0, 0.0, (0.0, 0.0))


@overrides(mind_corners, Polygon)
def _mind_polygons_corners(
    own: Polygon, work: Workspace, now: Estimate, near: Records, target: Pair
) -> Pair:
    settings, memory, drive, v = work.settings, work.memory, now.drive, now.speed
    if settings.keep_path:
        return target
    room = own.body.reach - (own.body.x_max if now.gear > 0.0 else -own.body.x_min)
    room, braking = room + 0.5 * settings.berth, _BRAKING * drive.a_max
    stop = (v + drive.a_max * drive.dt) ** 2 / (2.0 * braking) + 2.0 * v * drive.dt + room
    way, free = _straight(now, max(stop, settings.look)), math.inf
    for i in range(len(near)):
        obstacle: NearShape = near[i]
        if obstacle.moving or not (obstacle.steers or roles.is_steered_round(obstacle)):
            continue
        kept = now.radius - own.inner + SWELL * obstacle.contact
        gap, share = own.approach(obstacle, way, 0.0, 0.0, kept, 0.0)
        if gap < 0.0:
            free = min(free, share * way.length)
        elif settings.shield:
            obstacle.steers = 0.0
    if not memory.steering or drive.curvature < math.inf or free > stop:  # a car must keep rolling
        return target
    most = math.sqrt(2.0 * braking * max(free - room - 2.0 * v * drive.dt, 0.0))
    if abs(memory.course) < _LINED_UP:
        most = max(most, _CREEP * drive.v_max)
    return min(target[0], max((most - v) / drive.dt, allowed_inputs(now).a_low)), target[1]
