"""The steer stage: a look-ahead that gives the QP a way round what blocks the request.

It is never told the goal, and it promises nothing.
"""

import math

import numpy as np

from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.appraisal import MOST_LEGS, Wish, appraise
from dacbf_gym.control.drive import JITTER, STILL, Manoeuvre, Waypoint
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.manoeuvres import best_manoeuvre
from dacbf_gym.control.problem import allowed_inputs
from dacbf_gym.control.records import Memory, Settings, Workspace
from dacbf_gym.control.robot import Robot
from dacbf_gym.control.unicycle import Unicycle
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

AIM = 0.5  # s; the wanted course is where the requested ω leads in this time
_REVIEW = 0.19  # s between two trials of all manoeuvres
_RESPONSE = 0.2  # s in which a manoeuvre's course and speed are taken up
_CLEAR_COURSE = 0.499  # s; times w_max, the largest course that a request can tell
_CLEAR_TURN = 0.2  # of w_max
_STEADY, _SETTLING, _LEAST_LOOK = 0.13, 1.5, 0.5  # rad, s, and a share; see `_time_to_look`
_FORESIGHT = 7.0  # s for which people are followed, beyond the time of a stop
_STUCK_LOOKS, _STUCK_TURN = 1.65, 5.9  # being blocked costs so many looks and a turn by so many rad


def look_distance(robot: Robot) -> float:
    """How far the steer stage looks at top speed, m. It grows with the turning circle and the stop."""
    v = robot.v_max
    return 1.39 + 0.37 * v + 0.82 * v / robot.w_max + 0.37 * v * v / robot.a_max


@kernel
def _meaning(settings: Settings, now: Estimate, a: float, w: float) -> Pair:
    """The speed and the ω that the request stands for. Full throttle stands for the top speed."""
    own, drive = settings.tracking, now.drive
    if own.wanted_speed > 0.0:
        return own.wanted_speed, clip(own.wanted_turn, -drive.w_max, drive.w_max)
    return now.speed + a * drive.v_max / drive.a_max, w


@kernel
def _wanted_course(settings: Settings, memory: Memory, now: Estimate, w: float) -> float:
    """A request at the limit of ω says only "at least so far". Then the last course stands, as the
    bearing of a point at the end of the look."""
    course, before = AIM * w, memory.aim - now.turning * now.drive.dt
    before += now.speed * now.drive.dt * math.sin(before) / max(settings.look, 1.0)
    at_limit = abs(w) >= 0.999 * now.drive.w_max
    if not at_limit and abs(before) < _CLEAR_COURSE * now.drive.w_max and now.speed > JITTER:
        memory.drift += (course - before - memory.drift * now.drive.dt) / _SETTLING
    memory.aim = before if at_limit and before * w > course * w else course
    return memory.aim


@kernel
def _time_to_look(settings: Settings, memory: Memory, now: Estimate) -> float:
    """The wanted course of one who steers for themselves drifts, as along a planner's path. It is
    followed only for as long as it stays within `_STEADY`, or the filter would fight their turns."""
    longest = settings.look / now.drive.v_max
    return clip(_STEADY / (abs(memory.drift) + 1e-9), _LEAST_LOOK * longest, longest)


@kernel
def _wish(work: Workspace, now: Estimate, near: Records, course: float, speed: float) -> Wish:
    drive, foresight = now.drive, 0.0
    for i in range(len(near)):
        if near[i].moving:
            foresight = _FORESIGHT + drive.v_max / drive.a_max
    lasts = _time_to_look(work.settings, work.memory, now)
    stuck = speed * (_STUCK_LOOKS * lasts + _STUCK_TURN / drive.w_max)
    return Wish(course, speed, speed * lasts, lasts, stuck, foresight)


@kernel
def _arc_is_free(settings: Settings, now: Estimate, wish: Wish, near: Records, w: float) -> bool:
    """Whether the request may mean to keep turning, and is then in no trouble."""
    turn = clip(w * max(wish.lasts, wish.foresight), -math.pi, math.pi)
    arc = Manoeuvre(turn, wish.speed, 0.0, turn, abs(w))
    return w != 0.0 and appraise(settings, now, wish, near, arc, 1e9).trouble == 0.0


