"""What a rival is, and the wrapper that lets one drive."""

import math
from collections import deque
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.control.robot import Robot
from dacbf_gym.envs.unicycle import action_pair
from dacbf_gym.geometry.shapes import DISC, Shape, widened


def time_scale(robot: Robot) -> float:
    """The seconds to stop or to turn by a radian, whichever takes longer. Horizons follow it."""
    return max(robot.v_max / robot.a_max, 1.0 / robot.w_max)


class Planner:
    """Finds the next input (a, ω).

    Args:
        settings: a positive number for each key of `START`.
        berth: the clearance that it prefers, m.
    """

    START: ClassVar[dict[str, float]]
    """The settings from which tuning starts."""
    TOLD_GOAL: ClassVar[bool]
    """If so, it is given the goal in place of the request."""
    period = 1
    """The control steps for which an input is held."""

    def __init__(self, robot: Robot, dt: float, settings: dict[str, float], berth: float) -> None:
        self.robot, self.dt, self.settings, self.berth = robot, dt, settings, berth
        self.reset()

    def reset(self) -> None:
        """Forget the last episode."""
        raise NotImplementedError

    def __call__(self, pose: Pose, wish: Pair, shapes: Array) -> Pair:
        """`wish` is the goal's (x, y) or the requested (a, ω), and `shapes` are `Shape` rows."""
        raise NotImplementedError


class Planned(gym.Wrapper[Any, Any, Any, Any]):
    """Replaces each action by the planner's. It promises nothing.

    Args:
        delay: it plans from where the robot will be after so many commands that are under way.
    """

    def __init__(self, env: gym.Env[Any, Any], planner: Planner, delay: int = 0) -> None:
        super().__init__(env)
        self.planner, self._base = planner, env.unwrapped
        self._under_way = deque([(0.0, 0.0)] * delay, delay)
        self._steps, self._held = 0, (0.0, 0.0)
        self._rows = self._shapes = np.empty((0, Shape.size))

    def reset(self, **options: Any) -> Any:
        self.planner.reset()
        self._under_way.extend([(0.0, 0.0)] * len(self._under_way))
        self._steps = 0
        return self.env.reset(**options)

    def question(self, action: Any) -> tuple[Pose, Pair, Array]:
        """The planner's arguments at this moment."""
        base: Any = self._base
        robot, dt, rows = self.planner.robot, self.planner.dt, base.index[0]
        x, y, theta, v = base.measured_state.tolist()
        for a, w in self._under_way:
            x, y = x + v * math.cos(theta) * dt, y + v * math.sin(theta) * dt
            theta += w * robot.w_max * dt
            v = min(max(v + a * robot.a_max * dt, robot.v_min), robot.v_max)
        if rows is not self._rows:
            self._rows, self._shapes = (
                rows,
                rows.copy() if rows.shape[1] == Shape.size else widened(rows, DISC),
            )
        a, w = (min(max(share, -1.0), 1.0) for share in action_pair(action))
        wish = base.layout.goal if self.planner.TOLD_GOAL else (a * robot.a_max, w * robot.w_max)
        return (x, y, theta, v), wish, self._shapes

    def step(self, action: Any) -> Any:
        base: Any = self._base
        robot, asked = self.planner.robot, [min(max(u, -1.0), 1.0) for u in action_pair(action)]
        if self._steps % self.planner.period == 0:
            a, w = self.planner(*self.question(action))
            self._held = a / robot.a_max, w / robot.w_max
        self._steps += 1
        *outcome, info = self.env.step(np.array(self._held))
        _, a, w = base.last_command  # a shield below may have changed it
        self._under_way.append((a, w))
        change = math.dist(asked, (a, w))
        info["filter"] = info.get("filter", {}) | {
            "correction": change,
            "intervened": change > 1e-6,
        }
        return *outcome, info
