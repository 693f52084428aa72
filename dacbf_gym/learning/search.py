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
from dacbf_gym.adaptation.scales import RobotRange, robot_row, temperament
from dacbf_gym.adaptation.schedule import SIZE, plain_gain, relative_gain, schedule_inputs
from dacbf_gym.adaptation.selector import Selector
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.robot import Robot
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.jit.threads import core_count
from dacbf_gym.layouts.catalogue import random_16
from dacbf_gym.learning.driving import Courses, Yardstick

_LEVELS = 12  # preferences at which the selector's answer is worked out beforehand
_STEPS = 4000  # filter steps per trial
_FINAL_TRIALS = 30
_WIDEST = 0.3  # radius, m
_SEARCH_STREAM = 7  # keeps these layouts apart from those of any integer seed


@dataclass(frozen=True)
class Search:
    """How the schedule is searched for.

    Attributes:
        generations: steps of Adam for the predictor's own robot. Other anchors get a third.
        pairs: mirrored perturbations per generation.
        spread: the perturbations' standard deviation.
        learning_rate: Adam's, which falls to zero along a cosine.
        anchors: for a range of robots, how many others get a search of their own.
    """

    generations: int = 150
    pairs: int = 24
    spread: float = 0.05
    learning_rate: float = 0.015
    anchors: int = 24

    def total(self, domain: Domain) -> int:
        """The generations of all robots together."""
        others = self.anchors if domain.robots else 0
        return self.generations + others * -(-self.generations // 3)


@functools.cache
def search_courses(seed: int) -> Courses:
    rng = np.random.default_rng([seed, _SEARCH_STREAM])
    return Courses.of([random_16(rng) for _ in range(4000)])


def anchor_robots(robots: RobotRange, count: int, seed: int) -> list[tuple[Robot, float]]:
    """Robots that are spread over the range.

    Two thirds are the draws nearest to the centres that k-means finds. Those lie well inside, so the
    rest are the draws farthest from all before. Robots too wide for the gaps of `random-16` would
    teach nothing there, and are made narrower.
    """
    from scipy.cluster.vq import kmeans2

    rng = np.random.default_rng([seed, _SEARCH_STREAM, 2])
    drawn = [robots.draw(rng) for _ in range(2000)]
    drawn = [(replace(robot, radius=min(robot.radius, _WIDEST)), dt) for robot, dt in drawn]
    points = temperament(np.array([robot_row(*each) for each in drawn]))
    inner = count - count // 3
    centres = kmeans2(points, inner, 30, minit="++", rng=rng)[0] if inner else ()
    chosen = [int(((points - centre) ** 2).sum(axis=1).argmin()) for centre in centres]
    while len(chosen) < count:
        chosen.append(
            int(((points[:, None] - points[chosen]) ** 2).sum(axis=2).min(axis=1).argmax())
        )
    return [drawn[i] for i in chosen]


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
    track: Track,
    start: Array,
    settings: Search,
    seed: int = 0,
    on_generation: Callable[[], object] | None = None,
) -> Array:
    """The weights after the search, or `start` if those are no better on other layouts.

    Half of the trials run without the shield.
    """
    rng, weights = np.random.default_rng([seed, _SEARCH_STREAM, 1]), start.copy()
    first, second = np.zeros(SIZE), np.zeros(SIZE)

    def slope(change: Array, chosen: NDArray[np.int64], shield: bool) -> float:
        plus, minus = (track.costs(weights + sign * change, chosen, shield) for sign in (1.0, -1.0))
        return float((plus - minus).sum())

    with ThreadPoolExecutor(core_count()) as pool, threadpool_limits(1):
        for done in range(1, settings.generations + 1):
            changes = settings.spread * rng.standard_normal((settings.pairs, SIZE))
            chosen = rng.integers(len(track.courses), size=(settings.pairs, track.episodes))
            slopes = pool.map(slope, changes, chosen, rng.random(settings.pairs) < 0.5)
            gradient = np.fromiter(slopes, float) @ changes
            first, second = 0.9 * first + 0.1 * gradient, 0.99 * second + 0.01 * gradient**2
            direction = first / (1.0 - 0.9**done) / np.sqrt(second / (1.0 - 0.99**done) + 1e-12)
            fading = 0.5 + 0.5 * np.cos(np.pi * done / (settings.generations + 1))
            weights -= settings.learning_rate * fading * direction
            if on_generation:
                on_generation()
    final = rng.integers(len(track.courses), size=max(_FINAL_TRIALS * track.episodes, 100))
    return min(
        start, weights, key=lambda w: sum(track.costs(w, final, s).sum() for s in (True, False))
    )


def with_schedule(
    predictor: Predictor, weights: Sequence[float] | Array, anchors: Sequence[Sequence[float]] = ()
) -> Predictor:
    """The same network with another schedule: for all robots or, with `anchors`, for its own."""
    schedule, rows = tuple(map(float, weights)), tuple(tuple(map(float, row)) for row in anchors)
    return replace(predictor, domain=replace(predictor.domain, schedule=schedule, anchors=rows))


def search_schedule(
    predictor: Predictor,
    settings: Search | None = None,
    seed: int = 0,
    on_generation: Callable[[], object] | None = None,
) -> Predictor:
    """The predictor with its schedule improved, for its own robot or its range of robots.

    Each anchor robot has a search of its own. Robots need such different schedules that one search
    for all leaves the fast ones worse off than they start.
    """
    settings, domain = settings or Search(), predictor.domain
    shorter = replace(settings, generations=-(-settings.generations // 3))
    searches = [((domain.robot, domain.dt), settings)]
    if domain.robots is not None:
        searches += [
            (each, shorter) for each in anchor_robots(domain.robots, settings.anchors, seed)
        ]
    anchors = []
    for robot, budget in searches:
        track = Track(predictor, *robot, Selector(), search_courses(seed))
        weights = evolve(track, np.array(domain.schedule), budget, seed, on_generation)
        anchors.append([*robot_row(*robot), *weights.round(5)])
    return with_schedule(predictor, anchors[0][-SIZE:], anchors if domain.robots else ())
