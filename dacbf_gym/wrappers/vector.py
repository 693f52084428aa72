"""The filter wrappers for the natively batched env."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from dacbf_gym.adaptation.shared import PredictorLike
from dacbf_gym.control import parameters as at
from dacbf_gym.envs import stepping
from dacbf_gym.envs.vector import DynamicUnicycle2DVectorEnv, Info, Mask, masked
from dacbf_gym.files.errors import InputError, number
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.wrappers import common


class CBFFilter(VectorWrapper):
    """The batched twin of `wrappers.CBFFilter`. Each slot has its own filter state."""

    def __init__(
        self,
        env: VectorEnv,
        make_filter: Callable[..., SafetyFilter],
        *,
        correction_penalty: float = 0.0,
        observe_filter: bool = False,
        **options: Any,
    ) -> None:
        base = getattr(env, "unwrapped", env)
        if not isinstance(base, DynamicUnicycle2DVectorEnv):
            raise InputError(
                f"a vector filter needs the native env from gym.make_vec, not {type(base).__name__}; "
                "otherwise wrap each single env with the filters in dacbf_gym.wrappers"
            )
        super().__init__(env)
        common.refuse_action_wrappers(env, CBFFilter)
        self._base = base
        self.safety = make_filter(robot=base.robot, dt=base.dt, **options)
        self.correction_penalty = number("correction_penalty", correction_penalty, 0.0)
        self.observe_filter = observe_filter
        if observe_filter:
            self.single_observation_space = common.widened(env.single_observation_space)
            self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        self._limits = np.array([base.robot.a_max, base.robot.w_max])
        self._memories = np.tile(self.safety.new_memory(), (env.num_envs, 1))
        self._out = np.zeros((env.num_envs, at.OUT_SIZE))

    def _measured(self) -> Any:
        return self._base.slots[:, stepping.MEASURED : stepping.MEASURED + 4]

    def _begin(self, fresh: Mask) -> None:
        """Forget the ended episodes, and judge the new starts."""
        for i in np.flatnonzero(fresh).tolist():
            self._memories[i], self._out[i] = self.safety.new_memory(), 0.0
            scene = self._measured()[i], self._base.layouts[i].index[0]
            self._out[i, at.OUT_GUARANTEED] = self.safety.starts_safely(*scene)

    def _report(self, applied: Any, stepped: Mask, present: Mask) -> Info:
        out = self._out * present[:, None] if not present.all() else self._out
        flags = {name: out[:, i] > 0.0 for name, i in common.FLAGS.items()}
        report = masked({"guaranteed": flags.pop("guaranteed")}, present)
        if stepped.any():
            gamma = out[:, at.OUT_GAMMA0 : at.OUT_GAMMA1 + 1].copy()
            applied = applied if stepped.all() else applied * stepped[:, None]
            values = {
                "action": applied,
                "gamma": gamma,
                "correction": out[:, at.OUT_CORRECTION].copy(),
            }
            report |= masked(flags | values, stepped)
        return masked({"filter": report}, present)

    def _observed(self, observations: Any) -> Any:
        if self.observe_filter:
            return common.with_filter_features(observations, self._out)
        return observations

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        fresh = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        self._begin(fresh)
        return self._observed(observations), info | self._report(None, fresh & False, fresh)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        base = self._base
        controls = base.checked_actions(actions).clip(-1.0, 1.0) * self._limits
        fresh, expected = base.finished.copy(), base.slots[:, stepping.STEPS] + 1.0
        sizes = base.slots[:, stepping.LARGEST_RADIUS : stepping.OBSTACLE_COUNT + 1].copy()
        scene = self._measured().copy(), controls, base.worlds, sizes, fresh
        self._out = self.safety.batch(self._memories, *scene)
        applied = (self._out[:, : at.OUT_W + 1] / self._limits).astype(np.float32)
        observations, rewards, terminated, truncated, info = self.env.step(applied.copy())
        if self.correction_penalty:
            rewards = rewards - self.correction_penalty * self._out[:, at.OUT_CORRECTION]

        if base.autoreset_mode is AutoresetMode.SAME_STEP and "final_info" in info:
            fresh = terminated | truncated
            info["final_info"] |= self._report(applied, fresh, fresh)
            for i in np.flatnonzero(fresh & self.observe_filter):
                info["final_obs"][i] = common.with_filter_features(
                    info["final_obs"][i], self._out[i]
                )
        steps, a, w = base.slots[:, stepping.STEPS : stepping.SENT_W + 1].T
        if not (fresh | (steps == expected) & (a == applied[:, 0]) & (w == applied[:, 1])).all():
            raise InputError(common.CHANGED_ON_THE_WAY)
        self._begin(fresh)
        info |= self._report(applied, ~fresh, np.ones(self.num_envs, bool))
        return self._observed(observations), rewards, terminated, truncated, info


class FixedCBFFilter(CBFFilter):
    """The batched twin of `wrappers.FixedCBFFilter`."""

    def __init__(
        self, env: VectorEnv, gamma: float | tuple[float, float] = (1.5, 1.5), **options: Any
    ) -> None:
        super().__init__(env, SafetyFilter.fixed, gamma=gamma, **options)


class AdaptiveCBFFilter(CBFFilter):
    """The batched twin of `wrappers.AdaptiveCBFFilter`."""

    def __init__(
        self, env: VectorEnv, predictor: PredictorLike = "curated", **options: Any
    ) -> None:
        super().__init__(env, SafetyFilter.adaptive, predictor=predictor, **options)
