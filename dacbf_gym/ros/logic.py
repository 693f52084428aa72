"""`NodeLogic`: all that the node decides. It takes messages and times, and needs no ROS."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np

from dacbf_gym.control.drive import JITTER
from dacbf_gym.control.reasons import Reason
from dacbf_gym.files.errors import InputError
from dacbf_gym.filters.velocity import VelocityResult
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import DARK
from dacbf_gym.ros.settings import NodeSettings

STOP = (0.0, 0.0)
_AHEAD = 0.1  # s by which a stamp may lie in the future, as clocks are never quite the same
_FROZEN = 2.0  # real s for which the node's clock may stand, as a slow simulation's does
_SIDEWAYS = 6.0  # what readings in a row may add up to, in units of what a standing base may read
_CLOCKS = "do the two nodes share a clock, and use_sim_time?"


@dataclass
class Feed:
    """The latest message of one topic.

    Attributes:
        read: makes a message into a value, or raises.
        time: when the value was true, s.
        fault: why there is no value, or None.
    """

    name: str
    timeout: float
    read: Callable[[Any], Any]
    value: Any = None
    time: float = 0.0
    fault: str | None = None

    def __post_init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.fault = f"no {self.name} yet"

    def take(self, message: Any, now: float) -> None:
        """A bad message voids the one before it. One without a stamp counts from its arrival."""
        try:
            header = getattr(message, "header", None)
            stamp = header.stamp.sec + 1e-9 * header.stamp.nanosec if header else 0.0
            time = stamp or now
            if time > now + _AHEAD:
                raise InputError(f"its stamp lies in the future; {_CLOCKS}")
            if time < now - 10.0 * self.timeout:
                raise InputError(f"its stamp is long past; {_CLOCKS}")
            self.value, self.time, self.fault = self.read(message), time, None
        except Exception as error:
            self.fault = f"bad {self.name}: {error}"

    def fault_at(self, now: float) -> str | None:
        if self.fault is None and now - self.time > self.timeout:
            return f"the {self.name} is older than {self.timeout:g} s"
        return self.fault


class NodeLogic:
    """Lets a filtered command through while all three feeds are good and fresh, and else a stop."""

    def __init__(self, settings: NodeSettings) -> None:
        self.settings, self._guard = settings, settings.new_filter()
        self._stop = (0.0,) * len(self._guard.robot.input_limits)
        self.scan = Feed("scan", settings.scan_timeout, self._read_scan)
        self.odometry = Feed("odometry", settings.odom_timeout, self._read_odometry)
        command = (lambda m: self._velocity(m.twist)) if settings.stamped_in else self._velocity
        self.command = Feed("command", settings.command_timeout, command)
        self.fault = self.scan.fault
        """Why the last decision was a stop, or None."""
        self._sideways = 0.0
        self._result: VelocityResult | None = None
        self._time, self._ticked = -math.inf, monotonic()

    def compile(self) -> None:
        """Run all the code that a decision needs, so that none waits for the compiler."""
        scan = Scan(np.full(360, 2.0), -math.pi, math.tau / 360, 0.1, 10.0, self.settings.mount)
        for _ in range(2):
            self._guard((0.1, *self._stop[1:]), self._stop, scan, 0.01)
        self._guard.reset()

    def _velocity(self, twist: Any) -> tuple[float, ...]:
        linear, angular = twist.linear, twist.angular
        v, w = linear.x, angular.z
        if not math.isfinite(v + w + linear.y + linear.z + angular.x + angular.y):
            raise InputError("its twist has a NaN or an infinity")
        return (v, w) if len(self._stop) == 2 else (v, linear.y, w)

    def _read_odometry(self, message: Any) -> tuple[float, ...]:
        twist = message.twist.twist
        if len(velocity := self._velocity(twist)) > 2:
            return velocity
        v, w = velocity
        # A frame that is not on the axle moves sideways in a turn, by at most this.
        excess = abs(twist.linear.y) / (JITTER + self._guard.robot.radius * abs(w))
        self._sideways = self._sideways + excess if excess > 1.0 else 0.0
        if self._sideways > _SIDEWAYS:
            raise InputError(
                "it moves sideways, which this base cannot; is its twist in the robot's frame?"
            )
        return v, w

    def _read_scan(self, message: Any) -> Scan:
        sign = -1.0 if self.settings.upside_down else 1.0
        angles = sign * message.angle_min, sign * message.angle_increment
        limits = message.range_min, message.range_max
        scan = Scan(message.ranges, *angles, *limits, self.settings.mount)
        rows = self._guard.outline(scan)  # now, so that no command has to wait for it
        if len(rows) and rows[0, -1] == DARK:
            raise InputError(Reason.NOTHING_SEEN.value)
        return scan

    def decide(self, now: float) -> tuple[float, ...]:
        """The (v, ω) or (vx, vy, ω) to send at this time, in seconds. It never raises."""
        elapsed, self._time = now - self._time, now
        scan, odometry, command = self.scan, self.odometry, self.command
        if elapsed < 0.0:  # the clock was set back, as when a simulation restarts
            for feed in (scan, odometry, command):
                feed.clear()
        if not 0.0 <= elapsed < 60.0:
            self._guard.reset()
            elapsed = self.settings.dt
        self.fault = scan.fault_at(now) or odometry.fault_at(now) or command.fault_at(now)
        if elapsed:
            self._ticked = monotonic()
        elif monotonic() - self._ticked > _FROZEN:  # nothing would ever go stale
            self.fault = "the clock stands still; is use_sim_time set, and /clock published?"
        measured_age = min(max(now - odometry.time, 0.0), 60.0)
        try:
            if self.fault is None:
                times = max(now - scan.time, 0.0), elapsed, measured_age
                self._result = self._guard(command.value, odometry.value, scan.value, *times)
                return self._result.command
            self._guard.stop(odometry.value or self._stop, elapsed, measured_age)
        except Exception as error:
            self.fault = f"the filter failed: {type(error).__name__}: {error}"
            self._guard.stop(self._stop, elapsed)
        return self._stop

    def status(self) -> dict[str, Any]:
        """What the last decision did, and why."""
        result = self._result
        if self.fault is not None or result is None:
            return stopped(self.fault)
        state, why = "passed", None
        if result.shielded:
            state, why = "shielded", "no safe stop would be left"
        elif result.intervened:
            state, why = "corrected", "an obstacle is near"
        return {
            "state": state,
            "why": why,
            "command": result.command,
            "wanted": self.command.value,
            "measured": self.odometry.value,
            "scan_age": round(self._time - self.scan.time, 4),
            "obstacle": None if (disc := result.binding) is None else disc.round(3).tolist(),
            "gamma": [round(gain, 3) for gain in result.gamma],
            "guaranteed": result.guaranteed,
            "reason": result.reason,
        }


Gate = NodeLogic  # its name in earlier releases


def stopped(why: str | None) -> dict[str, Any]:
    """The status that goes with a stop."""
    return {"state": "stopped", "why": why, "command": STOP, "guaranteed": False, "reason": why}
