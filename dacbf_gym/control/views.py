"""The steer stage and the QP are written for a unicycle. These seams show them each drive as one,
and turn their answer back into that drive's input. The shield judges that, so nothing here is part
of the promise.

A car is a unicycle whose turn rate is bounded by its speed. An omnidirectional base is one that is
headed along its velocity, and turns that by pushing sideways.
"""

import math
from typing import Any

from dacbf_gym.arrays import Pair
from dacbf_gym.control.car import Car
from dacbf_gym.control.drive import STILL, Forecast, Input
from dacbf_gym.control.escapes import next_turn
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.omni import Omni
from dacbf_gym.control.problem import Problem, allowed_inputs, as_input
from dacbf_gym.control.qp import Solution
from dacbf_gym.control.records import Workspace
from dacbf_gym.control.unicycle import Unicycle, next_speed
from dacbf_gym.geometry.scalars import clip, wrap_angle
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.seams import overrides, seam

Solved = tuple[Problem, Solution]
_CRAWL = 0.25  # of v_max; a slower robot is taken to turn as it would at this speed
_SAME = 1e-9


@seam(Unicycle)
def as_unicycle(drive: Any, work: Workspace, now: Estimate, asked: Input) -> tuple[Estimate, Pair]:
    """The robot and the request, as the steer stage and the QP see them."""
    return now, asked


@seam(Unicycle)
def as_command(drive: Any, work: Workspace, now: Estimate, asked: Input, qp: Solved) -> Input:
    """Their answer as the drive takes it: within its limits, or else NaN."""
    return as_input(work, now, asked, qp)


@seam(Unicycle)
def correction(
    drive: Any, work: Workspace, now: Estimate, asked: Input, target: Pair, sent: Input
) -> float:
    """How far what is sent is from the request within the drive's limits, in shares of those."""
    (low, high, w_max), (a, w) = allowed_inputs(now), sent
    allowed = target if work.settings.keep_path else (now.gear * asked[0], asked[1])
    change_a = (clip(now.gear * a, low, high) - clip(allowed[0], low, high)) / drive.a_max
    change_w = (w - next_turn(drive, now.turning, clip(allowed[1], -w_max, w_max))) / w_max
    return math.sqrt(change_a * change_a + change_w * change_w)


@kernel
def _effective(drive: Any, v: float, a: float) -> float:
    """The part of an acceleration that the limits let act."""
    a = clip(a, -drive.a_max, drive.a_max)
    return (
        a
        if next_speed(drive, v, a) == v + a * drive.dt
        else (next_speed(drive, v, a) - v) / drive.dt
    )


@kernel
def _pace(car: Car, work: Workspace, now: Estimate, asked: Pair) -> float:
    """The speed at which a car's curvature and a turn rate stand for each other, m/s, with its gear."""
    wanted = now.gear * next_speed(
        car, now.forecast.state[3], clip(asked[0], -car.a_max, car.a_max)
    )
    if work.settings.keep_path:
        return now.gear * max(wanted, STILL)
    return now.gear * max(now.speed, wanted, _CRAWL * car.v_max)


@kernel
def _steering_for(car: Car, work: Workspace, now: Estimate, asked: Pair, wanted: float) -> float:
    """The nearest angle that it can have next. Unless it must keep its path, `w_max` bounds that too."""
    most = car.w_max
    if not work.settings.keep_path:
        speed = max(now.speed, abs(next_speed(car, now.forecast.state[3], asked[0])), STILL)
        most = min(most, math.atan(car.unicycle.w_max * car.wheelbase / speed))
    return next_turn(car, work.memory.turning, clip(wanted, -most, most))


@overrides(as_unicycle, Car)
def _car_as_unicycle(
    car: Car, work: Workspace, now: Estimate, asked: Pair
) -> tuple[Estimate, Pair]:
    own, per_tangent = car.unicycle, _pace(car, work, now, asked) / car.wheelbase
    tangent = math.tan(car.w_max)
    w_max, step = own.w_max, math.inf
    if not work.settings.keep_path:
        w_max = min(w_max, tangent * abs(per_tangent))
        step = car.turn_step * (1.0 + tangent * tangent) * abs(per_tangent)
    drive = Unicycle(own.a_max, w_max, *own[2:5], step, *own[6:9], tangent / car.wheelbase)
    turning = per_tangent * math.tan(work.memory.turning)
    request = asked[0], per_tangent * math.tan(clip(asked[1], -car.w_max, car.w_max))
    return Estimate(drive, *now[1:-1], turning), request


