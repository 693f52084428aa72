"""How long a task takes with no obstacle and no filter. Time lost is measured from this."""

import contextlib
from typing import Any

from dacbf_gym.harness.job import Cell, Job
from dacbf_gym.layouts.layout import Layout

_MOST_KEPT = 4096


def _drive(job: Job, cell: Cell, road: Layout, seed: int) -> float | None:
    job.seed_users_code(cell, seed)
    env = job.make_env(cell)
    observation, _ = env.reset(seed=seed, options={"layout": road})
    policy, steps, ended = job.make_policy(cell, env, seed), 0, False
    while not ended:
        observation, _, terminated, truncated, info = env.step(policy(observation))
        steps, ended = steps + 1, terminated or truncated
    base: Any = env.unwrapped
    return steps * base.dt if info["is_success"] else None


def empty_road_time(job: Job, cell: Cell, layout: Layout, seed: int) -> float | None:
    """The seconds that the cell's policy and robot need from the layout's start to its goal.

    None if the policy does not arrive, or cannot run without obstacles or without a filter to
    observe. One drive serves all filters, and all seeds unless they can change it.
    """
    task = layout.start, layout.goal, layout.bounds, layout.goal_tolerance, layout.time_limit
    key = cell.policy, cell.robot, cell.condition, task, seed if job.draws_by_seed(cell) else None
    if key not in job.empty_roads:
        if len(job.empty_roads) >= _MOST_KEPT:
            job.empty_roads.clear()
        seconds = None
        with contextlib.suppress(Exception, SystemExit):
            seconds = _drive(job, cell, Layout([], *task), seed)
        job.empty_roads[key] = seconds
    return job.empty_roads[key]
