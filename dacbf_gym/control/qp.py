"""An exact solver for the filter's QP, which has two variables.

    minimise  w_a (a − a*)² + w_ω (ω − ω*)²   subject to  rows · (a, ω, 1) ≥ 0  and the box

Rows are added one at a time. If the optimum so far breaks the new row, the new optimum lies on
that row's line, where the problem has one variable and a closed form.
"""

import math

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.dynamics import Box, clip
from dacbf_gym.files.errors import InputError, one_of
from dacbf_gym.jit.kernel import kernel

Pair = tuple[float, float]
EXACT = "exact"
_TOLERANCE = 1e-12


@kernel
def _narrow(value: float, slope: float, size: float, low: float, high: float) -> Pair:
    """The part of [low, high] on which value + slope · s ≥ 0, to within rounding."""
    value += _TOLERANCE * size
    if slope > 0.0:
        return max(low, -value / slope), high
    if slope < 0.0:
        return low, min(high, -value / slope)
    return (low, high) if value >= 0.0 else (math.inf, -math.inf)


@kernel
def _project(
    rows: Array, slack: float, target: Pair, weights: Pair, box: Box
) -> tuple[float, float, bool]:
    """The optimum with every row loosened by `slack`, and whether there is one."""
    a_low, a_high, w_max = box
    a, w = clip(target[0], a_low, a_high), clip(target[1], -w_max, w_max)
    for i in range(len(rows)):
        ca, cw, offset = rows[i, 0], rows[i, 1], rows[i, 2] + slack
        if ca * a + cw * w + offset >= -_TOLERANCE * (abs(ca) + abs(cw) + abs(offset)):
            continue
        norm = ca * ca / weights[0] + cw * cw / weights[1]
        if norm < 1e-280:
            return a, w, False
        pull = -(ca * target[0] + cw * target[1] + offset) / norm
        a0, w0 = target[0] + pull * ca / weights[0], target[1] + pull * cw / weights[1]
        da, dw = -cw, ca
        low, high = _narrow(a0 - a_low, da, 1.0, -math.inf, math.inf)
        low, high = _narrow(a_high - a0, -da, 1.0, low, high)
        low, high = _narrow(w0 + w_max, dw, 1.0, low, high)
        low, high = _narrow(w_max - w0, -dw, 1.0, low, high)
        for j in range(i):
            ja, jw, other = rows[j, 0], rows[j, 1], rows[j, 2] + slack
            size = abs(ja) + abs(jw) + abs(other)
            low, high = _narrow(ja * a0 + jw * w0 + other, ja * da + jw * dw, size, low, high)
        if low > high:
            return a, w, False
        s = clip(0.0, low, high)
        a, w = clip(a0 + s * da, a_low, a_high), clip(w0 + s * dw, -w_max, w_max)
    return a, w, True


@kernel
def least_violating(rows: Array, target: Pair, weights: Pair, box: Box) -> Pair:
    """Of the inputs whose worst violation is least, the one nearest the target."""
    a, w = clip(target[0], box[0], box[1]), clip(target[1], -box[2], box[2])
    low, high = 0.0, 0.0
    for i in range(len(rows)):
        ca, cw, offset = rows[i, 0], rows[i, 1], rows[i, 2]
        low = max(low, -(max(ca * box[0], ca * box[1]) + abs(cw) * box[2] + offset))
        high = max(high, -(ca * a + cw * w + offset))
    slack = low  # most often one row alone is to blame, and this first try is the answer
    for _ in range(40):
        new_a, new_w, found = _project(rows, slack, target, weights, box)
        if found:
            a, w, high = new_a, new_w, slack
        else:
            low = slack
        if high <= low:
            break
        slack = 0.5 * (low + high)
    return a, w


@kernel
def solve(rows: Array, target: Pair, weights: Pair, box: Box) -> tuple[float, float, bool]:
    """(a, ω, feasible). An infeasible problem gives the least-violating input."""
    a, w, feasible = _project(rows, 0.0, target, weights, box)
    if not feasible:
        a, w = least_violating(rows, target, weights, box)
    return a, w, feasible


def check_solver(name: str) -> str:
    """`name` if it is the built-in solver or an installed qpsolvers back end."""
    if name == EXACT:
        return name
    import qpsolvers

    try:
        return one_of("solver", name, [EXACT, *qpsolvers.available_solvers])
    except InputError as error:
        raise InputError(f'{error}; add a back end with pip install "qpsolvers[NAME]"') from None


def solve_with(
    solver: str, rows: Array, target: Pair, weights: Pair, box: Box
) -> tuple[float, float, bool]:
    """`solve`, by a qpsolvers back end."""
    import qpsolvers

    # Back ends have absolute tolerances, so rows are normalised; a zero row is decided here.
    norms = np.hypot(rows[:, 0], rows[:, 1])
    live = norms > 1e-140
    solution = None
    if (rows[~live, 2] >= 0.0).all():
        unit = rows[live, :3] / norms[live, None]
        cost, limits = np.diag(weights), -unit[:, :2]
        if solver not in qpsolvers.dense_solvers:
            from scipy.sparse import csc_matrix

            cost, limits = csc_matrix(cost), csc_matrix(limits)
        solution = qpsolvers.solve_qp(
            cost,
            -np.multiply(weights, target),
            limits if len(unit) else None,
            unit[:, 2].copy() if len(unit) else None,
            lb=np.array([box[0], -box[2]]),
            ub=np.array([box[1], box[2]]),
            solver=solver,
            **({"primal_tol": 1e-10} if solver == "daqp" else {}),  # type: ignore[arg-type]
        )
    if solution is None or not np.isfinite(solution).all():
        return *least_violating(rows, target, weights, box), False
    return clip(solution[0], box[0], box[1]), clip(solution[1], -box[2], box[2]), True
