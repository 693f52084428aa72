"""The BARN benchmark's robot, lidar and score, and worlds like its own to tune on."""

import math
from pathlib import Path

import numpy as np
from scipy.ndimage import convolve

from dacbf_gym import Layout, Robot, load_layout
from dacbf_gym.envs.lidar import Lidar
from dacbf_gym.files.errors import InputError
from dacbf_gym.layouts.gazebo import BARN_TASK
from dacbf_gym.layouts.paths import find_path

JACKAL = Robot(radius=0.267, a_max=2.0, w_max=4.0, v_max=2.0)
LIDAR = Lidar(range_max=30.0)
CLOCK_STARTS = 0.1
"""The benchmark's clock starts once the robot is this far from the start, m."""
_PITCH = 0.15  # between the cylinders' places, m


def length(points) -> float:
    return float(np.hypot(*np.diff(points, axis=0).T).sum())


def score(success: bool, time: float, reference: float) -> float:
    """success · T / clip(time, 2T, 8T), where T is the `reference` path's length, m, over 2 m/s."""
    best = reference / 2.0
    return best / min(max(time, 2.0 * best), 8.0 * best) if success else 0.0


def world_numbers(folder: Path) -> list[int]:
    """The N of each world_N.world in the folder."""
    names = (path.stem.removeprefix("world_") for path in Path(folder).glob("world_*.world"))
    if not (numbers := sorted(int(name) for name in names if name.isdecimal())):
        raise InputError(f"{folder} has no world_N.world files")
    return numbers


def reference_length(folder: Path, number: int) -> float:
    """Of the benchmark's own path through a world, from the start to the goal, m."""
    path = Path(folder, "path_files", f"path_{number}.npy")
    try:
        cells = np.array(np.lib.format.open_memmap(path, "r"), float)
    except Exception as error:  # NumPy's reader raises many kinds
        raise InputError(f"{path} is not a readable array: {error}") from None
    if cells.shape[1:] != (2,) or not len(cells) or not np.isfinite(cells).all():
        raise InputError(f"{path} must hold rows of two finite numbers, got shape {cells.shape}")
    points = _PITCH * cells + (-4.575, 5.075)
    return length(np.vstack([BARN_TASK["start"][:2], points, BARN_TASK["goal"]]))


def barn_world(folder: Path, number: int) -> tuple[Layout, float]:
    """A world of the benchmark, and its reference path's length."""
    return load_layout(Path(folder, f"world_{number}.world")), reference_length(folder, number)


def practice_world(seed: int) -> tuple[Layout, float]:
    """A world drawn as BARN's were, by a cellular automaton, and its shortest path's length.

    That path is shorter than the benchmark's would be, so these worlds score more harshly.
    """
    rng, ring = np.random.default_rng([seed, 14]), 1 - np.pad([[1]], 1)
    fill, rounds = (0.15, 0.2, 0.25, 0.3)[seed % 4], 2 + seed % 3
    while True:
        field = (rng.random((30, 30)) < fill).astype(int)
        for _ in range(rounds):
            field[[0, -1]] = 1
            neighbours = convolve(field, ring, mode="constant")
            field = np.where(neighbours > 4, 1, np.where(neighbours < 2, 0, field))
        cells = np.hstack([np.zeros((30, 34), int), field])
        cells[[0, -1]] = cells[:, 0] = 1
        centres = _PITCH * np.argwhere(cells) + (-4.425, 0.075)
        discs = np.column_stack([centres, np.full(len(centres), _PITCH / 2.0)])
        layout = Layout(discs, **BARN_TASK, name=f"practice-{seed}")
        if (path := find_path(layout, JACKAL.radius + 0.03, comfort=1e-3)) is not None:
            return layout, max(length(path), math.dist(layout.start[:2], layout.goal))
