"""Whether a straight stretch of a plan is safe from a fixed obstacle."""

import math

from dacbf_gym.control.forecast import Forecast, Path, after, braking_path
from dacbf_gym.control.records import Settings
from dacbf_gym.geometry.near import Near, squared_distance_to_path, towards
from dacbf_gym.geometry.roles import (
    is_blind,
    is_border,
    is_dark,
    is_fitted,
    is_raw,
)
from dacbf_gym.jit.builds import DOUBTS, GENERAL
from dacbf_gym.jit.kernel import called_kernel, kernel

ROUNDING_MARGIN = 1e-4
"""Absorbs rounding, float32 actions included, in m. It must stay below the barrier's inflation
(0.5% of the radii), or the shield would hold the robot still where the barrier lets it slide."""
ESCAPE_COSINE = 0.5
"""A robot inside a plain margin may leave within 60° of straight out."""
ABEAM = 0.025
"""A blind sector may begin this far ahead of abeam, rad, so that a lidar of 180° will do."""
STILL = 1e-7
"""A slower robot stands, m/s. An exact brake that went through float32 leaves less than this."""


@kernel
def is_noisy(settings: Settings) -> bool:
    own = settings.tracking
    tracked = own.position_error + own.heading_error + own.speed_error + own.jitter
    return settings.position_noise + settings.actuator_noise + tracked > 0.0


@kernel
def is_inexact(settings: Settings) -> bool:
    return settings.margin > 0.0 or is_noisy(settings)


@kernel
def margin_for(settings: Settings, path: Path) -> float:
    """The distance that a planned path must keep: the user's margin, or the path's error."""
    return max(settings.margin, settings.reserved + path.error)


@kernel
def stopping_time(settings: Settings, now: Forecast) -> float:
    """At least the seconds from when the obstacles were seen until a stop from `now` is over."""
    model = settings.model
    brake = (1.0 - settings.actuator_noise) * model.a_max
    return abs(now.fastest) / brake + (settings.delay + 2.0) * model.dt + settings.tracking.age


@kernel
def shield_reach(settings: Settings, now: Forecast) -> float:
    """No path that the shield tests comes near an obstacle whose surface is farther than this,
    unless that has a velocity."""
    model = settings.model
    onwards = after(settings, now, math.copysign(model.a_max, now.fastest + STILL), 0.0)
    longest = braking_path(settings, onwards)
    fastest = max(model.v_max, abs(now.fastest) + settings.delay * model.a_max * model.dt)
    committed = ((settings.delay + 1.0) * model.dt + settings.tracking.age) * fastest
    body = model.radius + margin_for(settings, longest) + ROUNDING_MARGIN
    if DOUBTS:
        body += 2.0 * settings.tracking.jitter * model.w_max * longest.length
        body += settings.tracking.speed_error * stopping_time(settings, onwards)
    if GENERAL:
        body += settings.velocity_error * stopping_time(settings, onwards)
    return committed + longest.length + body


@kernel
def passes(obstacle: Near, path: Path, body: float) -> bool:
    """Whether a disc of radius `body` that follows the path stays clear of the obstacle."""
    needed = max(obstacle.radius + body, 0.0)
    squared = squared_distance_to_path(obstacle, path.x, path.y, path.cos, path.sin, path.length)
    return squared >= needed * needed


@kernel
def _leaves(settings: Settings, obstacle: Near, path: Path, bound: bool) -> bool:
    """Whether the true path leads away from the obstacle, so that it loses no distance to it.

    A core is convex, so it is enough that its nearest point lies behind. Where the noise is known,
    it must do so for every start and heading that the noise allows. A plain margin says nothing of
    its cause, and gets a wide allowance instead, once the shield is `bound` by a promise. Until
    then, it only must not hold the robot fast.
    """
    dx, dy = towards(obstacle, path.x, path.y)
    behind, aside = -(dx * path.cos + dy * path.sin), abs(dy * path.cos - dx * path.sin)
    if GENERAL and is_blind(obstacle):  # it is drawn around the robot, wherever that is
        return behind - (abs(behind) + aside) * path.swing >= -ABEAM * aside
    if GENERAL and is_raw(obstacle) and settings.margin == 0.0:
        bound = False  # noise puts returns inside the robot's rim, all along a wall that it follows
    steeply = behind >= (ESCAPE_COSINE * math.sqrt(dx * dx + dy * dy) if bound else -1e-9)
    if DOUBTS and is_noisy(settings):
        # cos φ ≥ 1 − φ and sin φ ≤ φ. Below 45°, no later step undoes what an earlier one gained.
        surely = behind - (behind + aside) * path.swing >= path.start_error and path.swing < 0.78
        return surely and (steeply or settings.margin == 0.0)
    return steeply


@called_kernel
def is_safe(settings: Settings, obstacle: Near, path: Path, bound: bool) -> bool:
    """Whether the path keeps its margin from the obstacle, or leads away from it."""
    if GENERAL and (is_fitted(obstacle) or is_raw(obstacle)):
        # Under a margin a stand may creep, and is safe only under the full brake that a refusal brings.
        firm = settings.margin == 0.0 or settings.model.v_min < 0.0
        stands = firm and path.length <= STILL * settings.model.dt
        if is_fitted(obstacle) or (stands and is_border(obstacle)):
            return True
        if is_dark(obstacle):
            return False
    body = settings.model.radius + (margin_for(settings, path) + ROUNDING_MARGIN)
    return passes(obstacle, path, body) or _leaves(settings, obstacle, path, bound)
