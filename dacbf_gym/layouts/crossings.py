"""`Crossings`: a task at each reset, in a world that is nothing but people."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dacbf_gym.control.robot import Robot, as_robot
from dacbf_gym.files.errors import InputError, from_fields, positive
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.people import People

_SCATTER = 1.0  # m by which a crossing's middle may lie off the people's, along each axis
_CLEAR = 1.0  # m between the robot and anyone at the start
_TAIL = 30.0  # s at the end of a recording in which no crossing begins


@dataclass(frozen=True)
class Crossings:
    """A callable `rng -> Layout`: a straight crossing of the place where people walk.

    Its direction is uniform, and so is the moment of the recording at which it begins. It passes
    within a metre or so of the median of all waypoints, and starts a metre clear of everyone.

    Attributes:
        world: a layout with people who follow waypoints.
        robot: the one that crosses.
        length: m.
    """

    world: Layout
    robot: Robot = field(default_factory=Robot)
    length: float = 10.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "robot", as_robot(from_fields(Robot, "robot", self.robot)))
        object.__setattr__(self, "world", from_fields(Layout, "world", self.world))
        if not isinstance(getattr(self.world, "people", None), People):
            raise InputError("world must be a Layout with people who follow waypoints")
        positive("length", self.length)

    def to_dict(self) -> dict[str, Any]:
        return {"world": self.world.to_dict(), "robot": self.robot.to_dict(), "length": self.length}

    def __call__(self, rng: np.random.Generator) -> Layout:
        world, people = self.world, self.world.people
        knots = people.table[1]
        middle = world.derived("middle", lambda: np.median(knots[:, 1:], axis=0))
        first = max(knots[:, 0].min(), people.begin)
        for _ in range(1000):
            later = people.from_time(rng.uniform(first, max(knots[:, 0].max() - _TAIL, first)))
            theta = rng.uniform(-math.pi, math.pi)
            half = 0.5 * self.length * np.array((math.cos(theta), math.sin(theta)))
            centre = middle + rng.uniform(-_SCATTER, _SCATTER, 2)
            start, goal = (centre - half).tolist(), (centre + half).tolist()
            gaps = (math.dist(start, path[0]) - size for size, path in later.paths(0.0, 0.0))
            if min(gaps, default=math.inf) >= self.robot.radius + _CLEAR:
                return world.with_task((*start, theta), goal).with_people(later)
        raise InputError(
            f"layout {world.name!r}: no crossing in 1,000 starts clear of the people; "
            "give a start and a goal"
        )
