"""Curation: score the rows, remove the worst, retrain."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dacbf_gym.adaptation.predictor import Domain, Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.evaluation import calibrate, robust_error, without_gross_faults
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.rounds import Verdict, divide_trusted, finish_of, judge
from dacbf_gym.learning.shares import Mask, top_share
from dacbf_gym.learning.tracin import Influence, influence
from dacbf_gym.learning.training import Checkpoint, train

FEWEST_ROWS, FEWEST_VALIDATION_ROWS = 20, 5
RANKED_SHARES = (0.0, 0.02, 0.05, 0.1, 0.15)
"""The values of ρ that a ranking tries, unless it is given others."""
_SUSPECTS = 0.1  # the share that a ranking leaves out when rows are scored again
_CLEARLY_WORSE = 1.1  # its search for ρ stops at this ratio to the least error so far


def score_parts(found: Influence, settings: Curation) -> tuple[Array, Array]:
    """The two weighted terms of a ranking's score."""

    def standardise(values: Array) -> Array:
        return (values - values.mean()) / (values.std() or 1.0)

    harm = found.safety if settings.sign == "printed" else -found.safety
    # The root keeps a few gross faults from flattening every other row's score to zero.
    own = np.sqrt(found.own) if settings.relative else found.own
    return settings.safety_weight * standardise(harm), settings.self_weight * standardise(own)


@dataclass(frozen=True)
class Curated:
    """What curation decided about each row, and the predictors before and after.

    Attributes:
        harmful, redundant: the rows removed for either reason.
        trials: ρ, the pruned share and the validation error of each removal that was tried.
        uncurated, curated: from the same seed, steps and trusted rows, and calibrated on the same
            rows. If nothing was removed, they are the same.
        shares: the share of the rows that each round took for faulty; empty for a ranking.
        systematic: the harmful rows that agree with each other; `None` for a ranking.
    """

    influence: Influence
    score: Array
    harmful: Mask
    redundant: Mask
    trials: list[tuple[float, float, float]]
    uncurated: Predictor
    curated: Predictor
    shares: tuple[float, ...] = ()
    systematic: Mask | None = None

    @property
    def removed(self) -> Mask:
        return self.harmful | self.redundant


