"""From what the robot sees to the obstacles near it, and distances to those.

This is the only place that knows an obstacle's shape. To the barrier, the shield and the gains,
an obstacle is a core that is thickened by a radius, and they ask here where the core is. The core
of a disc is its centre.
"""

import math
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.files.errors import InputError, finite_array, floats
from dacbf_gym.geometry.index import SCAN_BELOW, STRIP, first_from
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Record, Records

LARGEST_VALUE = 1e12
"""Coordinates beyond this are refused like infinite ones: their squares lose all sense."""
SLACK = 1e-6
"""Keeps rounding from dropping an obstacle that lies exactly at a search's reach, m."""


class Near(Record):
    """An obstacle within reach. All in m."""

    x: float  # the core's nearest point to the robot, in the world
    y: float
    radius: float  # how far the surface is from the core
    ahead: float  # the same point in the robot's frame
    left: float


NEAR = Near.dtype


def checked_obstacles(seen: Any) -> Array:
    """What the robot sees as (n, 3) discs, or an error that names the row at fault.

    Rows of x and y alone, like a radius of 0, are points.
    """
    discs = floats("obstacles", seen)
    discs = discs.reshape(0, 3) if discs.size == 0 else discs
    if discs.ndim != 2 or discs.shape[1] not in (2, 3):
        raise InputError(
            f"obstacles must have shape (n, 3): x, y, radius, or (n, 2) for points; got {discs.shape}"
        )
    finite_array("obstacles", discs, discs.shape)
    discs = np.pad(discs, ((0, 0), (0, 1))) if discs.shape[1] == 2 else discs
    for wrong, cause in (
        (discs[:, 2] < 0.0, "every obstacle radius must be positive or zero"),
        (np.abs(discs).sum(axis=1) >= LARGEST_VALUE, f"obstacles must be below {LARGEST_VALUE:g}"),
    ):
        if wrong.any():
            raise InputError(f"{cause}, but row {wrong.argmax()} is {discs[wrong][0].tolist()}")
    return discs


def largest_rounding(discs: Array, precision: float, x: float, y: float, reach: float) -> float:
    """How far a relative `precision` can move the surface of an obstacle within `reach` of (x, y)."""
    errors = precision * (np.hypot(discs[:, 0], discs[:, 1]) + discs[:, 2])
    gaps = np.hypot(discs[:, 0] - x, discs[:, 1] - y) - discs[:, 2]
    return float(errors.max(initial=0.0, where=gaps - errors < reach))


@kernel
def obstacles_are_valid(discs: Array) -> bool:
    """Whether `checked_obstacles` would hand these back as they are."""
    if discs.shape[1] != 3:
        return False
    for i in range(len(discs)):
        size = abs(discs[i, 0]) + abs(discs[i, 1]) + discs[i, 2]
        if not (size < LARGEST_VALUE and discs[i, 2] >= 0.0):
            return False
    return True


@kernel
def find_near(discs: Array, largest_radius: float, pose: Pose, reach: float, near: Records) -> int:
    """Fill `near` with every obstacle whose surface is within `reach` of the pose; count them.

    `near` must be longer than `discs`. A negative `largest_radius` says that they have no index.
    """
    x, y, theta, _ = pose
    cos, sin = math.cos(theta), math.sin(theta)
    indexed = largest_radius >= 0.0 and len(discs) >= SCAN_BELOW
    span = reach + largest_radius + 2.0 * SLACK
    first, last, count, strip = 0, len(discs), 0, np.floor((y - span) / STRIP)
    while first < len(discs):
        if indexed:  # the next run of discs that lie in the square around the reach
            first = first_from(discs, first, strip, x - span)
            if first == len(discs):
                break
            strip = max(strip, np.floor(discs[first, 1] / STRIP))
            if strip * STRIP > y + span:
                break
            first = first_from(discs, first, strip, x - span)
            last = first_from(discs, first, strip, x + span)
            strip += 1.0
        for i in range(first, last):
            dx, dy, radius = discs[i, 0] - x, discs[i, 1] - y, discs[i, 2]
            found: Near = near[count]
            found.x, found.y, found.radius = discs[i, 0], discs[i, 1], radius
            found.ahead, found.left = dx * cos + dy * sin, dy * cos - dx * sin
            within = reach + radius + SLACK
            count += dx * dx + dy * dy <= within * within
        first = last
    return count


@kernel
def nearest_core(discs: Array, pose: Pose) -> tuple[float, float]:
    """Of the obstacle whose surface is nearest, however far; with none, a point straight ahead."""
    nearest, x, y = math.inf, pose[0] + math.cos(pose[2]), pose[1] + math.sin(pose[2])
    for i in range(len(discs)):
        dx, dy = discs[i, 0] - pose[0], discs[i, 1] - pose[1]
        gap = math.sqrt(dx * dx + dy * dy) - discs[i, 2]
        if gap < nearest:
            nearest, x, y = gap, discs[i, 0], discs[i, 1]
    return x, y


@kernel
def fingerprint(discs: Array, largest_radius: float) -> float:
    """A number that changes when the obstacles do. Indexed ones come whole, so a few will tell."""
    total = len(discs) + largest_radius
    for i in range(len(discs) if largest_radius < 0.0 else min(len(discs), 8)):
        total += discs[i, 0] + math.e * discs[i, 1] + math.pi * discs[i, 2]
    return total


@kernel
def towards(obstacle: Near, x: float, y: float) -> tuple[float, float]:
    """The vector from (x, y) to the nearest point of the obstacle's core."""
    return obstacle.x - x, obstacle.y - y


@kernel
def squared_distance_to_path(
    obstacle: Near, x: float, y: float, cos: float, sin: float, length: float
) -> float:
    """From the obstacle's core to the segment that runs `length` from (x, y) along (cos, sin)."""
    dx, dy = obstacle.x - x, obstacle.y - y
    along = min(max(dx * cos + dy * sin, 0.0), length)
    dx, dy = dx - along * cos, dy - along * sin
    return dx * dx + dy * dy


@kernel
def range_along(obstacle: Near, x: float, y: float, cos: float, sin: float) -> float:
    """How far a ray from (x, y) along (cos, sin) runs before it meets the obstacle, or infinity."""
    dx, dy = obstacle.x - x, obstacle.y - y
    along, aside = dx * cos + dy * sin, dy * cos - dx * sin
    inside = obstacle.radius * obstacle.radius - aside * aside
    if inside >= 0.0 and along + math.sqrt(inside) >= 0.0:
        return max(along - math.sqrt(inside), 0.0)
    return math.inf
