"""The unicycle, discretised by explicit Euler."""

import math
from typing import NamedTuple

import numpy as np

from dacbf_gym.arrays import Pose
from dacbf_gym.control.records import Command, Model
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

JITTER = 0.05
"""Odometry this close to zero, in m/s, may be that of a standing robot."""


class Box(NamedTuple):
    """The allowed inputs: a_low ≤ a ≤ a_high and |ω| ≤ w_max."""

    a_low: float
    a_high: float
    w_max: float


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
def next_speed(model: Model, v: float, a: float) -> float:
    """v + a Δt, held in [v_min, v_max]. A robot that is found too fast must brake like any other."""
    return clip(v + a * model.dt, min(model.v_min, v), max(model.v_max, v))


@kernel
def advance(model: Model, pose: Pose, a: float, w: float) -> Pose:
    """One step of ẋ = v cos θ, ẏ = v sin θ, θ̇ = ω, v̇ = a."""
    return advance_along(model, pose, math.cos(pose[2]), math.sin(pose[2]), a, w)


@kernel
def advance_along(model: Model, pose: Pose, cos: float, sin: float, a: float, w: float) -> Pose:
    """`advance`, where cos θ and sin θ are known."""
    x, y, theta, v = pose
    return (
        x + v * cos * model.dt,
        y + v * sin * model.dt,
        wrap_angle(theta + w * model.dt),
        next_speed(model, v, a),
    )


@kernel
def stopping_input(model: Model, v: float) -> float:
    """The acceleration that brings the speed nearest to zero in one step."""
    return clip(-v / model.dt, -model.a_max, model.a_max)


@kernel
def input_box(model: Model, v: float, top: float) -> Box:
    """The inputs that respect the input limits and keep the next speed in [0, top]."""
    low = stopping_input(model, v)
    return Box(low, clip((top - v) / model.dt, low, model.a_max), model.w_max)


@kernel
def stopping_distance(v: float, brake: float, dt: float) -> float:
    """How far `advance` carries the robot at a deceleration `brake`: Δt Σₖ max(v − k brake Δt, 0)."""
    drop = brake * dt
    steps = np.ceil(v / drop)
    return dt * (steps * v - drop * steps * (steps - 1.0) / 2.0)


@kernel
def queue(pending: Records, a: float, w: float) -> tuple[float, float]:
    """Put a command at the end of those under way, and take out the one that is due."""
    for i in range(len(pending) - 1, -1, -1):
        command: Command = pending[i]
        a, w, command.a, command.w = command.a, command.w, a, w
    return a, w
