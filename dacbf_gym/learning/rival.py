"""A model of the faults: what labels they give, and where they lie.

A large error alone does not tell a wrong row from a good one at the edge of safety, and removing
the latter costs accuracy where it matters most. Faults that agree with each other can be learned,
though. The network gets a second head for them, the rival, and a small tree says how common they
are in each region. A row goes if that explains it better than the predictor does.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from dacbf_gym.adaptation.features import INPUT_COLUMNS
from dacbf_gym.arrays import Array
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.diagnosis import named_inputs

RAREST = 0.01
"""No region is beyond doubt."""
_RATES = expit(np.linspace(logit(RAREST), logit(0.75), 12))  # and none is condemned unseen
_FREEDOM = 8.0
_HARD = 0.004  # the share of labels that a head misses widely, however sure it is
_DEPTH, _CUTS = 3, np.arange(1, 20) / 20
_CLEAR = 15.0  # a gain in log-likelihood that chance does not reach among some hundred cuts
_MOST_SAY = 8.0  # the most that one row's log-likelihood ratio counts for
_SAMPLE = 10_000  # rows that the tree is grown on


def _density(error: Array, scale: Array) -> Array:
    """Of Student's t, up to a constant."""
    return (1.0 + (error / scale) ** 2 / _FREEDOM) ** (-0.5 * (_FREEDOM + 1.0)) / scale


def log_likelihood(error: Array, std: Array, spread: Array) -> Array:
    """Of a head's errors (n, 2), given its σ and the labels' own `spread`, up to a constant."""
    return np.log(_density(error, std) + _HARD * _density(error, spread) + 1e-300).sum(axis=1)


class Regions:
    """Fits the share of faulty rows as a tree of a few cuts on the file's own columns.

    The network could learn it too, but it then takes the edge of safety for a region of faults,
    as rows are hard to fit there.
    """

    def __init__(self, rows: Dataset, seed: int) -> None:
        robots = rows.situations[:, len(INPUT_COLUMNS) :]
        self._inputs = np.column_stack([*named_inputs(rows).values(), robots])
        self._sample = np.random.default_rng([seed, 6]).permutation(len(rows))[:_SAMPLE]
        sampled = self._inputs[self._sample]
        self._limits = np.quantile(sampled, _CUTS, axis=0).T
        self._above = (sampled[:, :, None] > self._limits).reshape(len(sampled), -1)

    def rates(self, ratios: Array) -> Array:
        """The most likely share of faults around each row.

        `ratios` are the logs of how much likelier each row's labels are if it is faulty. A row
        that both heads explain alike has no say.
        """
        gain = np.expm1(ratios[self._sample].clip(-_MOST_SAY, _MOST_SAY))
        likelihoods = np.log1p(np.outer(gain, _RATES)).astype(np.float32)
        rates = np.zeros(len(ratios))

        def grow(inside: NDArray[np.bool_], depth: int) -> None:
            sampled = inside[self._sample]
            whole = likelihoods[sampled].sum(axis=0)
            rates[inside] = _RATES[whole.argmax()]
            if depth < _DEPTH:
                above = self._above[sampled].astype(np.float32).T @ likelihoods[sampled]
                split = above.max(axis=1) + (whole - above).max(axis=1)
                if split.max() > whole.max() + _CLEAR:
                    column, cut = divmod(int(split.argmax()), len(_CUTS))
                    side = self._inputs[:, column] > self._limits[column, cut]
                    grow(inside & side, depth + 1)
                    grow(inside & ~side, depth + 1)

        grow(np.ones(len(ratios), bool), 0)
        return rates
