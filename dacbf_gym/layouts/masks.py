"""Laying one grid over another that has its own origin, angle and size of cell."""

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.geometry.grid import OccupancyGrid

_TOUCH = 1e-4  # of a cell: cells that only share a side do not overlap
_AT_ONCE = 1 << 20  # cells


def covered(grid: OccupancyGrid, mask: OccupancyGrid) -> NDArray[np.bool_]:
    """Which cells of `grid` overlap a blocked cell of `mask`.

    If the two are turned against each other, a cell counts as the box around it in the mask's
    frame. That may add a neighbour, and never misses a cell.
    """
    rows, columns = grid.blocked.shape
    # below[i, j] counts the mask's blocked cells in the rows before i and the columns before j.
    below = np.pad(mask.blocked, ((1, 0), (1, 0))).cumsum(0, np.int32).cumsum(1, np.int32)
    origin, *ends = mask.to_cells(grid.to_world(np.array([(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)])))
    right, up = ends - origin
    half = (np.abs(right) + np.abs(up)) / 2.0 * (1.0 - 2.0 * _TOUCH)
    size, step = mask.blocked.shape[::-1], max(_AT_ONCE // columns, 1)
    result = np.empty((rows, columns), bool)
    for first in range(0, rows, step):
        i, j = np.ogrid[first : min(first + step, rows), :columns]
        centres = origin + (j[..., None] + 0.5) * right + (i[..., None] + 0.5) * up
        (x0, y0), (x1, y1) = (
            np.moveaxis(edge.clip(0, size).astype(np.intp), 2, 0)
            for edge in (np.floor(centres - half), np.ceil(centres + half))
        )
        result[first : first + step] = below[y1, x1] + below[y0, x0] > below[y0, x1] + below[y1, x0]
    return result


def reaches_beyond(mask: OccupancyGrid, grid: OccupancyGrid) -> bool:
    """Whether a blocked cell of `mask` lies partly outside `grid`."""
    outline = OccupancyGrid(mask.blocked, mask.resolution, mask.origin, False).edges
    cells = grid.to_cells(outline[:, :2])
    return bool(((cells < -_TOUCH) | (cells > np.add(grid.blocked.shape[::-1], _TOUCH))).any())
