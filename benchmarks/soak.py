"""Hostile episodes against the shield's promise, on every path by which a robot reaches it.

The robots' motion (soak_plants.py) and the test for contact (soak_worlds.py) share no code with the
filter. The status is 1 if a promise is broken.
"""

import collections
import copy
import sys
import warnings

import numpy as np
from soak_plants import PLANTS
from soak_setups import draw_filter, draw_setup
from soak_worlds import WORLDS, survey

SHARES = {
    ("batched", "discs"): (240, 200),
    ("batched", "walls and polygons"): (120, 100),
    ("batched", "maps"): (40, 100),
    ("batched", "hunters"): (110, 100),
    ("batched", "scans"): (15, 25),
    ("batched", "scans of hunters"): (5, 25),
    ("SafetyFilter", "discs"): (40, 25),
    ("SafetyFilter", "walls and polygons"): (20, 25),
    ("SafetyFilter", "hunters"): (10, 25),
    ("SafetyFilter", "scans"): (35, 25),
    ("SafetyFilter", "scans of hunters"): (5, 25),
    ("VelocityFilter", "discs"): (40, 25),
    ("VelocityFilter", "walls and polygons"): (10, 25),
    ("VelocityFilter", "hunters"): (10, 25),
    ("VelocityFilter", "scans"): (190, 25),
    ("VelocityFilter", "scans of hunters"): (10, 25),
    ("node", "scans"): (95, 25),
    ("node", "scans of hunters"): (5, 25),
}
"""For a path and a world: its episodes among a thousand, and how many of them run side by side."""
ROUNDS = 2
"""Each filter drives so many episodes, with a reset between them."""


class Driver:
    """Rams; aims at or just past the edge; holds random extremes; rams, brakes and spins by turns; or
    rams, and dashes off some other way whenever it is held up."""

    def __init__(self, rng, count):
        self.rng, self.kind = rng, rng.choice([0, 1, 2, 3, 4, 4, 4], count)
        self.graze, self.held = rng.uniform(-1.1, 1.1, count), rng.choice([-1.0, 1.0], (count, 2))
        self.stalled, self.dash, self.course = np.zeros((3, count))

    def act(self, plant, bearing, size, distance):
        """Shares of the limits."""
        rng, robot, kind, share = self.rng, plant.setup.robot, self.kind, 1.0 / plant.ticks
        self.held = np.where(rng.random(self.held.shape) < 0.08 * share, -self.held, self.held)
        self.stalled = (self.stalled + share) * (np.abs(plant.speed) < 0.1 * robot.v_max)
        leaves = (kind == 4) & (self.stalled > 6) & (self.dash < 20)
        away = plant.heading + bearing + rng.uniform(1.4, 2 * np.pi - 1.4, len(kind))
        self.course, self.dash = (
            np.where(leaves, away, self.course),
            np.where(leaves, 45, self.dash - share),
        )
        edge = self.graze * np.arcsin(np.minimum((size + robot.radius) / distance, 1.0))
        aim = np.where(self.dash > 0, np.angle(np.exp(1j * (self.course - plant.heading))), bearing)
        turn = (aim + edge * (kind == 1)) / (plant.setup.dt * robot.w_max)
        turn /= np.where(kind == 4, 2.0 + plant.setup.delay, 1.0)  # the others overshoot at will
        throttle = np.where((kind == 2) | (kind == 3), self.held[:, 0], plant.gear)
        return np.column_stack([throttle, np.where(kind == 2, self.held[:, 1], turn)]).clip(-1, 1)


