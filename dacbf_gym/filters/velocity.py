"""`VelocityFilter`: the filter for a base that takes (v, ω) commands."""

import math
import struct
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.dynamics import JITTER
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.files.errors import InputError, finite_array, number
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.filters.tracking import KEPT_FOR, Axis, Trail, between
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import BLIND, MOVER, OUTLINE, Obstacles, Shape, checked_rows

OUTRUNS = "the base is faster than its commands; check a_max, alpha_max and delay"
_TAIL = struct.Struct("3d")  # v, ω, and whether the base outran its commands
_ABSURD = 1e6  # m/s, rad/s or s
_USUAL_AGE = 0.15  # s for which a scan's outline is first made to serve


class VelocityResult(FilterResult):
    """A `FilterResult` with the command to send. Its `control` is the (a, ω) that was planned."""

    __slots__ = ()

    @property
    def command(self) -> tuple[float, float]:
        """v in m/s and ω in rad/s."""
        return _TAIL.unpack_from(self, len(self) - _TAIL.size)[:2]

    @property
    def _outran(self) -> bool:
        return _TAIL.unpack_from(self, len(self) - _TAIL.size)[2] > 0.0

    @property
    def guaranteed(self) -> bool:
        return super().guaranteed and not self._outran

    @property
    def reason(self) -> str | None:
        return super().reason or (OUTRUNS if self._outran else None)

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {"guaranteed": float(self.guaranteed), "command": self.command}

    def __repr__(self) -> str:
        return f"VelocityResult(command={self.command}, {super().__repr__().partition('(')[2]}"

    __str__ = __repr__


class _Core(SafetyFilter):
    """A `SafetyFilter` whose caller knows better than it does what was sent."""

    def _scene(
        self, state: Any, obstacles: Any, clouds: bool = False
    ) -> tuple[Array, Array, float]:
        """Whole shapes come checked. Those of an old scan may have grown, which a user's may not."""
        if obstacles.shape[1] != Shape.size:
            return super()._scene(state, obstacles, clouds)
        pose, _, doubt = super()._scene(state, obstacles[:0])
        self._make_room(len(obstacles))
        return pose, obstacles, doubt

    def assume(
        self, x: float, y: float, pending: list[tuple[float, float]], turning: float, surplus: float
    ) -> None:
        """Set where the robot is, the (a, ω) under way, the last ω, and by how much the base is
        faster than it is told, which the speed limits must leave room for."""
        work, robot = self._work, self.robot
        memory: Any = work.memory
        memory["x"], memory["y"], memory["turning"] = x, y, turning
        if pending:
            work.pending[:] = pending
        if surplus or self._widened:
            model, self._widened = work.settings.model, bool(surplus)
            model.v_max = robot.v_max + max(surplus, 0.0)
            model.v_min = robot.v_min and robot.v_min + min(surplus, 0.0)

    _widened = False

    def _header(self) -> Any:
        header = super()._header()
        header["settings"]["frame_moves"] = 1.0
        return header


def _pair(name: str, value: Any) -> tuple[float, float]:
    if type(value) is tuple and len(value) == 2:
        v, w = value
        if type(v) is type(w) is float and abs(v) + abs(w) < _ABSURD:
            return value
    v, w = finite_array(f"{name} (v, ω)", value, (2,)).tolist()
    if name == "wanted":
        return between(v, -_ABSURD, _ABSURD), between(w, -_ABSURD, _ABSURD)
    if abs(v) + abs(w) >= _ABSURD:
        raise InputError(f"{name} (v, ω) must be below {_ABSURD:g}, got {v}, {w}")
    return v, w


def _seconds(name: str, value: Any) -> float:
    return (
        value
        if type(value) is float and 0.0 <= value <= _ABSURD
        else number(name, value, 0.0, _ABSURD)
    )


