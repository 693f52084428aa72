"""The schedule of predictors in format version 2: a rule times a small tanh network.

Nothing makes these any more, and stored ones must keep their gains, so nothing here may change.
"""

import numpy as np

from dacbf_gym.adaptation.features import Encounter
from dacbf_gym.adaptation.scales import TYPICAL_OBSTACLE, natural_rate
from dacbf_gym.arrays import Array

_HIDDEN = 12
# Typical values and spreads of `Encounter.features`.
_CENTRE = np.array([-0.3, 0.7, 0.6, 0.6, 0.7, 0.6, 0.6, 0.0, 0.0, -2.0, -0.2, 1.0])
_SPREAD = np.array([1.3, 0.3, 0.3, 0.3, 0.3, 0.6, 0.8, 1.4, 0.9, 0.8, 0.7, 0.4])
_INPUTS = len(_CENTRE) + 1
SIZE = _INPUTS * (_HIDDEN + 1) + _HIDDEN
"""The number of weights."""


def _rule(met: Encounter) -> Array:
    gamma = (0.65 * met.rate + 0.45 * met.gate) * (
        1.0 + np.clip((met.miss - 0.85) / 0.15, 0.0, 1.0) / met.d
    )
    gamma /= np.hypot(1.0, gamma * met.dt)
    return np.log(gamma) + met.abrupt * np.log(1.6 * met.rate / gamma)


def preferred_gain(weights: Array, met: Encounter) -> Array:
    """ln γ, shape (n,). The network has a linear part, and one hidden layer beside it."""
    scaled = ((met.features - _CENTRE) / _SPREAD).clip(-3.0, 3.0)
    inputs = np.column_stack([scaled, np.ones(len(scaled))]).astype(np.float32)
    first, last = np.split(weights.astype(np.float32), [_INPUTS * (_HIDDEN + 1)])
    sums = inputs @ first.reshape(_INPUTS, _HIDDEN + 1)
    return _rule(met) + (0.5 * sums[:, 0] + np.tanh(sums[:, 1:]) @ last)


def _places(robots: Array) -> Array:
    radius, a_max, w_max, v_max, dt = robots.T
    contact = radius + TYPICAL_OBSTACLE
    rate = natural_rate(a_max, w_max, v_max, contact)
    braking, turning = np.log(a_max / (v_max * rate)), np.log(v_max / (w_max * contact))
    return np.stack(
        [braking, 0.7 * turning, 0.7 * np.log(v_max), 0.4 * np.log(radius), 4.0 * rate * dt], -1
    )


def blended(robots: Array, weights: Array, robot: Array) -> Array:
    """Shepard's interpolation, at `robot`, of the weights of the anchors `robots`."""
    squared = ((_places(robots) - _places(robot)) ** 2).sum(axis=1)
    return np.average(weights, axis=0, weights=(squared + 1e-6) ** -2.0)
