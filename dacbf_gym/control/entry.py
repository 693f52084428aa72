"""The kernels that Python calls: one whole filter step, for one robot or for a batch."""

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.control.compiled import Array, kernel
from dacbf_gym.control.predictor import Floats32
from dacbf_gym.control.selection import adapt
from dacbf_gym.control.step import filter_pose, inputs_are_valid, pose_after_delay


@kernel
def fixed_step(
    p: Array,
    memory: Array,
    work: Array,
    state: Array,
    a: float,
    w: float,
    obstacles: Array,
    largest_radius: float,
    out: Array,
) -> bool:
    """Filter with the gains in `memory`. False, with nothing changed, if an input is unfit.

    Indexed obstacles come from a `Layout`, which has checked them.
    """
    unchecked = obstacles[: len(obstacles) if largest_radius < 0.0 else 0]
    if len(obstacles) >= work.shape[1] or not inputs_are_valid(state, a, w, unchecked):
        return False
    pose = pose_after_delay(p, memory, state)
    filter_pose(p, memory, pose, (a, w), obstacles, largest_radius, work, out)
    return True


@kernel
def adaptive_step(
    p: Array,
    memory: Array,
    work: Array,
    state: Array,
    a: float,
    w: float,
    obstacles: Array,
    largest_radius: float,
    out: Array,
    rule: Array,
    candidates: Array,
    table: Floats32,
    notes: Floats32,
) -> bool:
    """`fixed_step`, after choosing the gains."""
    unchecked = obstacles[: len(obstacles) if largest_radius < 0.0 else 0]
    if len(obstacles) >= work.shape[1] or not inputs_are_valid(state, a, w, unchecked):
        return False
    pose = pose_after_delay(p, memory, state)
    adapt(p, memory, pose, obstacles, largest_radius, work, rule, candidates, table, notes)
    filter_pose(p, memory, pose, (a, w), obstacles, largest_radius, work, out)
    return True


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
