"""Hostile episodes against the shield's promise, over random outlines and all drives.

It takes the worlds and the options of soak.py. The robots' motion and the test for contact share no
code with the filter. The status is 1 if a promise is broken. A thousand episodes take about 13 s.
"""

import collections
import copy
import sys
import warnings
from dataclasses import replace

import numpy as np
from soak import Driver, Tally, table_row
from soak_body_plants import PLANTS, contact_gaps
from soak_setups import draw_setup
from soak_worlds import WORLDS, compass, log_uniform, survey

from dacbf_gym import Robot, SafetyFilter, VelocityFilter
from dacbf_gym.ros.logic import NodeLogic
from dacbf_gym.ros.settings import NodeSettings

DRIVES = ("differential", "car", "omni")
SHARES = {
    ("SafetyFilter", "discs"): 340,
    ("SafetyFilter", "walls and polygons"): 340,
    ("SafetyFilter", "hunters"): 80,
    ("SafetyFilter", "scans"): 30,
    ("VelocityFilter", "discs"): 100,
    ("VelocityFilter", "walls and polygons"): 40,
    ("VelocityFilter", "hunters"): 15,
    ("VelocityFilter", "scans"): 35,
    ("VelocityFilter", "scans of hunters"): 5,
    ("node", "scans"): 15,
}
"""For a path and a world: its episodes among a thousand."""
COUNT, ROUNDS, STEPS = 25, 2, 50


def draw_outline(rng, size):
    """A rectangle, a fork or a star with concave corners. Its turning point may be outside it."""
    kind, half = rng.integers(3), rng.uniform(0.2, 1.0)
    if kind == 0:
        points = np.array([1 + 1j * half, -1 + 1j * half, -1 - 1j * half, 1 - 1j * half])
    elif kind == 1:
        inner, back = half * rng.uniform(0.3, 0.9), rng.uniform(-0.8, 0.5)
        left = np.array([back + 1j * inner, 1 + 1j * inner, 1 + 1j * half, -1 + 1j * half])
        points = np.append(left, left[::-1].conj()) * rng.choice([1, -1, 1j])
    else:
        count = rng.integers(4, 10)
        spokes = np.exp(2j * np.pi * (np.arange(count) + rng.uniform(0, 0.9, count)) / count)
        points = spokes * rng.uniform(0.25, 1.0, count)
    points = points + rng.choice([0.0, 0.3, 0.8]) * rng.random() * compass(rng, None)
    points *= size / np.abs(points).max()
    return [(point.real, point.imag) for point in points]


def draw_body(rng, path, world, drive, plain):
    """soak.py's draw, with another body and drive, and without what those do not cover."""
    setup = draw_setup(rng, path, world)
    robot, options = setup.robot, setup.options
    values = robot.to_dict() | {"drive": drive}
    if plain or drive == "differential" or rng.random() < 0.9:
        values["footprint"] = draw_outline(rng, 1.5 * values.pop("radius"))
    if drive == "car":
        options.pop("alpha_max", None)
        values["wheelbase"], values["steer_max"] = 1.5 * robot.radius, rng.uniform(0.2, 1.0)
        values["steer_rate"] = log_uniform(rng, 0.5, 10.0) if rng.random() < 0.8 else None
    setup = replace(setup, robot=Robot(**values), actuator_noise=0.0)
    options.pop("actuator_noise", None)
    may_keep = path != "node" and "footprint" in values and not plain
    options["keep_path"] = may_keep and bool(rng.random() < 0.25)
    options["give_way"] = options.get("give_way", False) and not options["keep_path"]
    if path == "SafetyFilter":  # the noise by its bound, by a margin, or by both
        mode = rng.integers(3)
        options["position_noise"] = setup.position_noise * (mode != 0)
        options["margin"] = 2.0 * setup.position_noise * (mode != 1)
    elif (
        setup.base != "model"
    ):  # its turns are early or late too, and errors get half of the margin
        robot, periods = setup.robot, 1 + setup.delay * (setup.base == "jittery")
        w_max = robot.w_max
        if drive == "car":
            w_max = robot.v_max * np.tan(robot.steer_max) / robot.wheelbase
        speed = robot.v_max * np.sqrt(1 + (drive == "omni"))
        swing = w_max * (robot.radius + speed * speed / (2.0 * robot.a_max))
        options["margin"] = 2.0 * (options["margin"] + (swing + speed) * setup.dt * periods / 2.0)
    return setup


def draw_filter(rng, setup, path):
    """Gains of 1,000 leave everything to the shield."""
    robot, dt, options = setup.robot, setup.dt, dict(setup.options)
    gamma = tuple(log_uniform(rng, 0.5, 100.0, 2)) if rng.random() < 0.5 else (1000.0, 1000.0)
    if path == "node":
        options = {key: options[key] for key in options.keys() - {"keep_path", "give_way"}}
        options |= dict.fromkeys(("scan_timeout", "odom_timeout", "command_timeout"), 10 * dt)
        options |= {"robot": robot.describe(), "gamma": gamma[0]}
        return NodeLogic(NodeSettings(dt=dt, mount=setup.mount, **options))
    if path == "VelocityFilter":
        return VelocityFilter(robot, dt, gamma=gamma, **options)
    return SafetyFilter.fixed(robot, gamma, dt, **options)


