"""A robot's own scales of time and distance, through which one predictor serves many robots."""

import math
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import number, positive
from dacbf_gym.jit.kernel import kernel

ROBOT_COLUMNS = ("robot_radius", "a_max", "w_max", "v_max", "dt")
"""A robot and its control period as a row of numbers."""
OBSTACLE_RADII = (0.01, 1.2)
"""From a lidar return to a disc that is nearly a wall, m. Others are judged as the nearest of these."""
TYPICAL_OBSTACLE = 0.35
"""A radius, m."""
WIDEST = 0.3
"""The radius, m, of the widest robot that fits every gap of the clutter which the search drives."""
OLD_RESTRAINT = 0.6
"""The `restraint` of predictors in format versions 1 and 2."""


def robot_row(robot: Robot, dt: float) -> Array:
    """The `ROBOT_COLUMNS`."""
    return np.array((robot.radius, robot.a_max, robot.w_max, robot.v_max, dt))


@kernel
def natural_rate(a_max: Any, w_max: Any, v_max: Any, contact: Any) -> Any:
    """The rate, 1/s, at which braking and turning move the robot by the sum of radii `contact`.

    The factor makes it about the best constant gain, which is 2 for the default robot.
    """
    return 1.6 * np.sqrt((a_max + v_max * w_max) / contact)


def typical_rate(robot: Robot) -> float:
    """The `natural_rate` at an obstacle of typical size."""
    contact = robot.radius + TYPICAL_OBSTACLE
    return float(natural_rate(robot.a_max, robot.w_max, robot.v_max, contact))


def abruptness(a_max: Any, v_max: Any, rate: Any) -> Any:
    """0 for a robot that needs its own unit of time to stop, and 1 for one that stops at once.

    The latter also starts at once, and at a high gain one step can then carry it from standing
    beside a disc into it.
    """
    return np.clip(a_max / (v_max * rate) - 0.7, 0.0, 1.0)


def gain_range(robot: Robot, dt: float, restraint: float = 0.0) -> tuple[float, float]:
    """The least and largest gain worth trying. Beyond 1 / Δt the sampled barrier overshoots.

    An abrupt robot's largest gain stays below 1 / Δt by the share `restraint`.
    """
    rate, passing = typical_rate(robot), robot.v_max / (robot.radius + TYPICAL_OBSTACLE)
    held_back = restraint * float(abruptness(robot.a_max, robot.v_max, rate))
    top = min(6.0 * rate, (1.0 - held_back) / dt)
    return min(rate / 2.8, passing, top / 4.0), top


@kernel
def steady_gain(a_max: Any, w_max: Any, v_max: Any, dt: Any) -> Any:
    """About the best constant gain, 1/s: the weakest of turning, braking and sampling sets it.

    Strong brakes do not make up for slow turning, as a robot that stops has lost its time.
    """
    nimble = 1.2 * ((4.5 * w_max) ** -3.0 + (5.0 * a_max / v_max) ** -3.0) ** (-0.8 / 3.0)
    return (nimble**-3.0 + (2.0 * dt) ** 3.0) ** (-1.0 / 3.0)


def schedule_coordinates(robots: Array) -> Array:
    """Rows of `ROBOT_COLUMNS` as points that lie close where robots need like schedules.

    Slow robots lie far apart, as they have little to gain and so need the closest fit. By the last
    coordinate, so do those that are wide and slow to stop and to turn, as they collide most easily.
    """
    radius, a_max, w_max, v_max, dt = robots.T
    braking = 1.5 * np.tanh(np.log(a_max / (v_max * w_max)) / 1.5)
    turning = 0.7 * np.log(v_max / (w_max * (radius + TYPICAL_OBSTACLE)))
    sampling = 4.0 * dt * steady_gain(a_max, w_max, v_max, dt)
    strain = np.minimum(radius / WIDEST, 1.0) ** 2 * np.sqrt(v_max**3 / (2.0 * a_max * w_max))
    pace, size = 2.0 / np.sqrt(v_max), 0.3 * np.log(radius)
    return np.stack([braking, turning, pace, size, sampling, strain], -1)


def sight(robot: Robot) -> float:
    """The gap, m, beyond which an obstacle is not judged: a stop, and then some way to steer."""
    return robot.v_max**2 / (2.0 * robot.a_max) + 1.5 * robot.v_max + 1.0


@dataclass(frozen=True)
class RobotRange:
    """The robots that one predictor serves. The defaults are those of the shipped one.

    Attributes:
        radius, a_max, w_max, v_max, dt: the least and largest of each.
        stopping_time: the largest v_max / a_max, s.
        turning_radius: the largest v_max / w_max, m.
    """

    radius: tuple[float, float] = (0.1, 0.45)
    a_max: tuple[float, float] = (0.2, 3.0)
    w_max: tuple[float, float] = (0.4, 4.0)
    v_max: tuple[float, float] = (0.2, 2.2)
    dt: tuple[float, float] = (0.01, 0.1)
    stopping_time: float = 5.0
    turning_radius: float = 4.0

    def __post_init__(self) -> None:
        for name, (low, high) in self._ranges().items():
            object.__setattr__(self, name, (positive(name, low), number(name, high, low)))
        positive("stopping_time", self.stopping_time)
        positive("turning_radius", self.turning_radius)

    @classmethod
    def around(cls, robots: Array) -> "RobotRange":
        """For rows of `ROBOT_COLUMNS`: the default range if they are a sample of it, else their hull."""
        low, high, usual = robots.min(axis=0), robots.max(axis=0), cls()
        _, a_max, w_max, v_max, _ = robots.T
        ratios = float((v_max / a_max).max()), float((v_max / w_max).max())
        least, most = np.transpose(list(usual._ranges().values()))
        inside = (least <= low).all() and (high <= most).all()
        inside &= ratios[0] <= usual.stopping_time and ratios[1] <= usual.turning_radius
        if inside and (high / low >= (most / least) ** 0.6).all():
            return usual
        radius, brakes, turn, speed, dt = zip(low.tolist(), high.tolist(), strict=True)
        return cls(radius, brakes, turn, speed, dt, *ratios)

    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {
            field.name: getattr(self, field.name) for field in fields(self)[: len(ROBOT_COLUMNS)]
        }

    def objection(self, robot: Robot, dt: float) -> str | None:
        """What puts this robot outside the range, or None."""
        limits = self._ranges() | {
            "v_max / a_max": (0.0, self.stopping_time),
            "v_max / w_max": (0.0, self.turning_radius),
        }
        values = *robot_row(robot, dt), robot.v_max / robot.a_max, robot.v_max / robot.w_max
        for (name, (low, high)), value in zip(limits.items(), values, strict=True):
            if not low * (1.0 - 1e-9) <= value <= high * (1.0 + 1e-9):
                return f"{name} from {low:g} to {high:g}, not {value:g}"
        return None

    def draw(self, rng: np.random.Generator) -> tuple[Robot, float]:
        """A robot and its Δt, each number log-uniform in its range."""
        for _ in range(10_000):
            *limits, dt = (
                math.exp(rng.uniform(math.log(low), math.log(high)))
                for low, high in self._ranges().values()
            )
            if self.objection(robot := Robot(*cast(Any, limits)), dt) is None:
                return robot, dt
        raise ValueError(f"no robot lies in {self}")
