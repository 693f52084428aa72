"""The safety margin that bounded noise calls for."""

import math

from dacbf_gym.control.records import MAX_ACTUATOR_NOISE
from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot, require_plain
from dacbf_gym.control.stops import ESCAPE_COSINE
from dacbf_gym.files.errors import InputError, number, positive, whole


def _steps_to_stop(robot: Robot, dt: float, actuator_noise: float, delay: int) -> int:
    fastest = robot.v_max + actuator_noise * robot.a_max * (delay + 1) * dt
    return delay + 1 + math.ceil(fastest / ((1.0 - actuator_noise) * robot.a_max * dt))


def stray(robot: Robot, dt: float, actuator_noise: float, delay: int) -> float:
    """How far, in m, actuator noise can carry the true path from the shield's plan.

    The plan is `delay` + 1 steps and then a straight stop from top speed. The worst errors of
    speed and heading are added up step by step.
    """
    lead = delay + 1
    weak_brake, speed_drift = (1.0 - actuator_noise) * robot.a_max, actuator_noise * robot.a_max
    lead_error = speed_drift * lead * dt
    total = 0.0
    for k in range(_steps_to_stop(robot, dt, actuator_noise, delay) + 1):
        braked = max(k - lead, 0) * dt
        planned = max(robot.v_max - robot.a_max * braked, 0.0)
        fastest = max(robot.v_max + lead_error - weak_brake * braked, 0.0)
        speed_error = min(speed_drift * k * dt, fastest)
        total += (speed_error + planned * actuator_noise * robot.w_max * k * dt) * dt
    # The shield may turn on the spot while the robot still rolls at up to `lead_error`.
    return total + lead_error * (lead_error / weak_brake + 2.0 * dt)


def required_margin(
    robot: Robot | None = None,
    dt: float = DEFAULT_DT,
    position_noise: float = 0.0,
    actuator_noise: float = 0.0,
    delay: int = 0,
) -> float:
    """A constant `margin=`, in m, with which the shield's guarantee survives these bounds.

    A filter that is given the bounds themselves needs less, the more so at low speed. Among
    obstacles that move, it needs the bound on the actuator noise, which also makes a stop last longer.

    Args:
        position_noise: the largest error of the measured position, m.
        actuator_noise: the largest error of each input, as a share of its limit.
        delay: steps; give the filter the same `delay=`.
    """
    robot, dt = as_robot(robot), positive("dt", dt)
    number("position_noise", position_noise, 0.0)
    number("actuator_noise", actuator_noise, 0.0, MAX_ACTUATOR_NOISE)
    delay = whole("delay", delay)
    if actuator_noise:
        require_plain(robot, "a margin for actuator noise")
    steps = _steps_to_stop(robot, dt, actuator_noise, delay)
    bearing_error = math.asin(min(position_noise / robot.radius, 1.0))
    if bearing_error + actuator_noise * robot.w_max * steps * dt > math.asin(ESCAPE_COSINE):
        raise InputError(
            "with this much noise the robot cannot tell, to within 30°, which way leads away "
            "from an obstacle, and no margin gives a guarantee"
        )
    # The error counts twice: when the plan is made, and when it is next checked.
    return 2.0 * position_noise + stray(robot, dt, actuator_noise, delay)
