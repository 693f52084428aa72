"""Gymnasium wrappers over `SafetyFilter`. The filters' batched twins are in `wrappers.vector`."""

from dacbf_gym.wrappers import vector
from dacbf_gym.wrappers.adapter import Adapter
from dacbf_gym.wrappers.conversion import register_conversions
from dacbf_gym.wrappers.costs import SafetyCost, SixValueStep, VectorSafetyCost, VectorSixValueStep
from dacbf_gym.wrappers.single import AdaptiveCBFFilter, CBFFilter, FixedCBFFilter, ShieldWrapper

__all__ = [
    "Adapter",
    "AdaptiveCBFFilter",
    "CBFFilter",
    "FixedCBFFilter",
    "SafetyCost",
    "ShieldWrapper",
    "SixValueStep",
    "VectorSafetyCost",
    "VectorSixValueStep",
    "vector",
]

register_conversions()
