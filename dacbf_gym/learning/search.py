"""Finding the schedule: an evolution strategy, in closed loop, through clutter.

With one obstacle in the scene a late swerve is free, so no label from such a scene can say when to
swerve. The schedule is therefore judged by whole episodes, with the predictor's cuts in the loop.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from dacbf_gym.adaptation.predictor import Domain, Predictor
from dacbf_gym.adaptation.scales import (
    WIDEST,
    RobotRange,
    robot_row,
    schedule_coordinates,
    steady_gain,
)
from dacbf_gym.adaptation.schedule import SIZE, blended, plain_weights
from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot
from dacbf_gym.learning.evolution import Cost, Evolution
from dacbf_gym.learning.terrain import SEARCH_STREAM, Terrain
from dacbf_gym.learning.track import Track

_ANCHORS_ROUGH_SHARE = 0.08  # rough episodes for each usual one
_ROUNDS = 2  # visits to each anchor
_CLEARLY = 0.98  # a plain schedule must cost less than this share of a blend to show a hole
_ALARMING = 0.004  # the share of unshielded episodes that must collide to show one
_FINEST = 0.08  # the least Δt of an anchor, times its `steady_gain`


@dataclass(frozen=True)
class Search:
    """How the schedule is searched for.

    Attributes:
        generations: for the predictor's own robot. Other anchors get a tenth.
        pairs: mirrored trials per generation.
        spread: the trials' standard deviation at first.
        learning_rate: the share of the trials' covariance that a generation renews.
        anchors: for a range of robots, how many others get a search of their own.
        probes: how many further robots try their blend, and get a search if it fails them.
    """

    generations: int = 100
    pairs: int = 8
    spread: float = 0.12
    learning_rate: float = 0.04
    anchors: int = 24
    probes: int = 16

    @property
    def visit(self) -> int:
        """The generations of one visit to an anchor."""
        return -(-self.generations // (10 * _ROUNDS))

    def total(self, domain: Domain) -> int:
        """The generations of all robots together, with the two visits that a probe may skip."""
        visits = self.anchors * _ROUNDS + 2 * self.probes if domain.robots else 0
        return self.generations + visits * self.visit


def _practical(robots: RobotRange, rng: np.random.Generator) -> tuple[Robot, float]:
    """A draw. A robot too wide for the gaps of `random-16` would teach nothing there, and is made
    narrower. A very short Δt costs many steps and changes little, and is made longer."""
    robot, dt = robots.draw(rng)
    finest = _FINEST / steady_gain(robot.a_max, robot.w_max, robot.v_max, dt)
    return replace(robot, radius=min(robot.radius, WIDEST)), min(max(dt, finest), robots.dt[1])


def anchor_robots(robots: RobotRange, count: int, seed: int) -> list[tuple[Robot, float]]:
    """Robots that are spread over the range.

    Two thirds are the draws nearest to the centres that k-means finds. Those lie well inside, so the
    rest are the draws farthest from all before.
    """
    from scipy.cluster.vq import kmeans2

    rng = np.random.default_rng([seed, SEARCH_STREAM, 2])
    drawn = [_practical(robots, rng) for _ in range(2000)]
    points = schedule_coordinates(np.array([robot_row(*each) for each in drawn]))
    inner = count - count // 3
    centres = kmeans2(points, inner, 30, minit="++", rng=rng)[0] if inner else ()
    chosen = [int(((points - centre) ** 2).sum(axis=1).argmin()) for centre in centres]
    while len(chosen) < count:
        chosen.append(
            int(((points[:, None] - points[chosen]) ** 2).sum(axis=2).min(axis=1).argmax())
        )
    return [drawn[i] for i in chosen]


def improve(
    track: Track, evolution: Evolution, start: Array, generations: int, spread: float
) -> Array:
    """The weights after a search, in which every other generation has the shield off."""

    def cost_in(generation: int) -> Cost:
        return functools.partial(track.cost, heat=track.heat(evolution.rng, generation % 2 == 0))

    return evolution.run(cost_in, start, generations, spread).round(5)


def _better(
    track: Track,
    evolution: Evolution,
    start: Array,
    generations: int,
    spread: float,
    size: int = 4,
) -> Array:
    """What a search finds, or its start if that does as well in fresh heats of this `size`."""
    found = improve(track, evolution, start, generations, spread)
    return track.best([start, found], evolution.rng, size)


def with_schedule(
    predictor: Predictor, weights: Sequence[float] | Array, anchors: Sequence[Sequence[float]] = ()
) -> Predictor:
    """The same network with another schedule: for all robots or, with `anchors`, for its own."""
    schedule, rows = tuple(map(float, weights)), tuple(tuple(map(float, row)) for row in anchors)
    return replace(predictor, domain=replace(predictor.domain, schedule=schedule, anchors=rows))


def _plain_schedules() -> list[Array]:
    """From gentle to bold: constant gains, and those that also follow the gate."""
    pairs = (1.2, 0.0), (2.0, 0.0), (3.0, 0.0), (0.6, 0.75), (1.0, 0.75), (2.0, 0.75), (4.0, 0.75)
    return [plain_weights(*each) for each in pairs]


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
            found = _better(track, evolution, start, settings.visit, spread)
            if turn == _ROUNDS - 1:
                found = track.tempered(found, evolution.rng)
            rows.append(np.append(track.domain.robot_row, found))
        anchors = np.array(rows)
    return anchors


def _fill_holes(
    predictor: Predictor, anchors: Array, evolution: Evolution, settings: Search, seed: int
) -> Array:
    """The anchors, and after them the probes that their blend failed.

    Between anchors whose schedules work in different ways, the blend may work in neither. It then
    loses to a plain schedule, or collides without the shield.
    """
    robots, terrain, rng = predictor.domain.robots, Terrain.of(seed), evolution.rng
    assert robots is not None
    draws = np.random.default_rng([seed, SEARCH_STREAM, 3])
    for _ in range(settings.probes):
        track = Track(predictor, *_practical(robots, draws), terrain, _ANCHORS_ROUGH_SHARE)
        blend = blended(anchors, track.domain.robot_row)
        plain, heat = track.best(_plain_schedules(), rng, 1), track.heat(rng, True, 12)
        slow = track.cost(plain, heat) < _CLEARLY * track.cost(blend, heat)
        if slow or track.collides(blend, rng, _ALARMING):
            start, spread = plain if slow else blend, 0.7 * settings.spread
            found = track.tempered(
                _better(track, evolution, start, 2 * settings.visit, spread), rng
            )
            anchors = np.vstack([anchors, np.append(track.domain.robot_row, found)])
        else:
            evolution.skip(2 * settings.visit)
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
    found = _better(track, evolution, start, settings.generations, settings.spread, 16)
    own = track.tempered(found, rng)
    if domain.robots is None:
        return with_schedule(predictor, own)
    anchors = _search_anchors(predictor, own, evolution, settings, seed)
    anchors = _fill_holes(predictor, anchors, evolution, settings, seed)
    return with_schedule(predictor, own, anchors.tolist())


def searched_pair(
    curated: Predictor,
    uncurated: Predictor,
    settings: Search,
    seed: int = 0,
    on_generation: Callable[[], object] | None = None,
) -> tuple[Predictor, Predictor]:
    """Both, with a schedule that was searched for under the curated one."""
    found = search_schedule(curated, settings, seed, on_generation).domain

    def given(each: Predictor) -> Predictor:
        scheduled = with_schedule(each, found.schedule or (), found.anchors)
        return replace(scheduled, record=each.record | {"search": asdict(settings)})

    return given(curated), given(uncurated)
