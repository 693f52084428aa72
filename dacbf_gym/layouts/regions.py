"""Which of a world's separate free regions its tasks are drawn in."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.geometry.grid import OccupancyGrid

_NARROW, _DOOR = 0.6, 1.5  # m: no robot is meant to pass the first, and the second is a wide door
_LEAST_AREA = 2.0  # m² that a robot's centre can reach
_MOST_NAMED = 3


def _box_areas(labels: NDArray[Any], grown: int = 0) -> Array:
    """The area of the box around each region, in cells, with `grown` more along either side."""
    from scipy.ndimage import find_objects

    boxes = find_objects(labels)
    return np.array([math.prod(s.stop - s.start + grown for s in box) for box in boxes], float)


def _deepest(region: NDArray[np.bool_]) -> Array:
    """The two indices of a cell that is far from the region's rim."""
    from scipy.ndimage import distance_transform_cdt, find_objects

    (box,) = find_objects(region.view(np.uint8))
    depth = distance_transform_cdt(np.pad(region[box], 1))
    return np.add(np.unravel_index(depth.argmax(), depth.shape), [s.start - 1.0 for s in box])


def _option(point: Sequence[float] | Array) -> str:
    return f"':region={point[0]:.2f},{point[1]:.2f}'"


def _rim(cells: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate([cells[0], cells[-1], cells[:, 0], cells[:, -1]])


def _inside_and_outside(grid: OccupancyGrid, gap: float) -> Array | None:
    """A point in the map's enclosed place and one outside it, if gaps up to `gap` m count as shut.

    None unless what is enclosed makes up half of the drawing. So a hollow crate is no such place.
    """
    from scipy.ndimage import label, maximum_filter

    width = min(2 * int(gap / grid.resolution / 2.0) + 1, max(grid.blocked.shape))
    labels, count = label(~maximum_filter(grid.blocked, width, mode="constant"))
    sizes = np.bincount(labels.ravel(), minlength=count + 1)[1:]
    # The margin around the drawing may be too narrow to be a region itself.
    is_outer = np.isin(np.arange(1, count + 1), _rim(labels))
    is_inner = ~is_outer & (sizes * grid.resolution**2 >= _LEAST_AREA)
    if not (is_inner.any() and is_outer.any()):
        return None
    boxes = _box_areas(labels, width) * is_inner
    if boxes.sum() < _box_areas(grid.blocked.view(np.uint8))[0] / 2.0:
        return None
    # A track is smaller than its infield, but reaches further.
    chosen = boxes.argmax(), (sizes * is_outer).argmax()
    return grid.to_world(np.array([_deepest(labels == n + 1)[::-1] + 0.5 for n in chosen]))


def enclosed_place(grid: OccupancyGrid, name: str) -> tuple[float, ...] | None:
    """A point on the track or in the building, if the map is a drawing of one on a free ground."""
    if _rim(grid.blocked).mean() > 0.5:
        return None
    if (points := _inside_and_outside(grid, _NARROW)) is not None:
        inside, outside = points.round(2)
        warnings.warn(
            f"map {name!r} is free both inside and outside its walls. Tasks are drawn in the "
            f"region inside; add {_option(inside)} to the file's name to confirm that, or "
            f"{_option(outside)} for the outside",
            stacklevel=1,
        )
        return tuple(inside.tolist())
    if _inside_and_outside(grid, _DOOR) is not None:
        warnings.warn(
            f"map {name!r} has a way out of its walls, so the region in which tasks are drawn may "
            "take in the outside. Shut the way with ':keepout=MASK.yaml', or add ':region=X,Y' to "
            "the file's name to accept the region around that point",
            stacklevel=1,
        )
    return None


def warn_of_rivals(labels: NDArray[Any], corner: Sequence[float], cell: float, name: str) -> None:
    """Warn if the largest of the regions in `labels` may not be the one that is meant.

    Another is a rival if it has a fifth of the area or, like a track, a quarter of the box.
    The node (i, j) of `labels` is at `corner` + `cell` · (i, j).
    """
    areas, boxes = np.bincount(labels.ravel())[1:] * cell**2, _box_areas(labels)
    largest, *others = np.argsort(-areas, kind="stable")
    is_rival = (areas >= areas[largest] / 5.0) | (boxes >= boxes[largest] / 4.0)
    if rivals := [n for n in others if is_rival[n] and areas[n] >= _LEAST_AREA]:
        choices = (
            f"{_option(corner + cell * _deepest(labels == n + 1))} ({areas[n]:,.0f} m²)"
            for n in (largest, *rivals[:_MOST_NAMED])
        )
        warnings.warn(
            f"layout {name!r} has several large regions that the robot cannot drive between, and "
            "tasks are drawn in the largest, which may be the outside. Pick one with the layout's "
            f"region, or add to the file's name one of {', '.join(choices)}",
            stacklevel=1,
        )
