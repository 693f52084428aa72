"""The node's ROS parameters."""

from dataclasses import dataclass, field, fields
from typing import Any

from dacbf_gym.control.robot import DEFAULT_DT, LIMITS, Robot
from dacbf_gym.files.errors import InputError, brief, number, positive
from dacbf_gym.filters.options import FilterOptions
from dacbf_gym.filters.velocity import VelocityFilter
from dacbf_gym.geometry.scan import checked_mount


def refuse_limits(given: list[str]) -> None:
    """Beside `robot`, they would be ignored."""
    if given:
        raise InputError(
            f"{given[0]} cannot stand beside robot; put it there, as in robot:=nav2.yaml,{given[0]}=0.5"
        )


def _parameter(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"meaning": meaning})


@dataclass(frozen=True)
class NodeSettings:
    """Each field is a parameter. ROS has no None, so 0 stands for "not given"."""

    radius: float = _parameter(Robot.radius, "Of a disc around the whole robot, m.")
    a_max: float = _parameter(Robot.a_max, "The acceleration and braking that it manages, m/s².")
    w_max: float = _parameter(Robot.w_max, "The largest turn rate, rad/s.")
    v_max: float = _parameter(Robot.v_max, "The top speed, m/s.")
    v_min: float = _parameter(Robot.v_min, "The speed in reverse, m/s; negative, or 0 for none.")
    alpha_max: float = _parameter(0.0, "The angular acceleration, rad/s²; 0 for no limit.")
    dt: float = _parameter(DEFAULT_DT, "The longest time between two decisions, s.")
    delay: int = _parameter(2, "The base's lag, in periods of dt beyond the first.")
    margin: float = _parameter(0.02, "The extra distance to keep, m.")
    velocity_error: float = _parameter(0.0, "The top speed of anything that may move, m/s.")
    steer_assist: bool = _parameter(True, "Steer round what blocks the way.")
    weights: tuple[float, ...] = _parameter(
        FilterOptions.weights, "The cost of braking and of steering."
    )
    gamma: float = _parameter(0.0, "A fixed gain, 1/s; 0 for adaptive ones.")
    predictor: str = _parameter("curated", "A folder from `dacbf fit`, for adaptive gains.")
    mount: tuple[float, ...] = _parameter((0.0, 0.0, 0.0), "The lidar's x, y and yaw on the robot.")
    upside_down: bool = _parameter(False, "The lidar hangs upside down.")
    stamped_in: bool = _parameter(False, "Take TwistStamped, not Twist.")
    stamped_out: bool = _parameter(False, "Publish TwistStamped, not Twist.")
    base_frame: str = _parameter("base_link", "The frame_id of a stamped command.")
    scan_timeout: float = _parameter(0.5, "Stop if the scan is older, s.")
    odom_timeout: float = _parameter(0.25, "Stop if the odometry is older, s.")
    command_timeout: float = _parameter(0.5, "Stop if the command is older, s.")
    robot: str = _parameter(
        "", "The whole robot as `--robot` takes it, in place of radius to v_min."
    )
    berth: float = _parameter(FilterOptions.berth, "The gap that steering prefers to leave, m.")
    keep_path: bool = _parameter(False, "Never steer; only slow down along the commanded arc.")

    def __post_init__(self) -> None:
        for setting in fields(self):
            value, kind = getattr(self, setting.name), type(setting.default)
            if kind in (bool, str) and not isinstance(value, kind):
                wanted = "true or false" if kind is bool else "text"
                raise InputError(f"{setting.name} must be {wanted}, got {brief(value)}")
            if setting.name.endswith("_timeout"):
                positive(setting.name, value)
        number("gamma", self.gamma, 0.0)
        number("alpha_max", self.alpha_max, 0.0)
        object.__setattr__(self, "mount", checked_mount(self.mount))

    def new_robot(self) -> Robot:
        limits = {name: getattr(self, name) for name in LIMITS}
        if not self.robot:
            return Robot(**limits)
        refuse_limits([name for name, value in limits.items() if value != getattr(Robot, name)])
        return Robot.parse(self.robot)

    def new_filter(self) -> VelocityFilter:
        gains: dict[str, Any] = (
            {"gamma": self.gamma} if self.gamma else {"predictor": self.predictor}
        )
        return VelocityFilter(
            self.new_robot(),
            self.dt,
            alpha_max=self.alpha_max or None,
            delay=self.delay,
            margin=self.margin,
            velocity_error=self.velocity_error,
            weights=self.weights,
            steer_assist=self.steer_assist,
            berth=self.berth,
            keep_path=self.keep_path,
            **gains,
        )
