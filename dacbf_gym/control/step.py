"""The stages of one filter step. `filters/entry.py` puts them together."""

import math
from typing import NamedTuple

from dacbf_gym.arrays import Array
from dacbf_gym.control.assist import CRAWL, HALTED, among_people, assisted_turn
from dacbf_gym.control.barrier import INFLATION, barrier, barrier_reach, constraint_of
from dacbf_gym.control.delay import earliness, forecast_for
from dacbf_gym.control.dynamics import JITTER, Box, clip, queue, stopping_input
from dacbf_gym.control.escapes import next_turn
from dacbf_gym.control.forecast import after, measured
from dacbf_gym.control.moment import Moment, allowed_inputs, contact_with
from dacbf_gym.control.promise import (
    BLIND_SIDE,
    BROKE_BOUND,
    KEPT,
    UNFINISHED,
    engaging_bounds,
    follows_on,
    has_a_blind_side,
    is_engaging,
    judge,
)
from dacbf_gym.control.qp import Pair, Solution
from dacbf_gym.control.records import Gains, Memory, Model, Row, Settings, Workspace
from dacbf_gym.control.shield import brake_for, outruns_its_sight, shield
from dacbf_gym.control.stops import is_inexact, is_noisy, shield_reach
from dacbf_gym.control.straying import watch
from dacbf_gym.geometry.near import Near, depth_at, find_near, fingerprint, stated_velocities
from dacbf_gym.geometry.outlines import is_hidden, relative, trace
from dacbf_gym.geometry.roles import (
    is_fitted,
    is_surface,
)
from dacbf_gym.geometry.shapes import LARGEST_VALUE
from dacbf_gym.jit.builds import DOUBTS, GENERAL
from dacbf_gym.jit.kernel import kernel

WELL_OUT = 0.75
"""Inside a margin, the steer assist turns until the cosine to straight out reaches this."""
_SWELL = math.sqrt(INFLATION)


class Problem(NamedTuple):
    """The QP, apart from its rows, which are the first `row_count` of the workspace's."""

    row_count: int
    target: Pair
    box: Box
    eased: bool  # a row asked for more than any input gives, and was eased


@kernel
def state_is_valid(model: Model, state: Array) -> bool:
    """Whether it has four finite numbers, and the robot is not reversing unless it can."""
    if len(state) != 4:
        return False
    size = abs(state[0]) + abs(state[1]) + abs(state[2]) + abs(state[3])
    return size < LARGEST_VALUE and (state[3] >= -JITTER or model.v_min < 0.0)


@kernel
def brake_and_promise_nothing(work: Workspace, v: float) -> None:
    """What every decision starts as. Only `conclude` overwrites it."""
    decision, model = work.decision, work.settings.model
    decision.a = stopping_input(model, v) if model.v_min < 0.0 else -model.a_max
    decision.w = decision.asked_a = decision.asked_w = decision.correction = 0.0
    decision.gamma0 = decision.gamma1 = decision.fell_back = decision.feasible = 0.0
    decision.binding_x = decision.binding_y = decision.binding_radius = decision.binds = 0.0
    decision.intervened = decision.shielded = 1.0
    decision.guaranteed, decision.reason = 0.0, UNFINISHED


@kernel
def _reach_of_shield(work: Workspace, now: Moment) -> float:
    """`shield_reach` from the moment's forecast, for every delay, and for a promise to begin."""
    settings, (x, y, _, _), (first, last) = work.settings, now.forecast.pose, earliness(work)
    reach = shield_reach(settings, now.forecast)
    if not DOUBTS:
        return reach
    for early in range(first + 1, last):
        other = forecast_for(work, now.measured, early)
        apart = abs(other.pose[0] - x) + abs(other.pose[1] - y)
        reach = max(reach, apart + shield_reach(settings, other))
    if is_engaging(work, now.measured):
        way, lasts = engaging_bounds(settings, now.measured[3], work.memory.foreign)
        apart = abs(now.measured[0] - x) + abs(now.measured[1] - y)
        reach = max(reach, apart + way + settings.velocity_error * lasts)
    return reach


@kernel
def widest_reach(settings: Settings, speed: float, foreign: float) -> float:
    """How far from the robot's centre the shield can need to look, m, at up to this speed."""
    forecast = measured(settings, (0.0, 0.0, 0.0, max(speed, settings.model.v_max)))
    for _ in range(int(settings.delay)):
        forecast = after(settings, forecast, settings.model.a_max, 0.0)
    way, lasts = engaging_bounds(settings, speed, foreign)
    engaging = way + settings.velocity_error * lasts if foreign > 1.0 else 0.0
    return max(shield_reach(settings, forecast), engaging)


