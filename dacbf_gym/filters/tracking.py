"""What a base was told and what it did: the memory of a `VelocityFilter`.

Neither the commands nor the odometry are trusted alone. Between two calls, the base's speed and turn
rate are taken to lie anywhere among the commands that may be acting, or as far beyond them as the
odometry shows.
"""

import math
from typing import NamedTuple

import numpy as np

from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.drive import JITTER
from dacbf_gym.control.reasons import CODES
from dacbf_gym.control.records import Settings
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import called_kernel, kernel, pasted_kernel
from dacbf_gym.jit.records import Record, Records, records_in

KEPT_FOR = 2.0
"""The seconds of the past that are remembered, beyond the delay."""
_SETTLING = 3.0  # time constants in which a first-order lag is all but over
_INSTANT = 1e-6  # s; sums of periods are rounded


class Axis(Record):
    """The speed or the turn rate, in its own units.

    Commands ramp from the last *command*. A ramp from the measured value would keep a lagging base
    only one step from its target, and it would brake with a small part of its strength.
    """

    low: float  # the limits
    high: float
    rate: float  # the fastest change per second; may be infinite
    slack: float  # a base that is farther than this from its commands does not follow them
    origin: float  # where the next command ramps from
    measured: float  # the latest reading
    off: float  # how far that lies outside the commands that may have been acting
    off_before: float  # and the one before it


class Call(Record):
    """One axis at one call."""

    time: float  # s; 0 at the first call
    sent: float
    coasting: float  # the same for a base that slows by no more than its `rate`
    integral: float  # of that, up to this call
    middle: float  # of the values that the base may have had since the call before
    error: float  # and how far those reach from it


class Head(Record):
    """What a history holds beside its calls."""

    count: float  # of the calls, with one that stands for all before the first; 0 after a reset
    v: Axis
    w: Axis
    shortest: float  # no delay below so many periods explains the readings,
    longest: float  # and none above so many. If the delay varies, the two cross.
    read_at: float  # the time of the latest reading, s
    mismatch: float  # the code of a reason why the odometry allows no promise; or 0
    mismatch_ends: float  # when the odometry is trusted again, s
    steering: float  # a car's angle in its last command that had a speed, rad


class History(NamedTuple):
    head: Head
    speeds: Records  # Call, oldest first; the last is the present one
    turns: Records


_HEAD, _CALL = Head.dtype, Call.dtype


@pasted_kernel
def open_history(head: Array, calls: Array) -> History:
    """Named views of a flat `Head`, and of a row of flat `Call`s for each axis."""
    own = records_in(head, _HEAD)[0]
    count = int(own.count)
    return History(own, records_in(calls[0], _CALL)[:count], records_in(calls[1], _CALL)[:count])


@kernel
def between(value: float, one: float, other: float) -> float:
    """`value`, held between two bounds that may come in either order."""
    return clip(value, min(one, other), max(one, other))


@called_kernel
def latest_at(calls: Records, age: float) -> int:
    """The place of the command that was the latest so many seconds ago, or of the first of all."""
    place, then = len(calls) - 2, calls[len(calls) - 1].time - age
    while place > 0 and calls[place].time > then:
        place -= 1
    return place


@called_kernel
def span(calls: Records, oldest: float, newest: float) -> Pair:
    """The least and the most of the commands that were the latest between these ages, in seconds."""
    least, most, first = math.inf, -math.inf, latest_at(calls, oldest - _INSTANT)
    for i in range(first, max(latest_at(calls, newest + _INSTANT), first) + 1):
        least = min(least, min(calls[i].sent, calls[i].coasting))
        most = max(most, max(calls[i].sent, calls[i].coasting))
    return least, most


@kernel
def surplus_of(axis: Axis) -> float:
    """How far the reading outruns the commands."""
    return axis.off if axis.off * axis.measured > 0.0 and abs(axis.measured) > JITTER else 0.0


@called_kernel
def ramp(axis: Axis, value: float, seconds: float) -> float:
    """The command nearest to `value` that the limits allow, so long after the last one."""
    step = axis.rate * seconds
    if axis.rate < math.inf and abs(value - axis.origin) > step + 1e-12:
        value = clip(value, axis.origin - step, axis.origin + step)
    return clip(value, axis.low, axis.high)


