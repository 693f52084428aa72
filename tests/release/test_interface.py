"""A program written against a release keeps working. Never regenerate what is in stored/."""

import importlib
import importlib.util
import json
import pickle
import re
import shutil

import gymnasium as gym
import numpy as np
import pytest
import release_record as release
from gymnasium.envs.registration import EnvSpec
from release_record import V1
from support import python

from dacbf_gym import Layout, Reward, Robot, Selector

RECORD = json.loads((V1 / "interface.json").read_text())
GOLDEN = dict(np.load(V1 / "golden.npz"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.mark.parametrize("name", RECORD["objects"])
def test_names_and_arguments(name):
    now = release.describe(release.find(name))
    for member, before in RECORD["objects"][name].items():
        assert member in now
        if before is not None:
            old, new = ({n: (kind, needed) for n, kind, needed in p} for p in (before, now[member]))
            order = [n for n in old if old[n][0] in POSITIONAL]
            assert [n for n in new if new[n][0] in POSITIONAL][: len(order)] == order, member
            assert set(old) <= set(new), member
            required = {n for n in new if new[n][1]}
            assert required <= {n for n in old if old[n][1]}, member


def test_flags():
    now = release.flags()
    for command, flags in RECORD["flags"].items():
        assert set(flags) <= set(now[command]), command


def test_every_module_is_importable_by_its_old_path():
    assert len(RECORD["modules"]) > 90
    for name in RECORD["modules"]:
        parent, _, child = name.rpartition(".")
        assert importlib.import_module(name) is getattr(importlib.import_module(parent), child)


@pytest.mark.parametrize("page", RECORD["code"])
def test_code_of_the_released_docs(page):
    names = {}
    for block in RECORD["code"][page]:
        exec(block, names)
    assert {"env", "envs"} & set(names)


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("no_gymnasium.py", r"with 0\.\d+ m to spare, and is now at x = [5-9]"),
        ("train_sb3.py", r"total_timesteps +\| 8192"),
        ("irsim_filter.py", "no filter: collision\nfixed: goal\nadaptive: goal"),
    ],
)
def test_released_examples(script, expected, tmp_path):
    if "irsim" in script and not importlib.util.find_spec("irsim"):
        pytest.skip("needs the irsim extra")
    assert re.search(expected, python(V1 / "programs" / script, cwd=tmp_path).stdout)


def test_released_plug_ins(dacbf):
    shutil.copytree(V1 / "programs", "programs")
    status, output = dacbf("bench --suite programs/suite.toml --episodes 1 --workers 1 --shield")
    assert status == 0 and "plugins:roomy" in output


@pytest.mark.parametrize("name", release.scenarios())
def test_golden_episodes(name):
    # The predictor's float32 products depend on the processor in their last bits.
    tolerance = 1e-3 if name.startswith("version 1") else 1e-6
    assert release.episodes(name) == pytest.approx(GOLDEN[name], abs=tolerance)


def test_pickles():
    objects = pickle.loads((V1 / "objects.pickle").read_bytes())
    *values, result = objects["values"]
    assert values == [Robot(a_max=1), Reward(time=1), Selector("hard"), Layout([], (0, 0), (1, 1))]
    assert result.gamma == (1.5, 1.5) and result.intervened and result.guaranteed
    for name, env in objects["envs"].items():
        assert release.go_on(env) == pytest.approx(GOLDEN[f"pickled {name}"], abs=1e-4), name


def test_env_spec():
    env = gym.make(EnvSpec.from_json(RECORD["spec"]))
    env.reset()
    assert tuple(env.step((1, 0))[-1]["filter"]["gamma"]) == (2, 2)
