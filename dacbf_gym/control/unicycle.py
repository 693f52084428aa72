"""The unicycle, ẋ = v cos θ, ẏ = v sin θ, θ̇ = ω, v̇ = a, discretised by explicit Euler."""

import math
from typing import Any, NamedTuple

import numpy as np

from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.control.drive import JITTER, STILL, Forecast, Path, Waypoint
from dacbf_gym.control.records import Settings
from dacbf_gym.geometry.scalars import clip, wrap_angle
from dacbf_gym.geometry.shapes import LARGEST_VALUE
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.seams import with_methods

Limits = Any
"""A `Model` or a `Unicycle`."""
_SAGITTA = 0.03  # m; how far a leg of a manoeuvre may be from its arc
ROUNDING = 1e-5
"""Of a speed or heading that went through float32, relative to its size."""


@kernel
def next_speed(model: Limits, v: float, a: float) -> float:
    """v + a Δt, held in [v_min, v_max]. A robot that is found too fast must brake like any other."""
    return clip(v + a * model.dt, min(model.v_min, v), max(model.v_max, v))


@kernel
def advance(model: Limits, pose: Pose, a: float, w: float) -> Pose:
    """One step."""
    x, y, theta, v = pose
    x, y = x + v * math.cos(theta) * model.dt, y + v * math.sin(theta) * model.dt
    return x, y, wrap_angle(theta + w * model.dt), next_speed(model, v, a)


@kernel
def stopping_input(model: Limits, v: float) -> float:
    """The acceleration that brings the speed nearest to zero in one step."""
    return clip(-v / model.dt, -model.a_max, model.a_max)


@kernel
def stopping_distance(v: float, brake: float, dt: float) -> float:
    """How far `advance` carries the robot at a deceleration `brake`: Δt Σₖ max(v − k brake Δt, 0)."""
    drop = brake * dt
    steps = np.ceil(v / drop)
    return dt * (steps * v - drop * steps * (steps - 1.0) / 2.0)


@kernel
def _path(now: Forecast, length: float, error: float, swing: float) -> Path:
    (x, y, theta, _), way = now.state, -1.0 if now.fastest < 0.0 else 1.0
    error = now.position_error + (length * now.heading_error + error)
    swing += now.heading_error
    course = way * now.cos, way * now.sin
    return Path(
        x, y, theta, now.turned, *course, length, error, now.position_error, swing, now.came
    )


