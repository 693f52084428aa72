"""What can only be measured: true and predicted Φ on states, and distribution-free bounds."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from dacbf_gym.adaptation.predictor import Assessor
from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot


@dataclass(frozen=True)
class Probe:
    """Asks assessors about states, as the filter would, for a fixed set of candidates."""

    candidates: Array
    contact: float

    def loss(self, assessor: Assessor, states: Array) -> Array:
        """Φ (..., k) of states (..., 3), clipped to [0, 1] as the selector clips it."""
        flat = states.reshape(-1, 3)
        queries = np.column_stack(
            [flat, np.full(len(flat), self.contact - assessor.domain.robot.radius)]
        )
        blocks = np.array_split(queries, math.ceil(len(queries) / 128))
        loss = np.vstack([assessor.assess_candidates(b, self.candidates)[:, 0] for b in blocks])
        return loss.clip(0.0, 1.0).reshape(*states.shape[:-1], -1)


def conformal_bound(errors: Array, coverage: float, confidence: float) -> float:
    """The least order statistic that, with `confidence` over the sample, bounds a share `coverage`
    of fresh errors. Infinite if the sample is too small."""
    rank = int(stats.binom.ppf(confidence, len(errors), coverage)) + 1
    return float(np.sort(errors)[rank - 1]) if rank <= len(errors) else math.inf


def binomial_upper_bound(count: int, total: int, confidence: float) -> float:
    """The exact one-sided (Clopper-Pearson) bound on a rate."""
    return float(stats.binomtest(count, total, alternative="less").proportion_ci(confidence).high)


def grid_slope(values: Array, spacing: Array) -> float:
    """The steepest finite-difference gradient of values (n, n, n, ...) on a grid."""
    steps = [
        np.diff(values, axis=axis)[tuple(slice(len(values) - 1) for _ in range(3))]
        for axis in range(3)
    ]
    return float(
        np.sqrt(sum((step / h) ** 2 for step, h in zip(steps, spacing, strict=True))).max()
    )


def count_outcomes(
    robot: Robot, dt: float, episodes: int, seed: int, **options: object
) -> tuple[int, int]:
    """The collisions and arrivals of `goal` on fresh `random-16` layouts, behind the adaptive
    filter with the shield off."""
    from dacbf_gym.envs.vector import DynamicUnicycle2DVectorEnv
    from dacbf_gym.harness.batches import run_first_episodes
    from dacbf_gym.wrappers.vector import AdaptiveCBFFilter

    envs = DynamicUnicycle2DVectorEnv(episodes, robot=robot, dt=dt, nearest=0)
    filtered = AdaptiveCBFFilter(envs, shield=False, **options)  # type: ignore[arg-type]
    outcomes = run_first_episodes(filtered, seed)
    return int(outcomes.collision.sum()), int(outcomes.success.sum())


def count_collisions(robot: Robot, dt: float, episodes: int, seed: int, **options: object) -> int:
    """The first of `count_outcomes`."""
    return count_outcomes(robot, dt, episodes, seed, **options)[0]
