"""A robot's outline: its checks, its measures, and the record in which it reaches the kernels."""

import functools
import itertools
import math
from typing import Annotated, Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief, finite_array, floats
from dacbf_gym.geometry import sweeps
from dacbf_gym.geometry.shapes import Shape, as_shapes, gaps_to, widened
from dacbf_gym.geometry.sweeps import Body, Motion
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Record, Records

Corners = tuple[tuple[float, float], ...]
MOST_CORNERS = 128
LONGEST = 15.0
"""An outline that is longer than this is taken to be in other units than metres."""
_LEAST_INNER = 0.05  # of the enclosing radius


class Outline(Record):
    """A `Body` and two more of its measures, in m. It is all zero for a robot that is a disc."""

    count: float  # of its corners
    reach: float
    x_min: float
    x_max: float
    y_min: float
    y_max: float
    inside_x: float  # a point inside it
    inside_y: float
    corners: Annotated[Array, 2 * MOST_CORNERS + 2]


@kernel
def body_in(outline: Outline) -> Body:
    box = outline.x_min, outline.x_max, outline.y_min, outline.y_max
    return Body(outline.corners[: 2 * int(outline.count) + 2], outline.reach, *box)


def checked_footprint(value: Any) -> Corners:
    """The corners of a simple polygon in the order given, with none repeated."""
    points = floats("footprint", value)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"footprint must be a list of corners (x, y), got {brief(value)}")
    finite_array("footprint", points, points.shape)
    points = points[(points != np.roll(points, -1, axis=0)).any(axis=1)] + 0.0
    if not 3 <= len(points) <= MOST_CORNERS:
        raise InputError(
            f"footprint needs 3 to {MOST_CORNERS} different corners, got {len(points)}"
        )
    if (size := max(np.ptp(points, axis=0).max(), np.abs(points).max())) > LONGEST:
        raise InputError(
            f"footprint spans {size:g}, which is too much for metres; is it in millimetres or "
            "centimetres? Give it in metres, about the point that the base turns on"
        )
    corners = tuple(map(tuple, points.tolist()))
    _check_simple(corners)
    return corners


@functools.lru_cache(maxsize=64)
def _check_simple(corners: Corners) -> None:
    sides = [(*a, *b) for a, b in itertools.pairwise((*corners, corners[0]))]
    for (i, one), (j, other) in itertools.combinations(enumerate(sides), 2):
        if j - i in (1, len(sides) - 1):  # neighbours may only not fold back on each other
            first, second = (one, other) if j == i + 1 else (other, one)
            ends = sweeps.nearest_to(*first[:2], second), sweeps.nearest_to(*second[2:], first)
            apart = min(math.hypot(*end) for end in ends)
        else:
            apart = sweeps.distance_between(one, other)
        if apart < 1e-9:
            raise InputError(
                f"footprint crosses or touches itself: the side from {one[:2]} to {one[2:]} meets "
                f"that from {other[:2]} to {other[2:]}. List the corners in order around the body"
            )


@functools.lru_cache(maxsize=64)
def body_of(corners: Corners) -> Body:
    """For Python's use."""
    points = np.array(corners)
    (x, y), (low, high) = points.T, (points.min(axis=0).tolist(), points.max(axis=0).tolist())
    points = points if x @ np.roll(y, -1) > y @ np.roll(x, -1) else points[::-1]
    flat, reach = np.append(points, points[0]), float(np.hypot(x, y).max())
    return Body(flat, reach, low[0], high[0], low[1], high[1])


def inner_radius(corners: Corners) -> float:
    """Of the largest disc about the origin that lies inside, but never next to nothing."""
    body = body_of(corners)
    return max(float(sweeps.depth_of(body, 0.0, 0.0)), _LEAST_INNER * body.reach)


@functools.lru_cache(maxsize=64)
def _point_inside(corners: Corners) -> tuple[float, float]:
    """The origin, or else the middle of an ear: a corner and its neighbours, with nothing between."""
    body, points = body_of(corners), np.array(corners)
    if sweeps.depth_of(body, 0.0, 0.0) > _LEAST_INNER * body.reach:
        return 0.0, 0.0
    ears = (points + np.roll(points, 1, axis=0) + np.roll(points, -1, axis=0)) / 3.0
    x, y = max(ears.tolist(), key=lambda point: sweeps.depth_of(body, *point))
    return x, y


def outline_of(corners: Corners | None) -> Records:
    """An array of one `Outline`."""
    if corners is None:
        return Outline.zeros(1)
    body, (x, y) = body_of(corners), _point_inside(corners)
    flat = np.pad(body.corners, (0, 2 * (MOST_CORNERS - len(corners))))
    return Outline.of(
        **body._asdict() | {"corners": flat}, count=len(corners), inside_x=x, inside_y=y
    )


def placed(corners: Corners, pose: Any) -> Array:
    """Rows of x and y in the world, for a robot at x, y and θ."""
    points = complex(pose[0], pose[1]) + (np.array(corners) @ (1.0, 1j)) * np.exp(1j * pose[2])
    return np.column_stack([points.real, points.imag])


def gaps_from(corners: Corners, pose: Any, rows: Array) -> Array:
    """From a robot at x, y and θ to each row's shape; negative where they overlap. For any but the
    nearest shape, it may be too short."""
    body, rows = body_of(corners), rows if rows.shape[1] == Shape.size else widened(rows, 0.0)
    gaps, still = gaps_to(rows, pose[0], pose[1]) - body.reach, Motion(0.0, 0.0, 0.0, 0.0, 0.0)
    frame, nearest = (pose[0], pose[1], math.cos(pose[2]), math.sin(pose[2])), math.inf
    for i in np.argsort(gaps).tolist():
        if gaps[i] > nearest:
            break
        shape = as_shapes(rows)[i]
        middle, half = complex(shape.x, shape.y), complex(shape.half_x, shape.half_y)
        a, b = ((middle + end - complex(*frame[:2])) / complex(*frame[2:]) for end in (-half, half))
        core = a.real, a.imag, b.real, b.imag
        distance = sweeps.swept_distance(body, core, still, math.inf, 1.0)
        gaps[i] = (distance or -sweeps.overlap(body, core, still)) - shape.radius
        nearest = min(nearest, gaps[i])
    return gaps
