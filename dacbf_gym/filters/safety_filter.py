"""`SafetyFilter`: the filter itself, in SI units and without Gymnasium."""

import math
import threading
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dacbf_gym.adaptation.choosing import PredictorLike, adaptive_gains, as_fitted
from dacbf_gym.adaptation.given import GainFunction, GainsOf
from dacbf_gym.adaptation.selector import Assessment, SelectorLike
from dacbf_gym.adaptation.sources import ConstantGains, GainSource
from dacbf_gym.arrays import Array, Pair, Pose, read_only
from dacbf_gym.control import qp
from dacbf_gym.control.problem import exact_qp
from dacbf_gym.control.promise import MOST_ROUNDING
from dacbf_gym.control.reasons import CODES, REASONS, Reason
from dacbf_gym.control.records import Header, Memory, Track, unpack
from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot
from dacbf_gym.control.steer import held_path
from dacbf_gym.control.unicycle import unicycle_of
from dacbf_gym.files.errors import finite_array, one_of, positive
from dacbf_gym.files.gradients import warn_of_gradients
from dacbf_gym.filters import pickles, solvers
from dacbf_gym.filters.buffer import Buffer
from dacbf_gym.filters.inputs import checked_obstacles, checked_state
from dacbf_gym.filters.options import FilterOptions, FixedSettings, positive_pair
from dacbf_gym.filters.result import FilterResult, OmniResult
from dacbf_gym.filters.scans import ScanConverter, holds_a_cloud
from dacbf_gym.filters.special_call import special_call
from dacbf_gym.filters.stepper import Stepper
from dacbf_gym.geometry.index import UNINDEXED, trusted_reach
from dacbf_gym.geometry.near import NEAR_SHAPE
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import FINE_WITHIN, OUTLINE, Obstacles
from dacbf_gym.jit.records import Records, records_in

_ARRAY, _array, _new = np.ndarray, np.asarray, object.__new__
_NOT_PICKLED = ("_lock", "_buffer", "_stepper", "_scans", "_rest")