class Tally:
    """What becomes of each robot in a round. `touches(gap, 0.0)` tells a contact.

    A promise against what stands still lasts for good. One against what moves lasts until a stated
    velocity changes.
    """

    def __init__(self, count, touches):
        self.touches, self.closest = touches, np.full(count, np.inf)
        self.promised, self.against_movers, self.hit, self.broken = np.zeros((4, count), bool)
        self.metres, self.driven, self.changed_at, self.driving, self.kept = np.zeros((5, count))

    def note_decision(self, guaranteed, seen_at):
        guaranteed = guaranteed & ~self.hit
        self.driving += self.promised & ~self.hit
        self.promised |= guaranteed
        self.kept += guaranteed & (self.driving > 0)
        self.against_movers |= guaranteed & (seen_at >= self.changed_at)

    def note_move(self, tick, way, gaps, changed):
        """`gaps` are the least to what stands still, and to what moves."""
        fixed, movers = np.where(self.hit, np.inf, gaps)
        covered = np.minimum(
            np.where(self.promised, fixed, np.inf), np.where(self.against_movers, movers, np.inf)
        )
        self.broken |= self.touches(covered, 0.0)
        self.hit |= self.touches(np.minimum(fixed, movers), 0.0)
        self.closest = np.minimum(self.closest, covered)
        self.metres += np.abs(way) * self.promised
        self.driven += np.abs(way)
        self.against_movers &= ~changed
        self.changed_at[changed] = tick + 1

    def by_name(self):
        return {
            "episodes": np.ones(len(self.hit), int),
            "promised": self.promised,
            "broken": self.broken,
            "steps after a promise": self.driving,
            "of those, guaranteed": self.kept,
            "unpromised hits": self.hit & ~self.broken,
            "never moved": (self.driven < 0.01) & ~self.hit,
            "metres": self.metres,
            "closest": self.closest,
        }


def run_round(rng, plant, steps):
    """One episode for each robot. Returns what became of each, by name."""
    world, robot, count = plant.world, plant.setup.robot, plant.world.count
    driver, still, tally = (
        Driver(rng, count),
        np.zeros(world.a.shape, complex),
        Tally(count, np.less),
    )
    for tick in range(steps * plant.ticks):
        plant.tick = tick
        target, size, _ = survey(world.a, world.b, world.radii, plant.place, still)
        distance = np.maximum(np.abs(target), 1e-12)
        bearing = np.angle(plant.gear * target / np.exp(1j * plant.heading))
        asked = driver.act(plant, bearing, size, distance)
        guaranteed = plant.decide(asked, target / distance, ~tally.hit)
        tally.note_decision(guaranteed, plant.seen_at)

        way = np.where(tally.hit, 0.0, plant.move(bearing))
        gaps = world.step(plant.place, way, plant.setup.dt / plant.ticks)
        tally.note_move(tick, way, np.subtract(gaps, robot.radius), world.changed)
        plant.place = plant.place + way
    return tally.by_name()


def run_group(seed, path, world, count, steps=120, learnt=True):
    """The totals for one robot and filter. Each episode has its own scene, start, policy and faults."""
    rng = np.random.default_rng([seed, list(PLANTS).index(path), list(WORLDS).index(world)])
    setup, totals, closest = draw_setup(rng, path, world), collections.Counter(), np.inf
    with warnings.catch_warnings(action="ignore"):  # of blind spots and unfitted predictors
        first = draw_filter(rng, setup, path, learnt)
        filters = [first, *(copy.deepcopy(first) for _ in range(count - 1) if path != "batched")]
        for _ in range(ROUNDS):
            origin = 1e6 + 3e6j if rng.random() < 0.5 else 150 + 50j
            scene = WORLDS[world](rng, setup, count, origin)
            ends = run_round(rng, PLANTS[path](rng, setup, scene, filters), steps)
            closest = min(closest, float(ends.pop("closest").min()))
            totals.update({name: values.sum().item() for name, values in ends.items()})
    return {"seed": seed, "path": path, "world": world, "closest": closest} | totals


def run_groups(path, world, first, groups):
    count = SHARES[path, world][1]
    steps = 60 if path == "batched" else 120
    return [run_group(seed, path, world, count, steps) for seed in range(first, first + groups)]


def table_row(name, groups, all_metres):
    keys = ("episodes", "promised", "broken", "unpromised hits", "never moved")
    metres = sum(group["metres"] for group in groups)
    closest = min((g["closest"] for g in groups if g["closest"] is not None), default=np.inf)
    steps, kept = (
        sum(g[key] for g in groups) for key in ("steps after a promise", "of those, guaranteed")
    )
    counts = (f"{sum(group[key] for group in groups):,}" for key in keys)
    return [
        name,
        *counts,
        f"{kept / steps:.0%}",
        f"{metres / 1e3:,.0f}",
        f"{metres / all_metres:.0%}",
        f"{1e3 * closest:.3f}",
    ]


