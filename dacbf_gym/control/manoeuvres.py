"""What a manoeuvre costs: the way that it loses, and how near it leads to obstacles. All costs are in m."""

import math
from typing import NamedTuple

from dacbf_gym.control.drive import Manoeuvre, Path, Waypoint
from dacbf_gym.control.escapes import may_move
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Settings
from dacbf_gym.geometry import roles
from dacbf_gym.geometry.near import Near, NearShape
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam

_MOST_LEGS = 24


class Wish(NamedTuple):
    """What the request is taken to mean, and how far it is followed."""

    course: float  # rad, to the left of the way of travel
    speed: float  # m/s
    look: float  # m
    lasts: float  # s after a manoeuvre's first part
    stuck: float  # the cost of being blocked at once, m
    foresight: float


class Appraisal(NamedTuple):
    cost: float
    trouble: float  # the part of it that obstacles cause


@seam(Near)
def _is_in_the_way(obstacle: Near) -> bool:
    return True


@overrides(_is_in_the_way, NearShape)
def _is_shape_in_the_way(obstacle: NearShape) -> bool:
    return obstacle.moving == 0.0 and roles.is_steered_round(obstacle)


@kernel
def _standing_cost(
    settings: Settings, now: Estimate, wish: Wish, near: Records, leg: Path, start: Waypoint
) -> tuple[float, float]:
    T = settings.tune
    close, blocked, margin = 0.0, 0.0, now.radius - now.footprint.radii()[0]
    berth = settings.berth
    sets_off = margin > 0.0 and start.way == 0.0 and now.speed < 0.1 * now.drive.v_max
    for i in range(len(near) if start.way < wish.look and leg.length > 0.0 else 0):
        if not _is_in_the_way(near[i]):
            continue
        kept = margin + 0.006 * near[i].contact
        gap, share = now.footprint.approach(near[i], leg, 0.0, 0.0, kept, berth)
        if sets_off:
            behind, _, distance = now.footprint.bearing(near[i], leg)
            if distance < near[i].radius + now.radius and behind < 0.6 * distance:
                gap, share = -1.0, 0.0
        if gap < berth:
            left = max(1.0 - (start.way + share * leg.length) / wish.look, 0.0)
            lacks = 1.0 - max(gap, 0.0) / berth if berth > 0.0 else 0.0
            close = max(close, lacks * lacks * left)
            if gap < 0.0:
                blocked = max(blocked, left)
    return close * T[6] * berth, wish.stuck * blocked * (T[8] + (1.0 - T[8]) * blocked * blocked)


@seam(Near)
def _moving_cost(
    near: Records, settings: Settings, now: Estimate, wish: Wish, leg: Path, start: Waypoint, end: Waypoint
) -> float:
    return 0.0


@overrides(_moving_cost, NearShape)
def _cost_among_people(
    near: Records, settings: Settings, now: Estimate, wish: Wish, leg: Path, start: Waypoint, end: Waypoint
) -> float:
    T = settings.tune
    cost, lasts, error = 0.0, end.time - start.time, settings.velocity_error
    stop = end.speed / now.drive.a_max * settings.shield
    margin = now.radius - now.footprint.radii()[0]
    back, time = T[19] * stop * end.speed, now.forecast.time + start.time
    behind = Path(leg.x - back * leg.cos, leg.y - back * leg.sin, *leg[2:])
    for i in range(len(near) if wish.foresight > 0.0 else 0):
        obstacle: NearShape = near[i]
        obstacle.overlap *= start.time > 0.0
        if may_move(settings, obstacle) and roles.is_steered_round(obstacle):
            far = T[34] * math.sqrt(obstacle.ahead**2 + obstacle.left**2)
            for path, spare in ((leg, T[16] + T[17] * error + min(far, T[35])), (behind, T[33] + T[18] * error * stop)):
                gap, share = now.footprint.approach(obstacle, path, time, lasts, margin + spare, 0.0)
                if gap < 0.0:
                    left = max(1.0 - (start.time + share * lasts) / wish.foresight, 0.0)
                    overlap = -gap * left * left * (1.0 - T[25] * gap)
                    cost += max(overlap - obstacle.overlap, 0.0)
                    obstacle.overlap = max(overlap, obstacle.overlap)
    return cost * T[20]


@kernel
def starting_point(now: Estimate) -> Waypoint:
    x, y, heading = now.forecast.state[:3]
    return Waypoint(x, y, heading, 0.0, now.speed, 0.0, 0.0)


@called_kernel
def appraise(
    settings: Settings, now: Estimate, wish: Wish, near: Records, plan: Manoeuvre, enough: float
) -> Appraisal:
    """It gives up once the cost has reached `enough`."""
    T = settings.tune
    at, lost, close, blocked, crossed = starting_point(now), 0.0, 0.0, 0.0, 0.0
    over = max(plan.hold + wish.lasts, wish.foresight)
    for _ in range(_MOST_LEGS):
        start = at
        if at.time < plan.hold:
            leg, at = now.drive.leg(at, now.gear, plan.course, plan.speed, plan.rate, plan.hold)
        else:
            leg, at = now.drive.leg(at, now.gear, plan.then, wish.speed, plan.rate, over)
        off = 0.5 * (start.course + at.course) - wish.course
        astray = 0.5 * off * off / (1.0 + 0.1 * off * off)
        missed = abs(wish.speed * (at.time - start.time) - leg.length)
        span = max(wish.look, wish.speed * wish.foresight, 1e-9)
        weight = max(1.0 - T[9] * 0.5 * (start.way + at.way) / span, 0.1)
        lost += weight * (missed + leg.length * astray)
        if lost + close + blocked + crossed >= enough:
            break
        near_miss, hit = _standing_cost(settings, now, wish, near, leg, start)
        close, blocked = max(close, near_miss), max(blocked, hit)
        crossed += _moving_cost(near, settings, now, wish, leg, start, at)
        if at.time >= over or lost + close + blocked + crossed >= enough:
            break
    trouble = close + blocked + crossed
    return Appraisal(lost + trouble, trouble)
