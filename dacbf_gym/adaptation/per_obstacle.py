"""`PerObstacle`: each obstacle gets its own gains, from a schedule and under the predictor's cuts."""

import functools
from typing import Any, NamedTuple

import numpy as np

from dacbf_gym.adaptation import grid, schedule
from dacbf_gym.adaptation.features import Encounter, encounter
from dacbf_gym.adaptation.pinches import find_pinch, turn_out
from dacbf_gym.adaptation.predictor import Assessor, Domain, situations_of
from dacbf_gym.adaptation.selection import next_most_urgent
from dacbf_gym.adaptation.selector import Assessment, Selector
from dacbf_gym.adaptation.sources import Choose, GainSource
from dacbf_gym.adaptation.table import cached_table
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.barrier import least_admissible_gain
from dacbf_gym.control.records import unpack
from dacbf_gym.control.step import Moment, contact_with, foresee, look
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.geometry.outlines import as_disc, relative
from dacbf_gym.jit.kernel import entry


class Choice(NamedTuple):
    """For m situations."""

    gains: Array  # before the gate, shape (m, 2)
    fell_back: Array  # no candidate survived, shape (m,)


def select(
    selector: Selector, domain: Domain, pairs: Array, channels: Array, preferred: Array
) -> Choice:
    """Average the survivors of the cuts, favouring those near the preferred gain.

    Args:
        pairs: the candidates, shape (k, 2).
        channels: what the predictor says of each in m situations, shape (m, 4, k).
        preferred: the schedule's ln γ in each situation.
    """
    risk, _, cvar, jrd = channels.swapaxes(0, 1)
    (max_jrd, max_cvar), logs = selector.thresholds(domain), np.log(pairs)
    survives = (jrd <= max_jrd) & (cvar <= max_cvar)
    fell_back = ~survives.any(axis=1)
    # J = −mean (ln γ − preferred)², less a term that all candidates share
    wish = preferred.clip(logs.min() - 1.0, logs.max() + 1.0)[:, None]
    score = (wish * logs.sum(axis=1) - (logs**2).mean(axis=1)) / selector.temperature
    score -= selector.kappa * np.log1p(np.exp(risk.clip(0.0, 1.0)))
    score = np.where(survives | fell_back[:, None], score, -np.inf)
    weights = np.exp(score - score.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    gains = 1.0 / (weights @ (1.0 / pairs)) if selector.average == "harmonic" else weights @ pairs
    # Where every candidate is doomed their risks are alike: then prefer the gentlest.
    gentlest = (cvar[fell_back] + 0.05 * logs.sum(axis=1)).argmin(axis=1)
    gains[fell_back] = pairs[gentlest]
    return Choice(gains, fell_back)


def node_times(gains: Array, gate: Array) -> Array:
    """1 / γ for a table's nodes, from their gains (m, 2) and the gate's least gain at each.

    Where the gate will raise γ1, ψ no longer depends on γ0. A gentle fall-back there would still
    drag down the interpolation in every cell around it, so it is lifted towards the gate's gain.
    """
    return 1.0 / np.maximum(gains, np.where(gains[:, 1] < gate, 0.8 * gate, 0.0)[:, None])


@entry
def _survey(
    buffer: Array,
    state: Array,
    discs: Array,
    largest: float,
    top: float,
    max_gap: float,
    out: Array,
) -> tuple[Moment, int, int, float]:
    """Write each near obstacle's `as_disc` to `out`, and whether it `is_sidestepped`. One that the
    barrier ignores lies far behind.

    Returns the moment, their count, the most urgent of them or −1, and the gate's gain at that one.
    """
    work = unpack(buffer)
    now = foresee(work, state)
    work.memory.gamma0, work.memory.gamma1, work.memory.fell_back = top, top, 0.0
    count = look(work, now, discs, largest, (top, top), max_gap)
    for i in range(count):
        ahead, left, speed, contact = as_disc(
            work.near[i], now.speed, contact_with(work.near[i], now)
        )
        out[i, 0] = ahead if work.near[i].steers else -np.inf
        out[i, 1], out[i, 2], out[i, 3] = left, speed, contact
        out[i, 4] = grid.is_sidestepped(work, work.near[i])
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
        """Whether pinches and people change the gains. A schedule of format version 2 was searched
        for without that, and on tables that `node_times` had not lifted, and keeps its gains."""
        return len(self.predictor.domain.schedule or ()) == schedule.SIZE

    def encounters(self, queries: Array) -> Encounter:
        """Of rows of gap, v, bearing and obstacle radius."""
        domain = self.predictor.domain
        return encounter(situations_of(queries, self.pairs[:1], domain.robot), domain.robot_row)

    def choices_at(self, queries: Array) -> tuple[Choice, Choice]:
        """The scheduled and the boldest choice, for rows of gap, v, bearing and obstacle radius."""
        domain = self.predictor.domain
        assert domain.schedule is not None
        preferred = schedule.preferred_gain(domain.schedule, self.encounters(queries))
        channels = self.predictor.assess_candidates(queries, self.pairs)
        choice = functools.partial(select, self.selector, domain, self.pairs, channels)
        return choice(preferred), choice(np.full(len(queries), np.inf))

    def _build(self) -> Floats32:
        domain, gate = self.predictor.domain, self.selector.gate
        table, layers = grid.new_table(domain, self.top, gate, self.in_context)
        queries = grid.node_queries(domain)
        lifted = gate and len(domain.schedule or ()) == schedule.SIZE
        least = np.minimum(self.encounters(queries).gate, self.top) * lifted
        for nodes, choice in zip(layers, self.choices_at(queries), strict=True):
            nodes["time0"], nodes["time1"] = node_times(choice.gains, least).T
            nodes["fell_back"] = choice.fell_back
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

    def _queries(self, discs: Array) -> Array:
        """Rows of gap, v, bearing and radius, from those of `as_disc`, clamped to the domain."""
        domain, (ahead, left, speed, contact) = self.predictor.domain, discs.T[:4]
        return np.column_stack(
            [
                np.maximum(np.hypot(ahead, left) - contact, 0.0),
                np.minimum(speed, domain.robot.v_max),
                np.arctan2(np.abs(left), np.maximum(ahead, 0.0)),
                np.clip(contact - domain.robot.radius, *domain.radius),
            ]
        )

    def pick(self, data: Any, buffer: Array, state: Array, discs: Array, largest: float) -> int:
        if self.compiled:
            return super().pick(data, buffer, state, discs, largest)
        max_gap, met = self.predictor.domain.max_gap, np.empty((len(discs), 5))
        now, count, _, _ = _survey(buffer, state, discs, largest, self.top, max_gap, met)
        ahead, left, _, contact, sidestepped = met[:count].T
        judged = np.flatnonzero(grid.is_judged(ahead, left, contact, max_gap))
        gains, boldest = unpack(buffer).gains, np.zeros((count, 2))
        if len(judged):
            usual, bold = self.choices_at(self._queries(met[judged]))
            boldest[judged], takes_bold = bold.gains, sidestepped[judged, None] * self.in_context
            chosen = np.where(takes_bold, bold.gains, usual.gains)
            gains["gamma0"][judged], gains["gamma1"][judged] = chosen.T
            gains["fell_back"][judged] = usual.fell_back
        top = self.top * self.selector.gate
        _finish(buffer, now, count, top, boldest[: count * self.in_context])
        return count

    def assess(self, buffer: Array, state: Array, discs: Array) -> Assessment:
        """At the most urgent obstacle. With none in sight, every candidate is free of risk."""
        domain, met = self.predictor.domain, np.empty((len(discs), 5))
        _, _, place, needed = _survey(
            buffer, state, discs, UNINDEXED, self.top, domain.max_gap, met
        )
        ahead, left, _, contact = met[place, :4] if place >= 0 else (-np.inf, 0.0, 0.0, 0.0)
        if grid.is_judged(ahead, left, contact, domain.max_gap):
            channels = self.predictor.assess_candidates(self._queries(met[[place]]), self.pairs)[
                0
            ].T
        else:
            channels, needed = np.zeros((len(self.pairs), 4)), 0.0
        needed = needed if self.selector.gate else 0.0
        return Assessment.of(self.pairs, channels, needed, self.selector, domain)
