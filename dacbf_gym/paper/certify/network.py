"""An upper bound on how fast the predicted Φ can change with the state."""

import math

import numpy as np

from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import INFLATION
from dacbf_gym.paper.certify.domain import OperatingDomain


def feature_slopes(kind: str, domain: OperatingDomain, contact: float) -> Array:
    """Per feature of `network_inputs`, a bound on its gradient's norm in (gap, v, bearing)."""
    if kind == "paper":
        return np.array([1.0, 1.0, 1.0, 1.0, 0.0, 0.0])
    near, far, v = domain.gap[0] + contact, domain.gap[1] + contact, domain.speed[1]
    inflated = INFLATION * contact**2
    h = near**2 - inflated
    offset = math.hypot(1.0, far) / contact
    closing = math.hypot(2 * v * (near**2 + inflated) / h**2, 2 * near / h, 2 * v * near / h)
    return np.array([0.5 / math.sqrt(domain.gap[0]), 1, 1, 1, 0, 0, 0, 0, offset, closing])


def lipschitz_bound(predictor: Predictor, domain: OperatingDomain, contact: float) -> float:
    """The features' slope times the product of the layers' spectral norms, averaged over members."""
    slopes = feature_slopes(predictor.features, domain, contact) / predictor.tensors["input_std"]
    weights = [weight.astype(np.float64) for weight, _ in predictor.layers]
    weights[-1] = weights[-1][..., :1]
    norms = np.prod([np.linalg.norm(weight, 2, axis=(1, 2)) for weight in weights], axis=0)
    return float(np.linalg.norm(slopes) * norms.mean() * predictor.tensors["label_std"][0])
