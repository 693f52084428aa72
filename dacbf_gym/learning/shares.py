"""How many rows to remove, from the scores of the logged rows and of trusted ones.

Trusted rows are not trained on until faults are found, so they show how high a good row's score
gets. Faults show as an excess of logged rows above that. No model is picked by its error on the
trusted rows, so there is little to overfit.
"""

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array

Mask = NDArray[np.bool_]
LARGEST_SHARE = 0.45
_SMALLEST_EXCESS = 0.005  # a smaller one is not worth removing, however sure


def top_share(scores: Array, share: float) -> Mask:
    """Marks the `share` of rows with the highest scores."""
    mask = np.zeros(len(scores), bool)
    mask[np.argsort(-scores, kind="stable")[: round(share * len(scores))]] = True
    return mask


def _tails(scores: Array, trusted: Array) -> tuple[Array, Array]:
    """For each high score as a threshold, the shares of logged and of trusted rows that reach it."""
    thresholds = np.sort(scores)[::-1][: max(int(LARGEST_SHARE * len(scores)), 1)]
    logged, good = (
        1.0 - np.searchsorted(np.sort(s), thresholds) / len(s) for s in (scores, trusted)
    )
    return logged, good


def excess_share(scores: Array, trusted: Array, price: float = 1.1) -> float:
    """The share at which logged rows stop being `price` times as common as trusted ones."""
    logged, good = _tails(scores, trusted)
    gain = logged - price * good
    return min(float(logged[gain.argmax()]), LARGEST_SHARE) if gain.max() > 0.0 else 0.0


def evidence(scores: Array, trusted: Array) -> float:
    """The largest excess of logged rows above any threshold, in standard errors."""
    logged, good = _tails(scores, trusted)
    n, m = len(scores), len(trusted)
    pooled = (n * logged + m * good) / (n + m)
    error = np.sqrt(np.maximum(pooled * (1.0 - pooled), 1e-12) * (1.0 / n + 1.0 / m))
    return float(np.where(logged - good > _SMALLEST_EXCESS, (logged - good) / error, 0.0).max())


def lead(values: Array, trusted: Array, least: float) -> float:
    """How far the trusted rows' mean is above the logged rows', in standard errors (Welch's); zero
    unless that is by more than `least`."""
    gap = trusted.mean() - values.mean()
    # A few trusted rows may be alike by chance, and would then make any gap look sure.
    own = trusted.var() + values.var() / len(trusted)
    error = np.sqrt(values.var() / len(values) + own / len(trusted))
    return float(gap / max(error, 1e-12)) if gap > least else 0.0
