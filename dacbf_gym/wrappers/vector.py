"""The filter wrappers for the natively batched env."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from dacbf_gym.adaptation.choosing import PredictorLike
from dacbf_gym.adaptation.given import GainsOf
from dacbf_gym.arrays import Array
from dacbf_gym.control.reasons import CODES, REASONS
from dacbf_gym.control.records import Decision
from dacbf_gym.envs.bodies import extras_in
from dacbf_gym.envs.lidar import Lidar, lidar_for
from dacbf_gym.envs.vector import DynamicUnicycle2DVectorEnv, Info, Mask, every, masked, only
from dacbf_gym.files.errors import InputError, number
from dacbf_gym.filters.batch import FilterBatch, World
from dacbf_gym.filters.options import FixedSettings
from dacbf_gym.filters.pickles import upgraded_lasting
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.filters.shield_only import Method, ShieldFilter
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.geometry.shapes import Shape
from dacbf_gym.jit.records import Records
from dacbf_gym.wrappers import common
from dacbf_gym.wrappers.disturbances import broke_bound, filter_for, fit_to_people, leaves_open
from dacbf_gym.wrappers.recorders import step_with_penalty

_REASONS = np.array([REASONS.get(code) for code in range(len(REASONS) + 1)], object)


class CBFFilter(FixedSettings, VectorWrapper):
    """The batched twin of `wrappers.CBFFilter`. Each slot has its own filter state."""

    lidar: Lidar | None = None
    _error_is_open = _among_people = False

    def __init__(
        self,
        env: VectorEnv,
        make_filter: Callable[..., SafetyFilter],
        *,
        sensing: str | Lidar = "map",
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
        self.lidar = lidar_for(sensing)
        self.safety = filter_for(base.settings, make_filter, options, self.lidar)
        self._error_is_open = leaves_open(self.safety, make_filter, options)
        self._meet_people()
        self.correction_penalty = number("correction_penalty", correction_penalty, 0.0)
        self.observe_filter = observe_filter
        if observe_filter:
            self.single_observation_space = common.widened(env.single_observation_space)
            self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        self._batch = FilterBatch(self.safety, env.num_envs)
        self._out = Decision.zeros(env.num_envs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_batch" not in state:  # pickled by an earlier release
            parts = [vars(self).pop(name) for name in ("_memories", "_pending") if name in state]
            old = np.hstack(
                [part.view(np.float64).reshape(len(part), -1) for part in parts if part.size]
            )
            self._batch, self._out = FilterBatch(self.safety, len(old)), Decision.zeros(len(old))
            self._batch.lasting[:] = upgraded_lasting(old, self.safety.options.delay)
            if (tracks := vars(self).pop("_seen", None)) is not None:
                self._batch.tracks = tracks

    def _meet_people(self) -> None:
        """The slots share one filter, which allows for people from the first that any slot has."""
        base = self._base
        if not self._among_people and base.has_people:
            self._among_people = True
            fit_to_people(self.safety, base.settings, True, self.lidar, self._error_is_open)

    def _begin(self, fresh: Mask) -> None:
        """Forget the ended episodes, and judge the new starts."""
        (places,) = fresh.nonzero()
        if len(places):
            self._meet_people()
            self._batch.reset(places)
            self._out[places], starts = 0, self._batch.judge_starts(*self._scene(places))
            for name in ("guaranteed", "reason"):
                self._out[name][places] = starts[name]

    def _scene(self, places: Any) -> tuple[Array, World]:
        """These robots' measured states and obstacles, and the count and largest radius of those."""
        base = self._base
        slots = base.records
        states, task = base.whole(slots["measured"])[places], slots["task"]
        if self.lidar is None:
            worlds = base.worlds if len(base.worlds) == 1 else base.worlds[places]
            counts, largest = task["obstacle_count"][places], task["largest_radius"][places]
            return states, (worlds, counts.astype(np.int64), largest.copy())
        scans = (base.scan(i, self.lidar) for i in np.arange(self.num_envs)[places].tolist())
        seen = [
            self.safety._scans.outline(*each).copy() for each in zip(states, scans, strict=True)
        ]
        counts = np.array([len(rows) for rows in seen], np.int64)
        worlds = np.empty((len(seen), counts.max(), Shape.size))
        for plane, rows in zip(worlds, seen, strict=True):
            plane[: len(rows)] = rows
        return states, (worlds, counts, np.full(len(seen), UNINDEXED))

    def _report(self, applied: Any, stepped: Mask, present: Mask) -> Info:
        out = only(self._out, present)
        flags = {name: out[name] > 0.0 for name in common.FLAGS}
        report = masked({"guaranteed": flags.pop("guaranteed")}, present)
        if np.count_nonzero(unpromised := present & ~report["guaranteed"]):
            report |= masked({"reason": _REASONS[out["reason"].astype(int)]}, unpromised)
        if np.count_nonzero(stepped):
            action = applied if every(stepped) else applied * stepped[:, None]
            gamma = np.empty((self.num_envs, 2))
            gamma[:, 0], gamma[:, 1] = out["gamma0"], out["gamma1"]
            values = {"action": action, "gamma": gamma, "correction": out["correction"].copy()}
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

    @property
    def decisions(self) -> Records:
        """Each robot's latest `Decision`."""
        return self._out

    def decide(self, actions: Array, skip: Mask) -> Any:
        """Filter valid actions for all robots but those in `skip`, and return what to apply."""
        states, world = self._scene(slice(None))
        controls, limits = actions.clip(-1.0, 1.0), self._base.robot.input_limits
        for column, limit in enumerate(limits):  # NumPy broadcasts rows of two slowly
            controls[:, column] *= limit
        if self._among_people and self.lidar is None:
            self._batch.watch(int(self._base.records["people_status"]["count"].max()))
        self._out = out = self._batch.step(states, controls, world, skip)
        applied = np.empty(controls.shape, np.float32)
        applied[:, 0], applied[:, -1] = out["a"] / limits[0], out["w"] / limits[-1]
        if len(limits) > 2:
            applied[:, 1] = np.where(skip, 0.0, self._batch.sideways / limits[1])
        return applied

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        base = self._base
        fresh, sent = base.finished.copy(), base.records["sent"]
        applied, expected = self.decide(base.checked_actions(actions), fresh), sent["steps"] + 1.0
        if self.correction_penalty:
            penalties = self.correction_penalty * self._out["correction"]
            outcome = step_with_penalty(self.env, applied.copy(), penalties)
        else:
            outcome = self.env.step(applied.copy())
        observations, rewards, terminated, truncated, info = outcome
        if base.last_people_status is not None:
            broke = broke_bound(self.safety, base.last_people_status, self.lidar)
            broke &= self._out["guaranteed"] > 0.0
            self._out["guaranteed"][broke], self._out["reason"][broke] = 0.0, CODES.BROKE_BOUND

        if base.autoreset_mode is AutoresetMode.SAME_STEP and "final_info" in info:
            fresh = terminated | truncated
            info["final_info"] |= self._report(applied, fresh, fresh)
            for i in np.flatnonzero(fresh & self.observe_filter):
                info["final_obs"][i] = common.with_filter_features(
                    info["final_obs"][i], self._out[i]
                )
        steps, a, w = sent["steps"], sent["a"], sent["w"]
        if base.robot.drive == "omni":
            expected[extras_in(base.slots)["sent"] != applied[:, 1]] = np.nan
        if not every(fresh | (steps == expected) & (a == applied[:, 0]) & (w == applied[:, -1])):
            raise InputError(common.CHANGED_ON_THE_WAY)
        self._begin(fresh)
        info |= self._report(applied, ~fresh, np.ones(self.num_envs, bool))
        return self._observed(observations), rewards, terminated, truncated, info


class FixedCBFFilter(CBFFilter):
    """The batched twin of `wrappers.FixedCBFFilter`."""

    def __init__(
        self,
        env: VectorEnv,
        gamma: float | tuple[float, float] | GainsOf = (1.5, 1.5),
        **options: Any,
    ) -> None:
        super().__init__(env, SafetyFilter.fixed, gamma=gamma, **options)


class AdaptiveCBFFilter(CBFFilter):
    """The batched twin of `wrappers.AdaptiveCBFFilter`."""

    def __init__(
        self, env: VectorEnv, predictor: PredictorLike = "curated", **options: Any
    ) -> None:
        super().__init__(env, SafetyFilter.adaptive, predictor=predictor, **options)


class ShieldWrapper(CBFFilter):
    """The batched twin of `wrappers.ShieldWrapper`. A `method` is called once for each robot."""

    def __init__(self, env: VectorEnv, method: Method | None = None, **options: Any) -> None:
        super().__init__(env, ShieldFilter, method=method, **options)

    def _report(self, applied: Any, stepped: Mask, present: Mask) -> Info:
        info = super()._report(applied, stepped, present)
        info["filter"].pop("gamma", None), info["filter"].pop("_gamma", None)
        return info
