"""The optimal-decay QP of Zeng et al. (2021), reduced to the two inputs.

    minimise  ‖u − u*‖²_W + penalty · Σ (sᵢ − 1)²   subject to   ψᵢ(u) + (sᵢ − 1) · decayᵢ ≥ 0

For a given u the best sᵢ is known, which leaves ‖u − u*‖²_W + Σ kᵢ min(ψᵢ(u), 0)² with
kᵢ = penalty / decayᵢ². That is convex and piecewise quadratic, and Newton's method ends on it.
"""

from dacbf_gym.arrays import Pair
from dacbf_gym.control.problem import Problem
from dacbf_gym.control.qp import Solution
from dacbf_gym.control.records import Row, Settings
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

_LEAST_DECAY = 1e-4  # a row with less than this is as good as a hard one


@kernel
def _quadratic(
    settings: Settings, rows: Records, target: Pair, a: float, w: float
) -> tuple[float, float, float, float, float]:
    """Half the cost's gradient (a, ω) and Hessian (aa, aω, ωω) at (a, ω)."""
    g_a, g_w = settings.weight_a * (a - target[0]), settings.weight_w * (w - target[1])
    h_aa, h_aw, h_ww = settings.weight_a, 0.0, settings.weight_w
    for i in range(len(rows)):
        row: Row = rows[i]
        psi = row.ca * a + row.cw * w + row.offset
        if psi < 0.0:
            k = settings.penalty / max(row.decay * row.decay, _LEAST_DECAY * _LEAST_DECAY)
            g_a, g_w = g_a + k * psi * row.ca, g_w + k * psi * row.cw
            h_aa, h_ww = h_aa + k * row.ca * row.ca, h_ww + k * row.cw * row.cw
            h_aw += k * row.ca * row.cw
    return g_a, g_w, h_aa, h_aw, h_ww


@kernel
def optimal_decay(settings: Settings, rows: Records, problem: Problem) -> Solution:
    """The optimum. There always is one."""
    target, (low, high, w_max) = problem.target, problem.box
    a, w = clip(target[0], low, high), clip(target[1], -w_max, w_max)
    for _ in range(50):
        g_a, g_w, h_aa, h_aw, h_ww = _quadratic(settings, rows, target, a, w)
        # The least of this quadratic on the box is at its centre, or else on one of the edges.
        det = h_aa * h_ww - h_aw * h_aw
        da, dw = (h_aw * g_w - h_ww * g_a) / det, (h_aw * g_a - h_aa * g_w) / det
        if not (low <= a + da <= high and abs(w + dw) <= w_max):
            da = dw = least = 0.0
            for edge in range(4):
                if edge < 2:
                    x = (high if edge else low) - a
                    y = clip(-(g_w + h_aw * x) / h_ww, -w_max - w, w_max - w)
                else:
                    y = (w_max if edge == 2 else -w_max) - w
                    x = clip(-(g_a + h_aw * y) / h_aa, low - a, high - a)
                change = x * (2.0 * (g_a + h_aw * y) + h_aa * x) + y * (2.0 * g_w + h_ww * y)
                if change < least:
                    da, dw, least = x, y, change
        if abs(da) + abs(dw) < 1e-10:
            break
        # Other rows may wake on the way there: bisect for the point at which the slope turns.
        near, far, share = 0.0, 1.0, 1.0
        for _ in range(50):
            g_a, g_w = _quadratic(settings, rows, target, a + share * da, w + share * dw)[:2]
            if g_a * da + g_w * dw > 1e-14:
                far = share
            elif share == 1.0:
                break
            else:
                near = share
            share = 0.5 * (near + far)
        a, w = clip(a + far * da, low, high), clip(w + far * dw, -w_max, w_max)
    return a, w, True
