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
from gymnasium.envs.registration import EnvSpec
from recording import ENV, SECOND, V1, first, interface, unsteered
from support import python

from dacbf_gym import Layout, Reward, Robot, SafetyFilter, Selector, load_predictor, wrappers

RECORDS = {path.name: json.loads((path / "interface.json").read_text()) for path in (V1, SECOND)}
RECORD = RECORDS["v1"]
OBJECTS = [(release, name) for release, record in RECORDS.items() for name in record["objects"]]
GOLDEN = dict(np.load(unsteered.GOLDEN))
BETTER_DEFAULTS = {"Curation": {"rho"}, "Training": {"features", "steps", "batch_size", "hidden"}}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.mark.parametrize(("release", "name"), OBJECTS)
def test_names_and_arguments(release, name):
    now = interface.describe(interface.find(name))
    better = BETTER_DEFAULTS if release == "v1" else {}
    for member, before in RECORDS[release]["objects"][name].items():
        assert member in now
        if before is not None:
            old, new = ({n: rest for n, *rest in p} for p in (before, now[member]))
            order = [n for n in old if old[n][0] in POSITIONAL]
            assert [n for n in new if new[n][0] in POSITIONAL][: len(order)] == order, member
            assert set(old) <= set(new), member
            moved = {n for n in old if not old[n][1] and old[n][2] != new[n][2]}
            assert moved <= better.get(name.partition(":")[2], set()), member
            required = {n for n in new if new[n][1]}
            assert required <= {n for n in old if old[n][1]}, member


@pytest.mark.parametrize("name", interface.TABLES)
def test_names_in_tables(name):
    assert set(RECORDS[SECOND.name]["tables"][name]) <= set(interface.find(name))


@pytest.mark.parametrize("release", RECORDS)
def test_flags(release):
    now = interface.flags()
    for command, flags in RECORDS[release]["flags"].items():
        assert set(flags) <= set(now[command]), command


@pytest.mark.parametrize("release", RECORDS)
def test_every_module_is_importable_by_its_old_path(release):
    modules = RECORDS[release]["modules"]
    assert len(modules) > 90
    assert [name for name in modules if not importlib.util.find_spec(name)] == []
    for name in modules:
        if name == "dacbf_gym.ros.node" and not importlib.util.find_spec("rclpy"):
            continue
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


@pytest.mark.parametrize("name", first.scenarios())
@unsteered.steering_off()
def test_golden_episodes(name):
    # The predictor's float32 products depend on the processor in their last bits.
    tolerance = 1e-3 if name.startswith("version 1") else 1e-6
    assert first.episodes(name) == pytest.approx(GOLDEN[f"first: {name}"], abs=tolerance)


@unsteered.steering_off()
def test_pickles():
    objects = pickle.loads((V1 / "objects.pickle").read_bytes())
    *values, result = objects["values"]
    assert values == [Robot(a_max=1), Reward(time=1), Selector("hard"), Layout([], (0, 0), (1, 1))]
    assert result.gamma == (1.5, 1.5) and result.intervened and result.guaranteed
    for name, env in objects["envs"].items():
        assert first.go_on(env) == pytest.approx(GOLDEN[f"first, pickled: {name}"], abs=1e-4), name


def test_env_spec():
    env = gym.make(EnvSpec.from_json(RECORD["spec"]))
    env.reset()
    assert tuple(env.step((1, 0))[-1]["filter"]["gamma"]) == (2, 2)


def test_a_subclass_as_the_released_docs_describe_it():
    from dacbf_gym.control import qp

    class Timid(SafetyFilter):
        def __init__(self, robot, dt):
            super().__init__(robot, dt, (2.0, 2.0))
            self._compiled = False

        def _solve(self, pose, near, rows, target, box):
            self.seen = near[rows[:, 3].astype(int), :3].tolist(), pose[3], self._gamma
            return box[0], *qp.solve(rows, target, self.options.weights, box)[1:]

        def guarantees(self, state, obstacles):
            return False

    safety = Timid(None, 0.05)
    assert safety((0, 0, 0, 0.9), (0.5, 0), [(9, 9, 1), (2, 0.1, 0.4)]).control[0] == -0.5
    assert safety.seen == ([[2, 0.1, 0.4]], 0.9, (2, 2))
    assert not wrappers.CBFFilter(gym.make(ENV), Timid).reset()[1]["filter"]["guaranteed"]


def test_candidates_are_on_the_last_axis():
    predictor, pairs = load_predictor(V1 / "curated.safetensors"), np.linspace((1, 1), (3, 4), 7)
    channels = predictor.assess_candidates(np.array([[1.0, 0.8, 0.2, 0.4]]), pairs)
    one = predictor.assess(np.array([[1.7, 0.8, 0.2, 3, 4, 0.4]]))
    assert channels.shape == (1, 4, 7) and channels[0, :, -1] == pytest.approx(one[0], abs=1e-5)


def test_a_star_import_from_a_module_that_was_split():
    names = {}
    exec("from dacbf_gym.control.predictor import *", names)
    assert names["load_predictor"] is load_predictor and "read_safetensors" in names
