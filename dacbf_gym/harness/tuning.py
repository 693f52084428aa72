"""The baselines' numbers, tuned for each robot on layouts of their own.

They minimise what the search for DA-CBF's schedule does: the time that `goal` loses, with a price
on not arriving and a higher one on colliding.
"""

import contextlib
import functools
import hashlib
import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dacbf_gym.adaptation.rule import GainRule
from dacbf_gym.adaptation.scales import gain_range, typical_rate
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.files.storage import cache_folder, write_json
from dacbf_gym.filters.optimal_decay import OptimalDecayFilter
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.harness.batches import run_first_episodes, seek_in_batch
from dacbf_gym.jit.internals import source_stamp
from dacbf_gym.layouts.catalogue import random_16
from dacbf_gym.learning.driving import Courses, Yardstick

__all__ = ["BASELINES", "best_gains", "run_first_episodes", "seek_in_batch", "tuned"]

Numbers = tuple[float, ...]
TUNING_SEED, TUNING_EPISODES = 1_000_000_000, 512
_TRIAL_STEPS = 200_000  # a slow robot or a short Δt gets fewer episodes, but at least a quarter
_TRIALS_PER_NUMBER = 16
_VERSION = 2  # raise it whenever the search changes


@dataclass(frozen=True)
class Baseline:
    """A filter with a few positive numbers.

    Attributes:
        make: `(numbers, robot, dt, **options) -> SafetyFilter`.
        grid: the numbers that a robot's search tries first.
    """

    make: Callable[..., SafetyFilter]
    grid: Callable[[Robot, float], Iterator[Numbers]]


def _pairs(robot: Robot, dt: float) -> Iterator[Numbers]:
    gains = np.geomspace(*gain_range(robot, dt), 9).tolist()
    return itertools.combinations_with_replacement(gains, 2)


def _decays(robot: Robot, dt: float) -> Iterator[Numbers]:
    """The two gains are not alike here: only γ1 is relaxed."""
    gains = np.geomspace(*gain_range(robot, dt), 6)[:5].tolist()
    return itertools.product(gains, gains, (0.01, 0.3, 10.0))


def _rules(robot: Robot, dt: float) -> Iterator[Numbers]:
    rate = min(typical_rate(robot), 0.5 / dt)
    bases = [share * rate for share in (0.35, 0.5, 0.7, 0.9)]
    return itertools.product(bases, (0.1, 0.35, 0.65), (0.3, 1.0), (0.8,))


def _fixed(numbers: Numbers, robot: Robot, dt: float, **options: object) -> SafetyFilter:
    return SafetyFilter.fixed(robot, (numbers[0], numbers[1]), dt, **options)


def _optimal_decay(numbers: Numbers, robot: Robot, dt: float, **options: object) -> SafetyFilter:
    return OptimalDecayFilter(robot, dt, (numbers[0], numbers[1]), numbers[2], **options)


def _rule(numbers: Numbers, robot: Robot, dt: float, **options: object) -> SafetyFilter:
    base, slope, bonus, onset = numbers
    return SafetyFilter(robot, dt, GainRule(base, slope, bonus, min(onset, 0.99)), **options)


BASELINES = {
    "fixed-best": Baseline(_fixed, _pairs),
    "optimal-decay": Baseline(_optimal_decay, _decays),
    "rule": Baseline(_rule, _rules),
}


@functools.cache
def _courses(count: int) -> Courses:
    return Courses.of([random_16(np.random.default_rng(TUNING_SEED + i)) for i in range(count)])


def _search(baseline: Baseline, robot: Robot, shield: bool, dt: float) -> Numbers:
    """The grid on a quarter of the layouts, and then Nelder and Mead's method on all."""
    from scipy.optimize import minimize

    yardstick = Yardstick.of(robot, dt, _courses(TUNING_EPISODES))
    count = int(np.clip(_TRIAL_STEPS * dt / yardstick.empty, TUNING_EPISODES / 4, TUNING_EPISODES))

    def cost(numbers: Numbers, episodes: int = count) -> float:
        safety = baseline.make(numbers, robot, dt, shield=shield)
        return float(yardstick.costs(safety, np.arange(episodes)).mean())

    finalists = sorted(baseline.grid(robot, dt), key=lambda numbers: cost(numbers, count // 4))[:4]
    start = np.log(min(finalists, key=cost))
    simplex = np.vstack([start, start + 0.25 * np.eye(len(start))])
    limits = {"initial_simplex": simplex, "maxfev": _TRIALS_PER_NUMBER * len(start), "xatol": 0.02}

    def rounded(logs: np.ndarray) -> Numbers:
        return tuple(float(f"{number:.3g}") for number in np.exp(logs))

    found = minimize(lambda logs: cost(rounded(logs)), start, method="Nelder-Mead", options=limits)
    return rounded(found.x)


@functools.cache
def tuned(name: str, robot: Robot, shield: bool = True, dt: float = DEFAULT_DT) -> Numbers:
    """The best numbers of one of the `BASELINES`. They are kept in the user's cache folder."""
    key = repr((robot, shield, dt, _VERSION, TUNING_SEED, TUNING_EPISODES, source_stamp()))
    path = cache_folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return tuple(map(float, json.loads(path.read_text())))
    best = _search(BASELINES[name], robot, shield, dt)
    with contextlib.suppress(OSError):
        write_json(path, best)
    return best


def best_gains(robot: Robot, shield: bool = True, dt: float = DEFAULT_DT) -> tuple[float, float]:
    """The gains of `fixed-best`, the smaller first."""
    gamma0, gamma1 = sorted(tuned("fixed-best", robot, shield, dt))
    return gamma0, gamma1
