"""`SharedGains`: one pair of gains for all obstacles. Which to judge, the cuts, and the rules."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dacbf_gym.adaptation.gate import next_most_urgent
from dacbf_gym.adaptation.predictor import Assessor, Channels
from dacbf_gym.adaptation.risk_table import Query, Span, interpolate, span_of, table_for
from dacbf_gym.adaptation.selector import Assessment, Selector, aggressiveness
from dacbf_gym.adaptation.sources import Choose, GainSource, remembered_gains
from dacbf_gym.arrays import Array, Floats32, Pair
from dacbf_gym.control.barrier import least_admissible_gain
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Memory, Workspace, unpack
from dacbf_gym.files.errors import finite_array, positive
from dacbf_gym.geometry.near import NEAR_SHAPE, SLACK, Near
from dacbf_gym.geometry.outlines import as_disc, relative
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import entry, kernel, pasted_kernel
from dacbf_gym.jit.records import Flag, Record, Records, records_in

Data = tuple[Array, Floats32, Floats32]
"""A `Rule` and then the candidates; the scratch of a `Scoring`; and the risk table."""
_TIE = 0.05  # predicted deadlock times this close, in s, count as equal


class Rule(Record):
    """A `Selector`, which explains the fields, and the predictor's domain."""

    span: Span
    hard: Flag
    kappa: float
    delay_weight: float
    harmonic: Flag
    gate: Flag
    max_jrd: float
    max_cvar: float
    step_down: Flag
    rise: float  # the share of the way to a larger choice that one step goes
    fall: float  # and to a smaller one
    judged: float  # how many obstacles


class Candidate(Record):
    gamma0: float  # 1/s
    gamma1: float
    preference: float  # J / temperature


class Columns(NamedTuple):
    """The `Channels` of all candidates, each in a run of its own, so that loops over them vectorise."""

    risk: Floats32
    delay: Floats32
    cvar: Floats32
    jrd: Floats32


class Scoring(NamedTuple):
    """The candidates, and scratch with an entry for each."""

    rule: Rule
    candidates: Records  # Candidate
    one: Floats32  # `Columns`, at one obstacle
    total: Floats32  # `Columns`, over all that are judged
    scores: Floats32


_RULE, _RULE_SIZE, _CANDIDATE = Rule.dtype, Rule.size, Candidate.dtype
_CHANNELS_SIZE = Channels.size


@pasted_kernel
def open_scoring(plan: Array, notes: Floats32) -> Scoring:
    """Named views of `plan`, which is a `Rule` and then the candidates, and of `notes`."""
    candidates = records_in(plan[_RULE_SIZE:], _CANDIDATE)
    size = _CHANNELS_SIZE * len(candidates)
    one, total = notes[:size], notes[size : 2 * size]
    return Scoring(records_in(plan, _RULE)[0], candidates, one, total, notes[2 * size :])


@kernel
def _columns(flat: Floats32) -> Columns:
    k = len(flat) // _CHANNELS_SIZE
    return Columns(flat[:k], flat[k : 2 * k], flat[2 * k : 3 * k], flat[3 * k :])


@kernel
def _in_sight(rule: Rule, obstacle: Near, now: Estimate) -> bool:
    dx, dy = obstacle.x - now.forecast.state[0], obstacle.y - now.forecast.state[1]
    within = rule.span.max_gap + now.radius + now.tube + obstacle.radius + SLACK
    return obstacle.steers > 0.0 and (obstacle.moving > 0.0 or dx * dx + dy * dy <= within * within)


@kernel
def _query_for(span: Span, obstacle: Near, now: Estimate) -> Query:
    """The situation at an obstacle ahead, clamped to the predictor's domain."""
    ahead, left, speed, contact = as_disc(obstacle, now.speed)
    return Query(
        clip(math.sqrt(ahead * ahead + left * left) - contact, 0.0, span.max_gap),
        min(speed, span.max_speed),
        math.atan(abs(left) / max(ahead, 1e-12)),
        clip(contact - span.fitted_radius, span.min_obstacle, span.max_obstacle),
    )


