"""`ModelWatch`: notices a simulator or robot that does not follow the filter's model."""

import cmath
import collections
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dacbf_gym.control.drive import JITTER
from dacbf_gym.control.forecast import measurement
from dacbf_gym.control.margins import MAX_ACTUATOR_NOISE, stray
from dacbf_gym.control.reasons import Reason
from dacbf_gym.control.robot import Robot
from dacbf_gym.control.stops import ROUNDING_MARGIN
from dacbf_gym.control.unicycle import ROUNDING, stopping_distance
from dacbf_gym.files.errors import ModelMismatchWarning, finite_array
from dacbf_gym.filters.safety_filter import SafetyFilter


def _short_of(robot: Robot, dt: float, states: Any, predicted: Any) -> str:
    """If the robot did less than it was told in a step, the limit that would explain it."""
    (start, real), (theta, v) = states, predicted
    rate, due = (math.remainder(each - start[2], math.tau) / dt for each in (real[2], theta))
    a, a_due = (real[3] - start[3]) / dt, (v - start[3]) / dt
    if abs(due - rate) / robot.w_max < abs(a_due - a) / robot.a_max:
        if abs(a) >= abs(a_due) or a * a_due < 0.0:
            return ""
        name = "v_max" if a_due > 0.0 and a < 1e-6 < start[3] else "a_max"
        return (
            f"Its speed changed by {a:.3g} m/s² in place of {a_due:.3g}, so {name} may be too high"
        )
    if abs(rate) >= abs(due) or rate * due < 0.0:
        return ""
    found = f"At {start[3]:.3g} m/s it turned by {rate:.3g} rad/s in place of {due:.3g}, so "
    if robot.drive == "car":
        return found + "steer_max or steer_rate may be too high, or the wheelbase too short"
    return found + (
        "w_max or alpha_max may be too high. If it steers as a car does, no w_max holds at every "
        'speed: give the Robot drive="car", its wheelbase and its steer_max'
    )


class ModelWatch:
    """Compares each state with the one that the model predicted from the state before.

    Errors of speed and heading are taken for actuator noise. Errors of position are summed over
    as many steps as a stop takes, so that a drift adds up and a sensor's noise does not; and for
    as long as the robot stands, as it cannot answer a drift then. Once the
    two call for more than the filter allows for, it warns and withdraws the filter's promise.
    """

    _limit = ""  # what the largest actuator error says of the robot's limits

    def __init__(self, safety: SafetyFilter) -> None:
        self.safety, self.tripped = safety, False
        self._noise = self._stray = 0.0  # the largest actuator error so far, and its margin in m
        self._slip = 0.0  # the largest error of position in one step, m
        self.reset()

    @property
    def _share(self) -> float:
        """A footprint gives its errors only half of a margin."""
        return 1.0 if self.safety.robot.footprint is None else 2.0

    def _predicted(self, state: list[float], told: tuple[float, ...]) -> tuple[float, ...]:
        settings = self.safety._buffer.work.settings
        drive = self.safety._stepper.build.drive_of(settings)
        return drive.after(measurement(settings, drive, tuple(state)), told).state

    def reset(self) -> None:
        """Begin an episode."""
        robot, delay = self.safety.robot, self.safety.options.delay
        horizon = delay + 1 + math.ceil(robot.v_max / (robot.a_max * self.safety.dt))
        self._pending = collections.deque([(0.0,) * len(robot.input_limits)] * delay)
        self._drifts = np.zeros(min(horizon, 10_000), complex)  # since each of the last steps, m
        self._swings = self._drifts.real.copy()  # the same of a corner, by the heading alone

    def check(self, before: ArrayLike, sent: ArrayLike, after: ArrayLike, ended: bool) -> None:
        """Judge one step. If it `ended` the episode, the simulator may have stopped the robot."""
        if self.tripped:
            return
        robot, dt, options = self.safety.robot, self.safety.dt, self.safety.options
        size, least = len(robot.input_limits), -math.inf if robot.v_min else 0.0
        self._pending.append(tuple(finite_array("control", sent, (size,)).tolist()))
        start, real = (
            finite_array("state", each, (2 + size,)).tolist() for each in (before, after)
        )
        start[3], told = max(start[3], least), self._pending.popleft()
        (x, y, theta, v, *across), (real_x, real_y, real_theta, real_v, *real_across) = (
            self._predicted(start, told),
            real,
        )
        slip = complex(real_x - x, real_y - y)
        self._slip, standing = (
            max(self._slip, abs(slip)),
            max(map(abs, (v, real_v, *across))) <= JITTER,
        )
        kept = self._drifts[0 if standing else 1]  # the oldest stays while the robot stands
        self._drifts = np.concatenate([[kept], self._drifts[2:], [0.0]]) + slip
        drift = float(np.abs(self._drifts).max())
        # Slower counts too: what lags on the throttle lags on the brake.
        sped = max(abs(max(real_v, least) - v), abs(sum(real_across) - sum(across)))
        turned = abs(math.remainder(real_theta - theta, math.tau))
        noise = max(
            (sped - ROUNDING * robot.v_max) / (robot.a_max * dt),
            (turned - ROUNDING * (1.0 + abs(real_theta))) / (robot.w_max * dt),
        )
        if robot.footprint is not None and not ended:  # its corners stray with its heading
            swung = robot.radius * math.remainder(real_theta - theta, math.tau)
            self._swings = (
                np.append(self._swings[[0 if standing else 1]], [*self._swings[2:], 0.0]) + swung
            )
            drift += float(np.abs(self._swings).max())
        if noise > self._noise and not ended:
            self._noise, self._limit = noise, _short_of(robot, dt, (start, real), (theta, v))
            self._stray = stray(robot, dt, min(noise, MAX_ACTUATOR_NOISE), options.delay)

        needed = (drift + self._stray) * self._share
        declared = self._noise <= options.actuator_noise
        declared &= drift <= 2.0 * options.position_noise + ROUNDING_MARGIN
        if self._noise > MAX_ACTUATOR_NOISE:
            stops = (
                cmath.rect(stopping_distance(abs(max(speed, least)), robot.a_max, dt), heading)
                for speed, heading in ((real_v, real_theta), (v, theta))
            )
            self._trip(
                f"in one step, its speed or heading was off by {self._noise:.0%} of what full input "
                f"changes. That step alone needs margin={_up(drift + abs(next(stops) - next(stops)))}, "
                "and no margin covers more like it. Check the adapter's dt, limits and delay=, and "
                "that no wrapper below the filter repeats actions"
            )
        elif not declared and needed > options.margin + ROUNDING_MARGIN:
            lasting = (max(self._slip * len(self._drifts), drift) + self._stray) * self._share
            advice = (
                f"margin={_up(lasting)} would cover errors like those seen so far over a whole stop, "
                f"and the filter has {options.margin:g} m"
            )
            if self._slip > ROUNDING_MARGIN:
                advice += (
                    ". If the position is only measured with noise, give its bound as position_noise= "
                    "instead. No margin covers a robot that drifts while it stands"
                )
            self._trip(advice)

    def _trip(self, finding: str) -> None:
        self.tripped = True
        self.safety.withdraw(Reason.OFF_MODEL)
        message = f"the simulator does not follow the filter's model, so nothing is guaranteed: {finding}."
        if self._limit:
            message += f" {self._limit}. No margin makes up for a wrong limit."
        warnings.warn(message, ModelMismatchWarning, stacklevel=4)


def _up(metres: float) -> str:
    return f"{math.ceil(metres * 1000.0) / 1000.0:g}"
