"""`Obstacles`, and the rows in which every kind of obstacle reaches the kernels.

A row is x, y, radius; or that and a velocity; or a whole `Shape`.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dacbf_gym.arrays import Array, read_only
from dacbf_gym.files.errors import InputError, brief, finite_array, floats, precision
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Record

LARGEST_VALUE = 1e12
"""Coordinates beyond this are refused like infinite ones: their squares lose all sense."""

SPECK_RADIUS, CLOUD = 0.02, 8
"""Among rows of (x, y, radius) with no index, so many discs of at most this radius are a cloud."""
FINE_WITHIN = 200.0
"""Within this many metres of the origin, even float32 coordinates are fine enough."""
NUDGE = 1.2345e-7
"""Moves the ray that counts crossings off the round numbers at which corners lie, m."""

DISC = 0.0
"""A disc or a point that never moves."""
MOVER = 1.0
"""A disc that may move. Rows that are narrower than a `Shape` are of this kind."""
WALL = 2.0
"""A segment."""
EDGE = 3.0
"""A segment of a polygon or a map, which is solid to its left."""
OUTLINE = 4.0
"""A disc or a segment that was fitted to a scan. The barrier steers by it; the shield ignores it."""
SKETCH = 5.0
"""A point or a segment of a coarse drawing of all that a scan has hit, for the steer stage alone."""
SPECK = 6.0
"""One of a cloud of points. This kind and the later ones are for the shield alone."""
RETURN = 7.0
"""A point that a beam has hit."""
FRONTIER = 8.0
"""A segment of the border of the space that a scan shows to be free."""
BLIND = 9.0
"""The same where that border touches the robot, which sees nothing in that direction."""
DARK = 10.0
"""All that is left of a scan with nothing valid in it."""
UNSWEPT = 11.0
"""For a polygon: the lidar does not sweep the side to which this short segment points."""


class Shape(Record):
    """A point or a segment, its *core*, thickened by a radius. In m and m/s."""

    x: float  # the core's middle
    y: float
    radius: float
    vx: float
    vy: float
    half_x: float  # from the middle to the core's far end
    half_y: float
    kind: float  # one of the constants above


class Disc(NamedTuple):
    """The start of any row of obstacles."""

    x: float
    y: float
    radius: float
    vx: float
    vy: float


@kernel
def disc_in(row: Array) -> Disc:
    """A row that states no velocity stands still."""
    vx, vy = (row[3], row[4]) if len(row) > 3 else (0.0, 0.0)
    return Disc(row[0], row[1], row[2], vx, vy)


@kernel
def is_shape(shape: Any) -> Any:
    """Whether a row is one of ours, and not a user's table that happens to be as wide."""
    known = (shape.kind >= DISC) & (shape.kind <= UNSWEPT) & (shape.kind == np.floor(shape.kind))
    stands = (shape.kind == MOVER) | ((shape.vx == 0.0) & (shape.vy == 0.0))
    is_round = (shape.half_x == 0.0) & (shape.half_y == 0.0)
    is_fitted = (shape.kind == OUTLINE) | (shape.kind == SKETCH)
    is_thin = is_fitted | ((shape.kind >= WALL) & (shape.radius == 0.0))
    return known & stands & (is_round | is_thin)


def as_shapes(rows: Array) -> Any:
    """A view of (n, `Shape.size`) rows as records."""
    return rows.view(Shape.dtype)[:, 0]


def widened(discs: Array, kind: float) -> Array:
    """Rows of 3 or 5 numbers as whole `Shape`s."""
    rows = np.zeros((len(discs), Shape.size))
    as_shapes(rows)["kind"], rows[:, : discs.shape[1]] = kind, discs
    return rows


def segment_rows(ends: Array, kind: float) -> Array:
    """Rows of x1, y1, x2, y2 as `Shape`s."""
    rows = widened((ends[:, :2] + ends[:, 2:]) / 2.0, kind)
    shapes = as_shapes(rows)
    shapes["half_x"], shapes["half_y"] = (ends[:, 2:] - ends[:, :2]).T / 2.0
    return rows


def polygon_edges(polygons: tuple[Array, ...]) -> Array:
    """Rows of x1, y1, x2, y2 that run anticlockwise around each polygon."""
    edges = [np.empty((0, 4))]
    for corners in polygons:
        x, y = (corners - corners[0]).T
        corners = corners if x[:-1] @ y[1:] > x[1:] @ y[:-1] else corners[::-1]
        edges.append(np.hstack([corners, np.vstack([corners[1:], corners[:1]])]))
    return np.vstack(edges)


def _table(name: str, value: Any, widths: tuple[int, ...], meaning: str) -> Array:
    rows = floats(name, value)
    rows = rows.reshape(0, widths[0]) if rows.size == 0 else rows
    if rows.ndim != 2 or rows.shape[1] not in widths:
        raise InputError(f"{name} must have shape {meaning}; got {rows.shape}")
    finite_array(name, rows, rows.shape)
    if (huge := np.abs(rows).sum(axis=1) >= LARGEST_VALUE).any():
        found = f"row {huge.argmax()} is {rows[huge][0].tolist()}"
        raise InputError(f"{name} must be below {LARGEST_VALUE:g}, but {found}")
    return rows