@kernel
def _survey(data: Data, now: Estimate, near: Records, queries: Array) -> tuple[int, float]:
    """Total the table's assessments of the most urgent obstacles in sight: delays add up, and the
    worst of the rest counts. With no table, write the `queries` for the network instead.

    Returns the count of those, and the least gain that is admissible at all that are in sight.
    """
    scoring, table = open_scoring(data[0], data[1]), data[2]
    count, needed, place, unseen = 0, 0.0, -1, len(near)
    rule, total, one, size = scoring.rule, scoring.total, scoring.one, len(scoring.candidates)
    for n in range(len(total)):
        total[n] = 0.0
    for i in range(len(near)):
        if _in_sight(rule, near[i], now):
            gain = least_admissible_gain(*relative(near[i], now.speed), near[i].contact)
            needed, unseen = max(needed, gain if rule.gate else 0.0), unseen - 1
    while count < min(rule.judged, len(near) - unseen):
        place = next_most_urgent(near, now, place)
        if place < 0:
            break
        if _in_sight(rule, near[place], now):
            query, count = _query_for(rule.span, near[place], now), count + 1
            if len(table) == 0:
                queries[4 * count - 4], queries[4 * count - 3] = query[:2]
                queries[4 * count - 2], queries[4 * count - 1] = query[2:]
                continue
            interpolate(table, rule.span, query, one)
            for n in range(len(total)):
                total[n] = total[n] + one[n] if size <= n < 2 * size else max(total[n], one[n])
    return 0 if len(table) else count, needed


@kernel
def _fall_back(scoring: Scoring, needed: float, memory: Memory) -> Pair:
    candidates = scoring.candidates
    if scoring.rule.step_down:
        least = candidates[0].gamma0
        return max(0.95 * memory.gamma0, least), max(0.95 * memory.gamma1, least)
    best, lowest = len(candidates) - 1, math.inf
    for n in range(len(candidates)):
        # Where every candidate is doomed their risks are alike: then prefer the gentlest.
        risk = _columns(scoring.total).cvar[n] + 0.05 * candidates[n].gamma0
        if candidates[n].gamma1 >= needed and risk < lowest:
            best, lowest = n, risk
    return candidates[best].gamma0, candidates[best].gamma1


@kernel
def _hard_choice(scoring: Scoring) -> Pair:
    candidates, delay, scores = scoring.candidates, _columns(scoring.total).delay, scoring.scores
    least, best = math.inf, -1
    for n in range(len(candidates)):
        if scores[n] > -math.inf:
            least = min(least, delay[n])
    for n in range(len(candidates)):
        tied = scores[n] > -math.inf and delay[n] <= least + _TIE
        if tied and (best < 0 or candidates[n].preference > candidates[best].preference):
            best = n
    return candidates[best].gamma0, candidates[best].gamma1


@kernel
def _smooth_choice(scoring: Scoring, top: float) -> Pair:
    harmonic, weights, sum0, sum1 = scoring.rule.harmonic, 0.0, 0.0, 0.0
    for n in range(len(scoring.candidates)):
        if scoring.scores[n] > top - 40.0:  # the rest weigh less than rounding does
            candidate, weight = scoring.candidates[n], math.exp(scoring.scores[n] - top)
            weights += weight
            sum0 += weight / candidate.gamma0 if harmonic else weight * candidate.gamma0
            sum1 += weight / candidate.gamma1 if harmonic else weight * candidate.gamma1
    return (weights / sum0, weights / sum1) if harmonic else (sum0 / weights, sum1 / weights)


@kernel
def _follow(rule: Rule, previous: float, wanted: float) -> float:
    if previous == 0.0:
        return wanted
    share = rule.rise if wanted > previous else rule.fall
    return 1.0 / (share / wanted + (1.0 - share) / previous)


@kernel
def decide(scoring: Scoring, needed: float, memory: Memory) -> None:
    """Update the gains in `memory` from the scoring's total. `Selector` describes the rules."""
    rule, candidates, scores, top = scoring.rule, scoring.candidates, scoring.scores, -math.inf
    needed, total = min(needed, candidates[len(candidates) - 1].gamma1), _columns(scoring.total)
    for n in range(len(candidates)):
        scores[n] = -math.inf
        passes = total.jrd[n] <= rule.max_jrd and total.cvar[n] <= rule.max_cvar
        if passes and candidates[n].gamma1 >= needed:
            risk = min(total.risk[n], 1.0)  # Φ is in [0, 1], like the labels
            softplus = math.log1p(math.exp(risk))
            delay = rule.delay_weight * total.delay[n]
            scores[n] = candidates[n].preference - rule.kappa * softplus - delay
            top = max(top, scores[n])
    memory.fell_back = top == -math.inf
    if memory.fell_back:
        gamma0, gamma1 = _fall_back(scoring, needed, memory)
    elif rule.hard:
        gamma0, gamma1 = _hard_choice(scoring)
    else:
        gamma0, gamma1 = _smooth_choice(scoring, top)
    memory.gamma0 = _follow(rule, memory.gamma0, gamma0)
    memory.gamma1 = max(_follow(rule, memory.gamma1, gamma1), needed)


