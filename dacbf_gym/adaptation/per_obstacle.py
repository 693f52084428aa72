"""`PerObstacle`: each obstacle gets its own gains, from a schedule and under the predictor's cuts."""

import functools
from typing import Any

import numpy as np

from dacbf_gym.adaptation import gain_table, schedule, tanh_schedule
from dacbf_gym.adaptation.features import Encounter, encounter
from dacbf_gym.adaptation.gate import next_most_urgent
from dacbf_gym.adaptation.predictor import Assessor, situations_of
from dacbf_gym.adaptation.risk_table import cached_table
from dacbf_gym.adaptation.selector import Assessment, Selector
from dacbf_gym.adaptation.sources import Choose, GainSource
from dacbf_gym.adaptation.survivors import Survivors
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.barrier import least_admissible_gain
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import unpack
from dacbf_gym.geometry.near import NEAR_SHAPE
from dacbf_gym.geometry.outlines import as_disc, relative
from dacbf_gym.jit.kernel import entry
from dacbf_gym.jit.records import Records, records_in


def node_times(gains: Array, gate: Array) -> Array:
    """1 / γ for a table's nodes, from their gains (m, 2) and the gate's least gain at each.

    Where the gate will raise γ1, ψ no longer depends on γ0. A gentle fall-back there would still
    drag down the interpolation in every cell around it, so it is lifted towards the gate's gain.
    """
    return 1.0 / np.maximum(gains, np.where(gains[:, 1] < gate, 0.8 * gate, 0.0)[:, None])


@entry
def _as_discs(buffer: Array, now: Estimate, out: Array) -> tuple[int, float]:
    """Write each near obstacle `as_disc`, infinitely far behind if the barrier ignores it.
    Returns the most urgent of them or −1, and the gate's gain at that one."""
    near = records_in(unpack(buffer).near, NEAR_SHAPE)[: len(out)]
    for i in range(len(near)):
        ahead, out[i, 1], out[i, 2], out[i, 3] = as_disc(near[i], now.speed)
        out[i, 0] = ahead if near[i].steers else -np.inf
    place = next_most_urgent(near, now, -1)
    if place < 0:
        return place, 0.0
    return place, least_admissible_gain(*relative(near[place], now.speed), near[place].contact)


class PerObstacle(GainSource):
    """Gentle towards the disc dead ahead, and relaxed about the one that is being passed.

    The choice depends on the obstacle's situation alone, so the table holds the chosen gains
    themselves, and a step costs one look-up for each obstacle ahead.
    """

    per_obstacle = True

    def __init__(self, predictor: Assessor, selector: Selector, tabulate: bool) -> None:
        self.predictor, self.selector, self.compiled = predictor, selector, tabulate
        self.pairs = selector.candidates(predictor.domain)
        self.top = float(self.pairs.max())

    @property
    def choose(self) -> Choose:
        return gain_table.tabled_gains if self.compiled else gain_table.answered_gains

    def extent(self, dt: float) -> tuple[float, float, float]:
        return self.top, self.top, self.predictor.domain.max_gap

    @property
    def axes(self) -> Records:
        return gain_table.new_axes(
            self.predictor.domain, self.top, self.selector.gate, self.in_context
        )

    @property
    def in_context(self) -> bool:
        """Whether people get the boldest gains. Earlier kinds of schedule keep their gains."""
        return len(self.predictor.domain.schedule or ()) == schedule.SIZE

    def encounters(self, queries: Array) -> Encounter:
        """Of rows of gap, v, bearing and obstacle radius."""
        domain = self.predictor.domain
        return encounter(situations_of(queries, self.pairs[:1], domain.robot), domain.robot_row)

    def survivors_at(self, queries: Array, number: Any = float) -> Survivors:
        """For rows of gap, v, bearing and obstacle radius."""
        channels = self.predictor.assess_candidates(queries, self.pairs)
        return Survivors(self.selector, self.predictor.domain, self.pairs, channels, number)

    def choices_at(self, queries: Array) -> tuple[Array, Array, Array]:
        """The scheduled gains (m, 2), the boldest (m, 2), and where no candidate survived (m,)."""
        weights, survivors = self.predictor.domain.schedule, self.survivors_at(queries)
        assert weights is not None
        preferred = schedule.preferred_gains(weights, self.encounters(queries))
        return survivors.nearest(preferred), survivors.boldest(), survivors.fell_back

    def _build(self) -> Floats32:
        domain, gate = self.predictor.domain, self.selector.gate
        table, layers = gain_table.new_table(self.axes)
        queries = gain_table.node_queries(domain)
        # A schedule of format version 2 was searched for on tables that were not lifted.
        lifted = gate and len(domain.schedule or ()) != tanh_schedule.SIZE
        least = np.minimum(self.encounters(queries).gate, self.top) * lifted
        *choices, layers["fell_back"] = self.choices_at(queries)
        for nodes, gains in zip(layers, choices, strict=True):
            nodes["time0"], nodes["time1"] = node_times(gains, least).T
        return table

    @functools.cached_property
    def _table(self) -> Floats32:
        shape = gain_table.GAPS, gain_table.SPEEDS, gain_table.AIMS, gain_table.SIZES
        identity = self.predictor.fingerprint, self.selector, shape, self.in_context
        return cached_table(identity, self._build)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_table"}

    def new_data(self) -> Any:
        return self._table if self.compiled else self.axes

    def _queries(self, discs: Array) -> tuple[Any, Array]:
        """Which of these are judged, and their gap, v, bearing and radius, clamped to the domain."""
        domain, (ahead, left, speed, contact) = self.predictor.domain, discs.T
        judged = gain_table.is_judged(ahead, left, contact, domain.max_gap)
        gap, size = np.hypot(ahead, left) - contact, contact - domain.robot.radius
        bearing = np.arctan2(np.abs(left), np.maximum(ahead, 0.0))
        columns = (
            gap.clip(0.0),
            speed.clip(None, domain.robot.v_max),
            bearing,
            size.clip(*domain.radius),
        )
        return judged, np.column_stack(columns)[judged]

    def prepare(self, data: Any, buffer: Array, now: Estimate, count: int) -> Any:
        if self.compiled:
            return data
        _as_discs(buffer, now, discs := np.empty((count, 4)))
        (judged, queries), answers = self._queries(discs), gain_table.Answer.zeros(count)
        if len(queries):
            *layers, answers["fell_back"][judged] = self.choices_at(queries)
            answers["gains"][judged] = np.hstack(layers)
        return data, answers

    def assess(self, buffer: Array, now: Estimate, count: int) -> Assessment:
        """At the most urgent obstacle. With none in sight, every candidate is free of risk."""
        place, needed = _as_discs(buffer, now, discs := np.empty((count, 4)))
        queries = self._queries(discs[place : place + 1])[1]
        channels = np.zeros((len(self.pairs), 4))
        needed = needed if len(queries) and self.selector.gate else 0.0
        if len(queries):
            channels = self.predictor.assess_candidates(queries, self.pairs)[0].T
        return Assessment.of(self.pairs, channels, needed, self.selector, self.predictor.domain)