@overrides(as_command, Car)
def _as_cars_command(car: Car, work: Workspace, now: Estimate, asked: Pair, qp: Solved) -> Pair:
    view, request = as_unicycle(car, work, now, asked)
    (a, w), w_max, steering = as_input(work, view, request, qp), view.drive.w_max, asked[1]
    unchanged = abs(qp[1][1] - clip(request[1], -w_max, w_max)) <= _SAME
    if not (unchanged or work.settings.keep_path):
        steering = math.atan(w * car.wheelbase / _pace(car, work, now, asked))
    return a, _steering_for(car, work, now, asked, steering) + 0.0 * w


@overrides(correction, Car)
def _cars_correction(
    car: Car, work: Workspace, now: Estimate, asked: Pair, target: Pair, sent: Pair
) -> float:
    v = now.forecast.state[3]
    change_a = (_effective(car, v, sent[0]) - _effective(car, v, asked[0])) / car.a_max
    return math.hypot(
        change_a, (sent[1] - _steering_for(car, work, now, asked, asked[1])) / car.w_max
    )


@kernel
def _within_limits(base: Omni, work: Workspace, now: Estimate, command: Input) -> Input:
    (ax, ay, w), (vx, vy) = command, now.forecast.state[3:]
    turn = next_turn(base, work.memory.turning, clip(w, -base.w_max, base.w_max))
    return _effective(base, vx, ax), _effective(base, vy, ay), turn


@kernel
def _frame(base: Omni, now: Estimate) -> tuple[float, float, float]:
    """The cosine and sine of its course in its own frame, and the speed at which a push turns that."""
    angle = now.course - now.forecast.state[2]
    return math.cos(angle), math.sin(angle), max(now.speed, _CRAWL * base.v_max)


@overrides(as_unicycle, Omni)
def _omni_as_unicycle(
    base: Omni, work: Workspace, now: Estimate, asked: Input
) -> tuple[Estimate, Pair]:
    """Under `keep_path` the body turns with its course, and otherwise it is taken to keep its heading."""
    (ax, ay, w), (cos, sin, pace) = _within_limits(base, work, now, asked), _frame(base, now)
    (x, y, heading), top = now.forecast.state[:3], base.v_max / max(abs(cos), abs(sin))
    w_max, held = base.a_max / pace, heading
    request = ax * cos + ay * sin, w + (ay * cos - ax * sin) / pace
    turning = wrap_angle(now.course - work.memory.course_before) / base.dt
    if work.settings.keep_path:
        w_max, held, request, turning = base.w_max, math.nan, (request[0], w), work.memory.turning
    drive = Unicycle(base.a_max, w_max, top, 0.0, base.dt, math.inf, 0.0, 0.0, False, math.inf)
    state = x, y, now.course, now.speed
    ahead = Forecast(state, math.cos(now.course), math.sin(now.course), *now.forecast[3:])
    body = now.footprint.facing(heading - now.course, held)
    return Estimate(drive, body, state, ahead, *now[4:-1], turning), request


@overrides(as_command, Omni)
def _as_omnis_command(
    base: Omni, work: Workspace, now: Estimate, asked: Input, qp: Solved
) -> Input:
    """The turn is always the request's. What the QP has left alone stays as it was asked for."""
    view, (along, course_rate) = as_unicycle(base, work, now, asked)
    (ax, ay, w), (cos, sin, pace) = _within_limits(base, work, now, asked), _frame(base, now)
    (a, rate), (low, high, w_max) = (
        as_input(work, view, (along, course_rate), qp),
        allowed_inputs(view),
    )
    slower = 0.0 if abs(a - clip(along, low, high)) <= _SAME else along - a
    if work.settings.keep_path and slower > 0.0:  # along the arc that it is on
        share = max(now.speed + a * base.dt, 0.0) / max(now.speed + along * base.dt, STILL)
        return _within_limits(base, work, now, (a * cos, a * sin, w * share))
    aside = (rate - course_rate) * pace
    if abs(rate - clip(course_rate, -w_max, w_max)) <= _SAME or work.settings.keep_path:
        aside = 0.0 * rate
    ax, ay = ax - slower * cos - aside * sin, ay - slower * sin + aside * cos
    if not abs(ax) + abs(ay) < math.inf:
        return math.nan, math.nan, math.nan
    share = base.a_max / max(abs(ax), abs(ay), base.a_max)
    return _within_limits(base, work, now, (share * ax, share * ay, w))


@overrides(correction, Omni)
def _omnis_correction(
    base: Omni, work: Workspace, now: Estimate, asked: Input, target: Pair, sent: Input
) -> float:
    ax, ay, w = _within_limits(base, work, now, asked)
    pushed = math.hypot(sent[0] - ax, sent[1] - ay) / base.a_max
    return math.hypot(pushed, (sent[2] - w) / base.w_max)
