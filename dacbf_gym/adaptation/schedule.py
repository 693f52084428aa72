"""The schedule: the gain that an obstacle would best get if only time counted.

It is the preference J of a selector with gains per obstacle. It is a hand-written rule times the
output of a small tanh network, whose weights `learning/search.py` finds by driving through clutter.
"""

import numpy as np

from dacbf_gym.adaptation.features import Encounter
from dacbf_gym.adaptation.scales import ROBOT_COLUMNS, temperament
from dacbf_gym.arrays import Array, Floats32

HIDDEN = 12
# Typical values and spreads of `Encounter.features`.
_CENTRE = np.array([-0.3, 0.7, 0.6, 0.6, 0.7, 0.6, 0.6, 0.0, 0.0, -2.0, -0.2, 1.0])
_SPREAD = np.array([1.3, 0.3, 0.3, 0.3, 0.3, 0.6, 0.8, 1.4, 0.9, 0.8, 0.7, 0.4])
_INPUTS = len(_CENTRE) + 1
SIZE = _INPUTS * (HIDDEN + 1) + HIDDEN
"""The number of weights."""


def schedule_inputs(met: Encounter) -> Floats32:
    """Shape (n, 13): the standardised features, and a one for the biases."""
    scaled = ((met.features - _CENTRE) / _SPREAD).clip(-3.0, 3.0)
    return np.column_stack([scaled, np.ones(len(scaled))]).astype(np.float32)


def plain_gain(met: Encounter) -> Array:
    """ln γ where the search starts: `GainRule`, with numbers that are fair for any robot.

    It is held back as it nears 1 / Δt. An abrupt robot starts from one high gain instead.
    """
    gate = np.maximum(-met.h_dot, 0.0) / np.maximum(met.h, 1e-3)
    gamma = (0.65 * met.rate + 0.45 * gate) * (
        1.0 + np.clip((met.miss - 0.85) / 0.15, 0.0, 1.0) / met.d
    )
    gamma /= np.hypot(1.0, gamma * met.dt)
    return np.log(gamma) + met.abrupt * np.log(1.6 * met.rate / gamma)


def relative_gain(weights: Array, inputs: Floats32) -> Floats32:
    """ln γ less `plain_gain`, shape (n,): a linear part, and one hidden layer beside it."""
    first, last = np.split(weights.astype(np.float32), [_INPUTS * (HIDDEN + 1)])
    sums = inputs @ first.reshape(_INPUTS, HIDDEN + 1)
    return 0.5 * sums[:, 0] + np.tanh(sums[:, 1:]) @ last


def preferred_gain(weights: tuple[float, ...], met: Encounter) -> Array:
    """ln γ, shape (n,)."""
    return plain_gain(met) + relative_gain(np.array(weights), schedule_inputs(met))


def blended(anchors: Array, robot: Array) -> Array:
    """The weights for a robot, from rows of an anchor robot's `ROBOT_COLUMNS` and its weights.

    It is Shepard's interpolation. All anchors' searches begin at the same weights and stay near
    them, so a mean of their weights gives about the mean of their schedules.
    """
    robots, weights = np.split(anchors, [len(ROBOT_COLUMNS)], axis=1)
    squared = ((temperament(robots) - temperament(robot)) ** 2).sum(axis=1)
    return np.average(weights, axis=0, weights=(squared + 1e-6) ** -2.0)


def plain_weights(seed: int = 0) -> Array:
    """Where the search for a range of robots starts: `plain_gain` everywhere."""
    first = np.random.default_rng(seed).normal(0.0, 0.25, (_INPUTS, HIDDEN + 1))
    first[:, 0] = 0.0
    return np.append(first, np.zeros(HIDDEN))
