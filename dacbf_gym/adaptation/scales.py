"""A robot's own scales of time and distance, through which one predictor serves many robots."""

import math
from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import number, positive
from dacbf_gym.jit.kernel import kernel

ROBOT_COLUMNS = ("robot_radius", "a_max", "w_max", "v_max", "dt")
"""A robot and its control period as a row of numbers."""
OBSTACLE_RADII = (0.01, 1.2)
"""From a lidar return to a disc that is nearly a wall, m. Others are judged as the nearest of these."""
_TYPICAL_OBSTACLE = 0.35  # radius, m


def robot_row(robot: Robot, dt: float) -> Array:
    """The `ROBOT_COLUMNS`."""
    return np.array((*astuple(robot)[:4], dt))


@kernel
def natural_rate(a_max: Any, w_max: Any, v_max: Any, contact: Any) -> Any:
    """The rate, 1/s, at which braking and turning move the robot by the sum of radii `contact`.

    The factor makes it about the best constant gain, which is 2 for the default robot.
    """
    return 1.6 * np.sqrt((a_max + v_max * w_max) / contact)


def typical_rate(robot: Robot) -> float:
    """The `natural_rate` at an obstacle of typical size."""
    contact = robot.radius + _TYPICAL_OBSTACLE
    return float(natural_rate(robot.a_max, robot.w_max, robot.v_max, contact))


def abruptness(a_max: Any, v_max: Any, rate: Any) -> Any:
    """0 for a robot that needs its own unit of time to stop, and 1 for one that stops at once.

    The latter brakes rather than steers, so it does best to react late. It also starts at once,
    and at a high gain one step can then carry it from standing beside a disc into it.
    """
    return np.clip(a_max / (v_max * rate) - 0.7, 0.0, 1.0)


def gain_range(robot: Robot, dt: float) -> tuple[float, float]:
    """The least and largest gain worth trying. Near 1 / Δt the sampled barrier overshoots."""
    rate, passing = typical_rate(robot), robot.v_max / (robot.radius + _TYPICAL_OBSTACLE)
    top = min(6.0 * rate, (1.0 - 0.6 * float(abruptness(robot.a_max, robot.v_max, rate))) / dt)
    return min(rate / 2.8, passing, top / 4.0), top


def temperament(robots: Array) -> Array:
    """Rows of `ROBOT_COLUMNS` as points that lie close where robots need like schedules."""
    radius, a_max, w_max, v_max, dt = robots.T
    contact = radius + _TYPICAL_OBSTACLE
    rate = natural_rate(a_max, w_max, v_max, contact)
    braking, turning = np.log(a_max / (v_max * rate)), np.log(v_max / (w_max * contact))
    return np.stack(
        [braking, 0.7 * turning, 0.7 * np.log(v_max), 0.4 * np.log(radius), 4.0 * rate * dt], -1
    )


def sight(robot: Robot) -> float:
    """The gap, m, beyond which an obstacle is not judged: a stop, and then some room to steer."""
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
            if self.objection(robot := Robot(*limits), dt) is None:
                return robot, dt
        raise ValueError(f"no robot lies in {self}")