class VelocityFilter:
    """Changes a wanted (v, ω) as little as it can to keep a robot clear of what it sees.

    It needs no map and no pose. Call it at least every `dt` seconds and send each `command`: it
    remembers them, as they are what a lagging base will do next.

    `guaranteed` assumes a base that turns as told `delay` periods after each command, has the speed
    one period later, and strays from that path by less than `margin` in one stop. Commands change
    by at most `a_max` and `alpha_max`, so it must manage those. docs/robot.md has a test for all four.

    Args:
        gamma: fixed gains (γ0, γ1) in place of adaptive ones.
        options: those of `SafetyFilter.adaptive`.

    Example:
        >>> guard = VelocityFilter(Robot(v_min=-0.2), dt=0.05)
        >>> guard((0.5, 0.1), (0.5, 0.1), [(0.0, 3.0, 0.4)]).command
        (0.5, 0.1)
    """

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
        robot, alpha = self.robot, self.options.alpha_max
        # On a ramp, a first-order lag strays from an equal delay by up to 1/e of what that spans.
        blur = self.options.delay * dt / math.e
        self._behind = JITTER + robot.a_max * blur
        slack = self._behind + robot.a_max * dt
        self._v = Axis(robot.v_min, robot.v_max, robot.a_max, JITTER, slack)
        slack = JITTER + 0.1 * robot.w_max + (alpha or 0.0) * (blur + dt)
        self._w = Axis(-robot.w_max, robot.w_max, alpha or math.inf, JITTER, slack)
        # The commands that decide the coming periods were sent about so long ago.
        self._ages = [(k + 0.5) * dt for k in range(self.options.delay, 0, -1)]
        self._outlined: tuple[Scan, float, Array] | None = None
        self.reset()

    def reset(self) -> None:
        """Forget all commands. The next call starts from the measured velocity."""
        self._core.reset()
        self._trail: Trail | None = None

    def __call__(
        self, wanted: Any, measured: Any, seen: Any, age: float = 0.0, elapsed: float | None = None
    ) -> VelocityResult:
        """Filter one command.

        Args:
            wanted, measured: v in m/s and ω in rad/s.
            seen: a `Scan`, `Obstacles` or rows as `SafetyFilter` takes them, in the robot's frame.
                Their velocities are those over the ground.
            age: how many seconds ago that was seen. The measured velocities tell how the robot has
                moved since.
            elapsed: the seconds since the last call, if that is not `dt`.

        Raises:
            ValueError: for NaN, infinity or a wrong shape. The filter is left as it was.
        """
        (wanted_v, wanted_w), (v, w) = _pair("wanted", wanted), _pair("measured", measured)
        age, dt, speed, turn = _seconds("age", age), self.dt, self._v, self._w
        elapsed = dt if elapsed is None else _seconds("elapsed", elapsed)
        if isinstance(seen, Scan):
            rows = self.outline(seen, age, v)
        else:
            rows = seen.rows if isinstance(seen, Obstacles) else checked_rows(seen)
        if age and (self.options.velocity_error or not isinstance(seen, Scan)):
            rows = self._aged(rows, age)

        trail = self._advance(v, w, elapsed)
        places = [*map(trail.entry_at, self._ages), -1]
        surplus, overturn = speed.observe(wanted_v, v, places), turn.observe(wanted_w, w, places)
        outran = abs(surplus) > speed.slack or abs(overturn) > turn.slack
        if turn.rate == math.inf:  # it is said to drop that at once
            overturn = 0.0
        now, then, pending = self._plan(places, surplus, overturn)
        x, y, theta = trail.moved_in(age) if age else (0.0, 0.0, 0.0)
        last, v, w = (
            speed.sent[-1],
            speed.towards(wanted_v, elapsed),
            turn.towards(wanted_w, min(elapsed, dt)),
        )
        asked = (v - (last if v * then > 0.0 else then)) / dt, w + overturn
        try:
            self._core.assume(x, y, pending, turn.sent[-1] + overturn, surplus)
            result = self._core(np.array((x, y, theta, now)), asked, rows)
        except BaseException:  # as from a user's selector; the trail has moved on without a command
            self.reset()
            raise

        a, planned_w = struct.unpack_from("2d", result)
        if result.intervened:
            v = speed.towards(last + a * max(dt, elapsed), elapsed)
            w = turn.towards(between(planned_w - overturn, 0.0, planned_w), elapsed)
            behind = abs(surplus) > self._behind or (surplus and not result.guaranteed)
            if behind and result.shielded and a * then < 0.0:
                v = 0.0  # the ramp does not slow this base enough
        # Never be faster than the shield has checked, nor drive the other way.
        checked = 0.0, then, then + a * dt
        if not min(checked) - 1e-9 <= v <= max(checked) + 1e-9:
            v = between(v, min(checked), max(checked))
        v = v if abs(v) > 1e-9 else 0.0
        speed.sent.append(v)
        turn.sent.append(w)
        return VelocityResult(result + _TAIL.pack(v, w, outran))

    def stop(self, measured: Any, elapsed: float | None = None) -> None:
        """In place of a call: note that the base was sent (0, 0), as when a sensor has failed."""
        v, w = _pair("measured", measured)
        self._advance(v, w, self.dt if elapsed is None else _seconds("elapsed", elapsed))
        self._core.reset()
        for axis, value in ((self._v, v), (self._w, w)):
            axis.sent.append(0.0)
            axis.measured = value

    def outline(self, scan: Scan, age: float = 0.0, speed: float = 0.0) -> Array:
        """The scan as obstacles. The last one is kept, so a call with it has less to do."""
        speed = max(abs(speed), self.robot.v_max)
        kept = self._outlined
        if kept is None or kept[0] is not scan or kept[1] < speed * (age + self.dt):
            overspeed = speed / self.robot.v_max
            travel = speed * (2.0 * age + self.dt + _USUAL_AGE) * overspeed
            self._outlined = None  # the eye is about to overwrite its rows
            rows = self._core.eye.outline(np.array((0.0, 0.0, 0.0, speed)), scan, travel)
            kept = self._outlined = scan, travel, rows
        return kept[2]

    def _aged(self, rows: Array, age: float) -> Array:
        """Where what may move can be by now."""
        rows, loose = rows.copy(), np.full(len(rows), True)
        if rows.shape[1] == Shape.size:
            kinds = rows[:, -1]
            loose = (kinds == MOVER) | ((kinds > OUTLINE) & (kinds < BLIND))
        if rows.shape[1] > 3:
            rows[:, :2] += age * rows[:, 3:5]
        rows[loose, 2] += age * self.options.velocity_error
        return rows

    def _advance(self, v: float, w: float, elapsed: float) -> Trail:
        if self._trail is None:
            self._trail = Trail(v, w, -elapsed)
            self._v.begin(v)
            self._w.begin(w)
        elif dropped := self._trail.forget(KEPT_FOR + self.options.delay * self.dt):
            del self._v.sent[:dropped], self._w.sent[:dropped]
        self._trail.extend(elapsed, v, w)
        return self._trail

    def _plan(
        self, places: list[int], surplus: float, overturn: float
    ) -> tuple[float, float, list[tuple[float, float]]]:
        """The speed now and when the new command takes effect, and the (a, ω) in between.

        The base does as it was told, plus its surplus, but slows by no more than `a_max`.
        """
        speeds, turns, drop = self._v.sent, self._w.sent, self.robot.a_max * self.dt
        least = -math.inf if self.robot.v_min else 0.0
        now = v = max(speeds[places[0]] + surplus, least)
        pending = []
        for place in places[1:]:
            told = max(speeds[place] + surplus, least)
            told = max(told, v - drop) if v > 0.0 else min(told, v + drop) if v < 0.0 else told
            pending.append(((told - v) / self.dt, turns[place] + overturn))
            v = told
        return now, v, pending
