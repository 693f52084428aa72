"""`Explorer`: drives to a goal with no map, planning only on what its lidar has seen."""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.envs.lidar import Lidar
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv
from dacbf_gym.files.errors import InputError, brief, finite_array, floats, positive
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.layouts.lattice import cheapest_path
from dacbf_gym.layouts.paths import price_at
from dacbf_gym.policies.actions import action_for
from dacbf_gym.policies.seen_map import SeenMap

_SPACING = 0.05  # between a route's points, m
_COMFORT = 0.4  # m; less room than this makes a way dearer
_SQUEEZE = 0.015  # m; a gap that leaves less room counts as closed
_GREED = 1.05  # the search may return a way this much dearer than the best, and is far quicker
_LOOK, _REVIEW, _RECHECK = 0.1, 0.2, 1.0  # s between scans used, looks at the route, and clearings
_DEARER = 0.3  # m; a route whose price has risen by this is planned anew
_ASTRAY = 0.25  # m; and so is one that the robot is this far from
_PATIENCE = 3.0  # s of standing, beyond a half turn, after which the way ahead gets a toll
_TOLL = 30.0  # added to the price of a metre there
_TIGHT_SPEED, _SPEED_PER_ROOM = 0.5, 6.0  # m/s with no room to spare, and more for each metre
_LAG = 0.2  # s that the speed takes to follow
_ARRIVED = 0.05  # m