@kernel
def see(work: Workspace, now: Moment, rows: Array, largest_radius: float, reach: float) -> int:
    """Find the obstacles within `reach` of the forecast, and count them."""
    if not GENERAL:
        return find_near(rows, largest_radius, now.forecast.pose, reach, work.near)
    x, y, theta, v = now.forecast.pose
    pose = x, y, theta if now.gear > 0.0 else theta + math.pi, v
    count = find_near(rows, largest_radius, pose, reach + now.tube, work.near)
    trace(work.near[:count], pose, now.body, now.forecast.time)
    return count


@kernel
def look(
    work: Workspace, now: Moment, rows: Array, largest_radius: float, gamma: Pair, reach: float
) -> int:
    """Find the near obstacles and give each the gains `gamma`. Returns their count.

    They are those within `reach` of the robot's body, and all others that can matter to the
    shield or, at these gains, to the QP.
    """
    model, memory = work.settings.model, work.memory
    if largest_radius < 0.0:
        reach = math.inf
    else:
        barriers = barrier_reach(now.speed, model.a_max, model.w_max, gamma[0], gamma[1])
        barriers += _SWELL * (now.body + largest_radius) - largest_radius
        reach = max(max(reach + now.body, barriers), _reach_of_shield(work, now))
    watched = watch(work, rows, largest_radius) if GENERAL else 0
    if DOUBTS and (is_inexact(work.settings) or memory.least_early != memory.most_early):
        # A promise does not pass to obstacles, or to velocities, that were never judged.
        scene = fingerprint(rows[watched:], largest_radius) + stated_velocities(rows)
        memory.promised *= scene == memory.scene
        memory.scene = scene
    if GENERAL:
        outside = memory.promised and follows_on(work.settings, memory, now.measured)
        if work.settings.shield and (largest_radius < 0.0 or not outside):
            memory.walled_in = depth_at(rows, now.measured[0], now.measured[1]) > 0.0
    count = see(work, now, rows, largest_radius, reach)
    for i in range(count):
        gains: Gains = work.gains[i]
        gains.gamma0, gains.gamma1, gains.fell_back = gamma[0], gamma[1], 0.0
    return count


@kernel
def _is_bound(memory: Memory) -> bool:
    """Whether the shield must be strict: it has made a promise, or the model is known to be off."""
    return memory.ever_promised + memory.withdrawn > 0.0


@kernel
def pose_problem(work: Workspace, now: Moment, asked: Pair, near_count: int) -> Problem:
    """Write the row ψ ≥ 0 of each near obstacle, but for those that every allowed input satisfies."""
    model, memory, v = work.settings.model, work.memory, now.speed
    low, high, w_max = allowed_inputs(model, now)
    a, w = clip(now.gear * asked[0], -model.a_max, model.a_max), clip(asked[1], -w_max, w_max)
    if GENERAL:
        a, w = among_people(work, now, work.near[:near_count], (a, w))
    # A barrier would rather drive off than stand close to what is behind the robot. It may not
    # answer a request to stop or stand with throttle, nor add any to get out of a margin.
    gentle = clip(max(a, 0.0), low, high)
    resting = a <= 0.0 and v <= JITTER
    ceiling = gentle if a <= low or resting else high
    # Where the shield lets a robot leave a margin only outwards, the assist must turn it that far.
    strict = _is_bound(memory) or (DOUBTS and is_noisy(work.settings))
    count, eased, worst, blocker, outwards = 0, False, 0.0, -1, False
    for i in range(near_count):
        obstacle: Near = work.near[i]
        gains: Gains = work.gains[i]
        if GENERAL and not obstacle.steers:
            continue
        ahead, left, contact = obstacle.ahead, obstacle.left, contact_with(obstacle, now)
        ca, cw, offset = constraint_of(obstacle, v, contact, gains.gamma0, gains.gamma1)
        squared = ahead * ahead + left * left
        inside = squared < contact * contact
        if resting and (inside or w == 0.0):  # jitter in the speed must not turn a standing robot
            cw = 0.0
        if GENERAL and is_surface(obstacle) and v < HALTED * model.v_max:
            cw = 0.0  # nor may a corner's two sides take turns to ask for all of ω
        if not inside and min(ca * low, ca * high) - abs(cw) * w_max + offset >= 0.0:
            continue
        if GENERAL and is_hidden(work.near[:near_count], i, contact):
            continue
        psi = ca * clip(a, low, high) + cw * w + offset
        if psi < worst and ahead > 0.0:
            worst, blocker = psi, i
        if inside:
            held = strict and not (GENERAL and is_fitted(obstacle))  # which the shield ignores
            outwards = outwards or held
            in_the_way = held or ahead > 0.0 or w * left > 0.0
            if blocker < 0 and in_the_way and -ahead < WELL_OUT * math.sqrt(squared):
                blocker = i
            # Here ψ ≥ 0 may be out of reach, and an infeasible QP loosens every row alike. So ask
            # only for the best that can be done, and keep the other obstacles' rows whole.
            ceiling = gentle
            best = max(ca * low, ca * gentle) + abs(cw) * w_max
            eased, offset = eased or offset < -best, max(offset, -best)
        row: Row = work.rows[count]
        row.ca, row.cw, row.offset, row.obstacle = ca, cw, offset, i
        on, aside, speed = relative(obstacle, v)
        h, h_dot = barrier(on, aside, speed, contact)
        row.decay = gains.gamma1 * (h_dot + gains.gamma0 * h)
        count += 1
    if a <= 0.0 or v >= CRAWL * model.v_max:
        memory.assisting = 0.0
    if work.settings.steer_assist and blocker >= 0 and not resting:
        w = assisted_turn(model, memory, now, w, work.near[blocker], outwards)
    return Problem(count, (a, w), Box(low, ceiling, w_max), eased)


