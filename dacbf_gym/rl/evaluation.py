"""Running a policy on layouts that it was not trained on."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from dacbf_gym.control.robot import Robot
from dacbf_gym.harness.batches import FirstEpisodes
from dacbf_gym.layouts.catalogue import LayoutSource, draw_layout, resolve_layout
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.rl.envs import held_envs
from dacbf_gym.rl.settings import RLSettings

VALIDATION_SEED = 10_000
"""The first layout's, for the evaluations during training and for tuning."""


@functools.lru_cache(maxsize=4)
def _drawn(source: LayoutSource, seed: int, count: int) -> list[Layout]:
    return [draw_layout(source, seeding.np_random(seed + i)[0]) for i in range(count)]


def under(settings: RLSettings, filter: str, shield: bool = True) -> RLSettings:
    """The settings for running a trained policy behind another filter, or behind "none"."""
    sensing = "map" if filter == "none" else settings.sensing
    return replace(
        settings, filter=filter, shield=shield, sensing=sensing, correction_penalty=0.0, pull=0.0
    )


def evaluate(
    policy: Callable[[Any], Any], settings: RLSettings, episodes: int, seed: int = VALIDATION_SEED
) -> FirstEpisodes:
    """One episode on each of the layouts that `dacbf bench --seed SEED` draws, for up to a minute.

    `policy` maps rows of observations, of the robots still under way, to rows of actions.
    """
    source = resolve_layout(settings.layout, Robot.parse(settings.robot))
    if not hasattr(source, "world"):  # tasks on one map are cheap to draw, and share that map
        layouts = itertools.cycle(_drawn(source, seed, episodes))
        source = source if isinstance(source, Layout) else lambda rng: next(layouts)
    envs = held_envs(settings, source, episodes)
    observations, _ = envs.reset(seed=seed)
    ended, success, collision = np.zeros((3, episodes), bool)
    steps, actions = (
        np.zeros(episodes),
        np.zeros((episodes, len(Robot.parse(settings.robot).input_limits))),
    )
    while not ended.all():
        actions[~ended] = policy(observations[~ended])
        observations, _, terminated, truncated, info = envs.hold(actions, ended)
        success, collision = success | info["is_success"], collision | info["collision"]
        steps, ended = steps + info["steps"], ended | terminated | truncated
    base: Any = envs.unwrapped
    return FirstEpisodes(success, collision, steps * base.dt)
