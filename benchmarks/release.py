"""This checkout beside the last release and CBFpy, in one run: trajectories, speed, start and size.

It needs git and the `crowd` extra; for speed, also the `peers` extra and an idle machine. Only a
whole run writes the results page. The exit status is 1 if trajectories differ without a note.
"""

import speed  # sets up JAX, so it is first

# isort: split
import ast
import functools
import hashlib
import inspect
import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import publish, study_parser
from versions import RELEASE, ROOT, serve, unpacked_release, version

from dacbf_gym import Layout, Lidar, OccupancyGrid, SafetyFilter, wrappers
from dacbf_gym.files.storage import write_file
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.harness.store import provenance

BEFORE_STAGES = "23c5a2f"
"""The last commit with the release's core. It has today's promises and compile cache."""
CORE = ("control", "adaptation", "filters", "jit")
TOLERANCE = 1e-9


@dataclass(frozen=True)
class Kind:
    """The options of the env and of the filter's wrapper, for one kind of episode."""

    env: dict = field(default_factory=dict)
    filter: dict = field(default_factory=dict)


NOISE = {"position_noise": 0.02, "actuator_noise": 0.05, "delay": 2}
NIMBLE = {"a_max": 2.0, "w_max": 1.5, "v_max": 1.5}
ALL_ROUND = {"sensing": Lidar(beams=360, fov=6.283, noise=0.01)}
KINDS = {
    "discs": Kind(),
    "discs, noise and delay": Kind(NOISE),
    "walls": Kind({"layout": "rooms"}),
    "walls of a map, alpha_max": Kind({"layout": "map"}, {"alpha_max": 1.0}),
    "scans": Kind({"layout": "warehouse"}, {"sensing": "lidar"}),
    "scans, noise and delay": Kind(NOISE, ALL_ROUND),
    "people": Kind({"layout": "crowd", "robot": NIMBLE}),
    "people in scans": Kind({"layout": "crowd:0.2", "robot": NIMBLE}, ALL_ROUND),
    "reversing, discs": Kind({"robot": {"v_min": -0.5}}),
    "reversing, scans": Kind({"layout": "rooms", "robot": {"v_min": -0.5}}, ALL_ROUND),
}
FILTERS = {"fixed": wrappers.FixedCBFFilter}
"""Steering and the schedule differ from the release's on purpose; `steering.py` compares those."""

DIFFER_ON_PURPOSE: dict[str, str] = {}
"""The name of a kind, and a sentence for the results page on why its trajectories have changed."""


# What runs on either version, in a process of its own.


def draw_map(rng: np.random.Generator) -> Layout:
    blocked = rng.random((12, 24)) < 0.06
    blocked[:, :5] = blocked[:, -5:] = False
    grid = OccupancyGrid(blocked, 0.5, (0.0, -3.0, 0.03))
    return Layout(start=(1.0, 0.0), goal=(11.0, 0.0), grid=grid)


def episode(env, seed: int) -> dict:
    """A goal seeker. With an odd seed, it gives way to a random action for two seconds in six."""
    observation, rng = env.reset(seed=seed)[0], np.random.default_rng(seed)
    states, promised, ended = [], 0, False
    while not ended:
        cos, sin, pace = observation[1:4].astype(np.float64)
        action = 2.0 * (max(cos, 0.0) - pace), 4.0 * np.arctan2(sin, cos)
        if (phase := len(states) % 120) == 0:
            whim = rng.uniform((-2.0, -1.0), (1.0, 1.0))
        observation, _, *ends, info = env.step(whim if seed % 2 and phase < 40 else action)
        states.append(env.unwrapped.state)
        promised, ended = promised + info["filter"]["guaranteed"], any(ends)
    outcome = {key: info[key] for key in ("is_success", "collision")}
    outcome["stood"] = info.get("contact_standing", False)
    return outcome | {"states": np.array(states), "promised": promised}


def episodes(kind: str, wrapper: str, count: int) -> list[dict]:
    options = dict(KINDS[kind].env)
    if options.get("layout") == "map":
        options["layout"] = draw_map
    env = gym.make(speed.ENV, max_episode_steps=800, **options)
    env = FILTERS[wrapper](env, steer_assist=False, **KINDS[kind].filter)
    return [episode(env, seed) for seed in range(count)]


def on_first_core(timer, *arguments) -> float:
    """The cores of a shared host can differ twofold in speed, so rivals must run on the same one."""
    if not hasattr(os, "sched_setaffinity"):
        return timer(*arguments)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        return timer(*arguments)
    finally:
        os.sched_setaffinity(0, cores)


_timers = {}


