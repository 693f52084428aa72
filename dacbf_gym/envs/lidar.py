"""`Lidar`: the simulated scanner through which a filter or a policy can see the env."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import from_fields, number, one_of, whole
from dacbf_gym.geometry.near import NEAR_SHAPE, find_near
from dacbf_gym.geometry.rays import cast, show_wall_ends
from dacbf_gym.geometry.scan import Scan, checked_mount
from dacbf_gym.jit.kernel import entry
from dacbf_gym.jit.records import Records

SENSINGS = ("map", "lidar")
"""What a wrapper's filter can see: the layout itself, or a scan of it."""


@entry
def _sweep(rows: Array, largest: float, near: Records, fan: tuple[float, ...], out: Array) -> None:
    x, y, first, step, reach = fan
    near = near[: find_near(rows, largest, (x, y, 0.0, 0.0), reach, near)]
    for ray in range(len(out)):
        out[ray] = math.inf
    cast(near, x, y, first, step, 1.0, out)
    show_wall_ends(near, first, step, out)


@dataclass(frozen=True)
class Lidar:
    """A planar scanner. By default it is the BARN benchmark's, but for the 30 m that that one sees.

    Its rays have no width. A wall has no thickness either, so the nearest ray reports its free end.

    Attributes:
        beams: how many there are. They are centred on straight ahead.
        fov: the field of view, rad.
        range_min, range_max: m.
        noise: each range is off by up to this, uniformly, m.
        mount: its x, y and yaw on the robot.
    """

    beams: int = 720
    fov: float = 1.5 * math.pi
    range_min: float = 0.1
    range_max: float = 10.0
    noise: float = 0.0
    mount: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "beams", whole("beams", self.beams, 3, 10_000))
        object.__setattr__(self, "mount", checked_mount(self.mount))
        number("fov", self.fov, 0.25, math.tau + 1e-3)
        number("range_max", self.range_max, number("range_min", self.range_min, 0.0), above=True)
        number("noise", self.noise, 0.0)

    def scan(self, state: Array, index: tuple[Array, float], key: Any) -> Scan:
        """What it sees from the robot's true state. `key` seeds the noise."""
        (x, y, theta), (ahead, left, yaw) = state.tolist()[:3], self.mount
        step = min(self.fov / (self.beams - 1), math.tau / self.beams)
        cos, sin, first = math.cos(theta), math.sin(theta), -0.5 * step * (self.beams - 1)
        origin = x + ahead * cos - left * sin, y + ahead * sin + left * cos
        ranges = np.empty(self.beams)
        fan = *origin, theta + yaw + first, step, float(self.range_max)
        _sweep(index[0], float(index[1]), np.empty(len(index[0]) + 1, NEAR_SHAPE), fan, ranges)
        if self.noise:
            ranges += np.random.default_rng(key).uniform(-self.noise, self.noise, self.beams)
        ranges[ranges >= self.range_max], ranges[ranges < self.range_min] = np.inf, -np.inf
        return Scan(ranges, first, step, self.range_min, self.range_max, self.mount)


def lidar_for(sensing: str | Lidar | dict[str, Any]) -> Lidar | None:
    """The scanner that a `sensing=` option asks for, or None for "map"."""
    chosen = from_fields(Lidar, "lidar", sensing)
    if isinstance(chosen, Lidar):
        return chosen
    return Lidar() if one_of("sensing", chosen, SENSINGS) == "lidar" else None
