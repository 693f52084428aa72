"""Costs for constrained RL, and Safety-Gymnasium's step, which returns the cost beside the reward."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from dacbf_gym.arrays import Array
from dacbf_gym.envs.vector import Info, Mask, masked
from dacbf_gym.files.errors import InputError, detached, number, positive


def cost_keys(info: Info) -> list[str]:
    """Those of the cost and of its parts."""
    return [key for key in info if key == "cost" or key.startswith("cost_")]


def step_costs(info: Info, key: str = "cost") -> Array:
    """Each slot's cost for the step just taken. One that was reset at once has it in `final_info`."""
    costs = np.asarray(detached(info[key]), np.float64)
    if "final_info" in info:
        ended, last = info["_final_info"], info["final_info"].get(key, 0.0)
        return np.where(detached(ended), detached(last), costs)
    return costs


def _refuse_vector_env(env: Any, name: str) -> None:
    if isinstance(env, VectorEnv):
        raise InputError(f"for a vector env, use Vector{name}")


@dataclass(frozen=True)
class _Prices:
    nearness: float
    intervention: float
    within: float

    def __post_init__(self) -> None:
        positive("within", self.within)
        if not number("nearness", self.nearness, 0.0) + number(
            "intervention", self.intervention, 0.0
        ):
            raise InputError("give a weight to nearness, to intervention, or to both")

    def of(self, info: Info) -> Info:
        """The parts of the cost, for one env's info or a vector env's."""
        parts = {}
        if self.nearness:
            if "clearance" not in info:
                raise InputError('a cost for nearness needs info["clearance"], in m, from the env')
            depth = 1.0 - np.asarray(info["clearance"]) / self.within
            parts["cost_nearness"] = self.nearness * depth.clip(0.0, 1.0)
        if self.intervention:
            if "filter" not in info:
                raise InputError(
                    'a cost for intervention needs info["filter"]; put it outside a filter, as in '
                    "SafetyCost(AdaptiveCBFFilter(env), intervention=1)"
                )
            intervened = np.asarray(info["filter"].get("intervened", False))
            parts["cost_intervention"] = self.intervention * intervened
        return parts


class SafetyCost(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Adds to `info["cost"]`, which is otherwise 1 for a collision, and so always 0 behind a shield.

    The parts are also in `info["cost_nearness"]` and `info["cost_intervention"]`. Outside a hold, each
    decision is charged once, by its least clearance and by whether any of its steps was corrected.

    Args:
        nearness: the cost of a step at contact. It falls linearly to 0 at a clearance of `within` m.
        intervention: the cost of a step at which the filter changed the action.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        nearness: float = 0.0,
        intervention: float = 0.0,
        within: float = 0.3,
    ) -> None:
        _refuse_vector_env(env, "SafetyCost")
        RecordConstructorArgs.__init__(
            self, nearness=nearness, intervention=intervention, within=within
        )
        gym.Wrapper.__init__(self, env)
        self._prices, self._ended = _Prices(nearness, intervention, within), False

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        self._ended = False
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        # After an episode's end, a step is the reset of an Autoreset wrapper below, and is free.
        parts = {
            key: float(part) * (not self._ended) for key, part in self._prices.of(info).items()
        }
        info = info | parts | {"cost": info.get("cost", 0.0) + sum(parts.values())}
        self._ended = bool(terminated or truncated)
        return observation, reward, terminated, truncated, info


class VectorSafetyCost(VectorWrapper):
    """The batched twin of `SafetyCost`, for any autoreset mode. Resets cost nothing."""

    def __init__(
        self, env: VectorEnv, nearness: float = 0.0, intervention: float = 0.0, within: float = 0.3
    ) -> None:
        super().__init__(env)
        self._prices = _Prices(nearness, intervention, within)
        self._same_step = env.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
        self._ended = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        self._ended[(options or {}).get("reset_mask", slice(None))] = False
        return self.env.reset(seed=seed, options=options)

    def _charged(self, info: Info, stepped: Mask, present: Mask) -> Info:
        parts = {key: part * stepped for key, part in self._prices.of(info).items()}
        return info | masked(parts | {"cost": info.get("cost", 0.0) + sum(parts.values())}, present)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        fresh, self._ended = self._ended, terminated | truncated
        fresh = self._ended if self._same_step else fresh
        info = self._charged(info, ~fresh, np.ones(self.num_envs, bool))
        if "final_info" in info:
            info["final_info"] = self._charged(info["final_info"], fresh, fresh)
        return observations, rewards, terminated, truncated, info


class SixValueStep(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """`step` returns observation, reward, cost, terminated, truncated, info, as in Safety-Gymnasium.

    Gymnasium's wrappers expect five values, so this one goes outermost.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        _refuse_vector_env(env, "SixValueStep")
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, float(info["cost"]), terminated, truncated, info


class VectorSixValueStep(VectorWrapper):
    """The batched twin of `SixValueStep`. Over `NumpyToTorch`, the costs are a tensor too."""

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs = step_costs(info)
        if hasattr(rewards, "new_tensor"):
            costs = rewards.new_tensor(costs)
        return observations, rewards, costs, terminated, truncated, info
