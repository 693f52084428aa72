"""One episode for each robot of a batched env, for studies that need only how it ended."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot
from dacbf_gym.envs.sensors import GOAL_SCALE


@dataclass(frozen=True)
class FirstEpisodes:
    """How each slot's first episode ended."""

    success: NDArray[np.bool_]
    collision: NDArray[np.bool_]
    time: Array


def seek_in_batch(observations: Any, robot: Robot) -> Array:
    """The `goal` policy for many robots at once, from their observations."""
    closeness, cos, sin, speed = observations[:, :4].astype(np.float64).T
    wanted = np.clip(GOAL_SCALE * closeness / (1.0 - closeness) * cos, 0.0, robot.v_max)
    a, w = wanted - speed * robot.v_max, 2.0 * np.arctan2(sin, cos)
    return np.column_stack([a / robot.a_max, w / robot.w_max])


def run_first_episodes(
    envs: VectorEnv,
    seed: int,
    policy: Callable[[Any, Robot], Any] = seek_in_batch,
) -> FirstEpisodes:
    """Run until every slot has ended once."""
    base: Any = envs.unwrapped
    observations, _ = envs.reset(seed=seed)
    running = np.ones(envs.num_envs, bool)
    success, collision, steps = ~running, ~running, np.zeros(envs.num_envs)
    while running.any():
        observations, _, terminated, truncated, info = envs.step(policy(observations, base.robot))
        steps += running
        success |= running & info["is_success"]
        collision |= running & info["collision"]
        running &= ~(terminated | truncated)
    return FirstEpisodes(success, collision, steps * base.dt)
