"""The filter wrappers for one env."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from dacbf_gym.adaptation.shared import PredictorLike
from dacbf_gym.control import parameters as at
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv, action_pair
from dacbf_gym.files.errors import InputError, finite_array, number
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.wrappers import common
from dacbf_gym.wrappers.adapter import Adapter


class CBFFilter(gym.Wrapper[Any, Any, Any, Any]):
    """Passes every action through a `SafetyFilter`.

    After a step, `info["filter"]` holds `action` (as applied), `gamma`, `correction`, `feasible`,
    `intervened`, `shielded`, `guaranteed` and `fell_back`; after a reset, `guaranteed` alone.

    Args:
        env: `DynamicUnicycle2D-v0`, or any env together with an `adapter`.
        make_filter: called with `robot=`, `dt=` and `options`.
        adapter: how to read and drive another simulator.
        correction_penalty: the reward lost per step and unit of `correction`.
        observe_filter: append the gains and the last intervention to the observation.
        options: see `FilterOptions`.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        make_filter: Callable[..., SafetyFilter],
        *,
        adapter: Adapter | None = None,
        correction_penalty: float = 0.0,
        observe_filter: bool = False,
        **options: Any,
    ) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise InputError("for a vector env, use the wrappers in dacbf_gym.wrappers.vector")
        super().__init__(env)
        common.refuse_action_wrappers(env, CBFFilter)
        self._base: Any = env.unwrapped
        if adapter is None and not isinstance(self._base, DynamicUnicycle2DEnv):
            raise InputError(
                f"{type(self._base).__name__} is not DynamicUnicycle2D-v0; describe its state, "
                "obstacles and actions with adapter=dacbf_gym.wrappers.Adapter(...)"
            )
        model: Any = adapter or self._base
        self.safety = make_filter(robot=model.robot, dt=model.dt, **options)
        self.adapter = adapter
        self.correction_penalty = number("correction_penalty", correction_penalty, 0.0)
        self.observe_filter = observe_filter
        if observe_filter:
            self.observation_space = common.widened(env.observation_space)

    def _begin(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        self.safety.reset()
        if self.adapter is None:
            scene = self._base.measured_state, self._base.layout.obstacles
        else:
            scene = self.adapter.state(self._base), self.adapter.obstacles(self._base)
        if self.observe_filter:
            observation = common.with_filter_features(observation, np.zeros(at.OUT_SIZE))
        return observation, info | {"filter": {"guaranteed": self.safety.guarantees(*scene)}}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        return self._begin(*self.env.reset(seed=seed, options=options))

    def _filter(self, action: Any) -> tuple[FilterResult, Any]:
        """The decision, and the action that carries it out."""
        base, adapter, robot = self._base, self.adapter, self.safety.robot
        if adapter is not None and adapter.to_control is not None and adapter.to_action is not None:
            if isinstance(self.action_space, gym.spaces.Box):
                action = finite_array("action", action, self.action_space.shape)
                action = np.clip(action, self.action_space.low, self.action_space.high)
            control = adapter.to_control(base, action)
            result = self.safety(adapter.state(base), control, adapter.obstacles(base))
            return result, adapter.to_action(base, result.control)
        a, w = action_pair(action)
        asked = min(max(a, -1.0), 1.0) * robot.a_max, min(max(w, -1.0), 1.0) * robot.w_max
        if adapter is None:
            result = self.safety(base.measured_state, asked, *base.layout.index)
            base.overlay = self.safety, result
        else:
            result = self.safety(adapter.state(base), asked, adapter.obstacles(base))
        a, w = result.control.tolist()
        return result, np.array((a / robot.a_max, w / robot.w_max), np.float32)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        base, ours = self._base, self.adapter is None
        if ours:
            episode, (steps, _, _) = base.episode, base.last_command
            if not episode:
                raise gym.error.ResetNeeded("call env.reset() first")
        result, applied = self._filter(action)
        expected = [steps + 1.0, *applied.tolist()] if ours else None
        observation, reward, terminated, truncated, info = self.env.step(applied)
        if ours and base.episode != episode:  # an Autoreset wrapper below began a new episode
            observation, info = self._begin(observation, info)
            return observation, reward, terminated, truncated, info
        if ours and base.last_command != expected:
            raise InputError(common.CHANGED_ON_THE_WAY)

        out = result.values
        values = out.tolist()
        info["filter"] = report = {name: values[i] > 0.0 for name, i in common.FLAGS.items()}
        report["action"], report["correction"] = applied, values[at.OUT_CORRECTION]
        report["gamma"] = out[at.OUT_GAMMA0 : at.OUT_GAMMA1 + 1].copy()
        if self.correction_penalty:
            reward = float(reward) - self.correction_penalty * result.correction
        if self.observe_filter:
            observation = common.with_filter_features(observation, out)
        return observation, reward, terminated, truncated, info


class FixedCBFFilter(CBFFilter, RecordConstructorArgs):
    """A CBF filter with constant gains `gamma`, in 1/s. See `CBFFilter` for the options."""

    def __init__(
        self,
        env: gym.Env[Any, Any],
        gamma: float | tuple[float, float] = (1.5, 1.5),
        **options: Any,
    ) -> None:
        RecordConstructorArgs.__init__(self, gamma=gamma, _disable_deepcopy=True, **options)
        CBFFilter.__init__(self, env, SafetyFilter.fixed, gamma=gamma, **options)


class AdaptiveCBFFilter(CBFFilter, RecordConstructorArgs):
    """A CBF filter whose gains a predictor picks at every step.

    `predictor` is "curated", "uncurated" or a path written by `dacbf fit`. See `CBFFilter` and
    `SafetyFilter.adaptive` for the options.
    """

    def __init__(
        self, env: gym.Env[Any, Any], predictor: PredictorLike = "curated", **options: Any
    ) -> None:
        RecordConstructorArgs.__init__(self, predictor=predictor, _disable_deepcopy=True, **options)
        CBFFilter.__init__(self, env, SafetyFilter.adaptive, predictor=predictor, **options)
