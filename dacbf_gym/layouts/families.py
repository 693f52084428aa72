"""Seeded families of layouts with a density setting. Every draw is passable."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, finite_array, number, one_of, positive
from dacbf_gym.layouts.buildings import rooms, warehouse
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.paths import find_path
from dacbf_gym.layouts.scatter import scatter
from dacbf_gym.layouts.squares import crowd
from dacbf_gym.layouts.tight_places import TIGHT_PLACES

_POST = 0.15  # radius of the discs that stand in for walls
_SPARE = 0.05  # a draw must leave the robot this much room on either side
_Draw = tuple[Array, float]  # obstacles, and half the width of the bounds


def _fence(x0: float, y0: float, x1: float, y1: float) -> Array:
    count = math.ceil(math.hypot(x1 - x0, y1 - y0) / (1.7 * _POST)) + 1
    return np.linspace((x0, y0, _POST), (x1, y1, _POST), count)


def _corridor(rng: np.random.Generator, density: float, radius: float) -> _Draw:
    """Two walls, with up to twelve discs between them."""
    half = 1.1 + radius + rng.uniform(0.0, 0.3)
    low, high = (2.0, 0.3 - half, 0.15), (10.0, half - 0.3, 0.35)
    clutter = scatter(rng, round(12 * density), low, high, 0.3)
    walls = _fence(-1.0, half, 13.0, half), _fence(-1.0, -half, 13.0, -half)
    return np.vstack([*walls, clutter]), half + 0.5


def _narrow_gap(rng: np.random.Generator, density: float, radius: float) -> _Draw:
    """A wall across the way. Its opening is 0.9 m to 0.2 m wider than the robot."""
    x, y = rng.uniform(4.0, 8.0), rng.uniform(-1.0, 1.0)
    half = radius + 0.45 - 0.35 * density + _POST
    return np.vstack([_fence(x, y + half, x, 4.0), _fence(x, y - half, x, -4.0)]), 4.0


def _dead_end(rng: np.random.Generator, density: float, radius: float) -> _Draw:
    """A pocket that opens towards the start, 0.5 m to 3.5 m deep."""
    x, y, half = rng.uniform(6.5, 8.5), rng.uniform(-0.5, 0.5), rng.uniform(1.0, 1.8)
    mouth = x - 0.5 - 3.0 * density
    sides = [_fence(mouth, y + side, x, y + side) for side in (half, -half)]
    return np.vstack([*sides, _fence(x, y - half, x, y + half)]), 5.0


def _forest(rng: np.random.Generator, density: float, radius: float) -> _Draw:
    """Up to seventy trunks, some too close together to pass between."""
    return scatter(rng, round(70 * density), (1.5, -4.0, 0.1), (10.5, 4.0, 0.3), 0.4), 4.0


CROWDS: dict[str, Callable[..., Layout]] = {
    "crowd": crowd,
    "polite-crowd": functools.partial(crowd, polite=True),
}
FAMILIES: dict[str, Callable[[np.random.Generator, float, Any], _Draw | Layout]] = {
    "corridor": _corridor,
    "narrow-gap": _narrow_gap,
    "dead-end": _dead_end,
    "forest": _forest,
    "rooms": rooms,
    "warehouse": warehouse,
    **CROWDS,
    **TIGHT_PLACES,
}
"""Each takes the generator, the density and the robot's radius, or its box if it is one of the tight
places. It returns discs that are yet to be
checked for a way through, or a whole `Layout` that has one."""


@dataclass(frozen=True)
class LayoutFamily:
    """A callable `rng -> Layout`. By name, `layout="forest:0.8"`.

    Attributes:
        name: corridor, narrow-gap, dead-end, forest, rooms, warehouse, crowd, polite-crowd, doorway
            or parking.
        density: from 0 (easy) to 1 (hard).
        robot_radius: the disc that must be able to pass, m.
        robot_box: the `Robot.box` that a doorway or a parking place is cut to; by default, that disc's.
    """

    name: str
    density: float = 0.5
    robot_radius: float = 0.3
    robot_box: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        one_of("layout family", self.name, FAMILIES)
        number("density", self.density, 0.0, 1.0)
        positive("robot_radius", self.robot_radius)
        if self.robot_box is not None:
            box = finite_array("robot_box", self.robot_box, (4,))
            object.__setattr__(self, "robot_box", tuple(box.tolist()))

    def __call__(self, rng: np.random.Generator) -> Layout:
        if self.name in TIGHT_PLACES:
            box = self.robot_box or (-self.robot_radius, self.robot_radius) * 2
            return TIGHT_PLACES[self.name](rng, self.density, box)
        name = f"{self.name}:{self.density:g}"
        for _ in range(100):
            drawn = FAMILIES[self.name](rng, self.density, self.robot_radius)
            if isinstance(drawn, Layout):
                return drawn
            obstacles, half = drawn
            layout = Layout(obstacles, (0, 0), (12, 0), (-1, 13, -half, half), name=name)
            if find_path(layout, self.robot_radius + _SPARE, cell=0.08) is not None:
                return layout
        raise InputError(
            f"no draw of {name} in 100 lets a robot of radius {self.robot_radius} pass; "
            "lower the density"
        )
