"""Around the filter's step, for a base that takes velocities: from its history to the state and
the (a, ω) that the step reasons about, and from the decision back to a command."""

import math

from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.arcs import within_limits
from dacbf_gym.control.drive import JITTER
from dacbf_gym.control.escapes import stops_straight
from dacbf_gym.control.reasons import CODES
from dacbf_gym.control.records import INPUTS, Settings, Workspace, unpack
from dacbf_gym.filters import tracking as past
from dacbf_gym.filters.scans import widest_reach
from dacbf_gym.filters.tracking import Head, History, open_history, ramp, surplus_of
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import entry, kernel

_LATE = 1.5  # periods between two calls, beyond which a promise must begin anew


@kernel
def _overturn(head: Head) -> float:
    """How much faster than told the base is expected to turn. With no limit, it drops that at once."""
    return surplus_of(head.w) if head.w.rate < math.inf else 0.0


@kernel
def _steering(settings: Settings, v: float, w: float, standing: float) -> float:
    """The angle at which a car drives this command. One with no speed leaves it as it is `standing`."""
    return math.atan(settings.wheelbase * w / v) if abs(v) > 1e-9 else standing


@kernel
def _steering_towards(settings: Settings, head: Head, angle: float, elapsed: float) -> float:
    step = settings.turn_step * min(elapsed / settings.model.dt, 1.0) if elapsed else 0.0
    angle = clip(angle, -settings.steer_max, settings.steer_max)
    return clip(angle, head.steering - step, head.steering + step)


@kernel
def _plan(work: Workspace, history: History, surplus: float, axis: int) -> Pair:
    """Write this axis's a and the turns that are under way. Returns the speed now, and when a new command acts.

    The base does as it was told, plus its surplus, but slows by no more than `a_max`.
    """
    settings, model, speeds, turns = (
        work.settings,
        work.settings.model,
        history.speeds,
        history.turns,
    )
    least, drop = -math.inf if model.v_min < 0.0 else 0.0, model.a_max * model.dt
    start = v = slower = 0.0
    for k in range(int(settings.delay) + 1):
        age = (int(settings.delay) - k) * model.dt
        call = speeds[past.latest_at(speeds, age + 0.5 * model.dt if age else 0.0)]
        told = max(call.coasting + surplus * (call.coasting * surplus >= 0.0), least)
        if k:
            told = max(told, v - drop) if v > 0.0 else min(told, v + drop) if v < 0.0 else told
            turned = past.integral_until(turns, age) - past.integral_until(turns, age + model.dt)
            turning, size = turned / model.dt + _overturn(history.head), INPUTS + int(settings.omni)
            work.queue[size * k + axis] = (told - v) / model.dt
            work.queue[size * k + size - 1] = (
                _steering(settings, told, turning, 0.0) if settings.wheelbase else turning
            )
        start, v, slower = start if k else told, told, max(slower, abs(told - call.sent))
    settings.tracking.speed_error = slower
    # The speed limits must allow for it.
    model.v_max = history.head.v.high + max(surplus, 0.0)
    model.v_min = history.head.v.low + min(surplus, 0.0) if model.v_min < 0.0 else 0.0
    return start, v


@entry
def note_call(
    head: Array,
    calls: Array,
    buffer: Array,
    wanted: Pair,
    measured: Pair,
    age: float,
    elapsed: float,
) -> None:
    """Add a call to the history, which must have space for it. `command` or `note_stop` must follow."""
    own = open_history(head, calls).head
    own.count = max(own.count, 1.0) + 1.0
    history = open_history(head, calls)
    settings = unpack(buffer).settings
    past.record(settings, history, wanted, measured, age, elapsed)
    if settings.wheelbase and own.count == 2.0 and abs(measured[0]) > JITTER:
        angle = _steering(settings, measured[0], measured[1], 0.0)
        own.steering = clip(angle, -settings.steer_max, settings.steer_max)


