"""What the single and the vector wrappers share."""

from typing import Any

import gymnasium as gym
import numpy as np

from dacbf_gym.files.errors import InputError
from dacbf_gym.jit.records import Records

FLAGS = ("feasible", "intervened", "shielded", "guaranteed", "fell_back")
"""The booleans of `info["filter"]`."""
FILTER_FEATURES = 4
VOIDED = (
    "which would void the safety guarantee. Put that wrapper outside the filter, so that the shield "
    "acts last: Wrapper(AdaptiveCBFFilter(env)) or Wrapper(ShieldWrapper(env)), not the other way round"
)
CHANGED_ON_THE_WAY = (
    f"a wrapper between the filter and the env changed or repeated the action, {VOIDED}"
)
_REPEATERS = (
    "MaxAndSkipObservation",
    "MaxAndSkipEnv",
    "RepeatAction",
    "StickyActionEnv",
    "HoldAction",
)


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
    """`space` widened by `filter_features`."""
    if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1 or space.dtype.kind != "f":
        raise InputError(f"observe_filter needs a flat Box of floats as observation, got {space}")
    ones = np.ones(FILTER_FEATURES, space.dtype)
    return gym.spaces.Box(
        np.append(space.low, -ones), np.append(space.high, ones), dtype=space.dtype.type
    )


def with_filter_features(observation: Any, decision: Records) -> Any:
    """Append γ / (1 + γ) for both gains, whether the filter intervened, and the correction / 3."""
    gains = (decision[name] / (1.0 + decision[name]) for name in ("gamma0", "gamma1"))
    features = np.stack([*gains, decision["intervened"], decision["correction"] / 3.0], axis=-1)
    return np.concatenate([observation, features], axis=-1, dtype=observation.dtype)
