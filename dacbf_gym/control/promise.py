"""Whether the shield's guarantee holds at this step and, if it does not, the code of the reason."""

import math

from dacbf_gym.control import escapes
from dacbf_gym.control.drive import Forecast, Path
from dacbf_gym.control.escapes import Escape, Test
from dacbf_gym.control.footprint import Disc, Footprint, lever
from dacbf_gym.control.forecast import (
    Estimate,
    Exact,
    forecast_after,
    forecast_for,
    has_errors,
    without_errors,
)
from dacbf_gym.control.reasons import CODES
from dacbf_gym.control.records import Settings, Workspace
from dacbf_gym.control.stops import ROUNDING_MARGIN, is_a_stand, is_safe, margin_for, unsure_reach
from dacbf_gym.geometry import roles
from dacbf_gym.geometry.near import Near, NearShape, gap_over_time, towards
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam

MOST_ROUNDING = ROUNDING_MARGIN / 2.0
"""How far, in m, number types may move the robot and an obstacle. Margins are for other errors."""
_FARTHEST = MOST_ROUNDING * 2.0**46  # m; float64 has 52 bits, and a stop adds up many roundings
Stretch = tuple[Forecast, Path, Path, bool]
"""A part of the plan: where it starts, its path without errors and with them, and if it is the stop."""


@kernel
def follows_on(work: Workspace, now: Estimate) -> bool:
    """Whether the last step was promised, and this state can be one step after it."""
    settings, memory, drive = work.settings, work.memory, now.drive
    dx, dy = now.measured[0] - memory.x, now.measured[1] - memory.y
    error = max(settings.margin, 2.0 * settings.position_noise) + ROUNDING_MARGIN
    near_enough = math.sqrt(dx * dx + dy * dy) <= abs(memory.v) * drive.dt + error
    slow_enough = abs(drive.speed(now.measured)) <= abs(memory.v) + 1.5 * drive.a_max * drive.dt
    return memory.promised > 0.0 and near_enough and slow_enough


@seam(Disc)
def left_behind(body: Footprint, now: Estimate, border: NearShape) -> bool:
    """Whether the way from the origin may have led through this piece of a scan's border."""
    gap = gap_over_time(border, 0.0, 0.0, now.measured[0], now.measured[1], 0.0, 0.0)
    # The pieces of a blind sector have gaps, but none as wide as the radius.
    return gap < 0.5 * body.radii()[0]


@kernel
def has_left_the_scan(settings: Settings, now: Estimate, near: Records) -> bool:
    """Whether the robot may have crossed the border of an old scan, which was taken at the origin."""
    for i in range(len(near) if settings.tracking.age > 0.0 else 0):
        if roles.is_border(near[i]) and left_behind(now.footprint, now, near[i]):
            return True
    return False


@kernel
def _solid_objection(
    obstacle: Near, settings: Settings, now: Estimate, stretch: Stretch, fresh: bool
) -> float:
    """Against one stretch. It must clear the obstacle and, for a `fresh` promise, its margin too."""
    _, planned, possible, _ = stretch
    if not now.footprint.clears(obstacle, planned, -settings.position_noise):
        return CODES.CANNOT_STOP
    margin = margin_for(settings, possible)
    inexact = margin + possible.swing * lever(now.footprint) > 0.0
    inside = fresh and inexact and not now.footprint.clears(obstacle, possible, margin)
    return CODES.INSIDE_MARGIN if inside else CODES.NONE


_objection = seam(Near)(_solid_objection)


@kernel
def _blame(settings: Settings, obstacle: NearShape) -> float:
    if roles.is_border(obstacle):
        return CODES.UNSEEN
    if escapes.may_move(settings, obstacle):
        return CODES.MAY_BE_REACHED
    inexact = settings.margin > 0.0 or has_errors(settings)
    return CODES.INSIDE_MARGIN if inexact else CODES.CANNOT_STOP


@overrides(_objection, NearShape)
def _shapes_objection(
    obstacle: NearShape, settings: Settings, now: Estimate, stretch: Stretch, fresh: bool
) -> float:
    (start, planned, possible, is_stop), body = stretch, now.footprint
    if roles.is_dark(obstacle) and not roles.is_unswept(obstacle):
        return CODES.NOTHING_SEEN
    if escapes.may_move(settings, obstacle):  # a stop that moves is then judged as an escape
        start = start if fresh else without_errors(settings, now.drive, start)
        path = possible if fresh else planned
        test = Test(sure=fresh, strict=True, whole=False, still_only=False)
        safe = is_stop and not is_a_stand(settings, body, path)
        safe = safe or escapes.step_clearance(settings, body, obstacle, start, path, test) >= 0.0
    elif roles.is_border(obstacle):
        safe = not fresh or is_safe(settings, body, obstacle, possible, True)
    elif roles.is_fitted(obstacle):
        safe = True
    else:
        return _solid_objection(obstacle, settings, now, stretch, fresh)
    return CODES.NONE if safe else _blame(settings, obstacle)


@kernel
def _judge_plan(work: Workspace, now: Estimate, early: int, near: Records, fresh: bool) -> float:
    """The steps under way for one delay, and the stop after them if that is a straight one."""
    settings, drive, steps = work.settings, now.drive, int(work.settings.delay) - early
    start = forecast_after(work, drive, now.measured, early, 0) if settings.delay else now.forecast
    verdict = CODES.NONE
    for k in range(steps + 1):
        exact = without_errors(settings, drive, start)
        if k == steps and escapes.stops_straight(work):
            planned = drive.stop_path(exact, 0.0)
            possible = drive.stop_path(start, settings.actuator_noise) if fresh else planned
        else:
            planned, possible = drive.step_path(exact), drive.step_path(start)
        for i in range(len(near)):
            code = _objection(near[i], settings, now, (start, planned, possible, k == steps), fresh)
            if code == CODES.CANNOT_STOP or code == CODES.NOTHING_SEEN:
                return code
            verdict = code if code and not (verdict and code == CODES.UNSEEN) else verdict
        if k < steps:
            start = drive.after(start, drive.input_in(work.queue, early + k + 1))
    return verdict


