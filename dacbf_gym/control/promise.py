"""Whether the shield's guarantee holds at this step and, if it does not, why."""

import math

from dacbf_gym.arrays import Pose
from dacbf_gym.control.delay import earliness, forecast_for, start_for
from dacbf_gym.control.dynamics import stopping_distance
from dacbf_gym.control.escapes import (
    Escape,
    Test,
    any_may_move,
    follow,
    may_move,
    room_in_step,
    stops_straight,
    top_speed,
    turns_after,
)
from dacbf_gym.control.forecast import (
    after,
    braking_path,
    exact_stop,
    measured,
    step_path,
    undoubted,
)
from dacbf_gym.control.records import Memory, Settings, Workspace
from dacbf_gym.control.shield import has_left_the_scan
from dacbf_gym.control.stops import ROUNDING_MARGIN, is_inexact, is_safe, margin_for, passes
from dacbf_gym.geometry.near import Near, towards
from dacbf_gym.geometry.roles import (
    is_blind,
    is_border,
    is_dark,
    is_fitted,
)
from dacbf_gym.jit.builds import DOUBTS, GENERAL
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

KEPT, SHIELD_OFF, CANNOT_STOP, INSIDE_MARGIN, TOO_COARSE = 0.0, 1.0, 2.0, 3.0, 4.0
MARGIN_TOO_SMALL, WRONG_DELAY, TOO_NOISY, OFF_MODEL = 5.0, 6.0, 7.0, 8.0
UNSEEN, NOTHING_SEEN, MAY_BE_REACHED, BROKE_BOUND, CANNOT_HOLD = 9.0, 10.0, 11.0, 12.0, 13.0
BLIND_SIDE, TOO_FAST, TOO_SLOW, ENGAGING, UNFINISHED = 14.0, 15.0, 16.0, 17.0, 18.0
REASONS = {
    SHIELD_OFF: "the shield is off",
    CANNOT_STOP: "the robot touches an obstacle, or cannot stop short of one",
    INSIDE_MARGIN: "the robot is inside its margin, or cannot stop outside it",
    TOO_COARSE: "the coordinates are too coarse for their size; use float64 and a nearer origin",
    MARGIN_TOO_SMALL: "the given margin or noise bound is smaller than the env's noise calls for",
    WRONG_DELAY: "the given delay is not the env's",
    TOO_NOISY: "the env's actuator noise is above half of the robot's limits",
    OFF_MODEL: "the simulator strays from the model by more than the margin covers",
    UNSEEN: "the robot cannot stop inside the space that the scan shows to be free",
    NOTHING_SEEN: "the scan has nothing valid in it",
    MAY_BE_REACHED: "something that moves may reach the robot before it stands",
    BROKE_BOUND: "an obstacle strayed from its stated velocity by more than velocity_error",
    CANNOT_HOLD: "with actuator noise, no input holds a robot still that can reverse",
    BLIND_SIDE: "something that moves may come from where the lidar does not see",
    TOO_FAST: "the base is faster than its commands; check a_max, alpha_max and delay",
    TOO_SLOW: "the odometry shows less motion than was commanded; check it, and the base",
    ENGAGING: "commands from before the filter was engaged may still be under way",
    UNFINISHED: "the filter could not finish its step, and brakes",
}
MOST_ROUNDING = ROUNDING_MARGIN / 2.0
"""How far, in m, number types may move the robot and an obstacle. Margins are for other errors."""
_FARTHEST = MOST_ROUNDING * 2.0**46  # m; float64 has 52 bits, and a stop adds up many roundings


@kernel
def follows_on(settings: Settings, memory: Memory, pose: Pose) -> bool:
    """Whether this state can be one step after the last."""
    model, dx, dy = settings.model, pose[0] - memory.x, pose[1] - memory.y
    doubt = max(settings.margin, 2.0 * settings.position_noise) + ROUNDING_MARGIN
    near_enough = math.sqrt(dx * dx + dy * dy) <= abs(memory.v) * model.dt + doubt
    return near_enough and abs(pose[3]) <= abs(memory.v) + 1.5 * model.a_max * model.dt


