"""`Footprint`: how far a body is from an obstacle. The shield knows a body by this alone.

A kind of footprint is a `NamedTuple` like `Disc`, with its own `stops.keeps_off` and `promise.left_behind`.
"""

import math
from typing import Any, NamedTuple, Protocol

from dacbf_gym.arrays import Pair
from dacbf_gym.control.drive import Path
from dacbf_gym.control.records import Settings
from dacbf_gym.geometry.approach import approach
from dacbf_gym.geometry.near import Near, gap_over_time, squared_distance_to_path, towards
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.seams import with_methods


class Footprint(Protocol):
    def radii(self) -> tuple[float, float]:
        """Of the disc that the barrier takes for the body, and of one that encloses it, m."""

    def spare(self) -> float:
        """What it keeps beyond its margin as it nears an obstacle, m."""

    def anchor(self, x: float, y: float, heading: float) -> Pair:
        """A point inside the body, at this pose."""

    def facing(self, askew: float, held: float) -> "Footprint":
        """For `approach`: the body turned by `askew` from each path, or else at the heading `held`."""

    def clears(self, obstacle: Any, path: Path, margin: float) -> bool:
        """Whether the body keeps this distance from an obstacle that stands, all along the path and
        in the swing before it."""

    def gap_while(self, obstacle: Any, path: Path, time: float, dt: float, margin: float) -> float:
        """The least distance beyond the margin, m, if the body takes `dt` for the path from `time`
        on, while the obstacle keeps its velocity."""

    def approach(
        self, obstacle: Any, path: Path, time: float, lasts: float, margin: float, within: float
    ) -> tuple[float, float]:
        """`gap_while`, and the share of the path at which that gap is least or first 0. The gap may be
        infinite if it is more than `within`, or if the path only leads away."""

    def bearing(self, obstacle: Any, path: Path) -> tuple[float, float, float]:
        """How far behind and beside the body's start the obstacle's core is, and how far away, m."""


@kernel
def lever(body: Footprint) -> float:
    """The farthest that a turn by one radian takes the body into new space, m. It is 0 for a disc."""
    inner, outer = body.radii()
    return outer if outer > inner else 0.0


@with_methods
class Disc(NamedTuple):
    """A round `Footprint`, about the point that the base turns on."""

    radius: float  # m

    def radii(self) -> tuple[float, float]:
        return self.radius, self.radius

    def spare(self) -> float:
        return 0.0

    def anchor(self, x: float, y: float, heading: float) -> Pair:
        return x, y

    def facing(self, askew: float, held: float) -> Any:
        return self

    def clears(self, obstacle: Near, path: Path, margin: float) -> bool:
        needed = max(obstacle.radius + (self.radius + margin), 0.0)
        squared = squared_distance_to_path(
            obstacle, path.x, path.y, path.cos, path.sin, path.length
        )
        return squared >= needed * needed

    def gap_while(self, obstacle: Near, path: Path, time: float, dt: float, margin: float) -> float:
        dx, dy = path.length * path.cos, path.length * path.sin
        return gap_over_time(obstacle, path.x, path.y, dx, dy, time, dt) - (self.radius + margin)

    def approach(
        self, obstacle: Near, path: Path, time: float, lasts: float, margin: float, within: float
    ) -> tuple[float, float]:
        line, width = (path.x, path.y, path.cos, path.sin, path.length), self.radius + margin
        return approach(obstacle, line, time, lasts, width + obstacle.radius, within)

    def bearing(self, obstacle: Near, path: Path) -> tuple[float, float, float]:
        dx, dy = towards(obstacle, path.x, path.y)
        behind, aside = -(dx * path.cos + dy * path.sin), abs(dy * path.cos - dx * path.sin)
        return behind, aside, math.sqrt(dx * dx + dy * dy)


@kernel
def disc_of(settings: Settings) -> Disc:
    return Disc(settings.model.radius)
