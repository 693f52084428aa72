"""What a release promises, in a form that can be stored and compared.

To pin a new release, run this file on it: `python tests/release_record.py tests/stored/vN`.
It uses the public interface alone, so it also runs on every earlier release.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import pkgutil
import re
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer

import dacbf_gym
from dacbf_gym import Layout, Reward, Robot, SafetyFilter, Selector, wrappers

ENV = "DynamicUnicycle2D-v0"
V1 = Path(__file__).parent / "stored" / "v1"
NAMED_IN_DOCS = (
    "dacbf_gym.wrappers.vector:CBFFilter",
    "dacbf_gym.wrappers.vector:FixedCBFFilter",
    "dacbf_gym.wrappers.vector:AdaptiveCBFFilter",
    "dacbf_gym.wrappers.sb3:SB3VecEnv",
    "dacbf_gym.envs.unicycle:DynamicUnicycle2DEnv",
    "dacbf_gym.envs.vector:DynamicUnicycle2DVectorEnv",
    "dacbf_gym.envs.settings:EnvSettings",
    "dacbf_gym.control.errors:require",
    "dacbf_gym.control.optimal_decay:OptimalDecayFilter",
    "dacbf_gym.learning.recipes:Curation",
    "dacbf_gym.learning.recipes:Training",
)
# Methods that take the kernels' own arrays.
NOT_PUBLIC = {"batch", "new_memory", "starts_safely", "to_array", "to_values", "checked_actions"}


def find(name):
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module(module), attribute)


def default(value):
    return repr(value) if isinstance(value, str | float | int | tuple | None) else None


def parameters(function):
    """Each parameter's name, kind, whether it is required, and its default if that is plain."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, p.default is p.empty, default(p.default)] for p in found]


def describe(thing):
    """The parameters of a function, or of a class and each of its own public members."""
    result = {"": parameters(thing)}
    for owner in getattr(thing, "__mro__", ()):
        if owner.__module__.startswith("dacbf_gym"):
            for name in {name for name in vars(owner) if not name.startswith("_")} - NOT_PUBLIC:
                member = getattr(thing, name)
                result[name] = parameters(member) if inspect.isroutine(member) else None
            if "__call__" in vars(owner):
                result["__call__"] = parameters(thing.__call__)
    if dataclasses.is_dataclass(thing):
        result |= {field.name: None for field in dataclasses.fields(thing)}
    return dict(sorted(result.items()))


def flags():
    """Each command's options and arguments."""
    from dacbf_gym.cli import app

    root = typer.main.get_command(app)
    return {
        name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        for name, command in ({"": root} | root.commands).items()
    }


def surface():
    names = [f"dacbf_gym:{name}" for name in dacbf_gym.__all__]
    names += [f"dacbf_gym.wrappers:{name}" for name in wrappers.__all__]
    modules = [module.name for module in pkgutil.walk_packages(dacbf_gym.__path__, "dacbf_gym.")]
    return {
        "objects": {name: describe(find(name)) for name in (*names, *NAMED_IN_DOCS)},
        "modules": [name for name in modules if not name.endswith("__main__")],
        "flags": flags(),
    }


def seek(observation):
    return np.clip([2.0 * (observation[1] - observation[3]), 4.0 * observation[2]], -0.95, 1.0)


def drive(env, seed, steps=400):
    """Every 20th step of an episode, and its last: state, reward, observation and decision."""
    observation, _ = env.reset(seed=seed)
    rows = []
    for step in range(steps):
        observation, reward, terminated, truncated, info = env.step(seek(observation))
        report = info.get("filter", {})
        decision = [report[key] for key in ("action", "gamma", "correction", "feasible") if report]
        if step % 20 == 0 or terminated or truncated:
            state = env.unwrapped.state
            rows.append(np.hstack([state, reward, info["clearance"], observation, *decision]))
        if terminated or truncated:
            break
    return np.array(rows)


def scenarios():
    """Envs whose episodes must never change, by name."""
    fixed, adaptive = wrappers.FixedCBFFilter, wrappers.AdaptiveCBFFilter
    fast, predictor = Robot(0.25, 2.0, 1.5, 2.0), V1 / "curated.safetensors"
    noisy = {"position_noise": 0.02, "actuator_noise": 0.05, "delay": 2}
    return {
        "env": lambda: gym.make(ENV, reward=Reward(effort=0.3)),
        "env, noise and lidar": lambda: gym.make(ENV, observation="lidar", **noisy),
        "env, forest": lambda: gym.make(ENV, layout="forest:0.9", terminate_on_collision=False),
        "fixed": lambda: fixed(gym.make(ENV)),
        "fixed, high": lambda: fixed(gym.make(ENV), gamma=(5, 7)),
        "fixed, no shield": lambda: fixed(gym.make(ENV), gamma=5, shield=False),
        "fixed, fast": lambda: fixed(gym.make(ENV, robot=fast, dt=0.1, layout="corridor"), 3),
        "fixed, delay": lambda: fixed(gym.make(ENV, delay=3), gamma=4, delay=3),
        "version 1": lambda: adaptive(gym.make(ENV), predictor),
        "version 1, hard": lambda: adaptive(gym.make(ENV), predictor, selector="hard"),
        "version 1, paper": lambda: adaptive(gym.make(ENV), predictor, selector="paper"),
    }


def episodes(name):
    env = scenarios()[name]()
    return np.vstack([drive(env, seed) for seed in range(3)])


def pickled_objects():
    """Things that users pickle, each caught in mid-episode if it has one."""
    envs = {
        "fixed": wrappers.FixedCBFFilter(gym.make(ENV, delay=2), gamma=3, delay=2),
        "adaptive": wrappers.AdaptiveCBFFilter(gym.make(ENV), V1 / "predictor.safetensors"),
        "vector": wrappers.vector.FixedCBFFilter(gym.make_vec(ENV, 3, delay=1), delay=1),
    }
    for env in envs.values():
        env.reset(seed=1)
        go_on(env)
    result = SafetyFilter.fixed()((0, 0, 0, 1), (0.5, 0), [(2, 0.1, 0.4)])
    values = [Robot(a_max=1), Reward(time=1), Selector("hard"), Layout([], (0, 0), (1, 1)), result]
    return {"envs": envs, "values": values}


def go_on(env):
    """Where 60 more steps at full throttle lead."""
    for _ in range(60):
        env.step(np.zeros(env.action_space.shape) + np.array([1.0, 0.1]))
    return env.unwrapped.state


def main(folder):
    root = Path(dacbf_gym.__file__).parent.parent
    pages = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    code = {
        page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
        for page in pages
    }
    spec = wrappers.FixedCBFFilter(gym.make(ENV, layout="single"), gamma=2).spec.to_json()
    record = surface() | {"code": {page: x for page, x in code.items() if x}, "spec": spec}
    (folder / "interface.json").write_text(json.dumps(record, sort_keys=True) + "\n")
    objects = pickled_objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    after = {f"pickled {name}": go_on(env) for name, env in objects["envs"].items()}
    golden = {name: episodes(name) for name in scenarios()}
    np.savez_compressed(folder / "golden.npz", **golden, **after)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