@kernel
def _blame(settings: Settings, obstacle: Near) -> float:
    if is_border(obstacle):
        return UNSEEN
    if may_move(settings, obstacle):
        return MAY_BE_REACHED
    return INSIDE_MARGIN if is_inexact(settings) else CANNOT_STOP


@kernel
def _judge_escapes(work: Workspace, pose: Pose, near: Records, fresh: bool) -> float:
    """The stop that is held ready need only still be possible. Any other must be sure."""
    settings, memory, verdict, (first, last) = work.settings, work.memory, KEPT, earliness(work)
    for early in range(first, first if fresh else last):
        held = Escape(forecast_for(work, pose, early), memory.turning, memory.escape)
        outlook = follow(settings, held, near, Test(False, True, False, False))
        if outlook.room >= 0.0:
            return KEPT
        verdict = _blame(settings, near[outlook.blocker])
    turns = turns_after(settings, memory.escape)
    for n in range(len(turns) if any_may_move(settings, near) else 1):
        turn, blocker = turns[n], -1
        if n > 0 and turn == turns[0]:
            continue
        for early in range(first, last):
            escape = Escape(forecast_for(work, pose, early), memory.turning, turn)
            outlook = follow(settings, escape, near, Test(True, True, False, False))
            if outlook.room < 0.0:
                blocker = outlook.blocker
                break
        if blocker < 0:
            memory.escape = turn
            return KEPT
        verdict = verdict or _blame(settings, near[blocker])
    return verdict


@kernel
def _judge_plan(work: Workspace, pose: Pose, early: int, near: Records, fresh: bool) -> float:
    """The steps under way for one delay, and the stop after them if that is a straight one."""
    settings, pending = work.settings, work.pending[early:]
    must_begin = fresh and is_inexact(settings)
    straight = stops_straight(settings, work.memory) if GENERAL else True
    radius, forecast, verdict = settings.model.radius, start_for(work, pose, early), KEPT
    for k in range(len(pending) + 1):
        exact, is_stop = undoubted(settings, forecast), k == len(pending)
        if is_stop and straight:
            planned = exact_stop(settings, forecast)
            possible = braking_path(settings, forecast) if fresh else planned
        else:
            planned, possible = step_path(settings, exact), step_path(settings, forecast)
        for i in range(len(near)):
            obstacle: Near = near[i]
            if GENERAL and is_dark(obstacle):
                return NOTHING_SEEN
            if GENERAL and may_move(settings, obstacle):
                now, path = (forecast, possible) if fresh else (exact, planned)
                test = Test(fresh, True, False, False)
                if not is_stop and room_in_step(settings, obstacle, now, path, test) < 0.0:
                    verdict = _blame(settings, obstacle)
            elif GENERAL and is_border(obstacle):
                if fresh and not is_safe(settings, obstacle, possible, True):
                    verdict = verdict or UNSEEN
            elif not (GENERAL and is_fitted(obstacle)):
                if not passes(obstacle, planned, radius - settings.position_noise):
                    return CANNOT_STOP
                if must_begin and not passes(
                    obstacle, possible, radius + margin_for(settings, possible)
                ):
                    verdict = INSIDE_MARGIN
        if not is_stop:
            forecast = after(settings, forecast, pending[k].a, pending[k].w)
    return verdict


@kernel
def engaging_bounds(settings: Settings, v: float, foreign: float) -> tuple[float, float]:
    """How far from the robot's centre its margin can get, m, and in how many seconds, if it does
    anything at all until a command that is chosen in full knowledge acts, and then stops."""
    model, noise = settings.model, settings.actuator_noise
    lead = (settings.delay + max(foreign, settings.delay + 1.0)) * model.dt
    brake = (1.0 - noise) * model.a_max
    top = model.v_max if settings.takes_velocity else abs(v) + (1.0 + noise) * model.a_max * lead
    top = max(min(top, model.v_max), abs(v))
    way = top * lead + stopping_distance(top, brake, model.dt)
    errors = settings.margin + settings.position_noise + settings.tracking.position_error
    lasts = settings.tracking.age + lead + top / brake + model.dt
    return way + model.radius + errors + ROUNDING_MARGIN, lasts


