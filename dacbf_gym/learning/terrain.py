"""The layouts through which the search for a schedule drives."""

import functools
from dataclasses import dataclass

import numpy as np

from dacbf_gym.adaptation.scales import OBSTACLE_RADII
from dacbf_gym.control.robot import Robot
from dacbf_gym.layouts.catalogue import random_16
from dacbf_gym.layouts.families import FAMILIES
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.scatter import scatter
from dacbf_gym.learning.driving import Courses

SEARCH_STREAM = 7
"""Keeps the search's random numbers apart from those of any integer seed."""


def _of_family(name: str, rng: np.random.Generator) -> Layout:
    """Without the slow check that there is a way through: a layout with none costs all alike."""
    drawn = FAMILIES[name](rng, 0.5, Robot().radius)
    assert not isinstance(drawn, Layout)
    obstacles, half = drawn
    return Layout(obstacles, (0, 0), (12, 0), (-1, 13, -half, half))


def _any_sizes(rng: np.random.Generator) -> Layout:
    """Discs of all the radii that a table has."""
    discs = scatter(rng, 14, (2.5, -3.5, OBSTACLE_RADII[0]), (9.5, 3.5, OBSTACLE_RADII[1]), 0.7)
    return Layout(discs, (0, 0), (12, 0), (-2, 14, -6, 6))


def _returns(rng: np.random.Generator) -> Layout:
    """Points, as a lidar gives them: two walls, and the outlines of three discs between them."""
    half, size = rng.uniform(1.2, 1.8), OBSTACLE_RADII[0]
    walls = [np.linspace((2.0, y, size), (10.0, y, size), 55) for y in (half, -half)]
    around = np.exp(2j * np.pi * np.arange(12) / 12)
    centres = np.array([3.0, 6.0, 9.0]) + 1j * rng.uniform(-0.5, 0.5, 3)
    outlines = (centres[:, None] + rng.uniform(0.1, 0.25, (3, 1)) * around).ravel()
    points = np.column_stack([outlines.real, outlines.imag, np.full(len(outlines), size)])
    return Layout(np.vstack([*walls, points]), (0, 0), (12, 0), (-1, 13, -half - 1, half + 1))


@dataclass(frozen=True)
class Terrain:
    """Layouts that are all as long as each other.

    Attributes:
        usual: `random-16`, where a goal seeker should always arrive.
        rough: where it often gets stuck, or meets other sizes of obstacle.
    """

    usual: Courses
    rough: Courses

    @classmethod
    @functools.cache
    def of(cls, seed: int, count: int = 4000) -> "Terrain":
        """`count` usual layouts and as many rough ones, of which most are forests."""
        rng = np.random.default_rng([seed, SEARCH_STREAM])
        usual = [random_16(rng) for _ in range(count)]
        forest, corridor = (functools.partial(_of_family, name) for name in ("forest", "corridor"))
        kinds = [forest] * 14 + [corridor] * 2 + [_any_sizes] * 3 + [_returns]
        rough = [kinds[i % len(kinds)](rng) for i in range(count)]
        return cls(Courses.of(usual), Courses.of(rough))
