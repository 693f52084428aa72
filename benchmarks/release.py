"""This checkout beside a release, in the same run: trajectories, speed, and the first start.

It needs git and an idle machine.
"""

import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

import dacbf_gym
from dacbf_gym import SafetyFilter, wrappers

RELEASE = "130e65b"
ROOT = Path(__file__).resolve().parent.parent
ENV, PREDICTOR = "DynamicUnicycle2D-v0", ROOT / "tests/stored/v1/curated.safetensors"
STEPS, TURNS = 400, 20  # in a round; with short turns, both versions meet the same load
BATCHES = (8, 64, 256, 1024)
NOISE = {"position_noise": 0.02, "actuator_noise": 0.05}
ENVS = {
    "fixed": lambda: wrappers.FixedCBFFilter(gym.make(ENV)),
    "the release's predictor": lambda: wrappers.AdaptiveCBFFilter(gym.make(ENV), PREDICTOR),
    "fixed, with a delay": lambda: wrappers.FixedCBFFilter(gym.make(ENV, delay=2), delay=2),
    "fixed, γ = 7": lambda: wrappers.FixedCBFFilter(gym.make(ENV), 7.0),
    "fixed, in a noisy env": lambda: wrappers.FixedCBFFilter(gym.make(ENV, **NOISE)),
}


def seek(observations):
    cos, sin, speed = np.moveaxis(observations[..., 1:4].astype(np.float64), -1, 0)
    return np.stack([2.0 * (np.maximum(cos, 0.0) - speed), 4.0 * np.arctan2(sin, cos)], axis=-1)


def episode(env, seed: int) -> tuple[list, dict]:
    """The state, requested input and obstacles at each step, and the last `info`."""
    observation, log, base = env.reset(seed=seed)[0], [], env.unwrapped
    while True:
        log.append((base.state, 0.5 * seek(observation), base.layout.obstacles))
        observation, _, terminated, truncated, info = env.step(seek(observation))
        if terminated or truncated:
            return log, info


