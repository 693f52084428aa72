"""The search for the rivals' settings, which `rivals.py tune` runs.

It is the evolution strategy of DA-CBF's own search, with the same prices and with the shield off in
every other generation. A rival with a berth also pays for passing nearer than that.
"""

import functools
import sys
import threading
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dacbf_gym.adaptation.predictor import load_predictor
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.harness.episodes import Episode
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.rivals.catalogue import Rival, planner_type
from dacbf_gym.harness.suite import Suite
from dacbf_gym.harness.tuning import TUNING_SEED
from dacbf_gym.layouts.catalogue import random_16
from dacbf_gym.learning.driving import Courses, Yardstick
from dacbf_gym.learning.evolution import Evolution
from dacbf_gym.learning.search import Search
from dacbf_gym.learning.terrain import Terrain
from dacbf_gym.learning.track import Track

NEARNESS = 20.0
"""The seconds that a metre of least clearance short of the berth costs."""
_LOST, _COLLIDED = 8.0, 24.0  # in the units of `Yardstick`


class Budget(NamedTuple):
    berths: tuple[float, ...]
    generations: int
    pairs: int
    episodes: int  # of a trial
    check: int  # on which the start and the result compete, with the shield and without


BUDGETS = {
    "arcs": Budget((0.0, 0.1, 0.2), 40, 4, 18, 100),
    "mpc-cbf": Budget((0.0, 0.1), 12, 3, 8, 25),
    "mppi": Budget((0.0, 0.1), 12, 3, 8, 25),
}


@functools.cache
def yardstick() -> Yardstick:
    layouts = [random_16(np.random.default_rng(TUNING_SEED + i)) for i in range(32)]
    return Yardstick.of(Robot(), DEFAULT_DT, Courses.of(layouts))


def cost(rival: Rival, shield: bool, seeds: list[int]) -> float:
    """The mean over episodes, in seconds."""
    stick = yardstick()
    steps = round((stick.empty + _LOST * stick.unit) / DEFAULT_DT)
    job = Job(Suite(filters=("shield",), shield=(shield,), max_steps=steps))
    job.filters["shield"] = replace(job.filters["shield"], name=rival.kind, rival=rival)
    episode, total = Episode(job, job.cells[0]), 0.0
    for seed in seeds:
        for _ in episode.run(seed):
            pass
        row = episode.measure()
        if row["outcome"] == "goal":
            total += row["time"] - stick.empty
        else:
            total += stick.unit * (_COLLIDED if row["outcome"] == "collision" else _LOST)
        total += NEARNESS * max(rival.berth - max(row["min_clearance"], 0.0), 0.0)
    return total / len(seeds)


def search(kind: str, berth: float, start: dict[str, float], scale: int) -> dict[str, Any]:
    """What the search finds, or its start if that does better on fresh layouts."""
    budget, rng, began = BUDGETS[kind], np.random.default_rng(TUNING_SEED), time.process_time()
    lock = threading.Lock()  # the search has threads, and the solvers are not made for them

    def seeds(count: int) -> list[int]:
        return (TUNING_SEED + rng.integers(10**8, size=count)).tolist()

    def rival(logs: Any) -> Rival:
        values = (float(f"{value:.3g}") for value in np.exp(logs))
        return Rival(kind, berth, dict(zip(start, values, strict=True)))

    def cost_in(generation: int) -> Any:
        heat = seeds(budget.episodes)

        def trial(logs: Any) -> float:
            with lock:
                return cost(rival(logs), generation % 2 == 0, heat)

        return trial

    first, generations = np.log([*start.values()]), scale * budget.generations
    found = Evolution(len(start), budget.pairs, 0.1, rng).run(cost_in, first, generations, 0.3)
    finalists, heat = [rival(first), rival(found)], seeds(scale * budget.check)
    costs = [np.mean([cost(each, on, heat) for on in (True, False)]) for each in finalists]
    print(f"{kind}, berth {berth:g}: from {costs[0]:.2f} s to {costs[1]:.2f} s", file=sys.stderr)
    return {
        "berth": berth,
        "episodes": generations * 2 * budget.pairs * budget.episodes + 4 * len(heat),
        "cpu_seconds": round(time.process_time() - began),
        "settings": finalists[int(np.argmin(costs))].settings,
    }


def tune(kind: str, scale: int) -> list[dict[str, Any]]:
    """A search for each berth, which starts from the result for the one before."""
    searches: list[dict[str, Any]] = []
    for berth in BUDGETS[kind].berths:
        start = searches[-1]["settings"] if searches else planner_type(kind).START
        searches.append(search(kind, berth, start, scale))
    return searches


def our_budget() -> dict[str, float]:
    """The episodes and CPU time of the search for our schedule for this robot, from a few of its
    trials. It leaves out the checks before and after that search."""
    predictor, search, rng = load_predictor("curated"), Search(), np.random.default_rng(TUNING_SEED)
    track = Track(predictor, Robot(), DEFAULT_DT, Terrain.of(0))
    weights = np.array(predictor.domain.schedule)
    heats = [track.heat(rng, shield) for shield in (True, False) * 5]
    for heat in heats[:2]:  # compiles
        track.cost(weights, heat)
    began = time.process_time()
    for heat in heats:
        track.cost(weights, heat)
    times = search.generations * 2 * search.pairs / len(heats)
    return {
        "episodes": times * sum(len(heat.usual) + len(heat.rough) for heat in heats),
        "cpu_seconds": times * (time.process_time() - began),
    }
