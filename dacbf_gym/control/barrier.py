"""The second-order control barrier function of an obstacle, and the safety loss Φ built on it."""

import math

from dacbf_gym.geometry.near import Near, NearShape
from dacbf_gym.geometry.outlines import relative
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.seams import overrides, seam

INFLATION = 1.01
LAMBDA1, LAMBDA2, BETA1, BETA2 = 0.4, 0.1, 100.0, 2.5


@kernel
def barrier(ahead: float, left: float, v: float, contact: float) -> tuple[float, float]:
    """h = ‖p − p_obs‖² − 1.01 R² and ḣ.

    The obstacle's centre is `ahead` of and `left` of the robot; R = `contact` is the sum of radii.
    """
    return ahead * ahead + left * left - INFLATION * contact * contact, -2.0 * v * ahead


@kernel
def constraint(
    ahead: float, left: float, v: float, contact: float, gamma0: float, gamma1: float
) -> tuple[float, float, float]:
    """(c_a, c_ω, ψ₀) in ψ = ḧ + (γ0 + γ1) ḣ + γ0 γ1 h = c_a a + c_ω ω + ψ₀."""
    h, h_dot = barrier(ahead, left, v, contact)
    at_rest = 2.0 * v * v + (gamma0 + gamma1) * h_dot + gamma0 * gamma1 * h
    return -2.0 * ahead, -2.0 * v * left, at_rest


@seam(Near)
def constraint_of(obstacle: Near, v: float) -> tuple[float, float, float]:
    """`constraint` for a near obstacle that has its gains."""
    ahead, left, contact = obstacle.ahead, obstacle.left, obstacle.contact
    return constraint(ahead, left, v, contact, obstacle.gamma0, obstacle.gamma1)


@overrides(constraint_of, NearShape)
def _constraint_of_shape(obstacle: NearShape, v: float) -> tuple[float, float, float]:
    """ψ₀ takes the relative velocity. On a face the nearest point slides along with the robot, so
    only the velocity across the face adds to ḧ."""
    ahead, left, (on, aside, speed) = obstacle.ahead, obstacle.left, relative(obstacle, v)
    at_rest = constraint(on, aside, speed, obstacle.contact, obstacle.gamma0, obstacle.gamma1)[2]
    if obstacle.on_face:
        at_rest -= 2.0 * v * v * left * left / max(ahead * ahead + left * left, 1e-18)
    return -2.0 * ahead, -2.0 * v * left, at_rest


@kernel
def barrier_reach(v: float, a_max: float, w_max: float, gamma0: float, gamma1: float) -> float:
    """A distance beyond the inflated radius past which ψ ≥ 0 for every allowed input.

    At centre distance d, ψ ≥ γ0 γ1 (d² − ρ²) − 2 d (a_max + v ω_max + (γ0 + γ1) v) with
    ρ² = 1.01 R², and d² − ρ² ≥ d (d − ρ) once d ≥ ρ.
    """
    return 2.0 * (a_max + v * w_max + (gamma0 + gamma1) * v) / (gamma0 * gamma1)


@kernel
def least_admissible_gain(ahead: float, left: float, v: float, contact: float) -> float:
    """The least γ with ḣ + γ h ≥ 0. Only from such a state does ψ ≥ 0 keep h ≥ 0."""
    h, h_dot = barrier(ahead, left, v, contact)
    if h_dot >= 0.0:
        return 0.0
    return -h_dot / h if h > 0.0 else math.inf


@kernel
def safety_loss(gap: float, cos_bearing: float, psi: float) -> float:
    """Φ = λ1 exp(−λ2 ψ) / (β1 exp(−β2 (cos Δθ + 1)) d² + 1), with d the surface gap."""
    spread = BETA1 * math.exp(-BETA2 * (cos_bearing + 1.0)) * gap * gap + 1.0
    return LAMBDA1 * math.exp(-LAMBDA2 * psi) / spread
