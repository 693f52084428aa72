"""What importing the package and running a filter need, and what they load."""

import ast
import json

import gymnasium as gym
import pytest
from support import ROOT, python

import dacbf_gym
from dacbf_gym.envs import unicycle

ON_A_ROBOT = """
import json, sys
class Absent:
    def find_spec(self, name, *_):
        if name in ABSENT:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
ABSENT = '''gymnasium torch pygame stable_baselines3 matplotlib qpsolvers scipy shapely PIL yaml
    defusedxml tomli_w jinja2 rich typer filelock threadpoolctl'''.split()
sys.meta_path.insert(0, Absent())
import numpy as np
from dacbf_gym import Scan, VelocityFilter
def speed(distance):
    scan = Scan(np.full(360, distance), -np.pi, np.pi / 180, 0.1, 10.0)
    return VelocityFilter()((0.9, 0.0), (0.9, 0.0), scan, age=0.02).command[0]
print(json.dumps([speed(9.0), speed(0.9), [*sys.modules]]))
"""
NOT_FOR_A_FILTER = ("layouts", "envs", "wrappers", "viewer", "files.document", "files.table")


def test_a_filter_runs_without_the_other_dependencies(tmp_path):
    free, walled_in, loaded = json.loads(python("-c", ON_A_ROBOT, cwd=tmp_path).stdout)
    assert free == pytest.approx(0.9) and walled_in < 0.89
    assert not {f"dacbf_gym.{name}" for name in NOT_FOR_A_FILTER} & set(loaded)


def test_importing_registers_the_env_and_every_name_loads(tmp_path):
    code = """
import sys, gymnasium, dacbf_gym
assert "DynamicUnicycle2D-v0" in gymnasium.registry and "dacbf_gym.envs" not in sys.modules
assert set(dacbf_gym.__all__) <= set(dir(dacbf_gym)) and not hasattr(dacbf_gym, "Layuot")
dacbf_gym.envs.unicycle.DynamicUnicycle2DEnv, dacbf_gym.layouts.layout.Layout
dacbf_gym.wrappers.vector.AdaptiveCBFFilter
from dacbf_gym import *
for name in dacbf_gym.__all__:
    assert globals()[name].__name__.endswith(name)
"""
    python("-c", code, cwd=tmp_path)


def test_a_broken_gymnasium_is_not_taken_for_an_absent_one(tmp_path):
    (tmp_path / "gymnasium.py").write_text("import a_missing_dependency")
    code = "try: import dacbf_gym\nexcept ImportError as error: print(error.name)"
    assert python("-c", code, cwd=tmp_path).stdout == "a_missing_dependency\n"


def test_the_registration_agrees_with_the_env():
    assert gym.spec(unicycle.ENV_ID).max_episode_steps == unicycle.MAX_EPISODE_STEPS


def test_type_checkers_see_each_name_where_it_is():
    tree = ast.parse((ROOT / "dacbf_gym/__init__.py").read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: node.module for node in imports for alias in node.names}
    for name in dacbf_gym.__all__:
        assert homes[name] == getattr(getattr(dacbf_gym, name), "__module__", "dacbf_gym")
