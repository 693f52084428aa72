"""What MPC-CBF and MPPI share: the model over a horizon, the way to the goal, and first guesses.

Both work in the robot's frame, with inputs as shares of their limits. The formulas take NumPy's
arrays, torch's tensors and CasADi's symbols alike.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.control.robot import Robot
from dacbf_gym.geometry.shapes import Shape, gaps_to
from dacbf_gym.harness.rivals.planning import Planner, time_scale

KNOTS = 16
"""The inputs of a plan. Together they last twice the robot's `time_scale`."""
_FAR = 1e3  # m


def _clipped(value: Any, low: float, high: float) -> Any:
    return value.clip(low, high)


def gap(x: Any, y: Any, time: Any, shape: Any, clip: Callable[..., Any] = _clipped) -> Any:
    """From a point to a shape, given as its columns, after so many seconds."""
    dx, dy = shape[0] + shape[3] * time - x, shape[1] + shape[4] * time - y
    half_x, half_y = shape[5], shape[6]
    along = clip(-(dx * half_x + dy * half_y) / (half_x**2 + half_y**2 + 1e-9), -1.0, 1.0)
    return ((dx + along * half_x) ** 2 + (dy + along * half_y) ** 2 + 1e-9) ** 0.5 - shape[2]


def advance(robot: Robot, dt: float, period: int, state: Any, shares: Any, maths: Any) -> Any:
    """The state after `period` Euler steps, to second order. `maths` has `cos` and `sin`."""
    (x, y, theta, v), a, w = state, shares[0] * robot.a_max, shares[1] * robot.w_max
    span, middle = period * dt, (period - 1) * dt / 2.0
    length, course = (v + a * middle) * span, theta + w * middle
    x, y = x + length * maths.cos(course), y + length * maths.sin(course)
    return x, y, theta + w * span, v + a * span


def swerves() -> Array:
    """Plans (n, `KNOTS`, 2) that turn, turn back and go straight, at full throttle or braking
    first. Descent and small noise both stay on the side of an obstacle on which they start."""
    knots, plans = np.arange(KNOTS), []
    for side, out, back, brake in itertools.product(
        (1.0, -1.0), (0.4, 1, 2, 3, 4, 6, 9), (0.0, 1.0, 1.7), (0, 4)
    ):
        turn = (out - knots).clip(0.0, 1.0) - (knots >= out + 2) * (
            out * (1 + back) + 2 - knots
        ).clip(0.0, 1.0)
        plans.append(np.column_stack([np.where(knots < brake, -1.0, 1.0), side * turn]))
    return np.array([*plans, [(1.0, 0.0)] * KNOTS, [(-1.0, 0.0)] * KNOTS])


class GoalPlanner(Planner):
    """Plans anew at each knot."""

    TOLD_GOAL = True

    def __init__(self, robot: Robot, dt: float, settings: dict[str, float], berth: float) -> None:
        self.period = max(round(2.0 * time_scale(robot) / KNOTS / dt), 1)
        self.times = self.period * dt * np.arange(1, KNOTS + 1)
        super().__init__(robot, dt, settings, berth)

    def scene(self, pose: Pose, goal: Pair, shapes: Array, most: int) -> tuple[Pair, Array, Array]:
        """The goal, each knot's weight on the distance to it, and the `most` nearest shapes in
        reach, grown by the robot's radius. Knots after the earliest arrival have no weight, so
        that a plan does not brake for the goal."""
        robot, here, turn = self.robot, complex(*pose[:2]), np.exp(-1j * pose[2])
        reach = (robot.v_max + np.hypot(shapes[:, 3], shapes[:, 4])) * self.times[-1]
        spare = gaps_to(shapes, *pose[:2]) - robot.radius - self.berth - reach
        near = shapes[np.argsort(spare)[: min((spare < 0.0).sum(), most)]]
        if not len(near):
            near = np.pad([[pose[0] + _FAR, pose[1]]], ((0, 0), (0, Shape.size - 2)))
        for column, origin in ((0, here), (3, 0.0), (5, 0.0)):
            moved = (near[:, column] + 1j * near[:, column + 1] - origin) * turn
            near[:, column], near[:, column + 1] = moved.real, moved.imag
        near[:, 2] += robot.radius
        there = (complex(*goal) - here) * turn
        speeds = np.minimum(pose[3] + robot.a_max * self.times, robot.v_max)
        last = min(
            max(int(np.searchsorted(speeds.cumsum() * self.times[0], abs(there))), 2), KNOTS - 1
        )
        weights = (np.arange(KNOTS) <= last) / KNOTS
        weights[last] += self.settings["terminal"]
        return (there.real, there.imag), weights / robot.v_max, near

    def rollouts(self, speed: float, plans: Array) -> tuple[Array, Array]:
        """The states (n, `KNOTS` + 1, 4) of plans, and the plans as the speed limits leave them."""
        robot, plans = self.robot, plans.copy()
        states, gain = np.zeros((len(plans), KNOTS + 1, 4)), robot.a_max * self.times[0]
        states[:, 0, 3] = speed
        for k in range(KNOTS):
            states[:, k + 1, 3] = (states[:, k, 3] + gain * plans[:, k, 0]).clip(0.0, robot.v_max)
        plans[..., 0] = np.diff(states[..., 3]) / gain
        states[:, 1:, 2] = plans[..., 1].cumsum(axis=1) * robot.w_max * self.times[0]
        steps = advance(robot, self.dt, self.period, states[:, :-1].T, plans.T, np)
        states[:, 1:, :2] = np.transpose(steps[:2]).cumsum(axis=1)
        return states, plans

    def control(self, shares: Any) -> Pair:
        """Full braking for anything but two numbers."""
        a, w = map(float, shares)
        a, w = (a, w) if math.isfinite(a + w) else (-1.0, 0.0)
        return min(max(a, -1.0), 1.0) * self.robot.a_max, min(max(w, -1.0), 1.0) * self.robot.w_max
