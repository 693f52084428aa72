"""`dacbf warm-up`."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numba
import numpy as np

import dacbf_gym
from dacbf_gym import wrappers
from dacbf_gym.cli.common import say
from dacbf_gym.files.errors import InputError
from dacbf_gym.jit import cache

_ENV = "DynamicUnicycle2D-v0"
_STEPS = 3
_DISTURBANCES: tuple[dict[str, Any], ...] = (
    {},
    {"position_noise": 0.01, "actuator_noise": 0.02, "delay": 1},
)
_WORLDS = {  # the layout, and what the filter senses of it
    "among discs": ("random-16", "map"),
    "among walls": ("rooms", "map"),
    "among people": ("crowd", "map"),
    "on scans": ("rooms", "lidar"),
    "on scans of people": ("crowd", "lidar"),
}


def _sights() -> list[Any]:
    """One of each kind of thing that a filter can be shown."""
    scan = dacbf_gym.Scan(np.full(90, 4.0), -math.pi, math.pi / 45, range_min=0.1, range_max=10.0)
    walls = dacbf_gym.Obstacles(walls=[(3.0, -1.0, 3.0, 1.0)])
    return [[(3.0, 0.2, 0.4)], [(3.0, 0.2, 0.4, -0.5, 0.0)], walls, scan]


def _safety_filters() -> None:
    kinds = dacbf_gym.SafetyFilter.fixed, dacbf_gym.SafetyFilter.adaptive
    for kind, options, seen in itertools.product(kinds, _DISTURBANCES, _sights()):
        safety = kind(**options)
        for _ in range(_STEPS):
            safety((0.0, 0.0, 0.0, 0.5), (0.1, 0.0), seen)


def _velocity_filters() -> None:
    robots = dacbf_gym.Robot(), dacbf_gym.Robot(v_min=-0.2)
    for robot, gamma, options, seen in itertools.product(
        robots, (1.0, None), (*_DISTURBANCES, {"alpha_max": 3.0, "margin": 0.02}), _sights()
    ):
        guard = dacbf_gym.VelocityFilter(robot, gamma=gamma, **options)
        for step in range(_STEPS):
            guard((0.5, 0.1), (0.0, 0.0), seen, age=0.02 * step)


def _envs(layout: str, sensing: str, batched: bool) -> None:
    make: Any = functools.partial(gym.make_vec, num_envs=2) if batched else gym.make
    home: Any = wrappers.vector if batched else wrappers
    kinds = home.FixedCBFFilter, home.AdaptiveCBFFilter
    for kind, options in itertools.product(kinds, _DISTURBANCES):
        with_filter = kind(make(_ENV, layout=layout, **options), sensing=sensing)
        with_filter.reset(seed=0)
        for _ in range(_STEPS):
            with_filter.step(np.zeros(with_filter.action_space.shape, np.float32))
        with_filter.close()


def _jobs() -> Iterator[tuple[str, Callable[[], None]]]:
    for batched, (where, world) in itertools.product((False, True), _WORLDS.items()):
        name = "batched envs" if batched else "single envs"
        yield f"{name} {where}", functools.partial(_envs, *world, batched)
    yield "SafetyFilter", _safety_filters
    yield "VelocityFilter", _velocity_filters


def warm_up() -> None:
    """Compile the filters and envs now, so that later starts are quick.

    It runs fixed and adaptive filters among discs, walls, people and scans, with and without noise
    and delay. Run it after installing or upgrading, on the kind of CPU that will use the result.
    NUMBA_CACHE_DIR chooses the folder for compiled code, and XDG_CACHE_HOME that for tables.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise InputError("NUMBA_DISABLE_JIT is set, so nothing would be compiled")
    for name, job in _jobs():
        start = time.perf_counter()
        job()
        if cache.failures:
            raise InputError(
                f"cannot write the cache ({cache.failures[0]}). Set NUMBA_CACHE_DIR and "
                "XDG_CACHE_HOME to a writable folder with free space, here and for later runs"
            )
        say(f"{name}: ready in {time.perf_counter() - start:.1f} s")
    for folder, files in itertools.groupby(sorted(cache.used), lambda path: path.parent):
        sizes = [path.stat().st_size for path in files]
        count = "1 file" if len(sizes) == 1 else f"{len(sizes)} files"
        say(f"cached in {folder}: {count}, {sum(sizes) / 1e6:.1f} MB")
