"""Where the robot will be, and how far bounded noise can carry it from there.

Without noise every error here is zero, and a forecast is just the model's next pose.
"""

import math
from typing import NamedTuple

import numpy as np

from dacbf_gym.arrays import Pose
from dacbf_gym.control.dynamics import advance_along, next_speed, stopping_distance
from dacbf_gym.control.records import Settings
from dacbf_gym.jit.builds import DOUBTS, GENERAL
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records


class Forecast(NamedTuple):
    """A planned pose, and bounds on the true one."""

    pose: Pose
    cos: float  # of its heading
    sin: float
    slowest: float  # m/s; both are the pose's own speed for a robot that can reverse
    fastest: float
    position_error: float  # m
    heading_error: float  # rad
    time: float  # since the obstacles were seen, s


class Path(NamedTuple):
    """A straight stretch of the plan. The true path stays within `error` of it."""

    x: float
    y: float
    cos: float
    sin: float
    length: float  # m
    error: float  # m
    start_error: float  # the part of `error` that is there at the start, m
    swing: float  # the most that the true heading is off along it, rad


@kernel
def measured(settings: Settings, pose: Pose) -> Forecast:
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    own, error = settings.tracking, settings.position_noise + settings.tracking.position_error
    return Forecast(pose, cos, sin, pose[3], pose[3], error, own.heading_error, own.age)


@kernel
def undoubted(settings: Settings, now: Forecast) -> Forecast:
    """The planned pose, as if it had just been measured."""
    v = now.pose[3]
    return Forecast(now.pose, now.cos, now.sin, v, v, settings.position_noise, 0.0, now.time)


@kernel
def after(settings: Settings, now: Forecast, a: float, w: float) -> Forecast:
    """One step later. Two velocities differ by at most |v′ − v| + v |θ′ − θ|."""
    model, v = settings.model, now.pose[3]
    pose, cos, sin = advance_along(model, now.pose, now.cos, now.sin, a, w), now.cos, now.sin
    if w != 0.0:
        cos, sin = math.cos(pose[2]), math.sin(pose[2])
    if not DOUBTS:
        return Forecast(pose, cos, sin, pose[3], pose[3], 0.0, 0.0, 0.0)
    drift = max(now.fastest - v, v - now.slowest) + abs(v) * now.heading_error
    drift += settings.tracking.speed_error
    a_error = settings.actuator_noise * model.a_max
    return Forecast(
        pose,
        cos,
        sin,
        next_speed(model, now.slowest, a - a_error),
        next_speed(model, now.fastest, a + a_error),
        now.position_error + drift * model.dt,
        now.heading_error + settings.actuator_noise * model.w_max * model.dt,
        now.time + model.dt,
    )


@kernel
def with_heading_error(now: Forecast, error: float) -> Forecast:
    """The same, with so much more doubt about the heading."""
    pose, cos, sin, slowest, fastest, position_error, heading_error, time = now
    return Forecast(pose, cos, sin, slowest, fastest, position_error, heading_error + error, time)


@kernel
def after_delay(settings: Settings, pending: Records, forecast: Forecast) -> Forecast:
    """After these commands."""
    for i in range(len(pending)):
        forecast = after(settings, forecast, pending[i].a, pending[i].w)
    return forecast


@kernel
def _course(now: Forecast) -> tuple[float, float]:
    """The direction of travel."""
    if GENERAL and now.fastest < 0.0:
        return -now.cos, -now.sin
    return now.cos, now.sin


@kernel
def step_path(settings: Settings, now: Forecast) -> Path:
    """The motion of the coming step, which no input can change any more."""
    x, y, _, _ = now.pose
    length = abs(now.fastest) * settings.model.dt
    error = now.position_error + length * now.heading_error
    cos, sin = _course(now)
    return Path(x, y, cos, sin, length, error, now.position_error, now.heading_error)


@called_kernel
def braking_path(settings: Settings, now: Forecast) -> Path:
    """Straight, full braking, from the highest possible speed and with the weakest possible brakes.

    At braking step k the heading is off by at most θ_error + k · η ω_max Δt, and the robot strays
    sideways by at most that angle times the step's length.
    """
    model, v = settings.model, abs(now.fastest)
    brake = (1.0 - settings.actuator_noise) * model.a_max
    length = stopping_distance(v, brake, model.dt)
    error, swing = now.position_error + length * now.heading_error, now.heading_error
    if DOUBTS and settings.actuator_noise > 0.0:
        drop, wobble = brake * model.dt, settings.actuator_noise * model.w_max * model.dt
        n = np.ceil(v / drop)
        moment = n * (n - 1.0) * (v / 2.0 - drop * (2.0 * n - 1.0) / 6.0)  # Σₖ k (v − k drop)
        error += wobble * moment * model.dt
        swing += wobble * n
    x, y, _, _ = now.pose
    cos, sin = _course(now)
    return Path(x, y, cos, sin, length, error, now.position_error, swing)


@kernel
def exact_stop(settings: Settings, now: Forecast) -> Path:
    """Straight, full braking, if there is no noise from here on."""
    x, y, _, v = now.pose
    length = stopping_distance(abs(v), settings.model.a_max, settings.model.dt)
    cos, sin = _course(now)
    return Path(x, y, cos, sin, length, 0.0, 0.0, 0.0)
