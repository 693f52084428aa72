"""The compiled functions that Python calls: one whole filter step, for one robot or for a batch.

They are put together from a kernel that chooses the gains and one that solves the QP, so that a
filter compiles only what it uses.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.sources import Choose
from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control import qp
from dacbf_gym.control.moment import foresee
from dacbf_gym.control.qp import Pair, Solution
from dacbf_gym.control.records import Settings, Workspace, unpack
from dacbf_gym.control.step import (
    Problem,
    brake_and_promise_nothing,
    conclude,
    pose_problem,
    state_is_valid,
)
from dacbf_gym.geometry.near import obstacles_are_valid
from dacbf_gym.jit.kernel import entry, kernel
from dacbf_gym.jit.records import Records

Solve = Callable[[Settings, Records, Problem], Solution]


class Entries(NamedTuple):
    """`step` is a kernel for other kernels. Python calls the other two."""

    step: Callable[[Any, Workspace, Array, Pair, Array, float], int]
    single: Callable[..., bool]
    batch: Callable[..., None]


@kernel
def exact_qp(settings: Settings, rows: Records, problem: Problem) -> Solution:
    return qp.optimum(rows, problem.target, (settings.weight_a, settings.weight_w), problem.box)


@functools.cache
def entries(choose: Choose, solve: Solve = exact_qp) -> Entries:
    """The filter that chooses its gains and solves its QP with these kernels."""

    @kernel
    def step(
        data: Any, work: Workspace, state: Array, asked: Pair, discs: Array, largest: float
    ) -> int:
        """One filter step, as docs/filters.md has it. Returns the count of near obstacles."""
        brake_and_promise_nothing(work, state[3])
        finite = abs(asked[0]) < np.inf and abs(asked[1]) < np.inf
        if not (finite and state_is_valid(work.settings.model, state)):
            return 0
        work.decision.asked_a = asked[0]
        now = foresee(work, state)
        near_count = choose(data, work, now, discs, largest)
        problem = pose_problem(work, now, asked, near_count)
        solution = solve(work.settings, work.rows[: problem.row_count], problem)
        conclude(work, now, asked, near_count, problem, solution)
        return near_count

    def single(
        data: Any, buffer: Array, state: Array, a: float, w: float, discs: Array, largest: float
    ) -> bool:
        """False if an input is unfit or the buffer too small. The decision is then to brake, and
        nothing else has changed.

        Indexed obstacles come from a `Layout`, which has checked them.
        """
        work, unchecked = unpack(buffer), discs[: len(discs) if largest < 0.0 else 0]
        valid = (
            state_is_valid(work.settings.model, state)
            and obstacles_are_valid(unchecked)
            and abs(a) < np.inf
            and abs(w) < np.inf
        )
        if not valid or len(discs) >= len(work.near):
            brake_and_promise_nothing(work, state[3] if len(state) == 4 else 0.0)
            return False
        step(data, work, state, (a, w), discs, largest)
        return True

    def batch(
        data: Any,
        buffer: Array,
        memories: Records,
        pending: Records,
        seen: Records,
        decisions: Records,
        states: Array,
        controls: Array,
        worlds: Array,
        counts: NDArray[np.int64],
        largest: Array,
        skip: NDArray[np.bool_],
        first: int,
        last: int,
    ) -> None:
        """Robots first to last. `SafetyFilter.batch` describes the arrays."""
        own = unpack(buffer)
        for i in range(first, last):
            if not skip[i]:
                robot = memories[i], pending[i], decisions[i]
                work = Workspace(own.settings, *robot, own.near, own.gains, own.rows, seen[i])
                discs = worlds[i if len(worlds) > 1 else 0, : counts[i]]
                step(data, work, states[i], (controls[i, 0], controls[i, 1]), discs, largest[i])

    name = f"{choose.__name__}_{solve.__name__}"
    step.__qualname__ = f"step_{name}"
    return Entries(step, entry(single, f"single_{name}"), entry(batch, f"batch_{name}"))


@entry
def pose_stage(
    buffer: Array, state: Array, a: float, w: float, near_count: int
) -> tuple[Pose, Problem]:
    """With `conclude_stage`: the step in parts, for Python to work between."""
    work = unpack(buffer)
    now = foresee(work, state)
    return now.forecast.pose, pose_problem(work, now, (a, w), near_count)


@entry
def conclude_stage(
    buffer: Array, state: Array, asked: Pair, near_count: int, problem: Problem, solution: Solution
) -> None:
    work = unpack(buffer)
    conclude(work, foresee(work, state), asked, near_count, problem, solution)
