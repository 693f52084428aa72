"""What a manoeuvre costs: the way that it loses, and how near it leads to obstacles.

All costs are in metres of lost way. The prices were found by driving, on other seeds than any study's.
"""

from typing import NamedTuple

from dacbf_gym.control.drive import Manoeuvre, Path, Waypoint
from dacbf_gym.control.escapes import may_move
from dacbf_gym.control.footprint import lever
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Settings
from dacbf_gym.geometry import roles
from dacbf_gym.geometry.near import Near, NearShape
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam

MOST_LEGS = 24
_DISCOUNT = 0.38  # way that is lost at the end of the look counts so much less
_BERTH_PRICE = 10.0  # 1/m; times the square of what a gap lacks of the berth
_MOST_FOR_BERTH = 2.0  # m, or a wide berth would close doors
_FAR_BLOCK = 0.11  # the share of `Wish.stuck` that grows only linearly as a block comes nearer
SWELL = 0.006  # the barrier keeps this share of the sum of radii
_CRAWL = 0.1  # of v_max
_STEEP = 0.6  # the cosine to straight out with which a crawling robot is to leave a margin
_PERSON_PRICE = 60.0  # for each metre by which a manoeuvre cuts into someone's way
_ELBOW, _ELBOW_TIME = 0.15, 0.23  # m, and the seconds of `velocity_error`, that people are given
_TRAIL = 0.55  # the share of the way of a stop's time by which a braked robot falls behind
_TRAIL_ROOM, _TRAIL_ERROR = 0.11, 0.6  # m, and the share of the tube, that it is given there


class Wish(NamedTuple):
    """What the request is taken to mean, and how far it is followed."""

    course: float  # rad, to the left of the way of travel
    speed: float  # m/s
    look: float  # how far fixed obstacles count, m
    lasts: float  # how long a manoeuvre is followed after its first part, s
    stuck: float  # the cost of being blocked at once, m
    foresight: float  # how long those who move count, s; 0 if nobody does


class Appraisal(NamedTuple):
    cost: float
    trouble: float  # the part of it that obstacles cause


@seam(Near)
def _stands_in_the_way(obstacle: Near) -> bool:
    return True


@overrides(_stands_in_the_way, NearShape)
def _shape_stands_in_the_way(obstacle: NearShape) -> bool:
    return obstacle.moving == 0.0 and roles.is_steered_round(obstacle)


@kernel
def _standing_cost(
    settings: Settings, now: Estimate, wish: Wish, near: Records, leg: Path, start: Waypoint
) -> tuple[float, float]:
    """Of the leg's nearest miss, and of its first block. Both fade to nothing at the end of the look."""
    close, blocked, berth = 0.0, 0.0, settings.berth
    margin = now.radius - now.footprint.radii()[0]
    # Inside a margin the shield may allow no way but outwards.
    sets_off = margin > 0.0 and start.way == 0.0 and now.speed < _CRAWL * now.drive.v_max
    moves = leg.length > 0.0 or leg.turned * lever(now.footprint) != 0.0
    for i in range(len(near) if start.way < wish.look and moves else 0):
        if not _stands_in_the_way(near[i]):
            continue
        kept = margin + SWELL * near[i].contact
        gap, share = now.footprint.approach(near[i], leg, 0.0, 0.0, kept, berth)
        if sets_off:
            behind, _, distance = now.footprint.bearing(near[i], leg)
            if distance < near[i].radius + now.radius and behind < _STEEP * distance:
                gap, share = -1.0, 0.0
        if gap < berth:
            left = max(1.0 - (start.way + share * leg.length) / wish.look, 0.0)
            close = max(close, (berth - max(gap, 0.0)) ** 2 * left)
            if gap < 0.0:
                blocked = max(blocked, left)
    blocked *= _FAR_BLOCK + (1.0 - _FAR_BLOCK) * blocked * blocked
    return close * min(_BERTH_PRICE, _MOST_FOR_BERTH / (berth * berth + 1e-9)), blocked * wish.stuck


