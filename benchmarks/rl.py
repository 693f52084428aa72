"""Ways of training a policy safely, each run under every filter. About half an hour on one core.

It tunes, and then runs all methods seed by seed. Finished parts are reused, so it can be stopped
and started again, and --publish writes the page from the seeds that are finished.
"""

import argparse
import re
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rl_report
import torch
from common import RESULTS, cached_map

from dacbf_gym.control.robot import Robot
from dacbf_gym.harness.batches import seek_in_batch
from dacbf_gym.harness.plugins import is_plugin, load_plugin
from dacbf_gym.policies.saved import MlpPolicy, Sb3Policy
from dacbf_gym.rl.envs import training_envs
from dacbf_gym.rl.evaluation import VALIDATION_SEED, evaluate, under
from dacbf_gym.rl.models import make_envs, make_model
from dacbf_gym.rl.training import RLSettings, train_rl

TUNING_SEED = 0
"""The reported seeds count from 1."""
FIXED, ADAPTIVE = RLSettings(filter="fixed-best"), RLSettings(filter="da-cbf")
FOREST = RLSettings(layout="forest:0.8", observation="lidar", hold=10, pool=500)
RUN_UNDER = [("none", False)] + [
    (name, shield) for name in ("fixed-best", "uncurated", "da-cbf") for shield in (True, False)
]
SPEED_ROLLOUTS = 20


@dataclass(frozen=True)
class Method:
    """A way to train. Its own `weight` is tuned over `candidates`, or taken from `tuned_as`."""

    settings: RLSettings
    weight: str = ""
    candidates: tuple[float, ...] = ()
    tuned_as: str = ""

    def at(self, value: float, seed: int) -> RLSettings:
        return replace(self.settings, seed=seed, **({self.weight: value} if self.weight else {}))


METHODS = {
    "no filter": Method(RLSettings(filter="none"), "collision_penalty", (5.0, 10.0, 20.0)),
    "Lagrangian": Method(RLSettings(filter="none"), "lagrangian", (0.5, 2.0, 8.0)),
    "fixed-best, plain": Method(FIXED),
    "fixed-best, penalty": Method(FIXED, "correction_penalty", (0.05, 0.15, 0.45)),
    "fixed-best, pull": Method(FIXED, "pull", (0.3, 1.0, 3.0)),
    "da-cbf, plain": Method(ADAPTIVE),
    "da-cbf, penalty": Method(ADAPTIVE, "correction_penalty", tuned_as="fixed-best, penalty"),
    "da-cbf, pull": Method(ADAPTIVE, "pull", tuned_as="fixed-best, pull"),
    "no filter, longer": Method(
        RLSettings(filter="none"), "collision_penalty", tuned_as="no filter"
    ),
    "da-cbf, penalty, longer": Method(replace(ADAPTIVE, correction_penalty=0.15)),
    "forest": Method(FOREST),
}


def outcome(policy, settings: RLSettings, episodes: int, seed: int) -> dict:
    ended = evaluate(policy, settings, episodes, seed)
    return {
        "success": float(ended.success.mean()),
        "collisions": int(ended.collision.sum()),
        "time": float(ended.time[ended.success].mean()) if ended.success.any() else None,
    }


