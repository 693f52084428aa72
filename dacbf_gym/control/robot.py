"""The robot's shape, drive and limits."""

import json
import os
import re
import warnings
from dataclasses import dataclass, fields
from typing import Any

from dacbf_gym.files.errors import InputError, UnmeasuredWarning, brief, number, one_of, positive
from dacbf_gym.files.storage import PathLike, naming
from dacbf_gym.geometry import polygon

DEFAULT_DT = 0.05
"""The control period, s."""
DRIVES = ("differential", "car", "omni")
LIMITS = ("radius", "a_max", "w_max", "v_max", "v_min")
_STEERING = ("wheelbase", "steer_max", "steer_rate")
_OUTSIDE_BRACKETS = re.compile(r"(?:\[[^=]*\]|[^,])+")


@dataclass(frozen=True, repr=False)
class Robot:
    """A disc or a polygon on a wheeled base. By default, a disc on a differential drive that cannot reverse.

    Attributes:
        radius: m. Leave it out with a `footprint`; it is then that of the disc that encloses it.
        a_max: largest acceleration and braking, m/s².
        w_max: largest turn rate, rad/s.
        v_max: top speed, m/s.
        v_min: the speed when it reverses fastest, from −v_max to 0.
        footprint: the corners (x, y) of any simple polygon, in m, with x ahead and y to the left of
            the point that the base turns on. That is the middle of a car's rear axle.
        drive: "differential", "car" or "omni". On the last, `v_max` and `a_max` bound each of the
            forward and the sideways motion, in both directions.
        wheelbase: from a car's rear axle to its front one, m.
        steer_max: its largest steering angle, rad.
        steer_rate: how fast that can change, rad/s; None if at once.
    """

    radius: float = 0.3
    a_max: float = 0.5
    w_max: float = 0.5
    v_max: float = 1.0
    v_min: float = 0.0
    footprint: Any = None
    drive: str = "differential"
    wheelbase: float | None = None
    steer_max: float | None = None
    steer_rate: float | None = None

    def __post_init__(self) -> None:
        own = vars(self)
        for name in LIMITS[:-1]:
            own[name] = positive(f"robot {name}", own[name])
        if one_of("drive", self.drive, DRIVES) == "omni":
            own["v_min"] = -self.v_max
        own["v_min"] = number("robot v_min", self.v_min, -self.v_max, 0.0) + 0.0
        if self.footprint is not None:
            own["footprint"] = polygon.checked_footprint(self.footprint)
            reach = polygon.body_of(self.footprint).reach
            if self.radius != Robot.radius and abs(self.radius - reach) > 1e-9:
                raise InputError("a robot has a radius or a footprint, not both")
            own["radius"] = reach
        self._check_steering()

    def _check_steering(self) -> None:
        for name in _STEERING:
            value = getattr(self, name)
            if value is not None and self.drive != "car":
                raise InputError(f'{name} belongs to a car; add drive="car", or leave it out')
            if value is not None:
                vars(self)[name] = positive(f"robot {name}", value)
        if self.drive != "car":
            return
        if self.wheelbase is None:
            raise InputError(
                "a car needs its wheelbase: the metres from its rear axle to its front one"
            )
        if self.wheelbase > polygon.LONGEST:
            raise InputError(f"a wheelbase of {self.wheelbase:g} is too long for metres")
        if self.steer_max is None:
            raise InputError("a car needs its steer_max: the largest steering angle, in radians")
        if self.steer_max > 1.5:
            raise InputError(f"steer_max must be at most 1.5 radians, got {self.steer_max:g}")

    @property
    def inner_radius(self) -> float:
        """Of the disc that the barrier takes for the body, m. It lies inside a footprint."""
        return self.radius if self.footprint is None else polygon.inner_radius(self.footprint)

    @property
    def box(self) -> tuple[float, ...]:
        """x_min, x_max, y_min and y_max of the body, in its own frame."""
        if self.footprint is None:
            return (-self.radius, self.radius) * 2
        return polygon.body_of(self.footprint)[2:]

    @property
    def half_width(self) -> float:
        """Half of the narrowest opening that it can drive straight through, m."""
        return (self.box[3] - self.box[2]) / 2.0

    @property
    def is_plain(self) -> bool:
        """Whether it is a disc on a differential drive."""
        return self.footprint is None and self.drive == "differential"

    @property
    def input_limits(self) -> tuple[float, ...]:
        """Of a and ω; of a car's a and steering angle; or of an omnidirectional base's ax, ay and ω."""
        turning = self.steer_max or self.w_max
        return (self.a_max,) * (1 + (self.drive == "omni")) + (turning,)

    def as_disc(self) -> "Robot":
        """The plain robot that the barrier and the gains take it for."""
        if self.is_plain:
            return self
        return Robot(self.inner_radius, self.a_max, self.w_max, self.v_max, self.v_min)

    def to_dict(self) -> dict[str, Any]:
        """Its arguments. Of those after the limits, only the ones that differ from the default."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.footprint is not None:
            del values["radius"]
        return {k: v for k, v in values.items() if k in LIMITS or v != getattr(Robot, k)}

    def __repr__(self) -> str:
        return f"Robot({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"

    @classmethod
    def parse(cls, text: str, folder: PathLike = "") -> "Robot":
        """Read the command line's form: `default`, `radius=0.267,a_max=0.25`, or what `load_robot`
        takes, such as `nav2.yaml,a_max=0.8`. Its paths are relative to `folder`."""
        paths, values = [], {}
        for part in map(str.strip, _OUTSIDE_BRACKETS.findall(text)):
            key, equals, value = map(str.strip, part.partition("="))
            if equals or part in cls.__dataclass_fields__:
                values[key] = _setting(
                    one_of("robot setting", key, cls.__dataclass_fields__), value
                )
            elif part not in ("", "default"):
                paths.append(os.path.join(folder, part))
        return load_robot(*paths, **values) if paths else cls(**values)

    def describe(self) -> str:
        """The shortest text that `parse` turns back into this robot."""
        parts = [
            f"{key}={json.dumps(value, separators=(',', ':')).strip(chr(34))}".removesuffix(".0")
            for key, value in self.to_dict().items()
            if value != getattr(Robot, key)
        ]
        return ",".join(parts) or "default"


def load_robot(path: PathLike, *more: PathLike, **values: Any) -> Robot:
    """The robot of a `robot.toml`, or of the YAML files of Nav2 or move_base.

    A planner's accelerations are settings and not physics, so they are never read. An
    `UnmeasuredWarning` names the values that are still defaults.

    Args:
        path, more: files, or a folder of YAML files that belong to one robot.
        values: arguments of `Robot`, which take the place of what the files say.
    """
    from dacbf_gym.control.robot_files import read_robot  # a filter alone loads no file reader

    defaults = {field.name: field.default for field in fields(Robot)}
    for key in values:
        one_of("robot setting", key, defaults)
    found, warning = read_robot((path, *more), values, defaults)
    with naming(path):
        robot = Robot(**found)
    if warning:
        warnings.warn(warning, UnmeasuredWarning, stacklevel=2)
    return robot


def _setting(key: str, text: str) -> Any:
    try:
        return text if key == "drive" else json.loads(text) if key == "footprint" else float(text)
    except (ValueError, RecursionError):
        wanted = (
            "a list such as [[0.3,0.2],[-0.3,0.2],[0,-0.2]]" if key == "footprint" else "a number"
        )
        raise InputError(f"robot {key} must be {wanted}, got {brief(text)}") from None


def as_robot(robot: Robot | None) -> Robot:
    """`robot`, or the default one for None."""
    if robot is not None and not isinstance(robot, Robot):
        raise InputError(f"robot must be a dacbf_gym.Robot, got {type(robot).__name__}")
    return robot or Robot()


def require_plain(robot: Robot, what: str) -> Robot:
    """The robot, if it is a disc on a differential drive."""
    if not robot.is_plain:
        kind = "a footprint" if robot.footprint else f'drive="{robot.drive}"'
        raise InputError(f"{what} takes only a disc on a differential drive, and not {kind}")
    return robot


def require_differential(robot: Robot, what: str) -> Robot:
    """The robot, if it has a differential drive."""
    if robot.drive != "differential":
        raise InputError(f'{what} needs a differential drive, and not drive="{robot.drive}"')
    return robot
