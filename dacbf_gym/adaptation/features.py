"""What the network sees. Training and run time both call `network_inputs`."""

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import INFLATION

INPUT_COLUMNS = ("distance", "velocity", "theta", "gamma0", "gamma1", "obstacle_radius")
"""A situation: centre distance (m), speed (m/s), bearing (rad), gains (1/s) and radius (m)."""
FEATURE_COUNTS = {"paper": 6, "geometric": 10}


def network_inputs(kind: str, situations: Array, robot_radius: float) -> Array:
    """Features (n, k) of situations (n, 6), whose columns are `INPUT_COLUMNS`.

    "paper" is d, v, sin Δθ, cos Δθ, γ0, γ1. "geometric" builds in the two symmetries (left and
    right, γ0 and γ1), sees the radius, and resolves small gaps and near misses.
    """
    distance, v, theta, gamma0, gamma1, radius = situations.T
    if kind == "paper":
        return np.column_stack([distance, v, np.sin(theta), np.cos(theta), gamma0, gamma1])
    contact = radius + robot_radius
    gap = np.maximum(distance - contact, 0.0)
    sin, cos = np.abs(np.sin(theta)), np.cos(theta)
    # −ḣ / h: how fast the barrier is being used up.
    closing = 2.0 * v * distance * cos / np.maximum(distance**2 - INFLATION * contact**2, 1e-3)
    return np.column_stack(
        [
            np.sqrt(gap),
            v,
            sin,
            cos,
            np.log(np.minimum(gamma0, gamma1)),
            np.log(np.maximum(gamma0, gamma1)),
            np.log(contact),
            np.log(1.0 / gamma0 + 1.0 / gamma1),
            np.tanh(distance * sin / contact),
            np.arcsinh(closing),
        ]
    )
