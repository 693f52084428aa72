"""`VelocityFilter` on the wheeled robot of examples/mujoco_base.py: hostile commands, and BARN.

The BARN worlds are read from ../shared/barn, or from the folder that $BARN names.
"""

import functools
import math
import os
import sys
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
sys.path += [str(ROOT / "benchmarks"), str(ROOT / "examples")]

import barn_task  # noqa: E402
import mujoco_filter as example  # noqa: E402
from common import arguments, cached_map, publish  # noqa: E402
from mujoco_base import PERIOD, RADIUS, Base  # noqa: E402

from dacbf_gym import Layout  # noqa: E402
from dacbf_gym.harness.report.tables import TextTable  # noqa: E402
from dacbf_gym.harness.statistics import rate  # noqa: E402
from dacbf_gym.policies.explorer import Explorer  # noqa: E402

BARN = Path(os.environ.get("BARN", ROOT.parent / "shared" / "barn"))
PLACES = ("rooms:0.5", "rooms:1", "warehouse", "cylinders")
FIRST_SEED, SECONDS = 1000, 15.0
FILTERS = {
    "none": "none",
    "tested": "settings from the braking test",
    "bare": "the same, but with no delay, margin or limit on the change of ω",
}
GAPS, GAP_TRIES = (0.06, 0.1, 0.15, 0.2), 10  # m more than the robot's width
DOOR = 0.15  # m; the depth of a gap
settings = functools.cache(example.settings_by_test)
cylinders = functools.cache(barn_task.practice_world)  # drawing one takes longer than an episode


def guard_named(name: str):
    bare = {"alpha_max": None, "delay": 0, "margin": 0.0} if name == "bare" else {}
    return None if name == "none" else example.new_filter(settings() | bare)


