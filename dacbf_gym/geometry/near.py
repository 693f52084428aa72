"""From what the robot sees to the obstacles near it, and distances to those.

To the barrier, the shield and the gains, an obstacle is a core that is thickened by a radius, and
they ask here where the core is.
"""

import math
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.geometry.index import SCAN_BELOW, STRIP, first_from
from dacbf_gym.geometry.segments import crossing, nearest_on, squared_distance_to_axis
from dacbf_gym.geometry.shapes import (
    CLOUD,
    EDGE,
    LARGEST_VALUE,
    MOVER,
    NUDGE,
    OUTLINE,
    SPECK,
    SPECK_RADIUS,
    Shape,
    is_shape,
)
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Flag, Record, Records, records_in
from dacbf_gym.jit.seams import overrides, seam

SLACK = 1e-6
"""Keeps rounding from dropping an obstacle that lies exactly at a search's reach, m."""


class Near(Record):
    """A fixed disc within reach, in m. `find_near` writes the first five fields, the sense stage the
    next four, and the gains stage the rest."""

    x: float  # the core's nearest point to the robot, in the world
    y: float
    radius: float  # how far the surface is from the core
    ahead: float  # the same point in the robot's frame
    left: float
    kind: float  # its `Shape`'s
    moving: float  # the speed that is stated of it, m/s
    steers: Flag  # the barrier heeds it
    contact: float  # how near the barrier lets the robot's centre come to the core
    gamma0: float  # 1/s
    gamma1: float
    fell_back: Flag  # no candidate gains survived


class NearShape(Near):
    """Any obstacle within reach. What takes a `Near` asks its seams, and so serves both kinds."""

    mid_x: float  # this field and the next five are its `Shape`'s
    mid_y: float
    half_x: float
    half_y: float
    vx: float
    vy: float
    v_ahead: float  # this field and the next three are written by `outlines.trace`
    v_left: float
    on_face: Flag  # the nearest point lies on a face, and not at an end
    passing: float  # how near the robot's heading comes to a segment
    overlap: float  # the look-ahead's scratch: how deeply a manoeuvre cuts into its way, m
    due: float  # the shield's scratch: from when an escape must look at it again, s


NEAR, NEAR_SHAPE = Near.dtype, NearShape.dtype
_SHAPE, _WHOLE = Shape.dtype, Shape.size


@kernel
def _are_valid_discs(near: Records, rows: Array, checked: bool) -> bool:
    specks = 0
    for i in range(0 if checked or rows.shape[1] != 3 else len(rows)):
        if not (
            abs(rows[i, 0]) + abs(rows[i, 1]) + rows[i, 2] < LARGEST_VALUE and rows[i, 2] >= 0.0
        ):
            return False
        specks += rows[i, 2] <= SPECK_RADIUS
    return rows.shape[1] == 3 and specks < CLOUD


can_take = seam(Near)(_are_valid_discs)
"""Whether the rows fit this kind of `near`. Unless they are known to be `checked`, also whether
`checked_rows` would hand them back as they are, and they hold no cloud."""


@overrides(can_take, NearShape)
def _are_valid_shapes(near: Records, rows: Array, checked: bool) -> bool:
    width = rows.shape[1]
    if width != 5 and width != _WHOLE:
        return _are_valid_discs(near, rows, checked)
    for i in range(0 if checked else len(rows)):
        size = 0.0
        for j in range(width):
            size += abs(rows[i, j])
        known = width == 5 or is_shape(records_in(rows[i], _SHAPE)[0])
        if not (known and size < LARGEST_VALUE and rows[i, 2] >= 0.0):
            return False
    return True


@kernel
def is_segment(obstacle: NearShape) -> bool:
    return obstacle.half_x != 0.0 or obstacle.half_y != 0.0


@seam(Near)
def _complete(found: Near, rows: Array, i: int, x: float, y: float) -> bool:
    """Copy the rest of row i, and move the obstacle's x and y to its core's nearest point to (x, y).
    Returns whether it moves."""
    return False


