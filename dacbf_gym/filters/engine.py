"""`Engine`: a filter's memory and scratch, and the ways of running its step."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.sources import ConstantGains, GainSource
from dacbf_gym.arrays import Array, Pose, read_only
from dacbf_gym.control import promise, qp
from dacbf_gym.control.dynamics import Box
from dacbf_gym.control.qp import Solution
from dacbf_gym.control.records import Command, Decision, Header, Memory, Seen, new_buffer, unpack
from dacbf_gym.control.robot import Robot, as_robot
from dacbf_gym.control.step import brake_and_promise_nothing
from dacbf_gym.files.errors import InputError, one_of
from dacbf_gym.filters import entry, pickles, solvers
from dacbf_gym.filters.eye import Eye
from dacbf_gym.filters.options import FilterOptions, FixedSettings
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.jit.builds import Build, built
from dacbf_gym.jit.kernel import strict
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.threads import in_parallel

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
    "_lock",
)


class Engine(FixedSettings):
    """The base of `SafetyFilter`. It runs the step on valid inputs: compiled, in stages or in a batch."""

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
        self.adaptation = gains if isinstance(gains, GainSource) else None
        self._gamma = self.source.first_gains
        unsteady = self.robot.v_min and self.options.actuator_noise
        self._withdrawn = promise.CANNOT_HOLD if unsteady else promise.KEPT
        self._prepare()

    _knows_actuator = False

    def _prepare(self) -> None:
        """Set up what is not pickled."""
        self._lock = threading.RLock()
        owner = next(kind for kind in type(self).__mro__ if "_solve" in vars(kind))
        solve = vars(owner).get("_compiled_solve")
        self._entries: entry.Entries | None = (
            None  # the compiled step, unless Python has a part in it
        )
        if solve and self.source.compiled and self.options.solver == qp.EXACT:
            self._entries = entry.entries(self.source.choose, solve)
        self._entry: Callable[..., bool] | None = None  # bound by the first call
        self._eye: Eye | None = None
        self._twin: Any = None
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
            kept, seen = self._buffer[: self._lasting_size], self._work.seen
            self._allocate(2 * obstacle_count)
            self._buffer[: len(kept)], self._work.seen[: len(seen)] = kept, seen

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
        seen = self._work.seen[: int(self._work.memory.watched)].view(np.float64)
        return kept | {"remembered": self._remembered.copy(), "seen": seen.copy()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.upgraded_filter(state))
        self._prepare()
        self._remembered[:] = pickles.upgraded_remembered(
            vars(self).pop("remembered"), self.options.delay
        )
        seen = vars(self).pop("seen", np.empty(0)).view(Seen.dtype)
        self._make_room(len(seen))
        self._work.seen[: len(seen)] = seen

    def allow_for(self, velocity_error: float) -> None:
        """Change that option, and forget the episode."""
        vars(self)["options"] = replace(self.options, velocity_error=velocity_error)
        self._prepare()

    def new_memory(self) -> Records:
        """An array of one `Memory`, as at the start of an episode."""
        gamma0, gamma1 = self._gamma
        memory = Memory.of(gamma0=gamma0, gamma1=gamma1, withdrawn=self._withdrawn)
        if not self._knows_actuator:
            memory["foreign"], memory["most_early"] = self.options.delay + 1, self.options.delay
        return memory

    def trust_actuator(self) -> None:
        """From the next reset on, take the delay to be exact, and no command to be under way."""
        self._knows_actuator = True
        self._prepare()

    def reset(self) -> None:
        """Forget the previous episode."""
        with self._lock:
            self._buffer[: self._lasting_size] = self._blank

    def withdraw(self, reason: float) -> None:
        """Promise nothing from now on, in any episode. `reason` is a key of `promise.REASONS`."""
        self._withdrawn = self._work.memory.withdrawn = reason
        unpack(self._blank).memory.withdrawn, self._twin = reason, None

    @property
    def eye(self) -> Eye:
        """What turns this filter's scans into obstacles."""
        if self._eye is None:
            self._eye = Eye(self._work.settings)
        return self._eye

    def _single(
        self, buffer: Array, state: Array, a: float, w: float, discs: Array, largest: float
    ) -> None:
        """The compiled step, for inputs that are known to be valid. It binds the build that they
        need, which the next call tries first."""
        assert self._entries is not None
        like = self._data, buffer, read_only(state), a, w, read_only(discs), UNINDEXED
        build, memory = self.options.build_for(self.robot, discs), self._work.memory
        if (
            memory.watched
            or memory.escape
            or memory.giving_way
            or memory.walled_in
            or self._work.settings.takes_velocity
        ):
            build = Build.WHOLE  # no other heeds or clears what movers and polygons have left
        self._entry = strict(built(self._entries.single, build), *like)
        self._entry(self._data, buffer, state, a, w, discs, largest)

    def _in_stages(
        self, state: Array, asked: tuple[float, float], discs: Array, largest: float
    ) -> None:
        """The same step, with Python between its kernels for another solver or selector."""
        brake_and_promise_nothing(self._work, state[3])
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

    def batch(
        self,
        memories: Records,
        pending: Records,
        states: Array,
        controls: Array,
        worlds: Array,
        counts: NDArray[np.int64],
        largest: Array,
        skip: NDArray[np.bool_],
        seen: Records | None = None,
    ) -> Records:
        """Filter n robots on all cores, with inputs that are known to be valid.

        Args:
            memories, pending: each robot's `Memory` (n,) and `Command`s (n, delay). Both are updated.
            states, controls: shapes (n, 4) and (n, 2).
            worlds: obstacle rows (1 or n, m, width), of which robot i sees the first `counts[i]`.
            largest: the largest radius of each robot's indexed rows, or `UNINDEXED`.
            skip: the robots to leave alone.
            seen: each robot's `Seen`, shape (n, k), which is updated. Without room here for all its
                discs that may move, they are not held to their bound.

        Returns:
            Each robot's `Decision`.
        """
        decisions, compiled = Decision.zeros(len(states)), self._entries
        self._make_room(worlds.shape[1])
        seen = Seen.zeros(len(states), 0) if seen is None else seen
        if compiled is None:
            self._make_room(room := seen.shape[1])
            for i in np.flatnonzero(~skip):
                own = memories[i : i + 1].view(np.float64), pending[i].view(np.float64)
                self._remembered[:] = np.concatenate(own)
                self._work.seen[:room] = seen[i]
                rows = worlds[i if len(worlds) > 1 else 0, : counts[i]]
                self._in_stages(states[i], tuple(controls[i].tolist()), rows, largest[i])
                self._work.memory.watched *= self._work.memory.watched <= room
                seen[i] = self._work.seen[:room]
                own[0][:], own[1][:] = np.split(self._remembered, [Memory.size])
                decisions[i] = self._work.decision
            return decisions
        build = self.options.build_for(self.robot, worlds)
        run = built(compiled.batch, build)
        arrays = memories, pending, seen, decisions, states, controls, worlds, counts, largest, skip

        def share(first: int, last: int) -> None:
            data, buffer = self._data, self._buffer
            if first:
                data, buffer = self.source.new_data(), self._new_buffer()
            run(data, buffer, *arrays, first, last)

        in_parallel(share, len(states), light=build is not Build.WHOLE and self.source.light)
        return decisions

    def parts(self, obstacle_count: int) -> tuple[entry.Entries, Any, Array, Array]:
        """For a kernel that runs this filter itself: its entries, its source's data, a buffer
        with room for so many obstacles, and the start of that buffer as it is after a reset."""
        if self._entries is None:
            raise InputError("this filter has a part that runs in Python, so no kernel can run it")
        self._make_room(obstacle_count)
        return self._entries, self.source.new_data(), self._new_buffer(), self._blank
