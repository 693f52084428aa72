"""Observations, in the robot's frame and within [-1, 1]."""

import math

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.jit.kernel import kernel

Observation = NDArray[np.float32]
GOAL_SCALE = 5.0
"""The goal distance, m, that reads as one half."""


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
def sense_nearest(pose: Pose, radius: float, reach: float, near: Array, out: Observation) -> None:
    """Per obstacle, nearest first: cosine and sine of its bearing, closeness, radius / reach.

    Column 3 of `near` is overwritten.
    """
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    for i in range(len(near)):
        dx, dy = near[i, 0] - pose[0], near[i, 1] - pose[1]
        near[i, 3] = math.sqrt(dx * dx + dy * dy) - near[i, 2] - radius
    for slot in range(0, len(out), 4):
        best, gap = -1, reach
        for i in range(len(near)):
            if near[i, 3] < gap:
                best, gap = i, near[i, 3]
        if best < 0:
            out[slot:] = 0.0
            return
        near[best, 3] = math.inf
        dx, dy = near[best, 0] - pose[0], near[best, 1] - pose[1]
        scale = 1.0 / max(gap + near[best, 2] + radius, 1e-6)
        out[slot], out[slot + 1] = (dx * cos + dy * sin) * scale, (dy * cos - dx * sin) * scale
        out[slot + 2], out[slot + 3] = min(1.0 - gap / reach, 1.0), min(near[best, 2] / reach, 1.0)


@kernel
def sense_lidar(pose: Pose, reach: float, near: Array, out: Observation) -> None:
    """Range from the robot's centre over `reach`, anticlockwise from straight ahead."""
    for ray in range(len(out)):
        angle = pose[2] + 2.0 * math.pi * ray / len(out)
        cos, sin, hit = math.cos(angle), math.sin(angle), reach
        for i in range(len(near)):
            dx, dy = near[i, 0] - pose[0], near[i, 1] - pose[1]
            along = dx * cos + dy * sin
            inside = near[i, 2] ** 2 - (dy * cos - dx * sin) ** 2
            if inside >= 0.0 and along + math.sqrt(inside) >= 0.0:
                hit = min(hit, max(along - math.sqrt(inside), 0.0))
        out[ray] = hit / reach
