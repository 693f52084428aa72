"""The look-ahead beside the steering of the last release, on the same layouts. It needs git."""

import json
import sys
from typing import NamedTuple

import numpy as np
from common import arguments, publish
from versions import RELEASE, ROOT, serve, unpacked_release, version

from dacbf_gym.files.storage import write_json
from dacbf_gym.harness.episodes import Episode
from dacbf_gym.harness.inference import paired_difference, paired_ratio
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.report.tables import TextTable, with_interval
from dacbf_gym.harness.suite import Suite

SLOW = {
    "TurtleBot3 Burger": "radius=0.105,a_max=2.5,w_max=2.84,v_max=0.22",
    "0.3 m/s": "radius=0.2,a_max=0.5,w_max=1,v_max=0.3",
    "0.45 m/s": "radius=0.25,a_max=1,w_max=1.8,v_max=0.45",
}
BERTHS = (0.0, 0.2, 0.3)
GAINS = (2, 3, 4, 6, 12)


class Case(NamedTuple):
    filter: str = "da-cbf"
    layout: str = "random-16"
    policy: str = "goal"
    robot: str = "default"
    shield: bool = True
    berth: float | None = None


def episodes(fields: tuple, first: int, count: int) -> list[dict]:
    """This runs on either version."""
    case = Case(*fields)
    suite = Suite(
        layouts=(case.layout,),
        policies=(case.policy,),
        filters=(case.filter,),
        robots=(case.robot,),
        shield=(case.shield,),
        filter={} if case.berth is None else {"berth": case.berth},
    )
    job, rows = Job(suite), []
    episode = Episode(job, job.cells[0])
    for seed in range(first, first + count):
        turns = [episode.base.last_command[2] for n, _ in enumerate(episode.run(seed)) if n]
        row, changes = episode.measure(), np.abs(np.diff(np.clip(turns, -1, 1)))
        row["lost"] = episode.time_lost(seed) if case[1:3] == ("random-16", "goal") else None
        rows.append(row | {"dither": float(changes.mean()) * episode.base.robot.w_max})
    return rows


def column(rows: list[dict], key: str) -> np.ndarray:
    """NaN for an episode that did not arrive."""
    return np.array([row[key] if row["outcome"] == "goal" else None for row in rows], float)


def count_of(rows: list[dict], outcome: str) -> int:
    return sum(row["outcome"] == outcome for row in rows)


def goals(rows: list[dict]) -> str:
    return f"{100 * count_of(rows, 'goal') / len(rows):.1f}"


def lost(rows: list[dict]) -> str:
    return f"{np.nanmean(column(rows, 'lost')):.2f}"


def gap(rows: list[dict]) -> str:
    return f"{100 * np.median([row['min_clearance'] for row in rows]):.1f}"


def dither(rows: list[dict]) -> str:
    return f"{np.mean([row['dither'] for row in rows]):.3f}"


def ratio(ours: list[dict], theirs: list[dict]) -> str:
    a, b = column(ours, "lost"), column(theirs, "lost")
    both = np.isfinite(a + b)
    return "-" if ours is theirs else with_interval(paired_ratio(a[both], b[both]), "ratio", 2, 1.0)


def later(ours: list[dict], theirs: list[dict]) -> str:
    gaps = column(ours, "time") - column(theirs, "time")
    return with_interval(paired_difference(gaps[np.isfinite(gaps)]), "difference", 2, 1.0)


def clutter_table(now, then) -> TextTable:
    ours, fixed = then(Case()), then(Case("fixed-best"))
    runs = {"release: fixed-best": fixed, "release: da-cbf": ours}
    runs |= {name: now(Case(name)) for name in ("fixed-best", "da-cbf")}
    runs |= {f"da-cbf, berth={berth:g}": now(Case(berth=berth)) for berth in BERTHS}
    rows = [
        [name, goals(run), lost(run), ratio(run, ours), ratio(run, fixed), gap(run), dither(run)]
        for name, run in runs.items()
    ]
    head = ["filter", "goals %", "time lost s", "/ release's da-cbf", "/ release's fixed-best"]
    return TextTable([*head, "median least gap cm", "change of ω a step, rad/s"], rows)


