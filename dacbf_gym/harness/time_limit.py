"""How long a benchmark episode may take."""

import math
from typing import Any

import gymnasium as gym

from dacbf_gym.control.robot import Robot
from dacbf_gym.layouts.layout import Layout

_LEAST_TIME = 60.0  # s
_LEAST_DISTANCE = 12.0  # m: a goal that is near as the crow flies may lie behind a long detour
_SLACK = 4.0


def step_cap(layout: Layout, robot: Robot, dt: float) -> int:
    """The steps after which an episode counts as a timeout.

    That is the layout's `time_limit` if it has one. Otherwise it is four times the straight drive
    from rest plus a half turn, and at least a minute: 1,200 steps for the defaults.
    """
    distance = max(math.dist(layout.start[:2], layout.goal), _LEAST_DISTANCE)
    drive = distance / robot.v_max + robot.v_max / (2.0 * robot.a_max)
    seconds = layout.time_limit or max(_SLACK * drive + math.pi / robot.w_max, _LEAST_TIME)
    return math.ceil(seconds / dt - 1e-9)


class TaskTimeLimit(gym.Wrapper[Any, Any, Any, Any]):
    """Truncates each episode at the `step_cap` of the layout that its reset drew."""

    _left = 0

    def reset(self, **options: Any) -> Any:
        result = self.env.reset(**options)
        base: Any = self.unwrapped
        self._left = step_cap(base.layout, base.robot, base.dt)
        return result

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._left -= 1
        return observation, reward, terminated, truncated or self._left <= 0, info
