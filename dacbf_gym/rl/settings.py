"""`RLSettings`: what is trained, on which env, and behind which filter."""

from dataclasses import dataclass

from dacbf_gym.files.errors import InputError, number, one_of, whole
from dacbf_gym.wrappers.hold import MAX_HOLD

ALGORITHMS = ("ppo", "sac")


@dataclass(frozen=True)
class RLSettings:
    """The options of `dacbf train-rl`, which explain the fields."""

    algorithm: str = "ppo"
    filter: str = "da-cbf"
    shield: bool = True
    layout: str = "random-16"
    robot: str = "default"
    seed: int = 0
    envs: int = 256
    correction_penalty: float = 0.0
    observe_filter: bool = False
    hold: int = 5
    observation: str = "obstacles"
    sensing: str = "map"
    pool: int = 0
    pull: float = 0.0
    lagrangian: float = 0.0
    cost_limit: float = 0.01
    collision_penalty: float = 10.0
    time_penalty: float = 0.3

    def __post_init__(self) -> None:
        one_of("algorithm", self.algorithm, ALGORITHMS)
        whole("seed", self.seed, 0, 2**31)
        whole("envs", self.envs, 1)
        whole("hold", self.hold, 1, MAX_HOLD)
        whole("pool", self.pool, 0)
        for name in ("pull", "lagrangian", "cost_limit", "collision_penalty", "time_penalty"):
            number(name, getattr(self, name), 0.0)
        if self.filter == "none":
            if self.correction_penalty or self.observe_filter:
                raise InputError("a correction penalty or an observed filter needs a filter")
            if self.pull or self.sensing != "map":
                raise InputError("--pull and --sensing need a filter")
        if self.algorithm != "ppo" and (self.pull or self.lagrangian):
            raise InputError("--pull and --lagrangian are for PPO")
