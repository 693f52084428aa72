"""Checking the state and the obstacles of a filter call."""

from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.dynamics import JITTER
from dacbf_gym.files.errors import InputError, detached, finite_array
from dacbf_gym.geometry.near import LARGEST_VALUE, checked_obstacles, largest_rounding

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


def checked_scene(state: Any, obstacles: Any) -> tuple[Array, Array, float]:
    """State and obstacles as the kernels take them, or an error that names the cause.

    The third value is how far, in m, their number types may have moved the robot and an obstacle.
    """
    pose, discs = finite_array("state", state, (4,)), checked_obstacles(obstacles)
    x, y, _, v = pose.tolist()
    if v < -JITTER:
        raise InputError(f"the state's speed is {v}, but the robot drives forwards only")
    if np.abs(pose).sum() >= LARGEST_VALUE:
        raise InputError(f"the state must be smaller than {LARGEST_VALUE:g}")
    rounding = _precision(state) * float(np.hypot(x, y))
    if np.abs(discs).max(initial=0.0) > FINE_WITHIN or not isinstance(obstacles, list | tuple):
        rounding += largest_rounding(discs, _precision(obstacles), x, y, _IN_SIGHT)
    return pose, discs, rounding
