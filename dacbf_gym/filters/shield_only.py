"""`ShieldFilter`: the shield with no barrier, behind anybody's policy or filter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dacbf_gym.adaptation.given import NoBarrier, NotedScene
from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.control.problem import exact_qp
from dacbf_gym.control.qp import Box, Solution
from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot, require_differential
from dacbf_gym.files.errors import InputError, brief, floats
from dacbf_gym.files.gradients import warn_of_gradients
from dacbf_gym.filters.safety_filter import SafetyFilter

Method = Callable[[Array, Array, Array], ArrayLike]
"""(state, requested (a, ω), near obstacles) -> (a, ω), in SI units."""


class ShieldFilter(SafetyFilter):
    """Passes a request unchanged if a safe stop follows it, and otherwise brakes.

    It makes the same promise as any `SafetyFilter`, and reports gains of zero.

    Args:
        method: your own filter, which then runs before the shield. It gets the state at which its
            answer will act, the request, and a row of x, y, radius, vx, vy for each near obstacle.
            If its answer is not finite, the robot brakes.
        options: see `FilterOptions`. `steer_assist` is off unless it is given.
    """

    def __init__(
        self,
        robot: Robot | None = None,
        dt: float = DEFAULT_DT,
        method: Method | None = None,
        **options: Any,
    ) -> None:
        if not (method is None or callable(method)):
            raise InputError(
                f"method must be a function of (state, asked, near), got {brief(method)}"
            )
        if method is not None:
            require_differential(as_robot(robot), "a method of your own")
        self.method = method
        source = NoBarrier() if method is None else NotedScene()
        super().__init__(robot, dt, source, **{"steer_assist": False} | options)

    _compiled_solve = exact_qp

    def _solve(self, pose: Pose, near: Array, rows: Array, target: Pair, box: Box) -> Solution:
        if self.method is None:
            return super()._solve(pose, near, rows, target, box)
        gear, seen = self._stepper.data["gear"], self._stepper.data["near"]
        asked = np.array((gear * target[0], target[1]))  # the target is in the way of travel
        given = self.method(np.array(pose), asked, seen)
        warn_of_gradients(given)
        answer = floats("the method's answer", given)
        if answer.shape != (2,):
            raise InputError(f"the method must return (a, ω), got shape {answer.shape}")
        return gear * answer[0], answer[1], True
