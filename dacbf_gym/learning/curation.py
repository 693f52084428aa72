"""Curation: score the rows, remove the worst, retrain."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.predictor import Domain, Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.evaluation import calibrate, robust_error, without_gross_faults
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.tracin import Influence, influence
from dacbf_gym.learning.training import Checkpoint, train

Mask = NDArray[np.bool_]
FEWEST_ROWS = 20
_SUSPECTS = 0.1  # the share that is left out when rows are scored again
_CLEARLY_WORSE = 1.1  # the search for ρ stops at this ratio to the least error so far


def top_share(scores: Array, share: float) -> Mask:
    """Marks the `share` of rows with the highest scores."""
    mask = np.zeros(len(scores), bool)
    mask[np.argsort(-scores, kind="stable")[: round(share * len(scores))]] = True
    return mask


def score_parts(found: Influence, settings: Curation) -> tuple[Array, Array]:
    """The two weighted terms of the score."""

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
    """

    influence: Influence
    score: Array
    harmful: Mask
    redundant: Mask
    trials: list[tuple[float, float, float]]
    uncurated: Predictor
    curated: Predictor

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
        self.rows, self.seed, self.device = rows, seed, device
        self._train = lambda kept: train(kept, domain, training, seed, device, on_step)
        self._trained: dict[bytes, list[Checkpoint]] = {}

    def without(self, removed: Mask | None = None) -> list[Checkpoint]:
        """The checkpoints of training on all rows but `removed`."""
        kept = np.ones(len(self.rows), bool) if removed is None else ~removed
        if (key := kept.tobytes()) not in self._trained:
            self._trained[key] = self._train(self.rows[kept])
        return self._trained[key]

    @staticmethod
    def _late(checkpoints: list[Checkpoint], settings: Curation) -> list[Checkpoint]:
        return checkpoints[int(settings.burn_in * len(checkpoints)) :]

    def attribute(self, validation: Dataset, settings: Curation) -> tuple[Influence, Array]:
        """Each row's influences and score."""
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

    def curate(self, validation: Dataset, settings: Curation) -> Curated:
        """Choose ρ and then the pruned share, each by the `robust_error` on `validation`."""
        if len(validation) < 5:
            raise InputError(f"curation needs at least 5 validation rows, got {len(validation)}")
        found, score = self.attribute(validation, settings)
        errors: dict[tuple[float, float], float] = {}

        @functools.cache
        def redundancy(rho: float) -> Array:
            # A row stays with a chance proportional to the length of its gradient, so that some
            # easy rows remain to pin down the easy regions. (Priority sampling.)
            late = self._late(self.without(top_share(score, rho)), settings)
            own = influence(late, self.rows, validation[:1], "squared", device=self.device).own
            return -np.sqrt(own) / (1.0 - np.random.default_rng([self.seed, 4]).random(len(own)))

        def masks(rho: float, prune: float) -> tuple[Mask, Mask]:
            harmful = top_share(score, rho)
            return harmful, top_share(
                np.where(harmful, -np.inf, redundancy(rho) if prune else 0.0), prune
            )

        def model(rho: float, prune: float) -> Predictor:
            return self.without(np.logical_or(*masks(rho, prune)))[-1].predictor

        def error(rho: float, prune: float) -> float:
            if (rho, prune) not in errors:
                errors[rho, prune] = robust_error(model(rho, prune), validation)
            return errors[rho, prune]

        rho = settings.rho[0]
        for larger in settings.rho[1:]:
            if error(rho, 0.0) * _CLEARLY_WORSE < error(larger, 0.0):
                break
            rho = min(rho, larger, key=lambda share: error(share, 0.0))
        prune = min(settings.prune, key=lambda prune: error(rho, prune))
        trials = [(*shares, value) for shares, value in errors.items()]
        # If the training rows had faults, the validation rows may too, and would inflate σ.
        before, after = calibrate(model(0.0, 0.0), validation), model(rho, prune)
        after = calibrate(after, without_gross_faults(after, validation, rho))
        return Curated(found, score, *masks(rho, prune), trials, before, after)


def most_trainings(settings: Curation) -> int:
    """An upper bound on how often `Curator.curate` trains, for progress bars."""
    return settings.rounds + sum(share > 0.0 for share in (*settings.rho, *settings.prune))
