"""`ModelWatch`: notices a simulator or robot that does not follow the filter's model."""

import cmath
import collections
import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from dacbf_gym.control.drive import JITTER
from dacbf_gym.control.margins import MAX_ACTUATOR_NOISE, stray
from dacbf_gym.control.reasons import Reason
from dacbf_gym.control.records import model_of
from dacbf_gym.control.stops import ROUNDING_MARGIN
from dacbf_gym.control.unicycle import ROUNDING, advance, stopping_distance
from dacbf_gym.files.errors import ModelMismatchWarning, finite_array
from dacbf_gym.filters.safety_filter import SafetyFilter


class ModelWatch:
    """Compares each state with the one that the model predicted from the state before.

    Errors of speed and heading are taken for actuator noise. Errors of position are summed over
    as many steps as a stop takes, so that a drift adds up and a sensor's noise does not; and for
    as long as the robot stands, as it cannot answer a drift then. Once the
    two call for more than the filter allows for, it warns and withdraws the filter's promise.
    """

    def __init__(self, safety: SafetyFilter) -> None:
        self.safety, self.tripped = safety, False
        self._noise = self._stray = 0.0  # the largest actuator error so far, and its margin in m
        self._slip = 0.0  # the largest error of position in one step, m
        self.reset()

    def reset(self) -> None:
        """Begin an episode."""
        robot, delay = self.safety.robot, self.safety.options.delay
        horizon = delay + 1 + math.ceil(robot.v_max / (robot.a_max * self.safety.dt))
        self._pending = collections.deque([(0.0, 0.0)] * delay)
        self._drifts = np.zeros(min(horizon, 10_000), complex)  # since each of the last steps, m

    def check(self, before: ArrayLike, sent: ArrayLike, after: ArrayLike, ended: bool) -> None:
        """Judge one step. If it `ended` the episode, the simulator may have stopped the robot."""
        if self.tripped:
            return
        robot, dt, options = self.safety.robot, self.safety.dt, self.safety.options
        self._pending.append(tuple(finite_array("control", sent, (2,)).tolist()))
        x, y, theta, v = finite_array("state", before, (4,)).tolist()
        model, least = model_of(robot, dt)[0], -math.inf if robot.v_min else 0.0
        x, y, theta, v = advance(model, (x, y, theta, max(v, least)), *self._pending.popleft())
        real_x, real_y, real_theta, real_v = finite_array("state", after, (4,)).tolist()
        slip = complex(real_x - x, real_y - y)
        self._slip, standing = max(self._slip, abs(slip)), max(abs(v), abs(real_v)) <= JITTER
        kept = self._drifts[0 if standing else 1]  # the oldest stays while the robot stands
        self._drifts = np.concatenate([[kept], self._drifts[2:], [0.0]]) + slip
        drift = float(np.abs(self._drifts).max())
        # Slower counts too: what lags on the throttle lags on the brake.
        sped = abs(max(real_v, least) - v)
        turned = abs(math.remainder(real_theta - theta, math.tau))
        noise = max(
            (sped - ROUNDING * robot.v_max) / (robot.a_max * dt),
            (turned - ROUNDING * (1.0 + abs(real_theta))) / (robot.w_max * dt),
        )
        if noise > self._noise and not ended:
            self._noise = noise
            self._stray = stray(robot, dt, min(noise, MAX_ACTUATOR_NOISE), options.delay)

        needed = drift + self._stray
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
            lasting = max(self._slip * len(self._drifts), drift) + self._stray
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
        warnings.warn(message, ModelMismatchWarning, stacklevel=4)


def _up(metres: float) -> str:
    return f"{math.ceil(metres * 1000.0) / 1000.0:g}"
