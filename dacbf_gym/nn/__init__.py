"""The barrier QP as a differentiable torch module. Importing this imports torch."""

from dacbf_gym.nn.layer import CBFLayer, LayerSolution

__all__ = ["CBFLayer", "LayerSolution"]