@kernel
def is_engaging(work: Workspace, pose: Pose) -> bool:
    """Whether the filter does not yet know what is under way; or, of a robot that can reverse, how
    fast that leaves it, so that no brake would be right for every delay."""
    first, last = earliness(work)
    if work.settings.model.v_min < 0.0 and last > first + 1:
        late, soon = forecast_for(work, pose, first), forecast_for(work, pose, last - 1)
        if abs(late.pose[3] - soon.pose[3]) > 1e-5:
            return True
    return work.memory.foreign > 1.0


@kernel
def _has_room_to_engage(work: Workspace, pose: Pose, near: Records) -> bool:
    settings = work.settings
    reach, lasts = engaging_bounds(settings, pose[3], work.memory.foreign)
    for i in range(len(near)):
        dx, dy = towards(near[i], pose[0], pose[1])
        needed = reach + near[i].radius + (top_speed(settings, near[i]) * lasts if GENERAL else 0.0)
        if dx * dx + dy * dy < needed * needed and not (GENERAL and is_fitted(near[i])):
            return False
    return True


@kernel
def _judge_delays(work: Workspace, pose: Pose, near: Records) -> float:
    """A promise begins if it holds for every delay, and lasts while it may hold for one."""
    settings, memory, (first, last) = work.settings, work.memory, earliness(work)
    if GENERAL and memory.walled_in:
        return CANNOT_STOP
    fresh, verdict = not (memory.promised and follows_on(settings, memory, pose)), KEPT
    for early in range(first, last):
        verdict = _judge_plan(work, pose, early, near, fresh)
        if (verdict != KEPT) == fresh:
            break
    if GENERAL and verdict == KEPT:
        if fresh and has_left_the_scan(settings, pose, near):
            return UNSEEN
        if not stops_straight(settings, memory) or any_may_move(settings, near):
            verdict = _judge_escapes(work, pose, near, fresh)
    unknown = is_engaging(work, pose) and (fresh or memory.foreign <= 1.0)
    if verdict == KEPT and unknown and not _has_room_to_engage(work, pose, near):
        return ENGAGING
    return verdict


@kernel
def has_a_blind_side(settings: Settings, near: Records) -> bool:
    """Whether something may walk up unseen. The shield still keeps its plan, but can promise nothing."""
    for i in range(len(near) if settings.velocity_error > 0.0 else 0):  # noqa: SIM110
        if is_blind(near[i]):
            return True
    return False


@kernel
def judge(work: Workspace, pose: Pose, near: Records) -> float:
    """`KEPT`, or a key of `REASONS`, for the measured `pose`.

    A promise begins where the commands under way, and a stop after them, keep the margin and stay
    in space that is seen to be free. It then lasts, as the shield only ever swaps one such plan for
    another, although noise may carry the robot into the margin, and a later scan may show less. It
    ends if the plan is seen to fail, and must begin anew if the state jumps or the obstacles change.
    """
    settings, memory = work.settings, work.memory
    if not settings.shield:
        return SHIELD_OFF
    if memory.withdrawn or settings.tracking.mismatch:
        return memory.withdrawn or settings.tracking.mismatch
    if abs(pose[0]) + abs(pose[1]) > _FARTHEST:
        return TOO_COARSE
    if DOUBTS:
        return _judge_delays(work, pose, near)
    stop = exact_stop(settings, measured(settings, pose))
    for i in range(len(near)):
        if not passes(near[i], stop, settings.model.radius):
            return CANNOT_STOP
    return KEPT
