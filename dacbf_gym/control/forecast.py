"""The forecast stage: where the robot will be when this command acts, and how wrong that may be.

`delay` is a bound, so there is a forecast for each delay that the robot may have. A command that acts
`early` steps sooner than the bound says has that many fewer ahead of it.
"""

import math
from typing import Any, NamedTuple

from dacbf_gym.control.drive import Drive, Forecast, Input, State
from dacbf_gym.control.footprint import Footprint
from dacbf_gym.control.records import MAX_ACTUATOR_NOISE, Settings, Workspace
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.seams import overrides, seam

_TUBE_SHARE = 0.25  # of the shield's tube at the end of a stop; the whole would wall off a crowd


class Estimate(NamedTuple):
    """The robot, as every later stage of a step sees it."""

    drive: Any  # a `Drive`; for the steer stage and the QP, always a `Unicycle`
    footprint: Footprint
    measured: State
    forecast: Forecast  # for the longest delay that it may have
    first: int  # its commands are early by a number of steps in range(first, last)
    last: int
    unsure: bool  # what is under way is not yet known well enough to plan from
    radius: float  # what the barrier keeps clear, margin included, m
    tube: float  # what it keeps on top of that from a disc that may move, m
    gear: float  # 1, or −1 in reverse. The barrier takes the way of travel for ahead.
    speed: float  # in that direction, at the forecast, m/s
    course: float  # that direction, rad
    turning: float  # the last turning input


class Exact(Estimate):
    """The kind that `as_measured` gives. Its seams leave out all that delays and errors need."""

    __slots__ = ()


@kernel
def has_errors(settings: Settings) -> bool:
    """Whether any error has a bound of its own, as against a plain margin."""
    own = settings.tracking
    tracked = own.position_error + own.heading_error + own.speed_error + own.jitter
    return settings.position_noise + settings.actuator_noise + tracked > 0.0


@kernel
def spin_time(settings: Settings) -> float:
    """The most seconds for which a polygon that has braked goes on turning under `alpha_max`."""
    spins = settings.outline.count > 0.0 and settings.wheelbase == 0.0
    return settings.model.w_max * settings.model.dt / settings.turn_step if spins else 0.0


@kernel
def stopping_time(settings: Settings, now: Forecast) -> float:
    """At least the seconds from when the obstacles were seen until a stop from `now` is over."""
    brake, lead = (1.0 - settings.actuator_noise) * settings.model.a_max, settings.delay + 2.0
    return (
        abs(now.fastest) / brake
        + lead * settings.model.dt
        + settings.tracking.age
        + spin_time(settings)
    )


@kernel
def without_errors(settings: Settings, drive: Drive, now: Forecast) -> Forecast:
    """The planned state, as if it had just been measured."""
    v = drive.speed(now.state)
    return Forecast(*now[:3], v, v, settings.position_noise, 0.0, *now[7:])


@kernel
def measurement(settings: Settings, drive: Drive, state: State) -> Forecast:
    own, v, cos, sin = settings.tracking, drive.speed(state), math.cos(state[2]), math.sin(state[2])
    error = settings.position_noise + own.position_error
    return Forecast(state, cos, sin, v, v, error, own.heading_error, own.age, 0.0, (0.0, 0.0))


@called_kernel
def forecast_after(work: Workspace, drive: Drive, state: State, early: int, steps: int) -> Forecast:
    """So many steps on, if commands act so early. A base that takes velocities already has that of
    the commands which it is ahead by."""
    now = measurement(work.settings, drive, state)
    for place in range(1, 1 + early * int(work.settings.takes_velocity)):
        later = drive.after(now, drive.input_in(work.queue, place)).state
        now = measurement(work.settings, drive, state[:3] + later[3:])
    for place in range(early + 1, early + 1 + steps):
        now = drive.after(now, drive.input_in(work.queue, place))
    return now


@seam(Exact)
def forecast_for(now: Estimate, work: Workspace, early: int) -> Forecast:
    """The robot when a command that is sent now takes effect, if that is so early."""
    return now.forecast


