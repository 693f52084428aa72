"""The manoeuvres that the look-ahead tries, and the choice among them."""

import math

from dacbf_gym.control.appraisal import Wish, appraise
from dacbf_gym.control.drive import Manoeuvre
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Settings
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

_SWERVES = (0.0, 0.06, 0.14, 0.25, 0.4, 0.6, 0.85, 1.2, 1.57, 2.1, 2.7)  # rad, to either side
_KINDS = (
    (1.0, 0.0, False),  # swerve, and keep to that course
    (1.0, 0.064, True),  # swerve, and return to the wanted course
    (1.0, 0.244, True),
    (0.72, 0.0, False),  # slow down for the turn
    (0.0, 0.0, False),  # turn on the spot
    (0.65, 0.28, False),  # among people only: let them pass
    (0.3, 0.28, False),
    (0.0, 0.28, False),
)
"""The first part's share of the speed, its share of the time looked ahead, and whether it returns."""
_AMONG_FIXED = 5  # so many of those kinds are tried if nobody moves
_NUDGE = 0.038  # rad
_LOYALTY = 0.9  # the cost of the manoeuvre that is under way counts only so much
_CHANGE_PRICE, _CHANGE_PRICE_AMONG_PEOPLE = 0.026, 0.166  # m for each radian of a change of mind


@kernel
def _candidate(now: Estimate, wish: Wish, course: float, top: float, kind: int) -> Manoeuvre:
    pace, share, returns = _KINDS[kind]
    hold = abs(course) / now.drive.w_max + share * wish.lasts
    if kind == 0:  # one that gives way is faster than it was asked to be, for as long as it looks
        hold = 0.0 if top == wish.speed else wish.foresight
    elif kind >= _AMONG_FIXED:
        hold = share * wish.foresight
    return Manoeuvre(course, pace * top, hold, wish.course if returns else course, math.inf)


@kernel
def best_manoeuvre(
    settings: Settings,
    now: Estimate,
    wish: Wish,
    near: Records,
    held: tuple[Manoeuvre, bool],
    top: float,
    least: float,
) -> tuple[Manoeuvre, float]:
    """The cheapest that is no faster than `top`, and its cost, if that is below `least`.

    `held` is the present course of action, and whether it is a manoeuvre that was chosen before. That
    one is tried first and at a discount, so that the robot does not dither between two ways round.
    """
    (best, holds), among_people = held, wish.foresight > 0.0
    old, change = best, _CHANGE_PRICE_AMONG_PEOPLE if among_people else _CHANGE_PRICE
    for n in range(3 * holds):
        nudge = _NUDGE * (0.0, 1.0, -1.0)[n]
        then = old.then + nudge * (old.then == old.course)
        plan = Manoeuvre(old.course + nudge, old.speed, old.hold, then, math.inf)
        cost = appraise(settings, now, wish, near, plan, least / _LOYALTY).cost * _LOYALTY
        if cost + change * abs(nudge) < least:
            best, least = plan, cost + change * abs(nudge)
    for n in range(1, 2 * len(_SWERVES)):
        course = wish.course + _SWERVES[n // 2] * (-1.0 if n % 2 else 1.0)
        price = change * abs(course - old.course)
        for kind in range(len(_KINDS) if among_people else _AMONG_FIXED):
            if price < least:
                plan = _candidate(now, wish, course, top, kind)
                cost = price + appraise(settings, now, wish, near, plan, least - price).cost
                if cost < least:
                    best, least = plan, cost
    return best, least
