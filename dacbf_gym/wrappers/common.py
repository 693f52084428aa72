"""What the single and the vector wrappers share."""

from typing import Any

import gymnasium as gym
import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control import parameters as at
from dacbf_gym.files.errors import InputError

FLAGS = {
    "feasible": at.OUT_FEASIBLE,
    "intervened": at.OUT_INTERVENED,
    "shielded": at.OUT_SHIELDED,
    "guaranteed": at.OUT_GUARANTEED,
    "fell_back": at.OUT_FELL_BACK,
}
"""The booleans of `info["filter"]`, and where the kernel writes them."""
FILTER_FEATURES = 4
VOIDED = (
    "which would void the safety guarantee. Put that wrapper outside the filter: "
    "Wrapper(AdaptiveCBFFilter(env)), not AdaptiveCBFFilter(Wrapper(env))"
)
CHANGED_ON_THE_WAY = (
    f"a wrapper between the filter and the env changed or repeated the action, {VOIDED}"
)
_REPEATERS = ("MaxAndSkipObservation", "MaxAndSkipEnv", "RepeatAction", "StickyActionEnv")


def refuse_action_wrappers(env: Any, filter_type: type) -> None:
    """Raise if anything between here and the simulator is known to change actions."""
    changers = (gym.ActionWrapper, gym.vector.VectorActionWrapper, filter_type)
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        name = type(env).__name__
        if (
            isinstance(env, changers)
            or name in _REPEATERS
            or env.action_space != env.env.action_space
        ):
            raise InputError(f"{name} changes actions between the filter and the env, {VOIDED}")
        env = env.env


def widened(space: gym.Space[Any]) -> gym.spaces.Box:
    """`space` with room for `filter_features`."""
    if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1 or space.dtype.kind != "f":
        raise InputError(f"observe_filter needs a flat Box of floats as observation, got {space}")
    ones = np.ones(FILTER_FEATURES, space.dtype)
    return gym.spaces.Box(
        np.append(space.low, -ones), np.append(space.high, ones), dtype=space.dtype.type
    )


def with_filter_features(observation: Any, out: Array) -> Any:
    """Append γ / (1 + γ) for both gains, whether the filter intervened, and the correction / 3."""
    gamma = out[..., at.OUT_GAMMA0 : at.OUT_GAMMA1 + 1]
    effect = out[..., [at.OUT_INTERVENED, at.OUT_CORRECTION]] / (1.0, 3.0)
    parts = [observation, gamma / (1.0 + gamma), effect]
    return np.concatenate(parts, axis=-1, dtype=observation.dtype)
