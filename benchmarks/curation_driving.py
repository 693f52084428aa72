"""Fixed gains, uncurated, fine-tuned and DA-CBF in closed loop, after training on faulty logs."""

import functools
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import arguments, cached_map, publish
from curation import DRIVEN, FIRST_SEED, LARGE, TRUSTED_ROWS, cell, contenders, model_file

from dacbf_gym import Layout, Robot, SafetyFilter, load_predictor
from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.control.robot import DEFAULT_DT
from dacbf_gym.files.figures import COLOURS, figure_file
from dacbf_gym.harness.episodes import Episode
from dacbf_gym.harness.filters import NamedFilter
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.report.plots import draw_layout
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.harness.suite import Suite
from dacbf_gym.harness.tuning import best_gains
from dacbf_gym.learning.corruption import HELD_OUT, SYSTEMATIC
from dacbf_gym.learning.driving import Courses, drive, seekers_free_time
from dacbf_gym.learning.sweep import Sweep

FIRST_LAYOUT, SECONDS = 20_000, 60.0
PICTURED = ("worn", "skewed")
ADAPTIVE = dict(zip(("uncurated", "fine-tuned", "da-cbf"), DRIVEN, strict=True))
"""Each filter's method in the curation study."""


@functools.cache
def layouts(seed: int, episodes: int) -> list[Layout]:
    """Each seed has `random-16` layouts of its own."""
    env, found = gym.make("DynamicUnicycle2D-v0", layout="random-16").unwrapped, []
    for episode in range(episodes):
        env.reset(seed=FIRST_LAYOUT + seed * episodes + episode)
        found.append(env.layout)
    return found


def predictors(kind: str, seed: int) -> dict[str, Predictor]:
    """The curation study's, fitted now if they have not been, with the shipped schedule."""
    seed += FIRST_SEED
    if not model_file(kind, seed, DRIVEN[-1]).exists():
        contenders(kind, LARGE, seed)
    models, domain = {}, Sweep().domain
    for name, method in ADAPTIVE.items():
        model = load_predictor(model_file(kind, seed, method))
        models[name] = replace(model, domain=replace(domain, max_jrd=model.domain.max_jrd))
    return models


def driving_trial(kind: str, seed: int, episodes: int) -> dict:
    """Each episode's end, per filter and shield setting."""
    models, courses, results = predictors(kind, seed), Courses.of(layouts(seed, episodes)), {}
    for shield in (False, True):
        filters = {
            name: SafetyFilter.adaptive(predictor=models[name], shield=shield)
            for name in (("da-cbf",) if kind == "clean" else ADAPTIVE)
        }
        if kind == "clean":
            gamma = best_gains(Robot(), shield)
            filters["fixed-best"] = SafetyFilter.fixed(gamma=gamma, shield=shield)
        for name, safety in filters.items():
            ends = drive(safety, courses, SECONDS)
            results[f"{name} {shield}"] = {key: ends[key].tolist() for key in ends.dtype.names}
    return results


def line(runs: list[dict], clean: list[dict], empty_road: float) -> list[str]:
    """Times are over the episodes that both this filter and the clean one finished."""
    times = []
    for run, reference in zip(runs, clean, strict=True):
        both = np.logical_and(run["success"], reference["success"])
        times.append([np.array(each["time"])[both].mean() for each in (run, reference)])
    own, theirs = np.array(times).T
    collisions = [np.mean(run["collision"]) for run in runs]
    return [
        f"{100 * np.mean([run['success'] for run in runs]):.2f}",
        f"{100 * np.mean(collisions):.2f}",
        f"{100 * max(collisions):.1f}",
        cell(own - empty_road, 2, 1.0),
        "-" if runs is clean else cell(own / theirs - 1.0),
    ]