class Curator:
    """Trains on subsets of `rows`, always with the same seed and budget, and each only once."""

    def __init__(
        self,
        rows: Dataset,
        domain: Domain,
        training: Training,
        seed: int = 0,
        device: str = "cpu",
        on_step: Callable[[], object] | None = None,
    ) -> None:
        if len(rows) < FEWEST_ROWS:
            raise InputError(
                f"curation needs at least {FEWEST_ROWS} training rows, got {len(rows)}"
            )
        self.rows, self.domain, self.training = rows, domain, training
        self.seed, self.device, self._on_step = seed, device, on_step
        self._trained: dict[bytes, list[Checkpoint]] = {}

    def _train(
        self, rows: Dataset, training: Training, start: Predictor | None = None
    ) -> list[Checkpoint]:
        return train(rows, self.domain, training, self.seed, self.device, self._on_step, start)

    def without(
        self, removed: Mask | None = None, extra: Dataset | None = None
    ) -> list[Checkpoint]:
        """The checkpoints of training on all rows but `removed`, and on the `extra` ones."""
        kept = np.ones(len(self.rows), bool) if removed is None else ~removed
        key = kept.tobytes() + (
            extra.situations.tobytes() + extra.labels.tobytes() if extra else b""
        )
        if key not in self._trained:
            rows = self.rows[kept]
            self._trained[key] = self._train(rows.joined(extra) if extra else rows, self.training)
        return self._trained[key]

    def judge(self, trusted: Dataset | None, traced: bool = True) -> Verdict:
        """See `rounds.judge`."""
        settings = self.domain, self.training, self.seed, self.device, self._on_step
        return judge(self.rows, trusted, *settings, traced)

    def finish(self, verdict: Verdict, removed: Mask, extra: Dataset | None) -> Predictor:
        """The model without the `removed` rows: that of the rounds, with the rest of its steps."""
        if not (verdict.found and removed.any()):
            return self.without(removed, extra)[-1].predictor
        rows = self.rows[~removed].joined(extra) if extra else self.rows[~removed]
        return self._train(rows, finish_of(self.training), verdict.predictor)[-1].predictor

    @staticmethod
    def _late(checkpoints: list[Checkpoint], settings: Curation) -> list[Checkpoint]:
        return checkpoints[int(settings.burn_in * len(checkpoints)) :]

    def attribute(self, validation: Dataset, settings: Curation) -> tuple[Influence, Array]:
        """Each row's influences and score."""
        if not settings.ranking:
            verdict = self.judge(validation)
            return verdict.influence, verdict.score
        target = (
            validation
            if settings.target == "all"
            else validation[validation.unsafe(settings.unsafe_share)]
        )
        suspects = None
        for _ in range(settings.rounds):
            checkpoints = self._late(self.without(suspects), settings)
            found = influence(
                checkpoints, self.rows, target, settings.loss, settings.relative, self.device
            )
            score = np.add(*score_parts(found, settings))
            suspects = top_share(score, _SUSPECTS)
        return found, score

    def _share_errors(
        self, score: Array, shares: tuple[float, ...], validation: Dataset
    ) -> dict[float, float]:
        """The validation error without each share of the top scores, until it clearly rises."""
        errors: dict[float, float] = {}
        for share in shares:
            model = self.without(top_share(score, share))[-1].predictor
            errors[share] = robust_error(model, validation)
            if errors[share] > _CLEARLY_WORSE * min(errors.values()):
                break
        return errors

    def _redundancy(self, model: Predictor, harmful: Mask) -> Array:
        """A row stays with a chance proportional to the length of its gradient, so that some easy
        rows remain to pin down the easy regions. (Priority sampling.)"""
        last = [Checkpoint(0, 1.0, 0.0, model)]
        own = influence(last, self.rows, self.rows[:1], "squared", device=self.device).own
        chance = 1.0 - np.random.default_rng([self.seed, 4]).random(len(own))
        return np.where(harmful, -np.inf, -np.sqrt(own) / chance)

    def curate(self, validation: Dataset, settings: Curation, trusted: bool = True) -> Curated:
        """Remove the harmful rows and, if asked, redundant ones.

        Unless they are `trusted`, the validation rows may have the same faults as the others.
        """
        if len(validation) < FEWEST_VALIDATION_ROWS:
            raise InputError(
                f"curation needs at least {FEWEST_VALIDATION_ROWS} validation rows, got {len(validation)}"
            )
        extra, held_out, shares, systematic = None, validation, [], None
        if settings.ranking:
            found, score = self.attribute(validation, settings)
            errors = self._share_errors(score, settings.rho or RANKED_SHARES, validation)
            rho = min(errors, key=errors.__getitem__)
            harmful = top_share(score, rho)
            model = self.without(harmful)[-1].predictor
        else:
            if trusted:
                extra, held_out = divide_trusted(validation, self.seed)
            verdict = self.judge(extra)
            found, score, shares = verdict.influence, verdict.score, verdict.shares
            rho = float(verdict.faulty.mean())
            rho = min(settings.rho, key=lambda share: abs(share - rho), default=rho)
            harmful = top_share(score, rho)
            model, systematic = self.finish(verdict, harmful, extra), harmful & verdict.systematic
            errors = {rho: robust_error(model, held_out)}
        before = self.without(None, extra)[-1].predictor
        errors[0.0] = robust_error(before, held_out)
        trials = [(share, 0.0, error) for share, error in sorted(errors.items())]

        options = []
        for prune in settings.prune:
            redundant, after = np.zeros_like(harmful), model
            if prune:
                redundant = top_share(self._redundancy(model, harmful), prune) & ~harmful
                if (~(harmful | redundant)).sum() < 2:
                    raise InputError(f"pruning {prune:.0%} besides the harmful rows leaves none")
                after = self.without(harmful | redundant, extra)[-1].predictor
                trials.append((rho, prune, robust_error(after, held_out)))
            options.append((redundant, after))
        redundant, after = min(options, key=lambda option: robust_error(option[1], held_out))

        if not trusted:  # faulty rows would inflate σ
            held_out = without_gross_faults(after, held_out, rho)
        before, after = (calibrate(each, held_out) for each in (before, after))
        rounds = tuple(shares), systematic
        return Curated(found, score, harmful, redundant, trials, before, after, *rounds)


def most_trainings(settings: Curation) -> int:
    """An upper bound on how many times its steps `Curator.curate` takes, for progress bars."""
    pruned = sum(share > 0.0 for share in settings.prune)
    if not settings.ranking:
        return 2 + bool(settings.rho) + pruned
    return settings.rounds + sum(share > 0.0 for share in settings.rho or RANKED_SHARES) + pruned
