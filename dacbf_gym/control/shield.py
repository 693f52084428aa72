"""The shield stage: pass an input only if a safe stop follows it, and otherwise brake along one.

With `stops`, `escapes` and `promise`, this is all that the guarantee rests on. docs/guarantees.md has
the proof and its assumptions.
"""

import math

from dacbf_gym.control import escapes
from dacbf_gym.control.drive import STILL, Forecast, Input
from dacbf_gym.control.escapes import Escape, Outlook, Test, next_turn
from dacbf_gym.control.footprint import lever
from dacbf_gym.control.forecast import Estimate, forecast_after, forecast_for, without_errors
from dacbf_gym.control.promise import has_left_the_scan, held_blocker, judge
from dacbf_gym.control.reasons import CODES
from dacbf_gym.control.records import Workspace
from dacbf_gym.control.stops import is_a_stand, is_safe
from dacbf_gym.geometry import roles
from dacbf_gym.geometry.near import Near, NearShape
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam

_EASED_TURNS = (0.3, 0.0)  # shares of a turn that the barrier cannot judge
_TURN_PRICE = 0.2  # m of clearance that an escape must gain for each ω_max that it turns unasked
_FORESIGHT = 3.0  # s for which a place of rest should stay out of everyone's way
_AMPLE = 1.0  # m; more clearance than this is no better


@kernel
def shield(
    work: Workspace, now: Estimate, near: Records, wanted: Input
) -> tuple[Input, bool, float]:
    """The input to send, whether that is the shield's own, and the code of any reason to promise nothing."""
    memory, understood = work.memory, True
    for value in wanted:
        understood = understood and abs(value) < math.inf
    if work.settings.keep_path and not memory.ever_promised:  # the first stop keeps to the arc too
        memory.escape, memory.unwinding = _on_arc(now, now.forecast, memory.turning, now.speed)
    reason = judge(work, now, near) if understood else CODES.UNFINISHED
    memory.promised = reason == CODES.NONE
    memory.ever_promised = max(memory.ever_promised, memory.promised)
    for i in range(len(near) if memory.promised and work.settings.velocity_error else 0):
        if roles.is_blind(near[i]):  # the plan is still kept, but something may walk up unseen
            reason = CODES.BLIND_SIDE
    for i in range(len(near) if memory.promised and lever(now.footprint) else 0):
        if roles.is_unswept(near[i]):
            reason = CODES.BLIND_TURN
    if not understood:
        return _go_on_stopping(work, now), True, reason
    if not work.settings.shield:
        return wanted, False, reason
    command, shielded = _pass_or_brake(near, work, now, wanted)
    return command, shielded, reason


@seam(Near)
def _pass_or_brake(
    near: Records, work: Workspace, now: Estimate, wanted: Input
) -> tuple[Input, bool]:
    """Among fixed discs, the only stop is the straight one."""
    if _straight_blocker(work, now, near, wanted, False) < 0:
        return wanted, False
    return _brake_straight(work, now, near, wanted[-1]), True


@kernel
def is_strict(work: Workspace) -> bool:
    """Whether a plan is held to for good: a promise was made, or the model is known to be off."""
    return work.memory.ever_promised + work.settings.withdrawn > 0.0


@kernel
def _brake(work: Workspace, now: Estimate, turn: float) -> Input:
    """For the highest speed that any of the delays leads to."""
    fastest = now.forecast
    for early in range(now.first + 1, 0 if now.drive.v_min < 0.0 else now.last):
        other = forecast_for(now, work, early)
        fastest = other if other.fastest > fastest.fastest else fastest
    return now.drive.brake(fastest, turn)


@kernel
def _go_on_stopping(work: Workspace, now: Estimate) -> Input:
    """The next input of the stop that is held ready."""
    held = escapes.held_escape(work)
    return _brake(work, now, escapes.turn_in_stop(now, now.forecast, work.memory.turning, held))


@kernel
def _after(
    work: Workspace, now: Estimate, before: Forecast, command: Input, turn: float
) -> Forecast:
    """After this input, for a stop that goes on to `turn`. Where the delay varies, a turn may begin
    early and end late, or the other way round, which no constant delay would show."""
    later: Forecast = now.drive.after(before, command)
    last, w = work.memory.turning, command[-1]
    outwards = abs(w - clip(last, min(w, 0.0), max(w, 0.0)))
    outwards += abs(turn - clip(w, min(turn, 0.0), max(turn, 0.0)))
    askew = work.settings.tracking.jitter * outwards * now.drive.turn_rate(later)
    return Forecast(*later[:6], later.heading_error + askew, later.time, later.turned, later.came)


