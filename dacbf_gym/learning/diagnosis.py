"""What the removed rows have in common, in the terms of the user's file."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from dacbf_gym.adaptation.features import INPUT_COLUMNS
from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import brief
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.shares import Mask

_MOST_CONDITIONS, _MOST_SOURCES = 3, 5
_CLEAR = 15.0  # a gain in log-likelihood that chance does not reach among some hundred cuts
_DENSER = 3.0  # how many times as often rows must go on one side, for a cut to be worth telling
_BETTER = 1.1  # the factor on that gain which earns one more condition
_SAMPLE = 10_000  # rows that the conditions are chosen on
_ONE_SIDED = 0.8


@dataclass(frozen=True)
class Condition:
    """The rows whose input `name` is above `limit`, or else at most that."""

    name: str
    above: bool
    limit: float

    def holds(self, inputs: dict[str, Array]) -> Mask:
        return (inputs[self.name] > self.limit) == self.above

    def __str__(self) -> str:
        return f"{self.name} {'>' if self.above else '<='} {self.limit:g}"


def named_inputs(rows: Dataset) -> dict[str, Array]:
    """The input columns, and the distance to the obstacle's surface.

    Left and right are alike, so the bearing loses its sign.
    """
    columns = dict(zip(INPUT_COLUMNS, rows.situations.T, strict=False))
    radius = columns["obstacle_radius"]
    columns["theta"] = np.abs(columns["theta"])
    columns["distance - obstacle_radius"] = columns["distance"] - radius
    return {"|theta|" if name == "theta" else name: values for name, values in columns.items()}


def _likelihood(removed: Mask) -> float:
    """The log-likelihood of these removals, if every row had the same chance."""
    counts = np.array([removed.sum(), (~removed).sum()])
    return float(xlogy(counts, counts / max(len(removed), 1)).sum())


def _gain(removed: Mask, inside: Mask) -> float:
    """How much better two chances explain the removals than one; 0 unless far more go inside."""
    if (
        inside.all()
        or not inside.any()
        or removed[inside].mean() < _DENSER * removed[~inside].mean()
    ):
        return 0.0
    return _likelihood(removed[inside]) + _likelihood(removed[~inside]) - _likelihood(removed)


def _narrow(
    removed: Mask, cuts: dict[Condition, Mask], first: str
) -> tuple[float, list[Condition]]:
    """Greedily add the best cut, beginning with one on the input `first`; and the worth of all."""
    inside, best = np.ones(len(removed), bool), 0.0
    chosen: list[Condition] = []
    for _ in range(_MOST_CONDITIONS):
        narrowed = {cut: inside & mask for cut, mask in cuts.items() if chosen or cut.name == first}
        gains = {
            cut: _gain(removed, mask) if 2 * (removed & mask).sum() > removed.sum() else 0.0
            for cut, mask in narrowed.items()
        }
        cut = max(gains, key=gains.__getitem__)
        if gains[cut] < _BETTER * best + _CLEAR:
            break
        chosen.append(cut)
        inside, best = narrowed[cut], gains[cut]
    return best / _BETTER ** len(chosen), chosen


def region(rows: Dataset, removed: Mask) -> list[Condition]:
    """A few conditions that together mark out most `removed` rows; none if those are scattered."""
    sample = np.random.default_rng(0).permutation(len(rows))[:_SAMPLE]
    inputs = named_inputs(rows[sample])
    conditions = (
        Condition(name, above, float(f"{limit:.2g}"))
        for name, values in inputs.items()
        for limit in np.quantile(values, np.arange(1, 40) / 40)
        for above in (True, False)
    )
    cuts = {condition: condition.holds(inputs) for condition in conditions}
    return max((_narrow(removed[sample], cuts, name) for name in inputs), key=lambda x: x[0])[1]


def _where(rows: Dataset, removed: Mask) -> str:
    if not (conditions := region(rows, removed)):
        return "Where: no range of the inputs stands out."
    inside = np.all([condition.holds(named_inputs(rows)) for condition in conditions], axis=0)
    return (
        f"Where: {inside[removed].mean():.0%} of them have {' and '.join(map(str, conditions))}. "
        f"There {removed[inside].mean():.0%} of the rows went, and elsewhere "
        f"{removed[~inside].mean():.0%}."
    )


def _which_way(error: Array) -> str:
    """From the removed rows' labels less their predictions, shape (n, 2)."""
    low, (risk, delay) = float((error[:, 0] < 0.0).mean()), np.median(error, axis=0)
    if 1.0 - _ONE_SIDED < low < _ONE_SIDED:
        size = np.median(np.abs(error[:, 0]))
        way = f"is off both ways ({low:.0%} too low), typically by {size:.2f}"
    else:
        side, looks = ("low", "safer") if low > 0.5 else ("high", "riskier")
        way = (
            f"is too {side} in {max(low, 1.0 - low):.0%} of them, typically by {abs(risk):.2f}, "
            f"so they look {looks} than they are"
        )
    return f"Labels: safety_loss {way}. Their median deadlock_time is off by {delay:+z.2f} s."


def _sources(column: str, values: NDArray[np.object_], removed: Mask) -> str:
    names, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    gone = np.bincount(index, removed).astype(int)
    # What each source would lose at the rate of all the others.
    expected = counts * (removed.sum() - gone) / np.maximum(len(values) - counts, 1)
    chance = 4.0 * np.sqrt(counts * removed.mean())
    odd = np.flatnonzero((gone > 1.5 * expected) & (gone > expected + chance) & (len(names) > 1))
    if not len(odd):
        return f"By {column}: none stands out."
    worst = odd[np.argsort(-gone[odd], kind="stable")][:_MOST_SOURCES]
    parts = [f"{brief(names[i])} lost {gone[i]:,} of {counts[i]:,} rows" for i in worst]
    if (others := ~np.isin(index, worst)).any():
        parts.append(f"all others lost {removed[others].sum():,} of {others.sum():,}")
    return f"By {column}: {'; '.join(parts)}."


def diagnose(rows: Dataset, removed: Mask, predictor: Predictor) -> list[str]:
    """Sentences on where the `removed` rows lie, how their labels are off, and their sources."""
    if not removed.any():
        return ["No rows were removed as harmful."]
    error = rows.labels[removed] - predictor.predict(rows.situations[removed])[0]
    return [
        f"{removed.sum():,} rows ({removed.mean():.1%}) are harmful.",
        _where(rows, removed),
        _which_way(error),
        *(_sources(column, values, removed) for column, values in rows.sources.items()),
    ]
