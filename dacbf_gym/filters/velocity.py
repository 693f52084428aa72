"""`VelocityFilter`: the filter for a base that takes (v, ω) commands."""

import math
import struct
import threading
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.drive import JITTER
from dacbf_gym.control.reasons import Reason
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.files.errors import InputError, finite_array, number
from dacbf_gym.files.gradients import warn_of_gradients
from dacbf_gym.filters import omni_velocity, velocity_step
from dacbf_gym.filters.options import FixedSettings
from dacbf_gym.filters.result import FilterResult, OmniResult
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.filters.scans import widest_reach
from dacbf_gym.filters.tracking import KEPT_FOR, Axis, Call, Head, between, enlarged
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import Obstacles, checked_rows

_TAIL = struct.Struct("3d")  # v, ω, and whether the base outran its commands
_ABSURD = 1e6  # m/s, rad/s or s
_USUAL_AGE = 0.2  # s for which a scan's outline is made to serve
_ORIGIN = np.zeros(4)


class VelocityResult(FilterResult):
    """A `FilterResult` with the command to send. Its `control` is the (a, ω) that was planned."""

    __slots__ = ()

    @property
    def command(self) -> tuple[float, ...]:
        """v in m/s and ω in rad/s."""
        return _TAIL.unpack(self._raw[-_TAIL.size :])[:2]

    @property
    def reason(self) -> Reason | None:
        outran = _TAIL.unpack(self._raw[-_TAIL.size :])[2]
        return super().reason or (Reason.TOO_FAST if outran else None)

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {"guaranteed": float(self.guaranteed), "command": self.command}


class OmniVelocityResult(VelocityResult, OmniResult):
    """One for an omnidirectional base. Its vy comes just before the others' tail."""

    __slots__ = ()

    @property
    def command(self) -> tuple[float, ...]:
        """vx and vy in m/s, and ω in rad/s."""
        vy, vx, w, _ = struct.unpack("4d", self._raw[-_TAIL.size - 8 :])
        return vx, vy, w


class _Core(SafetyFilter):
    """A `SafetyFilter` whose caller knows better than it does what was sent."""

    def _header(self) -> Any:
        header, options = super()._header(), self.options
        header["settings"]["takes_velocity"] = 1.0
        header["settings"]["reserved"] = max(options.margin - options.position_noise, 0.0)
        return header


def _pair(name: str, value: Any) -> tuple[float, float]:
    if type(value) is tuple and len(value) == 2:
        v, w = value
        if type(v) is type(w) is float and abs(v) + abs(w) < _ABSURD:
            return value
    warn_of_gradients(value, stacklevel=4)
    v, w = finite_array(f"{name} (v, ω)", value, (2,)).tolist()
    if name == "wanted":
        return between(v, -_ABSURD, _ABSURD), between(w, -_ABSURD, _ABSURD)
    if abs(v) + abs(w) >= _ABSURD:
        raise InputError(f"{name} (v, ω) must be below {_ABSURD:g}, got {v}, {w}")
    return v, w


def _twist(name: str, value: Any) -> tuple[float, ...]:
    vx, vy, w = finite_array(f"{name} (vx, vy, ω)", value, (3,)).tolist()
    return _pair(name, (vx, w))[0], *_pair(name, (vy, w))


def _seconds(name: str, value: Any) -> float:
    return (
        value
        if type(value) is float and 0.0 <= value <= _ABSURD
        else number(name, value, 0.0, _ABSURD)
    )