def set_up_timers(calls: list[tuple]) -> None:
    safety = SafetyFilter.fixed(speed.ROBOT, speed.GAMMA, steer_assist=False)
    batched = functools.partial(wrappers.vector.FixedCBFFilter, steer_assist=False)
    _timers["call"] = functools.partial(on_first_core, speed.per_call, safety, calls * 5)
    _timers["batch"] = functools.partial(speed.batch_timer(batched), 20)
    _timers["call"]()


def take_turn(name: str) -> float:
    return _timers[name]()


# What compares them.


def released_episodes(ask, work: Path, kind: str, wrapper: str, count: int) -> list[dict]:
    """They are kept until something changes that they depend on."""
    code = [inspect.getsource(function) for function in (draw_map, episode, episodes)]
    key = repr((KINDS[kind], wrapper, count, code, provenance()["versions"]))
    path = work / f"episodes-{RELEASE}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.pickle"
    if not path.exists():
        write_file(path, pickle.dumps(ask(episodes, kind, wrapper, count)))
    return pickle.loads(path.read_bytes())


def parting(ours: np.ndarray, theirs: np.ndarray) -> int | None:
    """The first step at which two trajectories differ."""
    shared = min(len(ours), len(theirs))
    close = (np.abs(ours[:shared] - theirs[:shared]) <= TOLERANCE).all(axis=1)
    if close.all():
        return None if len(ours) == len(theirs) else shared
    return int(close.argmin())


def outcomes(runs: list[dict]) -> str:
    goals, collisions, stood, promised = (
        sum(run[key] for run in runs) for key in ("is_success", "collision", "stood", "promised")
    )
    contacts = f"{collisions} ({stood})" if stood else collisions
    return f"{goals}, {contacts}, {promised / sum(len(run['states']) for run in runs):.1%}"


class Unexplained(str):
    """A paragraph that also fails the run."""


def trajectories(options, tree: Path) -> list:
    rows, equal, differing = [], 0, {}
    cases = [(kind, wrapper) for kind in KINDS if options.kinds in kind for wrapper in FILTERS]
    if not cases:
        sys.exit(f"no kind has {options.kinds!r} in its name")
    with version(ROOT) as now, version(tree) as then:
        for case in cases:
            ours = now(episodes, *case, options.seeds)
            theirs = released_episodes(then, options.work, *case, options.seeds)
            steps = [parting(a["states"], b["states"]) for a, b in zip(ours, theirs, strict=True)]
            apart = [(step, seed) for seed, step in enumerate(steps) if step is not None]
            earliest = "step {} of seed {}".format(*min(apart)) if apart else "-"
            same = f"{steps.count(None)} of {len(steps)}"
            rows.append([*case, same, earliest, outcomes(ours), outcomes(theirs)])
            equal += steps.count(None)
            if apart:
                differing[case[0]] = DIFFER_ON_PURPOSE.get(case[0])
    header = ["kind", "gains", "equal", "first difference", "now", "release"]
    return [
        "## Trajectories",
        f"{equal} of {len(cases) * options.seeds} episodes have the same states to {TOLERANCE:g} at every step. "
        "A goal seeker drives for up to 40 s, and in every other episode acts at random for a third of the "
        "time. `steer_assist` is off. The last two columns give the goals, the "
        "collisions (in brackets, those in which someone walked into a standing robot), and the share of steps "
        "that were `guaranteed`.",
        TextTable(header, rows, 2),
        *(
            f"**{kind}:** {note}" if note else Unexplained(f"**{kind}:** differs, with no note.")
            for kind, note in differing.items()
        ),
    ]


def speeds(options, tree: Path) -> list:
    logs = speed.goal_logs()
    calls = speed.calls_in(logs)
    for each in (ROOT, tree):  # a process that has compiled runs about a tenth slower
        with version(each) as ask:
            ask(set_up_timers, calls)
    cbfpy = speed.cbfpy_timer(speed.cbfpy_filter("elastiqp"), calls)
    cbfpy()  # unpinned, as any threads that JAX starts would stay pinned
    races = {
        "call": ("a fixed call", "CBFpy, elastiqp", functools.partial(on_first_core, cbfpy)),
        "batch": ("a step of 1,024 envs, per robot", "Pendulum-v1", speed.pendulum_timer(logs)),
    }
    rows = []
    with version(ROOT) as now, version(tree) as then:
        versions = {"now": now, "release": then}
        for ask in versions.values():
            ask(set_up_timers, calls)
        for name, (what, peer, timer) in races.items():
            timers = {key: functools.partial(ask, take_turn, name) for key, ask in versions.items()}
            # Each version follows the peer, so that both find the processor's caches alike.
            order = {
                "peer": timer,
                "now": timers["now"],
                "again": timer,
                "release": timers["release"],
            }
            seconds = speed.race(order, options.rounds)
            theirs = (seconds["peer"] + seconds["again"]) / 2.0
            rows += [[key, *speed.row(what, peer, seconds[key], theirs, "12")] for key in versions]
    header = ["version", "what", "against", "ours µs", "theirs µs", "times faster", "target"]
    return [
        "## Speed",
        "Fixed gains with the shield and `steer_assist=False`, on `random-16`. The versions and the peer take "
        f"turns of at most about a tenth of a second, and these are the medians of {options.rounds}. The batched "
        "step uses every core and includes resets. CBFpy is set up as in [the speed study](speed.md).",
        TextTable(header, rows, 3),
    ]


