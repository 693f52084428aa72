"""The Gymnasium env that a policy is trained on. Any algorithm can use it."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from dacbf_gym.control.robot import Robot
from dacbf_gym.envs.drives import VECTOR_ENVS
from dacbf_gym.envs.settings import Reward
from dacbf_gym.envs.vector import Info
from dacbf_gym.files.errors import InputError
from dacbf_gym.harness.filters import NamedFilter
from dacbf_gym.layouts.catalogue import LayoutLike, LayoutSource, draw_layout, resolve_layout
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.rl.lagrangian import LagrangianReward
from dacbf_gym.rl.settings import RLSettings
from dacbf_gym.wrappers.hold import Step, VectorHoldAction

LIDAR_RAYS = 64
"""At 2 m, these are as far apart as the thinnest trunk of `forest` is wide."""
EPISODE_COLUMNS = ("step", "return", "length", "success", "collision")


class LayoutPool:
    """A fixed number of a source's layouts, each drawn when it is first needed.

    Checking that a forest is passable takes as long as learning from an episode in it.
    """

    def __init__(self, source: LayoutSource, size: int, seed: int) -> None:
        self._source, self._size, self._seed = source, size, seed
        self._drawn: dict[int, Layout] = {}
        self.world = getattr(source, "world", source)  # lets the env share one map among its slots

    def __call__(self, rng: np.random.Generator) -> Layout:
        if (index := int(rng.integers(self._size))) not in self._drawn:
            own = np.random.default_rng([self._seed, index, 1])
            self._drawn[index] = draw_layout(self._source, own)
        return self._drawn[index]


class EpisodeLog(VectorWrapper):
    """Notes each ended episode as a row of `EPISODE_COLUMNS`. Its length is in env steps."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self.episodes: list[Any] = []
        self.decisions = 0
        """How many actions have been taken, by all robots together."""
        self._sums = np.zeros((env.num_envs, 2))

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        self._sums[(options or {}).get("reset_mask", slice(None))] = 0.0
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        _, rewards, terminated, truncated, info = result = self.env.step(actions)
        self.decisions += self.num_envs
        self._sums[:, 0] += rewards
        self._sums[:, 1] += info["steps"]
        for i in np.flatnonzero(terminated | truncated).tolist():
            (total, length), self._sums[i] = self._sums[i].tolist(), 0.0
            ending = int(info["is_success"][i]), int(info["collision"][i])
            self.episodes.append([self.decisions, round(total, 3), int(length), *ending])
        return result


def held_envs(settings: RLSettings, layout: LayoutLike, count: int) -> VectorHoldAction:
    """`count` robots behind the settings' filter, that hold each action."""
    envs = VECTOR_ENVS[Robot.parse(settings.robot).drive](
        count,
        layout,
        robot=Robot.parse(settings.robot),
        reward=Reward(collision=settings.collision_penalty, time=settings.time_penalty),
        observation=settings.observation,
        lidar_rays=LIDAR_RAYS,
    )
    filtered = NamedFilter.parse(settings.filter).wrap(
        envs,
        settings.shield,
        correction_penalty=settings.correction_penalty,
        observe_filter=settings.observe_filter,
        sensing=settings.sensing,
    )
    return VectorHoldAction(filtered, settings.hold)


def training_envs(settings: RLSettings) -> tuple[VectorEnv, EpisodeLog]:
    """The env to learn from, and the log of its episodes.

    The log's returns include a correction penalty, and leave out a Lagrange multiplier's.
    """
    source = resolve_layout(settings.layout, Robot.parse(settings.robot))
    if settings.pool and not isinstance(source, Layout):
        source = LayoutPool(source, settings.pool, settings.seed)
    held = held_envs(settings, source, settings.envs)
    if settings.pull and held.filter is None:
        raise InputError("--pull needs one of our own filters, which report what they applied")
    log = EpisodeLog(held)
    if settings.lagrangian:
        return LagrangianReward(log, settings.lagrangian, settings.cost_limit), log
    return log, log
