"""Telling users of torch that a filter passes no gradients."""

import sys
import warnings
from typing import Any


def _is_traced(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_traced, value))
    return getattr(value, "requires_grad", False) is True


def warn_of_gradients(*inputs: Any, stacklevel: int = 3) -> None:
    """If torch is recording a graph that one of these is part of."""
    torch = sys.modules.get("torch")
    if torch is not None and _is_traced(inputs) and torch.is_grad_enabled():
        message = (
            "a tensor requires a gradient, but none flows through this filter. To differentiate its "
            "QP, use dacbf_gym.nn.CBFLayer. Otherwise pass tensor.detach()."
        )
        warnings.warn(message, stacklevel=stacklevel)
