"""Observations, in the robot's frame and within [-1, 1]."""

import math

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Pose
from dacbf_gym.envs.records import Rules
from dacbf_gym.geometry.near import Near, NearShape, is_segment, towards
from dacbf_gym.geometry.outlines import JOINED
from dacbf_gym.geometry.rays import cast
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam

Observation = NDArray[np.float32]
GOAL_SCALE = 5.0
"""The goal distance, m, that reads as one half."""
SPEED_SCALE = 3.0
"""The speed of an obstacle, m/s, that reads as one."""


@kernel
def sense_goal(pose: Pose, goal_x: float, goal_y: float, v_max: float, out: Observation) -> None:
    """d / (d + 5 m), the cosine and sine of the goal's bearing, and v / v_max."""
    dx, dy = goal_x - pose[0], goal_y - pose[1]
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    distance = max(math.sqrt(dx * dx + dy * dy), 1e-12)
    out[0] = distance / (distance + GOAL_SCALE)
    out[1], out[2] = (dx * cos + dy * sin) / distance, (dy * cos - dx * sin) / distance
    out[3] = min(pose[3] / v_max, 1.0)


@seam(Near)
def _add_details(near: Records, best: int, pose: Pose, radius: float, out: Observation) -> None:
    """Of the obstacle that has just been written to the start of `out`."""


@overrides(_add_details, NearShape)
def _add_shapes_details(
    near: Records, best: int, pose: Pose, radius: float, out: Observation
) -> None:
    """If `out` has six numbers, its velocity ahead and to the left. A wall counts once, as its nearest
    point, and hides the walls whose nearest points lie in line with it or beyond."""
    if len(out) > 4:
        vx, vy, cos, sin = near[best].vx, near[best].vy, math.cos(pose[2]), math.sin(pose[2])
        out[4] = clip((vx * cos + vy * sin) / SPEED_SCALE, -1.0, 1.0)
        out[5] = clip((vy * cos - vx * sin) / SPEED_SCALE, -1.0, 1.0)
    if is_segment(near[best]):
        (dx, dy), gap = towards(near[best], pose[0], pose[1]), near[best].contact
        scale = 1.0 / max(gap + near[best].radius + radius, 1e-6)
        for i in range(len(near)):
            beyond = ((near[i].x - pose[0]) * dx + (near[i].y - pose[1]) * dy) * scale
            if is_segment(near[i]) and beyond >= gap + radius - JOINED:
                near[i].contact = math.inf


@kernel
def _sense_nearest(near: Records, rules: Rules, pose: Pose, out: Observation) -> None:
    """Per obstacle, nearest first: cosine and sine of its bearing, closeness, radius / reach.

    Each one's `contact` is scratch for its gap.
    """
    cos, sin, each = math.cos(pose[2]), math.sin(pose[2]), 6 if rules.velocities else 4
    radius, reach = rules.model.radius, rules.sensor_range
    for i in range(len(near)):
        dx, dy = towards(near[i], pose[0], pose[1])
        near[i].contact = math.sqrt(dx * dx + dy * dy) - near[i].radius - radius
    for place in range(0, len(out), each):
        best, gap = -1, reach
        for i in range(len(near)):
            if near[i].contact < gap:
                best, gap = i, near[i].contact
        if best < 0:
            unused = out[place:]
            for i in range(len(unused)):
                unused[i] = 0.0
            return
        (dx, dy), size = towards(near[best], pose[0], pose[1]), near[best].radius
        scale = 1.0 / max(gap + size + radius, 1e-6)
        out[place], out[place + 1] = (dx * cos + dy * sin) * scale, (dy * cos - dx * sin) * scale
        out[place + 2], out[place + 3] = min(1.0 - gap / reach, 1.0), min(size / reach, 1.0)
        _add_details(near, best, pose, radius, out[place : place + each])
        near[best].contact = math.inf


sense_obstacles = seam(Near)(_sense_nearest)
"""The part of the observation that follows the goal."""


@overrides(sense_obstacles, NearShape)
def _sense_shapes(near: Records, rules: Rules, pose: Pose, out: Observation) -> None:
    """A lidar gives the range from the robot's centre over its reach, anticlockwise from straight ahead."""
    if not rules.lidar:
        _sense_nearest(near, rules, pose, out)
    elif len(out):
        for ray in range(len(out)):
            out[ray] = 1.0
        cast(near, pose[0], pose[1], pose[2], 2.0 * math.pi / len(out), rules.sensor_range, out)
