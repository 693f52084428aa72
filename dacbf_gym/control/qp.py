"""An exact solver for the filter's QP, which has two variables.

    minimise  w_a (a − a*)² + w_ω (ω − ω*)²   subject to  ca · a + cw · ω + offset ≥ 0  and the box

Rows are added one at a time. If the optimum so far breaks the new row, the new optimum lies on
that row's line, where the problem has one variable and a closed form.
"""

import math
from typing import NamedTuple

from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.records import Row
from dacbf_gym.control.unicycle import Limits, stopping_input
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import entry, kernel
from dacbf_gym.jit.records import Records

Solution = tuple[float, float, bool]
"""a, ω, and whether they meet every row."""
EXACT = "exact"
"""The name of this solver."""
_TOLERANCE = 1e-12


class Box(NamedTuple):
    """The allowed inputs: a_low ≤ a ≤ a_high and |ω| ≤ w_max."""

    a_low: float
    a_high: float
    w_max: float


@kernel
def input_box(model: Limits, v: float, top: float) -> Box:
    """The inputs that respect the input limits and keep the next speed in [0, top]."""
    low = stopping_input(model, v)
    return Box(low, clip((top - v) / model.dt, low, model.a_max), model.w_max)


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
def _project(rows: Records, slack: float, target: Pair, weights: Pair, box: Box) -> Solution:
    """The optimum with every row loosened by `slack`, and whether there is one."""
    a_low, a_high, w_max = box
    a, w = clip(target[0], a_low, a_high), clip(target[1], -w_max, w_max)
    for i in range(len(rows)):
        ca, cw, offset = rows[i].ca, rows[i].cw, rows[i].offset + slack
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
            ja, jw, other = rows[j].ca, rows[j].cw, rows[j].offset + slack
            size = abs(ja) + abs(jw) + abs(other)
            low, high = _narrow(ja * a0 + jw * w0 + other, ja * da + jw * dw, size, low, high)
        if low > high:
            return a, w, False
        s = clip(0.0, low, high)
        a, w = clip(a0 + s * da, a_low, a_high), clip(w0 + s * dw, -w_max, w_max)
    return a, w, True


@kernel
def optimum(rows: Records, target: Pair, weights: Pair, box: Box) -> Solution:
    """The optimum or, if there is none, the input nearest the target whose worst violation is least.

    That violation is found by bisection, between one that some row must suffer on its own and the
    one at the clipped target.
    """
    a, w = clip(target[0], box.a_low, box.a_high), clip(target[1], -box.w_max, box.w_max)
    slack = low = high = 0.0
    for attempt in range(41):
        new_a, new_w, found = _project(rows, slack, target, weights, box)
        if attempt == 0:
            if found:
                return new_a, new_w, True
            for i in range(len(rows)):
                ca, cw, offset = rows[i].ca, rows[i].cw, rows[i].offset
                best = max(ca * box.a_low, ca * box.a_high) + abs(cw) * box.w_max
                low, high = max(low, -(best + offset)), max(high, -(ca * a + cw * w + offset))
            slack = low  # most often one row alone is to blame, and this is the answer
            continue
        if found:
            a, w, high = new_a, new_w, slack
        else:
            low = slack
        if high <= low:
            break
        slack = 0.5 * (low + high)
    return a, w, False


@entry
def _optimum(rows: Records, target: Pair, weights: Pair, box: Box) -> Solution:
    return optimum(rows, target, weights, box)


def solve(rows: Array, target: Pair, weights: Pair, box: tuple[float, float, float]) -> Solution:
    """`optimum` from Python, for plain rows that begin with ca, cw and offset."""
    records = Row.zeros(len(rows))
    records["ca"], records["cw"], records["offset"] = rows.T[:3]
    a, w, weight_a, weight_w, *limits = map(float, (*target, *weights, *box))
    return _optimum(records, (a, w), (weight_a, weight_w), Box(*limits))