def checked_rows(value: Any, name: str = "obstacles") -> Array:
    """Rows of 3, 5 or `Shape.size` numbers, or an error that names the row at fault.

    Rows of x and y alone, like a radius of 0, are points.
    """
    meaning = "(n, 3): x, y, radius, or (n, 2) for points, or (n, 5) with a velocity"
    rows = _table(name, value, (3, 2, 5, Shape.size), meaning)
    rows = np.pad(rows, ((0, 0), (0, 1))) if rows.shape[1] == 2 else rows
    if (wrong := rows[:, 2] < 0.0).any():
        found = f"row {wrong.argmax()} is {rows[wrong][0].tolist()}"
        raise InputError(f"every obstacle radius must be positive or zero, but {found}")
    if rows.shape[1] == Shape.size and not is_shape(as_shapes(rows).view(np.recarray)).all():
        raise InputError(f"{name} must have shape {meaning}; got {rows.shape}")
    return rows


def checked_walls(value: Any) -> Array:
    """Read-only rows of x1, y1, x2, y2. A wall may also be given as its two ends."""
    walls = floats("walls", value)
    walls = walls.reshape(-1, 4) if walls.shape[1:] == (2, 2) else walls
    return read_only(_table("walls", walls, (4,), "(n, 4): x1, y1, x2, y2"))


def checked_polygons(value: Any) -> tuple[Array, ...]:
    """Read-only corners (n, 2) of simple polygons, in either order, with none repeated."""
    if isinstance(value, str | dict) or not np.iterable(value):
        raise InputError(f"polygons must be a list of lists of (x, y), got {brief(value)}")
    polygons = []
    for place, corners in enumerate(value):
        import shapely

        name = f"polygons[{place}]"
        corners = _table(name, corners, (2,), "(n, 2): the x and y of each corner")
        corners = corners[(corners != np.roll(corners, -1, axis=0)).any(axis=1)]
        if len(corners) < 3:
            raise InputError(f"{name} needs at least three different corners")
        if not shapely.is_valid(shapely.polygons(corners)):
            raise InputError(f"{name} crosses or touches itself, or has no area")
        polygons.append(read_only(corners))
    return tuple(polygons)


def gaps_to(rows: Array, x: float, y: float) -> Array:
    """The distance from (x, y) to the surface of each row's shape, in NumPy."""
    dx, dy = rows[:, 0] - x, rows[:, 1] - y
    if rows.shape[1] == Shape.size:
        half_x, half_y = as_shapes(rows)["half_x"], as_shapes(rows)["half_y"]
        along = -(dx * half_x + dy * half_y) / np.maximum(half_x**2 + half_y**2, 1e-300)
        dx, dy = dx + along.clip(-1.0, 1.0) * half_x, dy + along.clip(-1.0, 1.0) * half_y
    return np.hypot(dx, dy) - rows[:, 2]


def winding(rows: Array, x: float, y: float) -> int:
    """How many polygons and maps are solid at (x, y), in NumPy."""
    edges = as_shapes(rows)[as_shapes(rows)["kind"] == EDGE]
    dx, dy, half_x, half_y = edges["x"] - x, edges["y"] - y, edges["half_x"], edges["half_y"]
    dy += NUDGE
    crosses = (np.abs(dy) < np.abs(half_y)) & ((dx * half_y - dy * half_x) * half_y > 0.0)
    return int(np.sign(half_y[crosses]).sum())


@dataclass(frozen=True, eq=False)
class Obstacles:
    """What a filter is told of, when that is more than discs. In the state's frame, in m.

    Making one checks its shapes, so keep it for as long as they stay the same.

    Attributes:
        discs: rows of (x, y), (x, y, radius) or (x, y, radius, vx, vy).
        walls: rows of (x1, y1, x2, y2). They have no thickness.
        polygons: lists of corners (x, y). They are solid, and may be concave.
    """

    discs: Any = ()
    walls: Any = ()
    polygons: Any = ()
    rounding = 0.0
    """How far the number types that the shapes came in may have moved them, m."""

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        given = self.discs, self.walls, self.polygons
        store("discs", read_only(checked_rows(self.discs, "discs")))
        store("walls", checked_walls(self.walls))
        store("polygons", checked_polygons(self.polygons))
        if (farthest := float(np.abs(self.rows).max(initial=0.0))) > FINE_WITHIN:
            store("rounding", 2.0 * farthest * precision(given))

    @functools.cached_property
    def rows(self) -> Array:
        """All of it as the kernels take it."""
        if not (len(self.walls) or self.polygons):
            return self.discs
        edges = segment_rows(polygon_edges(self.polygons), EDGE)
        return np.vstack([widened(self.discs, MOVER), segment_rows(self.walls, WALL), edges])