@kernel
def _report_binding(work: Workspace, row_count: int, a: float, w: float) -> None:
    """Name the obstacle whose row is tightest, and its gains; or the most urgent one's gains."""
    decision, memory = work.decision, work.memory
    decision.binding_x = decision.binding_y = decision.binding_radius = decision.binds = 0.0
    decision.gamma0, decision.gamma1 = memory.gamma0, memory.gamma1
    decision.fell_back, tightest = memory.fell_back, 1e-6
    for i in range(row_count):
        row: Row = work.rows[i]
        psi = row.ca * a + row.cw * w + row.offset
        if psi < tightest:
            tightest, obstacle, gains = (
                psi,
                work.near[int(row.obstacle)],
                work.gains[int(row.obstacle)],
            )
            decision.binding_x, decision.binding_y = obstacle.x, obstacle.y
            decision.binding_radius, decision.binds = obstacle.radius, 1.0
            decision.gamma0, decision.gamma1 = gains.gamma0, gains.gamma1
            decision.fell_back = max(memory.fell_back, gains.fell_back)


@kernel
def conclude(
    work: Workspace, now: Moment, asked: Pair, near_count: int, problem: Problem, solution: Solution
) -> None:
    """Pass the QP's solution through the shield, queue it and write the decision."""
    settings, memory, pending, decision = work.settings, work.memory, work.pending, work.decision
    model, near = settings.model, work.near[:near_count]
    low, high, w_max = allowed_inputs(model, now)
    a, w, feasible = solution
    understood = abs(a) + abs(w) < math.inf
    a, w = clip(a, -model.a_max, model.a_max), clip(w, -w_max, w_max)
    _report_binding(work, problem.row_count, a, w)
    if DOUBTS and settings.actuator_noise > 0.0 and max(a, asked[0]) <= low:
        a = max(low - settings.actuator_noise * model.a_max, -model.a_max)  # stop in spite of it
    if GENERAL:
        a, w = now.gear * a, next_turn(settings, memory.turning, w)

    reason = judge(work, now.measured, near) if understood else UNFINISHED
    if GENERAL and memory.strayed and settings.shield and not memory.withdrawn:
        reason = BROKE_BOUND
    memory.promised = reason == KEPT
    memory.ever_promised, shielded = max(memory.ever_promised, memory.promised), False
    if GENERAL and memory.promised and has_a_blind_side(settings, near):
        reason = BLIND_SIDE
    if not understood or (
        GENERAL and settings.shield and outruns_its_sight(work, now.measured, near)
    ):
        a = brake_for(work, now)  # along the stop that is held ready
        w, shielded = next_turn(settings, memory.turning, memory.escape), True
    elif settings.shield:
        a, w, shielded = shield(work, now, a, w, near, _is_bound(memory))
    memory.x, memory.y, memory.heading, memory.v = now.measured
    allowed_w = clip(asked[1], -w_max, w_max)
    if GENERAL:
        allowed_w = next_turn(settings, memory.turning, allowed_w)
    if DOUBTS:
        memory.due_a, memory.due_w = queue(pending, a, w)
        memory.foreign = max(memory.foreign - 1.0, 0.0)
    memory.turning = w

    change_a = (clip(now.gear * a, low, high) - clip(now.gear * asked[0], low, high)) / model.a_max
    change_w = (w - allowed_w) / w_max
    decision.correction = math.sqrt(change_a * change_a + change_w * change_w)
    decision.a, decision.w = a, w
    decision.asked_a, decision.asked_w = asked
    decision.intervened = shielded or decision.correction > 1e-9
    decision.feasible, decision.shielded = feasible and understood and not problem.eased, shielded
    decision.guaranteed, decision.reason = reason == KEPT, reason