@kernel
def _rest_of_held(memory: Memory, now: Estimate, speed: float, top: float) -> Manoeuvre:
    """The last step's manoeuvre, as it is seen from here."""
    turned, hold = now.turning * now.drive.dt, memory.hold - now.drive.dt
    then = memory.then - turned
    if hold <= 0.0:
        return Manoeuvre(then, speed, 0.0, then, math.inf)
    return Manoeuvre(memory.course - turned, min(memory.speed, top), hold, then, math.inf)


@kernel
def _plan(
    work: Workspace, now: Estimate, near: Records, wish: Wish, w: float, top: float, holds: bool
) -> tuple[Manoeuvre, bool]:
    """A manoeuvre, and whether it is better than the request's own path."""
    settings, memory = work.settings, work.memory
    own = Manoeuvre(wish.course, wish.speed, 0.0, wish.course, math.inf)
    cost, trouble = appraise(settings, now, wish, near, own, math.inf)
    due = memory.review <= 0.0
    if trouble == 0.0 or (due and not holds and _arc_is_free(settings, now, wish, near, w)):
        memory.review = 0.0
        return own, False
    plan = _rest_of_held(memory, now, wish.speed, top) if holds else own
    if not due:
        return plan, holds
    memory.review = _REVIEW
    plan, least = best_manoeuvre(settings, now, wish, near, (plan, holds), top, cost)
    return plan, least < cost


@kernel
def look_ahead(work: Workspace, now: Estimate, near: Records, asked: Pair) -> Pair:
    """The QP's target: the request within the drive's limits, or the start of a manoeuvre.

    A request to brake fully, to stand, or to turn from a stand is left alone, but for the option
    `give_way`. A robot that has given way comes to a stand again by itself.
    """
    settings, memory, drive, v = work.settings, work.memory, now.drive, now.speed
    a = clip(now.gear * asked[0], -drive.a_max, drive.a_max)
    w = clip(asked[1], -drive.w_max, drive.w_max)
    limit = drive.v_max if now.gear > 0.0 else -drive.v_min
    speed, turn = _meaning(settings, now, a, w)
    top = speed = clip(speed, 0.0, limit)
    course = _wanted_course(settings, memory, now, turn)
    stands = a <= 0.0 and (v <= JITTER or memory.giving_way > 0.0)
    holds, memory.steering = memory.steering == now.gear, 0.0
    memory.review -= drive.dt
    turns_first = v <= JITTER and not holds and abs(turn) >= _CLEAR_TURN * drive.w_max
    brakes = a <= allowed_inputs(now).a_low or speed <= 0.0
    if stands and settings.give_way:
        speed, top, a = 0.0, limit, -drive.a_max if memory.giving_way else a
    elif stands or brakes or turns_first or not settings.steer_assist:
        memory.giving_way = 0.0
        return a, w
    wish = _wish(work, now, near, course, speed)
    plan, steers = _plan(work, now, near, wish, turn, top, holds)
    if steers:
        memory.steering, memory.wanted_speed = now.gear, speed
        memory.course, memory.speed, memory.hold, memory.then = plan[:4]
        w = drive.turn_towards(plan.course, _RESPONSE)
        if plan.speed != speed:
            throttle = clip((plan.speed - v) / max(_RESPONSE, drive.dt), -drive.a_max, drive.a_max)
            a = min(throttle, a) if plan.speed < speed else throttle
    memory.giving_way = stands and (a > 0.0 or (memory.giving_way > 0.0 and v > STILL))
    return a, w


def held_path(work: Workspace, drive: Unicycle) -> Array | None:
    """Points (n, 2) along the manoeuvre that the last step chose, from where the robot then was."""
    memory, over = work.memory, work.memory.hold + work.settings.look / drive.v_max
    if not memory.steering:
        return None
    heading = memory.course_before if work.settings.omni else memory.heading
    points = [Waypoint(memory.x, memory.y, heading, 0.0, abs(memory.v), 0.0, 0.0)]
    while (at := points[-1]).time < over and len(points) <= MOST_LEGS:
        first = at.time < memory.hold
        part = (memory.course, memory.speed) if first else (memory.then, memory.wanted_speed)
        until = memory.hold if first else over
        points.append(drive.leg(at, memory.steering, *part, math.inf, until)[1])
    x, y, *_, way = np.array(points).T
    shown = np.minimum(way, work.settings.look)  # nothing beyond that was looked at
    return np.column_stack([np.interp(shown, way, x), np.interp(shown, way, y)])
