"""Two small functions that kernels everywhere use."""

import math

from dacbf_gym.jit.kernel import kernel


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def wrap_angle(angle: float) -> float:
    """The same direction in [-π, π]."""
    if -math.pi <= angle <= math.pi:
        return angle
    return (angle + math.pi) % (2.0 * math.pi) - math.pi
