"""A stable-baselines3 `VecEnv` over the natively batched env. Importing this imports torch."""

import time
from dataclasses import fields
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from dacbf_gym.envs.settings import EnvSettings
from dacbf_gym.envs.vector import split_info
from dacbf_gym.files.errors import InputError
from dacbf_gym.filters.options import FilterOptions

_PER_SLOT = {"state": "state", "layout": "layouts"}
_SETTABLE = ("correction_penalty",)
"""The attributes of our env and filters that are read at every step."""
_OPTIONS = {field.name for field in fields(EnvSettings)} | set(FilterOptions.__annotations__)
_OPTIONS |= {"layout", "max_episode_steps", "gamma", "predictor", "selector", "tabulate"}


def _with_masks(infos: dict[str, Any], count: int) -> dict[str, Any]:
    """Gymnasium lets a key go without its `_key` mask, which means that every slot has it."""
    filled = dict(infos)
    for key, value in infos.items():
        if key[0] != "_":
            if isinstance(value, dict):
                filled[key] = _with_masks(value, count)
            if f"_{key}" not in infos:
                filled[f"_{key}"] = np.ones(count, bool)
    return filled


def _is_statistics(value: Any) -> bool:
    """Whether this is what `RecordEpisodeStatistics` adds, under whichever key."""
    return isinstance(value, dict) and value.keys() == {"r", "l", "t"}


class SB3VecEnv(VecEnv):
    """Gives a Gymnasium vector env, filtered or not, SB3's rules.

    An ended slot is reset within the same step. Its info then describes the step that ended it,
    with `terminal_observation` and `TimeLimit.truncated`, and the new episode's info goes to
    `reset_infos`. It also has `episode`, from which SB3 logs returns and lengths, so no `VecMonitor`
    is needed.
    """

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv):
            raise InputError("SB3VecEnv needs a vector env from gym.make_vec")
        self.envs = envs
        self._added: set[str] = set()  # the attributes that came from `set_attr`
        self._same_step = envs.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        self._sums, self._made = np.zeros((envs.num_envs, 2)), time.time()  # reward and steps
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        # `VecVideoRecorder` reads this. A frame per step makes the video run in real time.
        dt = getattr(envs.unwrapped, "dt", None)
        if rate := round(1.0 / dt, 6) if dt else envs.metadata.get("render_fps"):
            self.metadata["render_fps"] = rate

    def _split(self, infos: dict[str, Any]) -> list[dict[str, Any]]:
        return split_info(_with_masks(infos, self.num_envs), self.num_envs)

    def reset(self) -> Any:
        if any(self._options):
            raise InputError("the batched env takes no reset options; pass them to gym.make_vec")
        seeds: Any = self._seeds
        observations, infos = self.envs.reset(seed=seeds)
        self.reset_infos = self._split(infos)
        self._reset_seeds()
        self._sums[:] = 0.0
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, batched = self.envs.step(self._actions)
        done = terminated | truncated
        self._sums[:, 0] += rewards
        self._sums[:, 1] += 1.0
        last, last_infos = batched.pop("final_obs", observations), batched.pop("final_info", None)
        infos = starts = self._split(batched)
        if done.any():
            if self._same_step:
                # Wrappers report on an ended episode beside the next one's first info.
                ends, infos = self._split(last_infos), list(starts)
                for i in np.flatnonzero(done):
                    infos[i] = starts[i] | ends[i]
                    starts[i] = {k: v for k, v in starts[i].items() if not _is_statistics(v)}
            else:
                observations, batched = self.envs.reset(options={"reset_mask": done.copy()})
                starts = self._split(batched)
            for i in np.flatnonzero(done):
                infos[i]["terminal_observation"], self.reset_infos[i] = last[i], starts[i]
                (total, length), self._sums[i] = self._sums[i].tolist(), 0.0
                episode = {"r": total, "l": int(length), "t": time.time() - self._made}
                infos[i].setdefault("episode", episode)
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

    def _stored_as(self, name: str) -> str:
        own = _PER_SLOT.get(name, name)
        return own if hasattr(self._owner(own), own) else name

    def has_attr(self, attr_name: str) -> bool:
        name = self._stored_as(attr_name)
        return hasattr(self._owner(name), name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """A shared attribute once per slot; `state` and `layout` are each slot's own."""
        name = self._stored_as(attr_name)
        value = getattr(self._owner(name), name)
        if name != _PER_SLOT.get(attr_name):
            return [value for _ in self._get_indices(indices)]
        if len(value) < self.num_envs:
            raise gym.error.ResetNeeded(f"each slot gets its {attr_name} at reset(); call it first")
        return [value[i % self.num_envs] for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set it for all slots. What the env or filter reads only when it is made is refused."""
        self._require_all(indices)
        owner = self._owner(attr_name)
        if hasattr(owner, attr_name):
            fixed = type(owner).__module__.startswith("dacbf_gym.") and attr_name not in _SETTABLE
            fixed &= attr_name not in self._added
        else:
            fixed = attr_name in _OPTIONS or attr_name in _SETTABLE
        if fixed:
            raise InputError(
                f"setting {attr_name!r} would have no effect, as the batched env and its filter "
                "are configured when they are made; make new ones, and pass them to model.set_env"
            )
        setattr(owner, attr_name, value)
        self._added.add(attr_name)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call the method once, for all slots."""
        self._require_all(indices)
        return [getattr(self._owner(method_name), method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
