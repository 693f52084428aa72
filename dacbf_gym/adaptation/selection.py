"""One pair of gains for all obstacles, compiled: which to judge, the gate, the cuts and the rules."""

import math
from typing import NamedTuple

import numpy as np

from dacbf_gym.adaptation.predictor import Channels
from dacbf_gym.adaptation.sources import remembered_gains
from dacbf_gym.adaptation.table import Query, Span, interpolate
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.barrier import barrier, least_admissible_gain
from dacbf_gym.control.dynamics import clip
from dacbf_gym.control.moment import Moment, contact_with
from dacbf_gym.control.qp import Pair
from dacbf_gym.control.records import Memory, Workspace
from dacbf_gym.control.step import see
from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.outlines import as_disc, relative
from dacbf_gym.jit.builds import GENERAL
from dacbf_gym.jit.kernel import kernel, pasted_kernel
from dacbf_gym.jit.records import Flag, Record, Records, records_in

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


class Ballot(NamedTuple):
    """The candidates, and scratch with an entry for each."""

    rule: Rule
    candidates: Records  # Candidate
    one: Floats32  # `Columns`, at one obstacle
    total: Floats32  # `Columns`, over all that are judged
    scores: Floats32


_RULE, _RULE_SIZE, _CANDIDATE = Rule.dtype, Rule.size, Candidate.dtype
_CHANNELS_SIZE = Channels.size


def new_notes(candidate_count: int) -> Floats32:
    """The scratch of a `Ballot`."""
    return np.zeros((2 * Channels.size + 1) * candidate_count, np.float32)


@pasted_kernel
def open_ballot(plan: Array, notes: Floats32) -> Ballot:
    """Named views of `plan`, which is a `Rule` and then the candidates, and of `notes`."""
    candidates = records_in(plan[_RULE_SIZE:], _CANDIDATE)
    size = _CHANNELS_SIZE * len(candidates)
    one, total = notes[:size], notes[size : 2 * size]
    return Ballot(records_in(plan, _RULE)[0], candidates, one, total, notes[2 * size :])


@kernel
def _columns(flat: Floats32) -> Columns:
    k = len(flat) // _CHANNELS_SIZE
    return Columns(flat[:k], flat[k : 2 * k], flat[2 * k : 3 * k], flat[3 * k :])


@kernel
def survey(
    rule: Rule, work: Workspace, now: Moment, discs: Array, largest: float
) -> tuple[int, float]:
    """Find the obstacles in the predictor's range. Returns their count, and the least gain that
    is admissible at all of them."""
    count, needed = see(work, now, discs, largest, rule.span.max_gap + now.body), 0.0
    for i in range(count if rule.gate else 0):
        obstacle: Near = work.near[i]
        if not GENERAL or obstacle.steers:
            ahead, left, speed = relative(obstacle, now.speed)
            needed = max(
                needed, least_admissible_gain(ahead, left, speed, contact_with(obstacle, now))
            )
    return count, needed


@kernel
def urgency(obstacle: Near, now: Moment) -> float:
    """−ḣ / h per unit of speed, up to a factor: how fast the robot uses up this barrier."""
    if GENERAL and not obstacle.steers:
        return 0.0
    ahead, left, _ = relative(obstacle, now.speed)
    return ahead / max(barrier(ahead, left, 0.0, contact_with(obstacle, now))[0], 1e-6)


@kernel
def next_most_urgent(near: Records, now: Moment, previous: int) -> int:
    """The obstacle ahead that follows `previous` in urgency, the first after −1; or −1."""
    limit = urgency(near[previous], now) if previous >= 0 else math.inf
    best, most = -1, 0.0
    for i in range(len(near)):
        here = urgency(near[i], now)
        if here > most and (here < limit or (here == limit and i > previous)):
            best, most = i, here
    return best


