"""The kinematic bicycle: a unicycle about the middle of its rear axle, with θ̇ = v tan δ / wheelbase."""

import math
from typing import Any, NamedTuple

from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.control.drive import Forecast, Path
from dacbf_gym.control.records import Settings
from dacbf_gym.control.unicycle import Unicycle, next_speed, unicycle_of
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.seams import with_methods


@with_methods
class Car(NamedTuple):
    """A `Drive` with the state (x, y, θ, v) and the input (a, δ)."""

    a_max: float
    w_max: float  # its largest steering angle, rad
    v_max: float
    v_min: float
    dt: float
    turn_step: float
    wheelbase: float  # m
    takes_velocity: bool  # a period's turn is then that of the speed which it ends with
    unicycle: Unicycle

    def state_in(self, numbers: Array) -> Pose:
        return self.unicycle.state_in(numbers)

    def input_in(self, queue: Array, place: int) -> Pair:
        return self.unicycle.input_in(queue, place)

    def speed(self, state: Pose) -> float:
        return state[3]

    def travel(self, state: Pose, asked: Pair) -> tuple[float, float, float]:
        return self.unicycle.travel(state, asked)

    def steers(self) -> bool:
        return True

    def turn_rate(self, now: Forecast) -> float:
        return abs(now.fastest) * math.tan(self.w_max) / (self.w_max * self.wheelbase)

    def braking(self, now: Forecast) -> float:
        return self.a_max

    def after(self, now: Forecast, command: Pair) -> Forecast:
        """An error of the speed makes one of the heading, too."""
        (a, steering), v = command, now.state[3]
        curvature = math.tan(steering) / self.wheelbase
        turning = curvature * (next_speed(self, v, a) if self.takes_velocity else v)
        later = self.unicycle.after(now, (a, turning))
        off = max(now.fastest - v, v - now.slowest) + self.unicycle.speed_error
        return Forecast(
            *later[:6], later.heading_error + abs(curvature) * off * self.dt, *later[7:]
        )

    def explains(self, before: Any, command: Pair, state: Pose, noise: float) -> bool:
        turning = before.v * math.tan(command[1]) / self.wheelbase
        return self.unicycle.explains(before, (command[0], turning), state, noise)

    def brake(self, now: Forecast, turn: float) -> Pair:
        return self.unicycle.brake(now, turn)

    def coast(self, now: Forecast, command: Pair) -> Pair:
        return self.unicycle.coast(now, command)

    def throttle(self, now: Forecast) -> Pair:
        return self.unicycle.throttle(now)

    def manoeuvres(self, first: float) -> tuple[float, ...]:
        return first, 0.0, self.w_max, -self.w_max, 0.5 * self.w_max, -0.5 * self.w_max

    def step_path(self, now: Forecast) -> Path:
        return self.unicycle.step_path(now)

    def stop_path(self, now: Forecast, noise: float) -> Path:
        return self.unicycle.stop_path(now, noise)


@kernel
def car_of(settings: Settings) -> Any:
    own = unicycle_of(settings)
    limits = own.a_max, settings.steer_max, own.v_max, own.v_min, own.dt, own.turn_step
    return Car(*limits, settings.wheelbase, settings.takes_velocity > 0.0, own)