class VelocityFilter(FixedSettings):
    """Changes a wanted (v, ω) as little as it can to keep a robot clear of what it sees.

    It needs no map and no pose. Call it at least every `dt` seconds and send each `command`: it
    remembers them, as they are what a lagging base will do next.

    `guaranteed` assumes a base that turns as told at most `delay` periods after each command, has
    the speed one period later, and strays from that path by less than `margin` in one stop. Commands
    change by at most `a_max` and `alpha_max`, so it must manage those. docs/robot.md has a test for
    all four. A car's commands keep to its steering limits, and one with no speed must leave its
    steering as it is. An omnidirectional base's velocities are (vx, vy, ω).

    Args:
        gamma: fixed gains (γ0, γ1) in place of adaptive ones.
        options: those of `SafetyFilter.adaptive`.

    Example:
        >>> guard = VelocityFilter(Robot(v_min=-0.2), dt=0.05)
        >>> guard((0.5, 0.1), (0.5, 0.1), [(0.0, 3.0, 0.4)]).command
        (0.5, 0.1)
    """

    _across: Any = None  # an omnidirectional base's second `_head` and `_calls`

    def __init__(
        self,
        robot: Robot | None = None,
        dt: float = DEFAULT_DT,
        *,
        gamma: float | tuple[float, float] | None = None,
        **options: Any,
    ) -> None:
        core: Any = (
            _Core.adaptive(robot, dt=dt, **options)
            if gamma is None
            else _Core.fixed(robot, gamma, dt, **options)
        )
        self._core: _Core = core
        self.robot, self.dt, self.options = self._core.robot, float(dt), self._core.options
        self._prepare()

    def _prepare(self) -> None:
        robot, dt, alpha = self.robot, self.dt, self.options.alpha_max
        # On a ramp, a first-order lag strays from an equal delay by up to 1/e of what that spans.
        blur = self.options.delay * dt / math.e
        alpha_max, behind = alpha or math.inf, JITTER + robot.a_max * (blur + dt)
        astray = JITTER + 0.1 * robot.w_max + (alpha or 0.0) * (blur + dt)
        self._head = Head.flat(
            v=Axis.of(low=robot.v_min, high=robot.v_max, rate=robot.a_max, slack=behind),
            w=Axis.of(low=-robot.w_max, high=robot.w_max, rate=alpha_max, slack=astray),
        )
        self._calls, self._state = np.zeros((2, 128 * Call.size)), np.zeros(4)
        if robot.drive == "omni":
            self._across, self._state = (self._head.copy(), self._calls.copy()), np.zeros(5)
        self._reach = float(widest_reach(self._core._buffer.work.settings, robot.v_max, 0.0))
        self._pace = (
            2.0 * robot.v_max * (1 + bool(self._across)) + self.options.velocity_error
        )  # at which age adds to that
        self._outlined: tuple[Scan, float, Array] | None = None
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_outlined": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_head" in state:
            vars(self).update(state, _lock=threading.RLock())
        else:  # an earlier release kept too little of the past, so it begins anew
            vars(self).update({name: state[name] for name in ("_core", "robot", "dt", "options")})
            self._prepare()
            self.reset()

    def reset(self) -> None:
        """Forget all commands. The next call starts from the measured velocity."""
        with self._lock:
            self._core.reset()
            self._head[0] = 0.0  # its count
            if self._across:
                self._across[0][0] = 0.0

    def __call__(
        self,
        wanted: Any,
        measured: Any,
        seen: Any,
        age: float = 0.0,
        elapsed: float | None = None,
        measured_age: float = 0.0,
    ) -> VelocityResult:
        """Filter one command.

        Args:
            wanted, measured: v in m/s and ω in rad/s.
            seen: a `Scan`, `Obstacles` or rows as `SafetyFilter` takes them, in the robot's frame.
                Their velocities are those over the ground.
            age: how many seconds ago that was seen. The filter works out how the robot has moved
                since, and keeps as much more distance as that may be wrong.
            elapsed: the seconds since the last call, if that is not `dt`.
            measured_age: how many seconds ago the velocity was measured.

        Raises:
            ValueError: for NaN, infinity or a wrong shape. The filter is left as it was.
        """
        read = _twist if self._across else _pair
        wanted, measured = read("wanted", wanted), read("measured", measured)
        age, measured_age = _seconds("age", age), _seconds("measured_age", measured_age)
        elapsed = self.dt if elapsed is None else _seconds("elapsed", elapsed)
        with self._lock:
            if isinstance(seen, Scan):
                self.outline(seen, age)  # which checks its mount
            else:
                seen = seen.rows if isinstance(seen, Obstacles) else checked_rows(seen)
            try:
                self._note_call(wanted, measured, measured_age, elapsed)
                return self._decide(wanted, seen, age, elapsed)
            except BaseException:  # as from a user's selector; the history lacks a command
                self.reset()
                raise

    def stop(self, measured: Any, elapsed: float | None = None, measured_age: float = 0.0) -> None:
        """In place of a call: note that the base was sent (0, 0), as when a sensor has failed."""
        measured = (_twist if self._across else _pair)("measured", measured)
        measured_age = _seconds("measured_age", measured_age)
        elapsed = self.dt if elapsed is None else _seconds("elapsed", elapsed)
        with self._lock:
            self._note_call((0.0,) * len(measured), measured, measured_age, elapsed)
            velocity_step.note_stop(self._head, self._calls)
            if self._across:
                velocity_step.note_stop(*self._across)
            self._core.reset()

    def outline(self, scan: Scan, age: float = 0.0, speed: float = 0.0) -> Array:
        """The scan as obstacles. The last one is kept, so a call with it has less to do."""
        with self._lock:
            overspeed = max(abs(speed) / self.robot.v_max, 1.0)
            return self._outline(scan, overspeed**2 * (self._reach + self._pace * age))

    def _outline(self, scan: Scan, reach: float) -> Array:
        """With all that lies within `reach` of where it was taken, and enough for a while longer."""
        kept = self._outlined
        if kept is None or kept[0] is not scan or kept[1] < reach:
            reach, self._outlined = (
                reach + self._pace * _USUAL_AGE,
                None,
            )  # its rows are overwritten
            kept = self._outlined = scan, reach, self._core._scans.outline(_ORIGIN, scan, reach)
        return kept[2]

    def _note_call(self, wanted: Any, measured: Any, age: float, elapsed: float) -> None:
        if self._across:
            head, calls = self._across
            self._across = head, self._noted(head, calls, wanted[1:], measured[1:], age, elapsed)
            wanted, measured = wanted[::2], measured[::2]
        self._calls = self._noted(self._head, self._calls, wanted, measured, age, elapsed)

    def _noted(
        self, head: Array, calls: Array, wanted: Pair, measured: Pair, age: float, elapsed: float
    ) -> Array:
        if head[0] * Call.size == calls.shape[1]:
            calls = enlarged(head, calls, KEPT_FOR + self.options.delay * self.dt)
        velocity_step.note_call(
            head, calls, self._core._buffer.flat, wanted, measured, age, elapsed
        )
        return calls

    def _decide_for_omni(
        self, wanted: Any, seen: Any, age: float, elapsed: float
    ) -> VelocityResult:
        core, state, pasts = self._core, self._state, ((self._head, self._calls), self._across)
        asked, wanted, then, reach = omni_velocity.request(
            *pasts, core._buffer.flat, wanted, age, elapsed, state
        )
        result = core(state, asked, self._outline(seen, reach) if isinstance(seen, Scan) else seen)
        sent = omni_velocity.command(*pasts, core._buffer.flat, wanted, then, elapsed)
        return OmniVelocityResult(result._raw + struct.pack("4d", *sent))

    def _decide(self, wanted: Any, seen: Any, age: float, elapsed: float) -> VelocityResult:
        if self._across:
            return self._decide_for_omni(wanted, seen, age, elapsed)
        core, state, history = self._core, self._state, (self._head, self._calls)
        asked, wanted, then, reach = velocity_step.request(
            *history, core._buffer.flat, wanted, age, elapsed, state, 0
        )
        if isinstance(seen, Scan):
            seen = self._outline(seen, reach)
        result = core(state, asked, seen)
        sent = velocity_step.command(*history, core._buffer.flat, wanted, then, elapsed, 0)
        return VelocityResult(result._raw + _TAIL.pack(*sent))
