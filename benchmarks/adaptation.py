"""The adaptive filter against the best fixed gains, on four robots. About half an hour of processor time."""

from dataclasses import asdict
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import arguments, cached_map, publish

from dacbf_gym import Robot, load_predictor
from dacbf_gym.files.figures import figure_file, plain_log_axis
from dacbf_gym.harness.episodes import Episode
from dacbf_gym.harness.filters import with_random_weights
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.report.tables import TextTable, with_interval
from dacbf_gym.harness.statistics import paired_difference
from dacbf_gym.harness.suite import Suite
from dacbf_gym.harness.tuning import best_gains, run_first_episodes, seek_in_batch
from dacbf_gym.learning.corruption import corrupt
from dacbf_gym.learning.dataset import generate
from dacbf_gym.learning.fitting import SAMPLES, fit
from dacbf_gym.learning.oracle import Oracle
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.wrappers.vector import AdaptiveCBFFilter, FixedCBFFilter

ROBOTS = ("default", "a_max=0.25", "v_max=0.5", "a_max=2,w_max=1.5,v_max=2")
OPTIONS = arguments(__doc__, episodes=500, seed=10_000)


def ram_in_batch(observations, robot: Robot):
    """The `ram` policy, from the bearing of the nearest obstacle."""
    bearing = np.arctan2(observations[:, 5], observations[:, 4])
    return np.column_stack([np.ones(len(bearing)), 2.0 * bearing / robot.w_max])


def fitted(robot: str, labels: str = "clean") -> Path:
    """What `dacbf fit --robot ...` makes; with "flipped", from 10% flipped labels in all splits."""
    folder = OPTIONS.work / f"fit-{robot}-{labels}"
    if not (folder / "curated.safetensors").exists():
        data = generate(SAMPLES, 0, Sweep(robot=Robot.parse(robot)))
        fit(data if labels == "clean" else corrupt(data, labels, np.random.default_rng(0))[0]).save(
            folder
        )
    return folder


def robot_trial(name: str, episodes: int, seed: int) -> dict:
    robot = Robot.parse(name)
    curated = load_predictor(fitted(name))
    adaptive = {
        "da-cbf": {"predictor": curated},
        "uncurated": {"predictor": fitted(name) / "uncurated.safetensors"},
        "oracle": {"predictor": Oracle(Sweep(robot=robot))},
        "random weights": {"predictor": with_random_weights(curated)},
    }
    if name == "default":
        adaptive["da-cbf, hard selector"] = {"predictor": curated, "selector": "hard"}
        adaptive["da-cbf, flipped labels"] = {"predictor": fitted(name, "flipped")}
        adaptive["uncurated, flipped labels"] = {
            "predictor": fitted(name, "flipped") / "uncurated.safetensors"
        }
    base = gym.make_vec(
        "DynamicUnicycle2D-v0", episodes, robot=robot, nearest=1, sensor_range=100.0
    )
    results: dict = {}
    for shield in (True, False):
        gamma = best_gains(robot, shield)
        filters = {
            "fixed-best ({:g}, {:g})".format(*gamma): FixedCBFFilter(base, gamma, shield=shield)
        }
        filters |= {
            key: AdaptiveCBFFilter(base, shield=shield, **options)
            for key, options in adaptive.items()
        }
        results["on" if shield else "off"] = {
            key: asdict(run_first_episodes(envs, seed, seek_in_batch))
            | {
                "rammed": None
                if shield
                else run_first_episodes(envs, seed, ram_in_batch).collision.sum()
            }
            for key, envs in filters.items()
        }
    return results


def rows_of(shield: str, runs: dict) -> list[list[str]]:
    reference, rows = next(iter(runs.values())), []
    for name, run in runs.items():
        success, time = np.array(run["success"]), np.array(run["time"])
        both = success & reference["success"]
        theirs = np.array(reference["time"])[both]
        ratio = (
            paired_difference(1.0 + (time[both] - theirs) / theirs.mean()) if both.any() else None
        )
        rows.append(
            [
                shield,
                name,
                f"{100 * success.mean():.1f}",
                f"{time[success].mean():.2f}" if success.any() else "-",
                with_interval(ratio, "difference", 3, 1.0)
                if ratio and run is not reference
                else "-",
                str(sum(run["collision"])),
                "-" if run["rammed"] is None else str(run["rammed"]),
            ]
        )
    return rows


def plot_gains(path: Path) -> None:
    """The first reported episode of each robot, with the shield off."""
    with figure_file(path, 2, 4, (3.0, 2.0), sharex="col", sharey="row") as axes:
        for (top, bottom), robot in zip(axes.T, ROBOTS, strict=True):
            job = Job(
                Suite(
                    robots=(robot,),
                    filters=("da-cbf",),
                    shield=(False,),
                    predictor=str(fitted(robot)),
                )
            )
            episode = Episode(job, job.cells[0])
            for _ in episode.run(OPTIONS.seed):
                pass
            trace = episode.trace()
            times = trace["dt"] * np.arange(len(trace["x"]))
            for key, label in (("gamma0", "γ0"), ("gamma1", "γ1")):
                top.plot(times, trace[key], label=label)
            top.set(title=robot, yscale="log", ylabel="gain (1/s)")
            plain_log_axis(top.yaxis, (1, 2, 4, 8))
            bottom.plot(times, trace["clearance"], color="#444444")
            bottom.set(xlabel="time (s)", ylabel="clearance (m)")
        axes[0, 0].legend()


def main() -> None:
    episodes, seed = OPTIONS.episodes, OPTIONS.seed
    trials = cached_map(robot_trial, [(robot, episodes, seed) for robot in ROBOTS], OPTIONS)
    header = [
        "shield",
        "filter",
        "success %",
        "time s",
        "time / fixed-best",
        "collisions",
        "collisions under ram",
    ]
    parts: list = []
    for robot, trial in zip(ROBOTS, trials, strict=True):
        parts += [
            f"## Robot: {robot}",
            TextTable(header, [row for s in trial for row in rows_of(s, trial[s])], 2),
        ]
    plot_gains(OPTIONS.results / "gains.png")
    publish(
        OPTIONS,
        "adaptation",
        "Adaptation",
        f"`goal` on {episodes} `random-16` layouts, seeds {seed:,} onwards, which nothing was tuned on. Each robot's "
        "predictor is from `dacbf fit --robot ...`. `fixed-best` is tuned per robot and shield setting. Time ratios "
        "are over the episodes that both finished, with paired bootstrap 95% intervals. `oracle` is the same "
        "selector on a table of true rollouts. Flipped labels are 10% of the data, validation rows included.",
        *parts,
        "## The gains in one episode\n\n![Gains and clearance over time](gains.png)",
    )


if __name__ == "__main__":
    main()