@with_methods
class Unicycle(NamedTuple):
    """A `Drive` with the state (x, y, θ, v) and the input (a, ω). It has the look-ahead's legs, too."""

    a_max: float
    w_max: float
    v_max: float
    v_min: float
    dt: float
    turn_step: float
    noise: float  # of each input, as a share of its limit
    speed_error: float  # m/s, whatever the inputs
    firm: bool  # it brakes harder than it takes to reach zero, as its model is inexact
    curvature: (
        float  # the most that its manoeuvres may have, 1/m; infinite unless it stands for a car
    )

    def state_in(self, numbers: Array) -> Pose:
        if len(numbers) != 4:
            return math.nan, 0.0, 0.0, 0.0
        x, y, theta, v = numbers[0], numbers[1], numbers[2], numbers[3]
        fits = abs(x) + abs(y) + abs(theta) + abs(v) < LARGEST_VALUE
        if self.v_min < 0.0:
            return x if fits else math.nan, y, theta, v if abs(v) > STILL else 0.0
        return x if fits and v >= -JITTER else math.nan, y, theta, max(v, 0.0)

    def input_in(self, queue: Array, place: int) -> Pair:
        return queue[2 * place], queue[2 * place + 1]

    def speed(self, state: Pose) -> float:
        return state[3]

    def travel(self, state: Pose, asked: Pair) -> tuple[float, float, float]:
        v, gear = state[3], 1.0
        if self.v_min < 0.0:
            wanted = v + clip(asked[0], -self.a_max, self.a_max) * self.dt
            gear = -1.0 if (wanted if abs(wanted) > STILL else v) < 0.0 else 1.0
        return gear, state[2] if gear > 0.0 else state[2] + math.pi, max(gear * v, 0.0)

    def steers(self) -> bool:
        return False

    def turn_rate(self, now: Forecast) -> float:
        return 1.0

    def braking(self, now: Forecast) -> float:
        return self.a_max

    def after(self, now: Forecast, command: Pair) -> Forecast:
        """Two velocities differ by at most |v′ − v| + v |θ′ − θ|."""
        (x, y, theta, v), (a, w), dt = now.state, command, self.dt
        theta, a_error = wrap_angle(theta + w * dt), self.noise * self.a_max
        cos, sin = (math.cos(theta), math.sin(theta)) if w != 0.0 else (now.cos, now.sin)
        drift = max(now.fastest - v, v - now.slowest) + abs(v) * now.heading_error
        came = v * now.cos * dt, v * now.sin * dt
        return Forecast(
            (x + came[0], y + came[1], theta, next_speed(self, v, a)),
            cos,
            sin,
            next_speed(self, now.slowest, a - a_error),
            next_speed(self, now.fastest, a + a_error),
            now.position_error + (drift + self.speed_error) * dt,
            now.heading_error + self.noise * self.w_max * dt,
            now.time + dt,
            w * dt,
            came,
        )

    def explains(self, before: Any, command: Pair, state: Pose, noise: float) -> bool:
        turned = abs(wrap_angle(state[2] - before.heading - command[1] * self.dt))
        sped = abs(state[3] - next_speed(self, before.v, command[0]))
        steered = turned <= noise * self.w_max * self.dt + ROUNDING * (1.0 + abs(state[2]))
        return steered and sped <= noise * self.a_max * self.dt + ROUNDING * self.v_max

    def brake(self, now: Forecast, turn: float) -> Pair:
        return -self.a_max if self.firm else stopping_input(self, now.state[3]), turn

    def coast(self, now: Forecast, command: Pair) -> Pair:
        return 0.0 if command[0] * now.state[3] > 0.0 else command[0], command[1]

    def throttle(self, now: Forecast) -> Pair:
        return math.copysign(self.a_max, now.fastest + STILL), 0.0

    def manoeuvres(self, first: float) -> tuple[float, ...]:
        return first, 0.0, self.w_max, -self.w_max, 0.5 * self.w_max, -0.5 * self.w_max

    def leg(
        self, at: Waypoint, gear: float, course: float, speed: float, rate: float, until: float
    ) -> tuple[Path, Waypoint]:
        """The next nearly straight part of taking up this course and speed. It ends by the time `until`.

        A turn is cut into chords, each within `_SAGITTA` of its arc.
        """
        turn, change, lasts = course - at.course, speed - at.speed, until - at.time
        if abs(change) > 0.2 * self.v_max:
            lasts = min(lasts, abs(change) / self.a_max)
        if abs(turn) > 1e-3:
            rate = min(rate, self.w_max, 0.5 * math.sqrt(abs(turn) * self.turn_step / self.dt))
            rate = min(rate, self.curvature * max(0.5 * (at.speed + speed), 1e-6))
            bend = math.sqrt(8.0 * _SAGITTA * rate / max(at.speed, speed, 1e-9))
            lasts = min(lasts, min(abs(turn), bend) / rate)
            turn = math.copysign(rate * lasts, turn)
        change = clip(change, -self.a_max * lasts, self.a_max * lasts)
        length = (at.speed + change) * lasts - 0.5 * change * abs(change) / self.a_max
        heading = at.heading + 0.5 * turn
        cos, sin = gear * math.cos(heading), gear * math.sin(heading)
        x, y, time = at.x + length * cos, at.y + length * sin, min(at.time + lasts + 1e-9, until)
        end = Waypoint(
            x, y, at.heading + turn, at.course + turn, at.speed + change, time, at.way + length
        )
        return Path(
            at.x, at.y, heading, 0.5 * turn, cos, sin, length, 0.0, 0.0, 0.0, (0.0, 0.0)
        ), end

    def turn_towards(self, course: float, response: float) -> float:
        """The turn rate that takes up this course."""
        most = min(self.w_max, math.sqrt(abs(course) * self.turn_step / self.dt + 1e-12))
        return clip(course / max(response, self.dt), -most, most) if course else 0.0

    def step_path(self, now: Forecast) -> Path:
        return _path(now, abs(now.fastest) * self.dt, 0.0, 0.0)

    def stop_path(self, now: Forecast, noise: float) -> Path:
        """From the highest possible speed, and with the weakest possible brakes.

        At braking step k the heading is off by k · noise · ω_max Δt more, and the robot strays
        sideways by at most that angle times the step's length.
        """
        v, brake, error, swing = abs(now.fastest), (1.0 - noise) * self.a_max, 0.0, 0.0
        if noise > 0.0:
            drop, wobble = brake * self.dt, noise * self.w_max * self.dt
            n = np.ceil(v / drop)
            moment = n * (n - 1.0) * (v / 2.0 - drop * (2.0 * n - 1.0) / 6.0)  # Σₖ k (v − k drop)
            error, swing = wobble * moment * self.dt, wobble * n
        return _path(now, stopping_distance(v, brake, self.dt), error, swing)


@kernel
def unicycle_of(settings: Settings) -> Any:
    model, noise = settings.model, settings.actuator_noise
    firm = settings.margin + noise > 0.0 and model.v_min == 0.0  # or it would start to reverse
    limits = model.a_max, model.w_max, model.v_max, model.v_min, model.dt, settings.turn_step
    return Unicycle(*limits, noise, settings.tracking.speed_error, firm, math.inf)