def plot(path: Path, found: dict, seeds: int, episodes: int) -> None:
    """One episode per fault: the first in which `uncurated` collides, or else the one at
    the 90th percentile of its time over DA-CBF's on the first seed."""
    with figure_file(path, 2, len(PICTURED), (5.4, 2.6), height_ratios=(2, 1)) as axes:
        for (top, bottom), kind in zip(axes.T, PICTURED, strict=True):
            runs = [found[kind, seed, episodes] for seed in range(seeds)]
            hits = np.argwhere([run["uncurated False"]["collision"] for run in runs])
            later = np.subtract(runs[0]["uncurated False"]["time"], runs[0]["da-cbf False"]["time"])
            slow = kind == "worn" or not len(hits)
            seed, episode = (0, np.argsort(later)[int(0.9 * episodes)]) if slow else hits[0]
            models, layout = predictors(kind, int(seed)), layouts(int(seed), episodes)[episode]
            suite = Suite(filters=("fixed-best", "uncurated", "da-cbf"), shield=(False,))
            job = Job(suite, {"shown": layout})
            for name in ("uncurated", "da-cbf"):
                job.filters[name] = NamedFilter(name, predictor=models[name])
            draw_layout(top, layout)
            for each, colour in zip(job.cells, (COLOURS[7], COLOURS[1], COLOURS[0]), strict=True):
                run = Episode(job, each)
                for _ in run.run(0):
                    pass
                trace = run.trace()
                times = trace["dt"] * np.arange(len(trace["x"]))
                label = f"{each.filter}: {run.outcome} at {times[-1]:.1f} s"
                top.plot(trace["x"], trace["y"], color=colour)
                if run.outcome == "collision":
                    top.plot(trace["x"][-1], trace["y"][-1], "x", color=colour, markersize=10)
                speed = np.hypot(np.diff(trace["x"]), np.diff(trace["y"])) / trace["dt"]
                bottom.plot(times[1:], speed, color=colour, label=label)
            top.set_title(f"trained on logs with the fault '{kind}'")
            bottom.set(xlabel="time (s)", ylabel="speed (m/s)")
            bottom.legend()


def main() -> None:
    options = arguments(__doc__, seeds=10, episodes=200)
    seeds, episodes, faults = options.seeds, options.episodes, (*SYSTEMATIC, *HELD_OUT)
    tasks = [(kind, seed, episodes) for seed in range(seeds) for kind in ("clean", *faults)]
    found = dict(zip(tasks, cached_map(driving_trial, tasks, options), strict=True))
    empty_road = seekers_free_time(Robot(), DEFAULT_DT, layouts(0, episodes)[0])
    header = ["training data", "filter", "arrives %", "collides %", "on the worst seed %"]
    header += ["time lost, s", "time over clean DA-CBF's, %"]
    shown = [("clean", "fixed-best"), ("clean", "da-cbf")]
    shown += [(kind, name) for kind in faults for name in ADAPTIVE]
    parts: list = []
    for shield in (False, True):
        runs = {
            (kind, name): [found[kind, seed, episodes][f"{name} {shield}"] for seed in range(seeds)]
            for kind, name in shown
        }
        lines = [
            [
                "-" if name == "fixed-best" else kind,
                name,
                *line(each, runs["clean", "da-cbf"], empty_road),
            ]
            for (kind, name), each in runs.items()
        ]
        parts += [f"## Shield {'on' if shield else 'off'}", TextTable(header, lines, 2)]
    plot(options.results / "curation_driving.png", found, seeds, episodes)
    publish(
        options,
        "curation_driving",
        "Curation in closed loop",
        f"The `goal` policy on `random-16`. Each of {seeds} seeds has its own {LARGE:,} logged rows, "
        f"{TRUSTED_ROWS} trusted rows and {episodes} layouts; intervals are 95%, over seeds. The faults are those of "
        "[the curation study](curation.md). The adaptive filters have its predictors, with the same "
        "trusted rows and calibration. All take the shipped gain schedule, which no fault touches, "
        "so the predictor acts only through its vetoes. "
        f"Time lost is against an empty road ({empty_road:.2f} s), over the episodes that "
        "both the filter and clean DA-CBF finished.",
        *parts,
        "## Trajectories\n\nShield off. These show the failures and are not typical: for `worn`, the episode at the "
        "90th percentile of uncurated's delay on the first seed; for `skewed`, the first in which uncurated collides, "
        "if there is one.\n\n![Paths and speeds of the three filters](curation_driving.png)",
    )


if __name__ == "__main__":
    main()
