"""Episode statistics that are kept below a filter, where `make_vec_env` puts SB3's `Monitor`."""

import sys
from typing import Any

import gymnasium as gym

_GYMNASIUMS = gym.wrappers.RecordEpisodeStatistics, gym.wrappers.vector.RecordEpisodeStatistics


def step_with_penalty(env: Any, action: Any, penalty: Any) -> Any:
    """`env.step`, with the penalty taken off the reward and off every recorder's return below.

    A recorder closes its books within the step that ends an episode, so it is charged beforehand.
    """
    monitor = getattr(sys.modules.get("stable_baselines3.common.monitor"), "Monitor", ())
    inner, at_first_step = env, []
    while isinstance(inner, gym.Wrapper | gym.vector.VectorWrapper):
        recorder: Any = inner
        if isinstance(inner, _GYMNASIUMS):
            recorder.episode_returns = recorder.episode_returns - penalty
        elif isinstance(inner, monitor) and recorder.rewards:
            recorder.rewards[-1] -= penalty
        elif isinstance(inner, monitor):  # its list's length is the episode's, so it may not grow
            at_first_step.append(recorder)
        inner = inner.env
    observation, reward, *rest = env.step(action)
    for recorder in at_first_step:
        recorder.rewards[0] -= penalty
    return observation, reward - penalty, *rest
