"""`Layout`: one world and its task."""

import bisect
import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import InputError, floats, from_fields, number, positive
from dacbf_gym.geometry import shapes
from dacbf_gym.geometry.grid import OccupancyGrid
from dacbf_gym.geometry.index import STRIP, build_index
from dacbf_gym.geometry.polygon import gaps_from
from dacbf_gym.layouts.crowds import Crowd
from dacbf_gym.layouts.people import People

MAX_OBSTACLES = 100_000
MAX_COORDINATE = 1e8
_MOST_DERIVED = 8
_Derived = TypeVar("_Derived")


class ObstacleError(InputError):
    """One obstacle is wrong. `row` lets a file reader name the line."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def _point(name: str, value: Any, sizes: tuple[int, ...], meaning: str) -> tuple[float, ...]:
    array = floats(name, value)
    if array.ndim != 1 or len(array) not in sizes:
        raise InputError(f"{name} must be {meaning}, got {array.size} numbers")
    return tuple(number(name, x, -MAX_COORDINATE, MAX_COORDINATE) for x in array.tolist())


def _discs(value: Any) -> Array:
    discs = floats("obstacles", value)
    discs = discs.reshape(0, 3) if discs.size == 0 else discs
    if discs.ndim != 2 or discs.shape[1] != 3:
        hint = "; discs with a velocity go under people" * (discs.shape[1:] == (5,))
        raise InputError(f"obstacles must be rows of x, y, radius, got shape {discs.shape}{hint}")
    if len(discs) > MAX_OBSTACLES:
        raise InputError(f"{len(discs):,} obstacles exceed the limit of {MAX_OBSTACLES:,}")
    for wrong, cause in (
        (~(np.abs(discs) <= MAX_COORDINATE).all(axis=1), "numbers must be finite, at most 1e8"),
        (discs[:, 2] <= 0.0, "the radius must be positive"),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            raise ObstacleError(f"obstacles[{row}] = {discs[row].tolist()}: {cause}", row)
    discs.flags.writeable = False
    return discs


def _people(value: Any) -> People | Crowd | None:
    people = from_fields(Crowd, "crowd", value)
    if not isinstance(people, People | Crowd | None):
        people = People(people)
    return people or None


@dataclass(frozen=True, eq=False)
class Layout:
    """Obstacles, a start and a goal, in SI units.

    With neither start nor goal it is a world alone, in which the env draws a task at each reset.

    Attributes:
        obstacles: discs, as rows of x, y, radius; stored as a read-only (n, 3) array.
        start: x, y, θ, v. θ and v default to 0.
        goal: x, y.
        bounds: x_min, x_max, y_min, y_max, or None. Leaving them ends the episode; they are not
            walls.
        goal_tolerance: the goal counts as reached within this distance.
        time_limit: seconds after which the episode is truncated, or None.
        name: shown in the viewer.
        walls: rows of x1, y1, x2, y2, with no thickness; stored as a read-only (n, 4) array.
        polygons: lists of corners (x, y). They are solid, and may be concave.
        grid: an `OccupancyGrid`, such as a ROS map gives, or None.
        people: discs that move: a list of `Person`s and rows of x, y, radius, vx, vy; what
            `load_people` gives; or a `Crowd`. They are no part of `index` or `clearance`.
        region: x, y of any point in the free region in which tasks are drawn. None is the largest.
    """

    obstacles: Any = ()
    start: tuple[float, ...] = ()
    goal: tuple[float, ...] = ()
    bounds: tuple[float, ...] | None = None
    goal_tolerance: float = 0.3
    time_limit: float | None = None
    name: str = "custom"
    walls: Any = ()
    polygons: Any = ()
    grid: OccupancyGrid | None = None
    people: Any = None
    region: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        store("obstacles", _discs(self.obstacles))
        store("walls", shapes.checked_walls(self.walls))
        store("polygons", shapes.checked_polygons(self.polygons))
        store("people", _people(self.people))
        if isinstance(self.grid, dict):
            store("grid", OccupancyGrid.from_dict(self.grid))
        if not isinstance(self.grid, OccupancyGrid | None):
            raise InputError(f"grid must be an OccupancyGrid, got {type(self.grid).__name__}")
        for name, points in (("walls", [self.walls]), ("polygons", self.polygons)):
            if sum(map(len, points)) > MAX_OBSTACLES:
                raise InputError(f"the {name} exceed the limit of {MAX_OBSTACLES:,} sides")
            if any(np.abs(part).max(initial=0.0) > MAX_COORDINATE for part in points):
                raise InputError(f"the numbers of the {name} must be at most 1e8")
        if self.grid and not np.abs(self.grid.corners()).max() <= MAX_COORDINATE:
            raise InputError("the grid's corners must be within 1e8 m of the origin")
        if self.region is not None:
            store("region", _point("region", self.region, (2,), "x, y"))
        self._check_task()

    def _check_task(self) -> None:
        store = functools.partial(object.__setattr__, self)
        store("goal_tolerance", positive("goal_tolerance", self.goal_tolerance))
        store("name", str(self.name))
        if self.time_limit is not None:
            store("time_limit", positive("time_limit", self.time_limit))
        if self.bounds is not None:
            box = floats("bounds", self.bounds).ravel()
            store("bounds", _point("bounds", box, (4,), "x_min, x_max, y_min, y_max"))
        x_min, x_max, y_min, y_max = self.bounds or (-math.inf, math.inf) * 2
        if x_min >= x_max or y_min >= y_max:
            raise InputError(f"bounds {self.bounds} are not x_min < x_max, y_min < y_max")
        if all(isinstance(part, tuple | list) and not part for part in (self.start, self.goal)):
            vars(self).update(start=(), goal=())
            return
        store("start", (*_point("start", self.start, (2, 3, 4), "x, y, θ, v"), 0.0, 0.0)[:4])
        store("goal", _point("goal", self.goal, (2,), "x, y"))
        number("the start speed", self.start[3], 0.0)
        for name, (x, y) in (("start", self.start[:2]), ("goal", self.goal)):
            if not (x_min <= x <= x_max and y_min <= y <= y_max):
                raise InputError(f"the {name} ({x}, {y}) is outside the bounds {self.bounds}")
        self._check_free("the start is inside", self.start, 0.0)
        self._check_free("the goal is inside", self.goal, -self.goal_tolerance)

    def with_valid_obstacles(self, discs: Array) -> "Layout":
        """A copy around (n, 3) discs that are valid by construction. The checks take most of the
        time of a reset, so the built-in generator skips them."""
        layout = object.__new__(Layout)
        discs.flags.writeable = False
        vars(layout).update(vars(self), obstacles=discs, index=build_index(discs), _memo={})
        return layout

    def with_task(
        self, start: tuple[float, ...], goal: tuple[float, ...], time_limit: float | None = None
    ) -> "Layout":
        """The same world with another start and goal, and another time limit if one is given.
        The two share their index, and all that is `derived`."""
        layout = object.__new__(Layout)
        vars(layout).update(vars(self), index=self.index, _memo=self._memo, start=start, goal=goal)
        vars(layout).update(time_limit=self.time_limit if time_limit is None else time_limit)
        layout._check_task()
        return layout

    def with_people(self, people: Any) -> "Layout":
        """The same layout with other people. The two share their index."""
        layout = object.__new__(Layout)
        vars(layout).update(vars(self), index=self.index, _memo={}, people=_people(people))
        return layout

    @functools.cached_property
    def _memo(self) -> dict[Hashable, Any]:
        return {}

    def derived(self, key: Hashable, make: Callable[[], _Derived]) -> _Derived:
        """`make()`, kept under `key` for all tasks in this world. Only the latest few are kept."""
        memo = self._memo
        memo[key] = value = memo.pop(key) if key in memo else make()
        if len(memo) > _MOST_DERIVED:
            del memo[next(iter(memo))]
        return value

    @property
    def has_task(self) -> bool:
        """Whether there are a start and a goal."""
        return bool(self.start)

    @property
    def has_walls(self) -> bool:
        """Whether there are walls, polygons or a grid."""
        return bool(len(self.walls) or self.polygons or self.grid)

    def gaps(self, x: float, y: float) -> Array:
        """The distance from (x, y) to each disc's surface, shape (n,)."""
        return shapes.gaps_to(self.obstacles, x, y)

    def sides_in(self, x_min: float, x_max: float, y_min: float, y_max: float) -> Array:
        """The index's rows for walls, polygons and the grid: all that reach into the box, and a
        few that come close."""
        if not self.has_walls:
            return np.empty((0, shapes.Shape.size))
        rows, reach = self.index

        def strip(y: float) -> float:
            return np.floor(y / STRIP)

        first = bisect.bisect_left(rows[:, 1], strip(y_min - reach), key=strip)
        rows = rows[first : bisect.bisect_right(rows[:, 1], strip(y_max + reach), key=strip)]
        x, y = rows[:, 0], rows[:, 1]
        near = (x >= x_min - reach) & (x <= x_max + reach)
        near &= (y >= y_min - reach) & (y <= y_max + reach)
        return rows[near & (shapes.as_shapes(rows)["kind"] >= shapes.WALL)]

    def _wall_gap(self, x: float, y: float) -> float:
        """To the nearest wall, polygon or blocked cell; negative inside one."""
        for reach in (1.0, 8.0, math.inf):
            rows = self.sides_in(x - reach, x + reach, y - reach, y + reach)
            if (gap := float(shapes.gaps_to(rows, x, y).min(initial=np.inf))) <= reach:
                break
        inside = bool(self.grid and self.grid.is_blocked(x, y))
        if self.polygons and not inside:
            inside = shapes.winding(self.sides_in(x, math.inf, y, y), x, y) != 0
        return -gap if inside else gap

    def clearance(self, x: float, y: float) -> float:
        """The distance from (x, y) to the nearest obstacle of any kind; negative inside one."""
        nearest = float(self.gaps(x, y).min(initial=np.inf))
        return min(nearest, self._wall_gap(x, y)) if self.has_walls else nearest

    def gap_of(self, robot: Robot, pose: Any) -> float:
        """From the body of a robot at x, y and θ to the nearest obstacle; negative if they overlap."""
        x, y = pose[:2]
        from_centre = self.clearance(x, y)
        if robot.footprint is None or not 0.0 <= from_centre < math.inf:
            return from_centre - robot.inner_radius
        reach = from_centre + 2.0 * robot.radius
        sides = self.sides_in(x - reach, x + reach, y - reach, y + reach)
        rows = np.vstack([shapes.widened(self.obstacles, shapes.DISC), sides])
        return float(gaps_from(robot.footprint, pose, rows).min(initial=math.inf))

    def _check_free(self, problem: str, point: tuple[float, ...], radius: float) -> None:
        gaps = self.gaps(*point[:2])
        if len(gaps) and gaps[row := int(gaps.argmin())] < radius:
            raise ObstacleError(f"{problem} obstacles[{row}] = {self.obstacles[row].tolist()}", row)
        if self.has_walls and self._wall_gap(*point[:2]) < radius:
            raise InputError(f"{problem} a wall, a polygon or a blocked cell, at {point[:2]}")

    def check_fits(self, robot: Robot) -> None:
        """Refuse a start at which this robot overlaps an obstacle or exceeds its top speed."""
        if not (start := self.start):
            raise InputError(f"layout {self.name!r} has no start and goal")
        where = f"layout {self.name!r}: at the start"
        if robot.footprint is None:
            self._check_free(
                f"{where}, a robot of radius {robot.radius} overlaps", start, robot.radius
            )
        elif self.clearance(*start[:2]) < robot.radius and self.gap_of(robot, start) < 0.0:
            raise InputError(f"{where}, the robot's footprint overlaps an obstacle")
        if start[3] > robot.v_max:
            raise InputError(f"{where}, the speed {start[3]} exceeds v_max = {robot.v_max}")

    def extent(self, padding: float = 1.0) -> tuple[float, ...]:
        """The bounds or, without any, a box around everything: x_min, x_max, y_min, y_max.

        If the outside of a grid is blocked, the box is that around its free cells.
        """
        if self.bounds is not None:
            return self.bounds
        task = np.reshape([*self.start[:2], *self.goal], (-1, 2))
        points = np.vstack([self.derived("corners", self._corners), task])
        points = points if len(points) else np.zeros((1, 2))
        low, high = points.min(axis=0) - padding, points.max(axis=0) + padding
        return float(low[0]), float(high[0]), float(low[1]), float(high[1])

    def _corners(self) -> Array:
        """The lower left and upper right corner of the world without its task, if it has any."""
        centres, radii = self.obstacles[:, :2], self.obstacles[:, 2:]
        parts = [centres - radii, centres + radii, self.walls.reshape(-1, 2), *self.polygons]
        if self.people is not None:
            people = self.people
            ways = people.routes if isinstance(people, Crowd) else people.table[1][:, 1:]
            parts.append(ways.reshape(-1, 2))
        if self.grid:
            parts = (
                [self.grid.free_corners()] if self.grid.closed else [*parts, self.grid.corners()]
            )
        points = np.vstack(parts)
        return np.array([points.min(axis=0), points.max(axis=0)]) if len(points) else points

    @functools.cached_property
    def index(self) -> tuple[Array, float]:
        """All obstacles as the kernels' rows, in the order that neighbour searches need, and their
        largest radius."""
        if not self.has_walls:
            return build_index(self.obstacles)
        edges = [shapes.polygon_edges(self.polygons), *([self.grid.edges] if self.grid else [])]
        rows = (
            shapes.widened(self.obstacles, shapes.DISC),
            shapes.segment_rows(self.walls, shapes.WALL),
        )
        return build_index(np.vstack([*rows, shapes.segment_rows(np.vstack(edges), shapes.EDGE)]))

    def to_dict(self) -> dict[str, Any]:
        """The keys of a layout file. Those that version 1 lacks are left out if absent."""
        optional = {
            "walls": self.walls.tolist(),
            "polygons": [corners.tolist() for corners in self.polygons],
            "grid": self.grid and self.grid.to_dict(),
            "people": self.people and self.people.to_plain(),
            "region": self.region,
        }
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in optional}
        values["obstacles"] = self.obstacles.tolist()
        return values | {key: value for key, value in optional.items() if value}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.start, self.goal, len(self.obstacles)))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Layout":
        return self  # it never changes, and Gymnasium would have a large map indexed anew

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, tuple(getattr(self, field.name) for field in fields(self))
