"""`OccupancyGrid`: square cells that are free or blocked, and the exact outline of the latter."""

import base64
import functools
import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief, finite_array, positive, whole

MAX_CELLS = 64_000_000
MAX_EDGES = 2_000_000
"""The most straight pieces that a grid's outline may have."""


def _runs(marked: NDArray[np.bool_]) -> Array:
    """Each run of marked cells along a row, as its first column, its row, its end and its row."""
    changes = np.diff(np.pad(marked, ((0, 0), (1, 1))), axis=1)
    if np.count_nonzero(changes) > 2 * MAX_EDGES:
        raise InputError(f"the map's outline has more than {MAX_EDGES:,} straight pieces")
    rows, columns = np.nonzero(changes)
    return np.column_stack([columns[::2], rows[::2], columns[1::2], rows[::2]]).astype(np.float64)


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """A map. Each blocked cell is a solid square.

    Attributes:
        blocked: booleans, shape (rows, columns). Row 0 is the lowest, and column 0 the leftmost.
        resolution: a cell's side, m.
        origin: x, y and yaw of the lower left corner.
        closed: whether everything outside the map is blocked too.
    """

    blocked: Any
    resolution: float
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    closed: bool = True

    def __post_init__(self) -> None:
        store, blocked = functools.partial(object.__setattr__, self), np.array(self.blocked)
        if blocked.dtype != bool or blocked.ndim != 2 or not 0 < blocked.size <= MAX_CELLS:
            raise InputError(
                f"a grid must be a table of 1 to {MAX_CELLS:,} booleans, "
                f"got {blocked.dtype} of shape {blocked.shape}"
            )
        blocked.flags.writeable = False
        store("blocked", blocked)
        store("resolution", positive("resolution", self.resolution))
        store("origin", tuple(finite_array("origin", self.origin, (3,)).tolist()))
        if not isinstance(self.closed, bool | np.bool_):
            raise InputError(f"closed must be true or false, got {brief(self.closed)}")
        store("closed", bool(self.closed))

    def to_world(self, cells: Array) -> Array:
        """Points (…, 2), given in cells to the right of and above the lower left corner, in m."""
        cos, sin = math.cos(self.origin[2]), math.sin(self.origin[2])
        return self.resolution * cells @ np.array([[cos, sin], [-sin, cos]]) + self.origin[:2]

    def to_cells(self, points: Array) -> Array:
        """The inverse of `to_world`."""
        cos, sin = math.cos(self.origin[2]), math.sin(self.origin[2])
        return (points - self.origin[:2]) @ np.array([[cos, -sin], [sin, cos]]) / self.resolution

    def corners(self) -> Array:
        """The map's four corners, shape (4, 2), anticlockwise from the origin."""
        rows, columns = self.blocked.shape
        return self.to_world(np.array([(0.0, 0.0), (columns, 0), (columns, rows), (0, rows)]))

    def free_corners(self) -> Array:
        """The same for the least rectangle of cells that holds all the free ones."""
        x, y = (np.flatnonzero(~self.blocked.all(axis=axis)) for axis in (0, 1))
        if not len(x):
            return self.corners()
        left, right, low, high = x[0], x[-1] + 1.0, y[0], y[-1] + 1.0
        return self.to_world(np.array([(left, low), (right, low), (right, high), (left, high)]))

    def is_blocked(self, x: float, y: float) -> bool:
        column, row = np.floor(self.to_cells(np.array((x, y)))).tolist()
        inside = 0 <= row < self.blocked.shape[0] and 0 <= column < self.blocked.shape[1]
        return bool(self.blocked[int(row), int(column)]) if inside else self.closed

    def blocked_on(self, xs: Array, ys: Array) -> NDArray[np.bool_]:
        """`is_blocked` for each x with each y, shape (len(xs), len(ys))."""
        cos, sin = math.cos(self.origin[2]), math.sin(self.origin[2])
        x = (xs[:, None] - self.origin[0]) / self.resolution
        y = (ys[None, :] - self.origin[1]) / self.resolution
        column, row = (cos * x + sin * y, cos * y - sin * x) if self.origin[2] else (x, y)
        rows, columns = self.blocked.shape
        inside = ((row >= 0) & (row < rows)) & ((column >= 0) & (column < columns))
        cells = row.clip(0, rows - 1).astype(np.int32), column.clip(0, columns - 1).astype(np.int32)
        return np.where(inside, self.blocked[cells], self.closed)

    @functools.cached_property
    def edges(self) -> Array:
        """Rows of x1, y1, x2, y2, each with blocked cells to its left and free ones to its right.

        A closed map is framed by one more ring of blocked cells.
        """
        solid = np.pad(np.pad(self.blocked, 1, constant_values=self.closed), 1)
        below, above, left, right = solid[:-1], solid[1:], solid[:, :-1].T, solid[:, 1:].T
        level = np.vstack([_runs(above & ~below), _runs(below & ~above)[:, [2, 3, 0, 1]]])
        upright = np.vstack([_runs(left & ~right), _runs(right & ~left)[:, [2, 3, 0, 1]]])
        if len(level) + len(upright) > MAX_EDGES:
            raise InputError(f"the map's outline has more than {MAX_EDGES:,} straight pieces")
        cells = np.vstack([level - (2, 1, 2, 1), upright[:, [1, 0, 3, 2]] - (1, 2, 1, 2)])
        return self.to_world(cells.reshape(-1, 2, 2)).reshape(-1, 4)

    @functools.cached_property
    def _packed(self) -> str:
        return base64.b64encode(zlib.compress(np.packbits(self.blocked).tobytes())).decode()

    def to_dict(self) -> dict[str, Any]:
        """Plain values. `cells` is the table's bits, row by row, deflated and in Base64."""
        rows, columns = self.blocked.shape
        place = {"resolution": self.resolution, "origin": list(self.origin), "closed": self.closed}
        return {"rows": rows, "columns": columns} | place | {"cells": self._packed}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "OccupancyGrid":
        """The inverse of `to_dict`."""
        keys = ("rows", "columns", "resolution", "origin", "closed", "cells")
        if set(values) != set(keys):
            raise InputError(f"a grid must have exactly the keys {', '.join(keys)}")
        rows = whole("rows", values["rows"], 1, MAX_CELLS)
        count = rows * whole("columns", values["columns"], 1, MAX_CELLS // rows)
        size = -(-count // 8)
        try:
            bits = zlib.decompressobj().decompress(base64.b64decode(values["cells"]), size + 1)
        except (ValueError, TypeError, zlib.error):
            bits = b""
        if len(bits) != size:
            raise InputError(f"the grid's cells are damaged: they are not {count:,} bits")
        blocked = np.unpackbits(np.frombuffer(bits, np.uint8), count=count).view(bool)
        return cls(blocked.reshape(rows, -1), *(values[key] for key in keys[2:5]))
