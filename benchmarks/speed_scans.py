"""The speed of calls with scans, walls and moving discs. Needs the `peers` extra and an idle machine."""

from speed import (  # sets up JAX, so it is first
    ENV,
    ROBOT,
    cbfpy_filter,
    episode,
    per_call,
    race,
    row,
)

# isort: split
import functools

import gymnasium as gym
import numpy as np
from common import arguments, publish

from dacbf_gym import Layout, Lidar, OccupancyGrid, SafetyFilter, Scan, wrappers
from dacbf_gym.control.nominal import seek
from dacbf_gym.control.records import model_of
from dacbf_gym.control.unicycle import advance
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.layouts.catalogue import random_16

LIMITS = np.array([ROBOT.a_max, ROBOT.w_max])
ROOM = [(-2, -4, 14, -4), (14, -4, 14, 4), (14, 4, -2, 4), (-2, 4, -2, -4)]


def logs() -> list[list]:
    env = wrappers.FixedCBFFilter(gym.make(ENV))
    return [episode(env, seed) for seed in range(4)]


def scan_calls(beams: int) -> list[tuple]:
    """In `random-16` with walls around it, so that every beam returns."""
    calls, lidar = [], Lidar(beams, range_max=30.0)
    for log in logs():
        env = gym.make(ENV, layout=Layout(log[0][3], (0, 0), (12, 0), walls=ROOM)).unwrapped
        env.reset(seed=0)
        for state, action, *_ in log[::8]:
            env.state = state
            calls.append((state, action * LIMITS, env.scan(lidar)))
    return calls


def scans(rounds: int) -> list[list[str]]:
    import jax

    calls, safety = (
        {beams: scan_calls(beams) for beams in (720, 2880)},
        SafetyFilter.adaptive(ROBOT),
    )
    points = [(s, u, np.pad(scan.points(s), ((0, 0), (0, 1)))) for s, u, scan in calls[720]]
    points = jax.device_put([call for call in points if len(call[2]) == 720])

    timers = {beams: functools.partial(per_call, safety, each) for beams, each in calls.items()}
    timers["making"] = functools.partial(
        per_call, lambda fields: Scan(**fields), [(vars(call[2]),) for call in calls[720]]
    )
    for name in ("qpax", "elastiqp"):
        peer = cbfpy_filter(name, 720)
        timers[name] = functools.partial(
            per_call, lambda *c, f=peer: f(*c).block_until_ready(), points
        )
    seconds = race(timers, rounds)
    what = f"an adaptive call with 720 beams (making the `Scan` takes {1e6 * seconds['making']:.1f} µs more)"
    return [
        *(
            row(what, f"CBFpy, {name}", seconds[720], seconds[name], "20")
            for name in ("qpax", "elastiqp")
        ),
        row("the same with 2,880 beams", "720 beams", seconds[2880], seconds[720], "0.25"),
    ]


def drive(safety: SafetyFilter, discs, velocity) -> list[tuple]:
    """The calls of `goal` among discs that are at their places in `discs` after seven seconds."""
    model, pose, calls = model_of(ROBOT, 0.05)[0], (0.0, 0.0, 0.0, 0.0), []
    while len(calls) < 600 and np.hypot(12.0 - pose[0], pose[1]) > 0.3:
        seen = discs
        if velocity is not None:
            places = discs[:, :2] + velocity * (0.05 * len(calls) - 7.0)
            seen = np.column_stack([places, discs[:, 2], velocity])
        calls.append((np.array(pose), np.array(seek(model, pose, 12.0, 0.0)), seen))
        pose = advance(model, pose, *safety(*calls[-1]).control)
    return calls


def movers(rounds: int) -> list[list[str]]:
    rng, timers = np.random.default_rng(0), {}
    worlds = [random_16(rng).obstacles.copy() for _ in range(12)]
    for error in (0.0, 0.5):
        safety, calls = SafetyFilter.adaptive(ROBOT, velocity_error=error), []
        for discs in worlds:
            velocity = rng.uniform(0.3, 1.5, 16) * np.exp(2j * np.pi * rng.random(16))
            calls += drive(safety, discs, velocity.view(float).reshape(16, 2) if error else None)
        timers[error] = functools.partial(per_call, safety, calls)
    seconds = race(timers, rounds)
    what = "an adaptive call with 16 moving discs, `velocity_error=0.5`"
    return [row(what, "16 fixed ones", seconds[0.5], seconds[0.0], "0.33")]


def maps(rounds: int) -> list[list[str]]:
    """Both maps repeat one pattern of blocks, and the robot drives the same way along an aisle."""
    tile, timers = np.zeros((40, 40), bool), {}
    tile[np.hypot(*np.mgrid[-20:20, -20:20]) < 8] = True
    for tiles in (12, 50):
        grid = OccupancyGrid(np.tile(tile, (tiles, tiles)), 0.05)
        env = wrappers.AdaptiveCBFFilter(
            gym.make(ENV, layout=Layout(start=(8, 12), goal=(16, 12), grid=grid))
        )
        actions = [(step[1],) for step in episode(env, 0, 150)]

        def timer(env=env, actions=actions) -> float:
            env.reset(seed=0)
            return per_call(env.step, actions)

        timers[tiles] = timer
    seconds = race(timers, rounds)
    return [
        row(
            "a filtered step on a map of 4,000,000 cells",
            "230,400 cells",
            seconds[50],
            seconds[12],
            "1",
        )
    ]


def main() -> None:
    options = arguments(__doc__, rounds=5)
    rows = [line for part in (scans, maps, movers) for line in part(options.rounds)]
    publish(
        options,
        "speed_scans",
        "Speed with scans, maps and moving discs",
        f"Medians of {options.rounds} interleaved rounds after a warm-up, on the states of `goal` episodes on "
        "`random-16`. For the scans, walls surround it, so that every beam returns. CBFpy is set up as "
        "[for discs](speed.md), and is handed the 720 returns as points, a constraint each; "
        "we fit a few shapes to them "
        "first, and our shield checks those that a stop could reach.",
        TextTable(["what", "against", "ours µs", "theirs µs", "times faster", "target"], rows, 2),
    )


if __name__ == "__main__":
    main()
