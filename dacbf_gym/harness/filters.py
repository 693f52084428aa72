"""Filters by name."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from dacbf_gym import wrappers
from dacbf_gym.adaptation.predictor import Assessor, Predictor, load_predictor
from dacbf_gym.envs.lidar import lidar_for
from dacbf_gym.files.errors import InputError, one_of, positive
from dacbf_gym.files.storage import naming
from dacbf_gym.files.table import parse_number
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.harness.plugins import accepts, is_plugin, load_plugin, takes_options
from dacbf_gym.harness.rivals.catalogue import RIVALS, Rival
from dacbf_gym.harness.tuning import BASELINES, tuned
from dacbf_gym.learning.oracle import Oracle
from dacbf_gym.learning.sweep import Sweep

FIXED = {"fixed-low": (0.2, 0.2), "fixed-high": (7.0, 7.0)}
TUNED = tuple(BASELINES)
ADAPTIVE = ("uncurated", "da-cbf", "random-weights", "oracle")
NAMES = (
    "none",
    *FIXED,
    "fixed:G0,G1",
    *TUNED,
    *ADAPTIVE,
    "da-cbf:PATH",
    "shield",
    *RIVALS,
    "module:object",
)
_STEERING = ("steer_assist", "berth", "keep_path", "give_way")
ADAPTIVE_OPTIONS = ("selector", "tabulate")
_NOT_FOR_PLUGINS = ("sensing", *ADAPTIVE_OPTIONS)  # the first has a parameter of its own


def with_random_weights(predictor: Predictor, seed: int = 0) -> Predictor:
    """The same network with nothing learnt: a control for what the predictor contributes."""
    rng, tensors = np.random.default_rng(seed), dict(predictor.tensors)
    for name in sorted(tensors):
        if name.startswith(("weight", "bias")):
            shape = tensors[name].shape
            tensors[name] = rng.normal(0.0, shape[1] ** -0.5, shape).astype(np.float32)
    return replace(predictor, tensors=tensors, record={})


@dataclass(frozen=True)
class NamedFilter:
    """A filter's name, with the predictor or plug-in behind it found and checked."""

    name: str
    gamma: tuple[float, ...] | None = None
    """Constant gains, or all the numbers of a tuned baseline."""
    predictor: Assessor | None = None
    folder: str = "."
    rival: Rival | None = None

    @classmethod
    def parse(cls, name: str, folder: str = ".", fitted: str | None = None) -> "NamedFilter":
        """`folder` is where relative paths and plug-ins are looked for. `fitted`, a folder from
        `dacbf fit`, replaces the shipped predictors."""
        kind, _, argument = name.partition(":")
        if kind == "fixed" and argument:
            with naming(f"filter {name!r}"):
                gains = [positive("a gain", parse_number(part)) for part in argument.split(",")]
                if len(gains) > 2:
                    raise InputError("give one or two gains, as in fixed:1.5,2")
            return cls(name, (gains[0], gains[-1]))
        if kind == "da-cbf" and argument:
            return cls(name, predictor=load_predictor(Path(folder, argument)))
        if is_plugin(name):
            load_plugin(name, folder)
            return cls(name, folder=folder)
        if kind in RIVALS:
            with naming(f"filter {name!r}"):
                return cls(name, rival=Rival.parse(name))
        one_of("filter", name, NAMES)
        if name not in ADAPTIVE[:3]:
            return cls(name, FIXED.get(name))
        kind = "uncurated" if name == "uncurated" else "curated"
        predictor = load_predictor(Path(folder, fitted, f"{kind}.safetensors") if fitted else kind)
        return cls(
            name, None, with_random_weights(predictor) if name == "random-weights" else predictor
        )

    @property
    def is_plugin(self) -> bool:
        return self.gamma is None and self.predictor is None and is_plugin(self.name)

    @property
    def has_shield(self) -> bool:
        """False for `none`, and for a plug-in without a `shield` parameter."""
        if self.is_plugin:
            return accepts(load_plugin(self.name, self.folder), "shield")
        return self.name != "none"

    def check_takes_scans(self) -> None:
        """Refuse a plug-in that would read the map while its rivals have only a scan."""
        if self.is_plugin and not accepts(load_plugin(self.name, self.folder), "sensing"):
            raise InputError(
                f"filter {self.name!r} cannot be run on a lidar's scans: give it a parameter "
                "`sensing`, and pass that on to its wrapper"
            )

    def not_given(self, options: Iterable[str]) -> list[str]:
        """Those of a run's filter options that act on our CBF filters, but never reach this one."""
        common = [key for key in options if key not in _NOT_FOR_PLUGINS]
        if self.is_plugin:
            return [] if takes_options(load_plugin(self.name, self.folder)) else common
        unsteered = self.name == "shield" or self.rival is not None
        return [key for key in common if unsteered and key in _STEERING]

    def wrap(self, env: Any, shield: bool = True, **options: Any) -> Any:
        """`env`, single or batched, behind this filter."""
        if self.name == "none" or (self.name == "shield" and not shield):
            return env
        if self.is_plugin:
            plugin = load_plugin(self.name, self.folder)
            given: dict[str, Any] = {"shield": shield} if self.has_shield else {}
            if lidar := lidar_for(options.get("sensing", "map")):
                given["sensing"] = lidar
            if takes_options(plugin):
                given["options"] = {k: v for k, v in options.items() if k not in _NOT_FOR_PLUGINS}
            return plugin(env, **given)
        base = env.unwrapped
        wrapper: Any = (
            wrappers.vector.CBFFilter if isinstance(env, VectorEnv) else wrappers.CBFFilter
        )
        if self.name == "oracle":
            options |= {
                "predictor": Oracle(Sweep("default", base.robot.as_disc(), base.dt)),
                "tabulate": False,
            }
        if self.predictor is not None or self.name == "oracle":
            options = {"predictor": self.predictor} | options
            return wrapper(env, SafetyFilter.adaptive, shield=shield, **options)
        options = {key: value for key, value in options.items() if key not in ADAPTIVE_OPTIONS}
        if self.name == "shield" or self.rival is not None:  # our steering is no part of a rival
            options = {key: value for key, value in options.items() if key not in _STEERING}
        if self.name == "shield":
            return wrappers.ShieldWrapper(env, **options)
        if self.rival is not None:
            return self.rival.wrap(env, shield, **options)
        numbers = self.gamma or tuned(self.name, base.robot, shield, base.dt)
        make = BASELINES.get(self.name, BASELINES["fixed-best"]).make
        return wrapper(env, functools.partial(make, numbers), shield=shield, **options)
