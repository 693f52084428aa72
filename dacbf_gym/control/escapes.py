"""Stops that are followed step by step: along an arc, or among obstacles that may move.

An *escape* is full braking while the turning input moves to a constant, by equal steps. It is safe
if, for as long as the robot moves, it keeps out of every obstacle's tube. That grows at
`velocity_error` around the place to which the stated velocity leads.
"""

import math
from typing import Any, NamedTuple

from dacbf_gym.arrays import Pair
from dacbf_gym.control.drive import STILL, Forecast, Path
from dacbf_gym.control.footprint import Footprint, lever
from dacbf_gym.control.forecast import Estimate, stopping_time, without_errors
from dacbf_gym.control.records import Settings, Workspace
from dacbf_gym.control.stops import ROUNDING_MARGIN, is_a_stand, is_safe, margin_for
from dacbf_gym.geometry import roles
from dacbf_gym.geometry.near import NearShape
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records


class Escape(NamedTuple):
    turn: float  # what the turning input moves to
    step: float  # and by how much at each step


class Test(NamedTuple):
    """What is asked of an escape."""

    sure: bool  # that it is safe whatever the errors are, and not only that it may be
    strict: bool  # see `stops.is_safe`
    whole: bool  # follow it to its end, even once the verdict is known
    still_only: bool  # heed only what may be standing still, and take it to be


class Outlook(NamedTuple):
    """How an escape fares."""

    clearance: float  # negative if it is unsafe: the most that it lacks, m
    blocker: int  # the obstacle at which it does
    end: Forecast


@kernel
def may_move(settings: Settings, obstacle: NearShape) -> bool:
    return obstacle.moving > 0.0 or (settings.velocity_error > 0.0 and roles.is_loose(obstacle))


@kernel
def any_may_move(settings: Settings, near: Records) -> bool:
    for i in range(len(near)):  # noqa: SIM110
        if may_move(settings, near[i]):
            return True
    return False


@kernel
def top_speed(settings: Settings, obstacle: NearShape) -> float:
    """The obstacle's, m/s."""
    return obstacle.moving + settings.velocity_error if may_move(settings, obstacle) else 0.0


@kernel
def held_escape(work: Workspace) -> Escape:
    """The one that the shield holds ready."""
    return Escape(
        work.memory.escape, min(work.memory.unwinding or math.inf, work.settings.turn_step)
    )


@kernel
def stops_straight(work: Workspace) -> bool:
    """Whether the stop that the shield holds ready is a straight one."""
    held = held_escape(work)
    return held.turn == 0.0 and abs(work.memory.turning) <= held.step


@kernel
def next_turn(drive: Any, turning: float, wanted: float) -> float:
    """The turning input nearest to `wanted` that one step can reach."""
    return clip(wanted, turning - drive.turn_step, turning + drive.turn_step)


@kernel
def turn_in_stop(robot: Estimate, now: Forecast, turning: float, escape: Escape) -> float:
    """The one that follows `turning`. A polygon stands only once it has stopped turning too."""
    spins = lever(robot.footprint) > 0.0 and not robot.drive.steers()
    turn = 0.0 if spins and abs(now.fastest) <= STILL else escape.turn
    return clip(turn, turning - escape.step, turning + escape.step)


@called_kernel
def step_clearance(
    settings: Settings, body: Footprint, obstacle: NearShape, now: Forecast, path: Path, test: Test
) -> float:
    """What the step along `path`, from `now`, has to spare, m. Negative if it is unsafe."""
    dt, moves = settings.model.dt, may_move(settings, obstacle) and not test.still_only
    if roles.is_fitted(obstacle) or (roles.is_border(obstacle) and not test.sure):
        return math.inf
    if moves and is_a_stand(settings, body, path) and settings.tracking.speed_error == 0.0:
        return math.inf
    margin, own = margin_for(settings, path) + ROUNDING_MARGIN, settings.tracking
    if not test.sure:  # every error may fall the robot's way
        drift = (
            own.heading_error * settings.model.v_max * settings.overspeed + own.speed_error
        ) * now.time
        drift += own.heading_error * lever(body)
        margin = -(settings.position_noise + own.position_error + drift)
    time, lasts = (0.0, 0.0) if test.still_only else (now.time, dt)
    gap = body.gap_while(obstacle, path, time, lasts, margin)
    if moves:
        lag = (now.fastest - now.slowest) * dt
        if test.sure and settings.takes_velocity:  # a real base sets off up to a period early
            lag += obstacle.moving * dt
        return gap - lag - settings.velocity_error * (now.time + dt)
    gap -= body.spare() if test.sure else 0.0
    if gap >= 0.0 and not roles.is_dark(obstacle):
        return gap
    return 0.0 if test.sure and is_safe(settings, body, obstacle, path, test.strict) else -math.inf


