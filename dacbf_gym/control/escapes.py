"""Stops that are followed step by step: along an arc, or among obstacles that may move.

An *escape* is full braking while the turn rate moves to a constant, as fast as it can. It is safe
if, for as long as the robot moves, it keeps out of every obstacle's tube. That grows at
`velocity_error` around the place to which the stated velocity leads.
"""

import math
from typing import NamedTuple

from dacbf_gym.control.dynamics import clip, stopping_input
from dacbf_gym.control.forecast import (
    Forecast,
    Path,
    after,
    braking_path,
    step_path,
    undoubted,
)
from dacbf_gym.control.records import Memory, Settings
from dacbf_gym.control.stops import (
    ROUNDING_MARGIN,
    STILL,
    is_safe,
    margin_for,
    passes,
    stopping_time,
)
from dacbf_gym.geometry.near import Near, gap_over_time, has_velocity
from dacbf_gym.geometry.roles import (
    is_border,
    is_dark,
    is_fitted,
    is_loose,
)
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records

_FORESIGHT = 3.0  # s for which a place of rest should stay out of everyone's way
_AMPLE = 1.0  # m; more room than this is no better


class Escape(NamedTuple):
    """A plan from some step on."""

    start: Forecast
    turning: float  # the turn rate of the step before, rad/s
    turn: float  # the one to move to


class Test(NamedTuple):
    """What is asked of an escape."""

    sure: bool  # that it is safe whatever the errors are, and not only that it may be
    bound: bool  # see `stops.is_safe`
    whole: bool  # follow it to its end, even once the verdict is known
    still_only: bool  # heed only what is stated to stand still, and take it at its word


class Outlook(NamedTuple):
    """How an escape fares."""

    room: float  # negative if it is unsafe: the most that it lacks, m
    blocker: int  # the obstacle at which it does
    x: float  # where it ends, m, and when, s
    y: float
    time: float


@kernel
def may_move(settings: Settings, obstacle: Near) -> bool:
    loose = is_loose(obstacle)
    return has_velocity(obstacle) or (loose and settings.velocity_error > 0.0)


@kernel
def any_may_move(settings: Settings, near: Records) -> bool:
    for i in range(len(near)):  # noqa: SIM110
        if may_move(settings, near[i]):
            return True
    return False


@kernel
def turns_after(settings: Settings, first: float) -> tuple[float, ...]:
    """The turn rates to try, rad/s: `first`, and then straight on, the hardest and half of that."""
    most = settings.model.w_max
    return first, 0.0, most, -most, 0.5 * most, -0.5 * most


@kernel
def stops_straight(settings: Settings, memory: Memory) -> bool:
    """Whether the stop that the shield holds ready is a straight one."""
    return memory.escape == 0.0 and abs(memory.turning) <= settings.turn_step


@kernel
def next_turn(settings: Settings, turning: float, wanted: float) -> float:
    """The turn rate nearest to `wanted` that one step can reach."""
    return clip(wanted, turning - settings.turn_step, turning + settings.turn_step)


@kernel
def full_brake(settings: Settings, v: float) -> float:
    """If the model is inexact, that is more than it takes to reach zero, unless it would reverse."""
    exact = settings.margin == 0.0 and settings.actuator_noise == 0.0
    if exact or settings.model.v_min < 0.0:
        return stopping_input(settings.model, v)
    return -settings.model.a_max


@called_kernel
def room_in_step(
    settings: Settings,
    obstacle: Near,
    now: Forecast,
    path: Path,
    test: Test,
) -> float:
    """What the step along `path`, from `now`, has to spare, m. Negative if it is unsafe."""
    model, moves = settings.model, may_move(settings, obstacle) and not test.still_only
    strict, bound, time = test.sure, test.bound, now.time
    if is_fitted(obstacle) or (is_border(obstacle) and not strict):
        return math.inf
    if moves and path.length <= STILL * model.dt and settings.tracking.speed_error == 0.0:
        return math.inf
    body = model.radius - settings.position_noise
    if strict:
        body = model.radius + margin_for(settings, path) + ROUNDING_MARGIN
    dx, dy = path.length * path.cos, path.length * path.sin
    room = gap_over_time(obstacle, path.x, path.y, dx, dy, time, model.dt) - body
    if moves:
        lag = (now.fastest - now.slowest) * model.dt
        if (
            strict and settings.takes_velocity
        ):  # a real base sets off up to a period before the model
            lag += math.sqrt(obstacle.vx * obstacle.vx + obstacle.vy * obstacle.vy) * model.dt
        return room - lag - settings.velocity_error * (time + model.dt)
    if room >= 0.0 and not is_dark(obstacle):
        return room
    return 0.0 if strict and is_safe(settings, obstacle, path, bound) else -math.inf


