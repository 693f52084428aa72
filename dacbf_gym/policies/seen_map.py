"""`SeenMap`: the lidar returns that a robot remembers, and the room that they leave it."""

import math
from collections.abc import Sequence

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.layouts.lattice import Lattice, stamp

_CELL = 0.05  # m; a small robot gets finer cells
_SIGHT = 10.0  # m; farther returns lie too far apart to show a wall
_RIM, _GROWTH = 1.0, 2.0  # m of open ground that are kept around all returns, and added at a time
_RECHECKED = 4.0  # m; within this range, a return that the beams now pass is dropped
_PASSED = 0.15  # m; by how much they must pass it


class SeenMap:
    """Space that no return has come from counts as free. The map grows with what is seen.

    Args:
        radius: the robot's, m.
        reach: the room is known up to this, m.
        places: points that the map must cover from the first.
        bounds: x_min, x_max, y_min, y_max, outside which there is no room.

    Attributes:
        points: the returns as x + iy, at most one in each quarter of a cell.
    """

    def __init__(
        self, radius: float, reach: float, places: Sequence[complex], bounds: Sequence[float] | None
    ) -> None:
        self._radius, self._reach, self._bounds = radius, reach, bounds
        self._box = np.array((math.inf, -math.inf) * 2)
        self.points = np.empty(0, complex)
        self.cover(np.array(places))

    def cover(self, places: Array) -> None:
        """Grow, if need be, until there is a way round these places."""
        x, y, rim = places.real, places.imag, _RIM + self._radius
        box, outwards = self._box, np.array((-1.0, 1.0, -1.0, 1.0))
        needed = np.array((x.min(), x.max(), y.min(), y.max())) + rim * outwards
        if (short := (needed - box) * outwards > 0.0).any():
            box[short] = (needed + _GROWTH * outwards)[short]
            self.lattice = Lattice.over(box.tolist(), _CELL, self._radius)
            self.keep(self.points)

    def keep(self, points: Array) -> None:
        """Forget all returns but these."""
        lattice, self.points = self.lattice, points[:0]
        self._distance = np.full(lattice.shape, self._radius + self._reach, np.float32)
        if self._bounds is not None:
            (xs, ys), (x_min, x_max, y_min, y_max) = lattice.axes(), self._bounds
            edge = np.minimum.outer(
                np.minimum(xs - x_min, x_max - xs), np.minimum(ys - y_min, y_max - ys)
            )
            np.minimum(self._distance, edge + self._radius, out=self._distance)
        self._distance /= lattice.cell
        self._taken = np.zeros(4 * self._distance.size, bool)
        self._add(points)

    def _in_cells(self, points: Array) -> Array:
        return (points - complex(self.lattice.x, self.lattice.y)) / self.lattice.cell

    def _add(self, points: Array) -> None:
        cells = self._in_cells(points)
        quarters = (2.0 * cells.real).astype(int) * 2 * self.lattice.shape[1]
        quarters += (2.0 * cells.imag).astype(int)
        new = np.flatnonzero(~self._taken[quarters])
        if len(new):
            new = new[np.unique(quarters[new], return_index=True)[1]]
            self._taken[quarters[new]] = True
            cores = np.zeros((len(new), 5))
            cores[:, 0], cores[:, 1] = cells[new].real, cells[new].imag
            stamp(cores, (self._radius + self._reach) / self.lattice.cell, self._distance)
            self.points = np.append(self.points, points[new])

    def see(self, pose: Sequence[float], scan: Scan) -> None:
        """Add the returns of a scan that was taken at this x, y and θ."""
        here, points = complex(pose[0], pose[1]), scan.points(pose).view(complex)[:, 0]
        points = points[np.abs(points - here) < _SIGHT]
        self.cover(np.append(points, here))
        self._add(points)

    def drop_passed(self, pose: Sequence[float], scan: Scan) -> bool:
        """Forget the near returns that this scan sees through, as of someone who has walked on.

        Returns whether there were any.
        """
        x, y, yaw = scan.mount
        own = (self.points - complex(pose[0], pose[1])) * np.exp(-1j * pose[2]) - complex(x, y)
        near = np.flatnonzero(np.abs(own) < min(_RECHECKED, scan.range_max - _PASSED))
        turn = (np.angle(own[near]) - yaw - scan.angle_min) * np.sign(scan.angle_increment)
        beams = np.rint(turn % math.tau / abs(scan.angle_increment)).astype(int)
        swept = (beams >= 2) & (beams < len(scan.ranges) - 2)
        near, around = near[swept], beams[swept, None] + np.arange(-2, 3)
        passed = near[(scan.ranges[around] > np.abs(own[near, None]) + _PASSED).all(axis=1)]
        if len(passed):
            self.keep(np.delete(self.points, passed))
        return bool(len(passed))

    @property
    def room(self) -> Array:
        """The gap between the robot and the nearest return, at each node of `lattice`, m."""
        return self._distance * np.float32(self.lattice.cell) - np.float32(self._radius)

    def room_at(self, places: Array) -> Array:
        """The same at any places x + iy."""
        from scipy.ndimage import map_coordinates

        cells = self._in_cells(places)
        between = map_coordinates(self._distance, (cells.real, cells.imag), order=1, mode="nearest")
        return between * self.lattice.cell - self._radius