@kernel
def _straight_blocker(
    work: Workspace, now: Estimate, near: Records, command: Input, braking: bool
) -> int:
    """An obstacle that is in the way of the straight stop after this input, for any delay; or −1.

    If the input is `braking`, only its turn is in question. An obstacle that straight braking hits
    even if every error falls the robot's way then has no say, as the turn may miss it.
    A turn that swings corners about gets no such favour.
    """
    settings, drive, body, strict = work.settings, now.drive, now.footprint, is_strict(work)
    for early in range(now.first, now.last):
        before = forecast_for(now, work, early)
        stop = drive.stop_path(_after(work, now, before, command, 0.0), settings.actuator_noise)
        if braking and stop.length < 1e-13 and not lever(body):
            continue  # turning on the spot is harmless
        for i in range(len(near)):
            if is_safe(settings, body, near[i], stop, strict):
                continue
            if not braking or roles.is_border(near[i]) or lever(body):
                return i
            straight = drive.stop_path(without_errors(settings, drive, before), 0.0)
            error = before.position_error + settings.tracking.heading_error * straight.length
            if body.clears(near[i], straight, -error - settings.margin / 2.0):
                return i
    return -1


@kernel
def _brake_straight(work: Workspace, now: Estimate, near: Records, turn: float) -> Input:
    """The rest of the stop that is held ready, after one step of this turn if that is harmless."""
    turned = _brake(work, now, turn)
    return turned if _straight_blocker(work, now, near, turned, True) < 0 else (*turned[:-1], 0.0)


@overrides(_pass_or_brake, NearShape)
def _pass_or_escape(
    near: Records, work: Workspace, now: Estimate, wanted: Input
) -> tuple[Input, bool]:
    """Among anything else, the stop may be an escape. Before it brakes for what the barrier does not
    see, it tries less of a turn that leads into a blind sector or swings corners, and then no throttle."""
    settings, memory, drive, w = work.settings, work.memory, now.drive, wanted[-1]
    if _outruns_its_sight(work, now, near):
        return _go_on_stopping(work, now), True
    if settings.keep_path:
        return _pass_or_stop_on_arc(work, now, near, wanted)
    curved = (
        drive.turn_step < math.inf or memory.escape != 0.0 or escapes.any_may_move(settings, near)
    )
    eases, has_corners = False, lever(now.footprint) > 0.0
    for attempt in range(len(_EASED_TURNS) + 2):
        command = wanted
        if attempt > len(_EASED_TURNS):
            command = drive.coast(now.forecast, wanted)
        elif attempt and eases:
            command = _with_less_turn(work, now, wanted, _EASED_TURNS[attempt - 1])
        if attempt and command == wanted:
            continue
        if curved:
            blocker = _escape_blocker(work, now, near, command)
        else:
            blocker = _straight_blocker(work, now, near, command, False)
        if blocker < 0:
            stands = abs(drive.speed(drive.after(now.forecast, command).state)) <= STILL
            if stands and curved and settings.margin > 0.0:  # no escape tests a stand: make it firm
                command = _brake(work, now, command[-1])
            return command, attempt > 0
        if not (curved or has_corners or roles.is_raw(near[blocker])):
            break
        eases = has_corners or roles.is_blind(near[blocker])
    return _begin_best_escape(work, now, near, w) if curved else _brake_straight(
        work, now, near, w
    ), True


@kernel
def _on_arc(now: Estimate, start: Forecast, turn: float, speed: float) -> tuple[float, float]:
    """For a stop that keeps to its arc: what the turning input moves to, and by how much at each step."""
    drive = now.drive
    if drive.steers():
        return turn, 0.0
    return 0.0, abs(turn) / speed * drive.braking(start) * drive.dt if speed > STILL else 0.0


@kernel
def _pass_or_stop_on_arc(
    work: Workspace, now: Estimate, near: Records, wanted: Input
) -> tuple[Input, bool]:
    """Under `keep_path`, ω falls with the speed in a stop, so that the stop keeps to the input's arc.

    If braking along that arc is not safe either, the stop that is held ready goes on.
    """
    drive, strict, command = now.drive, is_strict(work), wanted
    later = drive.after(now.forecast, wanted)
    speed = abs(drive.speed(later.state))
    curvature = wanted[-1] / speed if speed > STILL else 0.0
    end, unwinding = _on_arc(now, later, wanted[-1], speed)
    escape = Escape(end, min(unwinding or math.inf, drive.turn_step))
    test = Test(sure=True, strict=strict, whole=False, still_only=False)
    for braking in (False, True):
        if braking:
            speed = max(now.speed - drive.braking(now.forecast) * drive.dt, 0.0)
            turn = end if drive.steers() else clip(curvature * speed, -drive.w_max, drive.w_max)
            command = _brake(work, now, next_turn(drive, work.memory.turning, turn))
        elif speed <= STILL and work.settings.margin > 0.0:  # no escape tests a stand: make it firm
            command = _brake(work, now, wanted[-1])
        safe = _worst_outlook(work, now, near, command, escape, test).clearance >= 0.0
        if safe or (braking and not strict):
            work.memory.escape, work.memory.unwinding = end, unwinding
            return command, braking
    return _go_on_stopping(work, now), True


