"""Helpers that several test files use."""

import csv
import functools
import importlib.util
import os
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

from dacbf_gym.policies.scripted import POLICIES

ROOT = Path(__file__).parent.parent
ENV = "DynamicUnicycle2D-v0"


@functools.cache
def benchmark(name):
    """A script of benchmarks/, as a module."""
    spec = importlib.util.spec_from_file_location(name, ROOT / "benchmarks" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def make(**options):
    return gym.make(ENV, **options)


def python(*arguments, cwd, **env):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        text=True,
        env=os.environ | env,
    )
    assert done.returncode == 0, done.stderr
    return done


def rollout(env, policy="goal", seed=0):
    """One episode: its states and infos."""
    observation, _ = env.reset(seed=seed)
    act, states, infos = POLICIES[policy](env.unwrapped, seed), [env.unwrapped.state], []
    while True:
        observation, _, terminated, truncated, info = env.step(act(observation))
        states.append(env.unwrapped.state)
        infos.append(info)
        if terminated or truncated:
            return np.array(states), infos


def read_rows(path, without=("latency_us",)):
    with open(path, encoding="utf-8", newline="") as file:
        return [{k: v for k, v in row.items() if k not in without} for row in csv.DictReader(file)]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result
