"""Intervals and tests for paired episodes, which hold for small samples too."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from dacbf_gym.arrays import Array

FEWEST_PAIRS = 6
"""With fewer pairs, even a clean sweep has p > 0.05, so nothing is tested."""
_MOST_PAIRS_COUNTED = 100  # beyond this, the signed-rank sum is as good as normal


def _half_width(sample: Array) -> float:
    return float(stats.t.ppf(0.975, len(sample) - 1) * sample.std(ddof=1) / math.sqrt(len(sample)))


def paired_difference(differences: Array) -> dict[str, Any]:
    """The mean of paired differences, with Student's 95% interval."""
    count = len(differences)
    mean, low, high = float(differences.mean()) if count else None, None, None
    if mean is not None and count > 1:
        half = _half_width(differences)
        low, high = mean - half, mean + half
    return {"pairs": count, "difference": mean, "low": low, "high": high}


def mean_of_clusters(values: Array, clusters: NDArray[np.intp]) -> dict[str, Any]:
    """The mean, with a 95% interval that takes only different `clusters` to be independent. With
    one value in each, it is Student's."""
    entry = {"mean": float(values.mean()) if len(values) else None, "low": None, "high": None}
    places = np.unique(clusters, return_inverse=True)[1]
    if entry["mean"] is not None and (count := places.max() + 1) > 1:
        half = _half_width(np.bincount(places, values - entry["mean"]) * count / len(values))
        entry |= {"low": entry["mean"] - half, "high": entry["mean"] + half}
    return entry


def median_of_clusters(values: Array, clusters: NDArray[np.intp]) -> dict[str, Any]:
    """The median, with the 95% interval between two order statistics. It is as wide as if each of
    the `clusters` were one value, and there is none for fewer than six."""
    entry = {"median": float(np.median(values)) if len(values) else None, "low": None, "high": None}
    count = len(np.unique(clusters))
    if count and (rank := int(stats.binom.ppf(0.025, count, 0.5))):
        ordered, place = np.sort(values), (rank - 1) * len(values) // count
        entry |= {"low": float(ordered[place]), "high": float(ordered[-1 - place])}
    return entry


def signed_rank_p(differences: Array) -> float:
    """The two-sided p of Wilcoxon's signed-rank test. SciPy's is not exact once there are ties,
    and times that are whole steps tie often."""
    moved = differences[differences != 0.0]
    if len(moved) > _MOST_PAIRS_COUNTED:
        return float(stats.wilcoxon(moved, correction=True, method="asymptotic").pvalue)
    ranks = np.rint(2.0 * stats.rankdata(np.abs(moved))).astype(int)  # tied ranks end in a half
    chance = np.zeros(ranks.sum() + 1)  # of each sum, if a fair coin picks the ranks that count
    chance[0] = 1.0
    for rank in ranks:
        chance = (chance + np.roll(chance, rank)) / 2.0
    smaller = min(ranks[moved > 0.0].sum(), ranks[moved < 0.0].sum())
    return min(2.0 * float(chance[: smaller + 1].sum()), 1.0)


def compare_times(differences: Array) -> dict[str, Any]:
    """`paired_difference`, with a `p` that is small only if ranks and mean agree.

    The rank test is exact for equal filters, whatever the times' distribution. The t-test keeps
    many small gains from outvoting a few large losses.
    """
    differences = differences.round(9)  # equal numbers of steps must tie
    entry = paired_difference(differences) | {"p": 1.0}
    if len(differences) >= FEWEST_PAIRS:
        moved = differences[differences != 0.0]
        if entry["difference"] * (np.sign(moved) @ stats.rankdata(np.abs(moved))) > 0.0:
            error = differences.std(ddof=1) / math.sqrt(len(differences))
            t = abs(entry["difference"]) / error if error else math.inf
            by_mean = 2.0 * float(stats.t.sf(t, len(differences) - 1))
            entry["p"] = max(signed_rank_p(differences), by_mean)
    return entry


def compare_rates(first: NDArray[np.bool_], second: NDArray[np.bool_]) -> dict[str, Any]:
    """The difference of two paired shares, with the `p` of McNemar's exact test, and a Wald 95%
    interval after adding one pair to each kind of disagreement (Bonett and Price)."""
    count, more, fewer = len(first), int((first & ~second).sum()), int((second & ~first).sum())
    entry = {"pairs": count, "difference": (more - fewer) / count if count else None}
    if count < 2:
        return entry | {"low": None, "high": None, "p": 1.0}
    centre, split = (more - fewer) / (count + 2), (more + fewer + 2) / (count + 2)
    half = 1.96 * math.sqrt((split - centre**2) / (count + 2))
    p = min(2.0 * float(stats.binom.cdf(min(more, fewer), more + fewer, 0.5)), 1.0)
    return entry | {"low": max(centre - half, -1.0), "high": min(centre + half, 1.0), "p": p}


def paired_ratio(own: Array, reference: Array) -> dict[str, Any]:
    """The ratio of two paired means, with Fieller's 95% interval.

    There is no ratio unless the reference's mean is positive, and no interval unless clearly so.
    """
    count = len(own)
    entry: dict[str, Any] = dict.fromkeys(("own", "reference", "ratio", "low", "high"))
    if count:
        top, bottom = float(own.mean()), float(reference.mean())
        entry |= {"own": top, "reference": bottom, "ratio": top / bottom if bottom > 0.0 else None}
    if count > 1 and entry["ratio"] is not None:
        # The interval holds each r for which own − r · reference could have a mean of zero.
        spread = np.cov(own, reference) * stats.t.ppf(0.975, count - 1) ** 2 / count
        a, b, c = bottom**2 - spread[1, 1], top * bottom - spread[0, 1], top**2 - spread[0, 0]
        if a > 0.0:
            root = math.sqrt(max(b * b - a * c, 0.0))
            entry |= {"low": (b - root) / a, "high": (b + root) / a}
    return {"pairs": count} | entry


def holm(p_values: Sequence[float], level: float) -> list[bool]:
    """Which tests are significant, if the chance of any false finding may be `level` at most."""
    significant = [False] * len(p_values)
    for done, place in enumerate(np.argsort(p_values)):
        if p_values[place] > level / (len(p_values) - done):
            break
        significant[place] = True
    return significant