def gains_table(now) -> TextTable:
    rows, ours = [], now(Case())
    for name in ("da-cbf", "fixed-best", *(f"fixed:{gain},{gain}" for gain in GAINS)):
        run = ours if name == "da-cbf" else now(Case(name))
        places = ("random-16", "forest")
        hits = [count_of(now(Case(name, each, shield=False)), "collision") for each in places]
        rows.append([name, lost(run), ratio(ours, run), gap(run), *map(str, hits)])
    head = ["filter", "time lost s", "da-cbf / this", "median least gap cm"]
    return TextTable([*head, "collisions, random-16", "collisions, forest"], rows)


def other_table(now, then, cases: list[Case], share: float) -> TextTable:
    rows = []
    for case in cases:
        new, old = now(case, share), then(case, share)
        hits = f"{count_of(old, 'collision')}, {count_of(new, 'collision')}"
        cells = goals(old), goals(new), later(new, old), hits
        rows.append([case.layout, case.policy, str(len(new)), *cells])
    head = ["layout", "policy", "n", "goals %, release", "goals %, now", "time s, now less release"]
    return TextTable([*head, "collisions, release and now"], rows, 2)


def slow_table(now, then) -> TextTable:
    rows = []
    for name, robot in SLOW.items():
        old, new = then(Case(robot=robot), 0.2), now(Case(robot=robot), 0.2)
        fixed = now(Case("fixed-best", robot=robot), 0.2)
        rows.append([name, goals(new), lost(old), lost(new), ratio(new, old), ratio(new, fixed)])
    head = ["robot", "goals %", "time lost s, release", "now", "now / release", "now / fixed-best"]
    return TextTable(head, rows)


def main() -> None:
    options = arguments(__doc__, episodes=500, seed=40_000)

    def runner(ask, name: str):
        def run(case: Case, share: float = 1.0) -> list[dict]:
            task = tuple(case), options.seed, round(share * options.episodes)
            path = options.work / f"steering-{name}-{'-'.join(map(str, (*case, *task[1:])))}.json"
            if not (path := path.with_name(path.name.replace(":", "="))).exists():
                write_json(path, ask(episodes, *task))
            return json.loads(path.read_text())

        return run

    families = [Case(layout=name) for name in ("forest", "narrow-gap", "warehouse", "rooms")]
    policies = [Case(policy=name) for name in ("planner", "rl", "rl-plain", "rl-safe")]
    policies += [Case(layout=name, policy="planner") for name in ("forest", "rooms", "dead-end")]
    with version(ROOT) as ours, version(unpacked_release(options.work)) as theirs:
        now, then = runner(ours, "now"), runner(theirs, RELEASE)
        publish(
            options,
            "steering",
            "Steering",
            f"Release {RELEASE} steered by four rules, which the look-ahead replaces. Both versions drive "
            f"the same layouts, seeds {options.seed:,} onwards, on which nothing was tuned. Each has its own "
            "shipped predictor and policies, and tunes its own `fixed-best`: the release on 2,048 layouts, and today's "
            "code on 512. The shield is on unless a table says "
            "otherwise. Ratios and differences are over the episodes that both finished, with paired 95% intervals.",
            f"## The goal seeker on `random-16`\n\n{options.episodes} episodes. The default `berth` is 0.1 m.",
            clutter_table(now, then),
            "## Adaptive against fixed gains, all with the look-ahead\n\nTime and gap are on `random-16` with the "
            f"shield. Collisions are without it, in {options.episodes} episodes each. `fixed-best` is tuned on "
            "`random-16` for each shield setting; the schedule's search also drove other forests.",
            gains_table(now),
            "## Other layouts, with `da-cbf`\n\nThe look-ahead's prices were tuned on other draws of the first three.",
            other_table(now, then, families, 1.0),
            "## Other policies, with `da-cbf`",
            other_table(now, then, policies, 0.4),
            f"## Slow robots\n\n`da-cbf` under the goal seeker, on {round(0.2 * options.episodes)} "
            "`random-16` layouts.",
            slow_table(now, then),
        )


if __name__ == "__main__":
    serve(globals()) if sys.argv[1:] == ["serve"] else main()