@seam(Near)
def _moving_cost(
    near: Records,
    settings: Settings,
    now: Estimate,
    wish: Wish,
    leg: Path,
    ends: tuple[Waypoint, Waypoint],
) -> float:
    return 0.0


@overrides(_moving_cost, NearShape)
def _cost_among_people(
    near: Records,
    settings: Settings,
    now: Estimate,
    wish: Wish,
    leg: Path,
    ends: tuple[Waypoint, Waypoint],
) -> float:
    """What the leg adds to the deepest cut into each one's way so far.

    A robot that the shield brakes falls behind its plan. So a second leg, which trails the first by
    a part of a stop, must be clear too, and the robot tends to pass behind people.
    """
    (start, end), cost, error = ends, 0.0, settings.velocity_error
    lasts, time = end.time - start.time, now.forecast.time + start.time
    stop = end.speed / now.drive.a_max * settings.shield
    margin = now.radius - now.footprint.radii()[0]
    elbow, room = _ELBOW + _ELBOW_TIME * error, _TRAIL_ROOM + _TRAIL_ERROR * error * stop
    back = _TRAIL * stop * end.speed
    trailing = Path(leg.x - back * leg.cos, leg.y - back * leg.sin, *leg[2:])
    for i in range(len(near) if wish.foresight > 0.0 else 0):
        obstacle: NearShape = near[i]
        obstacle.overlap *= start.time > 0.0
        if not (may_move(settings, obstacle) and roles.is_steered_round(obstacle)):
            continue
        for path, spare in ((leg, elbow), (trailing, room)):
            gap, share = now.footprint.approach(obstacle, path, time, lasts, margin + spare, 0.0)
            if gap < 0.0:
                left = max(1.0 - (start.time + share * lasts) / wish.foresight, 0.0)
                overlap = -gap * (1.0 - 0.6 * gap) * left * left
                cost += max(overlap - obstacle.overlap, 0.0)
                obstacle.overlap = max(overlap, obstacle.overlap)
    return cost * _PERSON_PRICE


@kernel
def _lost_way(wish: Wish, length: float, start: Waypoint, end: Waypoint) -> float:
    """By a leg's speed, and by its course, for which the factor is nearly 1 − cos."""
    off = 0.5 * (start.course + end.course) - wish.course
    astray = 0.5 * off * off / (1.0 + 0.1 * off * off)
    missed = abs(wish.speed * (end.time - start.time) - length)
    span = max(wish.look, wish.speed * wish.foresight, 1e-9)
    weight = max(1.0 - _DISCOUNT * 0.5 * (start.way + end.way) / span, 0.1)
    return weight * (missed + length * astray)


@called_kernel
def appraise(
    settings: Settings, now: Estimate, wish: Wish, near: Records, plan: Manoeuvre, enough: float
) -> Appraisal:
    """Follow the manoeuvre leg by leg. It gives up once the cost has reached `enough`."""
    x, y, heading = now.forecast.state[:3]
    at, over = Waypoint(x, y, heading, 0.0, now.speed, 0.0, 0.0), plan.hold + wish.lasts
    lost, close, blocked, crossed, over = 0.0, 0.0, 0.0, 0.0, max(over, wish.foresight)
    for _ in range(MOST_LEGS):
        start, first = at, at.time < plan.hold
        course, speed = (plan.course, plan.speed) if first else (plan.then, wish.speed)
        until = plan.hold if first else over
        leg, at = now.drive.leg(at, now.gear, course, speed, plan.rate, until)
        lost += _lost_way(wish, leg.length, start, at)
        if lost + close + blocked + crossed >= enough:
            break
        near_miss, hit = _standing_cost(settings, now, wish, near, leg, start)
        close, blocked = max(close, near_miss), max(blocked, hit)
        crossed += _moving_cost(near, settings, now, wish, leg, (start, at))
        if at.time >= over or lost + close + blocked + crossed >= enough:
            break
    trouble = close + blocked + crossed
    return Appraisal(lost + trouble, trouble)
