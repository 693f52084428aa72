"""The rivals by name, and the settings that `benchmarks/rivals.py tune` found for them."""

import functools
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gymnasium.vector import VectorEnv

from dacbf_gym import wrappers
from dacbf_gym.control.robot import require_plain
from dacbf_gym.envs.lidar import lidar_for
from dacbf_gym.files.errors import InputError, number, require
from dacbf_gym.files.table import parse_number
from dacbf_gym.harness.rivals.arcs import ArcSampler
from dacbf_gym.harness.rivals.mpc import MpcCbf
from dacbf_gym.harness.rivals.planning import Planned, Planner

RIVALS = {"arcs": None, "mpc-cbf": "casadi", "mppi": "pytorch_mppi"}
"""Each with the module that it needs from the `peers` extra."""
TUNED = Path(__file__).parent / "tuned.toml"


def planner_type(kind: str) -> type[Planner]:
    if module := RIVALS[kind]:
        require(module, "peers")
    if kind == "mppi":  # only this one loads torch
        from dacbf_gym.harness.rivals.mppi import Mppi

        return Mppi
    return ArcSampler if kind == "arcs" else MpcCbf


@functools.cache
def searches() -> dict[str, list[dict[str, Any]]]:
    """For each rival, its searches: the `berth`, the `episodes` spent and the `settings` found."""
    return tomllib.loads(TUNED.read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Rival:
    """One of the `RIVALS`, with the clearance in metres that it prefers."""

    kind: str
    berth: float
    settings: dict[str, float]

    @classmethod
    def parse(cls, name: str) -> "Rival":
        """From `KIND` or `KIND:BERTH`, with the settings that were tuned for the nearest berth."""
        kind, colon, argument = name.partition(":")
        berth = number("the berth", parse_number(argument), 0.0, 10.0) if colon else 0.0
        planner_type(kind)
        nearest = min(searches()[kind], key=lambda search: abs(search["berth"] - berth))
        return cls(kind, berth, nearest["settings"])

    @property
    def told_goal(self) -> bool:
        return planner_type(self.kind).TOLD_GOAL

    def wrap(self, env: Any, shield: bool, **options: Any) -> Planned:
        """`options` are a filter's, and go to the shield. The planner allows for the same delay."""
        if isinstance(env, VectorEnv):
            raise InputError(f"filter {self.kind!r} drives one robot, and cannot wrap a vector env")
        if lidar_for(options.get("sensing", "map")):
            raise InputError(
                f"filter {self.kind!r} needs the map, and cannot run on a lidar's scans"
            )
        base = env.unwrapped
        require_plain(base.robot, f"filter {self.kind!r}")
        planner = planner_type(self.kind)(base.robot, base.dt, self.settings, self.berth)
        inner = wrappers.ShieldWrapper(env, **options) if shield else env
        return Planned(inner, planner, options.get("delay", base.settings.delay))
