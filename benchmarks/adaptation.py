"""DA-CBF against baselines that are tuned for each robot. About fifteen minutes of processor time."""

import functools
import itertools
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import arguments, cached_map, publish

from dacbf_gym import PredictorMismatchWarning, Robot, SafetyFilter, Selector, load_predictor
from dacbf_gym.adaptation.gain_table import tabled_gains
from dacbf_gym.adaptation.per_obstacle import PerObstacle
from dacbf_gym.adaptation.scales import RobotRange
from dacbf_gym.adaptation.schedule import plain_weights
from dacbf_gym.files.figures import figure_file, plain_log_axis
from dacbf_gym.harness.batches import seek_in_batch
from dacbf_gym.harness.episodes import Episode
from dacbf_gym.harness.filters import with_random_weights
from dacbf_gym.harness.inference import compare_rates, paired_difference, paired_ratio
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.report.tables import TextTable, with_interval
from dacbf_gym.harness.suite import Suite
from dacbf_gym.harness.time_limit import step_cap
from dacbf_gym.harness.tuning import BASELINES, tuned
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.layouts.catalogue import resolve_layout
from dacbf_gym.learning.driving import Courses, drive, seekers_free_time
from dacbf_gym.learning.search import with_schedule
from dacbf_gym.wrappers import AdaptiveCBFFilter

OPTIONS = arguments(__doc__, episodes=200, many=2_000, other_episodes=40, seed=20_000)
ROBOTS = ("default", "a_max=0.25", "v_max=0.5", "a_max=2,w_max=1.5,v_max=2")
SKATERS = ("a_max=0.25,w_max=2", "a_max=0.5,w_max=3,v_max=2", "a_max=0.2,w_max=4")
BURGER, JACKAL = (
    "radius=0.105,a_max=2.5,w_max=2.84,v_max=0.22",
    "radius=0.267,a_max=2,w_max=1.57,v_max=2",
)
RELEASED = Path(__file__).parent.parent / "tests/stored/v1/curated.safetensors"
FAMILIES = ("forest", "corridor", "narrow-gap", "dead-end")
WALLED = ("rooms", "warehouse")
OTHER_POLICIES = [
    *(("random-16", policy) for policy in ("planner", "rl")),
    *((family, "planner") for family in (*FAMILIES, *WALLED)),
    *((family, "goal") for family in WALLED),
]
CUTS = {
    "no cut": Selector(cuts=False),
    "JRD cut": Selector(max_cvar=1e9),
    "CVaR cut": Selector(max_jrd=1e9),
    "both": Selector(),
    "both, untrained": Selector(),
}
HAZARDS = [
    *((robot, factor) for robot in ROBOTS for factor in (1.0, 2.0)),
    ("default", 4.0),
    ("a_max=0.05,w_max=0.15", 1.0),
    ("a_max=0.3,w_max=0.3,v_max=4", 1.0),
]
"""Robots, and a factor on their schedule's base. The last two are far outside the range."""
ONE_PAIR = "one pair for all obstacles"
RAM_SECONDS = 30.0
HITS = ["collisions, goal", "collisions, ram"]
warnings.simplefilter("error", PredictorMismatchWarning)
warnings.filterwarnings("ignore", "this selector has no admissibility gate")  # as two variants do


def drawn_robots(count: int) -> list[tuple[str, float]]:
    """They are at most 0.3 m in radius, as `random-16` promises no way through for a wider robot."""
    rng, drawn = np.random.default_rng(OPTIONS.seed), replace(RobotRange(), radius=(0.1, 0.3))
    robots = []
    while len(robots) < count:
        robot, dt = drawn.draw(rng)
        rounded = Robot(*(float(f"{value:.2g}") for value in vars(robot).values()))
        if drawn.objection(rounded, dt := float(f"{dt:.1g}")) is None:
            robots.append((rounded.describe(), dt))
    return robots


def unseen_robots() -> list[tuple[str, float]]:
    """Two real robots at both ends of the range of rates, and the first eight draws of a fixed seed."""
    return [(name, dt) for name in (BURGER, JACKAL) for dt in (0.1, 0.01)] + drawn_robots(8)


@functools.cache
def layouts(name: str, count: int) -> list:
    """What the env draws for these seeds."""
    draw = resolve_layout(name)
    return [draw(np.random.default_rng(OPTIONS.seed + i)) for i in range(count)]


