"""Known faults of logged data, to measure what curation finds.

Scattered faults hit rows at random, so each disagrees with its neighbours. Systematic faults
agree with each other and outnumber the good rows of their region, so a network fits them.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.files.errors import one_of
from dacbf_gym.learning.dataset import Dataset, true_outcomes
from dacbf_gym.learning.rollouts import FAILURE_LOSS
from dacbf_gym.learning.sweep import Sweep

KINDS = ("flipped", "shuffled", "outliers", "shifted")
"""The scattered faults."""
SYSTEMATIC = ("brakes", "worn", "feet", "missed", "stale", "padded")
HELD_OUT = ("odometer", "skewed")
"""Systematic faults that no setting of curation was chosen on."""
MATERIAL_ERROR = 0.1
"""A corrupted row is materially wrong if its Φ is off by more than this."""
_FOOT = 0.3048
_DISTANCE, _SPEED, _BEARING = range(3)  # their columns in a situation


def materially_wrong(data: Dataset) -> NDArray[np.bool_]:
    """The rows whose Φ is not that of the situation that they state."""
    truth = true_outcomes(data.situations, data.sweep)
    return np.abs(data.labels[:, 0] - truth[:, 0]) > MATERIAL_ERROR


def corrupt(
    data: Dataset, kind: str, rng: np.random.Generator, share: float = 0.1
) -> tuple[Dataset, NDArray[np.bool_]]:
    """The data with a fault, and which rows it touched. A scattered one touches `share` of them.

    "flipped": a safe row is recorded as a failure (Φ = 1), and a failure gets a safe row's Φ.
    "shuffled": the chosen rows swap labels among themselves.
    "outliers": Φ becomes uniform in [1.5, 5]. Only this kind leaves the range of real labels.
    "shifted": in one block of the file, each row has the labels of the row before it.
    For the systematic kinds, see `_campaign`.
    """
    if one_of("corruption", kind, (*KINDS, *SYSTEMATIC, *HELD_OUT)) not in KINDS:
        return _campaign(data, kind, rng)
    rows = rng.choice(len(data), round(share * len(data)), replace=False)
    outcomes = data.outcomes.copy()
    loss = data.labels[:, 0]
    if kind == "flipped":
        safe = rng.choice(loss[loss < FAILURE_LOSS], len(rows))
        outcomes[rows, 0] = np.where(loss[rows] < FAILURE_LOSS, FAILURE_LOSS, safe)
    elif kind == "shuffled":
        outcomes[rows] = outcomes[np.roll(rows, 1)]
    elif kind == "shifted":
        rows = rng.integers(len(data) - len(rows) + 1) + np.arange(len(rows))
        outcomes[rows] = outcomes[rows - 1]
    else:
        outcomes[rows, 0] = rng.uniform(1.5, 5.0, len(rows))
    return replace(data, outcomes=outcomes), np.isin(np.arange(len(data)), rows)


def _campaign(
    data: Dataset, kind: str, rng: np.random.Generator
) -> tuple[Dataset, NDArray[np.bool_]]:
    """A systematic fault in 70% of the rows of one region.

    "brakes": above 0.7 of the top speed, the robot had 4 times the brakes and 3 times the turn rate.
    "worn": there, it had a quarter of the brakes and a third of the turn rate.
    "feet": a close-range campaign logged the distance in feet. It stays within the column's range.
    "missed": for the smaller half of the obstacles, a Φ above 0.5 was recorded as a usual safe one.
    "stale": for the half of the bearings nearest to ahead, the distance is 0.6 s old.
    "padded": for the higher half of the gains, the labeller took obstacles for up to 0.3 m nearer.
    "odometer": for the larger half of the obstacles, the robot went half as fast as it logged.
    "skewed": for the faster half of the rows, the sensor was turned, so that the obstacle lay
    0.4 rad further to the side than logged.
    """
    sweep = data.sweep or Sweep()
    situations, outcomes = data.situations.copy(), data.outcomes.copy()
    distance, speed, bearing, gamma0, gamma1, radius = data.situations.T[:6]
    loss, width = data.labels[:, 0], outcomes.shape[1]
    region = {
        "brakes": speed > 0.7 * sweep.robot.v_max,
        "worn": speed > 0.7 * sweep.robot.v_max,
        "feet": distance / _FOOT < distance.max(),
        "missed": (radius <= np.median(radius)) & (loss > 0.5),
        "stale": np.abs(bearing) < np.median(np.abs(bearing)),
        "padded": gamma0 * gamma1 > np.median(gamma0 * gamma1),
        "odometer": radius > np.median(radius),
        "skewed": speed > np.median(speed),
    }[kind]
    rows = region & (rng.random(len(data)) < 0.7)
    if kind in ("brakes", "worn"):
        robot, (brakes, turns) = sweep.robot, (4.0, 3.0) if kind == "brakes" else (1 / 4, 1 / 3)
        other = replace(robot, a_max=brakes * robot.a_max, w_max=turns * robot.w_max)
        outcomes[rows] = true_outcomes(situations[rows], replace(sweep, robot=other))[:, :width]
    elif kind == "feet":
        situations[rows, _DISTANCE] /= _FOOT
    elif kind == "missed":
        outcomes[rows, 0] = np.median(loss[loss <= 0.5])
    elif kind == "stale":
        situations[rows, _DISTANCE] += 0.6 * (speed * np.cos(bearing))[rows]
    elif kind in ("odometer", "skewed"):
        real = situations[rows]
        if kind == "odometer":
            real[:, _SPEED] *= 0.5
        else:
            real[:, _BEARING] += np.copysign(0.4, bearing[rows])
        outcomes[rows] = true_outcomes(real, sweep)[:, :width]
    else:
        nearer = situations[rows]
        gap = (distance - radius - sweep.robot.radius)[rows]
        nearer[:, _DISTANCE] -= np.minimum(0.3, 0.9 * gap)
        outcomes[rows] = true_outcomes(nearer, sweep)[:, :width]
    return replace(data, situations=situations, outcomes=outcomes), rows
