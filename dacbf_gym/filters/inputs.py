"""Checking the state and the obstacles of a filter call."""

from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.dynamics import JITTER
from dacbf_gym.files.errors import InputError, detached, finite_array
from dacbf_gym.geometry.shapes import LARGEST_VALUE, checked_rows, gaps_to

FINE_WITHIN = 200.0
"""Within this many metres of the origin, even float32 coordinates are fine enough."""
_IN_SIGHT = 20.0  # m; the rounding of obstacles that are farther than this does not count


def _precision(value: Any) -> float:
    """The largest relative rounding of `value`'s number type, if it is coarser than float64."""
    if isinstance(value, list | tuple):  # NumPy would hide one float32 among Python's floats
        return max(map(_precision, value), default=0.0)
    if type(value) in (float, int):
        return 0.0
    if "bfloat" in str(getattr(value, "dtype", "")):
        return 2.0**-8
    kind = np.asarray(detached(value)).dtype
    return float(np.finfo(kind).eps) / 2.0 if kind.kind == "f" and kind.itemsize < 8 else 0.0


def checked_state(state: Any, reverses: bool) -> tuple[Array, float]:
    """The state as the kernels take it, and how far, in m, its number type may have moved it."""
    pose = finite_array("state", state, (4,))
    x, y, _, v = pose.tolist()
    if v < -JITTER and not reverses:
        raise InputError(
            f"the state's speed is {v}, but the robot drives forwards only; see Robot's v_min"
        )
    if np.abs(pose).sum() >= LARGEST_VALUE:
        raise InputError(f"the state must be smaller than {LARGEST_VALUE:g}")
    return pose, _precision(state) * float(np.hypot(x, y))


def checked_obstacles(obstacles: Any, pose: Array) -> tuple[Array, float]:
    """Rows as the kernels take them, and how far their number type may have moved one in sight."""
    rows = checked_rows(obstacles)
    if isinstance(obstacles, list | tuple) and np.abs(rows).max(initial=0.0) <= FINE_WITHIN:
        return rows, 0.0
    errors = _precision(obstacles) * (np.hypot(rows[:, 0], rows[:, 1]) + rows[:, 2])
    in_sight = gaps_to(rows, pose[0], pose[1]) - errors < _IN_SIGHT
    return rows, float(errors.max(initial=0.0, where=in_sight))