def run_round(rng, plant, steps):
    """As soak.py's. Each robot turns before, while or after it makes a tick's way."""
    world, robot, count = plant.world, plant.setup.robot, plant.world.count
    driver, still, order = (
        Driver(rng, count),
        np.zeros(world.a.shape, complex),
        rng.integers(3, size=count),
    )
    corners = np.array(robot.footprint or [(0.0, 0.0)]) @ (1, 1j)
    padding, spins = 0.0 if robot.footprint else robot.radius, rng.random(count) < 0.3
    tally = Tally(count, np.less_equal)  # an outline's gap is 0 on contact, and never below
    for tick in range(steps * plant.ticks):
        plant.tick = tick
        target, size, _ = survey(world.a, world.b, world.radii, plant.place, still)
        distance = np.maximum(np.abs(target), 1e-12)
        bearing = np.angle(plant.gear * target / np.exp(1j * plant.heading))
        asked = driver.act(plant, bearing, size, distance)
        # Those that spin do so once they are held up, which swings their corners at what holds them.
        asked[:, 1] = np.where(spins & (driver.stalled > 3), driver.held[:, 1], asked[:, 1])
        if robot.drive == "omni":
            push = target / distance / np.exp(1j * plant.heading)
            push = np.where(driver.kind % 4 == 0, 1.5 * push, asked[:, 0] + 1j * driver.held[:, 1])
            push *= np.where(driver.dash > 0, 1j, 1.0)
            asked = np.column_stack([push.real, push.imag, asked[:, 1]]).clip(-1, 1)
        guaranteed = plant.decide(asked, target / distance, ~tally.hit)
        tally.note_decision(guaranteed, plant.seen_at)

        heading, before = plant.heading, world.a
        way = np.where(tally.hit, 0.0, plant.move())
        world.step(plant.place, way, plant.setup.dt / plant.ticks)
        motion = plant.place, heading, way, plant.heading - heading, order
        shapes = before, world.b - (world.a - before), world.a - before, world.radii, world.movers
        fixed, movers = contact_gaps(corners, *motion, *shapes, padding)
        stirred = np.abs(way) + np.abs(motion[3]) * (padding == 0.0)
        movers[stirred <= 1e-6 * plant.setup.dt] = np.inf
        tally.note_move(tick, way, (fixed, movers), world.changed)
        plant.place = plant.place + way
    return tally.by_name()


def run_group(seed, path, world, drive, count=COUNT, plain=False):
    """The totals for one robot and filter. If `plain`, that is of the one kind which a test compiles."""
    rng = np.random.default_rng([seed, list(SHARES).index((path, world)), DRIVES.index(drive)])
    setup, totals, closest = (
        draw_body(rng, path, world, drive, plain),
        collections.Counter(),
        np.inf,
    )
    with warnings.catch_warnings(action="ignore"):  # of blind spots
        first = draw_filter(rng, setup, path)
        filters = [first, *(copy.deepcopy(first) for _ in range(count - 1))]
        for _ in range(ROUNDS):
            scene = WORLDS[world](
                rng, setup, count, 1e6 + 3e6j if rng.random() < 0.5 else 150 + 50j
            )
            ends = run_round(rng, PLANTS[path](rng, setup, scene, filters), STEPS)
            closest = min(closest, float(ends.pop("closest").min()))
            totals.update({name: values.sum().item() for name, values in ends.items()})
    return {"seed": seed, "path": path, "world": world, "drive": drive, "closest": closest} | totals


def run_bodies(path, world, first, groups):
    return [run_group(seed, path, world, DRIVES[seed % 3]) for seed in range(first, first + groups)]


def main() -> None:
    from common import arguments, cached_map, publish

    from dacbf_gym.harness.report.tables import TextTable

    options, tasks = arguments(__doc__, thousands=100, seed=100_000), []
    for (path, world), share in SHARES.items():
        last = options.seed - (-options.thousands * share // (ROUNDS * COUNT))
        tasks += [
            (path, world, seed, min(20, last - seed)) for seed in range(options.seed, last, 20)
        ]
    tasks.sort(key=lambda task: task[2])
    groups = [group for part in cached_map(run_bodies, tasks, options) for group in part]
    metres, worlds = sum(group["metres"] for group in groups), dict.fromkeys(w for _, w in SHARES)
    rows = [
        table_row(
            name, [g for g in groups if name in (g["drive"], g["path"], g["world"], "all")], metres
        )
        for name in (*DRIVES, *PLANTS, *worlds, "all")
    ]
    header = ["drive, path or world", "episodes", "promised", "promises broken"]
    header += ["contacts that no promise covered", "never moved", "later steps guaranteed"]
    header += ["km under a promise", "share", "least gap under a promise, mm"]
    publish(
        options,
        "soak_bodies",
        "The promise over random outlines and all drives",
        f"This run had `--thousands {options.thousands}`. "
        f"An episode has {STEPS} periods. The worlds, limits, delays, options and policies are those of "
        "[the discs' soak](soak.md), without actuator noise. Each group of 50 has its own outline: a rectangle, a "
        "fork or a concave star that reaches 0.12 to 0.9 m from a turning point which may lie outside it. A tenth "
        "of the cars and omnidirectional bases are discs. A quarter of the polygons keep their path. The gains "
        "are fixed, from 0.5 to 1,000. Three in ten robots spin when they are held up. Lidars see "
        "all round, but drop beams and whole sectors.",
        "In each period a robot turns before, while or after it makes its way. Contact is tested at poses "
        "that are at most 1 mm apart wherever an obstacle is that near. Each episode is in one row for its "
        "drive, one for its path and one for its world.",
        TextTable(header, rows),
    )
    if broken := [(g["seed"], g["path"], g["world"]) for g in groups if g["broken"]]:
        sys.exit(f"promises were broken in these groups: {broken}")


if __name__ == "__main__":
    main()
