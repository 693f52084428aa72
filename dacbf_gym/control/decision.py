"""Writing a step's `Decision`. It holds the first and the last number of an input."""

from dacbf_gym.control.drive import Input
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.problem import Problem
from dacbf_gym.control.qp import Solution
from dacbf_gym.control.reasons import CODES
from dacbf_gym.control.records import Row, Workspace
from dacbf_gym.control.unicycle import stopping_input
from dacbf_gym.control.views import correction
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
    asked: Input,
    qp: tuple[Problem, Solution],
    verdict: tuple[Input, bool, float],
) -> None:
    """From the QP and the shield's verdict. The gains are those of the obstacle whose row is tightest,
    or else of the most urgent one."""
    (problem, solution), (sent, shielded, reason) = qp, verdict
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
    decision.correction = correction(now.drive, work, now, asked, problem.target, sent)
    decision.a, decision.w, decision.asked_a, decision.asked_w = (
        sent[0],
        sent[-1],
        asked[0],
        asked[-1],
    )
    decision.intervened, decision.shielded = shielded or decision.correction > 1e-9, shielded
    decision.feasible = solution[2] and not problem.eased and reason != CODES.UNFINISHED
    decision.guaranteed, decision.reason = reason == CODES.NONE, reason
