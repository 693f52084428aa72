"""The braking shield: keep a safe stop available at all times.

docs/guarantees.md has the proof and its assumptions.
"""

import math

from dacbf_gym.arrays import Pose
from dacbf_gym.control.dynamics import next_speed, stopping_input
from dacbf_gym.control.escapes import (
    Escape,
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
    measured,
    step_path,
)
from dacbf_gym.control.records import Memory, Settings
from dacbf_gym.control.stops import STILL, is_safe, passes
from dacbf_gym.geometry.roles import (
    is_blind,
    is_border,
    is_raw,
)
from dacbf_gym.jit.builds import DOUBTS, GENERAL
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

_EASED_TURNS = (0.3, 0.0)
_TURN_PRICE = 0.2  # m of room that an escape must gain for each ω_max that it turns unasked


@kernel
def _straight_blocker(
    settings: Settings, now: Forecast, a: float, w: float, near: Records, bound: bool
) -> int:
    """An obstacle that is in the way of the straight stop after this input, or −1."""
    stop = braking_path(settings, after(settings, now, a, w))
    for i in range(len(near)):
        if not is_safe(settings, near[i], stop, bound):
            return i
    return -1


@kernel
def _brake_straight(
    settings: Settings, now: Forecast, w: float, near: Records, bound: bool
) -> tuple[float, float]:
    v = now.pose[3]
    brake = full_brake(settings, v) if DOUBTS else stopping_input(settings.model, v)
    turned = after(settings, now, brake, w)
    if abs(turned.fastest) < 1e-12:  # turning on the spot is harmless
        return brake, w
    # Keep the turn unless it endangers an obstacle that straight braking may still miss. One that
    # is hit even if every doubt falls the robot's way has no say: the turn may miss it.
    stop, straight = braking_path(settings, turned), exact_stop(settings, now)
    lucky = settings.model.radius - now.position_error - settings.margin / 2.0
    for i in range(len(near)):
        has_a_say = (GENERAL and is_border(near[i])) or passes(near[i], straight, lucky)
        if has_a_say and not is_safe(settings, near[i], stop, bound):
            return brake, 0.0
    return brake, w


@kernel
def _escape_after(settings: Settings, now: Forecast, a: float, w: float, turn: float) -> Escape:
    return Escape(after(settings, now, a, w), (settings.delay + 1.0) * settings.model.dt, w, turn)


@kernel
def _escape_blocker(
    settings: Settings,
    memory: Memory,
    now: Forecast,
    a: float,
    w: float,
    near: Records,
    bound: bool,
) -> int:
    """−1 if an escape after this input is safe, which is then held ready; else the first one's
    blocker. A fixed world gets the straightest escape alone, so that the robot keeps room to turn."""
    blocker, among_movers = -1, any_may_move(settings, near)
    # The escape that is held ready comes first, as it most often still serves.
    turns = turns_after(settings, memory.escape if among_movers else 0.0)
    for n in range(len(turns) if among_movers else 1):
        turn = turns[n]
        if n > 0 and turn == turns[0]:
            continue
        outlook = follow(
            settings, _escape_after(settings, now, a, w, turn), near, True, bound, False
        )
        if outlook.room >= 0.0:
            memory.escape = turn
            return -1
        blocker = outlook.blocker if blocker < 0 else blocker
    return blocker


@kernel
def _brake_along_best(
    settings: Settings, memory: Memory, now: Forecast, w: float, near: Records, bound: bool
) -> tuple[float, float]:
    """Begin the safe escape that ends best out of everyone's way, and keeps nearest to the turn `w`.

    With none, go on with the one that was promised or, without a promise, the least unsafe.
    """
    brake, w_max = full_brake(settings, now.pose[3]), settings.model.w_max
    best, chosen = -math.inf, next_turn(settings, memory.turning, memory.escape)
    # A plan is this step's turn rate, and the one that the stop then moves to. Two begin with `w`.
    among_movers, turns = any_may_move(settings, near), (w, *turns_after(settings, 0.0))
    for n in range(len(turns)):
        turn = turns[n]
        if turn != 0.0 and not among_movers:
            continue
        first = w if n < 2 else next_turn(settings, memory.turning, turn)
        outlook = follow(
            settings, _escape_after(settings, now, brake, first, turn), near, True, bound, True
        )
        score = room_at_rest(settings, outlook, near) - _TURN_PRICE * abs(first - w) / w_max
        if outlook.room < 0.0:
            score = -math.inf if memory.promised else outlook.room - 1e3
        if score > best:
            best, chosen, memory.escape = score, first, turn
    return brake, chosen


@kernel
def outruns_its_sight(settings: Settings, pending: Records, pose: Pose, near: Records) -> bool:
    """Whether a step that no input can change any more crosses the border of what is seen now.

    A new plan would then begin beyond that border, where nothing is known and nothing blocks it.
    """
    forecast = measured(settings, pose)
    for k in range(len(pending) + 1):
        path = step_path(settings, forecast)
        for i in range(len(near) if path.length > STILL * settings.model.dt else 0):
            if is_border(near[i]) and not is_safe(settings, near[i], path, False):
                return True
        if k < len(pending):
            forecast = after(settings, forecast, pending[k].a, pending[k].w)
    return False


@kernel
def shield(
    settings: Settings,
    memory: Memory,
    now: Forecast,
    a: float,
    w: float,
    near: Records,
    bound: bool,
) -> tuple[float, float, bool]:
    """(a, ω, shielded): the input if a stop stays available after it, and otherwise a safe one.

    Before it brakes for what the barrier does not see, it tries less of a turn into a blind sector,
    if the QP would mind that less, and then no throttle. `bound` makes it strict about leaving a
    margin; see `stops.is_safe`.
    """
    stepwise = into_blind = False
    if GENERAL:
        stepwise = (
            settings.turn_step < math.inf or memory.escape != 0.0 or any_may_move(settings, near)
        )
    for attempt in range(len(_EASED_TURNS) + 2):
        throttle, turn = a, w
        if attempt > len(_EASED_TURNS):
            throttle = 0.0
            if a * now.pose[3] <= 0.0:
                break
        elif GENERAL and attempt:
            turn = next_turn(settings, memory.turning, w * _EASED_TURNS[attempt - 1])
            braking = settings.weight_a * (a - stopping_input(settings.model, now.pose[3])) ** 2
            if not into_blind or turn == w or settings.weight_w * (w - turn) ** 2 > braking:
                continue
        if GENERAL and stepwise:
            blocker = _escape_blocker(settings, memory, now, throttle, turn, near, bound)
        else:
            blocker = _straight_blocker(settings, now, throttle, turn, near, bound)
        if blocker < 0:
            v, doubts = now.pose[3], GENERAL and stepwise and settings.margin > 0.0
            if doubts and abs(next_speed(settings.model, v, throttle)) <= STILL:
                throttle = full_brake(settings, v)  # no escape tests a stand, so it must be firm
            return throttle, turn, attempt > 0
        if not (GENERAL and (stepwise or is_raw(near[blocker]))):
            break
        into_blind = is_blind(near[blocker])
    if GENERAL and stepwise:
        a, w = _brake_along_best(settings, memory, now, w, near, bound)
    else:
        a, w = _brake_straight(settings, now, w, near, bound)
    return a, w, True
