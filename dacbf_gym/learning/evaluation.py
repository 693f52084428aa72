"""Measuring and calibrating a predictor on held-out rows."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from dacbf_gym.adaptation.predictor import Predictor, mixture_moments
from dacbf_gym.adaptation.uncertainty import jensen_renyi_divergence
from dacbf_gym.arrays import Array
from dacbf_gym.learning.dataset import Dataset

COVERAGE = 0.95
_FOLDS = 5
_Z = NormalDist().inv_cdf(COVERAGE)


@dataclass(frozen=True)
class Scores:
    """Errors of Φ, over all rows and over the unsafe quarter.

    Attributes:
        coverage: the share of rows at or below the predicted 95% upper bound.
        rmse_both: the RMSE over Φ and T_d together, unscaled.
    """

    rmse: float
    unsafe_rmse: float
    coverage: float
    unsafe_coverage: float
    rmse_both: float


def evaluate(predictor: Predictor, data: Dataset) -> Scores:
    """Score `predictor` on rows that it was not trained on."""
    return _scores(*predictor.predict(data.situations), data)


def cross_evaluate(predictor: Predictor, data: Dataset) -> Scores:
    """Score `predictor` on the rows that calibrated it, each with σ scaled on other rows only."""
    mean, std = predictor.predict(data.situations)
    folds = np.arange(len(data)) % _FOLDS
    for own in (folds == fold for fold in np.unique(folds)):
        std[own] = calibrate(predictor, data[~own]).predict(data.situations[own])[1]
    return _scores(mean, std, data)


def _scores(mean: Array, std: Array, data: Dataset) -> Scores:
    squared, unsafe = (mean - data.labels) ** 2, data.unsafe()
    covered = data.labels[:, 0] <= mean[:, 0] + _Z * std[:, 0]
    return Scores(
        math.sqrt(squared[:, 0].mean()),
        math.sqrt(squared[unsafe, 0].mean()),
        float(covered.mean()),
        float(covered[unsafe].mean()),
        math.sqrt(squared.mean()),
    )


def robust_error(predictor: Predictor, data: Dataset) -> float:
    """Like the RMSE of Φ, but linear beyond an error of 0.1 (Huber's loss), so that faulty
    validation rows cannot make the choice."""
    error = np.abs(predictor.predict(data.situations)[0][:, 0] - data.labels[:, 0])
    capped = np.minimum(error, 0.1)
    return math.sqrt((capped * (2.0 * error - capped)).mean())


def without_gross_faults(predictor: Predictor, data: Dataset, most: float) -> Dataset:
    """`data` less its rows whose Φ is over 6 σ off, but at most the share `most` of them."""
    mean, std = predictor.predict(data.situations)
    off = np.abs(mean - data.labels)[:, 0] / std[:, 0]
    return data[off <= max(6.0, np.quantile(off, 1.0 - most))]


def calibrate(predictor: Predictor, validation: Dataset) -> Predictor:
    """Scale σ so that the 95% upper bound on Φ covers 95% of the validation rows, and put the JRD
    cut where it passes 99.5% of them."""
    mean, std = predictor.members(validation.situations)
    wanted = min(math.ceil(COVERAGE * (len(validation) + 1)), len(validation))
    low, high = 0.05, 20.0
    for _ in range(30):
        scale = math.sqrt(low * high)
        centre, spread = mixture_moments(mean[..., 0], scale * std[..., 0])
        enough = (validation.labels[:, 0] <= centre + _Z * spread).sum() >= wanted
        low, high = (low, scale) if enough else (scale, high)
    max_jrd = max(float(np.quantile(jensen_renyi_divergence(mean, std), 0.995)), 1e-3)
    return replace(predictor, std_scale=high, domain=replace(predictor.domain, max_jrd=max_jrd))
