"""The braking shield: keep a safe stop available at all times.

docs/guarantees.md has the proof and its assumptions.
"""

import math

from dacbf_gym.arrays import Pose
from dacbf_gym.control.delay import earliness, forecast_for, start_for
from dacbf_gym.control.dynamics import next_speed, stopping_input
from dacbf_gym.control.escapes import (
    Escape,
    Outlook,
    Test,
    any_may_move,
    follow,
    full_brake,
    next_turn,
    room_at_rest,
    turns_after,
)
from dacbf_gym.control.forecast import (
    Forecast,
    after,
    braking_path,
    exact_stop,
    step_path,
    with_heading_error,
)
from dacbf_gym.control.moment import Moment
from dacbf_gym.control.records import Settings, Workspace
from dacbf_gym.control.stops import STILL, is_safe, passes
from dacbf_gym.geometry.near import gap_over_time
from dacbf_gym.geometry.roles import (
    is_blind,
    is_border,
    is_raw,
)
from dacbf_gym.jit.builds import DOUBTS, GENERAL
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records

_EASED_TURNS = (0.3, 0.0)
_TURN_PRICE = 0.2  # m of room that an escape must gain for each ω_max that it turns unasked


@kernel
def _forecast(work: Workspace, now: Moment, early: int) -> Forecast:
    if DOUBTS and early != earliness(work)[0]:
        return forecast_for(work, now.measured, early)
    return now.forecast


@kernel
def _outwards(before: float, w: float) -> float:
    """How much of this change of the turn rate leads away from zero."""
    return abs(w) if before * w <= 0.0 else max(abs(w) - abs(before), 0.0)


@kernel
def _after(work: Workspace, before: Forecast, a: float, w: float, turn: float) -> Forecast:
    """After this input, for a stop that goes on to `turn`. Where the delay varies, a turn may
    begin early and end late, or the other way round, which no constant delay would show."""
    settings = work.settings
    if not DOUBTS:
        return after(settings, before, a, w)
    swings = _outwards(work.memory.turning, w) + _outwards(w, turn)
    return with_heading_error(after(settings, before, a, w), settings.tracking.jitter * swings)


@kernel
def brake_for(work: Workspace, now: Moment) -> float:
    """The full brake, for the highest speed that any of the delays leads to."""
    settings, v = work.settings, now.forecast.pose[3]
    if not DOUBTS:
        return stopping_input(settings.model, v)
    first, last = earliness(work)
    for early in range(first + 1, 0 if settings.model.v_min < 0.0 else last):
        v = max(v, forecast_for(work, now.measured, early).pose[3])
    return full_brake(settings, v)


@kernel
def _straight_blocker(
    work: Workspace, now: Moment, a: float, w: float, near: Records, bound: bool
) -> int:
    """An obstacle that is in the way of the straight stop after this input, or −1."""
    first, last = earliness(work)
    for early in range(first, last):
        stop = braking_path(work.settings, _after(work, _forecast(work, now, early), a, w, 0.0))
        for i in range(len(near)):
            if not is_safe(work.settings, near[i], stop, bound):
                return i
    return -1


@kernel
def _brake_straight(
    work: Workspace, now: Moment, w: float, near: Records, bound: bool
) -> tuple[float, float]:
    settings, brake, (first, last) = work.settings, brake_for(work, now), earliness(work)
    for early in range(first, last):
        before = _forecast(work, now, early)
        turned = _after(work, before, brake, w, 0.0)
        if abs(turned.fastest) < 1e-12:  # turning on the spot is harmless
            continue
        # Keep the turn unless it endangers an obstacle that straight braking may still miss. One that
        # is hit even if every doubt falls the robot's way has no say: the turn may miss it.
        stop, straight = braking_path(settings, turned), exact_stop(settings, before)
        doubt = before.position_error + settings.tracking.heading_error * straight.length
        lucky = settings.model.radius - doubt - settings.margin / 2.0
        for i in range(len(near)):
            has_a_say = (GENERAL and is_border(near[i])) or passes(near[i], straight, lucky)
            if has_a_say and not is_safe(settings, near[i], stop, bound):
                return brake, 0.0
    return brake, w


@called_kernel
def _worst_outlook(
    work: Workspace, now: Moment, a: float, w: float, turn: float, near: Records, test: Test
) -> Outlook:
    """Of the escape to `turn` after this input, over the delays."""
    worst, (first, last) = Outlook(math.inf, -1, 0.0, 0.0, 0.0), earliness(work)
    for early in range(first, last):
        start = _after(work, _forecast(work, now, early), a, w, turn)
        outlook = follow(work.settings, Escape(start, w, turn), near, test)
        if early == first or outlook.room < worst.room:
            worst = outlook
        if worst.room < 0.0 and not test.whole:
            break
    return worst


@kernel
def _escape_blocker(
    work: Workspace, now: Moment, a: float, w: float, near: Records, bound: bool
) -> int:
    """−1 if an escape after this input is safe, which is then held ready; else the first one's
    blocker. A fixed world gets the straightest escape alone, so that the robot keeps room to turn."""
    settings, memory = work.settings, work.memory
    blocker, among_movers = -1, any_may_move(settings, near)
    # The escape that is held ready comes first, as it most often still serves.
    turns = turns_after(settings, memory.escape if among_movers else 0.0)
    for n in range(len(turns) if among_movers else 1):
        turn = turns[n]
        if n > 0 and turn == turns[0]:
            continue
        outlook = _worst_outlook(work, now, a, w, turn, near, Test(True, bound, False, False))
        if outlook.room >= 0.0:
            memory.escape = turn
            return -1
        blocker = outlook.blocker if blocker < 0 else blocker
    return blocker


