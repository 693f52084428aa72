"""Time lost over clutter, rooms and scans of both: da-cbf against the best single fixed pair."""

import functools
import itertools
import math

import numpy as np
from common import arguments, cached_map, publish

from dacbf_gym import Robot
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv
from dacbf_gym.harness.filters import NamedFilter
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.harness.time_limit import step_cap
from dacbf_gym.layouts.catalogue import draw_layout, resolve_layout
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.policies.scripted import POLICIES

PARTS = {
    "clutter": ("random-16", "goal", "map"),
    "rooms": ("rooms", "planner", "map"),
    "clutter, scan": ("random-16", "goal", "lidar"),
    "rooms, scan": ("rooms", "planner", "lidar"),
}
"""The mix: layout, policy and sensing. Each part has the same weight, and seeds of its own."""
ON_MAP = [part for part, (_, _, sensing) in PARTS.items() if sensing == "map"]
TEST_SEED, TUNING_SEED, SEEDS_PER_PART = 0, 2_000_000_000, 1_000_000
NOT_ARRIVING, COLLIDING = 20.0, 60.0  # s lost
GAINS = (0.7, 1.2, 2.0, 3.5, 7.0, 20.0)
FINALISTS = 3
ROBOT = Robot()
LOST, ARRIVED, COLLIDED = range(3)
METHOD = """\
One filter serves four parts of equal weight, with the default robot: `goal` in `random-16` clutter and
`planner` in `rooms`, each with the filter told the map ({on_map} layouts) and seeing only the default lidar
({on_scans} other layouts). The planner always knows the map. The mix, the policies and the measure were fixed
before any result was seen. The formulas for walls were written with other seeds of the same families in view.

An episode's time lost is its time less that of the same policy in the same layout with no filter, passing
through whatever it meets. In clutter that is `dacbf bench`'s empty road. In rooms it leaves out the way round
the walls, which no filter can shorten and which `dacbf bench` counts. The means are over the episodes that
arrive, and the ratios over those in which both filters do, with 95% intervals from a paired bootstrap within
each part. The cost also counts the others: {late:g} s for being that late, and {hit:g} s for a collision.

The fixed pair has the least cost on the same mix with other seeds, for each shield setting. A grid of 21 pairs
from {low:g} to {high:g}, and a finer one round its best, are tried on the maps (up to {tuning_on_map} layouts a
part). The best {finalists} are then tried on the scans too ({tuning_on_scans} a part). `rule` is tuned as in
`dacbf bench`, on clutter alone, and `da-cbf` is as shipped.

Both `da-cbf` and `rule` raise the gains for a flat wall by a formula, until the wall binds only where it is
time to brake. So their time in rooms is mostly that formula's doing, and not the predictor's. The planner keeps
clear of walls by itself, and loses little under any of these filters, so the ratio over all four parts is in
the main that of clutter."""


def drive(env, layout: Layout, policy: str, seconds: float = math.inf) -> tuple[float, dict]:
    base = env.unwrapped
    observation, _ = env.reset(seed=0, options={"layout": layout})
    act, steps, ended = POLICIES[policy](base, 0), 0, False
    while not ended and steps < min(step_cap(layout, ROBOT, base.dt), seconds / base.dt):
        observation, _, ended, _, info = env.step(act(observation))
        steps += 1
    return steps * base.dt, info


@functools.cache
def course(part: str, seed: int) -> tuple[Layout, float]:
    """A layout, and the time that the part's policy takes there with no filter, through anything."""
    name, policy, _ = PARTS[part]
    rng = np.random.default_rng(seed + SEEDS_PER_PART * list(PARTS).index(part))
    layout = draw_layout(resolve_layout(name, ROBOT), rng)
    seconds, info = drive(
        DynamicUnicycle2DEnv(layout, terminate_on_collision=False), layout, policy
    )
    if not info["is_success"]:
        raise RuntimeError(f"{policy} does not arrive in {part} {seed} even with no filter")
    return layout, seconds


def episodes(name: str, shield: bool, part: str, first: int, count: int) -> np.ndarray:
    """A row for each seed, with the columns `LOST`, `ARRIVED` and `COLLIDED`."""
    _, policy, sensing = PARTS[part]
    env, rows = NamedFilter.parse(name).wrap(DynamicUnicycle2DEnv(), shield, sensing=sensing), []
    for seed in range(first, first + count):
        layout, least = course(part, seed)
        seconds, info = drive(env, layout, policy, least + NOT_ARRIVING)
        rows.append((seconds - least, info["is_success"], info["collision"]))
    return np.array(rows, float)


def cost(rows: np.ndarray) -> float:
    """The mean time lost, with a price on each failure."""
    failure = np.where(rows[:, COLLIDED], COLLIDING, NOT_ARRIVING)
    return float(np.where(rows[:, ARRIVED], rows[:, LOST], failure).mean())