def measure(safety: SafetyFilter, layout: str = "random-16", count: int = 0) -> dict:
    """Each episode's time lost under `goal`, None unless it arrived; and the collisions."""
    drawn = layouts(layout, count or OPTIONS.episodes)
    robot, dt, courses, first = safety.robot, safety.dt, Courses.of(drawn), drawn[0]
    ends = drive(safety, courses, step_cap(first, robot, dt) * dt)
    lost = np.where(ends["success"], ends["time"] - seekers_free_time(robot, dt, first), np.nan)
    rammed = None if safety.options.shield else drive(safety, courses, RAM_SECONDS, rams=True)
    return {
        "lost": lost,
        "goal": ends["collision"].sum(),
        "ram": rammed is not None and rammed["collision"].sum(),
    }


def baseline(name: str, robot: str, dt: float, shield: bool) -> dict:
    numbers = tuned(name, Robot.parse(robot), shield, dt)
    return adaptive(name, robot, dt, shield) | {"numbers": numbers}


@kernel
def most_urgent_gains(table, work, now, near) -> None:
    tabled_gains(table, work, now, near)
    for i in range(len(near)):
        near[i].gamma0, near[i].gamma1 = work.memory.gamma0, work.memory.gamma1


class OnePair(PerObstacle):
    """The same table, but every obstacle gets the gains of the most urgent one."""

    choose = staticmethod(most_urgent_gains)


def variants() -> dict[str, dict]:
    shipped = load_predictor()
    return {
        "da-cbf": {},
        ONE_PAIR: {},
        "no search: one base and one slope": {"predictor": with_schedule(shipped, plain_weights())},
        "an untrained network": {"predictor": with_random_weights(shipped)},
        "no JRD cut": {"selector": Selector(max_jrd=1e9)},
        "no CVaR cut": {"selector": Selector(max_cvar=1e9)},
        "no network: the schedule and the gate": {"selector": Selector(cuts=False, kappa=0.0)},
        "no gate": {"selector": Selector(gate=False)},
        "the schedule alone": {"selector": Selector(cuts=False, kappa=0.0, gate=False)},
        "the shared selector, which has no schedule": {"selector": Selector(per_obstacle=False)},
        "labels of constant gains": {
            "predictor": with_schedule(load_predictor(RELEASED), shipped.domain.schedule)
        },
        "release 0.1.0": {"predictor": RELEASED},
    }


def named(name: str, robot: Robot, dt: float, shield: bool) -> SafetyFilter:
    """A baseline or a variant."""
    if name in BASELINES:
        return BASELINES[name].make(tuned(name, robot, shield, dt), robot, dt, shield=shield)
    if name == ONE_PAIR:
        source = OnePair(load_predictor().for_robot(robot, dt), Selector(), True)
        return SafetyFilter(robot, dt, source, shield=shield)
    return SafetyFilter.adaptive(robot, dt=dt, shield=shield, **variants()[name])


def adaptive(name: str, robot: str, dt: float, shield: bool) -> dict:
    return measure(named(name, Robot.parse(robot), dt, shield))


def at_length(name: str, shield: bool) -> dict:
    return measure(named(name, Robot(), 0.05, shield), count=OPTIONS.many)


def in_forest(name: str, robot: str, shield: bool) -> dict:
    return measure(named(name, Robot.parse(robot), 0.05, shield), "forest")


def endangered(robot: str, factor: float, cuts: str) -> dict:
    """With the shield and the look-ahead off, and the schedule's base raised by `factor`."""
    predictor = load_predictor().for_robot(Robot.parse(robot), 0.05)
    weights = np.array(predictor.domain.schedule) + plain_weights(factor) - plain_weights(1.0)
    predictor = with_schedule(predictor, weights)
    if cuts.endswith("untrained"):
        predictor = with_random_weights(predictor)
    with warnings.catch_warnings(action="ignore", category=PredictorMismatchWarning):
        options = {"selector": CUTS[cuts], "shield": False, "steer_assist": False}
        return measure(SafetyFilter.adaptive(Robot.parse(robot), predictor, **options))


def in_family(layout: str, name: str) -> dict:
    return measure(named(name, Robot(), 0.05, True), layout)


def elsewhere(layout: str, policy: str, name: str) -> dict:
    """Through the env and the harness. Time, None unless it arrived."""
    job = Job(
        Suite(
            layouts=(layout,), policies=(policy,), filters=("fixed-best", "da-cbf"), shield=(True,)
        )
    )
    episode, times = Episode(job, next(c for c in job.cells if c.filter == name)), []
    for seed in range(OPTIONS.seed, OPTIONS.seed + OPTIONS.other_episodes):
        for _ in episode.run(seed):
            pass
        times.append(episode.measure()["time"] if episode.outcome == "goal" else None)
    return {"lost": times}


