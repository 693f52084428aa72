"""The omnidirectional base. Its velocity (vx, vy) is in its own frame, and so turns with it."""

import math
from typing import Any, NamedTuple

from dacbf_gym.arrays import Array
from dacbf_gym.control.drive import STILL, Forecast, Path
from dacbf_gym.control.records import Settings
from dacbf_gym.control.unicycle import ROUNDING, next_speed, stopping_distance
from dacbf_gym.geometry.scalars import wrap_angle
from dacbf_gym.geometry.shapes import LARGEST_VALUE
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.seams import with_methods

State = tuple[float, float, float, float, float]
Input = tuple[float, float, float]
_UNDER_WAY = 0.02  # m/s; a slower base is taken to be headed where it is asked to go


@kernel
def _larger(state: State) -> float:
    """The speed that takes longer to stop, m/s."""
    return max(abs(state[3]), abs(state[4]))


@kernel
def _path(now: Forecast, length: float, error: float) -> Path:
    (x, y, theta, vx, vy), speed = now.state, now.fastest
    vx, vy = (vx / speed, vy / speed) if speed else (1.0, 0.0)
    course = vx * now.cos - vy * now.sin, vx * now.sin + vy * now.cos
    errors = now.position_error + length * now.heading_error + error, now.position_error
    return Path(x, y, theta, now.turned, *course, length, *errors, now.heading_error, now.came)


@with_methods
class Omni(NamedTuple):
    """A `Drive` with the state (x, y, θ, vx, vy) and the input (ax, ay, ω). Its limits hold for each
    axis. It brakes both in proportion, so that a stop with no turn is straight."""

    a_max: float
    w_max: float
    v_max: float
    v_min: float
    dt: float
    turn_step: float
    speed_error: float  # m/s, in any direction

    def state_in(self, numbers: Array) -> State:
        if len(numbers) != 5:
            return math.nan, 0.0, 0.0, 0.0, 0.0
        x, y, theta, vx, vy = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
        fits = abs(x) + abs(y) + abs(theta) + abs(vx) + abs(vy) < LARGEST_VALUE
        vx, vy = (vx, vy) if math.hypot(vx, vy) > STILL else (0.0, 0.0)
        return x if fits else math.nan, y, theta, vx, vy

    def input_in(self, queue: Array, place: int) -> Input:
        return queue[3 * place], queue[3 * place + 1], queue[3 * place + 2]

    def speed(self, state: State) -> float:
        return math.sqrt(state[3] * state[3] + state[4] * state[4])

    def travel(self, state: State, asked: Input) -> tuple[float, float, float]:
        _, _, theta, vx, vy = state
        rests = self.speed(state) < _UNDER_WAY
        angle = math.atan2(asked[1], asked[0] + 0.0) if rests else math.atan2(vy, vx)
        return 1.0, theta + angle, max(vx * math.cos(angle) + vy * math.sin(angle), 0.0)

    def steers(self) -> bool:
        return False

    def turn_rate(self, now: Forecast) -> float:
        return 1.0

    def braking(self, now: Forecast) -> float:
        return self.a_max * now.fastest / _larger(now.state) if now.fastest else self.a_max

    def after(self, now: Forecast, command: Input) -> Forecast:
        (x, y, theta, vx, vy), (ax, ay, w), dt = now.state, command, self.dt
        came = (vx * now.cos - vy * now.sin) * dt, (vx * now.sin + vy * now.cos) * dt
        theta, vx, vy = (
            wrap_angle(theta + w * dt),
            next_speed(self, vx, ax),
            next_speed(self, vy, ay),
        )
        cos, sin = (math.cos(theta), math.sin(theta)) if w != 0.0 else (now.cos, now.sin)
        state = x + came[0], y + came[1], theta, vx, vy
        speed, drift = self.speed(state), now.fastest * now.heading_error + self.speed_error
        errors = now.position_error + drift * dt, now.heading_error
        return Forecast(state, cos, sin, speed, speed, *errors, now.time + dt, w * dt, came)

    def explains(self, before: Any, command: Input, state: State, noise: float) -> bool:
        turned = abs(wrap_angle(state[2] - before.heading - command[2] * self.dt))
        sped = abs(state[3] - next_speed(self, before.forward, command[0]))
        sped = max(sped, abs(state[4] - next_speed(self, before.sideways, command[1])))
        return turned <= ROUNDING * (1.0 + abs(state[2])) and sped <= ROUNDING * self.v_max

    def brake(self, now: Forecast, turn: float) -> Input:
        rate = self.a_max / max(_larger(now.state), self.a_max * self.dt)
        return -rate * now.state[3], -rate * now.state[4], turn

    def coast(self, now: Forecast, command: Input) -> Input:
        ax, ay, w = command
        return 0.0 if ax * now.state[3] > 0.0 else ax, 0.0 if ay * now.state[4] > 0.0 else ay, w

    def throttle(self, now: Forecast) -> Input:
        return math.copysign(self.a_max, now.state[3]), math.copysign(self.a_max, now.state[4]), 0.0

    def manoeuvres(self, first: float) -> tuple[float, ...]:
        return first, 0.0, self.w_max, -self.w_max, 0.5 * self.w_max, -0.5 * self.w_max

    def step_path(self, now: Forecast) -> Path:
        return _path(now, now.fastest * self.dt, 0.0)

    def stop_path(self, now: Forecast, noise: float) -> Path:
        """An error of its velocity also changes the direction of the stop."""
        length = stopping_distance(now.fastest, self.braking(now), self.dt)
        return _path(now, length, self.speed_error * (now.fastest / self.a_max + self.dt))


@kernel
def omni_of(settings: Settings) -> Any:
    model = settings.model
    limits = model.a_max, model.w_max, model.v_max, model.v_min, model.dt, settings.turn_step
    return Omni(*limits, settings.tracking.speed_error)
