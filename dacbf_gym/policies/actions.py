"""From the (a, ω) that a scripted policy would like to the action of any drive."""

import math

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot

_CRAWL = 0.25  # of v_max
_SIDEWAYS_DECAY = 1.0  # 1/s, as the goal seeker takes up its speed


def action_for(robot: Robot, state: list[float], a: float, w: float) -> Array:
    """Shares of the input limits. An omnidirectional base lets any sideways speed die away. A car
    steers as for ω at no less than a crawl, and keeps to one where it would like to turn on the spot."""
    inputs = [a, w]
    if robot.drive == "omni":
        inputs = [a, -_SIDEWAYS_DECAY * state[4], w]
    elif robot.wheelbase and robot.steer_max:
        crawl = _CRAWL * robot.v_max
        steering = math.atan(w * robot.wheelbase / max(state[3], crawl))
        inputs = [max(a, crawl - state[3]) if abs(steering) > robot.steer_max else a, steering]
    shares = zip(inputs, robot.input_limits, strict=True)
    return np.array([min(max(value / limit, -1.0), 1.0) for value, limit in shares])