@kernel
def _brake_along_best(
    work: Workspace, now: Moment, w: float, near: Records, bound: bool
) -> tuple[float, float]:
    """Begin the safe escape that ends best out of everyone's way, and keeps nearest to the turn `w`.

    With none, go on with the one that is promised. If none is, take the least unsafe of those that
    clear all that stands still. The one that is held ready does, once the shield is `bound`, so it is
    never given up for one that does not.
    """
    settings, memory = work.settings, work.memory
    brake, w_max = brake_for(work, now), settings.model.w_max
    best, chosen = -math.inf, next_turn(settings, memory.turning, memory.escape)
    # A plan is this step's turn rate, and the one that the stop then moves to. Two begin with `w`.
    among_movers, turns = any_may_move(settings, near), (w, *turns_after(settings, 0.0))
    for n in range(len(turns)):
        turn = turns[n]
        if turn != 0.0 and not among_movers:
            continue
        first = w if n < 2 else next_turn(settings, memory.turning, turn)
        outlook = _worst_outlook(
            work, now, brake, first, turn, near, Test(True, bound, True, False)
        )
        score = room_at_rest(settings, outlook, near) - _TURN_PRICE * abs(first - w) / w_max
        if outlook.room < 0.0:
            score = -math.inf if memory.promised else outlook.room - 1e3
            if score > best:
                still_only = Test(True, bound, False, True)
                if _worst_outlook(work, now, brake, first, turn, near, still_only).room < 0.0:
                    score = -math.inf if bound else score - 1e6
        if score > best:
            best, chosen, memory.escape = score, first, turn
    return brake, chosen


@kernel
def has_left_the_scan(settings: Settings, pose: Pose, near: Records) -> bool:
    """Whether the robot may have crossed the border of an old scan, which was taken at the origin."""
    for i in range(len(near) if settings.tracking.age > 0.0 else 0):
        # The pieces of a blind sector have gaps, but none as wide as the radius.
        crossing = gap_over_time(near[i], 0.0, 0.0, pose[0], pose[1], 0.0, 0.0)
        if is_border(near[i]) and crossing < 0.5 * settings.model.radius:
            return True
    return False


@kernel
def outruns_its_sight(work: Workspace, pose: Pose, near: Records) -> bool:
    """Whether a step that no input can change any more crosses the border of what is seen now.

    A new plan would then begin beyond that border, where nothing is known and nothing blocks it.
    """
    settings, (first, last) = work.settings, earliness(work)
    for early in range(first, last):
        forecast, pending = start_for(work, pose, early), work.pending[early:]
        for k in range(len(pending) + 1):
            path = step_path(settings, forecast)
            for i in range(len(near) if path.length > STILL * settings.model.dt else 0):
                if is_border(near[i]) and not is_safe(settings, near[i], path, False):
                    return True
            if k < len(pending):
                forecast = after(settings, forecast, pending[k].a, pending[k].w)
    return has_left_the_scan(settings, pose, near)


@kernel
def shield(
    work: Workspace, now: Moment, a: float, w: float, near: Records, bound: bool
) -> tuple[float, float, bool]:
    """(a, ω, shielded): the input if a stop stays available after it, and otherwise a safe one.

    Before it brakes for what the barrier does not see, it tries less of a turn into a blind sector,
    if the QP would mind that less, and then no throttle. `bound` makes it strict about leaving a
    margin; see `stops.is_safe`.
    """
    settings, memory, v = work.settings, work.memory, now.forecast.pose[3]
    stepwise = into_blind = False
    if GENERAL:
        stepwise = (
            settings.turn_step < math.inf or memory.escape != 0.0 or any_may_move(settings, near)
        )
    for attempt in range(len(_EASED_TURNS) + 2):
        throttle, turn = a, w
        if attempt > len(_EASED_TURNS):
            throttle = 0.0
            if a * v <= 0.0:
                break
        elif GENERAL and attempt:
            turn = next_turn(settings, memory.turning, w * _EASED_TURNS[attempt - 1])
            braking = settings.weight_a * (a - stopping_input(settings.model, v)) ** 2
            if not into_blind or turn == w or settings.weight_w * (w - turn) ** 2 > braking:
                continue
        if GENERAL and stepwise:
            blocker = _escape_blocker(work, now, throttle, turn, near, bound)
        else:
            blocker = _straight_blocker(work, now, throttle, turn, near, bound)
        if blocker < 0:
            doubts = GENERAL and stepwise and settings.margin > 0.0
            if doubts and abs(next_speed(settings.model, v, throttle)) <= STILL:
                throttle = brake_for(work, now)  # no escape tests a stand, so it must be firm
            return throttle, turn, attempt > 0
        if not (GENERAL and (stepwise or is_raw(near[blocker]))):
            break
        into_blind = is_blind(near[blocker])
    if GENERAL and stepwise:
        a, w = _brake_along_best(work, now, w, near, bound)
    else:
        a, w = _brake_straight(work, now, w, near, bound)
    return a, w, True
