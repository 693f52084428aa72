"""The barrier QP stage, for a drive whose inputs are an acceleration a and a turn rate ω.

It works in the way of travel, so a positive a speeds the robot up in either gear.
"""

import math
from typing import NamedTuple

from dacbf_gym.arrays import Pair
from dacbf_gym.control.barrier import barrier, constraint_of
from dacbf_gym.control.drive import JITTER
from dacbf_gym.control.escapes import next_turn
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.qp import Box, Solution, input_box, optimum
from dacbf_gym.control.records import Row, Settings, Workspace
from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.outlines import is_hidden, relative
from dacbf_gym.geometry.roles import is_surface
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

HALTED = 0.01
"""The share of v_max below which the robot counts as halted."""


class Problem(NamedTuple):
    """The QP, apart from its rows, which are the first `row_count` of the workspace's."""

    row_count: int
    target: Pair
    box: Box
    eased: bool  # a row asked for more than any input gives, and was eased


@kernel
def allowed_inputs(now: Estimate) -> Box:
    top = now.drive.v_max if now.gear > 0.0 else -now.drive.v_min
    return input_box(now.drive, now.gear * now.drive.speed(now.forecast.state), top)


@kernel
def is_resting(now: Estimate, a: float) -> bool:
    """Whether the robot stands, and is not asked to set off."""
    return a <= 0.0 and now.speed <= JITTER


@kernel
def pose_problem(work: Workspace, now: Estimate, near: Records, target: Pair) -> Problem:
    """Write the row ψ ≥ 0 of each near obstacle, but for those that every allowed input satisfies."""
    (low, high, w_max), (a, w), v = allowed_inputs(now), target, now.speed
    # A barrier would rather drive off than stand close to what is behind the robot. It may not
    # answer a request to stop or stand with throttle, nor add any to get out of a margin.
    gentle, resting, count, eased = clip(max(a, 0.0), low, high), is_resting(now, a), 0, False
    ceiling = gentle if a <= low or resting else high
    for i in range(len(near)):
        obstacle: Near = near[i]
        if not obstacle.steers:
            continue
        ca, cw, offset = constraint_of(obstacle, v)
        inside = obstacle.ahead**2 + obstacle.left**2 < obstacle.contact**2
        # Jitter in the speed must not turn a standing robot, nor may a corner's two sides take
        # turns to ask for all of ω.
        in_corner = is_surface(obstacle) and v < HALTED * now.drive.v_max
        cw = 0.0 if in_corner or (resting and (inside or w == 0.0)) else cw
        slack = not inside and min(ca * low, ca * high) - abs(cw) * w_max + offset >= 0.0
        if slack or is_hidden(near, i):
            continue
        row: Row = work.rows[count]
        if inside:
            # Here ψ ≥ 0 may be out of reach, and an infeasible QP loosens every row alike. So ask
            # only for the best that can be done, and keep the other obstacles' rows whole.
            best = max(ca * low, ca * gentle) + abs(cw) * w_max
            ceiling, eased, offset = gentle, eased or offset < -best, max(offset, -best)
        ahead, left, speed = relative(obstacle, v)
        h, h_dot = barrier(ahead, left, speed, obstacle.contact)
        row.ca, row.cw, row.offset, row.obstacle = ca, cw, offset, i
        row.decay, count = obstacle.gamma1 * (h_dot + obstacle.gamma0 * h), count + 1
    return Problem(count, target, Box(low, ceiling, w_max), eased)


@kernel
def exact_qp(settings: Settings, rows: Records, problem: Problem) -> Solution:
    return optimum(rows, problem.target, (settings.weight_a, settings.weight_w), problem.box)


@kernel
def as_input(work: Workspace, now: Estimate, asked: Pair, qp: tuple[Problem, Solution]) -> Pair:
    """The solution as the drive takes it: within its limits, whoever solved the QP, or else NaN."""
    (a, w, _), target, drive, low = qp[1], qp[0].target, now.drive, allowed_inputs(now).a_low
    if not abs(a) + abs(w) < math.inf:
        return math.nan, math.nan
    if work.settings.keep_path:  # whoever solved the QP, it may only slow the robot along its arc
        a, wanted = min(a, target[0]), now.speed + target[0] * drive.dt
        slowed = a < target[0] and wanted > 0.0
        w = target[1] * (max(now.speed + a * drive.dt, 0.0) / wanted if slowed else 1.0)
    if work.settings.actuator_noise > 0.0 and max(a, asked[0]) <= low:
        a = low - work.settings.actuator_noise * drive.a_max  # stop in spite of it
    w = next_turn(drive, now.turning, clip(w, -drive.w_max, drive.w_max))
    return now.gear * clip(a, -drive.a_max, drive.a_max), w
