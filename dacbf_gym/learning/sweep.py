"""The simulation sweep: which situations are sampled, and their labels."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dacbf_gym.adaptation.predictor import Domain, load_predictor
from dacbf_gym.adaptation.scales import (
    OBSTACLE_RADII,
    OLD_RESTRAINT,
    RobotRange,
    gain_range,
    robot_row,
    sight,
)
from dacbf_gym.adaptation.schedule import plain_weights
from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import BETA1, LAMBDA1
from dacbf_gym.control.robot import DEFAULT_DT, Robot, require_plain
from dacbf_gym.files.errors import InputError, one_of, positive, whole
from dacbf_gym.learning.rollouts import label

SCENES = ("constant", "paper", "printed", "default")
"""In the order of their numbers in a dataset's file."""
CHUNK = 2000
"""Rows per unit of work. Each chunk has its own random stream, so workers do not matter."""
_PAPER_RADIUS = 0.2
_ROWS_PER_ROBOT = 25
_MAX_CVAR = 0.88  # Φ passes 0.9 just before the robot's inputs no longer suffice


def _log_uniform(share: Array, low: float, high: float) -> Array:
    return low * (high / low) ** share


def _brief_situations(
    rng: np.random.Generator, count: int, robot: Robot, dt: float, restraint: float
) -> Array:
    """Dense where the labels change fastest: at small gaps, and at headings that nearly graze."""
    size, near, pace, aim, behind, side, gain, other, alike = rng.random((9, count))
    contact = _log_uniform(size, *(radius + robot.radius for radius in OBSTACLE_RADII))
    distance = contact + sight(robot) * near**2.5
    bearing = np.arctan2(aim * contact, (1.0 - aim) * distance)
    bearing = np.where(behind < 0.9, bearing, math.pi * aim) * np.where(side < 0.5, 1.0, -1.0)
    speed = np.minimum(1.1 * pace, 1.0) * robot.v_max  # robots spend most time at top speed
    other = np.where(alike < 0.5, gain + 0.2 * (other - gain), other)  # as the selector's pairs are
    gains = _log_uniform(np.array([gain, other]), *gain_range(robot, dt, restraint))
    return np.column_stack([distance, speed, bearing, *gains, contact - robot.radius])


@dataclass(frozen=True)
class Sweep:
    """A distribution of labelled situations.

    Attributes:
        scene: "default" labels gains that are held briefly, for a filter that gives each obstacle
            its own. "constant" labels gains from 0.7 to 8 that stay, for shared gains. Both cover
            all bearings and a wide range of radii. "paper" has the paper's ranges and labels, and
            "printed" also its unweighted QP.
        robots: draw the robot and Δt from this range, and append them to each situation.
        restraint: that of the default scene's `gain_range`. The labels do not depend on it.
    """

    scene: str = "default"
    robot: Robot = field(default_factory=Robot)
    dt: float = DEFAULT_DT
    robots: RobotRange | None = None
    restraint: float = field(default=0.0, compare=False, repr=False)

    def __post_init__(self) -> None:
        one_of("sweep", self.scene, SCENES)
        positive("dt", self.dt)
        require_plain(self.robot, "a sweep")
        if self.robots is not None and self.scene != "default":
            raise InputError(f"the {self.scene} sweep is for one robot, not for a range of them")

    @property
    def domain(self) -> Domain:
        """What a predictor fitted to this sweep covers."""
        robot = self.robot
        if self.scene == "default":
            # One robot's search starts from the shipped schedule, and that one's from a rule.
            start = tuple(plain_weights())
            if self.robots is None:
                start = load_predictor().domain.for_robot(robot, self.dt).schedule or start
            ranges = sight(robot), OBSTACLE_RADII, gain_range(robot, self.dt, self.restraint)
            domain = Domain(robot, self.dt, *ranges, _MAX_CVAR, schedule=start)
            return replace(domain, robots=self.robots, restraint=self.restraint)
        if self.scene != "constant":
            max_gap, bound = 2.5 - _PAPER_RADIUS - robot.radius, LAMBDA1 / (BETA1 * 0.075**2 + 1.0)
            return Domain(robot, self.dt, max_gap, (_PAPER_RADIUS,) * 2, (0.5, 2.5), bound)
        max_gap = robot.v_max**2 / (2.0 * robot.a_max) + 1.5 * robot.v_max + 0.5
        # Gains near 1 / Δt make the sampled barrier overshoot.
        top = min(8.0, 0.4 / self.dt)
        return Domain(robot, self.dt, max_gap, (0.05, 1.2), (min(0.7, top / 4.0), top), _MAX_CVAR)

    def as_drawn(self, situations: Array) -> "Sweep":
        """The sweep that gave these rows. Files of earlier releases have a narrower range of gains
        for abrupt robots, and a network must not be asked about more than it has seen."""
        if self.scene != "default" or not len(situations):
            return self
        narrower = False
        for row in situations[:: -(-len(situations) // 500)].tolist():
            robot, dt = (Robot(*row[6:10]), row[10]) if row[6:] else (self.robot, self.dt)
            top = gain_range(robot, dt, OLD_RESTRAINT)[1]
            if max(row[3:5]) > 1.001 * top:
                return self
            narrower |= top < gain_range(robot, dt)[1]
        return replace(self, restraint=OLD_RESTRAINT) if narrower else self

    def situations(self, rng: np.random.Generator, count: int) -> Array:
        """Shape (count, 6), with columns `INPUT_COLUMNS`; or (count, 11) for a range of robots."""
        if self.robots is not None:
            parts = []
            for first in range(0, count, _ROWS_PER_ROBOT):
                robot, dt = self.robots.draw(rng)
                size = min(_ROWS_PER_ROBOT, count - first)
                rows = _brief_situations(rng, size, robot, dt, self.restraint)
                parts.append(np.hstack([rows, np.tile(robot_row(robot, dt), (len(rows), 1))]))
            return np.vstack(parts)
        if self.scene == "default":
            return _brief_situations(rng, count, self.robot, self.dt, self.restraint)
        u, domain, body = rng.random((count, 7)).T, self.domain, self.robot.radius
        if self.scene != "constant":
            low = np.array([_PAPER_RADIUS + body + 0.15, 0.01, 0.01, 0.5, 0.5, _PAPER_RADIUS])
            high = np.array([2.5, self.robot.v_max, math.pi / 2, 2.5, 2.5, _PAPER_RADIUS])
            return low + (high - low) * u[:6].T

        contact = _log_uniform(u[5], domain.radius[0] + body, domain.radius[1] + body)
        # Dense at small gaps and bearings, where the labels change fastest.
        bearing = np.where(u[6] < 0.9, 0.5 * u[2] ** 1.5, 0.5 + 0.5 * u[2]) * math.pi
        side = np.where(u[6] * 1000.0 % 1.0 < 0.5, 1.0, -1.0)
        # Robots spend most of their time at top speed.
        speed = np.minimum(1.1 * u[1], 1.0) * self.robot.v_max
        gains = _log_uniform(u[3:5], *domain.gamma)
        distance = contact + domain.max_gap * u[0] ** 1.5
        return np.column_stack([distance, speed, side * bearing, *gains, contact - body])

    def chunk(self, seed: int, index: int, samples: int) -> Array:
        """Chunk `index` of a sweep of `samples` rows: situations and outcomes side by side."""
        rng = np.random.default_rng([whole("seed", seed), index])
        situations = self.situations(rng, min(CHUNK, samples - index * CHUNK))
        return np.hstack([situations, label(situations, self.robot, self.dt, self.scene)])
