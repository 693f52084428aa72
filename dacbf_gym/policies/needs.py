"""`Needs`: the settings that a stored policy must be run with."""

import itertools
from dataclasses import dataclass, field, fields
from typing import Any

from dacbf_gym.control.robot import DEFAULT_DT
from dacbf_gym.envs.settings import EnvSettings
from dacbf_gym.files.document import known_keys
from dacbf_gym.files.errors import InputError, brief, positive, whole
from dacbf_gym.files.storage import naming
from dacbf_gym.policies.scripted import Policy

OBSERVATION_OPTIONS = ("observation", "nearest", "lidar_rays", "sensor_range")


def table_of(value: Any, kind: Any) -> Any:
    """The dataclass `kind` from a stored table."""
    if not isinstance(value, dict):
        raise InputError(f"expected a table, got {brief(value)}")
    return kind(**known_keys(value, [own.name for own in fields(kind)]))


@dataclass(frozen=True)
class Needs:
    """How a policy was connected to the env in training. `bench` and `play` do the same.

    Attributes:
        hold: the env steps for which each action is held.
        dt: the seconds per env step in training. At another dt, the hold lasts about as long.
        env: the env's options that shape the observation, out of `OBSERVATION_OPTIONS`.
    """

    hold: int = 1
    dt: float = DEFAULT_DT
    env: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "hold", whole("hold", self.hold, 1, 1000))
        object.__setattr__(self, "dt", positive("dt", self.dt))
        if not isinstance(self.env, dict):
            raise InputError(f"env must be a table of options, got {brief(self.env)}")
        object.__setattr__(self, "env", known_keys(self.env, OBSERVATION_OPTIONS))
        EnvSettings(**self.env)

    @classmethod
    def of(cls, env: Any, hold: int = 1) -> "Needs":
        """Those of a policy that is trained on `env`, single or batched."""
        own = env.unwrapped.settings
        return cls(hold, own.dt, {name: getattr(own, name) for name in OBSERVATION_OPTIONS})

    @classmethod
    def in_record(cls, record: dict[str, Any]) -> "Needs":
        """A record that names none is of a policy that acts at every step, on any observation."""
        with naming("needs"):
            return table_of(record.get("needs", {}), cls)

    def steps(self, dt: float) -> int:
        """The hold, in an env with this `dt`."""
        return 1 if self.hold == 1 else max(round(self.hold * self.dt / dt), 1)

    def holding(self, policy: Policy, dt: float) -> Policy:
        """For one episode: `policy`, asked only when the last action's hold has ended."""
        calls, steps, action = itertools.count(), self.steps(dt), None

        def act(observation: Any) -> Any:
            nonlocal action
            if next(calls) % steps == 0:
                action = policy(observation)
            return action

        return act