def cold_and_warm(tree: Path) -> list[float]:
    """The seconds that the first Python in its README takes with empty caches, and then again."""
    readme = (tree / "README.md").read_text(encoding="utf-8")
    command = [sys.executable, "-c", re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]]
    seconds = []
    with tempfile.TemporaryDirectory() as empty:
        caches = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), empty)
        env = os.environ | caches | {"PYTHONPATH": str(tree)}
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(command, env=env, cwd=empty, check=True)
            seconds.append(time.perf_counter() - start)
        if not any(path.is_file() for path in Path(empty).rglob("*")):
            sys.exit(
                f"{tree} keeps its compiled code elsewhere, so that start may not have been cold"
            )
    return seconds


def starts(options, tree: Path) -> list:
    orders = ((-1) ** n for n in range(options.starts))
    seconds = [[cold_and_warm(each) for each in (ROOT, tree)[::order]][::order] for order in orders]
    cold, warm = ([f"{x:.2f}" for x in pair] for pair in np.median(seconds, axis=0).T)
    rows = [["empty", *cold, "15"], ["filled", *warm, "2"]]
    return [
        "## The README's snippet",
        f"From starting Python to its end. Medians of {options.starts}.",
        TextTable(["caches", "now, s", "release, s", "target, s"], rows),
    ]


def count_lines(folder: Path) -> np.ndarray:
    """All lines of Python below a folder, and those that are not blank, comment or docstring."""
    counts = np.zeros(2, int)
    for path in folder.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        lines = dict(enumerate(text.splitlines(), 1))
        code = {number for number, line in lines.items() if line.strip()[:1] not in ("", "#")}
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                code -= set(range(node.lineno, node.end_lineno + 1))
        counts += len(lines), len(code)
    return counts


def sizes(options, tree: Path) -> list:
    trees = ROOT, unpacked_release(options.work, BEFORE_STAGES), tree
    packages = [each / "dacbf_gym" for each in trees]
    ours, _, theirs = ({path.parent.name for path in p.glob("*/__init__.py")} for p in packages)
    core = [*CORE, *sorted(ours - theirs)]
    groups = {f"{name}/": [name] for name in core}
    groups |= {"the core": core, "geometry/": ["geometry"], "the whole package": ["."]}
    rows = []
    for label, names in groups.items():
        counts = [sum(count_lines(package / name) for name in names) for package in packages]
        rows.append([label, *(f"{count:,}" for count in np.transpose(counts).flat)])
    return [
        "## Lines",
        "Code is what is left without blank lines, comments and docstrings. Any folder that the release "
        f"lacks counts as core. {BEFORE_STAGES} is the release's core with all that was added to keep the promise on a "
        "real base, just before it was cut into stages. `ModelWatch`, of 105 lines, has since moved to `wrappers/`.",
        TextTable(
            ["folder", "lines now", BEFORE_STAGES, "release", "code now", BEFORE_STAGES, "release"],
            rows,
        ),
    ]


PARTS = {"trajectories": trajectories, "speed": speeds, "start": starts, "lines": sizes}


def main() -> None:
    parser = study_parser(__doc__, seeds=10, rounds=60, starts=3)
    parser.add_argument("--only", nargs="+", choices=PARTS, help="default: all parts")
    parser.add_argument("--kinds", default="", help="only the trajectories with this in their name")
    options = parser.parse_args()
    tree = unpacked_release(options.work)
    page = [piece for name in options.only or PARTS for piece in PARTS[name](options, tree)]
    if options.only or options.kinds:
        print(*(p.markdown() if isinstance(p, TextTable) else p + "\n" for p in page), sep="\n")
    else:
        publish(options, "release", f"Beside release {RELEASE}", *page)
    sys.exit(any(isinstance(piece, Unexplained) for piece in page))


if __name__ == "__main__":
    serve(globals()) if sys.argv[1:] == ["serve"] else main()