def through_the_env(tabulate: bool) -> dict:
    env = AdaptiveCBFFilter(gym.make("DynamicUnicycle2D-v0"), tabulate=tabulate, shield=False)
    times, collisions, base = [], 0, env.unwrapped
    for seed in range(OPTIONS.seed, OPTIONS.seed + OPTIONS.episodes):
        (observation, info), steps, ended = env.reset(seed=seed), 0, False
        while not ended:
            action = seek_in_batch(observation[None], base.robot)[0]
            observation, _, terminated, truncated, info = env.step(action)
            steps, ended = steps + 1, terminated or truncated
        times.append(steps * base.dt if info["is_success"] else None)
        collisions += bool(info["collision"])
    return {"lost": times, "goal": collisions}


def lost(run: dict):
    return np.array(run["lost"], float)


def arrived(run: dict) -> str:
    return f"{100 * np.isfinite(lost(run)).mean():.1f}"


def mean(run: dict) -> str:
    return f"{np.nanmean(lost(run)):.2f}" if np.isfinite(lost(run)).any() else "-"


def ratio(run: dict, reference: dict) -> dict:
    both = np.isfinite(lost(run) + lost(reference))
    return paired_ratio(lost(run)[both], lost(reference)[both])


def against(run: dict, reference: dict, digits: int = 2) -> str:
    return "-" if run is reference else with_interval(ratio(run, reference), "ratio", digits, 1.0)


def run_all(function, tasks: list[tuple]) -> dict:
    return dict(zip(tasks, cached_map(function, tasks, OPTIONS), strict=True))


def plot_gains(path: Path) -> None:
    """γ0 for a disc of radius 0.35 m at each place around the default robot."""
    safety, ahead, left = SafetyFilter.adaptive(), *np.mgrid[-0.3:3.6:157j, -1.8:1.8:145j]
    discs = np.column_stack([ahead.ravel(), left.ravel(), np.full(ahead.size, 0.35)])
    with figure_file(path, 1, 2, (4.6, 4.2), sharey=True) as axes:
        for ax, speed in zip(axes[0], (0.4, 1.0), strict=True):
            gains = safety.gains((0, 0, 0, speed), discs)[:, 0].reshape(ahead.shape)
            gains[np.hypot(ahead, left) < 0.65] = np.nan
            image = ax.pcolormesh(ahead, left, gains, norm="log", vmin=0.7, vmax=12, cmap="cividis")
            ax.arrow(0, 0, 0.3, 0, width=0.02, color="k")
            ax.set(title=f"at {speed:g} m/s", xlabel="the disc's centre, ahead (m)", aspect="equal")
        axes[0, 0].set_ylabel("to the left (m)")
        plain_log_axis(ax.figure.colorbar(image, ax=axes, label="γ0 (1/s)").ax.yaxis, (1, 2, 4, 8))


def long_table() -> TextTable:
    names = "fixed-best", "rule", "da-cbf"
    runs = run_all(at_length, [(name, shield) for name in names for shield in (True, False)])
    rows = [
        [
            name,
            f"{100 * np.isfinite(lost(on)).mean():.2f}",
            mean(on),
            against(on, runs["fixed-best", True], 3),
            against(on, runs["rule", True], 3) if name == "da-cbf" else "-",
            *(f"{off[policy]:.0f}" for policy in ("goal", "ram")),
        ]
        for name in names
        for on, off in [(runs[name, True], runs[name, False])]
    ]
    return TextTable(["filter", "goals %", "time lost s", "/ fixed-best", "/ rule", *HITS], rows)


def skater_table() -> TextTable:
    cases = [(robot, 0.05, shield) for robot in SKATERS for shield in (True, False)]
    runs = run_all(baseline, [("fixed-best", *case) for case in cases])
    runs |= run_all(adaptive, [("da-cbf", *case) for case in cases])
    rows = [
        [
            robot,
            "on" if shield else "off",
            *map(arrived, pair),
            against(pair[1], pair[0]),
            *("-" if shield else "{goal:.0f}, {ram:.0f}".format(**run) for run in pair),
        ]
        for robot, dt, shield in cases
        for pair in [[runs[name, robot, dt, shield] for name in ("fixed-best", "da-cbf")]]
    ]
    goals, hits = ([f"{x}, fixed-best", f"{x}, da-cbf"] for x in ("goals %", "collisions"))
    return TextTable(["robot", "shield", *goals, "time lost / fixed-best", *hits], rows, 2)


