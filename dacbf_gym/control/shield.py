"""The braking shield: keep a collision-free straight stop available at all times.

docs/guarantees.md has the proof and its assumptions.
"""

import math

from dacbf_gym.control.dynamics import input_box
from dacbf_gym.control.forecast import Forecast, Path, after, braking_path, exact_stop
from dacbf_gym.control.records import Settings
from dacbf_gym.geometry.near import Near, squared_distance_to_path, towards
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

ROUNDING_MARGIN = 1e-4
"""Absorbs rounding, float32 actions included, in m. It must stay below the barrier's inflation
(0.5% of the radii), or the shield would hold the robot still where the barrier lets it slide."""
ESCAPE_COSINE = 0.5
"""A robot inside a plain margin may leave within 60° of straight out."""


@kernel
def is_noisy(settings: Settings) -> bool:
    return settings.position_noise + settings.actuator_noise > 0.0


@kernel
def is_inexact(settings: Settings) -> bool:
    return settings.margin > 0.0 or is_noisy(settings)


@kernel
def margin_for(settings: Settings, path: Path) -> float:
    """The distance that a planned path must keep: the user's margin, or the path's error."""
    return max(settings.margin, path.error)


@kernel
def shield_reach(settings: Settings, now: Forecast) -> float:
    """No path that the shield tests comes near an obstacle whose surface is farther than this."""
    model = settings.model
    longest = braking_path(settings, after(settings, now, model.a_max, 0.0))
    fastest = max(model.v_max, now.fastest + settings.delay * model.a_max * model.dt)
    committed = (settings.delay + 1.0) * fastest * model.dt
    body = model.radius + margin_for(settings, longest) + ROUNDING_MARGIN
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

    Where the noise is known, the obstacle must lie behind for every start and heading that the
    noise allows. A plain margin says nothing of its cause, and gets a wide allowance instead,
    once the shield is `bound` by a promise. Until then, it only must not hold the robot fast.
    """
    dx, dy = towards(obstacle, path.x, path.y)
    behind, aside = -(dx * path.cos + dy * path.sin), abs(dy * path.cos - dx * path.sin)
    steeply = behind >= (ESCAPE_COSINE * math.sqrt(dx * dx + dy * dy) if bound else -1e-9)
    if not is_noisy(settings):
        return steeply
    # cos φ ≥ 1 − φ and sin φ ≤ φ. Below 45°, no later step undoes what an earlier one gained.
    surely = behind - (behind + aside) * path.swing >= path.start_error and path.swing < 0.78
    return surely and (steeply or settings.margin == 0.0)


@kernel
def _is_safe(settings: Settings, obstacle: Near, path: Path, bound: bool) -> bool:
    body = settings.model.radius + (margin_for(settings, path) + ROUNDING_MARGIN)
    return passes(obstacle, path, body) or _leaves(settings, obstacle, path, bound)


@kernel
def shield(
    settings: Settings, now: Forecast, a: float, w: float, near: Records, bound: bool
) -> tuple[float, float, bool]:
    """(a, ω, shielded): the input if a stop stays available after it, and otherwise braking.

    `bound` makes it strict about leaving a margin; see `_leaves`.
    """
    model = settings.model
    stop = braking_path(settings, after(settings, now, a, w))
    for i in range(len(near)):
        if not _is_safe(settings, near[i], stop, bound):
            break
    else:
        return a, w, False

    # If the model is inexact, hold the full brake, not just enough to reach zero.
    exact = settings.margin == 0.0 and settings.actuator_noise == 0.0
    brake = input_box(model, now.pose[3]).a_low if exact else -model.a_max
    turned = after(settings, now, brake, w)
    if turned.fastest < 1e-12:  # turning on the spot is harmless
        return brake, w, True
    # Keep the turn unless it endangers an obstacle that straight braking may still miss. One that
    # is hit even if every doubt falls the robot's way has no say: the turn may miss it.
    stop, straight = braking_path(settings, turned), exact_stop(settings, now.pose)
    lucky = model.radius - now.position_error - settings.margin / 2.0
    for i in range(len(near)):
        if not _is_safe(settings, near[i], stop, bound) and passes(near[i], straight, lucky):
            return brake, 0.0, True
    return brake, w, True
