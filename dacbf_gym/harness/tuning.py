"""`fixed-best`: the best constant gains for a robot, by grid search on seeds of its own."""

import contextlib
import functools
import hashlib
import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.envs.sensors import GOAL_SCALE
from dacbf_gym.envs.vector import DynamicUnicycle2DVectorEnv
from dacbf_gym.files.storage import cache_folder, write_json
from dacbf_gym.jit.internals import source_stamp
from dacbf_gym.wrappers.vector import FixedCBFFilter

GRID = (0.8, 1.25, 1.6, 2.0, 2.5, 3.2, 5.0, 8.0)
TUNING_SEED, TUNING_EPISODES = 1_000_000_000, 256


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
    give_up_after: int | None = None,
) -> FirstEpisodes:
    """Run until every slot has ended once, or more than `give_up_after` have collided."""
    base: Any = envs.unwrapped
    observations, _ = envs.reset(seed=seed)
    running = np.ones(envs.num_envs, bool)
    success, collision, steps = ~running, ~running, np.zeros(envs.num_envs)
    while running.any() and (give_up_after is None or collision.sum() <= give_up_after):
        observations, _, terminated, truncated, info = envs.step(policy(observations, base.robot))
        steps += running
        success |= running & info["is_success"]
        collision |= running & info["collision"]
        running &= ~(terminated | truncated)
    return FirstEpisodes(success, collision, steps * base.dt)


@functools.cache
def best_gains(robot: Robot, shield: bool = True, dt: float = DEFAULT_DT) -> tuple[float, float]:
    """The pair from `GRID` with the most successes of `goal` on `random-16`, then the least time."""
    key = repr((robot, shield, dt, GRID, TUNING_SEED, TUNING_EPISODES, source_stamp()))
    path = cache_folder() / f"fixed-best-{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        gamma0, gamma1 = map(float, json.loads(path.read_text()))
        return gamma0, gamma1
    base = DynamicUnicycle2DVectorEnv(TUNING_EPISODES, robot=robot, dt=dt, nearest=0)
    best, best_rank = (GRID[0], GRID[0]), (TUNING_EPISODES, np.inf)
    for gamma in itertools.combinations_with_replacement(GRID, 2):
        envs = FixedCBFFilter(base, gamma, shield=shield)
        ended = run_first_episodes(envs, TUNING_SEED, give_up_after=best_rank[0])
        if ended.success.any():
            rank = (int((~ended.success).sum()), float(ended.time[ended.success].mean()))
            best, best_rank = min((best, best_rank), (gamma, rank), key=lambda entry: entry[1])
    with contextlib.suppress(OSError):
        write_json(path, best)
    return best