@kernel
def query_for(span: Span, obstacle: Near, now: Moment) -> Query:
    """The situation at an obstacle ahead, clamped to the predictor's domain."""
    ahead, left, speed, contact = as_disc(obstacle, now.speed, contact_with(obstacle, now))
    return Query(
        clip(math.sqrt(ahead * ahead + left * left) - contact, 0.0, span.max_gap),
        min(speed, span.max_speed),
        math.atan(abs(left) / max(ahead, 1e-12)),
        clip(contact - span.fitted_radius, span.min_obstacle, span.max_obstacle),
    )


@kernel
def _keep_worst(total: Floats32, one: Floats32) -> None:
    for n in range(len(total)):
        total[n] = max(total[n], one[n])


@kernel
def add_obstacle(ballot: Ballot) -> None:
    """Fold one obstacle into the total: delays add up, and the worst of the rest counts."""
    total, one = _columns(ballot.total), _columns(ballot.one)
    for n in range(len(total.delay)):
        total.delay[n] += one.delay[n]
    _keep_worst(total.risk, one.risk)
    _keep_worst(total.cvar, one.cvar)
    _keep_worst(total.jrd, one.jrd)


@kernel
def look_up(ballot: Ballot, table: Floats32, near: Records, now: Moment) -> None:
    """Total the tabulated assessments of the most urgent obstacles."""
    for n in range(len(ballot.total)):
        ballot.total[n] = 0.0
    span, place = ballot.rule.span, -1
    for _ in range(int(ballot.rule.judged)):
        place = next_most_urgent(near, now, place)
        if place < 0:
            break
        interpolate(table, span, query_for(span, near[place], now), ballot.one)
        add_obstacle(ballot)


@kernel
def _fall_back(ballot: Ballot, needed: float, memory: Memory) -> Pair:
    candidates = ballot.candidates
    if ballot.rule.step_down:
        least = candidates[0].gamma0
        return max(0.95 * memory.gamma0, least), max(0.95 * memory.gamma1, least)
    best, lowest = len(candidates) - 1, math.inf
    for n in range(len(candidates)):
        # Where every candidate is doomed their risks are alike: then prefer the gentlest.
        risk = _columns(ballot.total).cvar[n] + 0.05 * candidates[n].gamma0
        if candidates[n].gamma1 >= needed and risk < lowest:
            best, lowest = n, risk
    return candidates[best].gamma0, candidates[best].gamma1


@kernel
def _hard_choice(ballot: Ballot) -> Pair:
    candidates, delay, scores = ballot.candidates, _columns(ballot.total).delay, ballot.scores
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
def _smooth_choice(ballot: Ballot, top: float) -> Pair:
    harmonic, weights, sum0, sum1 = ballot.rule.harmonic, 0.0, 0.0, 0.0
    for n in range(len(ballot.candidates)):
        if ballot.scores[n] > top - 40.0:  # the rest weigh less than rounding does
            candidate, weight = ballot.candidates[n], math.exp(ballot.scores[n] - top)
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
def decide(ballot: Ballot, needed: float, memory: Memory) -> None:
    """Update the gains in `memory` from the ballot's total. `Selector` describes the rules."""
    rule, candidates, scores, top = ballot.rule, ballot.candidates, ballot.scores, -math.inf
    needed, total = min(needed, candidates[len(candidates) - 1].gamma1), _columns(ballot.total)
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
        gamma0, gamma1 = _fall_back(ballot, needed, memory)
    elif rule.hard:
        gamma0, gamma1 = _hard_choice(ballot)
    else:
        gamma0, gamma1 = _smooth_choice(ballot, top)
    memory.gamma0 = _follow(rule, memory.gamma0, gamma0)
    memory.gamma1 = max(_follow(rule, memory.gamma1, gamma1), needed)


@kernel
def shared_gains(
    data: tuple[Array, Floats32, Floats32],
    work: Workspace,
    now: Moment,
    discs: Array,
    largest: float,
) -> int:
    """The whole choice, from the table. `data` is the plan, the notes and the table."""
    plan, notes, table = data
    ballot = open_ballot(plan, notes)
    count, needed = survey(ballot.rule, work, now, discs, largest)
    look_up(ballot, table, work.near[:count], now)
    decide(ballot, needed, work.memory)
    return remembered_gains(None, work, now, discs, largest)
