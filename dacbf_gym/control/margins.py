"""The safety margin that bounded noise calls for."""

import math

from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot
from dacbf_gym.control.shield import ESCAPE_COSINE
from dacbf_gym.files.errors import InputError, number, positive, whole


def required_margin(
    robot: Robot | None = None,
    dt: float = DEFAULT_DT,
    position_noise: float = 0.0,
    actuator_noise: float = 0.0,
    delay: int = 0,
) -> float:
    """The `margin=`, in m, with which the shield's guarantee survives these bounds.

    The shield plans `delay` + 1 steps and then a straight stop. This bounds how far the true
    path can stray from that plan, by adding up the worst errors of speed and heading step by step.

    Args:
        position_noise: the largest error of the measured position, m.
        actuator_noise: the largest error of each input, as a share of its limit.
        delay: steps; give the filter the same `delay=`.
    """
    robot, dt = as_robot(robot), positive("dt", dt)
    number("position_noise", position_noise, 0.0)
    number("actuator_noise", actuator_noise, 0.0, 0.5)
    lead = whole("delay", delay) + 1
    weak_brake, speed_drift = (1.0 - actuator_noise) * robot.a_max, actuator_noise * robot.a_max
    lead_error = speed_drift * lead * dt
    steps = lead + math.ceil((robot.v_max + lead_error) / (weak_brake * dt))
    stray = 0.0
    for k in range(steps + 1):
        braked = max(k - lead, 0) * dt
        planned = max(robot.v_max - robot.a_max * braked, 0.0)
        fastest = max(robot.v_max + lead_error - weak_brake * braked, 0.0)
        speed_error = min(speed_drift * k * dt, fastest)
        stray += (speed_error + planned * actuator_noise * robot.w_max * k * dt) * dt
    # The shield may turn on the spot while the robot still rolls at up to `lead_error`.
    stray += lead_error * (lead_error / weak_brake + 2.0 * dt)

    bearing_error = math.asin(min(position_noise / robot.radius, 1.0))
    if bearing_error + actuator_noise * robot.w_max * steps * dt > math.asin(ESCAPE_COSINE):
        raise InputError(
            "with this much noise the robot cannot tell, to within 30°, which way leads away "
            "from an obstacle, and no margin gives a guarantee"
        )
    # The error counts twice: when the plan is made, and when it is next checked.
    return 2.0 * position_noise + stray
