"""The default curation: one training, during which rows are judged again and again.

A first look tests for faults, and TracIn names the first suspects. The network then gets a second
head, the rival, which learns the suspects' labels while the first learns the others'. Every round
judges every row anew, so a row comes back once the first head explains it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from dacbf_gym.adaptation.predictor import Domain, Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.misses import (
    Misses,
    absurd,
    label_spread,
    measure,
    pulled_apart,
    too_many,
)
from dacbf_gym.learning.recipes import Training
from dacbf_gym.learning.rival import RAREST, Regions, log_likelihood
from dacbf_gym.learning.shares import LARGEST_SHARE, Mask, excess_share, top_share
from dacbf_gym.learning.tracin import Influence
from dacbf_gym.learning.training import Trainer, learning_rates, train, untrained

LOOKS, FINISH = (0.12, 0.08), 0.35
"""The shares of the training steps before each test for faults, and after the last round."""
ROUNDS = 12
_RATE, _FINISH_RATE = 0.4, 0.25  # of the learning rate, after the first look and after the rounds
_RIVAL_WEIGHT = 0.5
_SUSPECT = 3.0  # the log-odds of a first suspect, and less those of a row above suspicion
_HARM_WEIGHT, _HARMLESS = 10.0, -1.0  # log-odds per unit of `Misses.harm`, and at none
_FIRST_RATES = {True: 0.5, False: 0.1}
"""The least share of faults in any region at first, if they are systematic and if not. It falls to
`RAREST`. A rival that has not learned yet explains nothing, and would be left without rows."""
_CUT = -1.3
"""A row goes above these log-odds of being faulty: a wrong row that stays does more harm than a
good one that goes."""
_SLIGHT = 0.08  # no row goes for a smaller miss, in standard deviations of Φ
_COMMON = 0.2  # the share of faults from which a region counts as faulty


@dataclass(frozen=True)
class Verdict:
    """What the rounds found.

    Attributes:
        influence: τ_safety and τ_self, summed over the rounds.
        score: per row; above zero if the row is faulty, unless no faults were `found`.
        found: whether the rows hold faults at all.
        shares: the share of the rows that each round took for faulty.
        predictor: the network at the last round.
        systematic: the rows that, if faulty, are so together with their neighbours.
    """

    influence: Influence
    score: Array
    found: bool
    shares: list[float]
    predictor: Predictor
    systematic: Mask

    @property
    def faulty(self) -> Mask:
        return (self.score > 0.0) & top_share(self.score, LARGEST_SHARE * self.found)


def part_of(training: Training, share: float, rate: float = 1.0) -> Training:
    """`training` with a share of its steps, at `rate` times its learning rate."""
    steps, learning_rate = max(round(share * training.steps), 1), rate * training.learning_rate
    return replace(training, steps=steps, learning_rate=learning_rate, checkpoints=1)


def finish_of(training: Training) -> Training:
    """What is left of `training` after the rounds."""
    return part_of(training, FINISH, _FINISH_RATE)


def divide_trusted(trusted: Dataset, seed: int) -> list[Dataset]:
    """The two thirds that judge the rows and are trained on, and the third that only calibrates."""
    return trusted.split(seed, 2 / 3)


def starting_point(
    rows: Dataset, trusted: Dataset | None, domain: Domain, training: Training, seed: int
) -> Predictor:
    """Random weights. The labels' scale is from trusted rows, as outliers would inflate it."""
    start = untrained(rows, domain, training, seed)
    labels = (trusted or rows).labels
    scales = {"label_mean": np.median(labels, axis=0), "label_std": label_spread(labels)}
    single = {name: values.astype(np.float32) for name, values in scales.items()}
    return replace(start, tensors=start.tensors | single)


def _first_odds(logged: Misses, good: Misses | None, systematic: bool) -> Array:
    """Each row's log-odds of being faulty, from a network that was trained on all of them."""
    if systematic:
        return _HARMLESS + (_HARM_WEIGHT * logged.harm).clip(-_SUSPECT, _SUSPECT)
    largest = top_share(logged.size, excess_share(logged.size, good.size) if good else 0.0)
    return np.where(largest | logged.glaring, _SUSPECT, -_SUSPECT)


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
    `traced=False` measures what τ_safety adds to the choice of rows: it still tells whether there
    is a systematic fault, but all rows start from the same odds, and the rounds have no pull.
    """
    model = starting_point(rows, trusted, domain, training, seed)
    robust, impossible = replace(training, loss="student-t"), absurd(rows, trusted)
    spread, nowhere = label_spread((trusted or rows).labels), np.zeros(len(rows), bool)
    safety, own = np.zeros((2, len(rows)))

    def look(model: Predictor, pulled: bool) -> tuple[Misses, Misses | None]:
        logged, good = measure(model, rows, trusted, spread, pulled, device)
        safety[:] += logged.error[:, 0] * logged.pull
        own[:] += logged.error[:, 0] ** 2
        return logged, good

    taught, spent, systematic = rows, 0.0, False
    for index, budget in enumerate(LOOKS):
        part, spent = part_of(robust, budget, _RATE if index else 1.0), spent + budget
        model = train(taught, domain, part, seed + index, device, on_step, model)[-1].predictor
        logged, good = look(model, True)
        systematic = index == 0 and good is not None and pulled_apart(logged, good)
        if systematic or impossible.any() or too_many(logged, good):
            break
        taught = rows[~logged.glaring]
    else:
        score = logged.size - logged.size.max()
        return Verdict(Influence(safety, own), score, False, [0.0] * len(LOOKS), model, nowhere)

    odds = _first_odds(logged, good, systematic)
    if systematic and not traced:
        odds[:] = _HARMLESS
    taught = rows.joined(trusted) if trusted else rows
    trainer = Trainer(taught, model, robust, seed + len(LOOKS), device, on_step, heads=2)
    # The rate falls as in one training to the end, of which the finish takes the last steps.
    rates = learning_rates(part_of(training, 1.0 - spent, _RATE))
    rates = rates[: max(len(rates) - finish_of(training).steps, 1)]
    regions, shares = Regions(rows, seed), []
    floors = np.geomspace(_FIRST_RATES[systematic], RAREST, ROUNDS)
    for steps, floor in zip(np.array_split(rates, ROUNDS), floors, strict=True):
        doubt = np.pad(np.where(impossible, 1.0, expit(odds)), (0, len(taught) - len(rows)))
        trainer.teach(np.column_stack([1.0 - doubt, _RIVAL_WEIGHT * doubt]))
        if len(steps):
            trainer.advance(steps)
        model = trainer.predictor()
        logged = look(model, systematic and traced)[0]
        mean, std = trainer.predictor(head=1).predict(rows.situations)
        ratios = log_likelihood(rows.labels - mean, std, spread)
        ratios -= log_likelihood(logged.pulled, logged.std, spread)
        common = regions.rates(ratios)
        odds = ratios + logit(np.maximum(common, floor))
        margin = np.log(np.maximum(logged.size, 1e-12) / _SLIGHT)
        score = np.where(margin > 0.0, odds - _CUT, np.minimum(odds - _CUT, margin))
        score = np.where(impossible, np.maximum(score.max(), 0.0) + logged.size, score)
        shares.append(min(float((score > 0.0).mean()), LARGEST_SHARE))
    # The rival foresees the label of a fault that follows a pattern.
    foreseen = np.abs(rows.labels - mean)[:, 0] < 0.5 * np.abs(logged.pulled[:, 0])
    together = systematic & (foreseen | (common > _COMMON)) & ~impossible
    return Verdict(Influence(safety, own), score, True, shares, model, together)
