"""Hostile commands drive a wheeled robot through rooms in MuJoCo, without the filter and with it.

python examples/mujoco_filter.py [--layout rooms|FILE.world] [--episodes 3] [--box]
"""

import argparse
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from braking_test import braking_test
from mujoco_base import FOOTPRINT, LIDAR, PERIOD, RADIUS, Base

from dacbf_gym import Layout, Robot, Scan, VelocityFilter, VelocityResult
from dacbf_gym.layouts.catalogue import draw_layout, resolve_layout

V_MAX, V_MIN, W_MAX = 2.0, -0.5, 4.0
Driver = Callable[[Base, Scan], tuple[float, float]]


def settings_by_test(
    v_max: float = V_MAX, w_max: float = W_MAX, box: bool = False
) -> dict[str, float]:
    return braking_test(functools.partial(Base, box=box), v_max, V_MIN, w_max, PERIOD, LIDAR.noise)


def new_filter(
    found: dict[str, float], v_max: float = V_MAX, w_max: float = W_MAX, box: bool = False
) -> VelocityFilter:
    robot = Robot(RADIUS, found["a_max"], w_max, v_max, V_MIN)
    options = {name: found[name] for name in ("alpha_max", "delay", "margin")}
    if box:  # a footprint gives its errors half of the margin
        robot = Robot(footprint=FOOTPRINT, a_max=robot.a_max, w_max=w_max, v_max=v_max, v_min=V_MIN)
        options["margin"] *= 2.0
    return VelocityFilter(robot, PERIOD, **options)


def hostile(seed: int) -> Driver:
    """For up to three seconds each, at full speed: ram what is nearest, back into it, dash for
    the open, or hold a random turn. Its turn is at the limit half of the time."""
    rng, left, mood, turn = np.random.default_rng(seed), 0, "", 0.0

    def command(base: Base, scan: Scan) -> tuple[float, float]:
        nonlocal left, mood, turn
        if (left := left - 1) < 0:
            left, mood = (
                rng.uniform(0.3, 3.0) // PERIOD,
                rng.choice(["ram", "back", "dash", "turn"]),
            )
            turn = W_MAX * float(np.clip(rng.uniform(-2, 2), -1, 1))
        if mood == "turn":
            return V_MAX, turn
        ranges = np.minimum(scan.ranges, 8.0)
        beam = (ranges * (2 + np.cos(scan.angles))).argmax() if mood == "dash" else ranges.argmin()
        bearing = math.remainder(scan.angles[beam] + math.pi * (mood == "back"), math.tau)
        return V_MIN if mood == "back" else V_MAX, float(np.clip(4 * bearing, -W_MAX, W_MAX))

    return command


def run(
    base: Base, driver: Driver, guard: VelocityFilter | None, seconds: float
) -> Iterator[VelocityResult | None]:
    """The control loop, until the time is up or the robot touches something."""
    scan = base.scan()
    for _ in range(round(seconds / PERIOD)):
        wanted = driver(base, scan)
        result = guard(wanted, base.odometry(), scan, age=PERIOD) if guard else None
        scan = base.scan()  # it reaches the filter a period from now
        base.send(*(result.command if result else wanted))
        yield result
        if base.touched:
            return


def draw(name: str, seed: int) -> Layout:
    return draw_layout(resolve_layout(name, Robot(RADIUS)), np.random.default_rng(seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layout", default="rooms")
    parser.add_argument("--episodes", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=20.0)
    parser.add_argument("--box", action="store_true", help="give the robot a box for a body")
    options = parser.parse_args()
    found = settings_by_test(box=options.box)
    print("braking test:", ", ".join(f"{name} {value:.3g}" for name, value in found.items()))
    for seed in range(options.episodes):
        layout = draw(options.layout, seed)
        for name, guard in (("no filter", None), ("filter", new_filter(found, box=options.box))):
            base = Base(layout, seed=seed, box=options.box)
            path = [base.pose[:2] for _ in run(base, hostile(seed), guard, options.seconds)]
            metres = np.hypot(*np.diff(path, axis=0).T).sum()
            print(
                f"episode {seed}, {name}: {'contact' if base.touched else 'untouched'} after {metres:.1f} m"
            )


if __name__ == "__main__":
    main()
