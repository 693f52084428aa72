"""Whether a straight stretch of a plan is safe from a fixed obstacle, and how far plans can lead."""

from dacbf_gym.arrays import Pair
from dacbf_gym.control.drive import STILL, Drive, Forecast, Path
from dacbf_gym.control.footprint import Disc, Footprint, lever
from dacbf_gym.control.forecast import has_errors, spin_time, stopping_time
from dacbf_gym.control.records import Settings
from dacbf_gym.geometry import roles
from dacbf_gym.geometry.near import Near
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.seams import seam

ROUNDING_MARGIN = 1e-4
"""Absorbs rounding, float32 actions included, in m. It must stay below the barrier's inflation
(0.5% of the radii), or the shield would hold the robot still where the barrier lets it slide."""
ESCAPE_COSINE = 0.5
"""A robot inside a plain margin may leave within 60° of straight out."""
ABEAM = 0.025
"""A blind sector may begin this far ahead of abeam, rad, so that a lidar of 180° will do."""


@kernel
def margin_for(settings: Settings, path: Path) -> float:
    """The distance that a planned path must keep: the user's margin, or the path's error."""
    return max(settings.margin, settings.reserved + path.error)


@kernel
def is_a_stand(settings: Settings, body: Footprint, path: Path) -> bool:
    """Whether no part of the body comes to any new place."""
    return path.length <= STILL * settings.model.dt and path.turned * lever(body) == 0.0


@called_kernel
def _leaves(settings: Settings, body: Footprint, obstacle: Near, path: Path, strict: bool) -> bool:
    """Whether the true path leads away from the obstacle, so that it loses no distance to it.

    A core is convex, so it is enough that its nearest point lies behind. Where the errors have
    bounds, it must do so for every start and heading that they allow. A plain margin says nothing of
    its cause, and gets a wide allowance instead, if the shield is `strict`. Until a promise makes it
    so, it only must not hold the robot fast.
    """
    behind, aside, distance = body.bearing(obstacle, path)
    if roles.is_blind(obstacle):  # it is drawn around the robot, wherever that is
        return behind - (abs(behind) + aside) * path.swing >= -ABEAM * aside
    if roles.is_raw(obstacle) and settings.margin == 0.0:
        strict = (
            False  # noise puts returns inside the robot's rim, all along a wall that it follows
        )
    steeply = behind >= (ESCAPE_COSINE * distance if strict else -1e-9)
    if has_errors(settings):
        # cos φ ≥ 1 − φ and sin φ ≤ φ. Below 45°, no later step undoes what an earlier one gained.
        surely = behind - (behind + aside) * path.swing >= path.start_error and path.swing < 0.78
        return surely and (steeply or settings.margin == 0.0)
    return steeply


@kernel
def is_safe(settings: Settings, body: Footprint, obstacle: Near, path: Path, strict: bool) -> bool:
    """Whether the path keeps its margin from the obstacle, or leads away from it."""
    return keeps_off(body, settings, obstacle, path, strict)


@seam(Disc)
def keeps_off(
    body: Footprint, settings: Settings, obstacle: Near, path: Path, strict: bool
) -> bool:
    """`is_safe`, for each kind of footprint."""
    if roles.is_from_scan(obstacle):
        # Under a margin a stand may creep, and is safe only under the full brake that a refusal brings.
        firm = settings.margin == 0.0 or settings.model.v_min < 0.0
        stands = firm and is_a_stand(settings, body, path)
        if roles.is_fitted(obstacle) or (stands and roles.is_border(obstacle)):
            return True
        if roles.is_dark(obstacle):
            return False
    clear = body.clears(obstacle, path, margin_for(settings, path) + ROUNDING_MARGIN)
    return clear or _leaves(settings, body, obstacle, path, strict)


@kernel
def plan_reach(settings: Settings, drive: Drive, body: Footprint, now: Forecast) -> float:
    """No plan that the shield tests from `now` comes near an obstacle whose surface is farther from
    there than this, m, unless that has a velocity."""
    onwards, own = drive.after(now, drive.throttle(now)), settings.tracking
    longest = drive.stop_path(onwards, settings.actuator_noise)
    fastest = max(drive.v_max, abs(now.fastest) + settings.delay * drive.a_max * drive.dt)
    committed = ((settings.delay + 1.0) * drive.dt + own.age) * fastest * settings.overspeed
    width = body.radii()[1] + margin_for(settings, longest) + ROUNDING_MARGIN
    askew = 2.0 * own.jitter * drive.w_max * drive.turn_rate(onwards)
    width += askew * longest.length + lever(body) * min(askew + longest.swing, 2.0) + body.spare()
    width += (settings.velocity_error + own.speed_error) * stopping_time(settings, onwards)
    return committed + longest.length + width


@kernel
def unsure_reach(settings: Settings, body: Footprint, speed: float, foreign: float) -> Pair:
    """How far from its centre a robot's margin can get, m, and in how many seconds, if it does
    anything at all until a command that is chosen in full knowledge acts, and then stops."""
    model, noise, speed = settings.model, settings.actuator_noise, abs(speed)
    lead = (settings.delay + max(foreign, settings.delay + 1.0)) * model.dt
    top = model.v_max if settings.takes_velocity else speed + (1.0 + noise) * model.a_max * lead
    top = max(min(top, model.v_max), speed)
    braking = top / ((1.0 - noise) * model.a_max) + model.dt
    errors = settings.margin + settings.position_noise + settings.tracking.position_error
    top *= settings.overspeed
    way = top * (lead + (braking + model.dt) / 2.0) + body.radii()[1] + errors + ROUNDING_MARGIN
    return way, settings.tracking.age + lead + braking + spin_time(settings)
