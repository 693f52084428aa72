"""Holding each action for several steps, while a filter below still acts at every one."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from dacbf_gym.arrays import Array
from dacbf_gym.control.records import Decision
from dacbf_gym.envs.records import CONTACTS
from dacbf_gym.envs.vector import DynamicUnicycle2DVectorEnv, Info, Mask, masked
from dacbf_gym.files.errors import InputError, whole
from dacbf_gym.wrappers import common
from dacbf_gym.wrappers.costs import cost_keys, step_costs
from dacbf_gym.wrappers.disturbances import broke_bound
from dacbf_gym.wrappers.vector import CBFFilter

MAX_HOLD = 1000
_AT_ANY_STEP = ("intervened", "shielded", "fell_back")
_AT_EVERY_STEP = ("feasible", "guaranteed")
_FACTS = {
    "is_success": "success",
    "collision": "collision",
    "out_of_bounds": "outside",
    "cost": "collision",
    "clearance": "clearance",
}
Step = tuple[Any, Array, Mask, Mask, Info]


class HoldAction(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Repeats each action for `steps` steps, or until the episode ends. It goes outside a filter.

    The reward and `cost` are summed, `clearance` is the least, `collision` and the kinds of contact
    say whether there was any, and `steps` counts the steps. In `info["filter"]`, `action`,
    `correction` and `gamma` are means; `guaranteed` and `feasible` held at every step, and the
    other flags at any.
    """

    def __init__(self, env: gym.Env[Any, Any], steps: int = 5) -> None:
        if isinstance(env, VectorEnv):
            raise InputError("for a vector env, use VectorHoldAction")
        RecordConstructorArgs.__init__(self, steps=steps)
        gym.Wrapper.__init__(self, env)
        self.steps = whole("steps", steps, 1, MAX_HOLD)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        total, infos = 0.0, []
        for _ in range(self.steps):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += float(reward)
            infos.append(info)
            if terminated or truncated:
                break
        events = dict.fromkeys(("collision", *CONTACTS), any)
        costs = dict.fromkeys(cost_keys(info), sum)
        info = _combined(infos, clearance=min, **costs, **events) | {"steps": len(infos)}
        if "filter" in info:
            rules: Info = dict.fromkeys(("action", "correction", "gamma"), _mean)
            rules |= dict.fromkeys(_AT_ANY_STEP, any) | dict.fromkeys(_AT_EVERY_STEP, all)
            info["filter"] = _combined([each.get("filter", {}) for each in infos], **rules)
        return observation, total, terminated, truncated, info


def _mean(values: list[Any]) -> Any:
    return sum(values) / len(values)


def _combined(infos: list[Info], **rules: Any) -> Info:
    """Each key's latest value, or what its rule makes of all its values."""
    latest = {key: value for info in infos for key, value in info.items()}
    for key in rules.keys() & latest.keys():
        latest[key] = rules[key]([info[key] for info in infos if key in info])
    return latest


def _restricted(info: Info, slots: Mask) -> Info:
    """A copy of a vector info that only these slots have. The others' values are zero."""
    kept: Info = {}
    for key, value in info.items():
        if isinstance(value, dict):
            kept[key] = _restricted(value, slots)
        else:
            kept[key] = value.copy()
            kept[key][~slots] = 0
    return kept


