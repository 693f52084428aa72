"""The schedule: the gains that an obstacle would best get if only time counted.

It is the preference J of a selector with gains per obstacle:

    γ0 = base + slope · (−ḣ / h)⁺,    γ1 = γ0 · exp(skew),

where ln base, the slope and the skew are each linear in a few terms of the encounter. A slope of 0 is a
constant gain, and a slope near 1.7 follows the arc that grazes the obstacle. Good schedules lie
in a narrow valley between the two, which these weights follow in a nearly straight line. With a skew, a
row asks for more than equal gains ever do, which is what makes the QP steer a slow robot.
`learning/search.py` finds them by driving through clutter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dacbf_gym.adaptation import tanh_schedule
from dacbf_gym.adaptation.features import Encounter
from dacbf_gym.adaptation.scales import ROBOT_COLUMNS, schedule_coordinates
from dacbf_gym.arrays import Array, Floats32

_BASE_TERMS, _SLOPE_TERMS, _SKEW_TERMS = 25, 7, 4
SIZE = _BASE_TERMS + _SLOPE_TERMS + _SKEW_TERMS
"""The number of weights."""
SIZES = (SIZE, SIZE - _SKEW_TERMS, tanh_schedule.SIZE)
"""Those of format versions 4, 3 (which has no skew) and 2. The number tells the kinds apart."""
_PLAIN_BASE, _PLAIN_SLOPE = 0.5, 0.75  # the base as a share of the `steady_gain`
_LEAST_SHARE = 0.3  # of the base, to which a negative slope can lower the gain
_LEADS, _MISSES = np.log([0.05, 0.2, 0.6, 1.6, 4.0]), (0.0, 0.5, 0.85, 1.05, 1.4)
_KINSHIP, _NUGGET = 2.5, 0.04  # see `blended`


class Terms(NamedTuple):
    """What the weights multiply, for n encounters."""

    base: Floats32  # shape (n, 25)
    slope: Floats32  # shape (n, 7)
    skew: Floats32  # shape (n, 4)
    steady: Floats32  # the `steady_gain`, 1/s
    gate: Floats32  # (−ḣ / h)⁺, 1/s


def _hats(x: Array, knots: Sequence[float] | Array) -> Array:
    """Shape (knots, n): the weight of each knot in a linear interpolation at x."""
    places = np.arange(len(knots))
    return np.maximum(1.0 - np.abs(np.interp(x, knots, places) - places[:, None]), 0.0)


def terms(met: Encounter) -> Terms:
    """They are scaled so that a like change in any weight matters about as much."""
    log_lead, one = np.log(met.lead * met.steady + 0.05), np.ones(len(met.d))
    far, wide = 0.5 * log_lead.clip(-3.0, 1.5), np.minimum(met.miss, 1.3) - 0.7
    passing = np.clip(2.0 * met.miss - 1.0, 0.0, 1.0) / np.maximum(met.d, 1.0)
    slow, crawling = met.pace - 1.0, np.clip(2.0 - 5.0 * met.pace, 0.0, 2.0)
    point, post, _ = _hats(met.radius, (0.01, 0.12, 0.28))
    huge = np.clip(met.radius / 0.6 - 1.0, 0.0, 1.0)
    base = [0.6 * one, met.size, *_hats(log_lead, _LEADS), *_hats(met.miss, _MISSES)]
    base += [2.0 * wide * far, passing, met.size * wide, slow, crawling, crawling * far]
    base += [point, point * wide, post, post * wide, post * far, huge, huge * wide]
    slope = [one, wide, far, slow, 0.5 * met.size, post, passing]
    gate = np.minimum(met.gate, 1.0 / met.dt)
    parts = np.array(base).T, 0.6 * np.array(slope).T, 1.8 * np.array(slope[:_SKEW_TERMS]).T
    return Terms(*(part.astype(np.float32) for part in (*parts, met.steady * one, gate)))


def gains_from(weights: Array, given: Terms) -> Floats32:
    """ln γ0 and ln γ1, shape (2, n)."""
    of_base, of_slope, of_skew = np.split(weights.astype(np.float32), [_BASE_TERMS, -_SKEW_TERMS])
    base = _PLAIN_BASE * given.steady * np.exp((given.base @ of_base).clip(-20.0, 20.0))
    gamma = base + (_PLAIN_SLOPE + given.slope @ of_slope) * given.gate
    log = np.log(np.maximum(gamma, _LEAST_SHARE * base))
    return np.stack([log, log + given.skew @ of_skew])


def preferred_gains(weights: Sequence[float] | Array, met: Encounter) -> Array:
    """ln γ0 and ln γ1, shape (2, n), for a schedule of any kind."""
    if len(weights) == tanh_schedule.SIZE:
        return np.tile(tanh_schedule.preferred_gain(np.array(weights), met), (2, 1))
    return gains_from(np.pad(weights, (0, SIZE - len(weights))), terms(met)).astype(np.float64)


def plain_weights(
    base: float = _PLAIN_BASE, slope: float = _PLAIN_SLOPE, skew: float = 0.0
) -> Array:
    """One base, as a share of the robot's `steady_gain`, one slope and one skew for all encounters."""
    weights = np.zeros(SIZE)
    weights[0] = np.log(base / _PLAIN_BASE) / 0.6
    weights[_BASE_TERMS] = (slope - _PLAIN_SLOPE) / 0.6
    weights[-_SKEW_TERMS] = skew / 1.8
    return weights


def blended(anchors: Array, robot: Array) -> Array:
    """The weights for a robot, from rows of an anchor robot's `ROBOT_COLUMNS` and its weights.

    It is a Gaussian process's mean, with a Matérn kernel of length `_KINSHIP` in `schedule_coordinates`.
    Each anchor's search is noisy, by `_NUGGET` of the variance, so neighbours correct each other.
    """
    robots, weights = np.split(anchors, [len(ROBOT_COLUMNS)], axis=1)
    if weights.shape[1] == tanh_schedule.SIZE:
        return tanh_schedule.blended(robots, weights, robot)
    points = np.vstack([schedule_coordinates(robots), schedule_coordinates(robot)])
    if weights.shape[1] < SIZE:  # format version 3 did not have the last coordinate
        points = points[:, :-1]
    squared = ((points[:, None] - points[:-1]) ** 2).sum(axis=2)
    apart, mean = np.sqrt(3.0 * squared) / _KINSHIP, weights.mean(axis=0)
    alike = (1.0 + apart) * np.exp(-apart)
    shares = np.linalg.solve(alike[:-1] + _NUGGET * np.eye(len(robots)), alike[-1])
    return mean + shares @ (weights - mean)
