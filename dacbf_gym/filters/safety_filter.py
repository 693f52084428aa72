"""`SafetyFilter`: the filter itself, in SI units and without Gymnasium."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dacbf_gym.adaptation.choosing import PredictorLike, adaptive_gains
from dacbf_gym.adaptation.selector import Assessment, SelectorLike
from dacbf_gym.arrays import Array
from dacbf_gym.control import promise, qp
from dacbf_gym.control.records import Command, Header, unpack
from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot
from dacbf_gym.files.errors import finite_array, positive
from dacbf_gym.filters.engine import Engine
from dacbf_gym.filters.eye import holds_a_cloud
from dacbf_gym.filters.inputs import checked_obstacles, checked_state
from dacbf_gym.filters.options import FilterOptions as FilterOptions  # released pickles look here
from dacbf_gym.filters.options import positive_pair
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.geometry.index import UNINDEXED, trusted_reach
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import FINE_WITHIN, OUTLINE, Obstacles

_ARRAY, _array = np.ndarray, np.asarray


class SafetyFilter(Engine):
    """Changes a requested input as little as it can to keep a robot clear of obstacles.

    Make one with `SafetyFilter.fixed` or `SafetyFilter.adaptive`. It remembers its gains and the
    commands under way, so it serves one robot; call `reset` between episodes. Calls from several
    threads take turns.

    Example:
        >>> safety = SafetyFilter.fixed(Robot(), gamma=(1.5, 1.5))
        >>> safety((0, 0, 0, 1.0), (0.5, 0.0), [(2.0, 0.1, 0.4)]).intervened
        True
    """

    @classmethod
    def fixed(
        cls,
        robot: Robot | None = None,
        gamma: float | tuple[float, float] = (1.5, 1.5),
        dt: float = DEFAULT_DT,
        **options: Any,
    ) -> "SafetyFilter":
        """A filter with constant gains (γ0, γ1), in 1/s. See `FilterOptions` for `options`."""
        return cls(robot, dt, positive_pair("gamma", gamma), **options)

    @classmethod
    def adaptive(
        cls,
        robot: Robot | None = None,
        predictor: PredictorLike = "curated",
        dt: float = DEFAULT_DT,
        *,
        selector: SelectorLike = "smooth",
        tabulate: bool = True,
        **options: Any,
    ) -> "SafetyFilter":
        """A filter that picks its gains at every step. See `FilterOptions` for `options`.

        Args:
            predictor: "curated", "uncurated", a path written by `dacbf fit`, or a `Predictor`.
            selector: a preset's name, a `Selector`, or a function `Assessment -> (γ0, γ1)`.
            tabulate: interpolate a table of the network's answers. False runs the network itself.
        """
        robot, dt = as_robot(robot), positive("dt", dt)
        gains = adaptive_gains(replace(robot, v_min=0.0), dt, predictor, selector, bool(tabulate))
        return cls(robot, dt, gains, **options)

    def __call__(
        self, state: Any, control: Any, obstacles: Any, largest_radius: float = UNINDEXED
    ) -> FilterResult:
        """Filter one input.

        Args:
            state: x, y, θ, v. Unless the robot can reverse, a speed down to −0.05 m/s counts as 0.
            control: the requested a, ω. It is clipped to the robot's limits.
            obstacles: rows of (x, y), (x, y, radius) or (x, y, radius, vx, vy); `Obstacles`; or a
                `Scan` that was taken at this state.
            largest_radius: pass `*layout.index` for this and `obstacles`, and the time no longer
                grows with the number of far obstacles. With any other rows it is ignored.

        Raises:
            ValueError: for NaN, infinity or a wrong shape. The filter is left as it was.
        """
        if largest_radius is not UNINDEXED:
            largest_radius = trusted_reach(obstacles, largest_radius)
        with self._lock:
            return self._step(state, control, obstacles, largest_radius)

    def _step(
        self, state: Any, control: Any, obstacles: Any, largest_radius: float
    ) -> FilterResult:
        if self._entry is not None:
            # The kernel checks the inputs. Only if it objects do we convert them or find the cause.
            try:
                a, w = control.tolist() if type(control) is _ARRAY else control
                pose, discs = state, obstacles
                if type(pose) is not _ARRAY or type(discs) is not _ARRAY:
                    if abs(pose[0]) + abs(pose[1]) > FINE_WITHIN:
                        raise ValueError  # converting could hide a float32 among other numbers
                    pose = _array(pose)
                    if type(discs) is Scan:
                        discs = self.eye.outline_for(self._work, pose, discs)
                    elif type(discs) is Obstacles and not discs.rounding:
                        discs = discs.rows
                    else:
                        discs = _array(discs)
                if self._entry(self._data, self._buffer, pose, a, w, discs, largest_radius):
                    return FilterResult(self._decision)
            except (TypeError, ValueError, LookupError, ArithmeticError, RuntimeError):
                pass
        a, w = finite_array("control", control, (2,)).tolist()
        pose, discs, doubt = self._scene(state, obstacles, clouds=largest_radius < 0.0)
        self._work.memory.withdrawn = self._withdrawn or doubt
        try:
            if self._entries is None:
                self._in_stages(pose, (a, w), discs, float(largest_radius))
            else:
                self._single(self._buffer, pose, a, w, discs, largest_radius)
        finally:
            self._work.memory.withdrawn = self._withdrawn
        return FilterResult(self._decision)

    def _scene(
        self, state: ArrayLike, obstacles: Any, clouds: bool = False, work: Any = None
    ) -> tuple[Array, Array, float]:
        """State and obstacles as the kernels take them, and any reason to promise nothing."""
        pose, rounding = checked_state(state, self.robot.v_min < 0.0)
        if isinstance(obstacles, Scan):  # it is placed by the state, so their roundings cancel
            rows, rounding = self.eye.outline_for(work or self._work, pose, obstacles), 0.0
        elif isinstance(obstacles, Obstacles):
            rows, rounding = obstacles.rows, rounding + obstacles.rounding
        else:
            rows, own_rounding = checked_obstacles(obstacles, pose)
            rounding += own_rounding
        if clouds and holds_a_cloud(rows):
            rows = self.eye.outline_cloud(pose, rows)
        self._make_room(len(rows))
        fine = rounding <= promise.MOST_ROUNDING
        return pose, rows, promise.KEPT if fine else promise.TOO_COARSE

    def guarantees(self, state: ArrayLike, obstacles: Any) -> bool:
        """Whether an episode that starts here is promised to be free of collisions."""
        return self.why_not(state, obstacles) is None

    starts_safely = guarantees

    def why_not(self, state: ArrayLike, obstacles: Any) -> str | None:
        """Why an episode that starts here is not guaranteed, or None if it is."""
        with self._lock:
            pose, discs, doubt = self._scene(state, obstacles, True, unpack(self._blank))
            judge = self._compiled_twin()
            judge._make_room(len(discs))
            buffer = judge._new_buffer()
            trial = unpack(buffer)
            trial.memory.withdrawn = self._withdrawn or doubt
            judge._single(buffer, pose, 0.0, 0.0, discs, UNINDEXED)
        return promise.REASONS.get(trial.decision.reason)

    def judge_starts(
        self, states: Array, worlds: Array, counts: NDArray[np.int64], largest: Array
    ) -> Array:
        """`why_not` for the robots of a `batch`, as keys of `promise.REASONS`."""
        judge, n = self._compiled_twin(), len(states)
        fresh = judge._blank[: Header.size].view(Header.dtype)["memory"]
        memories, pending = fresh.repeat(n), Command.zeros(n, self.options.delay)
        still, skip = np.zeros((n, 2)), np.zeros(n, bool)
        return judge.batch(memories, pending, states, still, worlds, counts, largest, skip)[
            "reason"
        ]

    def _compiled_twin(self) -> "SafetyFilter":
        """A filter that promises what this one does, and runs no Python of the user's.

        A start is judged by a trial step, in whose promise no gains or solver have a say.
        """
        if self._entries is not None:
            return self
        if self._twin is None:
            options = asdict(self.options) | {"solver": qp.EXACT}
            self._twin = SafetyFilter(self.robot, self.dt, (1.0, 1.0), **options)
            if self._knows_actuator:
                self._twin.trust_actuator()
            self._twin.withdraw(self._withdrawn)
        return self._twin

    def gains(self, state: ArrayLike, obstacles: Any) -> Array:
        """The (γ0, γ1) that each disc, wall and polygon side would get at this state, shape (n, 2).

        For a scan, they are those of the shapes that were fitted to it.
        """
        with self._lock:
            pose, discs, _ = self._scene(state, obstacles)
            buffer = self._buffer.copy()
            count = self.source.pick(self._data, buffer, pose, discs, UNINDEXED)
        work = unpack(buffer)
        gains = work.gains[:count][work.near[:count]["kind"] <= OUTLINE]
        return np.column_stack([gains["gamma0"], gains["gamma1"]])

    def assess(self, state: ArrayLike, obstacles: Any) -> Assessment | None:
        """What the predictor says of each candidate at this state; None for fixed gains."""
        with self._lock:
            pose, discs, _ = self._scene(state, obstacles)
            return self.source.assess(self._buffer.copy(), pose, discs)
