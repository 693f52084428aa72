"""Gymnasium wrappers over `SafetyFilter`. Their batched twins are in `wrappers.vector`."""

from dacbf_gym.wrappers import vector
from dacbf_gym.wrappers.adapter import Adapter
from dacbf_gym.wrappers.single import AdaptiveCBFFilter, CBFFilter, FixedCBFFilter, ShieldWrapper

__all__ = ["Adapter", "AdaptiveCBFFilter", "CBFFilter", "FixedCBFFilter", "ShieldWrapper", "vector"]