@kernel
def _mark_threats(
    settings: Settings, robot: Estimate, now: Forecast, bounds: Pair, near: Records, test: Test
) -> tuple[int, int]:
    """Mark the obstacles that a cheap bound cannot clear, for a stop whose turn in rad and
    time in s are within `bounds`. Returns the range that holds them."""
    stop, (swerve, lasts) = robot.drive.stop_path(now, settings.actuator_noise), bounds
    width = margin_for(settings, stop) + ROUNDING_MARGIN + settings.tracking.speed_error * lasts
    body, first, last = robot.footprint, len(near), 0
    width += (stop.length + lever(body)) * min(swerve, 2.0) + body.spare()
    for i in range(len(near)):
        obstacle: NearShape = near[i]
        ignored = roles.is_fitted(obstacle) or (roles.is_border(obstacle) and not test.sure)
        if ignored or (test.still_only and obstacle.moving > settings.velocity_error):
            clear = True
        elif swerve == 0.0 and (test.still_only or not may_move(settings, obstacle)):
            clear = is_safe(settings, body, obstacle, stop, test.strict)
        else:
            farthest = width + top_speed(settings, obstacle) * lasts
            clear = not roles.is_dark(obstacle) and body.clears(obstacle, stop, farthest)
        obstacle.due = math.inf if clear else 0.0
        if not clear:
            first, last = min(first, i), i + 1
    return first, last


@called_kernel
def follow(
    settings: Settings,
    robot: Estimate,
    now: Forecast,
    turning: float,
    escape: Escape,
    near: Records,
    test: Test,
) -> Outlook:
    """Follow the escape from `now`, where the turning input was `turning`.

    An obstacle with clearance to spare is passed over for as long as that surely lasts. Actuator noise
    uses up clearance at a rate of its own, so with that, every step counts.
    """
    drive, (turn, step), lasts = robot.drive, escape, stopping_time(settings, now)
    swerve = abs(turn) * lasts
    if abs(turning) > step:
        swerve += turning**2 * drive.dt / (2.0 * step)
    arm, rate, early = lever(robot.footprint), drive.turn_rate(now), 0.0
    if arm:  # it lasts until the turn has run out, and a path takes in the period before it
        lasts, early = lasts + (abs(turning) + abs(turn)) / step * drive.dt, 2.0 * drive.dt
        swerve += abs(turn) * (abs(turning) + abs(turn)) / step * drive.dt
    swerve *= rate
    first, last = _mark_threats(settings, robot, now, (swerve, lasts), near, test)
    least, blocker, due, over = math.inf, -1, 0.0 if first < last else math.inf, now.time + lasts
    while test.whole or (due <= over and least >= 0.0):
        now = now if test.sure else without_errors(settings, drive, now)
        path = drive.step_path(now)
        stands = is_a_stand(settings, robot.footprint, path)
        turning = turn_in_stop(robot, now, turning, escape)
        # A measured state does not show a spin that has yet to run out.
        if stands and (arm * turning == 0.0 or drive.steers()):
            break
        if due <= now.time and not stands:
            due = math.inf
            own = abs(now.fastest) * (1.0 + now.heading_error) + settings.tracking.speed_error
            own += arm * rate * max(abs(turning), abs(turn))
            for i in range(first, last):
                obstacle: NearShape = near[i]
                if obstacle.due <= now.time:
                    spare = step_clearance(settings, robot.footprint, obstacle, now, path, test)
                    if spare < least:
                        least, blocker = spare, i
                    if settings.actuator_noise == 0.0:
                        closing = own + top_speed(settings, obstacle)
                        obstacle.due = now.time + (spare - min(least, 0.0)) / closing - early
                due = min(due, obstacle.due)
            if least == -math.inf:
                break
        now = drive.after(now, drive.brake(now, turning))
    return Outlook(least, blocker, now)