@kernel
def _with_less_turn(work: Workspace, now: Estimate, wanted: Input, share: float) -> Input:
    """Unless, by the user's `weights`, braking is the smaller change, and the body is a disc."""
    settings, drive = work.settings, now.drive
    turn = next_turn(drive, work.memory.turning, wanted[-1] * share)
    braking = wanted[0] - clip(
        -drive.speed(now.forecast.state) / drive.dt, -drive.a_max, drive.a_max
    )
    dearer = settings.weight_w * (wanted[-1] - turn) ** 2 > settings.weight_a * braking**2
    if dearer and not lever(now.footprint):
        return wanted
    return (*wanted[:-1], turn)


@kernel
def _outruns_its_sight(work: Workspace, now: Estimate, near: Records) -> bool:
    """Whether a step that no input can change any more crosses the border of what is seen now.

    A new plan would then begin beyond that border, where nothing is known and nothing blocks it.
    """
    settings, drive = work.settings, now.drive
    for early in range(now.first, now.last):
        start = forecast_after(work, drive, now.measured, early, 0)
        for place in range(early, int(settings.delay) + 1):
            if place > early:
                start = drive.after(start, drive.input_in(work.queue, place))
            path = drive.step_path(start)
            for i in range(len(near) if not is_a_stand(settings, now.footprint, path) else 0):
                is_border = roles.is_border(near[i])
                if is_border and not is_safe(settings, now.footprint, near[i], path, False):
                    return True
    return has_left_the_scan(settings, now, near)


@called_kernel
def _worst_outlook(
    work: Workspace, now: Estimate, near: Records, command: Input, escape: Escape, test: Test
) -> Outlook:
    """Of the escape after this input, over the delays."""
    worst = Outlook(math.inf, -1, now.forecast)
    for early in range(now.first, now.last):
        start = _after(work, now, forecast_for(now, work, early), command, escape.turn)
        outlook = escapes.follow(work.settings, now, start, command[-1], escape, near, test)
        if early == now.first or outlook.clearance < worst.clearance:
            worst = outlook
        if worst.clearance < 0.0 and not test.whole:
            break
    return worst


@kernel
def _escape_blocker(work: Workspace, now: Estimate, near: Records, command: Input) -> int:
    """−1 if an escape after this input is safe, which is then held ready; else the first one's
    blocker. A fixed world gets the straightest escape alone, so that the robot stays free to turn."""
    blocker, among_movers = -1, escapes.any_may_move(work.settings, near)
    # The escape that is held ready comes first, as it most often still serves.
    turns = now.drive.manoeuvres(work.memory.escape if among_movers else 0.0)
    for n in range(len(turns) if among_movers else 1):
        if n == 0 or turns[n] != turns[0]:
            test = Test(sure=True, strict=is_strict(work), whole=False, still_only=False)
            outlook = _worst_outlook(
                work, now, near, command, Escape(turns[n], now.drive.turn_step), test
            )
            if outlook.clearance >= 0.0:
                work.memory.escape = turns[n]
                return -1
            blocker = outlook.blocker if blocker < 0 else blocker
    return blocker


@kernel
def _clearance_at_rest(now: Estimate, near: Records, end: Forecast) -> float:
    """How widely those who keep their velocity pass the place where an escape ends, m."""
    least, place = _AMPLE, now.drive.step_path(end)
    for i in range(len(near)):
        if near[i].moving:
            least = min(least, now.footprint.gap_while(near[i], place, end.time, _FORESIGHT, 0.0))
    return least


@kernel
def _begin_best_escape(work: Workspace, now: Estimate, near: Records, w: float) -> Input:
    """The safe escape that ends best out of everyone's way, and keeps nearest to the turn `w`.

    With none, go on with the one that is held ready, if that is promised or may still be safe.
    Otherwise take the least unsafe of those that clear all that stands still. The one that is held
    ready does, once the shield `is_strict`, so it is never given up for one that does not.
    """
    memory, drive, strict = work.memory, now.drive, is_strict(work)
    whole = Test(sure=True, strict=strict, whole=True, still_only=False)
    still = Test(sure=True, strict=strict, whole=False, still_only=True)
    holds = memory.promised > 0.0 or (strict and held_blocker(work, now, near) < 0)
    best, chosen = -math.inf, _go_on_stopping(work, now)
    # A plan is this step's turn, and the one that the stop then moves to. Two begin with `w`.
    among_movers, turns = escapes.any_may_move(work.settings, near), (w, *drive.manoeuvres(0.0))
    for n in range(len(turns)):
        turn = turns[n]
        if turn != 0.0 and not among_movers:
            continue
        first = w if n < 2 else next_turn(drive, memory.turning, turn)
        command, escape = (*chosen[:-1], first), Escape(turn, drive.turn_step)
        outlook = _worst_outlook(work, now, near, command, escape, whole)
        price = _TURN_PRICE * abs(first - w) / drive.w_max
        score = _clearance_at_rest(now, near, outlook.end) - price
        if outlook.clearance < 0.0:
            score = -math.inf if holds else outlook.clearance - 1e3
            if (
                score > best
                and _worst_outlook(work, now, near, command, escape, still).clearance < 0.0
            ):
                score = -math.inf if strict else score - 1e6
        if score > best:
            best, chosen, memory.escape = score, command, turn
    return chosen
