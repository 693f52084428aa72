"""Five bodies through doors, along shelves and among discs, beside Nav2's collision monitor.

The last table needs the `peers` extra and an idle machine.
"""

import math
import warnings

import numpy as np
from collision_monitor import CollisionMonitor

from dacbf_gym import Layout, Lidar, Robot, SafetyFilter, VelocityFilter
from dacbf_gym.envs.drives import ENVS, MECANUM, SMALL_CAR
from dacbf_gym.layouts.scatter import scatter
from dacbf_gym.policies.scripted import goal_policy


def _box(back, nose, half, **limits):
    corners = [(nose, half), (-back, half), (-back, -half), (nose, -half)]
    return Robot(footprint=corners, a_max=1.0, w_max=1.0, v_max=1.0, v_min=-0.5, **limits)


ROBOTS = {
    "Jackal": _box(0.254, 0.254, 0.215),
    "Husky": _box(0.495, 0.495, 0.335),
    "MiR100": _box(0.412, 0.488, 0.29),
    "mecanum": MECANUM,
    "car": SMALL_CAR,
}
DT, NOISE, CRUISE, DOCKING = 0.05, 0.01, 0.5, 0.25
LIDARS = {"270°": Lidar(noise=NOISE), "360°": Lidar(960, math.tau, noise=NOISE)}
GAINS = (1.5, 3.0, 6.0, 12.0)
"""The fixed gains that are tried, on other scenes than those that are reported."""


def door(robot, spare, off=0.0):
    """A wall 15 cm thick, with a door that is `spare` wider than the body and `off` to its left."""
    half = robot.half_width + spare / 2.0
    posts = [
        [(3, s * half + off), (3.15, s * half + off), (3.15, 4 * s), (3, 4 * s)] for s in (1, -1)
    ]
    return Layout((), (0, 0), (6, 0), (-2, 8, -3.5, 3.5), polygons=posts)


def clutter(robot, seed):
    """`random-16`, with gaps of the body's width and 25 cm or more."""
    rng, gap = np.random.default_rng(seed), 2.0 * robot.half_width + 0.25
    while len(discs := scatter(rng, 16, (1.8, -3.0, 0.2), (10.5, 3.0, 0.5), gap)) < 16:
        pass
    return Layout(discs, (0, 0), (12, 0), (-2, 14, -5, 5))


def seek(robot, layout, safety, seconds=40.0):
    """The `goal` policy with exact geometry. Returns the time to the goal, or NaN, and whether it hit."""
    env = ENVS[robot.drive](layout, robot=robot, nearest=0)
    env.reset(seed=0)
    act, limits, still = goal_policy(env), np.array(robot.input_limits), 0
    if safety:
        safety.reset()
    for _ in range(round(seconds / DT)):
        action, state = act(None), env.state
        if safety:
            action = safety(state, action * limits, *env.index).control / limits
        *_, ended, _, info = env.step(action)
        still = (still + 1) * (np.abs(env.state - state).sum() < 1e-5)
        if ended or still > 60:
            break
    return env.last_command[0] * DT if info["is_success"] else math.nan, info["collision"]


def time_lost(robot, layouts, safety):
    """For each layout, against the same task on an empty road; NaN without the goal."""
    free = seek(robot, Layout((), layouts[0].start, layouts[0].goal), None)[0]
    times, hits = np.transpose([seek(robot, layout, safety) for layout in layouts])
    assert not hits.any()
    return times - free


def best_fixed(robot, count):
    """An episode without the goal counts as 20 s lost."""
    layouts = [clutter(robot, 10_000 + seed) for seed in range(count)]
    costs = {
        g: np.nan_to_num(time_lost(robot, layouts, SafetyFilter.fixed(robot, g)), nan=20.0).mean()
        for g in GAINS
    }
    return min(costs, key=costs.get)


