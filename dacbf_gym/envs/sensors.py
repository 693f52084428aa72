"""Observations, in the robot's frame and within [-1, 1]."""

import math

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control.dynamics import clip
from dacbf_gym.geometry.near import is_segment, towards
from dacbf_gym.geometry.outlines import JOINED
from dacbf_gym.geometry.rays import cast
from dacbf_gym.jit.builds import GENERAL
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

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


@kernel
def sense_nearest(
    pose: Pose, radius: float, reach: float, near: Records, gaps: Array, out: Observation, each: int
) -> None:
    """Per obstacle, nearest first: cosine and sine of its bearing, closeness, radius / reach;
    and if `each` has six numbers, its velocity ahead and to the left.

    A wall counts once, as its nearest point, and hides the walls whose nearest points lie in line
    with it or beyond. `gaps` is scratch.
    """
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    for i in range(len(near)):
        dx, dy = towards(near[i], pose[0], pose[1])
        gaps[i] = math.sqrt(dx * dx + dy * dy) - near[i].radius - radius
    for place in range(0, len(out), each):
        best, gap = -1, reach
        for i in range(len(near)):
            if gaps[i] < gap:
                best, gap = i, gaps[i]
        if best < 0:
            unused = out[place:]
            for i in range(len(unused)):
                unused[i] = 0.0
            return
        if GENERAL and each > 4:
            vx, vy = near[best].vx, near[best].vy
            out[place + 4] = clip((vx * cos + vy * sin) / SPEED_SCALE, -1.0, 1.0)
            out[place + 5] = clip((vy * cos - vx * sin) / SPEED_SCALE, -1.0, 1.0)
        gaps[best], size = math.inf, near[best].radius
        dx, dy = towards(near[best], pose[0], pose[1])
        scale = 1.0 / max(gap + size + radius, 1e-6)
        out[place], out[place + 1] = (dx * cos + dy * sin) * scale, (dy * cos - dx * sin) * scale
        out[place + 2], out[place + 3] = min(1.0 - gap / reach, 1.0), min(size / reach, 1.0)
        if GENERAL and is_segment(near[best]):
            for i in range(len(near)):
                beyond = ((near[i].x - pose[0]) * dx + (near[i].y - pose[1]) * dy) * scale
                if is_segment(near[i]) and beyond >= gap + radius - JOINED:
                    gaps[i] = math.inf


@kernel
def sense_lidar(pose: Pose, reach: float, near: Records, out: Observation) -> None:
    """Range from the robot's centre over `reach`, anticlockwise from straight ahead."""
    for ray in range(len(out)):
        out[ray] = 1.0
    if len(out):
        cast(near, pose[0], pose[1], pose[2], 2.0 * math.pi / len(out), reach, out)
