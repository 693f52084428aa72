"""What one round of curation measures: each row's miss, and whether the rows hold faults at all.

A network fits a systematic fault, so a faulty row's error e is small. τ_safety = e · d shows it all
the same, where d is the `pull` of the trusted rows on the prediction there. A row's miss is its
error after that pull, whose square is

    (e − d)² = τ_self − 2 τ_safety + d²,    with τ_self = e² for gradients of unit length.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.shares import Mask, evidence, lead
from dacbf_gym.learning.tracin import pull

_EVIDENCE, _LEAD = 3.0, 3.2  # standard errors: of an excess of misses, and of the pull's mean help
_LEAST_LEAD = 0.02  # of the trusted rows' mean error
_GROSS = 0.35  # a miss, in standard deviations of Φ
_ABSURD = np.array([1.0, 10.0])  # how many widths of their usual range Φ and T_d may lie outside it
_DELAY_WEIGHT = 0.25  # good rows miss T_d by far more than Φ
_LEAST_STD = 0.125  # in standard deviations of Φ; keeps tiny errors from counting as harm
_SURE = 6.0  # an error of this many σ is glaring
_GLARING_SHARE, _GLARING_ROWS = 0.005, 12  # what clean data may have of those


def label_spread(labels: Array) -> Array:
    """The labels' standard deviations, which a few absurd values do not change."""
    return np.maximum(labels.clip(*np.quantile(labels, (0.01, 0.99), axis=0)).std(axis=0), 1e-3)


@dataclass(frozen=True)
class Misses:
    """How a predictor misses some rows.

    Attributes:
        error, std: the labels less the prediction, and its σ; of Φ and T_d, shape (n, 2).
        pull: the trusted rows' pull on the predicted Φ, shape (n,).
        spread: the standard deviations of good labels, shape (2,).
    """

    error: Array
    std: Array
    pull: Array
    spread: Array

    def _size(self, error: Array) -> Array:
        return (np.abs(error) / self.spread * (1.0, _DELAY_WEIGHT)).max(axis=1)

    @cached_property
    def pulled(self) -> Array:
        """The errors that the pull leaves."""
        return self.error - np.outer(self.pull, (1.0, 0.0))

    @cached_property
    def size(self) -> Array:
        """The miss as one number per row, in standard deviations of the labels."""
        return self._size(self.pulled)

    @property
    def harm(self) -> Array:
        """−τ_safety over the predicted variance: above zero if the row pulls against the trusted."""
        floor = _LEAST_STD * self.spread[0]
        return -self.error[:, 0] * self.pull / (self.std[:, 0] ** 2 + floor**2)

    @property
    def relief(self) -> Array:
        """How much nearer to each row's Φ the pull brings the prediction."""
        return np.abs(self.error[:, 0]) - np.abs(self.pulled[:, 0])

    @property
    def glaring(self) -> Mask:
        """The rows whose Φ is grossly off where the network is sure of it."""
        return np.abs(self.error[:, 0]) > np.maximum(
            _SURE * self.std[:, 0], _GROSS * self.spread[0]
        )


def measure(
    model: Predictor,
    rows: Dataset,
    trusted: Dataset | None,
    spread: Array,
    traced: bool,
    device: str,
) -> tuple[Misses, Misses | None]:
    """The misses of the logged and of the trusted rows. Unless `traced`, the pull is zero."""

    def of(data: Dataset, pulls: Array | None) -> Misses:
        mean, std = model.predict(data.situations)
        return Misses(
            data.labels - mean, std, np.zeros(len(data)) if pulls is None else pulls, spread
        )

    at_rows, at_trusted = pull(model, rows, trusted, device) if trusted and traced else (None, None)
    return of(rows, at_rows), of(trusted, at_trusted) if trusted else None


def pulled_apart(logged: Misses, good: Misses) -> bool:
    """Whether the pull helps trusted rows more than logged ones: the sign of a systematic fault.

    It is a fair test only of a network that has been trained on all the logged rows.
    """
    least = _LEAST_LEAD * np.abs(good.error[:, 0]).mean()
    return lead(logged.relief, good.relief, least) > _LEAD


def absurd(rows: Dataset, trusted: Dataset | None) -> Mask:
    """The rows with a label far outside the usual range.

    A large miss would not do as the sign: a good T_d is long on rare occasions, and Φ may jump.
    """
    low, high = np.quantile((trusted or rows).labels, (0.0, 1.0) if trusted else (0.01, 0.99), 0)
    reach = _ABSURD * np.maximum(high - low, 1.0)
    return ((rows.labels < low - reach) | (rows.labels > high + reach)).any(axis=1)


def too_many(logged: Misses, good: Misses | None) -> bool:
    """Whether more logged rows are far off than good ones would be."""
    usual = _GLARING_SHARE + (2.0 * good.glaring.mean() if good else 0.0)
    return bool(
        logged.glaring.sum() > _GLARING_ROWS + usual * len(logged.size)
        or (good and evidence(logged.size, good.size) > _EVIDENCE)
    )
