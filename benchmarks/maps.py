"""Driving on ROS maps: does `planner` arrive under `da-cbf`, does `ram` ever collide, and what does
it cost to give the filter a scan in place of the map?

    python benchmarks/maps.py FOLDER

Every map under FOLDER in which a task can be drawn is driven. The planner always knows the map.
`--side-episodes` sets fewer for the runs without the shield and of any length; 0 is as many as the rest.
"""

import functools
import itertools
import json
import math
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import cached_map, publish, study_parser
from PIL import Image

from dacbf_gym import InputError, Robot, load_layout
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.layouts.tasks import DrawnTasks
from dacbf_gym.policies.scripted import POLICIES
from dacbf_gym.wrappers import AdaptiveCBFFilter

RAM_SECONDS = 20.0
BLOCK = 20  # episodes in each part that is kept
FILTERS = {
    "none": lambda env: env,
    "map": AdaptiveCBFFilter,
    "scan": lambda env: AdaptiveCBFFilter(env, sensing="lidar"),
    "map, no shield": lambda env: AdaptiveCBFFilter(env, shield=False),
    "scan, no shield": lambda env: AdaptiveCBFFilter(env, sensing="lidar", shield=False),
}
RUNS = [
    *itertools.product(["planner", "ram"], FILTERS, ["usual"]),
    *itertools.product(["planner"], ["none", "map", "scan"], ["any length"]),
]
"""The policy, what the filter sees, and which tasks are drawn."""


load = functools.cache(load_layout)


def drive(path: Path, policy: str, sees: str, tasks: str, seeds: range) -> list[dict]:
    """How each episode ended. The usual tasks are cut off at 1,200 steps, as `gym.make` has it."""
    source = DrawnTasks(load(path), Robot(), None if tasks == "usual" else 1e9)
    cap = round(RAM_SECONDS / 0.05) if policy == "ram" else None if tasks == "usual" else -1
    env = FILTERS[sees](gym.make("DynamicUnicycle2D-v0", layout=source, max_episode_steps=cap))
    base, rows = env.unwrapped, []
    for seed in seeds:
        observation, info = env.reset(seed=seed)
        act, speeds, gap, ended = POLICIES[policy](base, seed), [], info["clearance"], False
        while not ended:
            observation, _, terminated, truncated, info = env.step(act(observation))
            speeds.append(base.state[3])
            gap, ended = min(gap, info["clearance"]), terminated or truncated
        row = {"goal": info["is_success"], "collision": info["collision"], "gap": gap}
        rows.append(row | {"time": len(speeds) * base.dt, "length": sum(speeds) * base.dt})
    return rows


def maps(name: str, policy: str, sees: str, tasks: str, seed: int, episodes: int, *, paths: dict):
    return drive(paths[name], policy, sees, tasks, range(seed, seed + episodes))


def sizes(paths: dict) -> TextTable:
    """The map with the longest outline, alone and repeated to 4 million cells, on the same tasks."""
    small = max(map(load_layout, paths.values()), key=lambda world: len(world.grid.edges))
    tasks = [DrawnTasks(small)(np.random.default_rng(seed)) for seed in range(5)]
    grid, table = small.grid, []
    for copies in (1, math.ceil(math.sqrt(4e6 / grid.blocked.size))):
        framed = np.pad(grid.blocked, ((0, 1), (0, 1)), constant_values=True)
        blocked = np.tile(framed, (copies, copies))
        keys = {"image": "a.png", "resolution": grid.resolution, "origin": grid.origin}
        keys |= {"negate": 1, "occupied_thresh": 0.65, "free_thresh": 0.196}
        with tempfile.TemporaryDirectory() as folder:
            Image.fromarray(blocked[::-1]).save(Path(folder, "a.png"))
            Path(folder, "a.yaml").write_text(json.dumps(keys))
            start = time.process_time()
            env = gym.make("DynamicUnicycle2D-v0", layout=Path(folder, "a.yaml"))
            making = time.process_time() - start
        start = time.process_time()
        for seed in range(50):
            env.reset(seed=seed)
        resetting, world = (time.process_time() - start) / 50, env.unwrapped.layout
        row = [f"{blocked.size:,}", f"{making:.2f}", f"{1e3 * resetting:.1f}"]
        for sees in ("map", "scan"):
            filtered, seconds = FILTERS[sees](env), []
            for task in tasks:
                options = {"layout": world.with_task(task.start, task.goal)}
                observation, ended = filtered.reset(seed=0, options=options)[0], False
                act = POLICIES["planner"](env.unwrapped, 0)
                while not ended:
                    action, start = act(observation), time.perf_counter()
                    observation, _, *ends, _ = filtered.step(action)
                    seconds.append(time.perf_counter() - start)
                    ended = any(ends)
            row.append(f"{1e6 * np.median(seconds):.0f}")
        table.append([f"{small.name}, {copies} × {copies}", *row])
    header = ["map", "cells", "gym.make (s)", "reset (ms)"]
    return TextTable([*header, "step, map (µs)", "step, scan (µs)"], table)


