"""One filter step, put together from its stages, and the entries through which Python runs it.

A filter compiles only what it is made of: its drive and footprint, its forecast, steering, source of
gains and solver, and the kind of near obstacle that it has needed so far.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.sources import Choose
from dacbf_gym.arrays import Array
from dacbf_gym.control.corners import mind_corners
from dacbf_gym.control.decision import brake_and_promise_nothing, report
from dacbf_gym.control.drive import Input
from dacbf_gym.control.footprint import disc_of
from dacbf_gym.control.forecast import Estimate, forecast, remember
from dacbf_gym.control.problem import Problem, exact_qp, pose_problem
from dacbf_gym.control.qp import Solution
from dacbf_gym.control.records import Memory, Workspace, unpack
from dacbf_gym.control.sense import sense
from dacbf_gym.control.shield import shield
from dacbf_gym.control.views import as_command, as_unicycle
from dacbf_gym.filters.builds import PLAIN, Build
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
    workspace_of: Any,
    forecast: Any,
    kind: Any,
    steer: Any,
    choose: Choose,
    solve: Any,
    build: Build,
) -> Any:
    drive_of, footprint_of, request_of, _ = build

    def step(
        data: Any, place: Any, state: Array, a: Any, w: float, obstacles: Array, largest: float
    ) -> int:
        """Returns the count of near obstacles. If an input is unfit, that is −1, the decision is to
        brake, and nothing else has changed."""
        work, asked, count = workspace_of(place), request_of(a, w), -1
        drive, near = drive_of(work.settings), records_in(work.near, kind)
        measured = drive.state_in(state)
        brake_and_promise_nothing(work, drive.speed(measured))
        # Indexed rows come from a `Layout`, which has checked them.
        fits = len(obstacles) < len(work.rows) and can_take(near, obstacles, largest >= 0.0)
        fits = fits and math.isfinite(asked[0]) and math.isfinite(asked[-2]) and math.isfinite(w)
        if fits and math.isfinite(measured[0]):
            now = forecast(work, drive, footprint_of(work.settings), measured, asked)
            count = sense(work, now, obstacles, largest, near)
            near, (view, request) = near[:count], as_unicycle(drive, work, now, asked)
            target = mind_corners(
                view.footprint, work, view, near, steer(work, view, near, request)
            )
            choose(data, work, view, near)
            problem = pose_problem(work, view, near, target)
            solution = solve(work.settings, work.rows[: problem.row_count], problem)
            wanted = as_command(drive, work, now, asked, (problem, solution))
            verdict = shield(work, now, near, wanted)
            report(work, now, near, asked, (problem, solution), verdict)
            remember(work, now, verdict[0])
        return count

    return step


@pasted_kernel
def _as_given(work: Workspace) -> Workspace:
    return work


@functools.cache
def pipeline(
    forecast: Any,
    kind: np.dtype[Any],
    steer: Any,
    choose: Choose,
    solve: Any = exact_qp,
    build: Build = PLAIN,
) -> Pipeline:
    """The filter among this kind of `Near`, with these kernels as its stages."""
    step = kernel(_step_in(_as_given, forecast, kind, steer, choose, solve, build))
    single, push_in = _step_in(unpack, forecast, kind, steer, choose, solve, build), build.push_in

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
                step(
                    data,
                    work,
                    states[i],
                    push_in(controls, i),
                    controls[i, -1],
                    obstacles,
                    largest[i],
                )

    stages = (stage.__name__ for stage in (forecast, steer, choose, solve))
    name = "_".join(["shapes" if kind == NEAR_SHAPE else "discs", *stages, build.name])
    step.__qualname__ = f"step_{name}"
    return Pipeline(kind, step, entry(single, f"single_{name}"), entry(batch, f"batch_{name}"))


class Parts(NamedTuple):
    """The same step in three entries, for a filter that runs Python between them. They hand on an
    `Estimate` whose footprint is a disc, as Python cannot hold a view of the buffer's outline."""

    until_gains: Callable[[Array, Array, Input, Array, float], tuple[Estimate, int]]
    until_solver: Callable[[Any, Choose], Callable[[Any, Array, Estimate, int, Input], Problem]]
    until_end: Callable[[Array, Estimate, int, Input, tuple[Problem, Solution]], None]


@functools.cache
def parts(build: Build = PLAIN) -> Parts:
    drive_of, footprint_of = build[:2]

    def until_gains(
        buffer: Array, state: Array, asked: Input, obstacles: Array, largest: float
    ) -> tuple[Estimate, int]:
        work = unpack(buffer)
        drive = drive_of(work.settings)
        brake_and_promise_nothing(work, state[3])
        now = forecast(work, drive, footprint_of(work.settings), drive.state_in(state), asked)
        count = sense(work, now, obstacles, largest, records_in(work.near, NEAR_SHAPE))
        return Estimate(drive, disc_of(work.settings), *now[2:]), count

    @functools.cache
    def until_solver(steer: Any, choose: Choose) -> Any:
        def pose(data: Any, buffer: Array, bare: Estimate, count: int, asked: Input) -> Problem:
            work = unpack(buffer)
            now = Estimate(bare.drive, footprint_of(work.settings), *bare[2:])
            near = records_in(work.near, NEAR_SHAPE)[:count]
            view, request = as_unicycle(now.drive, work, now, asked)
            target = mind_corners(
                view.footprint, work, view, near, steer(work, view, near, request)
            )
            choose(data, work, view, near)
            return pose_problem(work, view, near, target)

        return entry(pose, f"pose_{steer.__name__}_{choose.__name__}_{build.name}")

    def until_end(
        buffer: Array, bare: Estimate, count: int, asked: Input, qp: tuple[Problem, Solution]
    ) -> None:
        work = unpack(buffer)
        now = Estimate(bare.drive, footprint_of(work.settings), *bare[2:])
        near = records_in(work.near, NEAR_SHAPE)[:count]
        verdict = shield(work, now, near, as_command(now.drive, work, now, asked, qp))
        report(work, now, near, asked, qp, verdict)
        remember(work, now, verdict[0])

    first = entry(until_gains, f"until_gains_{build.name}")
    return Parts(first, until_solver, entry(until_end, f"until_end_{build.name}"))
