"""The unicycle, discretised by explicit Euler, and the geometry of its path."""

import math

import numpy as np

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control.parameters import A_MAX, DT, V_MAX, W_MAX
from dacbf_gym.jit.kernel import kernel

Box = tuple[float, float, float]
"""Least a, largest a, largest |ω|."""


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def wrap_angle(angle: float) -> float:
    """The same direction in [-π, π]."""
    if -math.pi <= angle <= math.pi:
        return angle
    return (angle + math.pi) % (2.0 * math.pi) - math.pi


@kernel
def advance(p: Array, pose: Pose, a: float, w: float) -> Pose:
    """One step of ẋ = v cos θ, ẏ = v sin θ, θ̇ = ω, v̇ = a, with v held in [0, v_max]."""
    x, y, theta, v = pose
    dt = p[DT]
    return (
        x + v * math.cos(theta) * dt,
        y + v * math.sin(theta) * dt,
        wrap_angle(theta + w * dt),
        clip(v + a * dt, 0.0, max(p[V_MAX], v)),  # a robot found too fast must brake like any other
    )


@kernel
def input_box(p: Array, v: float) -> Box:
    """The inputs that respect the input limits and keep the next speed in [0, v_max]."""
    low = max(-p[A_MAX], -v / p[DT])
    return low, clip((p[V_MAX] - v) / p[DT], low, p[A_MAX]), p[W_MAX]


@kernel
def stopping_distance(p: Array, v: float) -> float:
    """How far `advance` carries the robot under full braking: Δt Σₖ max(v − k a_max Δt, 0)."""
    drop = p[A_MAX] * p[DT]
    steps = np.ceil(v / drop)
    return p[DT] * (steps * v - drop * steps * (steps - 1.0) / 2.0)


@kernel
def squared_distance_to_path(dx: float, dy: float, cos: float, sin: float, length: float) -> float:
    """From (dx, dy) to the segment that runs `length` from the origin along (cos, sin)."""
    along = clip(dx * cos + dy * sin, 0.0, length)
    return (dx - along * cos) ** 2 + (dy - along * sin) ** 2
