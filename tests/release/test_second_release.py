"""The episodes, pickles and programs of release 4d8aeb7. Never regenerate what is in stored/."""

import dataclasses
import json
import lzma
import pickle
import re
import runpy
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from recording import SECOND, cases, loops, unsteered, values

from dacbf_gym import FilterResult, VelocityResult

RECORD = json.loads((SECOND / "interface.json").read_text())
READINGS = json.loads((SECOND / "results.json").read_text())
GOLDEN = dict(np.load(unsteered.GOLDEN))
PICKLES = pickle.loads(lzma.decompress((SECOND / "pickles.xz").read_bytes()))
LOOPS = [name for name in PICKLES if f"episode: {name}" in GOLDEN]
FILTER_LOOPS = [name for name in LOOPS if " env," not in name and " batch," not in name]
RAW_FIELDS = 17  # in `values`; later releases may add to them

AFTER_THE_CODE = {
    "README.md": lambda info, **_: info["filter"]["guaranteed"],
    "benchmarks.md": lambda v_wanted, w_wanted, **_: v_wanted >= 0 and w_wanted > 0,
    "env.md": lambda v, infos, **_: v == 0.025 and infos["filter"]["guaranteed"].all(),
    "filters.md": lambda result, omega, **_: result.intervened and omega < 0,
    "people.md": lambda rows, info, **_: rows.shape == (1, 5) and info["filter"]["guaranteed"],
    "rl.md": lambda model, **_: model.num_timesteps == 1024,
    "robot.md": lambda v, w, **_: 0.4 < v <= 0.5 and w == pytest.approx(0.1),
    "walls.md": lambda result, **_: result.guaranteed and result.feasible,
}
"""What holds of the variables of each page, once its code has run."""


def restored(name):
    return pickle.loads(PICKLES[name])


def assert_golden(key, rows, reasons):
    # The predictor's float32 products depend on the processor in their last bits.
    tolerance = 1e-3 if ": adaptive" in key else 1e-6
    np.testing.assert_allclose(rows, GOLDEN[key], rtol=0, atol=tolerance)
    assert reasons.tolist() == GOLDEN[f"{key}: reasons"].tolist()


def assert_reads(result, name, readings=READINGS):
    now, before = values.readings(result), dict(readings[name])
    fields, raw = before.pop("as_dict"), before.pop("values")
    assert now["values"][:RAW_FIELDS] == pytest.approx(raw[:RAW_FIELDS], abs=1e-9)
    for found, expected in ((now, before), (now["as_dict"], fields)):
        for key, value in expected.items():
            assert found[key] == pytest.approx(value, abs=1e-9), key
    assert result.reason == before["reason"]


@pytest.mark.parametrize("name", LOOPS)
@unsteered.steering_off()
def test_golden_episodes(name):
    assert_golden(f"episode: {name}", *cases.episode(cases.LOOPS[name](), name))


@pytest.mark.parametrize("name", LOOPS)
@unsteered.steering_off()
def test_a_pickle_from_mid_episode_goes_on_as_it_did(name):
    assert_golden(f"pickled: {name}", *cases.next_steps(restored(name)))


@pytest.mark.parametrize("name", FILTER_LOOPS)
@unsteered.steering_off()
def test_a_restored_filter_can_be_pickled_again_and_reset(name):
    safety, loop = pickle.loads(pickle.dumps(restored(name)["safety"])), cases.LOOPS[name]()
    new = loop["safety"]
    assert (safety.robot, safety.dt, safety.options) == (new.robot, new.dt, new.options)
    safety.reset()
    assert_golden(f"episode: {name}", *cases.episode(loop | {"safety": safety}, name))


@unsteered.steering_off()
def test_env_spec():
    env = gym.make(EnvSpec.from_json(RECORD["spec"]))
    assert_golden("spec", *cases.episode(loops.env_loop(env)))


@pytest.mark.parametrize("name", cases.VELOCITY_LOOPS)
def test_a_restored_velocity_filter_drives_on(name):
    loop = restored(name)
    speed, guard = loop["measured"][0], loop["guard"]
    x, gap, v, _ = loops.drive_base(loop, 250).T
    assert speed > 0.3 and v[0] == pytest.approx(speed, abs=0.1)
    assert x[0] < 2.5 and x[-1] > 4.0 and gap.min() > 0.0  # past the disc in its way
    guard.reset()
    result = guard((0.5, 0.1), (0.5, 0.1), [(0.0, 9.0, 0.4)])
    assert result.command == pytest.approx((0.5, 0.1)) and not result.intervened


@pytest.mark.parametrize("name", READINGS)
def test_a_restored_result(name):
    result = restored(name)
    assert isinstance(result, VelocityResult if "command" in READINGS[name] else FilterResult)
    assert_reads(result, name)
    again = pickle.loads(pickle.dumps(result))
    assert again == result and hash(again) == hash(result)
    assert [other for other in READINGS if restored(other) == result] == [name]


@pytest.mark.parametrize("name", values.RESULTS)
@unsteered.steering_off()
def test_a_new_result(name):
    result, twin = values.RESULTS[name](), values.RESULTS[name]()
    assert_reads(result, name, json.loads(unsteered.READINGS.read_text()))
    assert result == twin and hash(result) == hash(twin)


def test_a_restored_result_equals_a_new_one():
    assert restored("result, free") in {values.RESULTS["result, free"]()}


@pytest.mark.parametrize("name", values.SETTINGS)
def test_restored_settings(name):
    old, new = restored(name), values.SETTINGS[name]()
    assert old == new and hash(old) == hash(new)


@pytest.mark.parametrize("name", values.HOLDERS)
def test_restored_holders_of_arrays(name):
    old, new = restored(name), values.HOLDERS[name]()
    assert type(old) is type(new)
    for field in dataclasses.fields(new):
        found, expected = (np.array(getattr(each, field.name), float) for each in (old, new))
        np.testing.assert_allclose(found, expected, atol=1e-3, err_msg=field.name)


@pytest.mark.parametrize("name", ["scan", "obstacles"])
def test_a_filter_takes_what_was_restored(name):
    old, new = (
        cases.fixed()(values.STATE, values.ASKED, seen)
        for seen in (restored(name), values.HOLDERS[name]())
    )
    assert old == new and old.intervened


@pytest.mark.parametrize("page", RECORD["code"])
def test_code_of_the_released_docs(page):
    names = {}
    for block in RECORD["code"][page]:
        exec(block, names)
    assert AFTER_THE_CODE[page](**names)


# The other examples are those of the first release, are parts of these, or need ROS.
@pytest.mark.parametrize(
    ("line", "needs", "expected"),
    [
        ("train_sb3.py", "stable_baselines3", r"total_timesteps +\| 8192"),
        ("irsim_filter.py", "irsim", "no filter: collision\nfixed: goal\nadaptive: goal"),
        ("mujoco_filter.py --episodes 1 --seconds 5", "mujoco", r", filter: untouched after [1-9]"),
    ],
)
def test_released_examples(line, needs, expected, tmp_path, monkeypatch, capsys):
    pytest.importorskip(needs)
    script, *arguments = line.split()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(SECOND / "programs")
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    siblings = [path.stem for path in (SECOND / "programs").glob("*.py")]
    for name in siblings:  # other tests import today's examples by the same names
        monkeypatch.setitem(sys.modules, name, None)
        del sys.modules[name]
    runpy.run_path(str(SECOND / "programs" / script), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)
