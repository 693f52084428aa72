"""Choosing the gains, compiled: which obstacles to judge, the gate, the cuts and the two rules."""

import math

from dacbf_gym.adaptation import table as grid
from dacbf_gym.adaptation.predictor import CHANNELS, CVAR, DELAY, JRD, RISK
from dacbf_gym.arrays import Array, Floats32, Pose
from dacbf_gym.control import parameters as at
from dacbf_gym.control.barrier import barrier, least_admissible_gain
from dacbf_gym.control.dynamics import clip
from dacbf_gym.geometry.index import gather
from dacbf_gym.jit.kernel import kernel

# `rule` holds the table's span, then these. `candidates` has rows γ0, γ1, J / temperature.
HARD, KAPPA, DELAY_WEIGHT, HARMONIC, GATE, MAX_JRD = range(grid.SPAN_SIZE, grid.SPAN_SIZE + 6)
MAX_CVAR, STEP_DOWN, RISE, FALL, JUDGED = range(MAX_JRD + 1, MAX_JRD + 6)

# `notes`, float32 scratch: one obstacle's channels, their total over obstacles, and scores.
ONE, TOTAL, SCORES = range(3)

_TIE = 0.05  # predicted deadlock times this close, in s, count as equal


@kernel
def find_queries(
    p: Array, rule: Array, pose: Pose, obstacles: Array, largest_radius: float, work: Array
) -> tuple[int, float]:
    """Put (gap, v, bearing, radius) of the obstacles to judge into `work[1]`, most urgent first.

    Returns their count, and the least admissible gain over all obstacles in range.
    """
    x, y, theta, v = pose
    body = p[at.RADIUS] + p[at.MARGIN]
    near, queries = work[0], work[1]
    count = gather(obstacles, largest_radius, x, y, rule[grid.MAX_GAP] + body, near)
    cos, sin, needed = math.cos(theta), math.sin(theta), 0.0
    for i in range(count):
        dx, dy, contact = near[i, 0] - x, near[i, 1] - y, near[i, 2] + body
        ahead, left = dx * cos + dy * sin, dy * cos - dx * sin
        needed = max(needed, least_admissible_gain(ahead, left, v, contact))
        near[i, 0], near[i, 1], near[i, 2] = ahead, left, contact
        near[i, 3] = ahead / max(barrier(ahead, left, v, contact)[0], 1e-6)  # −ḣ / h per unit speed
    found = 0
    while found < rule[JUDGED]:
        best, urgency = -1, 0.0
        for i in range(count):
            if near[i, 3] > urgency:
                best, urgency = i, near[i, 3]
        if best < 0:
            break
        ahead, left, contact, near[best, 3] = near[best, 0], near[best, 1], near[best, 2], 0.0
        gap = math.sqrt(ahead * ahead + left * left) - contact
        radius = contact - rule[grid.FITTED_RADIUS]
        queries[found, 0] = clip(gap, 0.0, rule[grid.MAX_GAP])
        queries[found, 1] = min(v, rule[grid.MAX_SPEED])
        queries[found, 2] = math.atan(abs(left) / ahead)
        queries[found, 3] = clip(radius, rule[grid.MIN_OBSTACLE], rule[grid.MAX_OBSTACLE])
        found += 1
    return found, needed if rule[GATE] else 0.0


@kernel
def add_obstacle(notes: Floats32) -> None:
    """Fold one obstacle into the total: delays add up, and the worst of the rest counts."""
    k = notes.shape[1] // CHANNELS
    for channel in range(CHANNELS):
        one, total = notes[ONE, channel * k :], notes[TOTAL, channel * k :]
        for n in range(k):
            total[n] = total[n] + one[n] if channel == DELAY else max(total[n], one[n])


@kernel
def look_up(rule: Array, table: Floats32, queries: Array, notes: Floats32) -> None:
    """Total the tabulated assessments of the queries."""
    notes[TOTAL, :] = 0.0
    for i in range(len(queries)):
        grid.interpolate(table, rule, queries[i], notes[ONE])
        add_obstacle(notes)