@overrides(_complete, NearShape)
def _complete_shape(found: NearShape, rows: Array, i: int, x: float, y: float) -> bool:
    found.mid_x, found.mid_y, found.kind = found.x, found.y, MOVER
    found.half_x = found.half_y = found.vx = found.vy = found.moving = 0.0
    if rows.shape[1] > 3 and (rows[i, 3] != 0.0 or rows[i, 4] != 0.0):
        found.vx, found.vy = rows[i, 3], rows[i, 4]
        found.moving = math.hypot(found.vx, found.vy)
    if rows.shape[1] == _WHOLE:
        shape: Shape = records_in(rows[i], _SHAPE)[0]
        found.half_x, found.half_y, found.kind = shape.half_x, shape.half_y, shape.kind
        if is_segment(found):
            found.x, found.y = nearest_on(shape.x, shape.y, shape.half_x, shape.half_y, x, y)
    return found.moving > 0.0


@kernel
def find_near(rows: Array, largest_radius: float, pose: Pose, reach: float, near: Records) -> int:
    """Fill `near` with every obstacle that moves, or whose surface is within `reach` of the pose.

    Returns their count. `near` must be longer than `rows`. A negative `largest_radius` says that
    they have no index.
    """
    x, y, theta, _ = pose
    cos, sin = math.cos(theta), math.sin(theta)
    indexed = largest_radius >= 0.0 and len(rows) >= SCAN_BELOW
    span = reach + largest_radius + 2.0 * SLACK
    first, last, count, strip = 0, len(rows), 0, np.floor((y - span) / STRIP)
    if indexed:  # those that may move come first, in no order
        last = 0
        while rows.shape[1] == _WHOLE and last < len(rows) and rows[last, _WHOLE - 1] == MOVER:
            last += 1
    while True:
        for i in range(np.uint64(first), np.uint64(last)):  # a sign would cost a third of the loop
            found: Near = near[np.uint64(count)]
            found.x, found.y, found.radius = rows[i, 0], rows[i, 1], rows[i, 2]
            within = math.inf if _complete(found, rows, i, x, y) else reach + found.radius + SLACK
            dx, dy = found.x - x, found.y - y
            found.ahead, found.left = dx * cos + dy * sin, dy * cos - dx * sin
            count += dx * dx + dy * dy <= within * within
        # The next run of rows that lie in the square around the reach.
        first = first_from(rows, last, strip, x - span)
        if first == len(rows):
            return count
        strip = max(strip, np.floor(rows[first, 1] / STRIP))
        if strip * STRIP > y + span:
            return count
        first = first_from(rows, first, strip, x - span)
        last = first_from(rows, first, strip, x + span)
        strip += 1.0


@kernel
def nearest_core(rows: Array, pose: Pose) -> tuple[float, float]:
    """Of the obstacle whose surface is nearest, however far; with none, a point straight ahead."""
    nearest, x, y = math.inf, pose[0] + math.cos(pose[2]), pose[1] + math.sin(pose[2])
    for i in range(len(rows)):
        core_x, core_y = rows[i, 0], rows[i, 1]
        if rows.shape[1] == _WHOLE:
            shape: Shape = records_in(rows[i], _SHAPE)[0]
            if abs(core_y - pose[1]) - abs(shape.half_y) - shape.radius > nearest:
                continue
            core_x, core_y = nearest_on(
                core_x, core_y, shape.half_x, shape.half_y, pose[0], pose[1]
            )
        dx, dy = core_x - pose[0], core_y - pose[1]
        gap = math.sqrt(dx * dx + dy * dy) - rows[i, 2]
        if gap < nearest:
            nearest, x, y = gap, core_x, core_y
    return x, y


@kernel
def depth_at(rows: Array, x: float, y: float) -> float:
    """How many polygons and maps are solid at (x, y). It looks at every row."""
    depth = 0.0
    for i in range(len(rows) if rows.shape[1] == _WHOLE else 0):
        shape: Shape = records_in(rows[i], _SHAPE)[0]
        dx, dy = shape.x - x, shape.y - y + NUDGE
        if shape.kind == EDGE and abs(dy) < abs(shape.half_y):
            depth += (dx - dy * shape.half_x / shape.half_y > 0.0) * math.copysign(
                1.0, shape.half_y
            )
    return depth


