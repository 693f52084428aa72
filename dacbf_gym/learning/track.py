"""What a schedule costs one robot, in whole episodes with the predictor's cuts in the loop."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation import gain_table
from dacbf_gym.adaptation.per_obstacle import PerObstacle, node_times
from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.adaptation.schedule import gains_from, plain_weights, terms
from dacbf_gym.adaptation.selector import Selector
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.robot import Robot
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.learning.driving import Yardstick, drive
from dacbf_gym.learning.terrain import Terrain

_STEPS = 14_000  # filter steps per trial on the usual layouts
_ROUGH_SHARE = 0.4  # rough episodes for each usual one
_ROUGH_TIME, _STUCK, _COLLISION = 0.15, 2.0, 16.0  # prices, in the yardstick's units
_PATIENCE = 3.5  # units that a rough episode may lose before it counts as stuck
_TOLERATED = 0.001  # the share of unshielded episodes that may collide
_CHECK, _MOST_TEMPERINGS = 40, 6  # trials' worth of steps in which that is counted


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
        queries = gain_table.node_queries(self.domain)
        met, self.survivors = source.encounters(queries), source.survivors_at(queries, np.float32)
        self.terms, self.gate = terms(met), np.minimum(met.gate, source.top)
        self.boldest = node_times(self.survivors.boldest(), self.gate).T
        axes = gain_table.new_axes(self.domain, source.top, True, True)
        self.new_table = functools.partial(gain_table.new_table, axes)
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

    def collides(self, weights: Array, rng: np.random.Generator, share: float = _TOLERATED) -> bool:
        """Whether more than this share of a long run under `goal` and `ram` does, with no shield."""
        stick, chosen = self.yardstick, self.heat(rng, False, _CHECK).usual
        run = functools.partial(drive, self.filters[False], stick.courses, data=self.table(weights))
        ends = (
            run(stick.empty + 4.0 * stick.unit, chosen),
            run(2.0 * stick.empty, chosen[::2], True),
        )
        return bool(np.concatenate(ends)["collision"].mean() > share)

    def tempered(self, weights: Array, rng: np.random.Generator) -> Array:
        """The schedule, made gentler until it hardly ever collides without the shield.

        A trial is too short to meet a collision that one episode in 200 has, so the search alone
        leaves a robot that is fast for its brakes with some.
        """
        for _ in range(_MOST_TEMPERINGS):
            if not self.collides(weights, rng):
                break
            weights = weights + plain_weights(0.95, 0.97) - plain_weights(1.0, 1.0)
        return weights.round(5)
