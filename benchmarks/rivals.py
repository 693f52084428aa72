"""DA-CBF against the shield alone, an arc sampler, MPC-CBF and MPPI. Needs the `peers` extra.

compare: run all episodes afresh and write the page (the default; about 7 CPU-minutes).
page: write the page again from the episodes of the last comparison.
tune: search for the rivals' settings, and store them in the package.
"""

import contextlib
import json
import sys
import time
from importlib.metadata import version

import tomli_w
from common import publish, study_parser
from rivals_report import page, plot
from rivals_tuning import our_budget, tune

from dacbf_gym.files.storage import plain, write_file, write_json
from dacbf_gym.harness.episodes import Episode
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.rivals.catalogue import RIVALS, TUNED, planner_type, searches
from dacbf_gym.harness.rivals.planning import Planned
from dacbf_gym.harness.suite import Suite
from dacbf_gym.harness.workers import Workers
from dacbf_gym.layouts.layout import Layout

SEED = 20_000
OUR_OPTIONS = [{}, *({"berth": berth} for berth in (0.0, 0.2, 0.3, 0.45))]
FAST = ("fixed-best", "arcs", "arcs:0.1", "arcs:0.2")
SLOW = ("mpc-cbf", "mpc-cbf:0.1", "mppi", "mppi:0.1")
_TIMED_EPISODES, _TIMED_SECONDS = 3, 0.5


def episode_of(name: str, options: dict, shield: bool, layout: Layout | None = None) -> Episode:
    suite = Suite(filters=(name,), shield=(shield,), filter=options)
    job = Job(suite, layout and {"road": layout})
    return Episode(job, job.cells[0])


def drive(episode: Episode, seed: int) -> dict:
    for _ in episode.run(seed):
        pass
    row = episode.measure()
    lost = episode.time_lost(seed)
    return {"outcome": row["outcome"], "lost": lost, "clearance": row["min_clearance"]}


def run_row(name: str, options: str, shield: bool, count: int) -> dict:
    """Its episodes, and the time that it loses with nothing in the way."""
    began, given = time.process_time(), json.loads(options)
    episode = episode_of(name, given, shield)
    rows = [drive(episode, SEED + i) for i in range(count)]
    task, rival = episode.base.layout, episode.job.filters[name].rival
    road = Layout([], task.start, task.goal, task.bounds, task.goal_tolerance)
    return {
        "filter": name,
        "options": given,
        "shield": shield,
        "told_goal": bool(rival and rival.told_goal),
        "episodes": rows,
        "empty_road": drive(episode_of(name, given, shield, road), SEED)["lost"],
        "cpu_seconds": time.process_time() - began,
    }


def call_cost(name: str) -> dict:
    """The CPU seconds of a call from Python, with no env or wrapper: the mean over the calls of
    its own episodes, made again. Ours includes the shield, and a planner's does not."""
    episode, drives = episode_of(name, {}, name not in RIVALS), []
    env, base = episode.env, episode.base
    planned = isinstance(env, Planned)
    core, period = (env.planner, env.planner.period) if planned else (env.safety, 1)

    def policy(observation):
        action = goal(observation)
        asked = tuple((action * (base.robot.a_max, base.robot.w_max)).tolist())
        drives[-1].append(
            env.question(action) if planned else (base.measured_state, asked, *base.index)
        )
        return action

    for seed in range(SEED, SEED + _TIMED_EPISODES):
        drives.append([])
        steps = episode.run(seed, policy)
        next(steps)
        goal = episode.job.make_policy(episode.cell, env, seed)
        for _ in steps:
            pass
    seconds, calls = 0.0, 0
    while seconds < _TIMED_SECONDS:
        for questions in (each[::period] for each in drives):
            core.reset()
            began = time.process_time()
            for question in questions:
                core(*question)
            seconds, calls = seconds + time.process_time() - began, calls + len(questions)
    return {"seconds": seconds / calls, "period": period}


def compare(options) -> dict:
    few = min(options.slow_episodes, options.episodes)
    runs = [("da-cbf", given, options.episodes) for given in OUR_OPTIONS]
    runs += [(name, {}, options.episodes) for name in FAST] + [(name, {}, few) for name in SLOW]
    tasks = [
        (name, json.dumps(given), shield, count)
        for shield in (True, False)
        for name, given, count in [*runs, *[("shield", {}, few)] * shield]
    ]
    for kind in RIVALS:  # a missing extra must not show only after minutes of work
        planner_type(kind)
    Job(Suite()).prepare()  # compiles and tunes once, for all workers
    found = {}
    with contextlib.closing(Workers(options.workers).run(run_row, tasks)) as results:
        for task, row in results:
            found[task] = row
            print(f"finished {task} in {row['cpu_seconds']:.0f} s", file=sys.stderr)
    costs = {name: call_cost(name) for name in ("da-cbf", "fixed-best", "shield", *RIVALS)}
    rows = [found[task] for task in tasks]
    peers = [f"{name} {version(name)}" for name in ("casadi", "pytorch-mppi")]
    return {"seed": SEED, "rows": rows, "costs": costs, "our_budget": our_budget(), "peers": peers}


def main() -> None:
    parser = study_parser(__doc__, episodes=300, slow_episodes=100, scale=1)
    parser.add_argument("step", nargs="?", default="compare", choices=("compare", "page", "tune"))
    parser.add_argument("--rival", nargs="+", choices=RIVALS, default=RIVALS, help="to tune")
    options = parser.parse_args()
    if min(options.episodes, options.slow_episodes, options.scale) < 1:
        parser.error("--episodes, --slow-episodes and --scale must be at least 1")
    if options.step == "tune":
        stored = dict(searches())
        for kind in options.rival:
            stored[kind] = tune(kind, options.scale)
            head = "# Written by `python benchmarks/rivals.py tune`.\n\n"
            write_file(TUNED, head + tomli_w.dumps(stored))
        return
    path = options.work / "rivals.json"
    if options.step == "compare":
        write_json(path, plain(compare(options)))
    elif not path.exists():
        parser.error(f"there is no {path} yet; run `compare` first")
    study = json.loads(path.read_text(encoding="utf-8"))
    plot(study, options.results / "rivals.png")
    publish(options, "rivals", "Rivals", *page(study))


if __name__ == "__main__":
    main()