@called_kernel
def send(axis: Axis, calls: Records, value: float) -> None:
    """Note the present call's command."""
    before, now = calls[len(calls) - 2], calls[len(calls) - 1]
    axis.origin = now.sent = now.coasting = value
    left = abs(before.coasting) - axis.rate * (now.time - before.time)
    if left > max(value * math.copysign(1.0, before.coasting), 0.0) + 1e-9:
        now.coasting = math.copysign(left, before.coasting)


@called_kernel
def _append(axis: Axis, calls: Records, measured: float, elapsed: float) -> None:
    """Fill in the present call's time. At the first, the base is taken to have been told what it does."""
    before, now = calls[len(calls) - 2], calls[len(calls) - 1]
    if len(calls) == 2:  # jitter may be real, but starts no ramp
        before.time, before.coasting = -elapsed, clip(measured, axis.low, axis.high)
        axis.origin = before.sent = before.coasting if abs(measured) > JITTER else 0.0
        axis.measured, axis.off, before.integral = measured, 0.0, 0.0
        before.middle, before.error = 0.0, max(axis.high, abs(measured))
    now.time, now.integral = before.time + elapsed, before.integral + elapsed * before.coasting


@kernel
def _restart_ramp(axis: Axis, wanted: float, leap: float) -> None:
    """After the reading has leapt away from the commands, or to slow a base that never reached them."""
    outruns = axis.off * axis.measured > 0.0
    leapt = leap * axis.off > 0.0 and abs(leap) > 2.0 * axis.slack
    start = axis.measured if leapt and not outruns else between(wanted, axis.origin, axis.measured)
    if leapt or (not outruns and abs(start - axis.origin) > axis.slack):
        axis.origin = clip(start, axis.low, axis.high)


@called_kernel
def _observe(axis: Axis, calls: Records, measured: float, age: float, delays: Pair) -> None:
    """Take a reading that is `age` seconds old, of a base whose commands act after such `delays`."""
    before, now = calls[len(calls) - 2], calls[len(calls) - 1]
    least, most = span(calls, age + delays[1], age + delays[0])
    axis.off_before, axis.off = axis.off, measured - clip(measured, least, most)
    axis.measured = measured
    least, most = span(calls, now.time - before.time + delays[1], delays[0])
    least += min(min(axis.off, axis.off_before), 0.0)
    most += max(max(axis.off, axis.off_before), 0.0)
    now.middle, now.error = (least + most) / 2.0, (most - least) / 2.0
    if before.time < delays[1] - _INSTANT:  # what was sent before the first call is unknown
        now.middle, now.error = 0.0, max(axis.high, abs(measured))


@called_kernel
def _explains(history: History, measured: Pair, age: float, dt: float) -> bool:
    """Whether the reading fits the commands of a period that ended `age` ago. Those from before the
    first call fit any. A failing sensor reads too little, so only one that is too high counts against them."""
    slowest, fastest = span(history.speeds, age + dt, age)
    least, most = span(history.turns, age + dt, age)
    off_v = measured[0] - clip(measured[0], min(slowest, 0.0), max(fastest, 0.0))
    off_w = measured[1] - clip(measured[1], min(least, 0.0), max(most, 0.0))
    unknown = age + dt > history.speeds[len(history.speeds) - 1].time + _INSTANT
    return unknown or max(abs(off_v), abs(off_w)) <= JITTER


@kernel
def distrust(settings: Settings, history: History, reason: float) -> None:
    """Withdraw the promise for as long as a full stop takes, and forget what is known of the delay."""
    head, model, now = history.head, settings.model, history.speeds[len(history.speeds) - 1].time
    head.mismatch_ends = now + head.v.high / model.a_max + (settings.delay + 1.0) * model.dt
    head.mismatch, head.shortest, head.longest = reason, 0.0, settings.delay


