"""A release's names, arguments, modules and flags, and the code in its docs."""

import dataclasses
import importlib
import inspect
import pkgutil
import re

import gymnasium as gym
import typer

import dacbf_gym
from dacbf_gym import Layout, Lidar, Robot, wrappers
from recording import CHECKOUT, ENV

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
    "dacbf_gym.adaptation.rule:GainRule",
    "dacbf_gym.files.errors:InputError",
    "dacbf_gym.files.errors:require",
    "dacbf_gym.filters.optimal_decay:OptimalDecayFilter",
    "dacbf_gym.layouts.catalogue:draw_layout",
    "dacbf_gym.layouts.catalogue:resolve_layout",
    "dacbf_gym.layouts.tasks:DrawnTasks",
    "dacbf_gym.policies.explorer:Explorer",
    "dacbf_gym.policies.needs:Needs",
    "dacbf_gym.policies.pilot:Pilot",
    "dacbf_gym.policies.room:Room",
    "dacbf_gym.policies.saved:Sb3Policy",
    "dacbf_gym.rl.models:RoomExtractor",
    "dacbf_gym.wrappers.hold:HoldAction",
    "dacbf_gym.wrappers.hold:VectorHoldAction",
)
TABLES = ("dacbf_gym.layouts.families:FAMILIES", "dacbf_gym.policies.scripted:POLICIES")
# Members that take or give the kernels' own arrays: in any class, and in one.
NOT_PUBLIC = {"batch", "new_memory", "starts_safely", "to_array", "to_values", "checked_actions"}
NOT_PUBLIC |= {"build_for", "eye", "judge_starts", "parts", "withdraw"}
NOT_PUBLIC_IN = {
    "AdaptiveCBFFilter": {"decide", "decisions"},
    "CBFFilter": {"decide", "decisions"},
    "DynamicUnicycle2DVectorEnv": {"advance", "last_company", "last_people_status"},
    "FilterOptions": {"settings"},
    "FixedCBFFilter": {"decide", "decisions"},
    "GainRule": {
        "assess",
        "choose",
        "compiled",
        "first_gains",
        "light",
        "new_data",
        "per_obstacle",
        "pick",
    },
    "Lidar": {"scan"},
    "Obstacles": {"rounding", "rows"},
    "Scan": {"kind"},
    "VelocityFilter": {"outline"},
}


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
    hidden = NOT_PUBLIC | NOT_PUBLIC_IN.get(getattr(thing, "__name__", ""), set())
    for owner in getattr(thing, "__mro__", ()):
        if owner.__module__.startswith("dacbf_gym"):
            for name in {name for name in vars(owner) if not name.startswith("_")} - hidden:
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


def code_blocks():
    """The Python of each page that has any."""
    pages = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]
    code = {
        page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
        for page in pages
    }
    return {page: blocks for page, blocks in code.items() if blocks}


def env_with_a_spec():
    """One whose spec holds walls, people, a robot, a lidar and the filter's options."""
    layout = Layout(
        [(3, 0.5, 0.3)], (0, 0), (6, 0), walls=[(0, -1, 6, -1)], people=[(7, 3, 0.25, 0, 0.2)]
    )
    env = gym.make(ENV, layout=layout, robot=Robot(a_max=1, v_min=-0.2), delay=1)
    lidar = Lidar(beams=180, fov=6.283)
    return wrappers.FixedCBFFilter(env, gamma=2, sensing=lidar, velocity_error=0.2)


def surface():
    names = [f"dacbf_gym:{name}" for name in dacbf_gym.__all__]
    names += [f"dacbf_gym.wrappers:{name}" for name in wrappers.__all__]
    modules = [module.name for module in pkgutil.walk_packages(dacbf_gym.__path__, "dacbf_gym.")]
    return {
        "objects": {name: describe(find(name)) for name in (*names, *NAMED_IN_DOCS)},
        "tables": {name: sorted(find(name)) for name in TABLES},
        "modules": [name for name in modules if not name.endswith("__main__")],
        "flags": flags(),
        "code": code_blocks(),
        "spec": env_with_a_spec().spec.to_json(),
    }