@kernel
def shared_gains(data: Data, work: Workspace, now: Estimate, near: Records) -> None:
    """The whole choice, from the table."""
    needed = _survey(data, now, near, work.queue[:0])[1]
    decide(open_scoring(data[0], data[1]), needed, work.memory)
    remembered_gains(None, work, now, near)


@entry
def _survey_buffer(data: Data, buffer: Array, now: Estimate, count: int, queries: Array) -> Any:
    return _survey(data, now, records_in(unpack(buffer).near, NEAR_SHAPE)[:count], queries)


@entry
def _decide(data: Data, buffer: Array, needed: float) -> None:
    decide(open_scoring(data[0], data[1]), needed, unpack(buffer).memory)


class SharedGains(GainSource):
    """The paper's kind of choice: the most urgent obstacles are judged, and all share its gains."""

    light = False

    def __init__(
        self,
        predictor: Assessor,
        selector: Selector | Callable[[Assessment], tuple[float, float]],
        dt: float,
        tabulate: bool,
    ) -> None:
        self.predictor, self.tabulate = predictor, tabulate
        self.custom = selector if callable(selector) else None
        self.selector = chosen = selector if isinstance(selector, Selector) else Selector()
        self.compiled = tabulate and self.custom is None
        self.pairs = chosen.candidates(predictor.domain)
        max_jrd, max_cvar = chosen.thresholds(predictor.domain)
        rule = Rule.flat(
            span=span_of(predictor),
            hard=chosen.rule == "hard",
            kappa=chosen.kappa,
            delay_weight=chosen.delay_weight,
            harmonic=chosen.average == "harmonic",
            gate=chosen.gate,
            max_jrd=max_jrd,
            max_cvar=max_cvar,
            step_down=chosen.fallback == "step-down",
            rise=-math.expm1(-dt / chosen.rise_time) if chosen.rise_time else 1.0,
            fall=-math.expm1(-dt / chosen.fall_time) if chosen.fall_time else 1.0,
            judged=chosen.obstacles,
        )
        preference = aggressiveness(self.pairs) / chosen.temperature
        self._plan = np.append(rule, np.column_stack([self.pairs, preference]))

    @property
    def choose(self) -> Choose:
        return shared_gains if self.compiled else remembered_gains

    def extent(self, dt: float) -> tuple[float, float, float]:
        least = float(self.pairs.min())
        return least, least, self.predictor.domain.max_gap

    @functools.cached_property
    def _table(self) -> Floats32:
        return table_for(self.predictor, self.pairs) if self.tabulate else np.empty((0, 0), "f4")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_table"}

    def new_data(self) -> Data:
        return (
            self._plan,
            np.zeros((2 * Channels.size + 1) * len(self.pairs), np.float32),
            self._table,
        )

    def _judge(self, data: Data, buffer: Array, now: Estimate, count: int) -> tuple[Any, float]:
        """`_survey`, with the network where there is no table. Returns a view of the total too."""
        queries = np.empty((self.selector.obstacles, 4))
        count, needed = _survey_buffer(data, buffer, now, count, queries.ravel())
        total = open_scoring(*data[:2]).total.reshape(Channels.size, -1)
        if count:
            each = self.predictor.assess_candidates(queries[:count], self.pairs).astype(np.float32)
            total[:], total[1] = each.max(axis=0, initial=0.0), each[:, 1].sum(axis=0)
        return total, needed

    def prepare(self, data: Data, buffer: Array, now: Estimate, count: int) -> Data:
        if self.custom is not None:
            name, (settings, memory, *_) = "the selector's gains", unpack(buffer)
            gamma = finite_array(name, self.custom(self.assess(buffer, now, count)), (2,))
            memory.gamma0, memory.gamma1 = (positive(name, gain) for gain in gamma)
            # Lower gains reach farther, so later steps must look farther.
            settings.least0 = settings.least1 = min(settings.least0, *gamma)
        elif not self.compiled:
            _decide(data, buffer, self._judge(data, buffer, now, count)[1])
        return data

    def assess(self, buffer: Array, now: Estimate, count: int) -> Assessment:
        total, needed = self._judge(self.new_data(), buffer, now, count)
        channels, domain = total.T.astype(np.float64), self.predictor.domain
        return Assessment.of(self.pairs, channels, needed, self.selector, domain)


Adaptation = SharedGains  # its name in the pickles of earlier releases
