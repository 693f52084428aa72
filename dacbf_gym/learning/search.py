"""Finding the schedule: an evolution strategy, in closed loop, through clutter.

With one obstacle in the scene a late swerve is free, so no label from such a scene can say when to
swerve. The schedule is therefore judged by whole episodes, with the predictor's cuts in the loop.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation import grid
from dacbf_gym.adaptation.per_obstacle import PerObstacle, node_times
from dacbf_gym.adaptation.predictor import Domain, Predictor
from dacbf_gym.adaptation.scales import WIDEST, RobotRange, robot_row, steady_gain, temperament
from dacbf_gym.adaptation.schedule import SIZE, blended, gains_from, plain_weights, terms
from dacbf_gym.adaptation.selector import Selector
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.robot import Robot
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.learning.driving import Yardstick, drive
from dacbf_gym.learning.evolution import Cost, Evolution
from dacbf_gym.learning.terrain import SEARCH_STREAM, Terrain

_STEPS = 14_000  # filter steps per trial on the usual layouts
_ROUGH_SHARE, _ANCHORS_ROUGH_SHARE = 0.4, 0.08  # rough episodes for each usual one
_ROUGH_TIME, _STUCK, _COLLISION = 0.15, 2.0, 16.0  # prices, in the yardstick's units
_PATIENCE = 3.5  # units that a rough episode may lose before it counts as stuck
_TOLERATED = 0.001  # the share of unshielded episodes that may collide
_CHECK, _MOST_TEMPERINGS = 40, 6  # trials' worth of steps in which that is counted
_ROUNDS = 4  # visits to each anchor
_FINEST = 0.08  # the least Δt of an anchor, times its `steady_gain`


@dataclass(frozen=True)
class Search:
    """How the schedule is searched for.

    Attributes:
        generations: for the predictor's own robot. Other anchors get a quarter.
        pairs: mirrored trials per generation.
        spread: the trials' standard deviation at first.
        learning_rate: the share of the trials' covariance that a generation renews.
        anchors: for a range of robots, how many others get a search of their own.
    """

    generations: int = 400
    pairs: int = 8
    spread: float = 0.12
    learning_rate: float = 0.04
    anchors: int = 96

    @property
    def visit(self) -> int:
        """The generations of one visit to an anchor."""
        return -(-self.generations // (4 * _ROUNDS))

    def total(self, domain: Domain) -> int:
        """The generations of all robots together."""
        return self.generations + (self.anchors * _ROUNDS * self.visit if domain.robots else 0)


def anchor_robots(robots: RobotRange, count: int, seed: int) -> list[tuple[Robot, float]]:
    """Robots that are spread over the range.

    Two thirds are the draws nearest to the centres that k-means finds. Those lie well inside, so the
    rest are the draws farthest from all before. Robots too wide for the gaps of `random-16` would
    teach nothing there, and are made narrower. A very short Δt costs many steps and changes little,
    and is made longer.
    """
    from scipy.cluster.vq import kmeans2

    def practical(robot: Robot, dt: float) -> tuple[Robot, float]:
        robot = replace(robot, radius=min(robot.radius, WIDEST))
        finest = _FINEST / steady_gain(robot.a_max, robot.w_max, robot.v_max, dt)
        return robot, min(max(dt, finest), robots.dt[1])

    rng = np.random.default_rng([seed, SEARCH_STREAM, 2])
    drawn = [practical(*robots.draw(rng)) for _ in range(2000)]
    points = temperament(np.array([robot_row(*each) for each in drawn]))
    inner = count - count // 3
    centres = kmeans2(points, inner, 30, minit="++", rng=rng)[0] if inner else ()
    chosen = [int(((points - centre) ** 2).sum(axis=1).argmin()) for centre in centres]
    while len(chosen) < count:
        chosen.append(
            int(((points[:, None] - points[chosen]) ** 2).sum(axis=2).min(axis=1).argmax())
        )
    return [drawn[i] for i in chosen]


class Heat(NamedTuple):
    """The episodes on which schedules are compared."""

    usual: NDArray[np.int64]
    rough: NDArray[np.int64]
    shield: bool


class Track:
    """One robot, made ready to try many schedules."""

    def __init__(
        self,
        predictor: Predictor,
        robot: Robot,
        dt: float,
        terrain: Terrain,
        rough_share: float = _ROUGH_SHARE,
    ) -> None:
        self.terrain, self.rough_share = terrain, rough_share
        predictor = predictor.for_robot(robot, dt)
        self.domain, source = predictor.domain, PerObstacle(predictor, Selector(), True)
        queries = grid.node_queries(self.domain)
        met, self.survivors = source.encounters(queries), source.survivors_at(queries, np.float32)
        self.terms, self.gate = terms(met), np.minimum(met.gate, source.top)
        self.boldest = node_times(self.survivors.boldest(), self.gate).T
        self.new_table = functools.partial(grid.new_table, self.domain, source.top, True, True)
        plain = vars(source)["_table"] = self.table(plain_weights())  # every drive brings its own
        self.filters = {on: SafetyFilter(robot, dt, source, shield=on) for on in (True, False)}
        self.yardstick = Yardstick.of(robot, dt, terrain.usual)
        self.episodes = max(round(_STEPS * dt / self.yardstick.empty), 4)
        # A robot that loses little on the usual layouts must not be tuned for the rough ones alone.
        typical = np.median(self.yardstick.costs(self.filters[True], np.arange(16), plain))
        self.stake = min(float(typical), 1.0)

    def table(self, weights: Array) -> Floats32:
        """What `PerObstacle` would tabulate for this schedule, to within rounding."""
        gains = self.survivors.nearest(gains_from(weights, self.terms))
        table, (nodes, bold) = self.new_table()
        nodes["time0"], nodes["time1"] = node_times(gains, self.gate).T
        bold["time0"], bold["time1"] = self.boldest
        return table

    def heat(self, rng: np.random.Generator, shield: bool, size: int = 1) -> Heat:
        """Fresh episodes, for `size` trials' worth of steps."""
        count = size * self.episodes
        usual = rng.integers(len(self.terrain.usual), size=count)
        rough = rng.integers(
            len(self.terrain.rough), size=int(self.rough_share * count + rng.random())
        )
        return Heat(usual, rough, shield)

    def cost(self, weights: Array, heat: Heat) -> float:
        """The yardstick's on the usual layouts. On rough ones even a good filter often gets stuck,
        so that costs less. Without the shield, `ram` also drives a few."""
        safety, table, stick = self.filters[heat.shield], self.table(weights), self.yardstick
        total = stick.costs(safety, heat.usual, table).sum()
        patience = stick.empty + _PATIENCE * stick.unit
        ends = drive(safety, self.terrain.rough, patience, heat.rough, data=table)
        lost = _ROUGH_TIME * (ends["time"] - stick.empty) / stick.unit
        total += self.stake * np.where(ends["success"], lost, _STUCK).sum()
        hits = ends["collision"].sum()
        if not heat.shield:
            few = heat.usual[: 1 + len(heat.usual) // 4]
            hits += drive(safety, stick.courses, stick.empty, few, True, table)["collision"].sum()
        return float(total + _COLLISION * hits) / len(heat.usual)

    def best(self, schedules: Sequence[Array], rng: np.random.Generator, size: int) -> Array:
        """The one that costs least in two fresh heats, with the shield and without."""
        heats = [self.heat(rng, shield, size) for shield in (True, False)]
        return min(schedules, key=lambda weights: sum(self.cost(weights, heat) for heat in heats))

    def tempered(self, weights: Array, rng: np.random.Generator) -> Array:
        """The schedule, made gentler until it hardly ever collides without the shield.

        A trial is too short to meet a collision that one episode in 200 has, so the search alone
        leaves a robot that is fast for its brakes with some.
        """
        safety, stick = self.filters[False], self.yardstick
        for _ in range(_MOST_TEMPERINGS):
            chosen = self.heat(rng, False, _CHECK).usual
            run = functools.partial(drive, safety, stick.courses, data=self.table(weights))
            ends = (
                run(stick.empty + 4.0 * stick.unit, chosen),
                run(2.0 * stick.empty, chosen[::2], True),
            )
            if np.concatenate(ends)["collision"].mean() <= _TOLERATED:
                break
            weights = weights + plain_weights(0.95, 0.97) - plain_weights(1.0, 1.0)
        return weights.round(5)


def improve(
    track: Track, evolution: Evolution, start: Array, generations: int, spread: float
) -> Array:
    """The weights after a search, in which every other generation has the shield off."""

    def cost_in(generation: int) -> Cost:
        return functools.partial(track.cost, heat=track.heat(evolution.rng, generation % 2 == 0))

    return evolution.run(cost_in, start, generations, spread).round(5)


def with_schedule(
    predictor: Predictor, weights: Sequence[float] | Array, anchors: Sequence[Sequence[float]] = ()
) -> Predictor:
    """The same network with another schedule: for all robots or, with `anchors`, for its own."""
    schedule, rows = tuple(map(float, weights)), tuple(tuple(map(float, row)) for row in anchors)
    return replace(predictor, domain=replace(predictor.domain, schedule=schedule, anchors=rows))


def _plain_schedules() -> list[Array]:
    """From constant gains to those that mostly follow the gate, and some that are skewed."""
    along = (
        (0.8, 0.0),
        (1.0, 0.0),
        (1.25, 0.0),
        (0.65, 0.4),
        (0.85, 0.4),
        (0.4, 0.75),
        (0.5, 0.75),
    )
    skewed = (0.3, 0.3, 3.0), (0.45, 0.0, 3.0), (0.45, 0.3, 1.5), (0.7, 0.0, 1.5)
    return [plain_weights(*each) for each in (*along, *skewed)]


def _search_anchors(
    predictor: Predictor, own: Array, evolution: Evolution, settings: Search, seed: int
) -> Array:
    """Rows of `ROBOT_COLUMNS` and weights, the predictor's own robot first.

    Robots need such different schedules that one search for all leaves the fast ones worse off than
    they start. So each anchor has its own, in rounds that begin where its neighbours have got to.
    """
    domain, terrain = predictor.domain, Terrain.of(seed)
    assert domain.robots is not None
    robots = anchor_robots(domain.robots, settings.anchors, seed)
    tracks = [Track(predictor, *robot, terrain, _ANCHORS_ROUGH_SHARE) for robot in robots]
    anchors = np.append(domain.robot_row, own)[None]
    for turn in range(_ROUNDS):
        rows = [anchors[0]]
        for track in tracks:
            start = blended(anchors, track.domain.robot_row)
            if turn == 0:
                start = track.best([start, *_plain_schedules()], evolution.rng, 1)
            spread = settings.spread * (1.0 - 0.1 * turn)
            found = improve(track, evolution, start, settings.visit, spread)
            found = track.best([start, found], evolution.rng, 4)
            if turn == _ROUNDS - 1:
                found = track.tempered(found, evolution.rng)
            rows.append(np.append(track.domain.robot_row, found))
        anchors = np.array(rows)
    return anchors


def search_schedule(
    predictor: Predictor,
    settings: Search | None = None,
    seed: int = 0,
    on_generation: Callable[[], object] | None = None,
) -> Predictor:
    """The predictor with its schedule improved, for its own robot or its range of robots.

    The search starts from the best of its schedule and some plain ones, and keeps that if what it
    finds is no better on other layouts.
    """
    settings, domain, terrain = settings or Search(), predictor.domain, Terrain.of(seed)
    rng = np.random.default_rng([seed, SEARCH_STREAM, 1])
    evolution = Evolution(SIZE, settings.pairs, settings.learning_rate, rng, on_generation)
    track = Track(predictor, domain.robot, domain.dt, terrain)
    given = [np.array(domain.schedule)] if len(domain.schedule or ()) == SIZE else []
    start = track.best([*given, *_plain_schedules()], rng, 2)
    found = improve(track, evolution, start, settings.generations, settings.spread)
    own = track.tempered(track.best([start, found], rng, 16), rng)
    if domain.robots is None:
        return with_schedule(predictor, own)
    anchors = _search_anchors(predictor, own, evolution, settings, seed)
    return with_schedule(predictor, own, anchors.tolist())