@kernel
def top_speed(settings: Settings, obstacle: Near) -> float:
    """The obstacle's, m/s."""
    speed = math.sqrt(obstacle.vx * obstacle.vx + obstacle.vy * obstacle.vy)
    return speed + settings.velocity_error if may_move(settings, obstacle) else 0.0


@kernel
def _mark_threats(settings: Settings, escape: Escape, near: Records, test: Test) -> tuple[int, int]:
    """Mark the obstacles that a cheap bound cannot clear. Returns the range that holds them."""
    model, stop = settings.model, braking_path(settings, escape.start)
    lasts = stopping_time(settings, escape.start)
    swerve = abs(escape.turn) * lasts
    if abs(escape.turning) > settings.turn_step:
        swerve += escape.turning**2 * model.dt / (2.0 * settings.turn_step)
    body = (
        model.radius + margin_for(settings, stop) + ROUNDING_MARGIN + stop.length * min(swerve, 2.0)
    )
    body += settings.tracking.speed_error * lasts
    first, last = len(near), 0
    for i in range(len(near)):
        obstacle: Near = near[i]
        ignored = is_fitted(obstacle) or (is_border(obstacle) and not test.sure)
        if ignored or (test.still_only and has_velocity(obstacle)):
            clear = True
        elif swerve == 0.0 and (test.still_only or not may_move(settings, obstacle)):
            clear = is_safe(settings, obstacle, stop, test.bound)
        else:
            farthest = body + top_speed(settings, obstacle) * lasts
            clear = not is_dark(obstacle) and passes(obstacle, stop, farthest)
        obstacle.due = math.inf if clear else 0.0
        if not clear:
            first, last = min(first, i), i + 1
    return first, last


@called_kernel
def follow(settings: Settings, escape: Escape, near: Records, test: Test) -> Outlook:
    """Follow the escape step by step.

    An obstacle with room to spare is passed over for as long as that surely lasts. Actuator noise
    uses up room at a rate of its own, so with that, every step counts.
    """
    first, last = _mark_threats(settings, escape, near, test)
    now, turning, turn = escape
    room, blocker, due = math.inf, -1, 0.0 if first < last else math.inf
    over = now.time + stopping_time(settings, now)
    while test.whole or (due <= over and room >= 0.0):
        now, time = now if test.sure else undoubted(settings, now), now.time
        if abs(now.fastest) <= STILL:
            break
        if due <= time:
            path, due = step_path(settings, now), math.inf
            for i in range(first, last):
                obstacle: Near = near[i]
                if obstacle.due <= time:
                    spare = room_in_step(settings, obstacle, now, path, test)
                    if spare < room:
                        room, blocker = spare, i
                    if settings.actuator_noise == 0.0:
                        closing = abs(now.fastest) * (1.0 + now.heading_error)
                        closing += settings.tracking.speed_error + top_speed(settings, obstacle)
                        obstacle.due = time + (spare - min(room, 0.0)) / closing
                due = min(due, obstacle.due)
            if room == -math.inf:
                break
        turning = next_turn(settings, turning, turn)
        now = after(settings, now, full_brake(settings, now.pose[3]), turning)
    return Outlook(room, blocker, now.pose[0], now.pose[1], now.time)


@kernel
def room_at_rest(settings: Settings, end: Outlook, near: Records) -> float:
    """How widely those who keep their velocity pass the place where the escape ends, m."""
    room = _AMPLE
    for i in range(len(near)):
        if has_velocity(near[i]):
            gap = gap_over_time(near[i], end.x, end.y, 0.0, 0.0, end.time, _FORESIGHT)
            room = min(room, gap - settings.model.radius)
    return room