def named(pair: tuple[float, float]) -> str:
    return "fixed:{:.3g},{:.3g}".format(*sorted(min(gain, GAINS[-1]) for gain in pair))


def tune_on_mix(shield: bool, on_map: int, on_scans: int) -> str:
    """A grid and a finer one on the maps, which are cheap, and then the best few on the whole mix."""

    @functools.cache
    def part_cost(name: str, part: str, count: int) -> float:
        return cost(episodes(name, shield, part, TUNING_SEED, count))

    def map_cost(pair: tuple[float, float], count: int = on_map) -> float:
        return sum(part_cost(named(pair), part, count) for part in ON_MAP)

    def mix_cost(pair: tuple[float, float]) -> float:
        others = (part for part in PARTS if part not in ON_MAP)
        return map_cost(pair) + sum(part_cost(named(pair), part, on_scans) for part in others)

    grid = itertools.combinations_with_replacement(GAINS, 2)
    pairs = sorted(grid, key=lambda pair: map_cost(pair, on_map // 4))[:FINALISTS]
    low, high = min(pairs, key=map_cost)
    pairs += [(low * a, high * b) for a, b in itertools.product((0.8, 1.0, 1.25), repeat=2)]
    distinct = {named(pair): pair for pair in pairs}.values()
    return named(min(sorted(distinct, key=map_cost)[:FINALISTS], key=mix_cost))


def drive_mix(name: str, shield: bool, on_map: int, on_scans: int) -> dict[str, list]:
    """`name` has "=" for ":", as it goes into a file's name."""
    name = name.replace("=", ":")
    counts = {part: on_map if part in ON_MAP else on_scans for part in PARTS}
    return {p: episodes(name, shield, p, TEST_SEED, n).tolist() for p, n in counts.items()}


def paired_ratio(own: list[np.ndarray], theirs: list[np.ndarray]) -> str:
    """Of the time lost where both arrived, with a 95% bootstrap interval drawn within each part."""
    rng, means, drawn = np.random.default_rng(0), np.zeros(2), np.zeros((4000, 2))
    for a, b in zip(own, theirs, strict=True):
        pairs = np.column_stack([a[:, LOST], b[:, LOST]])[a[:, ARRIVED] * b[:, ARRIVED] > 0.0]
        if not len(pairs):
            return "-"
        means += pairs.mean(axis=0)
        drawn += pairs[rng.integers(len(pairs), size=(len(drawn), len(pairs)))].mean(axis=1)
    if np.quantile(drawn[:, 1], 0.01) <= 0.0:
        return "-"
    low, high = np.quantile(drawn[:, 0] / drawn[:, 1], (0.025, 0.975))
    return f"{means[0] / means[1]:.2f} [{low:.2f}, {high:.2f}]"


def table(results: dict[str, dict[str, list]]) -> TextTable:
    """`results` has the fixed pair first."""
    lines, fixed = [], next(iter(results))
    for label, parts in {"all four": list(PARTS), **{part: [part] for part in PARTS}}.items():
        chosen = {name: [np.array(rows[p]) for p in parts] for name, rows in results.items()}
        for name, own in chosen.items():
            every = np.vstack(own)
            lost = np.mean([rows[rows[:, ARRIVED] > 0.0, LOST].mean() for rows in own])
            lines.append(
                [
                    label,
                    name,
                    f"{every[:, ARRIVED].sum():.0f}/{len(every)}",
                    f"{every[:, COLLIDED].sum():.0f}",
                    f"{lost:.2f}",
                    "" if name == fixed else paired_ratio(own, chosen[fixed]),
                    f"{np.mean([*map(cost, own)]):.2f}",
                ]
            )
    header = ["part", "filter", "goals", "collisions", "time lost, s", "ratio to fixed", "cost, s"]
    return TextTable(header, lines, 2)


def main() -> None:
    options = arguments(__doc__, on_map=200, on_scans=60, tuning_on_map=96, tuning_on_scans=40)
    tuning = options.tuning_on_map, options.tuning_on_scans
    pairs = cached_map(tune_on_mix, [(shield, *tuning) for shield in (True, False)], options)
    sections = []
    for shield, pair in zip((True, False), pairs, strict=True):
        names = pair, "rule", "da-cbf"
        tasks = [
            (name.replace(":", "="), shield, options.on_map, options.on_scans) for name in names
        ]
        results = dict(zip(names, cached_map(drive_mix, tasks, options), strict=True))
        sections += [f"## {'With' if shield else 'Without'} the shield", table(results)]
    method = METHOD.format(
        **vars(options),
        late=NOT_ARRIVING,
        hit=COLLIDING,
        low=GAINS[0],
        high=GAINS[-1],
        finalists=FINALISTS,
    )
    publish(options, "walls", "Clutter, rooms and scans", method, *sections)


if __name__ == "__main__":
    main()
