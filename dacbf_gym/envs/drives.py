"""`KinematicBicycle2D-v0` and `Omnidirectional2D-v0`, which are the unicycle's env with another drive."""

from dacbf_gym.control.robot import Robot
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv
from dacbf_gym.envs.vector import DynamicUnicycle2DVectorEnv

SMALL_CAR = Robot(
    footprint=[(0.45, 0.15), (-0.12, 0.15), (-0.12, -0.15), (0.45, -0.15)],
    a_max=1.0,
    w_max=1.5,
    v_min=-0.5,
    drive="car",
    wheelbase=0.33,
    steer_max=0.4,
    steer_rate=3.0,
)
MECANUM = Robot(
    footprint=[(0.3, 0.22), (-0.3, 0.22), (-0.3, -0.22), (0.3, -0.22)],
    a_max=1.0,
    w_max=1.0,
    drive="omni",
)


class KinematicBicycle2DEnv(DynamicUnicycle2DEnv):
    """A car with the state (x, y, θ, v) of the middle of its rear axle, and θ̇ = v tan δ / wheelbase.

    An action is a / a_max and δ / steer_max. The steering angle δ follows it at `steer_rate`, and
    δ / steer_max ends the observation. All else is as in `DynamicUnicycle2DEnv`.
    """

    default_robot = SMALL_CAR


class Omnidirectional2DEnv(DynamicUnicycle2DEnv):
    """A base with the state (x, y, θ, vx, vy), whose velocities are ahead and to its left.

    An action is ax / a_max, ay / a_max and ω / w_max, and vy / v_max ends the observation. All else
    is as in `DynamicUnicycle2DEnv`.
    """

    default_robot = MECANUM


class KinematicBicycle2DVectorEnv(DynamicUnicycle2DVectorEnv):
    """The batched twin of `KinematicBicycle2DEnv`."""

    default_robot = SMALL_CAR


class Omnidirectional2DVectorEnv(DynamicUnicycle2DVectorEnv):
    """The batched twin of `Omnidirectional2DEnv`."""

    default_robot = MECANUM


ENVS = {
    "differential": DynamicUnicycle2DEnv,
    "car": KinematicBicycle2DEnv,
    "omni": Omnidirectional2DEnv,
}
VECTOR_ENVS = {
    "differential": DynamicUnicycle2DVectorEnv,
    "car": KinematicBicycle2DVectorEnv,
    "omni": Omnidirectional2DVectorEnv,
}