def serve() -> None:
    """Answer requests on standard input, with whichever dacbf_gym is on the path."""
    assert Path(dacbf_gym.__file__).parent.parent == Path(os.environ["PYTHONPATH"])
    env = ENVS["fixed"]()
    calls = [call for seed in range(6) for call in episode(env, seed)[0]]
    filters = {
        "a fixed call": SafetyFilter.fixed(),
        "an adaptive call, the release's predictor": SafetyFilter.adaptive(predictor=PREDICTOR),
        "an adaptive call, the shipped predictor": SafetyFilter.adaptive(),
        "a fixed call with a delay and a margin": SafetyFilter.fixed(delay=2, margin=0.02),
    }
    adaptive = wrappers.vector.AdaptiveCBFFilter
    kinds = {
        "fixed": wrappers.vector.FixedCBFFilter,
        "the release's predictor": lambda envs: adaptive(envs, PREDICTOR),
        "the shipped predictor": adaptive,
    }
    batches = {
        f"a step of {count:,} robots, {name}": kind(gym.make_vec(ENV, count))
        for name, kind in kinds.items()
        for count in BATCHES
    }
    latest = {}

    def batched(envs, turn: int) -> float:
        observations, total = latest[envs] if turn else envs.reset(seed=0)[0], 0.0
        for _ in range(STEPS // TURNS):
            actions, start = seek(observations), time.perf_counter()
            observations = envs.step(actions)[0]
            total += time.perf_counter() - start
        latest[envs] = observations
        return total / (STEPS // TURNS) / envs.num_envs

    def single(safety) -> float:
        start = time.perf_counter()
        for call in calls:
            safety(*call)
        return (time.perf_counter() - start) / len(calls)

    for line in sys.stdin:
        request, *arguments = json.loads(line)
        if request == "names":
            answer = [*filters, *batches]
        elif request == "time":
            name, turn = arguments
            answer = single(filters[name]) if name in filters else batched(batches[name], turn)
        else:
            env = ENVS[arguments[0]]()
            logs, ends = zip(*(episode(env, seed) for seed in range(arguments[1])), strict=True)
            counts = [sum(bool(end[key]) for end in ends) for key in ("is_success", "collision")]
            answer = [[step[0].tolist() for step in log] for log in logs], "{}, {}".format(*counts)
        print(json.dumps(answer), flush=True)


class Version:
    """A process that runs one version of the package."""

    def __init__(self, tree: Path) -> None:
        self.tree, self.env = tree, os.environ | {"PYTHONPATH": str(tree)}
        command, pipe = [sys.executable, __file__, "serve"], subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=self.env)

    def ask(self, *request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def fill_caches(self) -> None:
        """Run everything once, and end. A process that has compiled runs about a tenth slower."""
        for name in self.ask("names"):
            self.ask("time", name, 0)
        for name in ENVS:
            self.ask("states", name, 1)
        self.process.communicate()

    def first_start(self) -> float:
        """The seconds that the Python in its README takes, with empty caches."""
        readme = (self.tree / "README.md").read_text(encoding="utf-8")
        code = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
        with tempfile.TemporaryDirectory() as empty:
            env, start = (
                self.env | {"NUMBA_CACHE_DIR": empty, "XDG_CACHE_HOME": empty},
                time.perf_counter(),
            )
            subprocess.run([sys.executable, "-c", code], env=env, cwd=empty, check=True)
            return time.perf_counter() - start


def main() -> None:
    from common import arguments, publish

    from dacbf_gym.harness.report.tables import TextTable

    options = arguments(__doc__, rounds=9, seeds=200, starts=7)
    tree = (options.work / f"release-{RELEASE}").resolve()
    if not tree.exists():
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(tree, filter="data")
    for each in (ROOT, tree):
        Version(each).fill_caches()
    versions, same, speed = (Version(ROOT), Version(tree)), [], []
    names, _ = (version.ask("names") for version in versions)
    for name in ENVS if options.seeds else ():
        (ours, now), (theirs, then) = (v.ask("states", name, options.seeds) for v in versions)
        apart = [
            np.abs(np.subtract(a, b)).max() if len(a) == len(b) else np.inf
            for a, b in zip(ours, theirs, strict=True)
        ]
        same.append([name, f"{np.less_equal(apart, 1e-9).sum()} of {len(apart)}", now, then])
    for name in names:
        turns = [*range(TURNS)] * (options.rounds + 1)
        times = [[v.ask("time", name, turn) for v in versions] for turn in turns]
        ours, theirs = np.reshape(times, (-1, TURNS, 2))[1:].mean(axis=1).T * 1e6
        speed.append([name, *(f"{np.median(x):.2f}" for x in (ours, theirs, ours / theirs))])
    if options.starts:
        orders = ((-1) ** n for n in range(options.starts))
        starts = [[v.first_start() for v in versions[::order]][::order] for order in orders]
        ours, theirs = np.transpose(starts)
        name = "the README's five lines, empty caches (in s)"
        speed.append([name, *(f"{np.median(x):.2f}" for x in (ours, theirs, ours / theirs))])
    publish(
        options,
        "release",
        f"Beside release {RELEASE}",
        "A goal seeker on `random-16`. Each version runs in a process of its own, and they take turns. "
        "The last two rows differ on purpose. The release gave throttle to a robot inside the barrier that was "
        "asked to stand, which gains as high as 7 bring about. Without that, it now stays there in some "
        "episodes. And the release's wrappers ignored their env's noise, which they now allow for.",
        TextTable(
            ["filter", "episodes equal to 1e-9", "goals, collisions", "in the release"], same
        ),
        f"Medians of {options.rounds} rounds; of {options.starts} for the first start. The last column is "
        "the median of each round's ratio. A batched step is per robot. "
        "With the shipped predictor, each version uses its own.",
        TextTable(["what", "now µs", "release µs", "now / release"], speed),
    )


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main()
