"""Writing a step's `Decision`, for a drive whose inputs are a and ω."""

import math

from dacbf_gym.arrays import Pair
from dacbf_gym.control.escapes import next_turn
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.problem import Problem, allowed_inputs
from dacbf_gym.control.qp import Solution
from dacbf_gym.control.reasons import CODES
from dacbf_gym.control.records import Row, Workspace
from dacbf_gym.control.unicycle import stopping_input
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records


@kernel
def brake_and_promise_nothing(work: Workspace, v: float) -> None:
    """What every decision starts as. Only `report` overwrites it."""
    decision, model = work.decision, work.settings.model
    decision.a = stopping_input(model, v) if model.v_min < 0.0 else -model.a_max
    decision.w = decision.asked_a = decision.asked_w = decision.correction = 0.0
    decision.gamma0 = decision.gamma1 = decision.fell_back = decision.feasible = 0.0
    decision.binding_x = decision.binding_y = decision.binding_radius = decision.binds = 0.0
    decision.intervened = decision.shielded = 1.0
    decision.guaranteed, decision.reason = 0.0, CODES.UNFINISHED


@kernel
def report(
    work: Workspace,
    now: Estimate,
    near: Records,
    asked: Pair,
    qp: tuple[Problem, Solution],
    verdict: tuple[Pair, bool, float],
) -> None:
    """From the QP and the shield's verdict. The gains are those of the obstacle whose row is tightest,
    or else of the most urgent one."""
    (problem, solution), ((a, w), shielded, reason) = qp, verdict
    decision, memory, tightest = work.decision, work.memory, 1e-6
    decision.gamma0, decision.gamma1 = memory.gamma0, memory.gamma1
    decision.fell_back = memory.fell_back
    for i in range(problem.row_count):
        row: Row = work.rows[i]
        psi = row.ca * solution[0] + row.cw * solution[1] + row.offset
        obstacle = near[int(row.obstacle)]
        if psi < tightest:
            decision.binding_x, decision.binding_y, tightest = obstacle.x, obstacle.y, psi
            decision.binding_radius, decision.binds = obstacle.radius, 1.0
            decision.gamma0, decision.gamma1 = obstacle.gamma0, obstacle.gamma1
            decision.fell_back = max(memory.fell_back, obstacle.fell_back)
    low, high, w_max = allowed_inputs(now)
    allowed = problem.target if work.settings.keep_path else (now.gear * asked[0], asked[1])
    change_a = (clip(now.gear * a, low, high) - clip(allowed[0], low, high)) / now.drive.a_max
    change_w = (w - next_turn(now.drive, memory.turning, clip(allowed[1], -w_max, w_max))) / w_max
    decision.correction = math.sqrt(change_a * change_a + change_w * change_w)
    decision.a, decision.w, (decision.asked_a, decision.asked_w) = a, w, asked
    decision.intervened, decision.shielded = shielded or decision.correction > 1e-9, shielded
    decision.feasible = solution[2] and not problem.eased and reason != CODES.UNFINISHED
    decision.guaranteed, decision.reason = reason == CODES.NONE, reason