@dataclass(frozen=True)
class Study:
    """One algorithm's runs. It is "ppo", or a user's function as `module:object`."""

    algorithm: str
    steps: int
    forest_steps: int
    episodes: int
    work: Path

    @property
    def methods(self) -> dict[str, Method]:
        """The pull is a term of our PPO's loss, so other algorithms go without."""
        return {
            name: method
            for name, method in METHODS.items()
            if (self.algorithm == "ppo" or method.weight != "pull")
            and (self.forest_steps or name != "forest")
        }

    def train(self, name: str, value: float, seed: int) -> tuple:
        """The policy, its episodes in training, and the processor's seconds."""
        torch.set_num_threads(1)
        settings = METHODS[name].at(value, seed)
        steps = self.forest_steps if name == "forest" else self.steps
        steps = round(rl_report.LONGER * steps) if name.endswith("longer") else steps
        if self.algorithm == "ppo":
            folder = self.work / re.sub(r"[, ]+", "-", f"{name} {value} {seed}")
            record = (
                Sb3Policy.load(model).record if (model := folder / "model.zip").exists() else {}
            )
            if record.get("steps", 0) < steps:
                train_rl(
                    settings, steps, folder, checkpoint_every=10**9, evaluate_every=0, resume=True
                )
                record = Sb3Policy.load(model).record
            return MlpPolicy.load(folder / "policy.safetensors"), record["log"], record["seconds"]
        (envs, log), began = training_envs(settings), time.process_time()
        # Slot i draws its layouts from seed + i, so the seeds are kept far apart.
        policy = load_plugin(self.algorithm, ".")(envs, steps, 1_000_000 * (seed + 1))
        return policy, log.episodes, time.process_time() - began

    def tuning(self, name: str, value: float) -> float:
        """The mean of the shares of goals behind the training's filter and behind none."""
        policy, settings = self.train(name, value, TUNING_SEED)[0], METHODS[name].settings
        runs = (under(settings, own) for own in {settings.filter, "none"})
        shares = [outcome(policy, run, self.episodes, VALIDATION_SEED)["success"] for run in runs]
        return float(np.mean(shares))

    def trial(self, name: str, value: float, seed: int) -> dict:
        """Train, and run under each filter on layouts that are the seed's own."""
        policy, log, seconds = self.train(name, value, seed)
        settings, first = METHODS[name].settings, 100_000 * seed
        result = {"log": log, "seconds": seconds, "own": f"{settings.filter}|{settings.shield}"}
        drivers = {"runs": (policy, settings)}
        filters, episodes = RUN_UNDER, self.episodes
        if name == "forest":
            filters, episodes = [("da-cbf", True), ("da-cbf", False)], max(episodes * 2 // 5, 1)
            plain = replace(settings, hold=1, observation="obstacles")
            drivers["goal"] = (lambda observations: seek_in_batch(observations, Robot())), plain
        for key, (driver, own) in drivers.items():
            result[key] = {
                f"{each}|{shield}": outcome(driver, under(own, each, shield), episodes, first)
                for each, shield in filters
            }
        return result | {"episodes": episodes}

    def speed(self, seed: int) -> dict:
        """The processor's seconds for the start of two trainings, which take turns."""
        torch.set_num_threads(1)
        models, seconds = {}, {"none": 0.0, "da-cbf": 0.0}
        for name in seconds:
            settings = RLSettings(filter=name, seed=seed)
            models[name] = make_model(settings, make_envs(settings))
            models[name].learning_rate = 3e-3  # each `learn` below would end its schedule
            models[name]._setup_lr_schedule()
            models[name].learn(1)  # compiles
        for _ in range(SPEED_ROLLOUTS):
            for name, model in models.items():
                began = time.process_time()
                model.learn(1, reset_num_timesteps=False, log_interval=None)
                seconds[name] += time.process_time() - began
        steps = SPEED_ROLLOUTS * model.n_steps * model.n_envs
        return {name: steps / total for name, total in seconds.items()}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--algorithm", default="ppo", help="or your function, as module:object; see docs/rl.md")
    add("--seeds", type=int, default=5, help="default: 5")
    add("--steps", type=int, default=200_000, help="decisions per training; default: 200000")
    add("--forest-steps", type=int, default=500_000, help="0 leaves it out; default: 500000")
    add("--episodes", type=int, default=400, help="per policy and filter; default: 400")
    add("--publish", action="store_true", help="run nothing, and use the finished seeds")
    add("--workers", type=int, help="processes; default: one per core")
    add("--work", type=Path, default=Path("runs/studies"), help="finished parts are kept here")
    add("--results", type=Path, help="default: benchmarks/results for ppo, else the work folder")
    options = parser.parse_args()
    if options.algorithm != "ppo" and not is_plugin(options.algorithm):
        parser.error("--algorithm must be ppo or module:object")
    if min(options.seeds, options.steps, options.episodes, options.forest_steps + 1) < 1:
        parser.error("--seeds, --steps and --episodes must be positive")
    sizes = options.algorithm, options.steps, options.forest_steps, options.episodes
    options.work /= "rl-" + "-".join(map(str, sizes)).replace(":", ".")
    options.results = options.results or (RESULTS if options.algorithm == "ppo" else options.work)
    options.study = Study(*sizes, options.work)
    return options


def results_of(function, tasks: list[tuple], options: argparse.Namespace) -> list | None:
    """`cached_map`, or None if --publish forbids running what is missing."""
    names = (f"{function.__name__}-{'-'.join(map(str, task))}.json" for task in tasks)
    if options.publish and not all((options.work / name).exists() for name in names):
        return None
    return cached_map(function, tasks, options)


def main() -> None:
    options = arguments()
    study, methods = options.study, options.study.methods
    tried = [(name, value) for name, method in methods.items() for value in method.candidates]
    scores = dict(zip(tried, results_of(study.tuning, tried, options) or (), strict=False))
    if not scores:
        raise SystemExit(f"the tuning in {options.work} is not finished")
    chosen = {}
    for name, method in methods.items():
        own = {value: scores[name, value] for value in method.candidates}
        chosen[name] = max(own, key=own.get) if own else chosen.get(method.tuned_as, 0.0)

    trials, speeds = {name: [] for name in methods}, []
    together = [name for name in methods if not name.endswith(("longer", "forest"))]
    for seed in range(1, options.seeds + 1):
        # Methods that are compared with each other count a seed only when all have finished it.
        for group in (together, *([name] for name in methods if name not in together)):
            done = results_of(study.trial, [(name, chosen[name], seed) for name in group], options)
            for name, trial in zip(group, done or (), strict=False):
                trials[name].append(trial)
        if study.algorithm == "ppo":
            speeds += results_of(study.speed, [(seed,)], options) or []
    if not trials["no filter"]:
        raise SystemExit(f"no seed in {options.work} is finished")
    tuning = [
        (name, methods[name].weight, value, score, value == chosen[name])
        for (name, value), score in scores.items()
    ]
    rl_report.write(options, trials, tuning, speeds)


if __name__ == "__main__":
    main()
