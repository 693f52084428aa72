"""The two recipes of examples/, each trained on several seeds and run on unseen layouts."""

import runpy
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from common import arguments, cached_map, publish

from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.rl.evaluation import evaluate, under
from dacbf_gym.rl.settings import RLSettings
from dacbf_gym.wrappers.hold import VectorHoldAction
from dacbf_gym.wrappers.vector import AdaptiveCBFFilter

EXAMPLES = Path(__file__).parent.parent / "examples"
NAMES = {
    "sac": "SAC",
    "lagrangian": "PPO-Lagrangian",
    "unconstrained": "the same loop without a limit",
}
FILTERS = {"da-cbf": ("da-cbf", True), "shield off": ("da-cbf", False), "no filter": ("none", True)}
EPISODES, TEST_SEED = 500, 20_000


def trained(name, seed):
    """The deterministic policy, and how many decisions it learnt from."""
    script = "train_sac.py" if name == "sac" else "train_ppo_lagrangian.py"
    recipe = runpy.run_path(str(EXAMPLES / script))
    envs, steps = recipe["make_envs"](), recipe["STEPS"]
    if name == "sac":
        model = recipe["learn"](envs, steps, seed)
        return lambda seen: model.predict(seen, deterministic=True)[0], steps
    limit = recipe["COST_LIMIT"] if name == "lagrangian" else np.inf
    return recipe["learn"](envs, steps, seed, limit, log=lambda line: None), steps


def corrected_decisions(policy):
    """The mean over each robot's first episode: the cost that PPO-Lagrangian limits."""
    envs = gym.make_vec("DynamicUnicycle2D-v0", EPISODES)
    envs = VectorHoldAction(AdaptiveCBFFilter(envs, steer_assist=False), RLSettings().hold)
    seen, ended, total = envs.reset(seed=TEST_SEED)[0], np.zeros(EPISODES, bool), 0
    while not ended.all():
        seen, _, terminated, truncated, info = envs.hold(policy(seen), ended)
        total += np.count_nonzero(info["filter"]["intervened"] & ~ended)
        ended = ended | terminated | truncated
    return total / EPISODES


def run_recipe(name, seed):
    torch.set_num_threads(1)
    start = time.process_time()
    policy, steps = trained(name, (seed + 2) * 1_000_000)  # the recipes were tuned on 1,000,000
    result = {"steps": steps, "seconds": time.process_time() - start}
    for label, (filter, shield) in FILTERS.items():
        run = evaluate(policy, under(RLSettings(), filter, shield), EPISODES, TEST_SEED)
        result[label] = {"goals": run.success.mean(), "collisions": run.collision.mean()}
        result[label]["time"] = np.median(run.time[run.success]) if run.success.any() else 60.0
    return result | {"corrected": corrected_decisions(policy)}


def spread(values, form):
    return f"{np.mean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def main() -> None:
    options = arguments(__doc__, seeds=3)
    training, driving = [], []
    for name, shown in NAMES.items():
        runs = cached_map(run_recipe, [(name, seed) for seed in range(options.seeds)], options)
        seconds, corrected = ([run[key] for run in runs] for key in ("seconds", "corrected"))
        training.append(
            [shown, f"{runs[0]['steps']:,}", spread(seconds, ".0f"), spread(corrected, ".1f")]
        )
        for label in FILTERS:
            forms = ("goals", ".1%"), ("collisions", ".1%"), ("time", ".1f")
            cells = [spread([run[label][key] for run in runs], form) for key, form in forms]
            driving.append([shown, label, *cells])
    publish(
        options,
        "recipes",
        "The RL recipes",
        f"Each recipe learns behind `da-cbf` on `random-16`, with the shield on. Its deterministic policy then drives "
        f"{EPISODES} unseen layouts. The figures are means over {options.seeds} seeds, with the range in brackets. The "
        "recipes were tuned on another seed. They differ in budget and in how they pay for a correction, so this is no "
        "comparison of SAC with PPO. The PPO loops learn, and corrections are counted, without the look-ahead.",
        TextTable(["recipe", "decisions", "CPU s", "corrected decisions per episode"], training),
        TextTable(["recipe", "run with", "goals", "collisions", "median time, s"], driving),
    )


if __name__ == "__main__":
    main()
