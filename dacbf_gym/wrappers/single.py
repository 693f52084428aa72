"""The filter wrappers for one env."""

import copy
from collections.abc import Callable
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from dacbf_gym.adaptation.choosing import PredictorLike
from dacbf_gym.adaptation.given import GainsOf
from dacbf_gym.control.reasons import CODES, REASONS
from dacbf_gym.control.records import Decision
from dacbf_gym.envs.lidar import Lidar, lidar_for
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv, action_pair
from dacbf_gym.files.errors import InputError, detached, finite_array, number
from dacbf_gym.filters.options import FixedSettings
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.filters.shield_only import Method, ShieldFilter
from dacbf_gym.wrappers import common, vector
from dacbf_gym.wrappers.adapter import Adapter
from dacbf_gym.wrappers.disturbances import (
    broke_bound,
    check_maker,
    filter_for,
    fit_to_people,
    leaves_open,
)
from dacbf_gym.wrappers.model_watch import ModelWatch
from dacbf_gym.wrappers.recorders import step_with_penalty


class CBFFilter(FixedSettings, gym.Wrapper[Any, Any, Any, Any]):
    """Passes every action through a `SafetyFilter`.

    After a step, `info["filter"]` holds `action` (as applied), `gamma`, `correction`, `feasible`,
    `intervened`, `shielded`, `guaranteed` and `fell_back`; after a reset, `guaranteed` alone.
    Whenever `guaranteed` is False, `reason` says why.

    The filter takes over the noise and delay of `DynamicUnicycle2D-v0`. Where the layout has people,
    `velocity_error` defaults to 0.5 m/s, or to 2 m/s with a lidar. With an adapter, it compares
    each state with the one that it predicted, and warns once if they differ by more than its
    margin covers.

    Args:
        env: `DynamicUnicycle2D-v0`, or any env together with an `adapter`.
        make_filter: called with `robot=`, `dt=` and `options`.
        adapter: how to read and drive another simulator.
        sensing: "map", for a filter that is told the layout; or "lidar" or a `Lidar`, for one that
            sees a scan and nothing else.
        correction_penalty: the reward lost per step and unit of `correction`. SB3's `Monitor` and
            Gymnasium's `RecordEpisodeStatistics` count it, even from below the filter.
        observe_filter: append the gains and the last intervention to the observation.
        options: see `FilterOptions`.
    """

    _watch: ModelWatch | None = None
    _ended = _error_is_open = _among_people = False
    lidar: Lidar | None = None

    def __init__(
        self,
        env: gym.Env[Any, Any],
        make_filter: Callable[..., SafetyFilter],
        *,
        adapter: Adapter | None = None,
        sensing: str | Lidar = "map",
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
        self.lidar = lidar_for(sensing)
        if adapter is None:
            self.safety = filter_for(
                cast(Any, self._base).settings, make_filter, options, self.lidar
            )
            self._error_is_open = leaves_open(self.safety, make_filter, options)
            self._meet_people()
        elif self.lidar is not None:
            raise InputError(
                "with an adapter, leave out sensing= and let its obstacles return a Scan"
            )
        else:
            check_maker(make_filter)
            self.safety = make_filter(robot=adapter.robot, dt=adapter.dt, **options)
            self._watch = ModelWatch(self.safety)
        self.adapter = adapter
        self.correction_penalty = number("correction_penalty", correction_penalty, 0.0)
        self.observe_filter = observe_filter
        if observe_filter:
            self.observation_space = common.widened(env.observation_space)

    def _meet_people(self) -> None:
        self._among_people = people = self._base.has_people
        fit_to_people(self.safety, self._base.settings, people, self.lidar, self._error_is_open)

    def _seen(self) -> tuple[Any, ...]:
        """The last arguments of a filter call in our own env."""
        return self._base.index if self.lidar is None else (self._base.scan(self.lidar),)

    def _begin(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        self.safety.reset()
        self._ended = False
        if self._watch is not None:
            self._watch.reset()
        if self.adapter is None:
            self._meet_people()
            scene = self._base.measured_state, self._seen()[0]
        else:
            scene = self.adapter.state(self._base), self.adapter.obstacles(self._base)
        if self.observe_filter:
            observation = common.with_filter_features(observation, Decision.zeros())
        report: dict[str, Any] = {"guaranteed": self.safety.guarantees(*scene)}
        if not report["guaranteed"]:
            report["reason"] = self.safety.why_not(*scene)
        return observation, info | {"filter": report}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        return self._begin(*self.env.reset(seed=seed, options=options))

    def _filter(self, state: Any, action: Any) -> tuple[FilterResult, Any]:
        """The decision, and the action that carries it out."""
        base, adapter, robot = self._base, self.adapter, self.safety.robot
        if adapter is not None and adapter.to_control is not None and adapter.to_action is not None:
            if isinstance(self.action_space, gym.spaces.Box):
                action = finite_array("action", action, self.action_space.shape)
                action = np.clip(action, self.action_space.low, self.action_space.high)
            result = self.safety(state, adapter.to_control(base, action), adapter.obstacles(base))
            return result, adapter.to_action(base, result.control)
        if robot.drive == "differential":
            a, w = action_pair(action)
            asked = min(max(a, -1.0), 1.0) * robot.a_max, min(max(w, -1.0), 1.0) * robot.w_max
        else:
            shares = finite_array("action", action, (len(robot.input_limits),))
            asked = tuple((shares.clip(-1.0, 1.0) * robot.input_limits).tolist())
        if adapter is None:
            result = self.safety(state, asked, *self._seen())
            base.overlay = self.safety, result
        else:
            result = self.safety(state, asked, adapter.obstacles(base))
        if robot.drive != "differential":
            return result, (result.control / robot.input_limits).astype(np.float32)
        a, w = result.control.tolist()
        return result, np.array((a / robot.a_max, w / robot.w_max), np.float32)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        base, adapter = self._base, self.adapter
        if adapter is None:
            episode, steps, state = base.episode, base.last_command[0], base.measured_state
            if not episode:
                raise gym.error.ResetNeeded("call env.reset() first")
        else:
            state = copy.copy(detached(adapter.state(base)))  # the simulator may change it in place
        result, applied = self._filter(state, action)
        expected = [steps + 1.0, *applied.tolist()] if adapter is None else None
        penalty = self.correction_penalty and self.correction_penalty * result.correction
        outcome = (
            step_with_penalty(self.env, applied, penalty) if penalty else self.env.step(applied)
        )
        observation, reward, terminated, truncated, info = outcome
        # An Autoreset wrapper below begins a new episode in the step after the last.
        if base.episode != episode if adapter is None else self._ended and self._autoresets():
            observation, info = self._begin(observation, info)
            return observation, float(reward) + penalty, terminated, truncated, info
        if adapter is None and base.last_command != expected:
            raise InputError(common.CHANGED_ON_THE_WAY)

        decision = result.as_dict()
        if adapter is not None and self._watch is not None:
            self._ended = bool(terminated or truncated)
            self._watch.check(state, result.control, adapter.state(base), self._ended)
            if self._watch.tripped and decision["guaranteed"]:
                decision |= {"guaranteed": 0.0, "reason": CODES.OFF_MODEL}
        if (
            self._among_people
            and decision["guaranteed"]
            and broke_bound(self.safety, base.people_status, self.lidar)
        ):
            decision |= {"guaranteed": 0.0, "reason": CODES.BROKE_BOUND}
        info["filter"] = report = {name: decision[name] > 0.0 for name in common.FLAGS}
        report["action"], report["correction"] = applied, decision["correction"]
        report["gamma"] = np.array((decision["gamma0"], decision["gamma1"]))
        if decision["reason"]:
            report["reason"] = REASONS[decision["reason"]]
        if self.observe_filter:
            observation = common.with_filter_features(
                observation, result.values.view(Decision.dtype)[0]
            )
        return observation, reward, terminated, truncated, info

    def _autoresets(self) -> bool:
        env: Any = self.env
        while isinstance(env, gym.Wrapper) and not isinstance(env, gym.wrappers.Autoreset):
            env = env.env
        return isinstance(env, gym.Wrapper)


class FixedCBFFilter(CBFFilter, RecordConstructorArgs):
    """A CBF filter whose gains `gamma`, in 1/s, are constant or come from your function.

    See `CBFFilter` and `SafetyFilter.fixed` for the options.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        gamma: float | tuple[float, float] | GainsOf = (1.5, 1.5),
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


class ShieldWrapper(CBFFilter, RecordConstructorArgs):
    """The shield alone: it passes an action unchanged if a safe stop follows it, and otherwise brakes.

    It must be the last to change an action. So your own filter is either a wrapper outside it, as in
    `MyFilter(ShieldWrapper(env))`, or its `method`; see `ShieldFilter`. It takes the options of
    `CBFFilter`, and `info["filter"]` has the same keys but `gamma`. Given a vector env, it makes the
    batched twin.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if cls is ShieldWrapper and isinstance(env, gym.vector.VectorEnv):
            return vector.ShieldWrapper(env, *arguments, **options)
        return super().__new__(cls)

    def __init__(self, env: Any, method: Method | None = None, **options: Any) -> None:
        RecordConstructorArgs.__init__(self, method=method, _disable_deepcopy=True, **options)
        CBFFilter.__init__(self, env, ShieldFilter, method=method, **options)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = super().step(action)
        result[4]["filter"].pop("gamma", None)
        return result
