"""A model of the faults: where they lie, and what labels they give there.

A large error alone does not tell a wrong row from a good one at the edge of safety, and removing
the latter costs accuracy where it matters most. Faults that agree with each other can be learned,
though. A row then goes if the faults' model explains it better than the predictor does.
"""

from dataclasses import replace

import numpy as np

from dacbf_gym.adaptation.predictor import Domain, Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.recipes import Training
from dacbf_gym.learning.shares import Mask
from dacbf_gym.learning.training import train

_FEWEST = 10  # with fewer suspects in either half, there is nothing to learn from
_PRIOR = (0.03, 0.5)  # no region is beyond doubt, and none is condemned unseen
_UNPATTERNED = 0.3  # the share of faults taken to follow no pattern


def _density(error: Array, scale: Array) -> Array:
    """Of Student's t with 2 degrees of freedom, up to a constant."""
    return (1.0 + 0.5 * (error / scale) ** 2) ** -1.5 / scale


class Rival:
    """Two small networks, which go on learning from one call to the next.

    Each has a member per half of the rows. A row is judged by the member that has not seen it, or
    a suspect would confirm itself.
    """

    def __init__(
        self, rows: Dataset, domain: Domain, training: Training, seed: int, device: str
    ) -> None:
        self._rows, self._domain, self._seed, self._device = rows, domain, seed, device
        self._half = np.random.default_rng([seed, 6]).permutation(len(rows)) % 2
        self._training = Training(
            training.features,
            steps=max(training.steps // 22, 1),
            batch_size=max(training.batch_size // 2, 1),
            checkpoints=1,
            members=2,
            hidden=(32, 32),
        )
        self._networks: dict[str, Predictor] = {}

    def _learn(self, name: str, labels: Array, among: Mask, loss: str) -> tuple[Array, Array]:
        """The mean and σ (n, 2) for all rows, after training on the `labels` of some."""
        self._seed += 1
        self._networks[name] = train(
            replace(self._rows, outcomes=labels)[among],
            self._domain,
            replace(self._training, loss=loss),
            self._seed,
            self._device,
            start=self._networks.get(name),
            seen=self._half[among] != np.arange(2)[:, None],
        )[-1].predictor
        mean, std = self._networks[name].members(self._rows.situations)
        own = self._half, np.arange(len(self._rows))
        return mean[own], std[own]

    def odds(self, doubt: Array, error: Array, std: Array, spread: Array) -> Array:
        """Each row's odds of being faulty.

        Args:
            doubt: each row's chance of being faulty so far. Those above one half are suspects.
            error, std: the predictor's error and σ of Φ and T_d, shape (n, 2).
            spread: the standard deviations of good labels, shape (2,).
        """
        suspects, labels = doubt > 0.5, self._rows.labels
        faulty, prior = _density(error, spread), np.full(len(doubt), _PRIOR[0])
        if np.bincount(self._half[suspects], minlength=2).min() >= _FEWEST:
            mean, scale = self._learn("labels", labels, suspects, "nll")
            faulty = _UNPATTERNED * faulty + (1.0 - _UNPATTERNED) * _density(labels - mean, scale)
            both, everywhere = np.column_stack([doubt, doubt]), np.ones(len(doubt), bool)
            prior = self._learn("places", both, everywhere, "beta-nll")[0][:, 0].clip(*_PRIOR)
        risk, delay = (faulty / _density(error, std)).T
        # A fault in Φ may or may not come with one in T_d.
        return prior / (1.0 - prior) * risk * 0.5 * (1.0 + delay)
