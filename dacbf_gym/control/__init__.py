"""The robot's dynamics, and the barrier, QP and shield of one filter step."""

from dacbf_gym.moved import old_names

__getattr__ = old_names(__name__)
