"""The Lagrangian baseline of safe RL, as a wrapper that any on-policy algorithm can learn from."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from dacbf_gym.envs.vector import Info
from dacbf_gym.files.errors import number, whole
from dacbf_gym.wrappers.costs import step_costs
from dacbf_gym.wrappers.hold import Step


class LagrangianReward(VectorWrapper):
    """Gives the reward r − λ · `info["cost"]`, and adjusts λ by dual ascent.

    After every `period` actions, λ ← max(0, λ + rate · (J − limit)), where J is the mean cost of
    the episodes that have ended since the last change. One critic thus learns the whole
    Lagrangian, and none the cost alone.

    Attributes:
        multiplier: λ, which starts at 0.
    """

    def __init__(self, env: VectorEnv, rate: float, limit: float, period: int = 4096) -> None:
        super().__init__(env)
        self.rate, self.limit = number("rate", rate, 0.0), number("limit", limit, 0.0)
        self.period, self.multiplier = whole("period", period, 1), 0.0
        self._costs, self._actions = np.zeros(env.num_envs), 0
        self._ended: list[float] = []

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        self._costs[(options or {}).get("reset_mask", slice(None))] = 0.0
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs, done = step_costs(info), terminated | truncated
        rewards = rewards - self.multiplier * costs
        self._costs += costs
        self._ended += self._costs[done].tolist()
        self._costs[done] = 0.0
        self._actions += self.num_envs
        if self._actions >= self.period:
            excess = float(np.mean(self._ended)) - self.limit if self._ended else 0.0
            self.multiplier = max(self.multiplier + self.rate * excess, 0.0)
            self._actions, self._ended = 0, []
        return observations, rewards, terminated, truncated, info
