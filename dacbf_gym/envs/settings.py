"""The env's settings."""

import math
from dataclasses import astuple, dataclass, field, fields

from dacbf_gym.arrays import Array
from dacbf_gym.control.records import MAX_DELAY, model_of
from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot
from dacbf_gym.envs.records import Rules
from dacbf_gym.files.errors import InputError, from_fields, number, one_of, positive, whole
from dacbf_gym.geometry.polygon import outline_of


@dataclass(frozen=True)
class Reward:
    """The weights of one step's reward. Penalties are given as positive numbers.

    Attributes:
        progress: gained per metre by which the distance to the goal falls.
        goal: gained on reaching the goal.
        collision: lost on a collision.
        out_of_bounds: lost on leaving the bounds.
        time: lost per second.
        effort: lost per second, times the squared norm of the action.
    """

    progress: float = 1.0
    goal: float = 10.0
    collision: float = 10.0
    out_of_bounds: float = 10.0
    time: float = 0.1
    effort: float = 0.0

    def __post_init__(self) -> None:
        for weight in fields(self):
            number(f"reward {weight.name}", getattr(self, weight.name))


@dataclass(frozen=True)
class EnvSettings:
    """The keyword arguments of both envs. `DynamicUnicycle2DEnv` documents them."""

    robot: Robot = field(default_factory=Robot)
    dt: float = DEFAULT_DT
    reward: Reward = field(default_factory=Reward)
    observation: str = "obstacles"
    nearest: int = 5
    lidar_rays: int = 32
    sensor_range: float = 4.0
    position_noise: float = 0.0
    actuator_noise: float = 0.0
    delay: int = 0
    terminate_on_collision: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "robot", as_robot(from_fields(Robot, "robot", self.robot)))
        object.__setattr__(self, "reward", from_fields(Reward, "reward", self.reward))
        if not isinstance(self.reward, Reward):
            raise InputError(f"reward must be a dacbf_gym.Reward, got {type(self.reward).__name__}")
        one_of("observation", self.observation, ("obstacles", "velocities", "lidar"))
        for name, low, high in (
            ("nearest", 0, 1000),
            ("lidar_rays", 1, 10_000),
            ("delay", 0, MAX_DELAY),
        ):
            object.__setattr__(self, name, whole(name, getattr(self, name), low, high))
        positive("dt", self.dt)
        positive("sensor_range", self.sensor_range)
        number("position_noise", self.position_noise, 0.0)
        number("actuator_noise", self.actuator_noise, 0.0, 1.0)

    @property
    def observation_size(self) -> int:
        each = 6 if self.observation == "velocities" else 4
        sensed = self.lidar_rays if self.observation == "lidar" else each * self.nearest
        return 4 + sensed + (self.robot.drive != "differential")

    def to_array(self) -> Array:
        """The settings as flat `Rules`."""
        robot = self.robot
        return Rules.flat(
            model=model_of(robot, self.dt),
            reward=astuple(self.reward),
            lidar=self.observation == "lidar",
            sensor_range=self.sensor_range,
            position_noise=self.position_noise,
            actuator_noise=self.actuator_noise,
            delay=self.delay,
            stop_on_hit=self.terminate_on_collision,
            velocities=self.observation == "velocities",
            overreach=0.0 if robot.is_plain else robot.radius + robot.v_max * self.dt,
            omni=robot.drive == "omni",
            wheelbase=robot.wheelbase or 0.0,
            steer_max=robot.steer_max or 0.0,
            steer_rate=robot.steer_rate or math.inf,
            outline=outline_of(robot.footprint),
        )
