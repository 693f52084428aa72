"""The paper's inequalities, corrected, in closed form.

A cell is a box of states between `low` and `high`, arrays (..., 3) of gap, v and bearing ≤ π/2.
A single state is the cell with low = high, on which the bounds are exact.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import BETA1, BETA2, INFLATION, LAMBDA1, LAMBDA2
from dacbf_gym.control.robot import Robot


def denominator_range(least_gap: float, largest_gap: float) -> tuple[float, float]:
    """Proposition 1: D_min and D_max."""
    return BETA1 * math.exp(-2.0 * BETA2) * least_gap**2 + 1.0, BETA1 * largest_gap**2 + 1.0


def safety_loss_range(psi: float, d_min: float, d_max: float) -> tuple[float, float]:
    """Proposition 1: λ1 e^(−λ2 ψ) / D_max ≤ Φ ≤ λ1 e^(−λ2 ψ) / D_min, at one state."""
    numerator = LAMBDA1 * math.exp(-LAMBDA2 * psi)
    return numerator / d_max, numerator / d_min


def psi_error_bound(error: float, smaller_loss: float) -> float:
    """|ψ̂ − ψ| ≤ ln(1 + ε / min(Φ, Φ̂)) / λ2. The paper has Φ for the minimum, which fails if Φ̂ < Φ."""
    return math.log1p(error / smaller_loss) / LAMBDA2 if smaller_loss > 0.0 else math.inf


def selector_lipschitz(kappa: float, least_gain: float, largest_gain: float) -> float:
    """Lemma 1: L_M = κ · diam Γ."""
    return kappa * math.sqrt(2.0) * (largest_gain - least_gain)


def soft_max_gains(candidates: Array, preference: Array, kappa: float, loss: Array) -> Array:
    """The gains (..., 2) that the soft-max selector picks, given each candidate's Φ (..., k)."""
    scores = preference - kappa * np.logaddexp(0.0, np.clip(loss, 0.0, 1.0))
    weights = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return weights @ candidates / weights.sum(axis=-1, keepdims=True)


def invariance_probability(
    budget: float, lipschitz: float, sigma: float, widths: Array, candidates: int
) -> float:
    """Corollary 1 at its best radius r: 1 − 2 M |Γ| exp(−(ε* − L_e r)² / 2σ²), or 0 if negative."""
    if budget <= 0.0:
        return 0.0
    if math.isinf(budget):
        return 1.0
    radii = budget / lipschitz * np.linspace(0.001, 0.999, 999)
    log_balls = np.log(np.ceil(widths * math.sqrt(3.0) / (2.0 * radii[:, None]))).sum(axis=1)
    exponent = (
        math.log(2 * candidates) + log_balls - (budget - lipschitz * radii) ** 2 / (2 * sigma**2)
    )
    return -math.expm1(min(float(exponent.min()), 0.0)) + 0.0


@dataclass(frozen=True)
class BarrierBounds:
    """Bounds on the barrier over cells, for gains in [least_gain, largest_gain]²."""

    robot: Robot
    dt: float
    contact: float
    least_gain: float
    largest_gain: float

    def _terms(self, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
        """The least and largest h, then ḣ = −2 v d cos Δθ, with d between the centres."""
        near, far = low[..., 0] + self.contact, high[..., 0] + self.contact
        inflated = INFLATION * self.contact**2
        fastest = -2.0 * high[..., 1] * far * np.cos(low[..., 2])
        slowest = -2.0 * low[..., 1] * near * np.cos(high[..., 2])
        return near**2 - inflated, far**2 - inflated, fastest, slowest

    def psi(self, low: Array, high: Array, gamma: Array, best_input: bool = False) -> Array:
        """A lower bound on ψ at gains (..., 2): at u = 0 or, as μ, at the best allowed input."""
        h, _, h_dot, _ = self._terms(low, high)
        near, v = low[..., 0] + self.contact, low[..., 1]
        value = 2.0 * v**2 + gamma.sum(axis=-1) * h_dot + gamma.prod(axis=-1) * h
        if best_input:
            braking = np.minimum(self.robot.a_max, v / self.dt) * np.cos(high[..., 2])
            value = value + 2.0 * near * (braking + v * self.robot.w_max * np.sin(low[..., 2]))
        return value

    def psi_for_any_gains(self, low: Array, high: Array, best_input: bool = False) -> Array:
        """The same over all of Γ: ψ is bilinear in γ, so a corner is the worst."""
        corners = itertools.product((self.least_gain, self.largest_gain), repeat=2)
        return np.min([self.psi(low, high, np.array(g), best_input) for g in corners], axis=0)

    def psi_upper(self, low: Array, high: Array) -> Array:
        """An upper bound on ψ at u = 0 over all of Γ."""
        _, h, _, h_dot = self._terms(low, high)
        return 2.0 * high[..., 1] ** 2 + 2.0 * self.least_gain * h_dot + self.largest_gain**2 * h

    def gain_lipschitz(self, low: Array, high: Array) -> Array:
        """L_ψ = sup ‖∇_γ ψ‖, with ∇_γ ψ = (ḣ + γ1 h, ḣ + γ0 h). As L_g h = 0, it is also L_Ψ."""
        h_low, h_high, fastest, slowest = self._terms(low, high)
        extremes = np.abs([fastest + self.least_gain * h_low, slowest + self.largest_gain * h_high])
        return math.sqrt(2.0) * extremes.max(axis=0)

    def printed_gain_lipschitz(self, low: Array, high: Array) -> Array:
        """The paper's looser L_ψ ≤ 2|ḣ| + (2 γ_max + 1) |h|."""
        _, h, h_dot, _ = self._terms(low, high)
        return -2.0 * h_dot + (2.0 * self.largest_gain + 1.0) * h

    def admissible_gain(self, low: Array, high: Array) -> Array:
        """An upper bound on −ḣ / h, which the larger gain must reach."""
        h, _, h_dot, _ = self._terms(low, high)
        return -h_dot / h

    def psi_rate(self, largest_gap: float, top_speed: float) -> float:
        """V_ψ ≥ |dψ/dt| for one period from the domain, with input and gains held.

        With the obstacle at (A, L) in the robot's frame, Ȧ = ω L − v and L̇ = −ω A, and
        ψ = 2v² − 2aA − 2vωL − 2(γ0 + γ1) v A + γ0 γ1 h. Each term's derivative is bounded.
        """
        a, w, gain = self.robot.a_max, self.robot.w_max, self.largest_gain
        v = min(top_speed + a * self.dt, self.robot.v_max)
        d = largest_gap + self.contact + v * self.dt
        approach = v + w * d
        kinematic = 4 * v * a + 2 * a * approach + 2 * a * w * d + 2 * v * w * w * d
        return kinematic + 4 * gain * (a * d + v * approach) + 2 * gain**2 * v * d
