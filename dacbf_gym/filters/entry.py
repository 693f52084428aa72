"""The kernels that Python calls: one whole filter step, for one robot or for a batch."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.selection import adapt
from dacbf_gym.adaptation.shared import Adaptation
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.parameters import FILTER_SIZE, OUT_SIZE
from dacbf_gym.control.shield import can_stop
from dacbf_gym.control.step import filter_pose, inputs_are_valid, pose_after_delay
from dacbf_gym.jit.kernel import kernel


@kernel
def unpack(core: Array) -> tuple[Array, Array, Array]:
    """`out`, `p` and `memory`. They travel as one array, as each argument costs time."""
    return core[:OUT_SIZE], core[OUT_SIZE : OUT_SIZE + FILTER_SIZE], core[OUT_SIZE + FILTER_SIZE :]


@kernel
def fixed_step(
    core: Array,
    work: Array,
    state: Array,
    a: float,
    w: float,
    obstacles: Array,
    largest_radius: float,
) -> bool:
    """Filter with the gains in `memory`. False, with nothing changed, if an input is unfit.

    Indexed obstacles come from a `Layout`, which has checked them.
    """
    unchecked = obstacles[: len(obstacles) if largest_radius < 0.0 else 0]
    if len(obstacles) >= work.shape[1] or not inputs_are_valid(state, a, w, unchecked):
        return False
    out, p, memory = unpack(core)
    pose = pose_after_delay(p, memory, state)
    filter_pose(p, memory, pose, (a, w), obstacles, largest_radius, work, out)
    return True


@kernel
def adaptive_step(
    rule: Array,
    candidates: Array,
    table: Floats32,
    notes: Floats32,
    core: Array,
    work: Array,
    state: Array,
    a: float,
    w: float,
    obstacles: Array,
    largest_radius: float,
) -> bool:
    """`fixed_step`, after choosing the gains."""
    unchecked = obstacles[: len(obstacles) if largest_radius < 0.0 else 0]
    if len(obstacles) >= work.shape[1] or not inputs_are_valid(state, a, w, unchecked):
        return False
    out, p, memory = unpack(core)
    pose = pose_after_delay(p, memory, state)
    adapt(p, memory, pose, obstacles, largest_radius, work, rule, candidates, table, notes)
    filter_pose(p, memory, pose, (a, w), obstacles, largest_radius, work, out)
    return True


def single_step(adaptation: Adaptation | None, notes: Floats32) -> Callable[..., bool]:
    """A function with the arguments of `fixed_step`, compiled for contiguous float64 arrays alone.

    Others raise a TypeError, which spares a check in Python and a compilation per array type.
    """
    real, vector = numba.float64, numba.float64[::1]
    state, discs = (numba.types.Array(real, ndim, "C", readonly=True) for ndim in (1, 2))
    types = (vector, real[:, :, ::1], state, real, real, discs, real)
    step: Any = fixed_step if adaptation is None else adaptive_step
    bound = (
        ()
        if adaptation is None
        else (adaptation.rule, adaptation.candidates, adaptation.table, notes)
    )
    if not step.signatures:
        step.targetoptions["nogil"] = False  # releasing the GIL takes a tenth of the call
        step.compile((*map(numba.typeof, bound), *types))
        step.disable_compile()
    return functools.partial(step, *bound) if bound else step


@kernel
def start_is_safe(p: Array, memory: Array, state: Array, obstacles: Array) -> bool:
    """Whether the robot can stop, both now and after coasting until the first command arrives."""
    now = (state[0], state[1], state[2], state[3])
    return can_stop(p, now, obstacles, 0.0) and can_stop(
        p, pose_after_delay(p, memory, state), obstacles, 0.0
    )


@kernel
def filter_batch(
    p: Array,
    memories: Array,
    work: Array,
    states: Array,
    controls: Array,
    worlds: Array,
    sizes: Array,
    skip: NDArray[np.bool_],
    out: Array,
    rule: Array,
    candidates: Array,
    table: Floats32,
    notes: Floats32,
    first: int,
    last: int,
) -> None:
    """Filter robots first to last, adapting if there is a table.

    `worlds` has one plane of indexed obstacles for all robots or one each, and `sizes` has rows of
    largest radius and obstacle count.
    """
    for i in range(first, last):
        if skip[i]:
            continue
        memory, largest = memories[i], sizes[i, 0]
        obstacles = worlds[i if len(worlds) > 1 else 0, : int(sizes[i, 1])]
        pose = pose_after_delay(p, memory, states[i])
        if len(table):
            adapt(p, memory, pose, obstacles, largest, work, rule, candidates, table, notes)
        asked = (controls[i, 0], controls[i, 1])
        filter_pose(p, memory, pose, asked, obstacles, largest, work, out[i])