def main() -> None:
    from common import arguments, cached_map, publish

    from dacbf_gym.harness.report.tables import TextTable

    options, tasks = arguments(__doc__, thousands=200, seed=100_000), []
    for (path, world), (share, count) in SHARES.items():
        last = options.seed - (-options.thousands * share // (ROUNDS * count))
        tasks += [
            (path, world, seed, min(20, last - seed)) for seed in range(options.seed, last, 20)
        ]
    tasks.sort(key=lambda task: (task[2], task[0] == "batched"))  # every kind gets an early turn
    groups = [group for part in cached_map(run_groups, tasks, options) for group in part]
    metres = sum(group["metres"] for group in groups)
    rows = [
        table_row(name, [g for g in groups if name in (g["path"], g["world"], "all")], metres)
        for name in (*PLANTS, *WORLDS, "all")
    ]
    header = ["path, or world", "episodes", "promised", "promises broken"]
    header += ["contacts that no promise covered", "never moved", "later steps guaranteed"]
    header += ["km under a promise", "share"]
    publish(
        options,
        "soak",
        "The promise at scale",
        "An episode has 120 periods, or 60 on the batched path. Each group of 50 to 400 has its own robot (radius "
        "0.08 to 0.6 m, a_max 0.15 to 5, w_max 0.3 to 5, v_max 0.2 to 3; 30% can reverse), Δt (0.01 to 0.2 s, or from "
        "0.03 s for velocities), bound on the delay (0 to 6 steps), noise bounds (up to 8 cm, and half of each input's "
        "limit) and filter: fixed gains from 0.5 to 1,000, optimal decay, the rule, or the shipped or an untrained "
        "predictor under any of three selectors. But for the node, an eighth are users' own methods: the shield alone, "
        "a method that sends random inputs and NaN, or random gains from a function or with each call. "
        "`alpha_max`, `weights`, `steer_assist`, `berth`, `keep_path`, `velocity_error`, `give_way`, `margin` and "
        "`solver` are drawn independently, but `give_way` never with `keep_path`. Each filter is reset and used again.",
        "Each episode has its own scene, start speed, policy (ramming, grazing, random extremes, stop and go, ram "
        "and dash) and noise (uniform, extreme, biased, or the worst case). But for the batched path, which the "
        "wrappers use, it also has its own true delay up to the bound, and a quarter start with full throttle still "
        "queued. Under `VelocityFilter` and the node, what is seen is up to six periods old, and the odometry is "
        "exact, noisy, old, stuck at zero, 70% too slow or, for the node, in the wrong frame. A fifth of those bases "
        "drive in arcs and are called at uneven times, and a fifth have a delay that changes at random; both get the "
        "margin that [their error of the path](../../docs/robot.md#what-guaranteed-assumes) calls for. "
        "A fifth of the node's lidars fall silent now and then.",
        "Hunters use all of a `velocity_error` of up to the robot's top speed to meet it, and half of them change "
        "their stated velocity. Scans have 198° to 360° of beams 0.5° to 2° apart, a short range, an offset mount, "
        "noise, up to a tenth of their beams dropped, and sectors that fail on the way. The obstacles are as thin "
        "and sharp as [the promise](../../docs/guarantees.md) allows.",
        "A promise is broken by any later contact with what stands still, even if it was withdrawn in between; or by "
        "contact with a hunter while the robot moves, before a stated velocity has changed. Many starts are too "
        "fast, too near or blind on purpose, which is where the other contacts and most of the robots that never "
        "move come from. Each episode is in one row for its path and one for its world.",
        TextTable([*header, "least gap under a promise, mm"], rows),
    )
    if broken := [(g["seed"], g["path"], g["world"]) for g in groups if g["broken"]]:
        sys.exit(f"promises were broken in these groups: {broken}")


if __name__ == "__main__":
    main()
