"""Checking the state and the obstacles of a filter call."""

from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.drive import JITTER
from dacbf_gym.files.errors import InputError, finite_array, precision
from dacbf_gym.geometry.shapes import FINE_WITHIN, LARGEST_VALUE, checked_rows, gaps_to

_IN_SIGHT = 20.0  # m; the rounding of obstacles that are farther than this does not count


def checked_state(state: Any, reverses: bool, size: int = 4) -> tuple[Array, float]:
    """The state as the kernels take it, and how far, in m, its number type may have moved it."""
    pose = finite_array("state", state, (size,))
    x, y, _, v = pose.tolist()[:4]
    if v < -JITTER and not reverses:
        raise InputError(
            f"the state's speed is {v}, but the robot drives forwards only; see Robot's v_min"
        )
    if np.abs(pose).sum() >= LARGEST_VALUE:
        raise InputError(f"the state must be smaller than {LARGEST_VALUE:g}")
    return pose, precision(state) * float(np.hypot(x, y))


def checked_obstacles(obstacles: Any, pose: Array) -> tuple[Array, float]:
    """Rows as the kernels take them, and how far their number type may have moved one in sight."""
    rows = checked_rows(obstacles)
    if isinstance(obstacles, list | tuple) and np.abs(rows).max(initial=0.0) <= FINE_WITHIN:
        return rows, 0.0
    errors = precision(obstacles) * (np.hypot(rows[:, 0], rows[:, 1]) + rows[:, 2])
    in_sight = gaps_to(rows, pose[0], pose[1]) - errors < _IN_SIGHT
    return rows, float(errors.max(initial=0.0, where=in_sight))