@kernel
def record(
    settings: Settings, history: History, wanted: Pair, measured: Pair, age: float, elapsed: float
) -> None:
    """Fill in the present call, with a reading that is `age` seconds old. Each axis must then `send`.

    The range of delays narrows as in `control.forecast`, but the longest stays the user's bound.
    """
    head, model, delay = history.head, settings.model, settings.delay
    if len(history.speeds) == 2:
        head.shortest, head.longest, head.mismatch_ends = 0.0, delay, -1.0
    _append(head.v, history.speeds, measured[0], elapsed)
    _append(head.w, history.turns, measured[1], elapsed)
    for periods in range(int(head.shortest), int(delay) + 1):
        if _explains(history, measured, age + periods * model.dt, model.dt):
            head.shortest = periods
            break
    for periods in range(int(head.longest), -1, -1):
        if _explains(history, measured, age + periods * model.dt, model.dt):
            head.longest = periods
            break
    delays = min(head.shortest, head.longest) * model.dt, (delay + 1.0) * model.dt
    leap = measured[0] - head.v.measured
    _observe(head.v, history.speeds, measured[0], age, delays)
    _observe(head.w, history.turns, measured[1], age, delays)
    if abs(head.v.off) > head.v.slack:
        _restart_ramp(head.v, wanted[0], leap)

    now = history.speeds[len(history.speeds) - 1].time
    head.read_at = now - age
    # A turn rate may be told to leap, and a base that lags is then still well short after its delay.
    least, most = span(history.turns, age + _SETTLING * delays[1], age)
    astray = measured[1] - clip(measured[1], least, most)
    if abs(head.v.off) > head.v.slack or abs(astray) > head.w.slack:
        outruns = abs(surplus_of(head.v)) > head.v.slack or (
            abs(astray) > head.w.slack and astray * measured[1] > 0.0
        )
        distrust(settings, history, CODES.TOO_FAST if outruns else CODES.TOO_SLOW)
    elif now > head.mismatch_ends:
        head.mismatch = 0.0


@kernel
def integral_until(calls: Records, age: float) -> float:
    """Of the commands that were sent up to so many seconds ago."""
    call: Call = calls[latest_at(calls, age)]
    return call.integral + (calls[len(calls) - 1].time - age - call.time) * call.coasting


@kernel
def motion_in(history: History, age: float, dt: float) -> tuple[float, float, float, float, float]:
    """The robot's x, y and heading in the frame that it had so many seconds ago, and bounds on the
    errors of that position and heading.

    Within a period the base may go along an arc, or straight on and turn at its end, so its course
    is off the period's mean heading by up to half of that turn.
    """
    speeds, turns = history.speeds, history.turns
    then = speeds[len(speeds) - 1].time - age
    x = y = heading = position_error = heading_error = 0.0
    for i in range(latest_at(speeds, age), len(speeds)):
        seconds = max(speeds[i].time - (max(speeds[i - 1].time, then) if i else then), 0.0)
        v, w = speeds[i].middle, turns[i].middle
        course = heading + w * seconds / 2.0
        x, y = x + v * seconds * math.cos(course), y + v * seconds * math.sin(course)
        heading, heading_error = heading + w * seconds, heading_error + turns[i].error * seconds
        course_error = heading_error + abs(w) * min(seconds, dt) / 2.0
        position_error += (speeds[i].error + abs(v) * min(course_error, 2.0)) * seconds
    return x, y, heading, position_error, heading_error


def enlarged(head: Array, calls: Array, seconds: float) -> Array:
    """`calls`, which are full, with space for more: without those that are older than `seconds`, or
    else in a larger array. Of the time that is dropped, all that is kept is that it is unknown."""
    own, speeds, _ = open_history(head, calls)
    dropped = min(latest_at(speeds, seconds), len(speeds) - 3)
    kept = calls[:, dropped * Call.size :]
    own.count -= dropped
    calls = np.hstack([kept, np.zeros_like(kept)])
    for axis, row in zip((own.v, own.w), open_history(head, calls)[1:], strict=True):
        row[0].middle, row[0].error = 0.0, axis.high
    return calls


Trail = Record  # what the pickles of an earlier release hold in place of a history
