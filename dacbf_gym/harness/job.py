"""`Job`: a suite with all its files read, so that it can run on a machine that has none of them."""

import hashlib
import itertools
import json
import math
import os
import random
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from dacbf_gym.control.robot import Robot
from dacbf_gym.envs.drives import ENVS
from dacbf_gym.envs.lidar import Lidar, lidar_for
from dacbf_gym.envs.settings import Reward
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv
from dacbf_gym.files.document import known_keys
from dacbf_gym.files.errors import InputError, one_of
from dacbf_gym.files.storage import naming, plain
from dacbf_gym.harness import plugins
from dacbf_gym.harness.filters import TUNED, NamedFilter
from dacbf_gym.harness.suite import PRESENTATION, Condition, Suite
from dacbf_gym.harness.time_limit import TaskTimeLimit
from dacbf_gym.harness.tuning import tuned
from dacbf_gym.layouts.catalogue import is_built_in, resolve_layout
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.layout_files import load_layout
from dacbf_gym.policies import saved as saved_policies
from dacbf_gym.policies.explorer import explorer_policy
from dacbf_gym.policies.saved import MlpPolicy, Sb3Policy
from dacbf_gym.policies.scripted import POLICIES, Policy

CHUNK = 25
"""Episodes per unit of work."""
RESULTS_VERSION = 3
"""Version 3 added walls, maps and people, and keeps a layout file in run.json alone, not in each trace."""
_VERSION_1_STEPS = 1200


@dataclass(frozen=True)
class Cell:
    """One combination. `deterministic` means that its seed changes nothing."""

    layout: str
    robot: str
    condition: str
    policy: str
    filter: str
    shield: bool
    seeds: Sequence[int]
    first_episode: int
    deterministic: bool
    in_sweep: bool


def _read_policy(name: str, folder: str) -> MlpPolicy | Sb3Policy | None:
    if name in saved_policies.TRAINED:
        return MlpPolicy.load(saved_policies.TRAINED[name])
    if name.endswith(".safetensors"):
        return MlpPolicy.load(Path(folder, name))
    if name.endswith(".zip"):
        return Sb3Policy.load(Path(folder, name))
    if plugins.is_plugin(name):
        plugins.load_plugin(name, folder)
    else:
        one_of("policy", name, [*POLICIES, *saved_policies.TRAINED, "MODEL.zip", "module:object"])
    return None


def _read_layouts(suite: Suite) -> dict[str, Layout | str]:
    """Built-in layouts keep their names. Files go by the name inside, numbered if two share one."""
    layouts: dict[str, Layout | str] = {}
    for entry in suite.layouts:
        source: Layout | str = entry
        if not is_built_in(entry) and Path(entry).suffix:
            source = load_layout(Path(suite.folder, entry), suite.start, suite.goal)
        elif suite.start is not None or suite.goal is not None:
            raise InputError(f"a start or goal can be given for layout files only, not {entry!r}")
        name = source if isinstance(source, str) else source.name
        labels = (f"{name} ({n})" if n > 1 else name for n in itertools.count(1))
        layouts[next(label for label in labels if label not in layouts)] = source
    return layouts