class VectorHoldAction(VectorWrapper):
    """The batched twin of `HoldAction`. A robot whose episode ends waits for the others.

    Directly around the batched env or its filter, the inner steps build no info and cost little
    more than their kernels. Around any other wrapper it calls `step` for each, and its info then
    has the env's keys and the costs alone. `info["filter"]` has no `reason`.

    It resets as the env does, in the next step or in the same one. It refuses the mode `DISABLED`.
    """

    def __init__(self, env: VectorEnv, steps: int = 5) -> None:
        base = getattr(env, "unwrapped", env)
        if not isinstance(base, DynamicUnicycle2DVectorEnv):
            raise InputError(
                "VectorHoldAction needs the native env from gym.make_vec; otherwise wrap each "
                "single env with HoldAction"
            )
        if base.autoreset_mode is AutoresetMode.DISABLED:
            raise InputError("VectorHoldAction needs the autoreset mode NEXT_STEP or SAME_STEP")
        super().__init__(env)
        self.steps, self._base = whole("steps", steps, 1, MAX_HOLD), base
        self.filter: CBFFilter | None = None
        """Our own filter, if that is all that lies between here and the env."""
        if isinstance(env, CBFFilter) and type(env).step is CBFFilter.step and env.env is base:
            self.filter = env
        self._ended = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        fresh = np.array((options or {}).get("reset_mask", True))
        result = self.env.reset(seed=seed, options=options)
        self._ended &= ~fresh
        return result

    def step(self, actions: Any) -> Step:
        fresh = self._ended
        observations, rewards, terminated, truncated, info = self.hold(actions, fresh)
        self._ended = terminated | truncated
        if self._base.autoreset_mode is AutoresetMode.SAME_STEP:
            fresh, self._ended = self._ended, fresh
            if fresh.any():
                info = self._with_finals(observations, info, fresh)
        if fresh.any():
            first, starts = self.env.reset(options={"reset_mask": fresh.copy()})
            observations[fresh] = first[fresh]
            info["clearance"][fresh] = starts["clearance"][fresh]
            if self.filter is not None:
                info["filter"]["guaranteed"][fresh] = starts["filter"]["guaranteed"][fresh]
        return observations, rewards, terminated, truncated, info

    def _with_finals(self, observations: Any, info: Info, ended: Mask) -> Info:
        """The ended episodes move to `final_obs` and `final_info`, and leave a blank for the new ones."""
        last, blank = np.full(self.num_envs, None, object), _restricted(info, ~ended)
        for i in np.flatnonzero(ended):
            last[i] = observations[i].copy()
        blank |= {key: value for key, value in info.items() if key[0] == "_"}
        if "filter" in blank:
            blank["filter"]["_guaranteed"] |= ended
        return blank | masked({"final_obs": last, "final_info": _restricted(info, ended)}, ended)

    def hold(self, actions: Any, idle: Mask) -> Step:
        """`step` without resets, for all robots but the `idle` ones, whose results mean nothing."""
        base, count = self._base, self.num_envs
        asked, running, clearance = base.checked_actions(actions), ~idle, np.full(count, np.inf)
        rewards, steps = np.zeros((2, count))
        costs: Info = {}
        terminated, truncated = np.zeros((2, count), bool)
        observations: Any = np.zeros(
            self.observation_space.shape or (), self.observation_space.dtype
        )
        summed, self._sideways = (
            np.zeros((count, Decision.size)),
            np.zeros((count, asked.shape[1] - 2)),
        )
        facts = self._facts()
        events = {key: np.zeros(count, bool) for key in facts if key not in ("cost", "clearance")}

        for left in reversed(range(self.steps)):
            if self.filter is None and self.env is not base:
                seen, reward, over, cut, facts = self._wrapped_step(asked)
            else:
                seen, reward, over, cut = self._inner_step(asked, ~running, summed, not left)
            if seen is not base.observations:
                observations[running] = seen[running]
            rewards += reward * running
            for key in cost_keys(facts):
                costs[key] = costs.get(key, 0.0) + facts[key] * running
            steps += running
            for key, happened in events.items():
                np.logical_or(happened, facts.get(key, False), out=happened, where=running)
            np.minimum(clearance, facts["clearance"], out=clearance, where=running)
            if (ends := running & (over | cut)).any():
                terminated[ends], truncated[ends] = over[ends], cut[ends]
                running = running & ~ends

        info: Info = events | costs | {"clearance": clearance, "steps": steps.astype(np.int64)}
        if self.filter is not None:
            decisions = summed.view(Decision.dtype)[:, 0]
            rewards -= self.filter.correction_penalty * decisions["correction"]
            info["filter"] = self._report(decisions, steps)
        observations = seen.copy() if seen is base.observations else observations
        return observations, rewards, terminated, truncated, masked(info, np.ones(count, bool))

    def _facts(self) -> Info:
        """Views of the env's records, by their keys in an info."""
        outcome, people = self._base.records["outcome"], self._base.records["people_status"]
        facts = {key: outcome[field] for key, field in _FACTS.items()}
        contacts = CONTACTS if self._base.walks else ()
        return facts | {key: people[key.removeprefix("contact_")] for key in contacts}

    def _wrapped_step(self, asked: Array) -> Step:
        """One step through other wrappers, and its `_facts`. A robot cannot be skipped from here. It
        begins another episode, which is thrown away."""
        seen, reward, over, cut, info = self.env.step(asked.copy())
        facts = self._facts()
        if "final_info" in info:
            ended, final, seen = over | cut, info["final_info"], seen.copy()
            facts = {key: np.where(ended, final.get(key, 0), now) for key, now in facts.items()}
            seen[ended] = np.stack(info["final_obs"][ended])
        facts |= {key: step_costs(info, key) for key in cost_keys(info)}
        return seen, reward, over, cut, facts

    def _inner_step(
        self, asked: Array, skip: Mask, summed: Array, last: bool
    ) -> tuple[Any, Array, Mask, Mask]:
        """One env step. Our own filter's decisions are added to `summed`."""
        base, safety = self._base, self.filter
        if safety is not None:
            asked = safety.decide(asked, skip).astype(np.float64)
            self._sideways += asked[:, 1:-1]
        self._advance(asked, skip, last)
        if safety is not None:
            if base.walks:
                broke = broke_bound(safety.safety, base.records["people_status"], safety.lidar)
                safety.decisions["guaranteed"][broke] = 0.0
            summed += safety.decisions.view(np.float64).reshape(summed.shape)
        seen, outcome = base.observations, base.records["outcome"]
        if safety is not None and safety.observe_filter:
            seen = common.with_filter_features(seen, safety.decisions)
        return seen, outcome["reward"], outcome["terminated"] > 0.0, outcome["truncated"] > 0.0

    def _advance(self, commands: Array, skip: Mask, last: bool) -> None:
        """Rays cost more than the rest of a step, so they are cast only for those who will read
        them: a robot whose episode ends takes its step again. People cannot be set back."""
        base = self._base
        if last or base.walks or base.settings.observation != "lidar":
            base.advance(commands, skip)
            return
        before, outcome = base.slots.copy(), base.records["outcome"]
        base.advance(commands, skip, observe=False)
        if (ends := ~skip & (outcome["terminated"] + outcome["truncated"] > 0.0)).any():
            base.slots[ends] = before[ends]
            base.advance(commands, ~ends)

    def _report(self, summed: Any, steps: Array) -> Info:
        limits, share = self._base.robot.input_limits, 1.0 / np.maximum(steps, 1.0)
        applied = np.column_stack(
            [summed["a"] / limits[0], self._sideways, summed["w"] / limits[-1]]
        )
        report = {
            "action": (applied * share[:, None]).astype(np.float32),
            "correction": summed["correction"] * share,
            "gamma": np.column_stack([summed["gamma0"] * share, summed["gamma1"] * share]),
        }
        report |= {name: summed[name] > 0.0 for name in _AT_ANY_STEP}
        report |= {name: summed[name] == steps for name in _AT_EVERY_STEP}
        guaranteed = masked({"guaranteed": report.pop("guaranteed")}, np.ones(len(steps), bool))
        return masked(report, steps > 0.0) | guaranteed
