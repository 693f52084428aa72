"""The default curation: one training, during which rows are judged again and again.

The first rounds leave out the rows with the largest `Misses`, which tips the network to the trusted
side. The later ones ask a `Rival` which rows are faulty. Every round judges every row, so a row
comes back once the network is no longer bent against it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dacbf_gym.adaptation.predictor import Domain, Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.misses import label_spread, measure, pulled_apart, too_many
from dacbf_gym.learning.recipes import Training
from dacbf_gym.learning.rival import Rival
from dacbf_gym.learning.shares import LARGEST_SHARE, Mask, excess_share, top_share
from dacbf_gym.learning.tracin import Influence
from dacbf_gym.learning.training import train, untrained

BEFORE_ROUNDS = (0.12, 0.05, 0.05, 0.08, 0.08, 0.08, 0.08, 0.1)
"""The share of the training steps before each round."""
AFTER_ROUNDS = 0.28
"""The share after the last one. What is left of the whole pays for the rival's training."""
_TIPPING_ROUNDS = 2
_SECOND_CHANCE = 0.1
"""Each member still trains on this share of a systematic fault's suspects. Beside good rows they
are outvoted, but a region that was left out whole by mistake is learned again."""
_TRUSTED_WEIGHT, _MOST_COPIES = 0.25, 10  # against the logged rows, and per trusted row
_LEAST_TIP = 0.15  # the share that must go to tip a network off a systematic fault
_ODDS, _SYSTEMATIC_ODDS = 0.4, 0.2
"""A row goes above these odds of being faulty. A wrong row that stays does more harm than a good
one that goes, and more still if others agree with it."""
_SLIGHT = 0.08  # no row goes for a smaller miss, in standard deviations of Φ


@dataclass(frozen=True)
class Verdict:
    """What the rounds found.

    Attributes:
        influence: τ_safety and τ_self, summed over the rounds.
        score: per row; above zero if the row is faulty, unless no faults were `found`.
        found: whether the rows hold faults at all.
        shares: the share of the rows that each round left out.
        predictor: the network at the last round.
        systematic: whether the trusted rows pulled against the logged ones as a whole.
    """

    influence: Influence
    score: Array
    found: bool
    shares: list[float]
    predictor: Predictor
    systematic: bool = False

    @property
    def faulty(self) -> Mask:
        return (self.score > 0.0) & top_share(self.score, LARGEST_SHARE * self.found)


def part_of(training: Training, share: float, rate: float = 1.0) -> Training:
    """`training` with a share of its steps, at `rate` times its learning rate."""
    steps, learning_rate = max(round(share * training.steps), 1), rate * training.learning_rate
    return replace(training, steps=steps, learning_rate=learning_rate, checkpoints=1)


def divide_trusted(trusted: Dataset, seed: int) -> list[Dataset]:
    """The two thirds that a model also trains on, and the third that calibrates it."""
    return trusted.split(seed, 2 / 3)


def with_trusted(rows: Dataset, extra: Dataset, systematic: bool) -> Dataset:
    """`rows` and then the `extra` ones, repeated to outvote what is left of a `systematic` fault."""
    copies = max(round(systematic * _TRUSTED_WEIGHT * len(rows) / len(extra)), 1)
    return rows.joined(extra[np.tile(np.arange(len(extra)), min(copies, _MOST_COPIES))])


def starting_point(
    rows: Dataset, trusted: Dataset | None, domain: Domain, training: Training, seed: int
) -> Predictor:
    """Random weights. The labels' scale is from trusted rows, as outliers would inflate it."""
    start = untrained(rows, domain, training, seed)
    labels = (trusted or rows).labels
    scales = {"label_mean": np.median(labels, axis=0), "label_std": label_spread(labels)}
    single = {name: values.astype(np.float32) for name, values in scales.items()}
    return replace(start, tensors=start.tensors | single)


def judge(
    rows: Dataset,
    trusted: Dataset | None,
    domain: Domain,
    training: Training,
    seed: int = 0,
    device: str = "cpu",
    on_step: Callable[[], object] | None = None,
    traced: bool = True,
) -> Verdict:
    """Train on `rows`, and find the faulty ones. Stops early if there is no evidence of any.

    Without `trusted` rows, only faults that disagree with their neighbours can be seen.
    `traced=False` sets τ_safety to zero and keeps all else, to measure what it adds.
    """
    model = starting_point(rows, trusted, domain, training, seed)
    robust, rival = replace(training, loss="student-t"), Rival(rows, domain, training, seed, device)
    doubt, safety, own = np.zeros((3, len(rows)))
    found, systematic, rng = False, False, np.random.default_rng([seed, 7])
    shares: list[float] = []
    for index, budget in enumerate(BEFORE_ROUNDS):
        out = top_share(doubt, min((doubt > 0.5).mean(), LARGEST_SHARE))
        chance = _SECOND_CHANCE if systematic else 0.0
        taught, seen = rows, ~out | (rng.random((training.members, len(rows))) < chance)
        if found and trusted and not systematic and index >= _TIPPING_ROUNDS:
            # Their pull is not needed, so the trusted rows can teach as well.
            taught = rows.joined(divide_trusted(trusted, seed)[0])
            seen = np.pad(seen, ((0, 0), (0, len(taught) - len(rows))), constant_values=True)
        part = part_of(robust, budget, 0.8 if index else 1.0)
        trained = train(taught, domain, part, seed + index, device, on_step, model, seen)
        model, spread = trained[-1].predictor, label_spread((trusted or rows[~out]).labels)

        logged, good = measure(model, rows, trusted, spread, traced, device)
        safety += logged.error[:, 0] * logged.pull
        own += logged.error[:, 0] ** 2
        if good and index == 0:
            systematic = pulled_apart(logged, good)
        found = found or systematic or too_many(logged, good)

        if index < _TIPPING_ROUNDS:
            excess = excess_share(logged.size, good.size) if good else 0.0
            largest = top_share(logged.size, max(excess, systematic * _LEAST_TIP))
            doubt = (largest | logged.glaring).astype(float)
        elif not found:
            score = logged.size - logged.size.max()
            return Verdict(Influence(safety, own), score, False, [*shares, 0.0], model)
        else:
            odds = rival.odds(doubt, logged.pulled, logged.std, spread)
            odds /= _SYSTEMATIC_ODDS if systematic else _ODDS
            odds = np.where(logged.size > _SLIGHT, odds, np.minimum(odds, 0.1 * logged.size))
            if index == len(BEFORE_ROUNDS) - 1:
                # By now the network has had every chance to learn the hard rows.
                odds = np.maximum(odds, logged.grossness(good) ** 4)
            doubt = odds / (1.0 + odds)
        shares.append(min(float((doubt > 0.5).mean()), LARGEST_SHARE))
    return Verdict(Influence(safety, own), np.log(odds + 1e-300), found, shares, model, systematic)
