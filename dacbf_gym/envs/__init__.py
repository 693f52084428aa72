"""The env and its batched twin."""

from dacbf_gym.moved import old_names

__getattr__ = old_names(__name__)