class Explorer:
    """Call it once in each period with the pose and a `Scan`, and it gives the wanted (v, ω).

    It follows the cheapest way through what it has seen, taking the unseen to be free, and plans
    anew when that way gets dearer. It slows for bends and narrow places, never reverses, and stops
    at the goal. It promises nothing: put a safety filter behind it.

    Args:
        goal: x and y, in the frame of the poses.
        dt: the seconds between calls.
        bounds: x_min, x_max, y_min, y_max, to keep the robot's centre within.
        reckless: steer as usual, but always ask for full speed. For testing filters.

    Attributes:
        route: the way that it now follows, as points x + iy; empty if it knows none.
    """

    def __init__(
        self,
        robot: Robot,
        goal: Sequence[float],
        dt: float = DEFAULT_DT,
        bounds: Sequence[float] | None = None,
        reckless: bool = False,
    ) -> None:
        self.robot, self.dt, self.reckless = robot, positive("dt", dt), reckless
        self._goal = complex(*finite_array("goal (x, y)", goal, (2,)))
        box = None if bounds is None else finite_array("bounds", bounds, (4,)).tolist()
        self._map = SeenMap(robot.radius, _COMFORT, [self._goal], box)
        self.route = np.empty(0, complex)
        self._calls, self._speed = 0, 0.0
        self._stood = self._goal, 0  # where, and since which call
        self._tolls: list[complex] = []

    def __call__(self, pose: Sequence[float] | Array, scan: Scan) -> tuple[float, float]:
        """`pose` is x, y and θ when the scan was taken. It steers better with the speed as a fourth."""
        state = floats("pose", pose)
        if state.shape not in ((3,), (4,)) or not math.isfinite(state.sum()):
            raise InputError(f"pose must be finite x, y, θ and perhaps v, got {brief(pose)}")
        if not isinstance(scan, Scan):
            raise InputError(f"scan must be a Scan, got {brief(scan)}")
        x, y, theta, speed = (*state.tolist(), self._speed)[:4]
        here = complex(x, y)
        if self._is_due(_LOOK):
            self._map.see((x, y, theta), scan)
        cleared = self._is_due(_RECHECK) and self._map.drop_passed((x, y, theta), scan)
        if abs(here - self._goal) < _ARRIVED:
            self.route = self.route[:0]
        elif not len(self.route):
            if self._is_due(_RECHECK) and not self._plan(here):
                self._map.keep(self._map.points[:0])  # what shuts it in may be there no longer
                self._tolls.clear()
                self._map.see((x, y, theta), scan)
                self._plan(here)
        elif cleared or (self._is_due(_REVIEW) and (self._is_held(here) or self._is_stale(here))):
            self._plan(here)
        self._calls += 1
        self._speed, turn = self._pursue(here, theta, abs(speed)) if len(self.route) else (0.0, 0.0)
        return self._speed, turn

    def _is_due(self, period: float) -> bool:
        return self._calls % max(round(period / self.dt), 1) == 0

    def _is_held(self, here: complex) -> bool:
        """Whether the robot has long got nowhere, as at a gap that its filter will not enter.

        If so, the way ahead gets a toll.
        """
        place, since = self._stood
        if abs(here - place) > min(0.15, self.robot.v_max):
            self._stood = here, self._calls
        elif (self._calls - since) * self.dt > _PATIENCE + math.pi / self.robot.w_max:
            self._stood = here, self._calls
            ahead = min(int(self.robot.radius / _SPACING) + 1, len(self.route) - 1)
            self._tolls.append(complex(self.route[ahead]))
            return True
        return False

    def _is_stale(self, here: complex) -> bool:
        """Whether the route is worse than when it was planned. If not, its speeds are renewed."""
        room = self._map.room_at(self.route)
        before = self._room[-len(room) :]
        rise = _prices(room) - _prices(before)
        closed = (room < _SQUEEZE) & (room < before - 0.01)
        if closed.any() or rise.sum() * _SPACING > _DEARER or abs(here - self.route[0]) > _ASTRAY:
            return True
        self._set_speeds(room)
        return False

    def _plan(self, here: complex) -> bool:
        """Find a route, and say whether there is one."""
        from scipy.ndimage import gaussian_filter1d

        lattice, self.route = self._map.lattice, self.route[:0]
        price = (price_at(self._map.room - _SQUEEZE, _COMFORT) / _GREED).astype(np.float32)
        for toll in self._tolls:
            price.flat[lattice.nodes_around((toll.real, toll.imag), self.robot.radius)] += _TOLL
        ends = (
            lattice.nodes_around((end.real, end.imag), max(self.robot.radius, lattice.cell))
            for end in (here, self._goal)
        )
        sources, targets = (nodes[np.isfinite(price.flat[nodes])] for nodes in ends)
        if not (len(sources) and len(targets)):
            return False
        if (nodes := cheapest_path(price, int(sources[0]), targets)) is None:
            return False
        path = np.append(lattice.points(nodes).view(complex), self._goal)
        along = np.append(0.0, np.abs(np.diff(path)).cumsum())
        marks = np.linspace(0.0, along[-1], math.ceil(along[-1] / _SPACING) + 2)
        self.route = gaussian_filter1d(np.interp(marks, along, path), 2.0, mode="nearest")
        self.route[-1] = self._goal
        turns = np.gradient(np.unwrap(np.angle(np.gradient(self.route))))
        self._bend = np.abs(gaussian_filter1d(turns, 4.0, mode="nearest")) / _SPACING
        self._room = self._map.room_at(self.route)
        self._set_speeds(self._room)
        return True

    def _set_speeds(self, room: Array) -> None:
        """At each point, the highest speed from which the robot can slow for all that follows."""
        robot, bend = self.robot, np.maximum(self._bend[-len(room) :], 1e-6)
        limit = np.minimum(0.7 * robot.w_max / bend, np.sqrt(robot.a_max / bend))
        limit = np.minimum(limit, _TIGHT_SPEED + _SPEED_PER_ROOM * np.maximum(room, 0.0))
        limit[-1] = 0.0
        braking = 1.4 * robot.a_max * _SPACING * np.arange(len(room))  # v² lost at 0.7 a_max
        squares = np.minimum.accumulate((limit**2 + braking)[::-1])[::-1] - braking
        self._speeds = np.minimum(np.sqrt(np.maximum(squares, 0.0)), robot.v_max)

    def _pursue(self, here: complex, theta: float, speed: float) -> tuple[float, float]:
        """Pure pursuit: drive along the arc to a point ahead on the route."""
        robot = self.robot
        passed = int(np.abs(self.route[:-1][:12] - here).argmin())
        self.route, self._speeds = self.route[passed:], self._speeds[passed:]
        ahead = min(round((0.2 + 0.2 * speed) / _SPACING), len(self.route) - 1)
        offset = complex(self.route[ahead] - here) * cmath.exp(-1j * theta)
        error, distance = cmath.phase(offset), max(abs(offset), 0.2)
        turn = min(max(2.0 * speed / distance, 3.0), 0.5 / self.dt) * error
        if self.reckless:
            return robot.v_max, min(max(turn, -robot.w_max), robot.w_max)
        wanted = min(
            self._speeds[: 1 + int(_LAG * speed / _SPACING)].min(),
            robot.w_max * distance / max(2.0 * abs(error), 1e-6),
            1.5 * abs(here - self._goal),
        )
        wanted *= min(max(1.5 - abs(error) / 0.6, 0.0), 1.0)
        return float(wanted), min(max(turn, -robot.w_max), robot.w_max)


def _prices(room: Array) -> Array:
    return price_at(np.maximum(room, 1e-6), _COMFORT)


def explorer_policy(
    env: DynamicUnicycle2DEnv, seed: int = 0, lidar: Lidar | None = None, reckless: bool = False
) -> Callable[[Any], Array]:
    """An `Explorer` in the env. Of the layout it is told the goal and the bounds alone."""
    robot, lag = env.robot, max(_LAG, (2 * env.settings.delay + 1) * env.dt)
    explorer = Explorer(robot, env.layout.goal, env.dt, env.layout.bounds, reckless)

    def act(observation: Any) -> Array:
        state = env.measured_state
        v, w = explorer(state[:4], env.scan(lidar))
        return action_for(robot, state.tolist(), (v - state[3]) / lag, w)

    return act
