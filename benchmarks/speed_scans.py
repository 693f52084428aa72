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
from dacbf_gym.harness.report.tables import TextTable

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

    def made_anew(state, control, fields):
        return safety(state, control, Scan(**fields))

    timers = {
        beams: functools.partial(per_call, made_anew, [(s, u, vars(scan)) for s, u, scan in each])
        for beams, each in calls.items()
    }
    for name in ("qpax", "elastiqp"):
        peer = cbfpy_filter(name, 720)
        timers[name] = functools.partial(
            per_call, lambda *c, f=peer: f(*c).block_until_ready(), points
        )
    seconds = race(timers, rounds)
    what = "an adaptive call with 720 beams, making the `Scan` included"
    return [
        *(
            row(what, f"CBFpy, {name}", seconds[720], seconds[name], "20")
            for name in ("qpax", "elastiqp")
        ),
        row("the same with 2,880 beams", "720 beams", seconds[2880], seconds[720], "0.25"),
    ]


def movers(rounds: int) -> list[list[str]]:
    rng = np.random.default_rng(0)
    fixed, moving = [], []
    for log in logs():
        heading = rng.uniform(0, 2 * np.pi, 16)
        velocity = rng.uniform(0.3, 1.5, (16, 1)) * np.column_stack(
            [np.cos(heading), np.sin(heading)]
        )
        for step, (state, action, _, discs) in enumerate(log):
            fixed.append((state, action * LIMITS, discs))
            places = discs[:, :2] + velocity * 0.05 * (step - len(log) / 2)
            moving.append(
                (state, action * LIMITS, np.column_stack([places, discs[:, 2], velocity]))
            )
    timers = {
        "fixed": functools.partial(per_call, SafetyFilter.adaptive(ROBOT), fixed),
        "moving": functools.partial(
            per_call, SafetyFilter.adaptive(ROBOT, velocity_error=0.5), moving
        ),
    }
    seconds = race(timers, rounds)
    return [
        row(
            "an adaptive call with 16 moving discs",
            "16 fixed ones",
            seconds["moving"],
            seconds["fixed"],
            "0.33",
        )
    ]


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
        "[for discs](speed.md), with a constraint for each of the 720 returns; we fit a few shapes to them "
        "first, and our shield checks them all.",
        TextTable(["what", "against", "ours µs", "theirs µs", "times faster", "target"], rows, 2),
    )


if __name__ == "__main__":
    main()
