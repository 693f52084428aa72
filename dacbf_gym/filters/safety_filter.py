"""`SafetyFilter`: the filter itself, in SI units and without Gymnasium."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dacbf_gym.adaptation.selector import Assessment, SelectorLike
from dacbf_gym.adaptation.shared import Adaptation, PredictorLike, warn_if_unfitted
from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control import parameters as at
from dacbf_gym.control import qp, step
from dacbf_gym.control.dynamics import Box
from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot
from dacbf_gym.files.errors import (
    InputError,
    finite_array,
    floats,
    number,
    one_of,
    positive,
    whole,
)
from dacbf_gym.filters.entry import filter_batch, single_step, start_is_safe, unpack
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.jit.kernel import in_parallel

_ARRAY = np.ndarray


def _pair(name: str, value: Any) -> tuple[float, float]:
    first, second = finite_array(name, (value, value) if np.isscalar(value) else value, (2,))
    return positive(name, first), positive(name, second)


@dataclass(frozen=True)
class FilterOptions:
    """The keyword options that every filter and filter wrapper takes.

    Attributes:
        shield: keep a straight stop available at all times.
        weights: the QP's cost on (Δa², Δω²). The paper's is (1, 1), which brakes and deadlocks.
        solver: "exact", or the name of a qpsolvers back end.
        margin: extra distance to keep, m. `required_margin` derives it from noise bounds.
        delay: the steps between sending a command and its taking effect.
        steer_assist: lean the requested turn away from an obstacle that blocks the robot head-on
            or at a crawl, where the QP alone could only brake.
    """

    shield: bool = True
    weights: tuple[float, float] = (1.0, 0.04)
    solver: str = qp.EXACT
    margin: float = 0.0
    delay: int = 0
    steer_assist: bool = True

    def __post_init__(self) -> None:
        for name in ("shield", "steer_assist"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, got {getattr(self, name)!r}")
        object.__setattr__(self, "weights", _pair("weights", self.weights))
        object.__setattr__(self, "delay", whole("delay", self.delay, 0, at.MAX_DELAY))
        number("margin", self.margin, 0.0)
        qp.check_solver(self.solver)


def _checked_scene(state: ArrayLike, obstacles: ArrayLike) -> tuple[Array, Array]:
    """State and obstacles as the kernels take them, or an error that names the cause."""
    pose, discs = finite_array("state", state, (4,)), floats("obstacles", obstacles)
    discs = discs.reshape(0, 3) if discs.size == 0 else discs
    if discs.ndim != 2 or discs.shape[1] != 3:
        raise InputError(f"obstacles must have shape (n, 3): x, y, radius; got {discs.shape}")
    finite_array("obstacles", discs, discs.shape)
    if (discs[:, 2] <= 0.0).any():
        raise InputError(f"every obstacle radius must be positive, got {discs[:, 2].min()}")
    if pose[3] < -1e-9:
        raise InputError(f"the state's speed is {pose[3]}, but the robot drives forwards only")
    if not step.inputs_are_valid(pose, 0.0, 0.0, discs):
        raise InputError(f"state and obstacles must be smaller than {step.LARGEST_VALUE:g}")
    return pose, discs


class SafetyFilter:
    """Changes a requested input as little as it can to keep a robot clear of discs.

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
        gains: tuple[float, float] | Adaptation,
        **options: Any,
    ) -> None:
        for key in options:
            one_of("filter option", key, FilterOptions.__dataclass_fields__)
        self.robot, self.dt = as_robot(robot), dt
        self.options = chosen = FilterOptions(**options)
        self.adaptation = gains if isinstance(gains, Adaptation) else None
        self._gamma = (0.0, 0.0) if isinstance(gains, Adaptation) else gains
        switches = chosen.shield, chosen.margin, chosen.delay, chosen.steer_assist
        p = at.model_array(self.robot, dt, *chosen.weights, *switches)
        self._core = np.concatenate([np.zeros(at.OUT_SIZE), p, self.new_memory()])
        self._make_views()
        self._work = step.scratch(64)
        self._compiled = chosen.solver == qp.EXACT
        self._notes = np.empty((0, 0), np.float32)
        if self.adaptation is not None:
            self._compiled &= self.adaptation.compiled
            self._notes = self.adaptation.new_notes()
        self._entry: Callable[..., bool] | None = None  # bound by the first call

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_entry": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._make_views()

    def _make_views(self) -> None:
        views: Any = cast(Any, unpack).py_func(self._core)
        self._out, self._p, self._memory = views

    @classmethod
    def fixed(
        cls,
        robot: Robot | None = None,
        gamma: float | tuple[float, float] = (1.5, 1.5),
        dt: float = DEFAULT_DT,
        **options: Any,
    ) -> "SafetyFilter":
        """A filter with constant gains (γ0, γ1), in 1/s. See `FilterOptions` for `options`."""
        return cls(robot, dt, _pair("gamma", gamma), **options)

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
        adaptation = Adaptation(predictor, selector, positive("dt", dt), bool(tabulate))
        safety = cls(robot, dt, adaptation, **options)
        warn_if_unfitted(adaptation.predictor, safety.robot, dt)
        return safety

    def new_memory(self) -> Array:
        """What the filter remembers at the start of an episode."""
        return np.array([*self._gamma, *[0.0] * (at.PENDING - 2 + 2 * self.options.delay)])

    def reset(self) -> None:
        """Forget the previous episode."""
        self._memory[:] = self.new_memory()

    def __call__(
        self, state: Any, control: Any, obstacles: Any, largest_radius: float = UNINDEXED
    ) -> FilterResult:
        """Filter one input.

        Args:
            state: x, y, θ, v.
            control: the requested a, ω. It is clipped to the robot's limits.
            obstacles: shape (n, 3): x, y, radius.
            largest_radius: pass `*layout.index` for this and `obstacles`, and the time no longer
                grows with the number of far obstacles.

        Raises:
            ValueError: for NaN, infinity or a wrong shape. The filter is left as it was.
        """
        out = self._out
        if self._entry is not None:
            # The kernel checks the inputs. Only if it objects do we convert them or find the cause.
            try:
                a, w = control.tolist() if type(control) is _ARRAY else control
                if self._entry(
                    self._core,
                    self._work,
                    state if type(state) is _ARRAY else np.array(state, np.float64),
                    a,
                    w,
                    obstacles if type(obstacles) is _ARRAY else np.array(obstacles, np.float64),
                    largest_radius,
                ):
                    return FilterResult(out)
            except (TypeError, ValueError, OverflowError):
                pass
        asked = finite_array("control", control, (2,))
        pose, discs = self._scene(state, obstacles)
        if self._compiled:
            self._entry = self._entry or single_step(self.adaptation, self._notes)
            self._entry(self._core, self._work, pose, *asked, discs, largest_radius)
        else:
            self._in_stages(self._memory, pose, asked, discs, largest_radius, out)
        return FilterResult(out)

    def _scene(self, state: ArrayLike, obstacles: ArrayLike) -> tuple[Array, Array]:
        pose, discs = _checked_scene(state, obstacles)
        self._make_room(len(discs))
        return pose, discs

    def _make_room(self, count: int) -> None:
        if count >= self._work.shape[1]:
            self._work = step.scratch(2 * count)

    def _in_stages(
        self, memory: Array, state: Array, control: Array, discs: Array, largest: float, out: Array
    ) -> None:
        """The same step, with Python between its kernels for another solver or selector."""
        p, work, asked = self._p, self._work, (control[0], control[1])
        pose = step.pose_after_delay(p, memory, state)
        if self.adaptation is not None:
            needed = self.adaptation.judge(p, pose, discs, largest, work, self._notes)
            self.adaptation.choose(self._notes, needed, memory)
        near, count, target, box = step.pose_problem(p, memory, pose, asked, discs, largest, work)
        solution = self._solve(pose, work[0, :near], work[1, :count], target, box)
        step.conclude(p, memory, pose, asked, solution, work[0, :near], work[1, :count], out)

    def _solve(
        self, pose: Pose, near: Array, rows: Array, target: qp.Pair, box: Box
    ) -> tuple[float, float, bool]:
        problem, solver = (rows, target, self.options.weights, box), self.options.solver
        return qp.solve(*problem) if solver == qp.EXACT else qp.solve_with(solver, *problem)

    def batch(
        self,
        memories: Array,
        states: Array,
        controls: Array,
        worlds: Array,
        sizes: Array,
        skip: NDArray[np.bool_],
    ) -> Array:
        """Filter many robots on all cores, for the vector wrappers. See `entry.filter_batch`."""
        out = np.zeros((len(states), at.OUT_SIZE))
        if not self._compiled:
            self._make_room(worlds.shape[1])
            for i in np.flatnonzero(~skip):
                discs = worlds[i if len(worlds) > 1 else 0, : int(sizes[i, 1])]
                self._in_stages(memories[i], states[i], controls[i], discs, sizes[i, 0], out[i])
            return out
        gains = self.adaptation
        unused = np.empty(0), np.empty((0, 3)), self._notes
        tables: Any = unused if gains is None else (gains.rule, gains.candidates, gains.table)

        def share(first: int, last: int) -> None:
            work, notes = step.scratch(worlds.shape[1]), np.empty_like(self._notes)
            arrays: Any = (self._p, memories, work, states, controls, worlds, sizes, skip, out)
            arrays += (*tables, notes, first, last)
            filter_batch(*arrays)

        in_parallel(share, len(states))
        return out

    def guarantees(self, state: ArrayLike, obstacles: ArrayLike) -> bool:
        """Whether the shield is on and the robot, starting here, can stop short of every disc."""
        return self.starts_safely(*_checked_scene(state, obstacles))

    def starts_safely(self, state: Array, obstacles: Array) -> bool:
        """`guarantees`, for arrays that are known to be valid."""
        return self.options.shield and start_is_safe(self._p, self.new_memory(), state, obstacles)

    def assess(self, state: ArrayLike, obstacles: ArrayLike) -> Assessment | None:
        """What the predictor says of each candidate at this state; None for fixed gains."""
        if self.adaptation is None:
            return None
        pose, discs = self._scene(state, obstacles)
        notes = self.adaptation.new_notes()
        needed = self.adaptation.judge(self._p, tuple(pose), discs, UNINDEXED, self._work, notes)
        return self.adaptation.describe(notes, needed)
