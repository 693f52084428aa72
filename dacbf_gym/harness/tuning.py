"""The baselines' numbers, tuned for each robot on layouts of their own.

They minimise what the search for DA-CBF's schedule does: the time that `goal` loses, with a price
on not arriving and a higher one on colliding.
"""

import contextlib
import functools
import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.rule import GainRule
from dacbf_gym.adaptation.scales import gain_range, typical_rate
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.files.storage import cache_folder, write_json
from dacbf_gym.filters.optimal_decay import OptimalDecayFilter
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.harness.batches import run_first_episodes, seek_in_batch
from dacbf_gym.jit.cache import source_stamp
from dacbf_gym.layouts.catalogue import random_16
from dacbf_gym.learning.driving import Courses, Yardstick
from dacbf_gym.learning.evolution import Cost, Evolution

__all__ = ["BASELINES", "best_gains", "run_first_episodes", "seek_in_batch", "tuned"]

Numbers = tuple[float, ...]
TUNING_SEED, TUNING_EPISODES = 1_000_000_000, 512
_STEPS_PER_LAYOUT = 400  # a slow robot or a short Δt gets fewer episodes, but at least an eighth
_TRIALS = 16  # into which the episodes are split
_GENERATIONS_PER_NUMBER = 10
_VERSION = 4  # raise it whenever the search changes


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
    """Along the valley in which a higher slope makes up for a lower base."""
    rate = min(typical_rate(robot), 0.5 / dt)
    valley = (0.95, 0.1), (0.7, 0.35), (0.5, 0.65), (0.35, 0.95), (0.25, 1.2)
    for (base, slope), level, bonus, onset in itertools.product(
        valley, (0.75, 1.0, 1.3), (0.3, 1.0), (0.3, 0.8)
    ):
        yield base * level * rate, slope, bonus, onset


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


class _Trials:
    """One baseline on one robot's tuning layouts."""

    def __init__(self, name: str, robot: Robot, shield: bool, dt: float) -> None:
        self.make = functools.partial(BASELINES[name].make, robot=robot, dt=dt, shield=shield)
        self.yardstick = Yardstick.of(robot, dt, _courses(TUNING_EPISODES))
        share = np.clip(_STEPS_PER_LAYOUT * dt / self.yardstick.empty, 1 / 8, 1.0)
        self.most = round(share * TUNING_EPISODES)
        self.few = max(self.most // _TRIALS, 4)

    def cost(self, numbers: Numbers, chosen: NDArray[np.int64]) -> float:
        return float(self.yardstick.costs(self.make(numbers), chosen).mean())

    def ranked(self, candidates: Iterable[Numbers], episodes: int) -> list[Numbers]:
        return sorted(candidates, key=lambda numbers: self.cost(numbers, np.arange(episodes)))


def _rounded(numbers: Iterable[float]) -> Numbers:
    return tuple(float(f"{number:.3g}") for number in numbers)


@functools.cache
def _finalists(name: str, robot: Robot, shield: bool, dt: float) -> tuple[Numbers, Numbers]:
    """The best of the grid, and what the schedule's evolution strategy makes of it."""
    trials, rng = _Trials(name, robot, shield, dt), np.random.default_rng(TUNING_SEED)
    leaders = trials.ranked(BASELINES[name].grid(robot, dt), trials.few)[:6]
    start = _rounded(trials.ranked(leaders, 4 * trials.few)[0])

    def cost_in(_: int) -> Cost:
        chosen = rng.integers(TUNING_EPISODES, size=trials.few)
        return lambda logs: trials.cost(tuple(np.exp(logs).tolist()), chosen)

    size = len(start)
    evolution = Evolution(size, size + 1, 0.2, rng)
    found = evolution.run(cost_in, np.log(start), _GENERATIONS_PER_NUMBER * size, 0.25)
    return start, _rounded(np.exp(found))


@functools.cache
def tuned(name: str, robot: Robot, shield: bool = True, dt: float = DEFAULT_DT) -> Numbers:
    """The best numbers of one of the `BASELINES`. They are kept in the user's cache folder.

    Searches are noisy, so what was found for the other shield setting competes too. A robot with
    a footprint or another drive gets those of its barrier's disc on a differential drive.
    """
    robot = robot.as_disc()
    key = repr((robot, shield, dt, _VERSION, TUNING_SEED, TUNING_EPISODES, source_stamp()))
    path = cache_folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return tuple(map(float, json.loads(path.read_text())))
    finalists = {each for on in (True, False) for each in _finalists(name, robot, on, dt)}
    trials = _Trials(name, robot, shield, dt)
    best = trials.ranked(sorted(finalists), trials.most)[0]
    with contextlib.suppress(OSError):
        write_json(path, best)
    return best


def best_gains(robot: Robot, shield: bool = True, dt: float = DEFAULT_DT) -> tuple[float, float]:
    """The gains of `fixed-best`, the smaller first."""
    gamma0, gamma1 = sorted(tuned("fixed-best", robot, shield, dt))
    return gamma0, gamma1
