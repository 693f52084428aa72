"""`Scan`: one sweep of a planar lidar."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief, finite_array, floats, number

_FINEST = 2e-5  # rad between beams; a full circle then has 314,000
_FARTHEST = 1e6  # m; stands in for an infinite range_max


@functools.lru_cache(maxsize=16, typed=True)
def _checked_optics(*values: Any) -> tuple[float, ...]:
    angle_min, increment, range_min, range_max = values
    if not _FINEST <= abs(number("angle_increment", increment)) <= math.pi:
        raise InputError(f"angle_increment must be ±{_FINEST:g} to ±π radians, got {increment}")
    range_min = number("range_min", range_min, 0.0)
    range_max = _FARTHEST if range_max == math.inf else range_max
    range_max = min(number("range_max", range_max, range_min, above=True), _FARTHEST)
    return number("angle_min", angle_min, -1e3, 1e3), float(increment), range_min, range_max


def checked_mount(mount: Any) -> tuple[float, ...]:
    """x, y and yaw as floats."""
    if type(mount) is tuple and len(mount) == 3:
        x, y, yaw = mount
        if type(x) is type(y) is type(yaw) is float and math.isfinite(x + y + yaw):
            return mount
    return tuple(finite_array("mount (x, y, yaw)", mount, (3,)).tolist())


@dataclass(frozen=True, eq=False)
class Scan:
    """What a ROS `LaserScan` holds, in m and radians. Beam i points along angle_min + i · angle_increment.

    After REP 117, +∞ and anything from `range_max` on mean that the beam met
    nothing. −∞ means something too near to measure. NaN, 0 and anything else below `range_min` are
    dropped beams, which show nothing to be free.

    Attributes:
        angle_increment: negative for a clockwise sweep, as of a lidar that hangs upside down.
        mount: the lidar's x, y and yaw in the robot's frame. It must lie within the robot's radius.
    """

    ranges: Any
    angle_min: float
    angle_increment: float
    range_min: float
    range_max: float
    mount: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        ranges = floats("ranges", self.ranges)
        if ranges.ndim != 1:
            raise InputError(f"ranges must be one number for each beam, got shape {ranges.shape}")
        given = self.angle_min, self.angle_increment, self.range_min, self.range_max
        try:
            angle_min, step, range_min, range_max = _checked_optics(*given)
        except TypeError:
            raise InputError(
                f"a scan's angles and limits must be numbers, got {brief(given)}"
            ) from None
        if (len(ranges) - 3) * abs(step) > 1.02 * math.tau:
            raise InputError(
                f"{len(ranges)} beams at an angle_increment of {step:g} sweep more than a circle; "
                "angles are in radians"
            )
        ranges.flags.writeable = False
        vars(self).update(ranges=ranges, angle_min=angle_min, angle_increment=step)
        vars(self).update(range_min=range_min, range_max=range_max, mount=checked_mount(self.mount))

    @classmethod
    def from_message(cls, message: Any, mount: tuple[float, ...] = (0.0, 0.0, 0.0)) -> "Scan":
        """From a `LaserScan` of ROS 1 or 2, or anything else with its fields."""
        names = ("ranges", "angle_min", "angle_increment", "range_min", "range_max")
        if missing := [name for name in names if not hasattr(message, name)]:
            raise InputError(
                f"{type(message).__name__} is no LaserScan: it has no attribute {missing[0]}"
            )
        return cls(**{name: getattr(message, name) for name in names}, mount=mount)

    @property
    def kind(self) -> tuple[Any, ...]:
        """All that the scans of one lidar have in common."""
        limits = self.range_min, self.range_max
        return len(self.ranges), self.angle_min, self.angle_increment, limits, self.mount

    @property
    def angles(self) -> Array:
        """Each beam's direction in the robot's frame."""
        return self.mount[2] + self.angle_min + self.angle_increment * np.arange(len(self.ranges))

    def points(self, pose: Any = (0.0, 0.0, 0.0)) -> Array:
        """The returns as rows of x, y: in the robot's frame or, given its x, y and θ, in the world."""
        ranges = self.ranges
        hit = (ranges >= self.range_min) & (ranges > 0.0) & (ranges < self.range_max)
        points = complex(*self.mount[:2]) + ranges[hit] * np.exp(1j * self.angles[hit])
        points = complex(pose[0], pose[1]) + points * np.exp(1j * pose[2])
        return np.column_stack([points.real, points.imag])