@kernel
def _blocker(
    work: Workspace, now: Estimate, near: Records, early: int, turn: float, sure: bool
) -> int:
    """What is in the way of the escape to `turn` after the commands under way; or −1."""
    start, escape = forecast_for(now, work, early), Escape(turn, escapes.held_escape(work).step)
    test = Test(sure=sure, strict=True, whole=False, still_only=False)
    outlook = escapes.follow(work.settings, now, start, work.memory.turning, escape, near, test)
    return outlook.blocker if outlook.clearance < 0.0 else -1


@called_kernel
def held_blocker(work: Workspace, now: Estimate, near: Records) -> int:
    """−1 if the escape that is held ready may still be safe, for some delay; else what is in its way."""
    blocker, early = 0, now.first
    while blocker >= 0 and early < now.last:
        blocker, early = _blocker(work, now, near, early, work.memory.escape, False), early + 1
    return blocker


@seam(Near)
def _judge_escapes(near: Records, work: Workspace, now: Estimate, fresh: bool) -> float:
    """Among fixed discs, the straight stop is the only one."""
    return CODES.NONE


@overrides(_judge_escapes, NearShape)
def _judge_shapes_escapes(near: Records, work: Workspace, now: Estimate, fresh: bool) -> float:
    """The escape that is held ready need only still be possible for some delay. Any other must be
    sure for all, and is then held ready."""
    settings, memory, verdict = work.settings, work.memory, CODES.NONE
    among_movers, turns = escapes.any_may_move(settings, near), now.drive.manoeuvres(memory.escape)
    if fresh and has_left_the_scan(settings, now, near):
        return CODES.UNSEEN
    if escapes.stops_straight(work) and not among_movers:
        return CODES.NONE
    if not fresh:
        blocker = held_blocker(work, now, near)
        if blocker < 0:
            return CODES.NONE
        verdict = _blame(settings, near[blocker])
    for n in range(len(turns) if among_movers and not settings.keep_path else 1):
        if n == 0 or turns[n] != turns[0]:
            blocker, early = -1, now.first
            while blocker < 0 and early < now.last:
                blocker, early = _blocker(work, now, near, early, turns[n], True), early + 1
            if blocker < 0:
                memory.escape = turns[n]
                return CODES.NONE
            verdict = verdict or _blame(settings, near[blocker])
    return verdict


@kernel
def _is_far_from_all(work: Workspace, now: Estimate, near: Records) -> bool:
    settings, speed = work.settings, now.drive.speed(now.measured)
    reach, lasts = unsure_reach(settings, now.footprint, speed, work.memory.foreign)
    for i in range(len(near)):
        dx, dy = towards(near[i], now.measured[0], now.measured[1])
        pace = near[i].moving + settings.velocity_error * roles.is_loose(near[i])
        needed = reach + near[i].radius + pace * lasts
        if dx * dx + dy * dy < needed * needed and not roles.is_fitted(near[i]):
            return False
    return True


@seam(Exact)
def _judge_plans(now: Estimate, work: Workspace, near: Records) -> float:
    """An exact robot is among fixed discs, and is promised whenever its straight stop clears them."""
    stop = now.drive.stop_path(now.forecast, 0.0)
    for i in range(len(near)):
        if not now.footprint.clears(near[i], stop, 0.0):
            return CODES.CANNOT_STOP
    return CODES.NONE


@overrides(_judge_plans, Estimate)
def _judge_plans_for_delays(now: Estimate, work: Workspace, near: Records) -> float:
    """A promise begins where, for every delay, the commands under way and a stop after them keep the
    margin and stay in space that is seen to be free. While those commands are unknown, nothing may be
    within reach at all.

    It then lasts, as the shield only ever swaps one such plan for another, although noise may carry
    the robot into the margin, and a later scan may show less. It ends if the plan is seen to fail
    for every delay, and must begin anew if the state jumps or the obstacles change.
    """
    memory, fresh, verdict = work.memory, not follows_on(work, now), CODES.CANNOT_STOP
    for early in range(now.first, now.first if memory.walled_in else now.last):
        verdict = _judge_plan(work, now, early, near, fresh)
        if (verdict > 0.0) == fresh:
            break
    verdict = verdict or _judge_escapes(near, work, now, fresh)
    if memory.strayed:
        return CODES.BROKE_BOUND
    verdict = verdict or CODES.UNEXPLAINED * (memory.unexplained > 0.0)
    unsure = not verdict and now.unsure and (fresh or memory.foreign <= 1.0)
    return CODES.ENGAGING if unsure and not _is_far_from_all(work, now, near) else verdict


@kernel
def judge(work: Workspace, now: Estimate, near: Records) -> float:
    settings = work.settings
    if not settings.shield:
        return CODES.SHIELD_OFF
    coarse = abs(now.measured[0]) + abs(now.measured[1]) > _FARTHEST
    known = settings.withdrawn or settings.tracking.mismatch or CODES.TOO_COARSE * coarse
    return known or _judge_plans(now, work, near)