def exact_row(name, count):
    robot, safety = ROBOTS[name], SafetyFilter.adaptive(ROBOTS[name])
    centred = time_lost(robot, [door(robot, 0.04)], safety)[0]
    aimed = time_lost(robot, [door(robot, 0.08, off) for off in np.linspace(-0.1, 0.1, 40)], safety)
    layouts, gain = [clutter(robot, seed) for seed in range(count)], best_fixed(robot, count // 4)
    ours, fixed = (
        time_lost(robot, layouts, each) for each in (safety, SafetyFilter.fixed(robot, gain))
    )
    both = (fixed - ours)[np.isfinite(fixed - ours)]
    return [
        name,
        "stuck" if math.isnan(centred) else f"{centred:.2f}",
        *(f"{np.isfinite(each).mean():.0%}" for each in (aimed, ours)),
        f"{np.nanmean(ours):.2f}",
        f"{gain:g}",
        f"{np.isfinite(fixed).mean():.0%}",
        f"{both.mean():.2f} ± {1.96 * both.std() / math.sqrt(len(both)):.2f}",
    ]


def guard_of(robot, method):
    """A function (wanted, measured, scan) -> twist."""
    if method == "monitor":
        monitor = CollisionMonitor(robot)
        return lambda wanted, measured, scan: monitor(wanted, scan)
    options = {"keep_path": True, "gamma": 6.0} if method == "keep_path" else {}
    guard = VelocityFilter(robot, DT, position_noise=NOISE, **options)
    return lambda *arguments: guard(*arguments).command


def command(robot, layout, method, lidar, wanted_at, seconds, seed=0):
    """A base that ramps to each twist at `a_max`. Returns where it ends, its gap there, and whether it hit."""
    env, guard = ENVS[robot.drive](layout, robot=robot, nearest=0), guard_of(robot, method)
    env.reset(seed=seed)
    turning, steering = 0.0, 0.0
    for step in range(round(seconds / DT)):
        state = env.state
        *told, turning = guard(wanted_at(step), (*state[3:].tolist(), turning), env.scan(lidar))
        if robot.drive == "car" and told[0]:
            steering = math.atan(robot.wheelbase * turning / told[0])
        inputs = [*((told - state[3:]) / DT), steering if robot.drive == "car" else turning]
        *_, ended, _, info = env.step(np.divide(inputs, robot.input_limits))
        turning = math.remainder(env.state[2] - state[2], math.tau) / DT
        if ended:
            break
    return env.state, info["clearance"], info["collision"]


def least(fits, centimetres):
    return next((f"{cm}" for cm in centimetres if fits(cm / 100.0)), "none")


def lidar_row(name, method, fov, runs):
    robot, lidar = ROBOTS[name], LIDARS[fov]

    def straight(layout, seconds, speed=CRUISE):
        ahead = (speed, 0.0, 0.0)[: len(robot.input_limits)]
        return command(robot, layout, method, lidar, lambda step: ahead, seconds)

    def passes(layout):
        state, _, hit = straight(layout, 14.0)
        return state[0] > 3.15 - robot.box[0] and abs(state[1]) < 1.0 and not hit

    def follows(gap):
        y = robot.half_width + gap
        state, _, hit = straight(Layout((), (0, 0), (4, 0), walls=[(-2, y, 9, y)]), 10.0)
        return state[0] > 3.0 and not hit

    _, gap, hit = straight(Layout((), (0, 0), (-9, 9), walls=[(1.5, -9, 1.5, 9)]), 12.0, DOCKING)
    docked = "hit" if hit else f"{100 * gap:.1f}"
    hits = sum(joystick(robot, method, lidar, seed) for seed in range(runs))
    widths = least(lambda spare: passes(door(robot, spare)), (4, 6, 8, 10, 12, 16, 24))
    return [
        name,
        method,
        fov,
        widths,
        docked,
        least(follows, (2, 3, 4, 5, 6, 8)),
        f"{hits} of {runs}",
    ]


def joystick(robot, method, lidar, seed):
    """Whether 15 s of random twists, each held for a second, end in contact in a small room with posts."""
    rng, side = np.random.default_rng(seed), robot.radius + 0.9
    places = (robot.radius + rng.uniform(0.25, 0.7, 3)) * np.exp(2j * np.pi * rng.random(3))
    corners = side * np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])
    walls = np.hstack([corners, np.roll(corners, 1, axis=0)])
    room = Layout([(p.real, p.imag, 0.08) for p in places], (0, 0), (9, 9), walls=walls)
    twists = rng.uniform(-1.0, 1.0, (15, len(robot.input_limits)))
    twists[:, 0] = np.abs(twists[:, 0])  # the shorter lidar does not see behind
    return command(
        robot, room, method, lidar, lambda step: tuple(twists[step // 20].tolist()), 15.0, seed
    )[2]


def speed_rows(rounds):
    """On the calls of speed_scans.py, with a rectangle inside their disc."""
    import functools

    import speed_scans  # sets up JAX, so it is first

    # isort: split
    import jax
    from speed import cbfpy_filter, per_call, race, row

    calls = speed_scans.scan_calls(720)
    points = [(s, u, np.pad(scan.points(s), ((0, 0), (0, 1)))) for s, u, scan in calls]
    points = jax.device_put([call for call in points if len(call[2]) == 720])
    safety = SafetyFilter.adaptive(Robot(footprint=_box(0.24, 0.24, 0.18).footprint))
    timers = {"ours": functools.partial(per_call, safety, calls)}
    for name in ("qpax", "elastiqp"):
        peer = cbfpy_filter(name, 720)
        timers[name] = functools.partial(
            per_call, lambda *c, f=peer: f(*c).block_until_ready(), points
        )
    seconds, what = race(timers, rounds), "an adaptive call with a rectangle and 720 beams"
    return [
        row(what, f"CBFpy with a disc, {name}", seconds["ours"], seconds[name], "3")
        for name in ("qpax", "elastiqp")
    ]


def bodies_row(table, *arguments):
    with warnings.catch_warnings(action="ignore"):  # of the blind sector
        return (exact_row if table == "exact" else lidar_row)(*arguments)


def main() -> None:
    from common import arguments, cached_map, publish

    from dacbf_gym.harness.report.tables import TextTable

    options = arguments(__doc__, scenes=100, runs=10, rounds=3)
    exact = cached_map(bodies_row, [("exact", name, options.scenes) for name in ROBOTS], options)
    methods = [("monitor", "270°"), ("keep_path", "270°"), ("keep_path", "360°"), ("ours", "270°")]
    tasks = [("lidar", name, *method, options.runs) for name in ROBOTS for method in methods]
    seen = cached_map(bodies_row, tasks, options)
    header = [
        "robot",
        "door + 4 cm: s lost",
        "door + 8 cm, aimed off: passed",
        "16 discs: goals",
        "s lost",
    ]
    header += ["best fixed γ", "its goals", "s that adaptation saves"]
    sizes = "; ".join(
        f"{name} {r.box[1] - r.box[0]:.2f} × {2 * r.half_width:.2f} m" for name, r in ROBOTS.items()
    )
    publish(
        options,
        "footprints",
        "Five bodies in tight places",
        f"The bodies are rectangles: {sizes}. All have 1 m/s and 1 m/s². The gains are the shipped ones, "
        "with no fit for any of them. No filter of ours runs without its shield.",
        "## With exact geometry",
        "The `goal` policy drives. The 40 aims at the wider door are spread evenly to 10 cm on either side. The "
        f"discs are those of `random-16`, with gaps of the body's width and 25 cm or more, in {options.scenes} scenes. "
        f"The fixed gain is the best of {GAINS} on {options.scenes // 4} other scenes, and has the same look-ahead and "
        "shield. The last column is over the scenes in which both arrive, with a 95% interval. The targets are under "
        "0.3 s; 95%, and 80% for the car; and 95%, and 90% for the car and the mecanum.",
        TextTable(header, exact),
        "## With a lidar",
        f"Each range is off by up to 1 cm, and the lidar is at the turning point. The base is sent {CRUISE} m/s "
        f"straight ahead, or {DOCKING} to dock. It has no delay, and ramps at 1 m/s². "
        "`monitor` is [our own version](../collision_monitor.py) of the "
        "approach mode of Nav2's collision monitor, with its 1 cm of padding and a horizon of 1.2 s. "
        "`ours` tries to steer away from a wall ahead, and is not meant for docking. It is "
        "`VelocityFilter(robot, position_noise=0.01)`, and `keep_path` is the same with that option and γ = 6. "
        "Like the "
        "monitor it only slows down. With 270°, ours promise nothing. A door is tried in steps of 2 cm and a shelf in "
        "steps of 1 cm, once each. The targets are 8 cm for the door, and 5 cm for the others. The joystick sends "
        "random twists for 15 s, in a small room with three posts, and never reverses.",
        TextTable(
            [
                "robot",
                "method",
                "lidar",
                "narrowest door: the body + cm",
                "nose to a wall, cm",
                "side to a shelf, cm",
                "joystick: contacts",
            ],
            seen,
            3,
        ),
        "## Speed",
        "On the calls of [the scans' study](speed_scans.md), with a rectangle of 0.48 × 0.36 m that fits in its disc.",
        TextTable(
            ["what", "against", "ours µs", "theirs µs", "times faster", "target"],
            speed_rows(options.rounds),
            2,
        ),
    )


if __name__ == "__main__":
    main()