class SafetyFilter(FixedSettings):
    """Changes a requested input as little as it can to keep a robot clear of obstacles.

    Make one with `SafetyFilter.fixed` or `SafetyFilter.adaptive`. It remembers its gains and the
    commands under way, so it serves one robot; call `reset` between episodes. Calls from several
    threads take turns.

    Example:
        >>> safety = SafetyFilter.fixed(Robot(), gamma=(1.5, 1.5))
        >>> safety((0, 0, 0, 1.0), (0.5, 0.0), [(2.0, 0.1, 0.4)]).intervened
        True
    """

    robot: Robot
    dt: float
    options: FilterOptions
    _knows_actuator = False

    def __init__(
        self, robot: Robot | None, dt: float, gains: Pair | GainSource, **options: Any
    ) -> None:
        for key in options:
            one_of("filter option", key, FilterOptions.__dataclass_fields__)
        own = {"robot": as_robot(robot), "dt": dt, "options": FilterOptions(**options)}
        vars(self).update(own, adaptation=gains if isinstance(gains, GainSource) else None)
        self.source = gains if isinstance(gains, GainSource) else ConstantGains(gains)
        self._gamma = self.source.first_gains
        self._withdrawn = CODES.CANNOT_HOLD * bool(self.robot.v_min and self.options.actuator_noise)
        if self.options.actuator_noise and not self.robot.is_plain:
            self._withdrawn = CODES.NOISY_BODY
        self._prepare()

    @classmethod
    def fixed(
        cls,
        robot: Robot | None = None,
        gamma: float | tuple[float, float] | GainsOf = (1.5, 1.5),
        dt: float = DEFAULT_DT,
        **options: Any,
    ) -> "SafetyFilter":
        """A filter with constant gains (γ0, γ1), in 1/s. See `FilterOptions` for `options`.

        `gamma` may also be a function of the state (4,) and the near obstacles (n, 5), which are rows
        of x, y, radius, vx, vy. It returns a pair for each of them, or one for all.
        """
        warn_of_gradients(gamma)
        gains = GainFunction(gamma) if callable(gamma) else positive_pair("gamma", gamma)
        return cls(robot, dt, gains, **options)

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
        gains = adaptive_gains(as_fitted(robot), dt, predictor, selector, bool(tabulate))
        return cls(robot, dt, gains, **options)

    def __call__(
        self,
        state: Any,
        control: Any,
        obstacles: Any,
        largest_radius: float = UNINDEXED,
        gamma: ArrayLike | GainsOf | None = None,
        explain: bool = False,
    ) -> FilterResult:
        """Filter one input.

        Args:
            state: x, y, θ, v. Unless the robot can reverse, a speed down to −0.05 m/s counts as 0.
                An omnidirectional base has x, y, θ, vx, vy.
            control: the requested a, ω; a car's a and steering angle; or an omnidirectional base's
                ax, ay, ω. It is clipped to the robot's limits.
            obstacles: rows of (x, y), (x, y, radius) or (x, y, radius, vx, vy); `Obstacles`; or a
                `Scan` that was taken at this state.
            largest_radius: pass `*layout.index` for this and `obstacles`, and the time no longer
                grows with the number of far obstacles. With any other rows it is ignored.
            gamma: gains for this call alone: a pair, a pair for each row of `obstacles`, or a
                function as `fixed` takes it.
            explain: give the result its `barriers`, with each obstacle's h, ψ, QP row and gains.

        Raises:
            ValueError: for NaN, infinity or a wrong shape. The filter is left as it was.
        """
        largest = (
            largest_radius
            if largest_radius is UNINDEXED
            else trusted_reach(obstacles, largest_radius)
        )
        with self._lock:
            if gamma is not None or explain:
                return special_call(self, state, control, obstacles, largest, gamma, explain)
            if not self._try_as_given(state, control, obstacles, largest):
                warn_of_gradients(state, control, obstacles)
                asked = tuple(finite_array("control", control, (len(self._rest),)).tolist())
                self._run(None, asked, largest, *self._scene(state, obstacles, largest < 0.0))
                if len(asked) > 2:
                    return OmniResult.of(self._buffer, asked)
            result = _new(FilterResult)
            result._raw = self._buffer.decision.tobytes()
        return result

    def reset(self) -> None:
        """Forget the previous episode."""
        with self._lock:
            self._buffer.lasting[:] = self._buffer.blank

    def allow_for(self, velocity_error: float) -> None:
        """Change that option, and forget the episode."""
        vars(self)["options"] = replace(self.options, velocity_error=velocity_error)
        self._prepare()

    def withdraw(self, reason: Reason | float) -> None:
        """Promise nothing from now on, in any episode, for this reason or that with this code."""
        code = getattr(CODES, reason.name) if isinstance(reason, Reason) else reason
        self._withdrawn = self._buffer.work.settings.withdrawn = code

    def guarantees(self, state: ArrayLike, obstacles: Any) -> bool:
        """Whether an episode that starts here is promised to be free of collisions."""
        return self.why_not(state, obstacles) is None

    starts_safely = guarantees

    def why_not(self, state: ArrayLike, obstacles: Any) -> Reason | None:
        """Why an episode that starts here is not guaranteed, or None if it is."""
        with self._lock:
            scene = self._scene(state, obstacles, clouds=True, starting=True)
            self._run(trial := self._buffer.fresh(), self._rest, UNINDEXED, *scene)
        return REASONS.get(unpack(trial).decision.reason)

    def gains(self, state: ArrayLike, obstacles: Any) -> Array:
        """The (γ0, γ1) that each disc, wall and polygon side would get at this state, shape (n, 2).

        For a scan, they are those of the shapes that were fitted to it.
        """
        trial, now, count = self._sensed(state, obstacles)
        data = self.source.prepare(self.source.new_data(), trial, now, count)
        self._stepper.parts.until_solver(self._stepper.steer, self.source.choose)(
            data, trial, now, count, self._rest
        )
        near = records_in(unpack(trial).near, NEAR_SHAPE)[:count]
        return np.column_stack([near["gamma0"], near["gamma1"]])[near["kind"] <= OUTLINE]

    @property
    def manoeuvre(self) -> Array | None:
        """Points (n, 2) along the way round that the last call chose; None if it did not steer."""
        with self._lock:
            drive, robot = unicycle_of(self._buffer.work.settings), self.robot
            if robot.wheelbase and robot.steer_max:
                curvature = math.tan(robot.steer_max) / robot.wheelbase
                drive = drive._replace(turn_step=math.inf, curvature=curvature)
            return held_path(self._buffer.work, drive)

    def assess(self, state: ArrayLike, obstacles: Any) -> Assessment | None:
        """What the predictor says of each candidate at this state; None for fixed gains."""
        return self.source.assess(*self._sensed(state, obstacles))

    _compiled_solve = exact_qp

    def _solve(
        self, pose: Pose, near: Array, rows: Array, target: Pair, box: qp.Box
    ) -> qp.Solution:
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

    def _try_as_given(self, state: Any, control: Any, seen: Any, largest: float) -> bool:
        """The step, if the kernel takes these inputs. Only otherwise does Python check and convert them."""
        stepper = self._stepper
        try:
            a, w = control.tolist() if type(control) is _ARRAY else control
            if type(state) is not _ARRAY or type(seen) is not _ARRAY:
                if abs(state[0]) + abs(state[1]) > FINE_WITHIN or stepper.entry is None:
                    return False  # converting could hide a float32 among other numbers
                state = _array(state)
                if type(seen) is Scan:
                    seen = self._scans.outline_for(self._buffer.work, state, seen)
                else:
                    seen = (
                        seen.rows if type(seen) is Obstacles and not seen.rounding else _array(seen)
                    )
            entry, flat = stepper.entry, self._buffer.flat
            return entry is not None and entry(stepper.data, flat, state, a, w, seen, largest) >= 0
        except (TypeError, ValueError, LookupError, ArithmeticError, RuntimeError):
            return False

    def _scene(
        self, state: ArrayLike, obstacles: Any, clouds: bool = False, starting: bool = False
    ) -> tuple[Array, Array, bool]:
        """State and obstacles as the kernels take them, and whether their numbers are too coarse."""
        pose, rounding = checked_state(state, self.robot.v_min < 0.0, 2 + len(self._rest))
        if isinstance(obstacles, Scan):  # it is placed by the state, so their roundings cancel
            work = unpack(self._buffer.fresh()) if starting else self._buffer.work
            rows, rounding = self._scans.outline_for(work, pose, obstacles), 0.0
        elif isinstance(obstacles, Obstacles):
            rows, rounding = obstacles.rows, rounding + obstacles.rounding
        else:
            rows, own_rounding = checked_obstacles(obstacles, pose)
            rounding += own_rounding
        if clouds and holds_a_cloud(rows):
            rows = self._scans.outline_cloud(pose, rows)
        self._buffer.reserve(len(rows))
        return pose, rows, rounding > MOST_ROUNDING

    def _run(
        self,
        trial: Array | None,
        asked: tuple[float, ...],
        largest: float,
        pose: Array,
        rows: Array,
        coarse: bool,
        source: GainSource | None = None,
    ) -> Any:
        """The step on checked inputs, in the filter's own buffer or in that of a `trial`."""
        flat = self._buffer.flat if trial is None else trial
        settings = (self._buffer.work if trial is None else unpack(trial)).settings
        settings.withdrawn = self._withdrawn or CODES.TOO_COARSE * coarse
        try:
            return self._stepper.run(flat, pose, asked, rows, largest, trial is not None, source)
        finally:
            settings.withdrawn = self._withdrawn

    def _sensed(self, state: ArrayLike, obstacles: Any) -> tuple[Array, Any, int]:
        """A copy of the buffer after the stages before the gains, their `Estimate`, and the count of near obstacles."""
        with self._lock:
            pose, rows, _ = self._scene(state, obstacles)
            trial = self._buffer.flat.copy()
            return trial, *self._stepper.parts.until_gains(
                trial, read_only(pose), self._rest, read_only(rows), UNINDEXED
            )

    def _header(self) -> Records:
        """The settings, and the memory at the start of an episode."""
        settings, delay = self.options.settings(self.robot, self.dt), self.options.delay
        settings["least0"], settings["least1"], settings["sight"] = self.source.extent(self.dt)
        settings["withdrawn"] = self._withdrawn
        memory = Memory.of(gamma0=self._gamma[0], gamma1=self._gamma[1])
        unknown = 0 if self._knows_actuator else delay
        memory["foreign"], memory["most_early"] = unknown + 1, unknown
        return Header.of(settings=settings, memory=memory)

    def _prepare(self) -> None:
        """Set up what is not pickled."""
        options, kinds = self.options, type(self).__mro__
        owner = next(kind for kind in kinds if "_solve" in vars(kind))
        kernel = vars(owner).get("_compiled_solve") if options.solver == qp.EXACT else None
        self._lock, self._buffer = threading.RLock(), Buffer(self._header())
        self._stepper = Stepper(self._buffer.work.settings, self.source, kernel, self._solve)
        self._rest = (0.0,) * len(self.robot.input_limits)  # the request to do nothing
        self._scans = ScanConverter(self._buffer.work.settings)

    def _trust_actuator(self) -> None:
        """Take the delay to be exact, and no command to be under way at a reset. It forgets the episode."""
        self._knows_actuator = True
        self._prepare()

    def __getstate__(self) -> dict[str, Any]:
        work, kept = self._buffer.work, vars(self).keys() - _NOT_PICKLED
        tracks = work.tracks[: int(work.memory.watched)].view(np.float64)
        episode = self._buffer.lasting.copy(), tracks.copy(), self._stepper.among_shapes
        return {name: vars(self)[name] for name in sorted(kept)} | {"episode": episode}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.upgraded_filter(state))
        lasting, tracks, among_shapes = vars(self).pop("episode")
        self._prepare()
        self._stepper.among_shapes |= among_shapes
        self._buffer.reserve(count := len(tracks) // Track.size)
        self._buffer.lasting[:] = lasting
        self._buffer.work.tracks[:count] = tracks.view(Track.dtype)