@entry
def request(
    head: Array,
    calls: Array,
    buffer: Array,
    wanted: Pair,
    age: float,
    elapsed: float,
    state: Array,
    axis: int,
) -> tuple[Pair, Pair, float, float]:
    """Tell the step all that is known of the base, and write its `state` among obstacles of this age.

    Returns the (a, ω) to ask for, the command that they stand for, the speed when that acts, and how
    far from the origin an obstacle can matter to the shield. An omnidirectional base has a history
    for each `axis`, which `omni_velocity` puts together.
    """
    work, history = unpack(buffer), open_history(head, calls)
    settings, memory, tracking = work.settings, work.memory, work.settings.tracking
    speed, turn, dt, delay = history.head.v, history.head.w, settings.model.dt, settings.delay
    # A call that comes early may change the command by less than the plan's next step does.
    early, (least, most) = max(dt - elapsed, 0.0), past.span(history.speeds, dt, 0.0)
    left = math.copysign(min(max(most, -least), speed.rate * early), most + least)
    state[3], then = _plan(work, history, surplus_of(speed) + left, axis)
    state[0], state[1], state[2], position_error, heading_error = past.motion_in(history, age, dt)
    overturn, before = _overturn(history.head), history.turns[len(history.turns) - 2]
    if turn.rate < math.inf:  # it may turn as it was told after all, unless it clearly does not
        lasts = (delay + 1.0) * dt + abs(before.coasting + overturn) / turn.rate
        unsure = abs(before.coasting - before.sent) + abs(overturn) * (abs(overturn) <= turn.slack)
        heading_error += unsure * lasts + (abs(before.coasting) + turn.rate * dt) * early
    elif settings.keep_path or settings.wheelbase:  # in a stop, ω then falls sooner than planned
        heading_error += abs(before.coasting) * early
    if before.time < delay * dt:  # only the odometry tells the speed
        position_error += JITTER * dt
        tracking.speed_error = max(tracking.speed_error, JITTER)
    tracking.position_error, tracking.heading_error = position_error, heading_error
    shortest, longest = history.head.shortest, history.head.longest
    tracking.age, tracking.jitter = age, max(shortest - longest, 0.0) * dt
    tracking.mismatch = history.head.mismatch
    tracking.wanted_speed, tracking.wanted_turn = abs(wanted[0]), wanted[1]
    memory.x, memory.y, memory.turning = state[0], state[1], before.coasting + overturn
    memory.most_early = delay - min(shortest, longest)
    memory.foreign = max(math.ceil(delay + 1.0 - history.head.read_at / dt - 1e-6), 0)
    memory.promised *= elapsed <= _LATE * dt

    steering = history.head.steering
    if settings.wheelbase:  # it keeps to the wanted arc at any speed
        memory.turning, steering = steering, _steering(settings, wanted[0], wanted[1], steering)
        steering = _steering_towards(settings, history.head, steering, elapsed)
    elif settings.keep_path and not settings.omni:
        speeds = ramp(speed, speed.low, elapsed), ramp(speed, speed.high, elapsed)
        last, step = (speed.origin, turn.origin), turn.rate * min(elapsed, dt) if elapsed else 0.0
        wanted = within_limits(wanted, last, speeds, turn.high, step)
    v, w = ramp(speed, wanted[0], elapsed), ramp(turn, wanted[1], min(elapsed, dt))
    asked = (
        (v - (speed.origin if v * then > 0.0 else then)) / dt,
        steering if settings.wheelbase else w + overturn,
    )
    reach = widest_reach(settings, max(abs(state[3]), abs(then)), memory.foreign)
    return asked, (v, w), then, reach + math.hypot(state[0], state[1])


@entry
def command(
    head: Array, calls: Array, buffer: Array, wanted: Pair, then: float, elapsed: float, axis: int
) -> tuple[float, float, bool]:
    """The (v, ω) that carries out the step's decision on what `request` returned, and whether the
    base has outrun the plan, so that the step's promise is void."""
    work, history = unpack(buffer), open_history(head, calls)
    decision, speed, turn, (v, w) = work.decision, history.head.v, history.head.w, wanted
    last, settings = history.speeds[len(history.speeds) - 2].sent, work.settings
    # Slowing sooner than planned keeps to the plan only on a straight stop among what stands still.
    exact = settings.velocity_error > 0.0 or not stops_straight(work) or settings.omni > 0.0
    if exact and abs(speed.origin) < abs(last):
        speed.origin = last
        v = ramp(speed, v, elapsed) if v else v
    a, dt, surplus = decision.a, work.settings.model.dt, abs(surplus_of(speed))
    a, outran = work.queue[-2] if axis else a, False
    if decision.intervened:
        # Two axes keep their direction only if they change in proportion.
        v = ramp(
            speed, speed.origin + a * (elapsed if settings.omni else max(dt, elapsed)), elapsed
        )
        w = past.between(decision.w - _overturn(history.head), 0.0, decision.w)
        if decision.shielded:  # along an arc, ω falls with the time and not with the count of calls
            not_due = work.memory.unwinding * max(1.0 - elapsed / dt, 0.0)
            w = past.between(turn.origin, w - not_due, w + not_due)
        w = ramp(turn, w, elapsed)
        brakes = decision.shielded and a * then < 0.0
        if brakes and surplus > speed.slack - speed.rate * dt:
            past.distrust(work.settings, history, CODES.TOO_FAST)
            v, outran = 0.0, True  # the ramp does not slow this base enough
        elif brakes and surplus > 0.0 and not (exact or decision.guaranteed):
            v = 0.0
    # Never be faster than the shield has checked, nor drive the other way.
    least, most = min(min(then, then + a * dt), 0.0), max(max(then, then + a * dt), 0.0)
    if not least - 1e-9 <= v <= most + 1e-9:
        v = past.between(v, least, most)
    v = v if abs(v) > 1e-9 else 0.0
    if settings.wheelbase:
        angle = _steering_towards(settings, history.head, decision.w, elapsed)
        on_arc = v * math.tan(angle) / settings.wheelbase
        w = wanted[1] if abs(on_arc - wanted[1]) < 1e-12 else on_arc
        history.head.steering = angle if v else history.head.steering
    past.send(speed, history.speeds, v)
    past.send(turn, history.turns, w)
    return v, w, outran


@entry
def note_stop(head: Array, calls: Array) -> None:
    """In place of `request` and `command`."""
    history = open_history(head, calls)
    past.send(history.head.v, history.speeds, 0.0)
    past.send(history.head.w, history.turns, 0.0)
