"""The optimal-decay CBF-QP of Zeng et al. (2021), as a baseline."""

import functools
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.control.decay import optimal_decay
from dacbf_gym.control.problem import Problem
from dacbf_gym.control.qp import EXACT, Box, Solution
from dacbf_gym.control.records import unpack
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import positive
from dacbf_gym.filters import solvers
from dacbf_gym.filters.options import positive_pair
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.jit.kernel import entry
from dacbf_gym.jit.records import Records


@entry
def _solve_stage(buffer: Array, problem: Problem) -> Solution:
    work = unpack(buffer)
    return optimal_decay(work.settings, work.rows[: problem.row_count], problem)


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
        self.penalty = positive("penalty", penalty)
        super().__init__(robot, dt, positive_pair("gamma", gamma), **options)

    def _header(self) -> Records:
        header = super()._header()
        header["settings"]["penalty"] = self.penalty
        return header

    _compiled_solve = optimal_decay

    def _solve(self, pose: Pose, near: Array, rows: Array, target: Pair, box: Box) -> Solution:
        """By a back end, whose variables are a, ω and each s − 1."""
        decay, (low, high, w_max) = self._buffer.work.rows["decay"][: len(rows)], box
        posed = self._buffer.work.rows[: len(rows)]  # a subclass may have changed `rows`
        posed["ca"], posed["cw"], posed["offset"] = rows.T[:3]
        own = functools.partial(
            _solve_stage, self._buffer.flat, Problem(len(rows), target, box, False)
        )
        if self.options.solver == EXACT:
            return own()
        free = np.full(len(rows), np.inf)
        found = solvers.nearest(
            self.options.solver,
            np.append(self.options.weights, np.full(len(rows), self.penalty)),
            np.append(target, np.zeros(len(rows))),
            np.column_stack([rows[:, :2], np.diag(decay), rows[:, 2]]),
            np.append((low, -w_max), -free),
            np.append((high, w_max), free),
        )
        return own() if found is None else (found[0], found[1], True)