@kernel
def fingerprint(rows: Array, largest_radius: float, watched: int) -> float:
    """A number that changes when the obstacles or their velocities do, but not with a mover's motion,
    a new scan, or the places of the first `watched` rows. Indexed obstacles come whole, so a few will tell."""
    total, width = (
        largest_radius + (len(rows) - watched if largest_radius >= 0.0 else 0),
        rows.shape[1],
    )
    for i in range(len(rows) if largest_radius < 0.0 else min(len(rows), watched + 8)):
        place = rows[i, 0] + math.e * rows[i, 1]
        if width == _WHOLE:
            shape: Shape = records_in(rows[i], _SHAPE)[0]
            if shape.kind >= OUTLINE and shape.kind != SPECK:
                continue
            place += math.sqrt(2.0) * shape.half_x + math.sqrt(3.0) * shape.half_y
        if width > 3 and (rows[i, 3] != 0.0 or rows[i, 4] != 0.0):
            total, place = total + math.sin(rows[i, 3] + math.e * rows[i, 4]), 0.0
        total += 0.0 if i < watched else 1.0 + math.pi * rows[i, 2] + place
    return total


@kernel
def ends_from(
    obstacle: NearShape, x: float, y: float, cos: float, sin: float
) -> tuple[float, float, float, float]:
    """A segment's middle and half, along and to the left of (cos, sin) from (x, y)."""
    dx, dy, half_x, half_y = (
        obstacle.mid_x - x,
        obstacle.mid_y - y,
        obstacle.half_x,
        obstacle.half_y,
    )
    return (
        dx * cos + dy * sin,
        dy * cos - dx * sin,
        half_x * cos + half_y * sin,
        half_y * cos - half_x * sin,
    )


@seam(Near)
def towards(obstacle: Near, x: float, y: float) -> tuple[float, float]:
    """The vector from (x, y) to the nearest point of the obstacle's core."""
    return obstacle.x - x, obstacle.y - y


@overrides(towards, NearShape)
def _towards_shape(obstacle: NearShape, x: float, y: float) -> tuple[float, float]:
    dx, dy = obstacle.mid_x - x, obstacle.mid_y - y
    if is_segment(obstacle):
        return nearest_on(dx, dy, obstacle.half_x, obstacle.half_y, 0.0, 0.0)
    return dx, dy


@kernel
def _squared_from_point(
    obstacle: Near, x: float, y: float, cos: float, sin: float, length: float
) -> float:
    dx, dy = obstacle.x - x, obstacle.y - y
    along = min(max(dx * cos + dy * sin, 0.0), length) if length else 0.0
    dx, dy = dx - along * cos, dy - along * sin
    return dx * dx + dy * dy


squared_distance_to_path = seam(Near)(_squared_from_point)
"""From the obstacle's core to the segment that runs `length` from (x, y) along (cos, sin)."""


@overrides(squared_distance_to_path, NearShape)
def _squared_from_shape(
    obstacle: NearShape, x: float, y: float, cos: float, sin: float, length: float
) -> float:
    if is_segment(obstacle):
        along, left, half_along, half_left = ends_from(obstacle, x, y, cos, sin)
        return squared_distance_to_axis(along, left, half_along, half_left, length)
    return _squared_from_point(obstacle, x, y, cos, sin, length)


@kernel
def gap_over_time(
    obstacle: Any, x: float, y: float, dx: float, dy: float, time: float, duration: float
) -> float:
    """The least distance from the obstacle's surface to a point that leaves (x, y) at `time` and
    moves by (dx, dy) within `duration`, while the obstacle keeps its velocity."""
    x, y = x - obstacle.vx * time, y - obstacle.vy * time
    dx, dy = dx - obstacle.vx * duration, dy - obstacle.vy * duration
    length = math.sqrt(dx * dx + dy * dy)
    cos, sin = (dx * (1.0 / length), dy * (1.0 / length)) if length > 1e-150 else (1.0, 0.0)
    return math.sqrt(squared_distance_to_path(obstacle, x, y, cos, sin, length)) - obstacle.radius


@kernel
def range_along(obstacle: NearShape, x: float, y: float, cos: float, sin: float) -> float:
    """How far a ray from (x, y) along (cos, sin) runs before it meets the obstacle, or infinity."""
    along, aside, half_along, half_aside = ends_from(obstacle, x, y, cos, sin)
    if is_segment(obstacle):
        return crossing(along, aside, half_along, half_aside)
    inside = obstacle.radius * obstacle.radius - aside * aside
    if inside >= 0.0 and along + math.sqrt(inside) >= 0.0:
        return max(along - math.sqrt(inside), 0.0)
    return math.inf
