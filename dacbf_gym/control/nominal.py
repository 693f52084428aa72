"""Two nominal controllers that ignore safety. The data sweep and the harness share them."""

import math

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control.records import Model
from dacbf_gym.geometry.near import nearest_core
from dacbf_gym.geometry.scalars import wrap_angle
from dacbf_gym.jit.kernel import kernel


@kernel
def heading_error(pose: Pose, x: float, y: float) -> float:
    """The turn, rad, that would point the robot at (x, y)."""
    return wrap_angle(math.atan2(y - pose[1], x - pose[0]) - pose[2])


@kernel
def seek(model: Model, pose: Pose, x: float, y: float) -> tuple[float, float]:
    """Kim et al.'s goal seeker: ω = 2e, a = v* − v, v* = min(distance · cos e, v_max)⁺."""
    error = heading_error(pose, x, y)
    speed = min(math.hypot(x - pose[0], y - pose[1]) * math.cos(error), model.v_max)
    return max(speed, 0.0) - pose[3], 2.0 * error


@kernel
def ram(model: Model, pose: Pose, obstacles: Array) -> tuple[float, float]:
    """Full throttle, steering at the obstacle whose surface is nearest."""
    x, y = nearest_core(obstacles, pose)
    return model.a_max, 2.0 * heading_error(pose, x, y)
