"""The steer assist among people: a look a few seconds ahead, for a course that misses them.

A barrier on the distance pushes straight away from an obstacle. On a collision course that only
slows the approach, which is no help against someone who walks on. So where the request leads into
somebody's way, the QP gets the nearest of a few other courses as its target. Its rows and the
shield stay as they are.
"""

import math
from typing import NamedTuple

from dacbf_gym.arrays import Pair
from dacbf_gym.control.escapes import may_move
from dacbf_gym.control.records import Settings
from dacbf_gym.geometry.near import NearShape
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records

_SWERVES = (0.0, 0.12, 0.25, 0.45, 0.7, 1.1, 1.6)  # rad, to either side of the requested course
_PACES = (1.0, 0.65, 0.3)  # shares of the requested speed
_AIM = 0.5  # s; a requested turn rate stands for the heading that it leads to in this time
_FLIGHT_PRICE = 0.2  # m of overlap
# The rest were tuned on zara01 and on `crowd` seeds that docs/people.md does not report.
_HORIZON = 5.5  # s, on top of the time of a stop from the top speed
_RESPONSE = 0.25  # s in which a new course is taken up, as far as the limits allow
_LAG = 0.3  # the share of the time of a change for which the old course counts as kept
_BERTH, _ERROR_TIME = (
    0.15,
    0.4,
)  # a person gets so many m of clearance, and so many s of velocity_error
_TRAIL = 0.42  # a stop trails the course by about half of the way that it would have made
_SPARE = 0.1  # m between such a stop and the tube
_SWERVE_PRICE = 0.05  # m of overlap that are as bad as a swerve of 1 rad,
_PACE_PRICE = 0.07  # as a change by the whole top speed,
_CHANGE_PRICE = 0.003  # and as a change of the turn rate by w_max


class Course(NamedTuple):
    """The robot keeps its speed `v` for `lag` seconds, and then this velocity, in its present frame."""

    v: float
    lag: float
    speed: float
    ahead: float
    left: float


@kernel
def _course(settings: Settings, v: float, speed: float, heading: float) -> Course:
    model = settings.model
    lag = _LAG * (max(abs(heading) / model.w_max, abs(speed - v) / model.a_max) + _RESPONSE)
    return Course(v, lag, speed, speed * math.cos(heading), speed * math.sin(heading))


@kernel
def _cut(
    x: float, y: float, vx: float, vy: float, berth: float, lag: float, horizon: float
) -> float:
    """How deeply a point that leaves the origin after `lag`, at (vx, vy), cuts into the disc of radius
    `berth` at (x, y), m. That fades as the time at which it enters nears the horizon."""
    squared = vx * vx + vy * vy + 1e-12
    time = clip((x * vx + y * vy) / squared, 0.0, horizon)
    x, y = x - vx * time, y - vy * time
    if x * x + y * y >= berth * berth:
        return 0.0
    enters = max(time - math.sqrt((berth * berth - x * x - y * y) / squared), 0.0)
    fade = max(1.0 - (lag + enters) / horizon, 0.0)
    return (berth - math.sqrt(x * x + y * y)) * fade * fade


@kernel
def _overlap(settings: Settings, obstacle: NearShape, body: float, course: Course) -> float:
    """The course's `_cut` into the obstacle, or that of the stops which the shield holds ready along it.

    Those trail the robot, and face a wider tube. Without them, a course that passes just in front
    of someone would be ended by the shield, in their way.
    """
    model, error = settings.model, settings.velocity_error
    horizon = _HORIZON + model.v_max / model.a_max
    x = obstacle.ahead + (obstacle.v_ahead - course.v) * course.lag
    y = obstacle.left + obstacle.v_left * course.lag
    vx, vy = course.ahead - obstacle.v_ahead, course.left - obstacle.v_left
    berth = obstacle.radius + body
    if not may_move(settings, obstacle):
        return _cut(x, y, vx, vy, berth, course.lag, horizon)
    cut = _cut(x, y, vx, vy, berth + _BERTH + _ERROR_TIME * error, course.lag, horizon)
    if settings.shield:
        stop = course.speed / model.a_max
        x, y = x + _TRAIL * stop * course.ahead, y + _TRAIL * stop * course.left
        cut = max(cut, _cut(x, y, vx, vy, berth + _SPARE + error * stop, course.lag, horizon))
    return cut


@called_kernel
def _cost(
    settings: Settings, near: Records, body: float, course: Course, cost: float, enough: float
) -> float:
    """`cost` and all overlaps, or as many as it takes to reach `enough`."""
    for i in range(len(near)):
        if cost >= enough:
            break
        if near[i].steers:
            cost += _overlap(settings, near[i], body, course)
    return cost


@kernel
def _in_whose_way(settings: Settings, near: Records, body: float, course: Course) -> int:
    """The one who moves, and whose berth the course cuts into most; or −1."""
    place, most = -1, 0.0
    for i in range(len(near)):
        if near[i].moving:
            overlap = _overlap(settings, near[i], body, course)
            if overlap > most:
                place, most = i, overlap
    return place


@kernel
def _fleeing(chaser: NearShape, heading: float) -> float:
    """cos² of the angle between a heading and the chaser's, if that is acute."""
    along = max(chaser.v_ahead * math.cos(heading) + chaser.v_left * math.sin(heading), 0.0)
    return along * along / (chaser.v_ahead**2 + chaser.v_left**2 + 1e-12)


@kernel
def sidestep(
    settings: Settings,
    near: Records,
    body: float,
    v: float,
    turning: float,
    asked: Pair,
    speed: float,
    fastest: float,
) -> Pair:
    """The (a, ω) for the course with the least overlap and change, which may be the one `asked`.

    That stands for `speed`. The others are at shares of `fastest`. `turning` is the last ω.
    """
    model, (a, w) = settings.model, asked
    course = _course(settings, v, speed, _AIM * w)
    whose = _in_whose_way(settings, near, body, course)
    if whose < 0:
        return asked
    price = _CHANGE_PRICE * abs(w - turning) / model.w_max
    least, chosen = _cost(settings, near, body, course, price, math.inf), asked
    for n in range(1, 2 * len(_SWERVES)):
        swerve = _SWERVES[n // 2] * (-1.0 if n % 2 else 1.0)
        heading = _AIM * w + swerve
        turn = clip(heading / _RESPONSE, -model.w_max, model.w_max) if swerve else w
        turn_price = _SWERVE_PRICE * abs(swerve) + _CHANGE_PRICE * abs(turn - turning) / model.w_max
        if speed == 0.0:  # a robot that gives way should leave the lane, not be driven along it
            turn_price += _FLIGHT_PRICE * _fleeing(near[whose], heading)
        for k in range(len(_PACES)):
            pace = _PACES[k] * fastest
            price = turn_price + _PACE_PRICE * abs(pace - speed) / model.v_max
            if price >= least:
                continue
            cost = _cost(settings, near, body, _course(settings, v, pace, heading), price, least)
            if cost < least:
                throttle = clip((pace - v) / _RESPONSE, -model.a_max, model.a_max)
                if pace <= speed:
                    throttle = a if pace == speed else min(throttle, a)
                least, chosen = cost, (throttle, turn)
    return chosen