def column(rows: list[dict], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])


def arrivals(results: dict, names: list[str], tasks: str, shield: str = "") -> TextTable:
    """Times are means over the tasks that were reached both with the map and with the scan."""
    table = []
    for name in names:
        runs = [
            results[name, "planner", sees, tasks]
            for sees in ("none", f"map{shield}", f"scan{shield}")
        ]
        runs[0] = runs[0][: len(runs[1])]
        both = column(runs[1], "goal") & column(runs[2], "goal")
        on_map, on_scan = (column(rows, "time")[both].mean() for rows in runs[1:])
        lengths = column(runs[1], "length")[both]
        table.append(
            [
                name,
                f"{lengths.mean():.0f} ({lengths.max(initial=0):.0f})",
                *(
                    f"{column(rows, 'goal').sum()} / {column(rows, 'collision').sum()}"
                    for rows in runs
                ),
                f"{on_map:.1f}",
                f"{on_scan:.1f}",
                f"{100 * (on_scan / on_map - 1):+.1f}%",
            ]
        )
    header = ["map", "driven, m (most)", "no filter", "from the map", "from a scan"]
    return TextTable([*header, "time, map (s)", "time, scan (s)", "scan against map"], table)


def rammings(results: dict, names: list[str]) -> TextTable:
    def cell(rows: list[dict]) -> str:
        hits, gap = column(rows, "collision").sum(), column(rows, "gap").min()
        return f"{hits} of {len(rows)}" + ("" if hits else f" ({1000 * gap:.1f} mm)")

    table = [
        [name, *(cell(results[name, "ram", sees, "usual"]) for sees in FILTERS)] for name in names
    ]
    return TextTable(
        ["map", "no filter", *(f"from the {sees}" for sees in list(FILTERS)[1:])], table
    )


def main() -> None:
    parser = study_parser(__doc__, "folder", episodes=100, side_episodes=0, seed=0)
    options = parser.parse_args()

    paths, skipped = {}, []
    for path in sorted(options.folder.rglob("*.yaml")):
        alone = len(list(path.parent.glob("*.yaml"))) == 1
        name = path.parent.name if alone else f"{path.parent.name}-{path.stem}"
        try:
            DrawnTasks(load_layout(path))
            paths[name] = path
        except InputError as error:
            skipped.append(f"Not driven: {name}, as {str(error).partition(';')[0]}.")
    if not paths:
        parser.error(f"{options.folder} has no map to drive on. {' '.join(skipped)}")
    runs, names = [(name, *run) for name in paths for run in RUNS], list(paths)
    driver = functools.update_wrapper(functools.partial(maps, paths=paths), maps)
    side, tasks = options.side_episodes or options.episodes, []
    for run in runs:
        count = side if "no shield" in run[2] or run[3] != "usual" else options.episodes
        tasks += [(*run, options.seed + n, min(BLOCK, count - n)) for n in range(0, count, BLOCK)]
    results = {run: [] for run in runs}
    for task, rows in zip(tasks, cached_map(driver, tasks, options), strict=True):
        results[task[:4]] += rows
    publish(
        options,
        "maps",
        "Driving on ROS maps",
        f"The default robot under `da-cbf`, on {options.episodes} drawn tasks for each map, from seed "
        f"{options.seed} on. The filter sees either the map or a noiseless scan of 720 beams over 270°, "
        "up to 10 m. `planner` always plans on the map, so it has little need of a filter: its tables "
        "show that the filter lets it through, and that of `ram` what the filter prevents. "
        "Counts are goals / collisions. "
        "Times are means over the tasks that were reached both from the map and from a scan.",
        *skipped,
        "## `planner`, on the tasks that `gym.make` draws, within its 1,200 steps",
        arrivals(results, names, "usual"),
        f"## The same without the shield, on {side} tasks",
        arrivals(results, names, "usual", ", no shield"),
        f"## `planner`, on {side} tasks between any two places, within their time limits",
        arrivals(results, names, "any length"),
        f"## `ram` for {RAM_SECONDS:g} s: collisions, and the least gap if there were none",
        rammings(results, names),
        "## A larger map",
        "Steps are medians, of the env and the filter together, on the same five tasks.",
        sizes(paths),
    )


if __name__ == "__main__":
    main()
