"""Pinches: two discs that the heading runs between, and that are too close together to pass between.

Each one's barrier turns the robot towards the other, so with like gains it drives in and stands.
With gentle gains for one and bold gains for the other, the first turns it out across the second's
front, while there is still time.
"""

import math
from typing import NamedTuple

from dacbf_gym.adaptation.scales import steady_gain
from dacbf_gym.arrays import Pair
from dacbf_gym.control.barrier import INFLATION, least_admissible_gain
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.roles import is_surface
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

_SQUEEZE = 1.01 * math.sqrt(INFLATION)  # a gap that the barriers leave barely open counts as shut
_CREEP = 0.05  # 1/s; keeps the gains of a standing robot above zero
# These two were tuned in forests, with six robots, on seeds that no page reports.
_LEAD = 2.0  # how soon the turn begins, in units of 1 / `steady_gain`
_BOLDER = 1.5


class Pinch(NamedTuple):
    """Places among the near obstacles, both −1 if there is no pinch."""

    pusher: int  # the disc to turn away from
    crossed: int  # the one that a smaller turn clears


@kernel
def _is_post(obstacle: Near) -> bool:
    """A fixed disc ahead. Not one that was fitted to a scan: its padding would shut a doorway."""
    return obstacle.ahead > 0.0 and not (obstacle.moving or is_surface(obstacle))


@kernel
def _turn_to_clear(obstacle: Near) -> float:
    """The turn, rad, across the disc's front that ends with the heading grazing its far side."""
    distance = math.sqrt(obstacle.ahead * obstacle.ahead + obstacle.left * obstacle.left)
    to_centre = math.asin(abs(obstacle.left) / distance)
    return to_centre + math.asin(min(obstacle.contact / distance, 1.0))


@kernel
def find_pinch(now: Estimate, near: Records) -> Pinch:
    """The nearest pinch, if it is time to turn out of it."""
    model, nearest, first, second = now.drive, math.inf, -1, -1
    for i in range(len(near)):
        one: Near = near[i]
        contact = _SQUEEZE * one.contact
        if abs(one.left) < contact and _is_post(one):  # one of the two must be in the way
            for j in range(len(near)):
                other: Near = near[j]
                along, across = other.ahead - one.ahead, other.left - one.left
                shut = contact + _SQUEEZE * other.contact
                between = (one.left > 0.0) != (other.left > 0.0)
                if along * along + across * across < shut * shut and between and _is_post(other):
                    # The way to where the heading runs between the centres, less their least width.
                    way = one.ahead - along * one.left / across - shut
                    if way < nearest:
                        nearest, first, second = way, i, j
    if first < 0:
        return Pinch(-1, -1)
    if nearest * steady_gain(model.a_max, model.w_max, model.v_max, model.dt) > _LEAD * now.speed:
        return Pinch(-1, -1)
    if _turn_to_clear(near[first]) > _turn_to_clear(near[second]):
        return Pinch(first, second)
    return Pinch(second, first)


@kernel
def turn_out(now: Estimate, gentle: Near, bold: Near, boldest: Pair) -> None:
    """Lower the pusher's gains to the least that the gate admits, and raise the crossed disc's by
    half, as far as its `boldest` allow."""
    least = _CREEP + least_admissible_gain(gentle.ahead, gentle.left, now.speed, gentle.contact)
    gentle.gamma0, gentle.gamma1 = min(gentle.gamma0, least), min(gentle.gamma1, least)
    bold.gamma0 = max(bold.gamma0, min(_BOLDER * bold.gamma0, boldest[0]))
    bold.gamma1 = max(bold.gamma1, min(_BOLDER * bold.gamma1, boldest[1]))
