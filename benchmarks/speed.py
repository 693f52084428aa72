"""Speed and memory, as ratios to peers in the same run. Needs the `peers` extra and an idle machine.

release.py also imports this with the last release on the path, so the imports at the top must exist there.
"""

import os

# CBFpy's advice for one CPU. JAX reads these at import.
os.environ |= {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import functools
import subprocess
import sys
import tempfile
import time
import tracemalloc

import gymnasium as gym
import numpy as np
from common import arguments, publish

from dacbf_gym import Layout, Robot, SafetyFilter, wrappers
from dacbf_gym.harness.batches import seek_in_batch
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.layouts.scatter import scatter
from dacbf_gym.policies.scripted import goal_policy

ENV, ROBOT, GAMMA = "DynamicUnicycle2D-v0", Robot(), 1.5


def race(timers: dict, rounds: int) -> dict:
    """The median of each timer's seconds. They take turns, so that drift hits all alike."""
    results = [[timer() for timer in timers.values()] for _ in range(rounds + 1)]
    return dict(zip(timers, np.median(results[1:], axis=0), strict=True))


def per_call(function, calls) -> float:
    start = time.perf_counter()
    for call in calls:
        function(*call)
    return (time.perf_counter() - start) / len(calls)


def episode(env, seed: int, steps: int = 1200) -> list:
    """The state, action, applied action and obstacles of each step of `goal`."""
    observation, _ = env.reset(seed=seed)
    base, log = env.unwrapped, []
    policy, obstacles = goal_policy(base), base.layout.obstacles.copy()
    for _ in range(steps):
        state, action = base.state, policy(observation).astype(np.float32)
        observation, _, terminated, truncated, info = env.step(action)
        log.append((state, action, info["filter"]["action"], obstacles))
        if terminated or truncated:
            break
    return log


def replay(env, episodes: dict) -> float:
    """Seconds per step, resets aside."""
    total = 0.0
    for seed, actions in episodes.items():
        env.reset(seed=seed)
        total += per_call(env.step, actions) * len(actions)
    return total / sum(map(len, episodes.values()))


def cbfpy_filter(backend: str, count: int = 16):
    """The same barrier, gains, cost and input limits."""
    import jax.numpy as jnp
    from cbfpy import CBF, CBFConfig

    from dacbf_gym.control.barrier import INFLATION

    class Config(CBFConfig):
        def f(self, z, obstacles):
            return jnp.array([z[3] * jnp.cos(z[2]), z[3] * jnp.sin(z[2]), 0.0, 0.0])

        def g(self, z, obstacles):
            return jnp.array([[0.0, 0.0], [0.0, 0.0], [0.0, 1.0], [1.0, 0.0]])

        def h_2(self, z, obstacles):
            contact = obstacles[:, 2] + ROBOT.radius
            return jnp.sum((z[:2] - obstacles[:, :2]) ** 2, axis=1) - INFLATION * contact**2

        def alpha(self, h, obstacles):
            return GAMMA * h

        alpha_2 = alpha

        def P(self, z, u_des, obstacles):
            return 2.0 * jnp.diag(jnp.array([1.0, 0.04]))

        def q(self, z, u_des, obstacles):
            return -self.P(z, u_des, obstacles) @ u_des

    limit = np.array([ROBOT.a_max, ROBOT.w_max])
    config = Config(
        4,
        2,
        -limit,
        limit,
        backend=backend,
        solver_tol=1e-5 if backend == "elastiqp" else 1e-3,
        init_args=(np.full((count, 3), 3.0),),
    )
    return CBF.from_config(config).safety_filter


def goal_logs() -> dict:
    """Six episodes behind the fixed filter, by seed."""
    env = wrappers.FixedCBFFilter(gym.make(ENV), GAMMA)
    return {seed: episode(env, seed) for seed in range(6)}


def calls_in(logs: dict) -> list[tuple]:
    """The filter's arguments at each step."""
    limit = np.array([ROBOT.a_max, ROBOT.w_max])
    return [
        (state, action * limit, discs) for log in logs.values() for state, action, _, discs in log
    ]


def cbfpy_timer(peer, calls: list[tuple]):
    import jax

    on_device = jax.device_put(calls)  # the peer is spared the conversion from NumPy
    return functools.partial(per_call, lambda *c: peer(*c).block_until_ready(), on_device)


def pendulum_timer(logs: dict):
    torques = {seed: [(step[2][:1],) for step in log] for seed, log in logs.items()}
    return functools.partial(replay, gym.make("Pendulum-v1").unwrapped, torques)


def filter_calls(logs: dict, rounds: int) -> list[list[str]]:
    calls = calls_in(logs)
    ours = {"fixed": SafetyFilter.fixed(ROBOT, GAMMA), "adaptive": SafetyFilter.adaptive(ROBOT)}
    ours["adaptive, exact network"] = SafetyFilter.adaptive(ROBOT, tabulate=False)
    peers = {name: cbfpy_filter(name) for name in ("qpax", "elastiqp")}
    timers = {name: functools.partial(per_call, f, calls) for name, f in ours.items()}
    timers |= {name: cbfpy_timer(peer, calls) for name, peer in peers.items()}
    seconds = race(timers, rounds)
    plain = SafetyFilter.fixed(ROBOT, GAMMA, shield=False, steer_assist=False)
    apart = np.median(
        [
            np.abs(plain(*c).control - peers["elastiqp"](*c)).max()
            for c in calls
            if plain(*c).intervened
        ]
    )
    print(f"median difference from CBFpy's input, where the filter intervenes: {apart:.1e}")
    rows = []
    for (name, function), target in zip(ours.items(), ("4", "4", "-"), strict=True):
        tail = np.quantile([per_call(function, [call]) for call in calls], 0.99)
        for peer in peers:
            what = f"SafetyFilter {name} (p99 {1e6 * tail:.1f} µs)"
            rows.append(row(what, f"CBFpy, {peer}", seconds[name], seconds[peer], target))
    return rows


def row(what: str, peer: str, ours: float, theirs: float, target: str) -> list[str]:
    return [what, peer, f"{1e6 * ours:.2f}", f"{1e6 * theirs:.2f}", f"{theirs / ours:.2f}", target]


def batch_timer(wrapper):
    envs = wrapper(gym.make_vec(ENV, num_envs=1024))
    observations, _ = envs.reset(seed=0)

    def timer(steps: int = 100) -> float:
        nonlocal observations
        total = 0.0
        for _ in range(steps):
            actions, start = seek_in_batch(observations, ROBOT), time.perf_counter()
            observations, *_ = envs.step(actions)
            total += time.perf_counter() - start
        return total / steps / envs.num_envs

    timer(700)  # until the episodes are out of step with each other
    return timer


def env_steps(logs: dict, rounds: int) -> list[list[str]]:
    applied = {seed: [(step[2],) for step in log] for seed, log in logs.items()}
    timers = {
        "pendulum": pendulum_timer(logs),
        "one step of the unwrapped env": functools.partial(
            replay, gym.make(ENV).unwrapped, applied
        ),
        "1,024 envs, fixed filter, resets included": batch_timer(wrappers.vector.FixedCBFFilter),
        "1,024 envs, adaptive filter, resets included": batch_timer(
            wrappers.vector.AdaptiveCBFFilter
        ),
    }
    seconds = race(timers, rounds)
    peer = seconds.pop("pendulum")
    return [
        row(name, "Pendulum-v1", t, peer, target)
        for (name, t), target in zip(seconds.items(), ("1", "15", "3"), strict=True)
    ]


def ppo_steps(rounds: int) -> list[list[str]]:
    import torch

    from dacbf_gym.rl import training as rl

    torch.set_num_threads(1)

    def timer(model, steps: int = 8192) -> float:
        return per_call(lambda: model.learn(steps, reset_num_timesteps=False), [()]) / steps

    settings = {name: rl.RLSettings(filter=name) for name in ("da-cbf", "none")}
    seconds = race(
        {
            n: functools.partial(timer, rl.make_model(s, rl.make_envs(s)))
            for n, s in settings.items()
        },
        rounds,
    )
    return [
        row("a PPO step behind da-cbf", "PPO, no filter", seconds["da-cbf"], seconds["none"], "0.8")
    ]


def scaling(rounds: int) -> list[list[str]]:
    timers = {}
    for count in (160, 1600, 16_000):
        half = np.sqrt(count * 54.0 / 16.0) / 2.0  # the density of random-16
        discs = scatter(
            np.random.default_rng(0), count, (-half, -half, 0.2), (half, half, 0.5), 0.7
        )
        layout = Layout(discs[np.hypot(*discs[:, :2].T) > 1.0], (0.0, 0.0), (1000.0, 0.0))
        for name, wrapper in (
            ("fixed", wrappers.FixedCBFFilter),
            ("adaptive", wrappers.AdaptiveCBFFilter),
        ):
            env = wrapper(gym.make(ENV, layout=layout))
            actions = [(step[1],) for step in episode(env, 0, 220)]
            timers[name, count] = functools.partial(replay, env, dict.fromkeys(range(8), actions))
    seconds = race(timers, rounds)
    return [
        row(
            f"{name} filtered step, {count:,} obstacles",
            f"{count // 10:,} obstacles",
            t,
            seconds[name, count // 10],
            "0.5",
        )
        for (name, count), t in seconds.items()
        if count > 160
    ]


def first_calls() -> list[list[str]]:
    code = "import dacbf_gym as d; d.SafetyFilter.{}()((0, 0, 0, 1), (0, 0), [(2, 0.1, 0.4)])"
    rows = []
    for kind in ("fixed", "adaptive"):
        with tempfile.TemporaryDirectory() as empty:
            env = os.environ | {"NUMBA_CACHE_DIR": empty, "XDG_CACHE_HOME": empty}
            run = functools.partial(
                subprocess.run, [sys.executable, "-c", code.format(kind)], env=env, check=True
            )
            rows.append([kind, *(f"{per_call(run, [()]):.1f}" for _ in range(2))])
    return rows


def memory() -> list[list[str]]:
    rows = []
    for count in (1024, 10_240):
        tracemalloc.start()
        envs = wrappers.vector.AdaptiveCBFFilter(gym.make_vec(ENV, num_envs=count))
        envs.reset(seed=0)
        envs.step(envs.action_space.sample())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([f"{count:,}", f"{peak / 1e6:.1f}", f"{peak / count / 1e3:.1f}"])
    return rows


def main() -> None:
    options = arguments(__doc__, rounds=5)
    logs, rounds = goal_logs(), options.rounds
    rows = (
        filter_calls(logs, rounds) + env_steps(logs, rounds) + ppo_steps(rounds) + scaling(rounds)
    )
    publish(
        options,
        "speed",
        "Speed and memory",
        f"Medians of {rounds} interleaved rounds after a warm-up, on the states of `goal` episodes on `random-16`. "
        "CBFpy has the same barrier, gains, cost and input limits but no shield; it is compiled, set up as its "
        "README advises, and given arrays that are already JAX's. `qpax` is its default solver and `elastiqp` "
        "its optional faster one.",
        TextTable(["what", "against", "ours µs", "theirs µs", "times faster", "target"], rows, 2),
        "## From starting Python to the first result",
        TextTable(["filter", "empty caches, s", "afterwards, s"], first_calls()),
        "## Memory of the batched env behind the adaptive filter\n\nPeak allocations, without the shared table.",
        TextTable(["envs", "MB", "kB per env"], memory(), 0),
    )


if __name__ == "__main__":
    main()
