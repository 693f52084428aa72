"""One filter step, put together from its stages, and the entries through which Python runs it.

A filter compiles only what it is made of: its forecast, steering, source of gains and solver, and the
kind of near obstacle that it has needed so far. Its drive is the unicycle and its footprint the disc.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.sources import Choose
from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.decision import brake_and_promise_nothing, report
from dacbf_gym.control.footprint import disc_of
from dacbf_gym.control.forecast import Estimate, forecast, remember
from dacbf_gym.control.problem import Problem, as_input, exact_qp, pose_problem
from dacbf_gym.control.qp import Solution
from dacbf_gym.control.records import Memory, Workspace, unpack
from dacbf_gym.control.sense import sense
from dacbf_gym.control.shield import shield
from dacbf_gym.control.unicycle import unicycle_of
from dacbf_gym.geometry.near import NEAR_SHAPE, can_take
from dacbf_gym.jit.kernel import entry, kernel, pasted_kernel
from dacbf_gym.jit.records import Records, records_in

_MEMORY, _MEMORY_SIZE = Memory.dtype, Memory.size


class Pipeline(NamedTuple):
    """`step` is a kernel for other kernels. Python calls `single`, which is the same on a buffer, and `batch`."""

    kind: np.dtype[Any]
    step: Callable[[Any, Workspace, Array, float, float, Array, float], int]
    single: Callable[..., int]
    batch: Callable[..., None]


def _step_in(
    workspace_of: Any, forecast: Any, kind: Any, steer: Any, choose: Choose, solve: Any
) -> Any:
    def step(
        data: Any, place: Any, state: Array, a: float, w: float, obstacles: Array, largest: float
    ) -> int:
        """Returns the count of near obstacles. If an input is unfit, that is −1, the decision is to
        brake, and nothing else has changed."""
        work, asked, count = workspace_of(place), (a, w), -1
        drive, near = unicycle_of(work.settings), records_in(work.near, kind)
        measured = drive.state_in(state)
        brake_and_promise_nothing(work, drive.speed(measured))
        # Indexed rows come from a `Layout`, which has checked them.
        fits = len(obstacles) < len(work.rows) and can_take(near, obstacles, largest >= 0.0)
        if fits and math.isfinite(measured[0]) and math.isfinite(a) and math.isfinite(w):
            now = forecast(work, drive, disc_of(work.settings), measured, asked)
            count = sense(work, now, obstacles, largest, near)
            near = near[:count]
            target = steer(work, now, near, asked)
            choose(data, work, now, near)
            problem = pose_problem(work, now, near, target)
            solution = solve(work.settings, work.rows[: problem.row_count], problem)
            verdict = shield(work, now, near, as_input(work, now, asked, (problem, solution)))
            report(work, now, near, asked, (problem, solution), verdict)
            remember(work, now, verdict[0])
        return count

    return step


@pasted_kernel
def _as_given(work: Workspace) -> Workspace:
    return work


@functools.cache
def pipeline(
    forecast: Any, kind: np.dtype[Any], steer: Any, choose: Choose, solve: Any = exact_qp
) -> Pipeline:
    """The filter among this kind of `Near`, with these kernels as its stages."""
    step = kernel(_step_in(_as_given, forecast, kind, steer, choose, solve))
    single = _step_in(unpack, forecast, kind, steer, choose, solve)

    def batch(
        data: Any,
        buffer: Array,
        robots: tuple[Array, Records, Records],
        inputs: tuple[Array, Array, Array, NDArray[np.int64], Array, NDArray[np.bool_]],
        first: int,
        last: int,
    ) -> None:
        """Robots first to last. `FilterBatch` describes the arrays."""
        own, (lasting, tracks, decisions) = unpack(buffer), robots
        states, controls, worlds, counts, largest, skip = inputs
        for i in range(first, last):
            if not skip[i]:
                robot = records_in(lasting[i], _MEMORY)[0], lasting[i, _MEMORY_SIZE:], decisions[i]
                work = Workspace(own.settings, *robot, own.near, own.rows, tracks[i])
                obstacles = worlds[i if len(worlds) > 1 else 0, : counts[i]]
                step(data, work, states[i], controls[i, 0], controls[i, 1], obstacles, largest[i])

    stages = (stage.__name__ for stage in (forecast, steer, choose, solve))
    name = "_".join(["shapes" if kind == NEAR_SHAPE else "discs", *stages])
    step.__qualname__ = f"step_{name}"
    return Pipeline(kind, step, entry(single, f"single_{name}"), entry(batch, f"batch_{name}"))


# The same step in three parts, for a filter that runs Python between them.


@entry
def until_gains(
    buffer: Array, state: Array, asked: Pair, obstacles: Array, largest: float
) -> tuple[Estimate, int]:
    work = unpack(buffer)
    drive = unicycle_of(work.settings)
    brake_and_promise_nothing(work, state[3])
    now = forecast(work, drive, disc_of(work.settings), drive.state_in(state), asked)
    return now, sense(work, now, obstacles, largest, records_in(work.near, NEAR_SHAPE))


@functools.cache
def until_solver(
    steer: Any, choose: Choose
) -> Callable[[Any, Array, Estimate, int, Pair], Problem]:
    def pose(data: Any, buffer: Array, now: Estimate, count: int, asked: Pair) -> Problem:
        work = unpack(buffer)
        near = records_in(work.near, NEAR_SHAPE)[:count]
        target = steer(work, now, near, asked)
        choose(data, work, now, near)
        return pose_problem(work, now, near, target)

    return entry(pose, f"pose_{steer.__name__}_{choose.__name__}")


@entry
def until_end(
    buffer: Array, now: Estimate, count: int, asked: Pair, qp: tuple[Problem, Solution]
) -> None:
    work = unpack(buffer)
    near = records_in(work.near, NEAR_SHAPE)[:count]
    verdict = shield(work, now, near, as_input(work, now, asked, qp))
    report(work, now, near, asked, qp, verdict)
    remember(work, now, verdict[0])
