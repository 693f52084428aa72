"""The operating domain: one obstacle, and a box of gap, speed and bearing."""

import math
from dataclasses import dataclass

import numpy as np

from dacbf_gym.adaptation.predictor import Domain
from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import INFLATION
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import InputError, finite_array, number, positive

Range = tuple[float, float]


@dataclass(frozen=True)
class OperatingDomain:
    """The defaults are the paper's sweep. States are rows of gap (m), v (m/s) and bearing (rad)."""

    gap: Range = (0.15, 2.0)
    speed: Range = (0.01, 1.0)
    bearing: Range = (0.01, math.pi / 2)
    obstacle_radius: float = 0.2

    def __post_init__(self) -> None:
        for name in ("gap", "speed", "bearing"):
            low, high = finite_array(name, getattr(self, name), (2,))
            low = number(f"the least {name}", low, 0.0)
            object.__setattr__(
                self, name, (low, number(f"the largest {name}", high, low, above=True))
            )
        number(
            "the largest bearing (obstacles behind are not judged)", self.bearing[1], 0, math.pi / 2
        )
        positive("obstacle_radius", self.obstacle_radius)

    def contact(self, robot: Robot) -> float:
        return self.obstacle_radius + robot.radius

    def check(self, robot: Robot, fitted: Domain) -> None:
        """Refuse a domain that the filter would clamp, or that leaves the safe set."""
        contact = self.contact(robot)
        least = math.sqrt(INFLATION * contact**2 + 1e-3) - contact
        for wrong, cause in (
            (self.gap[0] < least, f"the least gap must be at least {least:.4f} m, where h > 0"),
            (self.gap[1] > fitted.max_gap, f"the predictor judges gaps up to {fitted.max_gap:g} m"),
            (
                self.speed[1] > (top := min(robot.v_max, fitted.robot.v_max)),
                f"the top speed is {top:g} m/s",
            ),
            (
                not fitted.radius[0] - 1e-9
                <= contact - fitted.robot.radius
                <= fitted.radius[1] + 1e-9,
                f"the predictor knows obstacle radii in {fitted.radius} m",
            ),
        ):
            if wrong:
                raise InputError(f"operating domain: {cause}")

    @property
    def corners(self) -> tuple[Array, Array]:
        """The least and the largest state."""
        low, high = np.transpose([self.gap, self.speed, self.bearing])
        return low, high

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(*self.corners, (count, 3))

    def cells(self, per_axis: int) -> tuple[Array, Array]:
        """A covering by equal boxes: their least and largest states, each (n, n, n, 3)."""
        low, high = self.corners
        index = np.moveaxis(np.indices((per_axis,) * 3), 0, -1)
        width = (high - low) / per_axis
        return low + index * width, low + (index + 1) * width
