"""A stable-baselines3 `VecEnv` over the natively batched env. Importing this imports torch."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from dacbf_gym.envs.vector import split_info
from dacbf_gym.files.errors import InputError


class SB3VecEnv(VecEnv):
    """Gives a Gymnasium vector env, filtered or not, SB3's rules.

    An ended slot is reset within the same step. Its info then describes the step that ended it,
    with `terminal_observation` and `TimeLimit.truncated`, and the new episode's info goes to
    `reset_infos`.
    """

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv):
            raise InputError("SB3VecEnv needs a vector env from gym.make_vec")
        self.envs = envs
        self._same_step = envs.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        if any(self._options):
            raise InputError("the batched env takes no reset options; pass them to gym.make_vec")
        seeds: Any = self._seeds
        observations, infos = self.envs.reset(seed=seeds)
        self.reset_infos = split_info(infos, self.num_envs)
        self._reset_seeds()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, batched = self.envs.step(self._actions)
        done = terminated | truncated
        last, last_infos = batched.pop("final_obs", observations), batched.pop("final_info", None)
        infos = starts = split_info(batched, self.num_envs)
        if done.any():
            if self._same_step:
                ends = split_info(last_infos, self.num_envs)
                infos = [end if d else own for end, own, d in zip(ends, starts, done, strict=True)]
            else:
                observations, batched = self.envs.reset(options={"reset_mask": done.copy()})
                starts = split_info(batched, self.num_envs)
            for i in np.flatnonzero(done):
                infos[i]["terminal_observation"], self.reset_infos[i] = last[i], starts[i]
        for info, cut_short in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = cut_short
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Any:
        return self.envs.render()

    def _owner(self, name: str) -> Any:
        env: Any = self.envs
        while not hasattr(env, name) and isinstance(env, gym.vector.VectorWrapper):
            env = env.env
        return env

    def _require_all(self, indices: VecEnvIndices) -> None:
        if sorted(self._get_indices(indices)) != list(range(self.num_envs)):
            raise InputError("the slots of a batched env share one object; leave out `indices`")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """A shared attribute once per slot; `state` and `layout` are each slot's own."""
        per_slot = {"state": "state", "layout": "layouts"}.get(attr_name)
        value = getattr(self._owner(per_slot or attr_name), per_slot or attr_name)
        return [value[i] if per_slot else value for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call the method once, for all slots."""
        self._require_all(indices)
        return [getattr(self._owner(method_name), method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