@overrides(forecast_for, Estimate)
def _forecast_for_delay(now: Estimate, work: Workspace, early: int) -> Forecast:
    if early == now.first:
        return now.forecast
    return forecast_after(work, now.drive, now.measured, early, int(work.settings.delay) - early)


@kernel
def _narrow_delay(work: Workspace, drive: Drive, state: State) -> None:
    """Move each end of the range inwards, to the first delay that explains the last step.

    If none does, and the commands were all alike, the state has jumped. Otherwise the delay may not be
    constant: every one is possible again, until one alone has explained the steps of a full stop.
    """
    settings, memory, noise = work.settings, work.memory, work.settings.actuator_noise
    if settings.margin > 0.0 and noise == 0.0 and drive.v_min == 0.0:
        noise = MAX_ACTUATOR_NOISE  # which the margin may be there for
    least, most, alike = math.inf, -1.0, True
    for early in range(int(settings.delay) + 1):
        command = drive.input_in(work.queue, early)
        alike = alike and command == drive.input_in(work.queue, 0)
        fits = early < memory.foreign or drive.explains(memory, command, state, noise)
        if fits and memory.least_early <= early <= memory.most_early:
            least, most = min(least, early + 0.0), early + 0.0
    if most >= 0.0:
        memory.least_early, memory.most_early = least, most
        memory.unexplained = max(memory.unexplained - (least == most), 0.0)
    elif alike:
        memory.promised = 0.0
    else:
        memory.least_early, memory.most_early = 0.0, settings.delay
        memory.unexplained = settings.delay + drive.v_max / (drive.a_max * drive.dt)


@kernel
def as_measured(
    work: Workspace, drive: Drive, footprint: Footprint, state: State, asked: Input
) -> Any:
    """The stage for a robot that drives forwards with no delay, margin or noise."""
    now, radius = measurement(work.settings, drive, state), footprint.radii()[0]
    way = 1.0, drive.speed(state), state[2], work.memory.turning
    return Exact(drive, footprint, state, now, 0, 1, False, radius, 0.0, *way)


@kernel
def forecast(
    work: Workspace, drive: Drive, footprint: Footprint, state: State, asked: Input
) -> Estimate:
    """The gear is that of the speed to which the request would lead. Under noise, the
    barrier keeps the shield's margin, which shrinks with the speed."""
    settings, memory, delay = work.settings, work.memory, int(work.settings.delay)
    if delay and not (settings.takes_velocity or settings.withdrawn):
        _narrow_delay(work, drive, state)
    first, last, unsure = int(memory.least_early), int(memory.most_early) + 1, memory.foreign > 1.0
    ahead = forecast_after(work, drive, state, first, delay - first)
    (gear, course, speed), margin = drive.travel(ahead.state, asked), settings.margin
    if drive.v_min < 0.0 and last > first + 1:  # no one brake stops it from two speeds
        soonest = forecast_after(work, drive, state, last - 1, delay + 1 - last).state
        apart = max(abs(soonest[3] - ahead.state[3]), abs(soonest[-1] - ahead.state[-1]))
        unsure = unsure or apart > 1e-5
    if settings.position_noise + settings.actuator_noise > 0.0:
        error = drive.stop_path(ahead, settings.actuator_noise).error + settings.position_noise
        margin = max(margin, settings.reserved + error)
    tube = _TUBE_SHARE * settings.velocity_error * stopping_time(settings, ahead)
    barrier = footprint.radii()[0] + margin, tube, gear, speed, course, memory.turning
    return Estimate(drive, footprint, state, ahead, first, last, unsure, *barrier)


@kernel
def remember(work: Workspace, now: Estimate, command: Input) -> None:
    """Note the state and the command that was sent, for the next forecast."""
    memory, queue, size = work.memory, work.queue, len(command)
    memory.x, memory.y, memory.heading = now.measured[:3]
    memory.v, memory.turning = now.drive.speed(now.measured), command[-1]
    memory.forward, memory.sideways = now.measured[3], now.measured[-1]
    memory.course_before = now.course
    memory.foreign = max(memory.foreign - 1.0, 0.0)
    for i in range(len(queue)):
        queue[i] = queue[i + size] if i + size < len(queue) else command[i + size - len(queue)]
