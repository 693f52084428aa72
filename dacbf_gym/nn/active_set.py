"""Solves a batch of barrier QPs with the filter's solver, and finds the constraints that fix each answer.

A *line* is a constraint c_a a + c_ω ω + offset ≥ 0. Each problem's first four are the box: the least
and the most a, and then the least and the most ω. The obstacles' rows follow.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.qp import Box, optimum
from dacbf_gym.control.records import Row
from dacbf_gym.jit.kernel import entry, kernel
from dacbf_gym.jit.records import Records

BOX_LINES = 4
NONE = -1
"""In place of a line's index."""
_TIGHT = 1e-7  # relative to a line's size; it only has to let through every line that is met
_PARALLEL = 1e-10  # the sine below which two lines are taken to be
_BETTER = 1e-10  # by how much a later set of lines must beat an earlier one
Places = NDArray[np.int64]


@kernel
def _cross(lines: Array, i: int, j: int) -> float:
    """Of two normals; exactly 0 if they are parallel."""
    cross = lines[i, 0] * lines[j, 1] - lines[i, 1] * lines[j, 0]
    return cross if abs(cross) > _PARALLEL * _size(lines, i) * _size(lines, j) else 0.0


@kernel
def _size(lines: Array, i: int) -> float:
    return abs(lines[i, 0]) + abs(lines[i, 1])


@kernel
def _loosened(lines: Array, i: int, slack: float) -> float:
    """The offset. The box is never loosened."""
    return lines[i, 2] + slack * (i >= BOX_LINES)


@kernel
def _least_slack(lines: Array, i: int, j: int, k: int, shares: tuple[float, float, float]) -> float:
    """The slack that these lines call for, if their normals times `shares` add up to zero."""
    first, second, third = shares
    soft = first * (i >= BOX_LINES) + second * (j >= BOX_LINES) + third * (k >= BOX_LINES)
    offset = first * lines[i, 2] + second * lines[j, 2] + third * lines[k, 2]
    return -offset / soft if soft > 0.0 else -math.inf


@kernel
def _conflict(lines: Array, tight: Places, blamed: Places) -> float:
    """Write up to three lines that contradict each other most, and return the slack that ends that.

    By duality, this is the least worst violation of all the rows.
    """
    most = -math.inf
    for n in range(len(tight)):
        i = tight[n]
        if _size(lines, i) == 0.0 and -lines[i, 2] > most + _BETTER:
            blamed[0], blamed[1], blamed[2], most = i, NONE, NONE, -lines[i, 2]
        for m in range(n + 1, len(tight)):
            j = tight[m]
            cross = _cross(lines, i, j)
            if cross == 0.0 and lines[i, 0] * lines[j, 0] + lines[i, 1] * lines[j, 1] < 0.0:
                slack = _least_slack(lines, i, j, j, (_size(lines, j), _size(lines, i), 0.0))
                if slack > most + _BETTER:
                    blamed[0], blamed[1], blamed[2], most = i, j, NONE, slack
            for last in range(m + 1, len(tight) if cross else 0):
                k = tight[last]
                first, second = _cross(lines, j, k) / cross, _cross(lines, k, i) / cross
                slack = _least_slack(lines, i, j, k, (first, second, 1.0))
                if first > 0.0 and second > 0.0 and slack > most + _BETTER:
                    blamed[0], blamed[1], blamed[2], most = i, j, k, slack
    return most


@kernel
def _held_by(lines: Array, i: int, j: int, slack: float, target: Pair, weights: Pair) -> Pair:
    """The input nearest to the target that lies on line i and, unless that is `NONE`, on line j."""
    ca, cw, offset = lines[i, 0], lines[i, 1], _loosened(lines, i, slack)
    if j == NONE:
        norm = ca * ca / weights[0] + cw * cw / weights[1]
        if norm == 0.0:
            return math.inf, math.inf
        pull = -(ca * target[0] + cw * target[1] + offset) / norm
        return target[0] + pull * ca / weights[0], target[1] + pull * cw / weights[1]
    cross, other = _cross(lines, i, j), _loosened(lines, j, slack)
    if cross == 0.0:
        return math.inf, math.inf
    return (cw * other - lines[j, 1] * offset) / cross, (lines[j, 0] * offset - ca * other) / cross


@kernel
def _active(
    lines: Array, tight: Places, must: int, slack: float, target: Pair, weights: Pair, answer: Pair
) -> tuple[int, int]:
    """The fewest lines, up to two, that lead from the target to the answer. `must` is one, if given."""
    first = second = NONE
    least = abs(target[0] - answer[0]) + abs(target[1] - answer[1]) if must == NONE else math.inf
    for pairs in range(2):
        for m in range(len(tight)):
            for n in range(len(tight) if pairs else 1):
                i, j = tight[m], tight[n] if pairs else NONE
                a, w = _held_by(lines, i, j, slack, target, weights)
                miss = abs(a - answer[0]) + abs(w - answer[1])
                if miss < least - _BETTER and (must < 0 or i == must):
                    first, second, least = i, j, miss
    return first, second


@entry
def _solve_all(
    problems: Array, targets: Array, weights: Pair, rows: Records, tight: Places, picks: Places
) -> None:
    for b in range(len(problems)):
        lines, target, count = problems[b], (targets[b, 0], targets[b, 1]), 0
        box = Box(-lines[0, 2], lines[1, 2], lines[3, 2])
        for i in range(BOX_LINES, len(lines)):
            ca, cw, offset = lines[i, 0], lines[i, 1], lines[i, 2]
            if min(ca * box.a_low, ca * box.a_high) - abs(cw) * box.w_max + offset < 0.0:
                rows[count].ca, rows[count].cw, rows[count].offset = ca, cw, offset
                count += 1
        a, w, feasible = optimum(rows[:count], target, weights, box)
        slack, met = 0.0, 0
        for i in range(0 if feasible else count):
            slack = max(slack, -(rows[i].ca * a + rows[i].cw * w + rows[i].offset))
        for i in range(len(lines)):
            psi = lines[i, 0] * a + lines[i, 1] * w + _loosened(lines, i, slack)
            if psi <= _TIGHT * (_size(lines, i) + abs(lines[i, 2])):
                tight[met], met = i, met + 1
        blamed = picks[b, 2:]
        if not feasible:
            least = _conflict(lines, tight[:met], blamed)
            slack = least if blamed[0] != NONE else slack
        if blamed[2] != NONE:
            picks[b, 0], picks[b, 1] = blamed[0], blamed[1]
        else:
            must = blamed[0] if blamed[1] != NONE else NONE
            picks[b, 0], picks[b, 1] = _active(
                lines, tight[:met], must, slack, target, weights, (a, w)
            )
        targets[b, 0], targets[b, 1] = a, w


def solve_all(problems: Array, targets: Array, weights: Pair) -> tuple[Array, Places, Places]:
    """For lines (B, 4 + N, 3) and targets (B, 2).

    Returns the answers (B, 2), the lines that each lies on (B, 2), and the lines that make its
    problem infeasible (B, 3). Both end in `NONE` where there are fewer.
    """
    count, width, _ = problems.shape
    answers, picks = np.array(targets, order="C"), np.full((count, 5), NONE, np.int64)
    scratch = Row.zeros(width), np.empty(width, np.int64)
    _solve_all(np.ascontiguousarray(problems), answers, weights, *scratch, picks)
    return answers, picks[:, :2], picks[:, 2:]
