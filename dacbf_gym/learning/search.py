"""Finding the schedule: evolution strategies, in closed loop, through clutter.

With one obstacle in the scene a late swerve is free, so no label from such a scene can say when to
swerve. The schedule is therefore judged by whole episodes, with the predictor's cuts in the loop.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dacbf_gym.adaptation import grid
from dacbf_gym.adaptation.features import encounter
from dacbf_gym.adaptation.per_obstacle import PerObstacle, select
from dacbf_gym.adaptation.predictor import Domain, Predictor, situations_of
from dacbf_gym.adaptation.schedule import SIZE, plain_gain, relative_gain, schedule_inputs
from dacbf_gym.adaptation.selector import Selector
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.robot import Robot
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.jit.threads import core_count
from dacbf_gym.layouts.catalogue import random_16
from dacbf_gym.layouts.families import LayoutFamily
from dacbf_gym.learning.driving import Courses, Yardstick

_LEVELS = 12  # preferences at which the selector's answer is worked out beforehand
_STEPS = 4000  # filter steps per trial
_FINAL_TRIALS = 100
_OTHER_FAMILIES = ("forest", "corridor", "narrow-gap")
_SEARCH_STREAM = 7  # keeps these layouts apart from those of any integer seed


@dataclass(frozen=True)
class Search:
    """How the schedule is searched for.

    Attributes:
        generations: steps of Adam.
        pairs: mirrored perturbations per generation. Each is tried on one robot.
        spread: the perturbations' standard deviation.
        learning_rate: Adam's, which falls to zero along a cosine.
        robots: how many are drawn, if the predictor serves a range of them.
    """

    generations: int = 100
    pairs: int = 48
    spread: float = 0.05
    learning_rate: float = 0.01
    robots: int = 96

    @classmethod
    def for_domain(cls, domain: Domain) -> "Search":
        """One robot starts from the shipped schedule. A range of them starts from a plain rule."""
        return cls() if domain.robots is None else cls(generations=500, learning_rate=0.01)


@functools.cache
def search_courses(seed: int) -> Courses:
    """Nine tenths `random-16`, and the rest from the other families that `goal` can get through."""
    rng = np.random.default_rng([seed, _SEARCH_STREAM])
    others = [LayoutFamily(name, rng.uniform(0.1, 0.6))(rng) for name in _OTHER_FAMILIES * 40]
    return Courses.of([random_16(rng) for _ in range(4000)] + others * 4)


class Track:
    """One robot, made ready to try many schedules."""

    def __init__(
        self, predictor: Predictor, robot: Robot, dt: float, selector: Selector, courses: Courses
    ) -> None:
        predictor, self.courses = predictor.for_robot(robot, dt), courses
        self.domain, source = predictor.domain, PerObstacle(predictor, selector, True)
        self.filters = [SafetyFilter(robot, dt, source, shield=shield) for shield in (True, False)]
        self.top, self.gate = source.top, selector.gate
        queries = grid.node_queries(self.domain)
        met = encounter(situations_of(queries, source.pairs[:1], robot), self.domain.robot_row)
        self.inputs, self.plain = schedule_inputs(met), plain_gain(met).astype(np.float32)
        channels = predictor.assess_candidates(queries, source.pairs)
        self.levels = np.linspace(np.log(source.pairs.min()) - 0.5, np.log(self.top) + 0.5, _LEVELS)
        answers = [
            select(selector, self.domain, source.pairs, channels, np.full(len(queries), level))[0]
            for level in self.levels
        ]
        self.times = (1.0 / np.stack(answers, axis=1)).astype(np.float32).reshape(-1, 2)

        self.yardstick = Yardstick.of(robot, dt, courses)
        self.episodes = max(round(_STEPS * dt / self.yardstick.empty), 1)

    def table(self, weights: Array) -> Floats32:
        """What `PerObstacle` would tabulate for this schedule, to within an interpolation."""
        wish = self.plain + relative_gain(weights, self.inputs)
        first, step = float(self.levels[0]), float(self.levels[1] - self.levels[0])
        place = ((wish - first) / step).clip(0.0, _LEVELS - 1.001)
        below = np.floor(place)
        rows = below.astype(np.intp) + _LEVELS * np.arange(len(wish))
        low, high = self.times.take(rows, axis=0), self.times.take(rows + 1, axis=0)
        table, nodes = grid.new_table(self.domain, self.top, self.gate)
        nodes["time0"], nodes["time1"] = (low + (place - below)[:, None] * (high - low)).T
        return table

    def costs(self, weights: Array, chosen: NDArray[np.int64], shield: bool) -> Array:
        return self.yardstick.costs(self.filters[not shield], chosen, self.table(weights))


def evolve(
    tracks: Sequence[Track],
    start: Array,
    settings: Search,
    seed: int = 0,
    on_generation: Callable[[], object] | None = None,
) -> Array:
    """The weights after the search. Half of the trials run without the shield."""
    rng, weights = np.random.default_rng([seed, _SEARCH_STREAM, 1]), start.copy()
    first, second = np.zeros(SIZE), np.zeros(SIZE)

    def slope(track: Track, change: Array, chosen: NDArray[np.int64], shield: bool) -> float:
        plus, minus = (track.costs(weights + sign * change, chosen, shield) for sign in (1.0, -1.0))
        # Most differences are small, and a few are large because the robot passed something on the
        # other side. Tempering those takes much of the noise out of the gradient.
        return float(((plus - minus) / np.sqrt(np.abs(plus - minus) + 0.1)).sum())

    with ThreadPoolExecutor(core_count()) as pool, threadpool_limits(1):
        for done in range(1, settings.generations + 1):
            tried = [tracks[i] for i in rng.integers(len(tracks), size=settings.pairs)]
            changes = settings.spread * rng.standard_normal((settings.pairs, SIZE))
            chosen = [rng.integers(len(t.courses), size=t.episodes) for t in tried]
            slopes = pool.map(slope, tried, changes, chosen, rng.random(len(tried)) < 0.5)
            gradient = np.fromiter(slopes, float) @ changes
            first, second = 0.9 * first + 0.1 * gradient, 0.99 * second + 0.01 * gradient**2
            direction = first / (1.0 - 0.9**done) / np.sqrt(second / (1.0 - 0.99**done) + 1e-12)
            fading = 0.5 + 0.5 * np.cos(np.pi * done / (settings.generations + 1))
            weights -= settings.learning_rate * fading * direction
            if on_generation:
                on_generation()
    return weights


def with_schedule(predictor: Predictor, weights: Sequence[float] | Array) -> Predictor:
    """The same network with another schedule."""
    schedule = tuple(round(float(weight), 6) for weight in weights)
    return replace(predictor, domain=replace(predictor.domain, schedule=schedule))


def search_schedule(
    predictor: Predictor,
    settings: Search | None = None,
    seed: int = 0,
    on_generation: Callable[[], object] | None = None,
    selector: Selector | None = None,
) -> Predictor:
    """The predictor with its schedule improved, for its own robot or its range of robots."""
    settings, domain = settings or Search.for_domain(predictor.domain), predictor.domain
    robots = [(domain.robot, domain.dt)]
    if domain.robots is not None:
        rng = np.random.default_rng([seed, _SEARCH_STREAM, 2])
        robots += [domain.robots.draw(rng) for _ in range(settings.robots)]
    courses = search_courses(seed)
    tracks = [Track(predictor, *robot, selector or Selector(), courses) for robot in robots]
    tracks += tracks[:1] * (len(tracks) // 5)  # the predictor's own robot is the one most used
    start = np.array(domain.schedule)
    found = evolve(tracks, start, settings, seed, on_generation)

    def cost(weights: Array) -> float:
        rng, share = (
            np.random.default_rng([seed, _SEARCH_STREAM, 3]),
            -(-_FINAL_TRIALS // len(tracks)),
        )
        return sum(
            track.costs(
                weights, rng.integers(len(courses), size=share * track.episodes), shield
            ).mean()
            for track in tracks
            for shield in (True, False)
        )

    return with_schedule(predictor, min(start, found, key=cost))  # a short search can do harm