class Job:
    """Makes the env, filter and policy of any cell of a suite.

    Args:
        layouts: stored layouts, to use instead of reading the suite's files.
        gains: stored numbers of the tuned baselines.
    """

    def __init__(
        self,
        suite: Suite,
        layouts: dict[str, Layout | str] | None = None,
        gains: dict[str, Any] | None = None,
    ) -> None:
        self.suite = suite = replace(suite, folder=os.path.abspath(suite.folder))
        self.layouts = layouts or _read_layouts(suite)
        self.models = {name: _read_policy(name, suite.folder) for name in suite.policies}
        sweep = [f"fixed:{gain:g},{gain:g}" for gain in suite.sweep]
        self.filters = {
            name: NamedFilter.parse(name, suite.folder, suite.predictor)
            for name in (*suite.filters, *sweep)
        }
        self.gains = dict(gains or {})
        self.version = RESULTS_VERSION
        """The results format whose rules it follows. A stored run keeps its own: version 1 cuts
        episodes at 1,200 steps by default, and has no time lost."""
        self.empty_roads: dict[tuple[Any, ...], float | None] = {}
        """The times that `empty_road_time` has found in this process."""
        self._conditions = {condition.name: condition for condition in suite.conditions}
        self._noisy: set[tuple[str, str]] = set()
        self.cells = list(self._cells())

    def _cells(self) -> Iterator[Cell]:
        suite, count = self.suite, 0
        seeds = suite.seeds or range(suite.seed, suite.seed + suite.episodes)
        for layout, robot, condition in itertools.product(
            self.layouts, suite.robots, self._conditions
        ):
            env = self._bare_env(layout, robot, condition)
            fixed = isinstance(resolve_layout(self.layouts[layout], env.robot), Layout)
            lidar = self.lidar(condition)
            noises = env.settings.position_noise, env.settings.actuator_noise, lidar and lidar.noise
            if any(noises):
                self._noisy.add((robot, condition))
                fixed = False
            for policy, (name, named) in itertools.product(suite.policies, self.filters.items()):
                if lidar is not None:
                    named.check_takes_scans()
                in_sweep = name not in suite.filters
                if in_sweep and policy != suite.policies[0]:
                    continue
                own_code = named.is_plugin or self._is_plugin(policy)
                deterministic = fixed and policy != "random" and not own_code
                once = deterministic and not suite.repeat
                used = seeds[: 1 if once else self._conditions[condition].episodes]
                for shield in suite.shield if named.has_shield else (False,):
                    place = layout, robot, condition, policy, name, shield
                    yield Cell(*place, used, count, deterministic, in_sweep)
                    count += len(used)

    def follow(self, version: int, conditions: Sequence[dict[str, Any]]) -> None:
        """Take on the rules of a stored run. Version 1 did not compensate unless it was told to,
        so the same suite file means its stored `conditions` there."""
        self.version = version
        if version == 1 and len(conditions) == len(self.suite.conditions):
            as_stored: list[Condition] = [
                replace(ours, compensate=ours.compensate and theirs["compensate"])
                for ours, theirs in zip(self.suite.conditions, conditions, strict=True)
            ]
            self.suite = replace(self.suite, conditions=tuple(as_stored))
            self._conditions = {condition.name: condition for condition in as_stored}

    def _filter_options(self, condition: str) -> dict[str, Any]:
        suite, own = self.suite, self._conditions[condition]
        # Without these, a wrapper takes over the env's noise and delay.
        unaware: dict[str, Any] = {} if own.compensate else {"margin": 0.0, "delay": 0}
        return unaware | {"sensing": suite.sensing} | suite.filter | own.filter

    def not_given(self, name: str) -> list[str]:
        """The filter options of any condition that do not reach this filter."""
        keys = {key for condition in self._conditions for key in self._filter_options(condition)}
        return self.filters[name].not_given(sorted(keys))

    def lidar(self, condition: str) -> Lidar | None:
        """What the filters see through in that condition, or None if they are told the map."""
        return lidar_for(self._filter_options(condition)["sensing"])

    def _is_plugin(self, policy: str) -> bool:
        return policy not in POLICIES and self.models[policy] is None

    def runs_users_code(self, cell: Cell) -> bool:
        return self._is_plugin(cell.policy) or self.filters[cell.filter].is_plugin

    def seed_users_code(self, cell: Cell, seed: int) -> None:
        """Seed the global generators if the cell has a plug-in, which may well draw from them."""
        if self.runs_users_code(cell):
            random.seed(seed)
            np.random.seed(seed % 2**32)
            if "torch" in sys.modules:
                sys.modules["torch"].manual_seed(seed)

    def draws_by_seed(self, cell: Cell) -> bool:
        """Whether the seed can change an episode otherwise than through its layout and filter."""
        noisy = (cell.robot, cell.condition) in self._noisy
        return noisy or cell.policy == "random" or self._is_plugin(cell.policy)

    @property
    def episodes(self) -> int:
        return self.cells[-1].first_episode + len(self.cells[-1].seeds)

    def chunks(self, index: int) -> list[tuple[int, int]]:
        """A cell's units of work: its index, and the place of the first seed."""
        return [(index, first) for first in range(0, len(self.cells[index].seeds), CHUNK)]

    def _bare_env(
        self, layout: str, robot: str, condition: str, **more: Any
    ) -> DynamicUnicycle2DEnv:
        options = self.suite.env | self._conditions[condition].env
        if reserved := {"layout", "robot", "render_mode"} & set(options):
            raise InputError(f"env: {reserved.pop()} is set by the suite, not in its env table")
        if isinstance(options.get("reward"), dict):
            options["reward"] = Reward(**known_keys(options["reward"], Reward.__dataclass_fields__))
        return ENVS[Robot.parse(robot).drive](
            self.layouts[layout], robot=Robot.parse(robot), **options | more
        )

    def make_env(self, cell: Cell, render_mode: str | None = None) -> gym.Env[Any, Any]:
        """The cell's env with its time limit, and no filter yet."""
        model = self.models[cell.policy]
        needed = model.needs.env if model else {}
        place = cell.layout, cell.robot, cell.condition
        env = self._bare_env(*place, render_mode=render_mode, **needed)
        if self.suite.max_steps is None and self.version > 1:
            return TaskTimeLimit(env)
        limit = getattr(self.layouts[cell.layout], "time_limit", None)
        default = math.ceil(limit / env.dt - 1e-9) if limit else _VERSION_1_STEPS
        return gym.wrappers.TimeLimit(env, self.suite.max_steps or default)

    def add_filter(self, cell: Cell, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        base: Any = env.unwrapped
        named, options = self.filters[cell.filter], self._filter_options(cell.condition)
        if "shield" in options:
            raise InputError("filter: shield is a key of the suite, not of its filter table")
        if named.name in TUNED:
            key = f"robot {cell.robot}, dt {base.dt:g}, shield {'on' if cell.shield else 'off'}"
            own = key if named.name == "fixed-best" else f"{named.name}, {key}"
            if self.version == 1 and named.name == "optimal-decay" and key in self.gains:
                self.gains[own] = (*self.gains[key], 10.0)  # it was not tuned then
            if own not in self.gains:
                self.gains[own] = tuned(named.name, base.robot, cell.shield, base.dt)
            named = replace(named, gamma=tuple(self.gains[own]))
        model = self.models[cell.policy]
        if model is not None and model.record.get("observe_filter"):
            options["observe_filter"] = True
        return named.wrap(env, cell.shield, **options)

    def make_policy(self, cell: Cell, env: gym.Env[Any, Any], seed: int) -> Policy:
        """Call after the reset."""
        base: Any = env.unwrapped
        if self._is_plugin(cell.policy):
            return plugins.plugin_policy(
                plugins.load_plugin(cell.policy, self.suite.folder), base, seed
            )
        if model := self.models[cell.policy]:
            return model.needs.holding(model, base.dt)
        if cell.policy == "explorer":
            return explorer_policy(base, seed, self.lidar(cell.condition))
        return POLICIES[cell.policy](base, seed)

    def prepare(self) -> None:
        """Find mistakes before any episode runs, and do once what every worker would repeat:
        tuning, tabulating and compiling."""
        for cell in self.cells:
            if cell.layout == self.cells[0].layout and not self.filters[cell.filter].is_plugin:
                env = self.add_filter(cell, self.make_env(cell))
                if model := self.models[cell.policy]:
                    with naming(f"policy {cell.policy} behind filter {cell.filter}"):
                        model.check_spaces(env)
                env.reset(seed=0)
                env.step(np.zeros(env.action_space.shape or 2))

    def plugin_files(self) -> list[Path]:
        """The source files of the suite's plug-ins."""
        names = [name for name in self.models if self._is_plugin(name)]
        names += [name for name, named in self.filters.items() if named.is_plugin]
        return sorted({file for name in names if (file := plugins.source_file(name))})

    def identity(self) -> dict[str, Any]:
        """Equal for two jobs exactly when their results may be merged. Plug-ins' code is left out,
        so that a run can be resumed after mending one."""
        inputs = {
            name: named.predictor.fingerprint
            for name, named in self.filters.items()
            if named.predictor
        }
        for name, model in self.models.items():
            if model is not None:
                parts = (
                    [model.archive, model.normalisation or b""]
                    if isinstance(model, Sb3Policy)
                    else [t.tobytes() for layer in model.layers for t in layer]
                )
                if "needs" in model.record:
                    parts.append(repr((model.needs, getattr(model, "room", None))).encode())
                inputs[name] = hashlib.sha256(b"".join(parts)).hexdigest()
        layouts = {k: v if isinstance(v, str) else v.to_dict() for k, v in self.layouts.items()}
        suite = {k: v for k, v in asdict(self.suite).items() if k not in ("folder", *PRESENTATION)}
        return json.loads(
            json.dumps(plain({"suite": suite, "layouts": layouts, "inputs": inputs}), default=str)
        )
