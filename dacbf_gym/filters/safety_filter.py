"""`SafetyFilter`: the filter itself, in SI units and without Gymnasium."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dacbf_gym.adaptation.choosing import PredictorLike, adaptive_gains
from dacbf_gym.adaptation.selector import Assessment, SelectorLike
from dacbf_gym.adaptation.sources import ConstantGains, GainSource
from dacbf_gym.arrays import Array, Pose, read_only
from dacbf_gym.control import promise, qp
from dacbf_gym.control.dynamics import Box
from dacbf_gym.control.qp import Solution
from dacbf_gym.control.records import Command, Decision, Header, Memory, new_buffer, unpack
from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot
from dacbf_gym.files.errors import InputError, finite_array, one_of, positive
from dacbf_gym.filters import entry, pickles, solvers
from dacbf_gym.filters.batch import filter_batch
from dacbf_gym.filters.eye import Eye
from dacbf_gym.filters.inputs import FINE_WITHIN, checked_obstacles, checked_state
from dacbf_gym.filters.options import FilterOptions, positive_pair
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import Obstacles
from dacbf_gym.jit.kernel import strict
from dacbf_gym.jit.plain import plain
from dacbf_gym.jit.records import Records

_ARRAY, _array = np.ndarray, np.asarray
_SCRATCH = (
    "_buffer",
    "_blank",
    "_work",
    "_decision",
    "_data",
    "_entry",
    "_entries",
    "_eye",
    "_twin",
)


class SafetyFilter:
    """Changes a requested input as little as it can to keep a robot clear of obstacles.

    Make one with `SafetyFilter.fixed` or `SafetyFilter.adaptive`. It remembers its gains and the
    commands under way, so it serves one robot on one thread; call `reset` between episodes.

    Example:
        >>> safety = SafetyFilter.fixed(Robot(), gamma=(1.5, 1.5))
        >>> safety((0, 0, 0, 1.0), (0.5, 0.0), [(2.0, 0.1, 0.4)]).intervened
        True
    """

    def __init__(
        self,
        robot: Robot | None,
        dt: float,
        gains: tuple[float, float] | GainSource,
        **options: Any,
    ) -> None:
        for key in options:
            one_of("filter option", key, FilterOptions.__dataclass_fields__)
        self.robot, self.dt, self.options = as_robot(robot), dt, FilterOptions(**options)
        self.source = gains if isinstance(gains, GainSource) else ConstantGains(gains)
        unsteady = self.robot.v_min and self.options.actuator_noise
        self._withdrawn = promise.CANNOT_HOLD if unsteady else promise.KEPT
        self._prepare()

    @property
    def adaptation(self) -> GainSource | None:
        """Where the gains come from, unless they are constant."""
        return None if isinstance(self.source, ConstantGains) else self.source

    def _prepare(self) -> None:
        """Set up what is not pickled."""
        owner = next(kind for kind in type(self).__mro__ if "_solve" in vars(kind))
        solve = vars(owner).get("_compiled_solve")
        self._entries: entry.Entries | None = (
            None  # the compiled step, unless Python has a part in it
        )
        if solve and self.source.compiled and self.options.solver == qp.EXACT:
            self._entries = entry.entries(self.source.choose, solve)
        self._entry: Callable[..., bool] | None = None  # bound by the first call
        self._eye: Eye | None = None
        self._twin: SafetyFilter | None = None
        self._data = self.source.new_data()
        self._allocate(64)

    def _header(self) -> Records:
        """The settings, and the memory at the start of an episode."""
        return Header.of(
            settings=self.options.settings(self.robot, self.dt), memory=self.new_memory()
        )

    def _allocate(self, obstacle_count: int) -> None:
        self._buffer = new_buffer(self._header(), obstacle_count)
        self._blank, self._work = self._buffer[: self._lasting_size].copy(), unpack(self._buffer)
        self._decision = self._buffer[: Decision.size].data

    def _new_buffer(self) -> Array:
        """One like its own after a reset."""
        buffer = np.zeros(len(self._buffer))
        buffer[: len(self._blank)] = self._blank
        return buffer

    def _make_room(self, obstacle_count: int) -> None:
        if obstacle_count >= len(self._work.near):
            kept = self._remembered
            self._allocate(2 * obstacle_count)
            self._remembered[:] = kept

    @property
    def _lasting_size(self) -> int:
        """Of the part of the buffer that is not scratch."""
        return Header.size + Command.size * self.options.delay

    @property
    def _remembered(self) -> Array:
        """The part of the buffer that changes and lasts: the memory and the commands under way."""
        return self._buffer[Header.size - Memory.size : self._lasting_size]

    def __getstate__(self) -> dict[str, Any]:
        kept = {key: value for key, value in vars(self).items() if key not in _SCRATCH}
        return kept | {"remembered": self._remembered.copy()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.upgraded_filter(state))
        self._prepare()
        self._remembered[:] = pickles.upgraded_remembered(
            vars(self).pop("remembered"), self.options.delay
        )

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

    def new_memory(self) -> Records:
        """An array of one `Memory`, as at the start of an episode."""
        gamma0, gamma1 = self.source.first_gains
        return Memory.of(gamma0=gamma0, gamma1=gamma1, withdrawn=self._withdrawn)

    def reset(self) -> None:
        """Forget the previous episode."""
        self._buffer[: self._lasting_size] = self._blank

    def withdraw(self, reason: float) -> None:
        """Promise nothing from now on, in any episode. `reason` is a key of `promise.REASONS`."""
        self._withdrawn = self._work.memory.withdrawn = reason
        unpack(self._blank).memory.withdrawn, self._twin = reason, None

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
                grows with the number of far obstacles.

        Raises:
            ValueError: for NaN, infinity or a wrong shape. The filter is left as it was.
        """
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
                        discs = self.eye.outline(pose, discs)
                    else:
                        discs = discs.rows if type(discs) is Obstacles else _array(discs)
                if self._entry(self._data, self._buffer, pose, a, w, discs, largest_radius):
                    return FilterResult(self._decision)
            except (TypeError, ValueError, LookupError, ArithmeticError, RuntimeError):
                pass
        a, w = finite_array("control", control, (2,)).tolist()
        pose, discs, doubt = self._scene(state, obstacles)
        self._work.memory.withdrawn = self._withdrawn or doubt
        try:
            if self._entries is None:
                self._in_stages(pose, (a, w), discs, float(largest_radius))
            else:
                self._single(self._buffer, pose, a, w, discs, largest_radius)
        finally:
            self._work.memory.withdrawn = self._withdrawn
        return FilterResult(self._decision)

    @property
    def eye(self) -> Eye:
        """What turns this filter's scans into obstacles."""
        if self._eye is None:
            self._eye = Eye(self._work.settings)
        return self._eye

    def _scene(self, state: ArrayLike, obstacles: Any) -> tuple[Array, Array, float]:
        """State and obstacles as the kernels take them, and any reason to promise nothing."""
        pose, rounding = checked_state(state, self.robot.v_min < 0.0)
        if isinstance(obstacles, Scan):  # it is placed by the state, so their roundings cancel
            rows, rounding = self.eye.outline(pose, obstacles), 0.0
        elif isinstance(obstacles, Obstacles):
            rows = obstacles.rows
        else:
            rows, own_rounding = checked_obstacles(obstacles, pose)
            rounding += own_rounding
        self._make_room(len(rows))
        fine = rounding <= promise.MOST_ROUNDING
        return pose, rows, promise.KEPT if fine else promise.TOO_COARSE

    def is_plain(self, rows: Array) -> bool:
        """Whether the kernels' plain build will do among these obstacles."""
        return rows.shape[-1] == 3 and self.options.are_plain(self.robot)

    def _single(
        self, buffer: Array, state: Array, a: float, w: float, discs: Array, largest: float
    ) -> None:
        """The compiled step, for inputs that are known to be valid. It binds the build that they
        need, which the next call tries first."""
        assert self._entries is not None
        build = plain(self._entries.single) if self.is_plain(discs) else self._entries.single
        like = self._data, buffer, read_only(state), a, w, read_only(discs), UNINDEXED
        self._entry = strict(build, *like)
        self._entry(self._data, buffer, state, a, w, discs, largest)

    def _in_stages(
        self, state: Array, asked: tuple[float, float], discs: Array, largest: float
    ) -> None:
        """The same step, with Python between its kernels for another solver or selector."""
        self._work.decision.asked_a = asked[0]
        near_count = self.source.pick(self._data, self._buffer, state, discs, largest)
        pose, problem = entry.pose_stage(self._buffer, state, *asked, near_count)
        found, posed = self._work.near[:near_count], self._work.rows[: problem.row_count]
        near = np.column_stack([found[name] for name in ("x", "y", "radius", "ahead")])
        rows = np.column_stack([posed[name] for name in ("ca", "cw", "offset", "obstacle")])
        a, w, feasible = self._solve(pose, near, rows, problem.target, problem.box)
        solution = float(a), float(w), bool(feasible)
        entry.conclude_stage(self._buffer, state, asked, near_count, problem, solution)

    _compiled_solve = entry.exact_qp

    def _solve(self, pose: Pose, near: Array, rows: Array, target: qp.Pair, box: Box) -> Solution:
        """The QP. A subclass overrides this, and may name a kernel that does the same as its
        `_compiled_solve`.

        Args:
            near: rows of x, y, radius and how far ahead the obstacle is.
            rows: ca, cw, offset and the row of `near`, for the constraints ca a + cw ω + offset ≥ 0.
        """
        weights, found = self.options.weights, None
        if self.options.solver != qp.EXACT:
            limits = np.array((box[0], -box[2])), np.array(box[1:])
            problem = np.array(weights), np.array(target), rows[:, :3], *limits
            found = solvers.nearest(self.options.solver, *problem)
        # Our own solver also tells an infeasible problem from a back end that failed.
        return qp.solve(rows, target, weights, box) if found is None else (found[0], found[1], True)

    batch = filter_batch

    def parts(self, obstacle_count: int) -> tuple[entry.Entries, Any, Array, Array]:
        """For a kernel that runs this filter itself: its entries, its source's data, a buffer
        with room for so many obstacles, and the start of that buffer as it is after a reset."""
        if self._entries is None:
            raise InputError("this filter has a part that runs in Python, so no kernel can run it")
        self._make_room(obstacle_count)
        return self._entries, self.source.new_data(), self._new_buffer(), self._blank

    def guarantees(self, state: ArrayLike, obstacles: Any) -> bool:
        """Whether an episode that starts here is promised to be free of collisions."""
        return self.why_not(state, obstacles) is None

    starts_safely = guarantees

    def why_not(self, state: ArrayLike, obstacles: Any) -> str | None:
        """Why an episode that starts here is not guaranteed, or None if it is."""
        pose, discs, doubt = self._scene(state, obstacles)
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
            self._twin.withdraw(self._withdrawn)
        return self._twin

    def gains(self, state: ArrayLike, obstacles: Any) -> Array:
        """The (γ0, γ1) that each disc, wall and polygon side would get at this state, shape (n, 2)."""
        pose, discs, _ = self._scene(state, obstacles)
        buffer = self._buffer.copy()
        count = self.source.pick(self._data, buffer, pose, discs, UNINDEXED)
        gains = unpack(buffer).gains[:count]
        return np.column_stack([gains["gamma0"], gains["gamma1"]])

    def assess(self, state: ArrayLike, obstacles: Any) -> Assessment | None:
        """What the predictor says of each candidate at this state; None for fixed gains."""
        pose, discs, _ = self._scene(state, obstacles)
        return self.source.assess(self._buffer.copy(), pose, discs)
