"""The simulation sweep: which situations are sampled, and their labels."""

import math
from dataclasses import dataclass, field

import numpy as np

from dacbf_gym.adaptation.predictor import Domain
from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import BETA1, LAMBDA1
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.files.errors import one_of, positive, whole
from dacbf_gym.learning.rollouts import label

SCENES = ("default", "paper", "printed")
CHUNK = 2000
"""Rows per unit of work. Each chunk has its own random stream, so workers do not matter."""
_PAPER_RADIUS = 0.2


@dataclass(frozen=True)
class Sweep:
    """A distribution of labelled situations.

    Attributes:
        scene: "default" covers all bearings, radii from 0.05 to 1.2 m and gains from 0.7 to 8.
            "paper" has the paper's ranges and labels. "printed" also has its unweighted QP.
    """

    scene: str = "default"
    robot: Robot = field(default_factory=Robot)
    dt: float = DEFAULT_DT

    def __post_init__(self) -> None:
        one_of("sweep", self.scene, SCENES)
        positive("dt", self.dt)

    @property
    def domain(self) -> Domain:
        """What a predictor fitted to this sweep covers."""
        robot = self.robot
        if self.scene != "default":
            max_gap, bound = 2.5 - _PAPER_RADIUS - robot.radius, LAMBDA1 / (BETA1 * 0.075**2 + 1.0)
            return Domain(robot, self.dt, max_gap, (_PAPER_RADIUS,) * 2, (0.5, 2.5), bound)
        max_gap = robot.v_max**2 / (2.0 * robot.a_max) + 1.5 * robot.v_max + 0.5
        # Gains near 1 / Δt make the sampled barrier overshoot.
        top = min(8.0, 0.4 / self.dt)
        # Φ passes 0.9 just before the QP turns infeasible.
        return Domain(robot, self.dt, max_gap, (0.05, 1.2), (min(0.7, top / 4.0), top), 0.88)

    def situations(self, rng: np.random.Generator, count: int) -> Array:
        """Shape (count, 6), with columns `INPUT_COLUMNS`."""
        u, domain, body = rng.random((count, 7)).T, self.domain, self.robot.radius
        if self.scene != "default":
            low = np.array([_PAPER_RADIUS + body + 0.15, 0.01, 0.01, 0.5, 0.5, _PAPER_RADIUS])
            high = np.array([2.5, self.robot.v_max, math.pi / 2, 2.5, 2.5, _PAPER_RADIUS])
            return low + (high - low) * u[:6].T

        def log_uniform(share: Array, low: float, high: float) -> Array:
            return low * (high / low) ** share

        contact = log_uniform(u[5], domain.radius[0] + body, domain.radius[1] + body)
        # Dense at small gaps and bearings, where the labels change fastest.
        bearing = np.where(u[6] < 0.9, 0.5 * u[2] ** 1.5, 0.5 + 0.5 * u[2]) * math.pi
        side = np.where(u[6] * 1000.0 % 1.0 < 0.5, 1.0, -1.0)
        # Robots spend most of their time at top speed.
        speed = np.minimum(1.1 * u[1], 1.0) * self.robot.v_max
        gains = log_uniform(u[3:5], *domain.gamma)
        distance = contact + domain.max_gap * u[0] ** 1.5
        return np.column_stack([distance, speed, side * bearing, *gains, contact - body])

    def chunk(self, seed: int, index: int, samples: int) -> Array:
        """Chunk `index` of a sweep of `samples` rows: situations and outcomes, shape (n, 10)."""
        rng = np.random.default_rng([whole("seed", seed), index])
        situations = self.situations(rng, min(CHUNK, samples - index * CHUNK))
        return np.hstack([situations, label(situations, self.robot, self.dt, self.scene)])