def forest_table() -> TextTable:
    names = "fixed-best", "rule", "no network: the schedule and the gate", "da-cbf"
    runs = run_all(in_forest, list(itertools.product(names, ROBOTS, (True, False))))

    def cell(name: str, robot: str) -> str:
        return "{}; {goal:.0f}, {ram:.0f}".format(
            arrived(runs[name, robot, True]), **runs[name, robot, False]
        )

    rows = [[name, *(cell(name, robot) for robot in ROBOTS)] for name in names]
    return TextTable(["filter", *ROBOTS], rows)


def main() -> None:
    both, four, twelve = (True, False), [(robot, 0.05) for robot in ROBOTS], unseen_robots()
    tasks = [(name, *robot, shield) for robot in four for shield in both for name in BASELINES]
    runs = run_all(baseline, tasks + [("fixed-best", *robot, True) for robot in twelve])
    general = list(variants())[:-2]
    tasks = [(name, *robot, shield) for robot in four for shield in both for name in general]
    tasks += [
        (name, *four[0], shield) for shield in both for name in variants() if name not in general
    ]
    few = ("da-cbf", "no network: the schedule and the gate", "the schedule alone")
    tasks += [("da-cbf", *robot, True) for robot in twelve] + [
        (name, *robot, False) for robot in twelve for name in few
    ]
    runs |= run_all(adaptive, tasks)

    def of(name, robot, shield=True):
        return runs[name, *robot, shield]

    def collisions(name, robots):
        return [
            str(int(sum(of(name, robot, False)[policy] for robot in robots)))
            for policy in ("goal", "ram")
        ]

    def average(name):
        return f"{np.mean([ratio(of(name, r), of('fixed-best', r))['ratio'] for r in four]):.2f}"

    headline = [
        [
            robot[0],
            "on" if shield else "off",
            name + " ({})".format(", ".join(f"{x:g}" for x in run["numbers"]))
            if "numbers" in run
            else name,
            arrived(run),
            mean(run),
            against(run, of("fixed-best", robot, shield)),
            against(run, of("rule", robot, shield)) if name == "da-cbf" else "-",
            f"{run['goal']:.0f}",
            "-" if shield else f"{run['ram']:.0f}",
        ]
        for robot in four
        for shield in both
        for name in (*BASELINES, "da-cbf")
        if (run := of(name, robot, shield))
    ]
    names = {BURGER: "TurtleBot3 Burger", JACKAL: "Jackal"}
    unseen = [
        [
            names.get(robot[0], robot[0]),
            f"{robot[1]:g}",
            *(
                cell(of(name, robot))
                for cell in (arrived, mean)
                for name in ("fixed-best", "da-cbf")
            ),
            against(of("da-cbf", robot), of("fixed-best", robot)),
            *collisions("da-cbf", [robot]),
        ]
        for robot in twelve
    ]
    ablation = [
        [
            name,
            arrived(of(name, four[0])),
            against(of(name, four[0]), of("fixed-best", four[0])),
            *collisions(name, four[:1]),
            *([average(name), *collisions(name, four)] if name in general else "---"),
            *(collisions(name, twelve) if name in few else "--"),
        ]
        for name in variants()
    ]
    tasks = [(family, name) for family in FAMILIES for name in ("fixed-best", "rule", "da-cbf")]
    other = {
        (family, "goal", name): run for (family, name), run in run_all(in_family, tasks).items()
    }
    other |= run_all(
        elsewhere, [(*case, name) for case in OTHER_POLICIES for name in ("fixed-best", "da-cbf")]
    )
    others = []
    for case in [*((family, "goal") for family in FAMILIES), *OTHER_POLICIES]:
        fixed, ours = other[*case, "fixed-best"], other[*case, "da-cbf"]
        gap = (lost(ours) - lost(fixed))[np.isfinite(lost(ours) + lost(fixed))]
        others.append(
            [
                *case,
                arrived(other[*case, "rule"]) if (*case, "rule") in other else "-",
                arrived(fixed),
                arrived(ours),
                with_interval(
                    compare_rates(np.isfinite(lost(ours)), np.isfinite(lost(fixed))), "difference"
                ),
                with_interval(paired_difference(gap), "difference", 2, 1.0),
            ]
        )
    risked = run_all(endangered, [(*hazard, cuts) for hazard in HAZARDS for cuts in CUTS])
    caught = [
        [
            robot,
            f"{factor:g}",
            *("{goal:.0f}, {ram:.0f}".format(**risked[robot, factor, cuts]) for cuts in CUTS),
        ]
        for robot, factor in HAZARDS
    ]
    table, network = run_all(through_the_env, [(True,), (False,)]).values()
    plot_gains(OPTIONS.results / "gains.png")
    goals, hits = ["goals %, fixed-best", "goals %, da-cbf"], HITS
    times = "time lost s, fixed-best", "time lost s, da-cbf"
    per_robot = ["robot", "Δt s", *goals, *times, "ratio", *hits]
    publish(
        OPTIONS,
        "adaptation",
        "Adaptation",
        f"`goal` on {OPTIONS.episodes} `random-16` layouts, seeds {OPTIONS.seed:,} onwards, which nothing "
        "was tuned on. Time lost is the time to the goal less the time on an empty road. Ratios are over the "
        "episodes that both filters finished, with paired 95% intervals. `da-cbf` is the one shipped predictor "
        "throughout, and all filters have the look-ahead. "
        "Each [baseline](../../docs/benchmarks.md) is tuned for each robot and shield setting, and "
        f"its numbers are in brackets. `ram` runs for {RAM_SECONDS:g} s, with the shield off.",
        f"## Four robots\n\nThe default robot is one of the {len(load_predictor().domain.anchors)} whose schedules "
        "were searched for, and has the longest search; the others get a blend. "
        "The baselines' search is noisy, so a ratio to the rule within about 5% of 1 is a tie.",
        TextTable(
            [
                "robot",
                "shield",
                "filter",
                "goals %",
                "time lost s",
                "/ fixed-best",
                "/ rule",
                *hits,
            ],
            headline,
            3,
        ),
        f"## The default robot on {OPTIONS.many:,} layouts\n\nThe same seeds and those that follow, for a "
        "closer figure. Collisions are with the shield off, and the rest with it on.",
        long_table(),
        "## Twelve robots that it was not trained on\n\nWith the shield on, but for the collisions. No data "
        "or search for a schedule used these robots. But they are no blind test: we tried the look-ahead on "
        "some of them while we made it. None has a radius above 0.3 m, as wider ones do not fit this clutter.",
        TextTable(per_robot, unseen),
        "### Weak brakes and quick steering\n\nThe shield must "
        "hold such a robot back, so it is far faster without. `fixed-best` is tuned for "
        "each setting, and `da-cbf` has one schedule for both. Collisions are under `goal` and under `ram`.",
        skater_table(),
        "## Other policies and layouts\n\nThe default robot with the shield on: "
        f"{OPTIONS.episodes} episodes under `goal`, and {OPTIONS.other_episodes} under the others. The baselines were "
        "tuned under `goal` on `random-16` alone. The schedule's search also drove other draws of `forest` and "
        "`corridor`, which favours it there.",
        TextTable(
            [
                "layout",
                "policy",
                "goals %, rule",
                *goals,
                "their difference",
                "time s, da-cbf less fixed-best",
            ],
            others,
            2,
        ),
        "## Forests\n\nIn `forest`, many gaps are too narrow to pass. A cell has the goals in % with the shield, "
        f"and then the collisions without it under `goal` and under `ram`, in {OPTIONS.episodes} episodes each.",
        forest_table(),
        "## What each part buys\n\nEach row changes one thing, and the schedule is not searched for again. "
        "Time is with the shield on, as a share of what `fixed-best` loses; collisions are with it off. The "
        "last two rows use the network of release 0.1.0, which knows the default robot alone.",
        TextTable(
            [
                "variant",
                "default robot: goals %",
                "time lost",
                *hits,
                "four robots: mean time lost",
                *hits,
                "twelve robots: collisions, goal",
                hits[1],
            ],
            ablation,
        ),
        "## What the cuts catch\n\nCollisions under `goal` and under `ram`, with the gate on "
        "but neither the shield nor the look-ahead, in "
        f"{OPTIONS.episodes} episodes each. A factor above 1 makes the schedule reckless: it multiplies the base "
        "of every gain. The last two robots are far outside the predictor's range, and it warns of them.",
        TextTable(["robot", "factor", *CUTS], caught),
        "## The table against the network\n\nThe default robot in the env with the shield off, on "
        "the same layouts.",
        TextTable(
            ["gains from", "goals %", "time s", "/ the network's", "collisions"],
            [
                [name, arrived(run), mean(run), against(run, network, 4), str(run["goal"])]
                for name, run in (("the table", table), ("the network", network))
            ],
        ),
        "## The gains\n\n![The gain that a disc gets, by its place](gains.png)",
    )


if __name__ == "__main__":
    main()
