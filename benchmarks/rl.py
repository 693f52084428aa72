"""PPO and SAC trained with and without the filter, then run under each filter. About half an hour of processor time."""

from dataclasses import asdict

import gymnasium as gym
import numpy as np
from common import arguments, cached_map, publish

from dacbf_gym.harness.batches import run_first_episodes
from dacbf_gym.harness.filters import NamedFilter
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.policies.saved import Sb3Policy
from dacbf_gym.rl.training import RLSettings, plot_curves, train_rl

TRAININGS = (("ppo", "da-cbf"), ("ppo", "none"), ("sac", "da-cbf"))
FILTERS = ("none", "fixed-best", "uncurated", "da-cbf")
UNSEEN_SEED = 20_000
OPTIONS = arguments(__doc__, seeds=3, ppo_steps=600_000, sac_steps=130_000, episodes=200)


def rl_trial(algorithm: str, trained_with: str, steps: int, seed: int, episodes: int) -> dict:
    import torch

    torch.set_num_threads(1)
    folder = OPTIONS.work / f"rl-{algorithm}-{trained_with}-{steps}-{seed}"
    # Slot i draws its layouts from seed + i, so the runs' seeds are kept far apart.
    record = train_rl(
        RLSettings(algorithm, trained_with, seed=1000 * seed), steps, folder, resume=True
    )
    policy, runs = Sb3Policy.load(folder / "model.zip"), {}
    for named in map(NamedFilter.parse, FILTERS):
        for shield in (True, False) if named.has_shield else (False,):
            envs = named.wrap(gym.make_vec("DynamicUnicycle2D-v0", episodes), shield)
            ended = run_first_episodes(
                envs, UNSEEN_SEED, lambda observations, _: policy(observations)
            )
            runs[f"{named.name}|{'on' if shield else 'off'}"] = asdict(ended)
    return record | {"runs": runs, "log": policy.record["log"]}


def main() -> None:
    steps, seeds = {"ppo": OPTIONS.ppo_steps, "sac": OPTIONS.sac_steps}, range(OPTIONS.seeds)
    tasks = [(a, f, steps[a], seed, OPTIONS.episodes) for a, f in TRAININGS for seed in seeds]
    trials = iter(cached_map(rl_trial, tasks, OPTIONS))
    training, cross, curves = [], [], {}
    for algorithm, trained_with in TRAININGS:
        own = [next(trials) for _ in seeds]
        curves[f"{algorithm}, {trained_with}"] = own[0]["log"]
        counts = (
            " / ".join(f"{trial[key]:,}" for trial in own) for key in ("episodes", "collisions")
        )
        training.append([algorithm, trained_with, f"{own[0]['steps']:,}", *counts])
        for key in own[0]["runs"]:
            success, collision, time = (
                np.array([t["runs"][key][m] for t in own]) for m in ("success", "collision", "time")
            )
            rates = (
                " / ".join(f"{100 * x:.1f}" for x in values.mean(axis=1))
                for values in (success, collision)
            )
            cross.append(
                [
                    algorithm,
                    trained_with,
                    *key.split("|"),
                    *rates,
                    f"{time[success].mean():.2f}" if success.any() else "-",
                ]
            )
    plot_curves(curves, OPTIONS.results / "rl.png")
    publish(
        OPTIONS,
        "rl",
        "Reinforcement learning",
        "`dacbf train-rl` with its defaults on `random-16`; a filter in training has its shield on. Cells give each "
        f"of {len(seeds)} seeds.",
        TextTable(
            ["algorithm", "trained with", "steps", "episodes", "collisions in training"],
            training,
            2,
        ),
        f"## On {OPTIONS.episodes} unseen layouts\n\nThe final, deterministic policies.",
        TextTable(
            [
                "algorithm",
                "trained with",
                "run under",
                "shield",
                "success %",
                "collision %",
                "time s",
            ],
            cross,
            4,
        ),
        "## Learning curves of the first seed\n\n![Learning curves](rl.png)",
    )


if __name__ == "__main__":
    main()
