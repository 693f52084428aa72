"""Whether the shield's guarantee holds at this step and, if it does not, why."""

import math

from dacbf_gym.arrays import Pose
from dacbf_gym.control.escapes import (
    Escape,
    any_may_move,
    follow,
    may_move,
    room_in_step,
    stops_straight,
    turns_after,
)
from dacbf_gym.control.forecast import (
    Forecast,
    after,
    braking_path,
    exact_stop,
    measured,
    step_path,
    undoubted,
)
from dacbf_gym.control.records import Memory, Settings
from dacbf_gym.control.stops import ROUNDING_MARGIN, is_inexact, is_safe, margin_for, passes
from dacbf_gym.geometry.near import Near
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
BLIND_SIDE = 14.0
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
def _judge_escapes(
    settings: Settings, memory: Memory, start: Forecast, near: Records, fresh: bool
) -> float:
    """The stop that is held ready need only still be possible. Any other must be sure."""
    time, verdict = settings.delay * settings.model.dt, KEPT
    if not fresh:
        held = Escape(start, time, memory.turning, memory.escape)
        outlook = follow(settings, held, near, False, True, False)
        if outlook.room >= 0.0:
            return KEPT
        verdict = _blame(settings, near[outlook.blocker])
    turns = turns_after(settings, memory.escape)
    for n in range(len(turns) if any_may_move(settings, near) else 1):
        turn = turns[n]
        if n > 0 and turn == turns[0]:
            continue
        outlook = follow(
            settings, Escape(start, time, memory.turning, turn), near, True, True, False
        )
        if outlook.room >= 0.0:
            memory.escape = turn
            return KEPT
        verdict = verdict or _blame(settings, near[outlook.blocker])
    return verdict


@kernel
def _judge_plan(
    settings: Settings, memory: Memory, pending: Records, pose: Pose, near: Records
) -> float:
    if GENERAL and memory.walled_in:
        return CANNOT_STOP
    fresh = not (memory.promised and follows_on(settings, memory, pose))
    must_begin = fresh and is_inexact(settings)
    straight = stops_straight(settings, memory) if GENERAL else True
    radius, forecast, verdict = settings.model.radius, measured(settings, pose), KEPT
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
                time = k * settings.model.dt
                if (
                    not is_stop
                    and room_in_step(settings, obstacle, now, path, time, fresh, True) < 0.0
                ):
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
    if GENERAL and verdict == KEPT and (not straight or any_may_move(settings, near)):
        return _judge_escapes(settings, memory, forecast, near, fresh)
    return verdict


@kernel
def has_a_blind_side(settings: Settings, near: Records) -> bool:
    """Whether something may walk up unseen. The shield still keeps its plan, but can promise nothing."""
    for i in range(len(near) if settings.velocity_error > 0.0 else 0):  # noqa: SIM110
        if is_blind(near[i]):
            return True
    return False


@kernel
def judge(settings: Settings, memory: Memory, pending: Records, pose: Pose, near: Records) -> float:
    """`KEPT`, or a key of `REASONS`, for the measured `pose`.

    A promise begins where the commands under way, and a stop after them, keep the margin and stay
    in space that is seen to be free. It then lasts, as the shield only ever swaps one such plan for
    another, although noise may carry the robot into the margin, and a later scan may show less. It
    ends if the plan is seen to fail, and must begin anew if the state jumps or the obstacles change.
    """
    if not settings.shield:
        return SHIELD_OFF
    if memory.withdrawn:
        return memory.withdrawn
    if abs(pose[0]) + abs(pose[1]) > _FARTHEST:
        return TOO_COARSE
    if DOUBTS:
        return _judge_plan(settings, memory, pending, pose, near)
    stop = exact_stop(settings, measured(settings, pose))
    for i in range(len(near)):
        if not passes(near[i], stop, settings.model.radius):
            return CANNOT_STOP
    return KEPT
