"""The optimal-decay CBF-QP of Zeng et al. (2021), as a baseline."""

import math
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control import qp
from dacbf_gym.control.barrier import barrier
from dacbf_gym.control.dynamics import Box
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import positive
from dacbf_gym.filters.safety_filter import SafetyFilter


class OptimalDecayFilter(SafetyFilter):
    """Lets the QP scale each obstacle's decay rate, at a price.

    The method is for barriers of relative degree one, so it is applied to b = ḣ + γ0 h:

        minimise ‖u − u*‖²_W + penalty · Σ (sᵢ − 1)²   subject to   ḃᵢ + sᵢ γ1 bᵢ ≥ 0
    """

    def __init__(
        self,
        robot: Robot | None,
        dt: float,
        gamma: tuple[float, float] = (1.5, 1.5),
        penalty: float = 10.0,
        **options: Any,
    ) -> None:
        super().__init__(
            robot, dt, (positive("gamma", gamma[0]), positive("gamma", gamma[1])), **options
        )
        self.penalty, self._compiled = positive("penalty", penalty), False

    def _solve(
        self, pose: Pose, near: Array, rows: Array, target: qp.Pair, box: Box
    ) -> tuple[float, float, bool]:
        import qpsolvers

        nominal = qp.solve(rows, target, self.options.weights, box)
        if nominal[2] and (rows[:, :2] @ nominal[:2] + rows[:, 2] > 1e-9).all():
            return nominal  # no row is active, so every s is 1
        x, y, theta, v = pose
        cos, sin, count = math.cos(theta), math.sin(theta), len(rows)
        decay = np.empty(count)
        for i, (ox, oy, r, _) in enumerate(near[rows[:, 3].astype(int)]):
            ahead, left = (ox - x) * cos + (oy - y) * sin, (oy - y) * cos - (ox - x) * sin
            h, h_dot = barrier(ahead, left, v, r + self.robot.radius + self.options.margin)
            decay[i] = self._gamma[1] * (h_dot + self._gamma[0] * h)
        # The variables are a, ω and each s − 1.
        weights = np.array([*self.options.weights, *[self.penalty] * count])
        solution = qpsolvers.solve_qp(
            np.diag(weights),
            -weights * np.array([*target, *[0.0] * count]),
            -np.hstack([rows[:, :2], np.diag(decay)]),
            rows[:, 2].copy(),
            lb=np.array([box[0], -box[2], *[-1e9] * count]),
            ub=np.array([box[1], box[2], *[1e9] * count]),
            solver="daqp" if self.options.solver == qp.EXACT else self.options.solver,
        )
        if solution is None:
            return nominal
        a, w = np.clip(solution[:2], (box[0], -box[2]), box[1:])
        return a, w, True