@kernel
def _fall_back(
    rule: Array, candidates: Array, total: Floats32, needed: float, memory: Array
) -> tuple[float, float]:
    k, least = len(candidates), candidates[0, 0]
    if rule[STEP_DOWN]:
        return max(0.95 * memory[at.GAMMA0], least), max(0.95 * memory[at.GAMMA1], least)
    best, lowest = k - 1, math.inf
    for n in range(k):
        # Where every candidate is doomed their risks are alike: then prefer the gentlest.
        risk = total[CVAR * k + n] + 0.05 * candidates[n, 0]
        if candidates[n, 1] >= needed and risk < lowest:
            best, lowest = n, risk
    return candidates[best, 0], candidates[best, 1]


@kernel
def _hard_choice(candidates: Array, total: Floats32, scores: Floats32) -> tuple[float, float]:
    k, least, best = len(candidates), math.inf, -1
    for n in range(k):
        if scores[n] > -math.inf:
            least = min(least, total[DELAY * k + n])
    for n in range(k):
        tied = scores[n] > -math.inf and total[DELAY * k + n] <= least + _TIE
        if tied and (best < 0 or candidates[n, 2] > candidates[best, 2]):
            best = n
    return candidates[best, 0], candidates[best, 1]


@kernel
def _smooth_choice(
    candidates: Array, scores: Floats32, top: float, harmonic: bool
) -> tuple[float, float]:
    weights = sum0 = sum1 = 0.0
    for n in range(len(candidates)):
        if scores[n] > top - 40.0:  # the rest weigh less than rounding does
            weight = math.exp(scores[n] - top)
            weights += weight
            sum0 += weight / candidates[n, 0] if harmonic else weight * candidates[n, 0]
            sum1 += weight / candidates[n, 1] if harmonic else weight * candidates[n, 1]
    return (weights / sum0, weights / sum1) if harmonic else (sum0 / weights, sum1 / weights)


@kernel
def _follow(rule: Array, previous: float, wanted: float) -> float:
    if previous == 0.0:
        return wanted
    share = rule[RISE] if wanted > previous else rule[FALL]
    return 1.0 / (share / wanted + (1.0 - share) / previous)


@kernel
def choose(rule: Array, candidates: Array, notes: Floats32, needed: float, memory: Array) -> None:
    """Update the gains in `memory` from the total in `notes`. `Selector` describes the rules."""
    k, total, scores, top = len(candidates), notes[TOTAL], notes[SCORES], -math.inf
    needed = min(needed, candidates[k - 1, 1])
    for n in range(k):
        passes = total[JRD * k + n] <= rule[MAX_JRD] and total[CVAR * k + n] <= rule[MAX_CVAR]
        scores[n] = -math.inf
        if passes and candidates[n, 1] >= needed:
            risk = min(total[RISK * k + n], 1.0)  # like the labels; `look_up` floors it at 0
            softplus = math.log1p(math.exp(risk))
            delay = rule[DELAY_WEIGHT] * total[DELAY * k + n]
            scores[n] = candidates[n, 2] - rule[KAPPA] * softplus - delay
            top = max(top, scores[n])
    memory[at.FELL_BACK] = top == -math.inf
    if memory[at.FELL_BACK]:
        gamma0, gamma1 = _fall_back(rule, candidates, total, needed, memory)
    elif rule[HARD]:
        gamma0, gamma1 = _hard_choice(candidates, total, scores)
    else:
        gamma0, gamma1 = _smooth_choice(candidates, scores, top, rule[HARMONIC] > 0.0)
    memory[at.GAMMA0] = _follow(rule, memory[at.GAMMA0], gamma0)
    memory[at.GAMMA1] = max(_follow(rule, memory[at.GAMMA1], gamma1), needed)


@kernel
def adapt(
    p: Array,
    memory: Array,
    pose: Pose,
    obstacles: Array,
    largest_radius: float,
    work: Array,
    rule: Array,
    candidates: Array,
    table: Floats32,
    notes: Floats32,
) -> None:
    """The whole choice, from the table."""
    count, needed = find_queries(p, rule, pose, obstacles, largest_radius, work)
    look_up(rule, table, work[1, :count], notes)
    choose(rule, candidates, notes, needed, memory)
