"""An upper bound on how fast the predicted Φ can change with the state."""

import math

import numpy as np

from dacbf_gym.adaptation.features import FEATURE_COUNTS
from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.adaptation.scales import natural_rate
from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import INFLATION
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import InputError, one_of
from dacbf_gym.paper.certify.domain import OperatingDomain


def _scaled_slopes(domain: OperatingDomain, contact: float, robot: Robot, gain: float) -> Array:
    """The slopes of the "scaled" features, for gains up to `gain`.

    Each triple bounds the derivatives by gap, v and bearing. As in `features.encounter`, d is the
    centre distance over `contact`, and P = a_max (cos + 0.05) + v ω_max sin is the inputs' reach.
    """
    near, far = (1.0 + gap / contact for gap in domain.gap)
    a, w, v = robot.a_max, robot.w_max, domain.speed[1]
    room = (near - 1.0 + 0.02) * contact  # the least padded gap, m
    push = max(a, v * w)  # at least |∂P / ∂bearing|

    # asinh x, with x = k v cos · d / (d² − q). Its slope is at most that of x.
    k, q = 2.0 / (contact * natural_rate(a, w, robot.v_max, contact)), INFLATION - 0.02
    h = near**2 - q
    gate = k * v * (near**2 + q) / (h**2 * contact), k * near / h, k * v * near / h

    # asinh y, with y = v² cos² / (padded gap · P), where cos / P ≤ 1 / a_max.
    y = v**2 / (room * a)
    braking = min(y, 1.0) / room, 2.0 * y / v, y * (2.0 + push / a)

    # asinh(ψ / A), with A = 2 d P / contact. Its slope is at most |∇ψ| / A + |∇ ln A|.
    reach = a * (math.cos(domain.bearing[1]) + 0.05)
    reach += domain.speed[0] * w * math.sin(domain.bearing[0])
    closing = 2.0 * v / (near * contact)
    strain = (
        max(gain * closing, gain**2) / reach + 1.0 / (near * contact),
        (max(closing, 2.0 * gain) + w) / reach,
        (2.0 * gain * v + push) / reach,
    )
    moving = [1.0 / room, 1.0 / robot.v_max, 1.0, 1.0, math.hypot(1.0 / contact, far)]
    of_robot_and_gains = [0.0] * 8
    return np.array(
        [*moving, math.hypot(*gate), math.hypot(*braking), *of_robot_and_gains, math.hypot(*strain)]
    )


def feature_slopes(
    kind: str,
    domain: OperatingDomain,
    contact: float,
    robot: Robot | None = None,
    largest_gain: float | None = None,
) -> Array:
    """Per feature of `network_inputs`, a bound on its gradient's norm in (gap, v, bearing).

    Only the "scaled" features depend on the `robot` that the network sees, and on the gains.
    """
    if one_of("feature set", kind, FEATURE_COUNTS) == "paper":
        return np.array([1.0, 1.0, 1.0, 1.0, 0.0, 0.0])
    if kind == "scaled":
        if robot is None or largest_gain is None:
            raise InputError("the slopes of the scaled features need a robot and the largest gain")
        return _scaled_slopes(domain, contact, robot, largest_gain)
    near, far, v = domain.gap[0] + contact, domain.gap[1] + contact, domain.speed[1]
    inflated = INFLATION * contact**2
    h = near**2 - inflated
    offset = math.hypot(1.0, far) / contact
    closing = math.hypot(2 * v * (near**2 + inflated) / h**2, 2 * near / h, 2 * v * near / h)
    return np.array([0.5 / math.sqrt(domain.gap[0]), 1, 1, 1, 0, 0, 0, 0, offset, closing])


def lipschitz_bound(
    predictor: Predictor, domain: OperatingDomain, contact: float, largest_gain: float | None = None
) -> float:
    """The features' slope times the product of the layers' spectral norms, averaged over members.

    It holds for gains up to `largest_gain`; by default, the top of the predictor's range.
    """
    fitted = predictor.domain
    gain = largest_gain or fitted.gamma[1]
    slopes = feature_slopes(predictor.features, domain, contact, fitted.robot, gain)
    slopes = slopes / predictor.tensors["input_std"]
    weights = [weight.astype(np.float64) for weight, _ in predictor.layers]
    weights[-1] = weights[-1][..., :1]
    norms = np.prod([np.linalg.norm(weight, 2, axis=(1, 2)) for weight in weights], axis=0)
    return float(np.linalg.norm(slopes) * norms.mean() * predictor.tensors["label_std"][0])