def physics_hostile(name: str, seed: int, seconds: float = SECONDS) -> dict:
    place = PLACES[seed % len(PLACES)]
    layout = cylinders(seed // 4 % 10)[0] if place == "cylinders" else example.draw(place, seed)
    base, path, promised = Base(layout, seed=seed), [], []
    for result in example.run(base, example.hostile(seed), guard_named(name), seconds):
        path.append(base.pose[:2])
        promised.append(bool(result and result.guaranteed))
    steps = np.hypot(*np.diff(path, axis=0).T)
    gap, travelled, next_look = math.inf, np.append(0.0, steps.cumsum()), 0.0
    for point, way in zip(path, travelled, strict=True):
        if way >= next_look:  # until then, no place can be nearer than the nearest so far
            here = layout.clearance(*point) - RADIUS
            gap = min(gap, here)
            next_look = way + max(here - gap, 1e-3)
    return {
        "touched": base.touched,
        "metres": steps.sum(),
        "top": steps.max() / PERIOD,
        "gap": gap,
        "steps": len(path),
        "promised": sum(promised),
    }


def explore(layout, reference: float, name: str, reckless: bool, seed: int) -> dict:
    """The explorer plans for the disc that the filter keeps clear, from the true pose."""
    found = settings()
    robot = replace(barn_task.JACKAL, radius=RADIUS + found["margin"], a_max=found["a_max"])
    explorer = Explorer(robot, layout.goal, PERIOD, layout.bounds, reckless)
    base = Base(layout, replace(barn_task.LIDAR, noise=example.LIDAR.noise), seed)
    scanned_from, time, arrived = base.pose, 0.0, False

    def driver(base, scan):
        nonlocal scanned_from
        pose, scanned_from = scanned_from, base.pose
        return explorer((*pose, base.odometry()[0]), scan)

    for _ in example.run(base, driver, guard_named(name), layout.time_limit):
        if time or math.dist(base.pose[:2], layout.start[:2]) > barn_task.CLOCK_STARTS:
            time += PERIOD
        if arrived := math.dist(base.pose[:2], layout.goal) < layout.goal_tolerance:
            break
    arrived = arrived and not base.touched
    score = barn_task.score(arrived, time, reference)
    return {"arrived": arrived, "touched": base.touched, "time": time, "score": score}


def physics_barn(name: str, reckless: bool, number: int) -> dict:
    return explore(*barn_task.barn_world(BARN, number), name, reckless, number)


def physics_gap(v_max: float, w_max: float, spare: float) -> dict:
    """Straight ahead at full speed, from up to 2 cm beside the middle of a gap in a wall."""
    half, passed, touched = RADIUS + spare / 2.0, 0, 0
    for seed, aside in enumerate(np.linspace(-0.02, 0.02, GAP_TRIES).tolist()):
        frame = [[(2, y), (2 + DOOR, y), (2 + DOOR, 20 * y), (2, 20 * y)] for y in (half, -half)]
        base = Base(Layout(polygons=frame, start=(0, aside), goal=(9, aside)), seed=seed)
        guard = example.new_filter(settings(v_max, w_max), v_max, w_max)
        run = example.run(base, lambda *_: (v_max, 0.0), guard, 8.0)
        passed += any(base.pose[0] > 2.0 + DOOR + RADIUS for _ in run) and abs(base.pose[1]) < 1.0
        touched += base.touched
    return {"passed": passed, "touched": touched}


def total(runs: list[dict], key: str) -> float:
    return sum(run[key] for run in runs)


def hostile_table(options) -> TextTable:
    rows = []
    for name, label in FILTERS.items():
        count = options.bare_episodes if name == "bare" else options.episodes
        runs = cached_map(physics_hostile, [(name, FIRST_SEED + n) for n in range(count)], options)
        share = rate(total(runs, "touched"), count)
        gaps, tops = ([run[key] for run in runs] for key in ("gap", "top"))
        rows.append(
            [
                label,
                str(count),
                f"{share['count']} [{share['low']:.1%}, {share['high']:.1%}]",
                f"{total(runs, 'metres'):.0f}",
                f"{np.median(tops):.2f}",
                f"{max(min(gaps), 0.0):.3f}",
                f"{max(np.median(gaps), 0.0):.3f}",
                f"{total(runs, 'promised') / total(runs, 'steps'):.1%}",
            ]
        )
    header = ["filter", "episodes", "with contact", "driven, m", "median top speed, m/s"]
    return TextTable([*header, "least gap, m", "median least gap, m", "steps guaranteed"], rows)


def gap_table(options) -> TextTable:
    rows = []
    for limits in ((example.V_MAX * share, example.W_MAX * share) for share in (0.5, 1.0)):
        runs = cached_map(physics_gap, [(*limits, spare) for spare in GAPS], options)
        given = (f"{value:g}" for value in (*limits, settings(*limits)["margin"]))
        rows.append([*given, *(str(run["passed"]) for run in runs), str(total(runs, "touched"))])
    widths = (f"{100 * spare:g} cm" for spare in GAPS)
    return TextTable(["v_max", "w_max", "margin, m", *widths, "contacts"], rows, 0)


def barn_table(options) -> TextTable:
    numbers, rows = barn_task.world_numbers(BARN), []
    for reckless in (False, True):
        for name in ("none", "tested"):
            runs = cached_map(physics_barn, [(name, reckless, n) for n in numbers], options)
            times = [run["time"] for run in runs if run["arrived"]]
            rows.append(
                [
                    "always full speed" if reckless else "explorer",
                    FILTERS[name],
                    f"{len(times)} of {len(runs)}",
                    str(total(runs, "touched")),
                    f"{np.mean(times):.1f}" if times else "",
                    f"{total(runs, 'score') / len(runs):.3f}",
                ]
            )
    return TextTable(["policy", "filter", "goals", "contacts", "time to goal, s", "score"], rows, 2)


def main() -> None:
    options, found = arguments(__doc__, episodes=200, bare_episodes=40), settings()
    publish(
        options,
        "physics",
        "A wheeled robot in MuJoCo",
        "The robot is that of [`examples/mujoco_base.py`](../../examples/mujoco_base.py), in "
        f"MuJoCo {version('mujoco')}. "
        "A contact is one that MuJoCo finds between robot and obstacle, at any step of the physics.",
        "## The braking test",
        f"From {example.V_MAX:g} m/s it brakes at {found['braking']:.2f} m/s², and from {example.W_MAX:g} rad/s at "
        f"{found['spinning']:.1f} rad/s². It lags by {found['lag']:.3f} s, and its worst stop strays "
        f"{found['stray']:.3f} m from the plan. At `dt={PERIOD}` [the "
        "recipe](../../docs/robot.md#the-braking-test) gives "
        + ", ".join(f"`{key}={found[key]:g}`" for key in ("a_max", "alpha_max", "delay", "margin"))
        + ". Nothing else is set.",
        "## Hostile commands",
        f"Episodes of {SECONDS:g} s, in equal parts among `rooms:0.5`, `rooms:1`, `warehouse` "
        "and ten worlds of cylinders drawn as BARN's are. "
        "The commands ram what is nearest, back into it, dash and turn at random, all at full "
        "speed. The lidar has 720 beams "
        "over 360°. An episode ends at its first contact. Brackets are exact 95% intervals.",
        hostile_table(options),
        "## Gaps",
        f"How many of {GAP_TRIES} drives pass a doorway, {100 * DOOR:g} cm deep, that is so much wider "
        "than the robot. Each is told to go straight on at full speed, from up to 2 cm beside the middle. "
        "The braking test is made for each pair of limits.",
        gap_table(options),
        "## BARN without a map",
        "The benchmark's worlds, 270° lidar and score, which is at most 0.5. The explorer is given its true pose, and "
        "the filter none. The robot is a disc around the Jackal with two wheels, not the "
        "challenge's skid-steered model in "
        "Gazebo, so the score is not one for its leaderboard. "
        "A run with neither goal nor contact ran out of its 100 s.",
        barn_table(options),
    )


if __name__ == "__main__":
    main()
