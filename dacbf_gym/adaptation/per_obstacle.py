"""`PerObstacle`: each obstacle gets its own gains, from a schedule and under the predictor's cuts."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation import grid, schedule, tanh_schedule
from dacbf_gym.adaptation.features import Encounter, encounter
from dacbf_gym.adaptation.pinches import find_pinch, turn_out
from dacbf_gym.adaptation.predictor import Assessor, situations_of
from dacbf_gym.adaptation.selection import next_most_urgent
from dacbf_gym.adaptation.selector import Assessment, Selector
from dacbf_gym.adaptation.sources import Choose, GainSource
from dacbf_gym.adaptation.survivors import Survivors
from dacbf_gym.adaptation.table import cached_table
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.barrier import least_admissible_gain
from dacbf_gym.control.moment import Moment, contact_with, foresee
from dacbf_gym.control.records import unpack
from dacbf_gym.control.step import look
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.outlines import as_disc, relative
from dacbf_gym.jit.kernel import entry
from dacbf_gym.jit.records import Flag, Record, Records


def node_times(gains: Array, gate: Array) -> Array:
    """1 / γ for a table's nodes, from their gains (m, 2) and the gate's least gain at each.

    Where the gate will raise γ1, ψ no longer depends on γ0. A gentle fall-back there would still
    drag down the interpolation in every cell around it, so it is lifted towards the gate's gain.
    """
    return 1.0 / np.maximum(gains, np.where(gains[:, 1] < gate, 0.8 * gate, 0.0)[:, None])


class Met(Record):
    """A near obstacle `as_disc`, in m and m/s."""

    ahead: float  # −∞ if the barrier ignores it
    left: float
    speed: float
    contact: float
    sidestepped: Flag


@entry
def _survey(
    buffer: Array,
    state: Array,
    discs: Array,
    largest: float,
    top: float,
    max_gap: float,
    out: Records,
) -> tuple[Moment, int, int, float]:
    """Write a `Met` for each near obstacle.

    Returns the moment, their count, the most urgent of them or −1, and the gate's gain at that one.
    """
    work = unpack(buffer)
    now = foresee(work, state)
    work.memory.gamma0, work.memory.gamma1, work.memory.fell_back = top, top, 0.0
    count = look(work, now, discs, largest, (top, top), max_gap)
    for i in range(count):
        met: Met = out[i]
        obstacle: Near = work.near[i]
        disc = as_disc(obstacle, now.speed, contact_with(obstacle, now))
        met.ahead, met.left, met.speed, met.contact = disc
        met.ahead = met.ahead if obstacle.steers else -np.inf
        met.sidestepped = grid.is_sidestepped(work, obstacle)
    place = next_most_urgent(work.near[:count], now, -1)
    if place < 0:
        return now, count, place, 0.0
    ahead, left, speed = relative(work.near[place], now.speed)
    return (
        now,
        count,
        place,
        least_admissible_gain(ahead, left, speed, contact_with(work.near[place], now)),
    )


@entry
def _finish(buffer: Array, now: Moment, near_count: int, top: float, boldest: Array) -> None:
    """The end of `grid.own_gains`. With no rows of `boldest` gains, it looks for no pinch."""
    work = unpack(buffer)
    pinch = find_pinch(work, now, len(boldest))
    if pinch.crossed >= 0:
        turn_out(work, now, pinch, (boldest[pinch.crossed, 0], boldest[pinch.crossed, 1]))
    grid.pass_gate(work, now, near_count, top)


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
        return grid.own_gains

    @property
    def in_context(self) -> bool:
        """Whether pinches and people change the gains. Earlier kinds of schedule keep their gains."""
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
        table, layers = grid.new_table(domain, self.top, gate, self.in_context)
        queries = grid.node_queries(domain)
        # A schedule of format version 2 was searched for on tables that were not lifted.
        lifted = gate and len(domain.schedule or ()) != tanh_schedule.SIZE
        least = np.minimum(self.encounters(queries).gate, self.top) * lifted
        *choices, layers["fell_back"] = self.choices_at(queries)
        for nodes, gains in zip(layers, choices, strict=True):
            nodes["time0"], nodes["time1"] = node_times(gains, least).T
        return table

    @functools.cached_property
    def _table(self) -> Floats32:
        shape = grid.GAPS, grid.SPEEDS, grid.AIMS, grid.SIZES
        identity = self.predictor.fingerprint, self.selector, shape, self.in_context
        return cached_table(identity, self._build)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_table"}

    def new_data(self) -> Floats32 | None:
        return self._table if self.compiled else None

    def _judged(self, met: Records) -> NDArray[np.intp]:
        max_gap = self.predictor.domain.max_gap
        return np.flatnonzero(grid.is_judged(met["ahead"], met["left"], met["contact"], max_gap))

    def _queries(self, met: Records) -> Array:
        """Rows of gap, v, bearing and radius, clamped to the domain."""
        domain, ahead, left, contact = (
            self.predictor.domain,
            met["ahead"],
            met["left"],
            met["contact"],
        )
        return np.column_stack(
            [
                np.maximum(np.hypot(ahead, left) - contact, 0.0),
                np.minimum(met["speed"], domain.robot.v_max),
                np.arctan2(np.abs(left), np.maximum(ahead, 0.0)),
                np.clip(contact - domain.robot.radius, *domain.radius),
            ]
        )

    def pick(self, data: Any, buffer: Array, state: Array, discs: Array, largest: float) -> int:
        if self.compiled:
            return super().pick(data, buffer, state, discs, largest)
        max_gap, met = self.predictor.domain.max_gap, Met.zeros(len(discs))
        now, count, _, _ = _survey(buffer, state, discs, largest, self.top, max_gap, met)
        judged = self._judged(met[:count])
        gains, boldest = unpack(buffer).gains, np.zeros((count, 2))
        if len(judged):
            usual, boldest[judged], fell_back = self.choices_at(self._queries(met[judged]))
            bold = met["sidestepped"][judged, None] * self.in_context
            chosen = np.where(bold, boldest[judged], usual)
            gains["gamma0"][judged], gains["gamma1"][judged] = chosen.T
            gains["fell_back"][judged] = fell_back
        top = self.top * self.selector.gate
        _finish(buffer, now, count, top, boldest[: count * self.in_context])
        return count

    def assess(self, buffer: Array, state: Array, discs: Array) -> Assessment:
        """At the most urgent obstacle. With none in sight, every candidate is free of risk."""
        domain, met = self.predictor.domain, Met.zeros(len(discs))
        _, _, place, needed = _survey(
            buffer, state, discs, UNINDEXED, self.top, domain.max_gap, met
        )
        if place >= 0 and len(self._judged(urgent := met[[place]])):
            channels = self.predictor.assess_candidates(self._queries(urgent), self.pairs)[0].T
        else:
            channels, needed = np.zeros((len(self.pairs), 4)), 0.0
        needed = needed if self.selector.gate else 0.0
        return Assessment.of(self.pairs, channels, needed, self.selector, domain)
