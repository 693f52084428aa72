"""The two measures of uncertainty of an ensemble of Gaussians."""

import math
from statistics import NormalDist

import numpy as np

from dacbf_gym.arrays import Array

CVAR_LEVEL = 0.95


def jensen_renyi_divergence(mean: Array, std: Array) -> Array:
    """The mixture's quadratic Rényi entropy less its members' mean entropy.

    H₂(p) = −ln ∫ p², and ∫ Nᵢ Nⱼ = N(μᵢ − μⱼ; 0, σᵢ² + σⱼ²).

    Args:
        mean, std: shape (members, ..., outputs), of independent outputs.
    """
    variance = std[:, None] ** 2 + std[None] ** 2
    exponent = (mean[:, None] - mean[None]) ** 2 / variance + np.log(2.0 * math.pi * variance)
    log_overlap = -0.5 * exponent.sum(axis=-1)
    mixture = -np.log(np.exp(log_overlap).mean(axis=(0, 1)))
    return mixture + np.diagonal(log_overlap).mean(axis=-1)


def worst_cvar(mean: Array, std: Array, level: float = CVAR_LEVEL) -> Array:
    """The largest of the members' μ + σ pdf(z_α) / (1 − α). Members are on axis 0."""
    normal = NormalDist()
    return (mean + std * (normal.pdf(normal.inv_cdf(level)) / (1.0 - level))).max(axis=0)
