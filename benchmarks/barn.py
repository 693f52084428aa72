"""BARN without a map: the explorer under each filter, both on the benchmark's own lidar.

python benchmarks/barn.py FOLDER
"""

import functools
import math
from pathlib import Path

import numpy as np
from barn_task import (
    CLOCK_STARTS,
    JACKAL,
    LIDAR,
    barn_world,
    practice_world,
    reference_length,
    score,
    world_numbers,
)
from common import cached_map, publish, study_parser

from dacbf_gym import InputError
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv
from dacbf_gym.harness.filters import NamedFilter
from dacbf_gym.harness.inference import paired_difference
from dacbf_gym.harness.report.tables import TextTable, figure, with_interval
from dacbf_gym.policies.explorer import explorer_policy

PAIRS = ((2, 2), (3, 3), (4.5, 4.5), (7, 7), (12, 12), (20, 20), (2, 7), (2, 20), (4.5, 20))
PRACTICE_SECONDS = 30.0
METHOD = """\
The command takes the folder of the worlds. These are {worlds} static worlds of the [BARN
challenge](https://github.com/Daffan/the-barn-challenge), each driven once, as nothing in a drive is random. The
policy `explorer` and the filter see only the benchmark's lidar: 720 beams over 270°, from 0.1 to 30 m. The
robot is `radius=0.267,a_max=2,w_max=4,v_max=2`, a disc that encloses the Jackal.

**This kinematic simulator is easier than the challenge's Gazebo.** The wheels do not slip, a turn begins at
once, and the pose and the ranges are exact and on time. So these scores cannot be ranked on its leaderboard.

The score is the benchmark's: success · T / clip(time, 2T, 8T), where T is its reference path's length over 2
m/s, and the clock starts after 0.1 m. It is at most 0.5, which any arrival within 2T earns: here, within
{low:.1f} to {high:.1f} s. So the times tell filters apart better than the scores do. "Later by" is the time
less that of `da-cbf` with the shield, in the worlds where both arrived, with Student's 95% interval. A drive
that neither arrives nor collides has used up its 100 s.

The explorer was developed, and the fixed gains were tuned, on worlds that `barn_task.py` draws as BARN's were
drawn, and never on the benchmark's. For each shield setting the gains are the best of {pairs} pairs on
{practice} such worlds: by collisions, then score, then time."""
RECKLESS = """\
## The explorer made reckless

It steers as before, but always asks for full speed, even when it faces a wall. The fixed gains are those above."""


def episode(name: str, shield: bool, reckless: bool, world, seconds: float = math.inf) -> dict:
    """One drive, timed by the benchmark's clock."""
    layout, reference = world
    base = DynamicUnicycle2DEnv(layout, robot=JACKAL)
    env = NamedFilter.parse(name).wrap(base, shield, sensing=LIDAR)
    observation, info = env.reset(seed=0)
    policy, gap = explorer_policy(base, lidar=LIDAR, reckless=reckless), info["clearance"]
    steps, timed, shielded, ended = 0, 0, 0, False
    while not ended and steps * base.dt < seconds:
        observation, _, terminated, truncated, info = env.step(policy(observation))
        timed += timed > 0 or math.dist(base.state[:2], layout.start[:2]) >= CLOCK_STARTS
        shielded += info.get("filter", {}).get("shielded", False)
        steps, gap, ended = steps + 1, min(gap, info["clearance"]), terminated or truncated
    return {
        "goal": info["is_success"],
        "collision": info["collision"],
        "time": timed * base.dt,
        "score": score(info["is_success"], timed * base.dt, reference),
        "gap": gap,
        "shielded": shielded / steps,
    }


def tune_on_practice(shield: bool, count: int) -> str:
    """The pair with the fewest collisions, then the best score, then the least time."""
    worlds = [practice_world(seed) for seed in range(count)]

    def cost(name: str) -> tuple[float, ...]:
        rows = [episode(name, shield, False, world, PRACTICE_SECONDS) for world in worlds]
        hits, points, time = (
            sum(row[key] for row in rows) for key in ("collision", "score", "time")
        )
        return hits, -round(points / count, 3), time

    return min((f"fixed:{low:g},{high:g}" for low, high in PAIRS), key=cost)


def barn_episode(folder: Path, name: str, shield: bool, reckless: bool, number: int) -> dict:
    """`name` has "=" for ":", as it goes into a file's name."""
    return episode(name.replace("=", ":"), shield, reckless, barn_world(folder, number))


def table(results: dict[tuple[str, bool], list[dict]]) -> TextTable:
    lines = []
    for (name, shield), rows in results.items():
        arrived = [row["time"] for row in rows if row["goal"]]
        pairs = zip(rows, results["da-cbf", True], strict=True)
        later = paired_difference(
            np.array([a["time"] - b["time"] for a, b in pairs if a["goal"] and b["goal"]])
        )
        lines.append(
            [
                name,
                "on" if shield else "off",
                f"{len(arrived)}/{len(rows)}",
                str(sum(row["collision"] for row in rows)),
                figure(np.mean([row["score"] for row in rows]), 4),
                figure(np.mean(arrived) if arrived else None),
                ""
                if (name, shield) == ("da-cbf", True)
                else with_interval(later, "difference", 2, 1),
                figure(min(row["gap"] for row in rows), 0, 1000.0),
                figure(np.mean([row["shielded"] for row in rows]) if shield else None, 1, 100.0),
            ]
        )
    header = ["filter", "shield", "goals", "collisions", "score", "time, s", "later by, s"]
    return TextTable([*header, "least gap, mm", "steps shielded, %"], lines, 2)


def main() -> None:
    parser = study_parser(__doc__)
    parser.add_argument("folder", type=Path, help="holds world_N.world and path_files/path_N.npy")
    parser.add_argument("--practice", type=int, default=12, help="worlds to tune the gains on")
    options = parser.parse_args()
    try:
        numbers = world_numbers(options.folder)
        references = [reference_length(options.folder, number) for number in numbers]
    except InputError as error:
        parser.error(str(error))

    tasks = [(shield, options.practice) for shield in (True, False)]
    on, off = cached_map(tune_on_practice, tasks, options)
    filters = [("da-cbf", True), ("da-cbf", False), (on, True), (off, False), ("none", False)]
    drive = functools.update_wrapper(functools.partial(barn_episode, options.folder), barn_episode)

    def results(reckless: bool) -> TextTable:
        def rows(name: str, shield: bool) -> list[dict]:
            tasks = [(name.replace(":", "="), shield, reckless, number) for number in numbers]
            return cached_map(drive, tasks, options)

        return table({each: rows(*each) for each in filters})

    method = METHOD.format(
        worlds=len(numbers),
        low=min(references),
        high=max(references),
        pairs=len(PAIRS),
        practice=options.practice,
    )
    careful, reckless = ("## The explorer", results(False)), (RECKLESS, results(True))
    publish(options, "barn", "BARN without a map", method, *careful, *reckless)


if __name__ == "__main__":
    main()
