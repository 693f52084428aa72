"""Files written by a release must open in every later one. Never regenerate those in stored/."""

import shutil

import numpy as np
import pytest
from recording import PREDICTOR, SECOND, V1, files
from support import read_rows

from dacbf_gym import Layout, Robot, load_layout, load_predictor
from dacbf_gym.learning.dataset import load_dataset
from dacbf_gym.policies.needs import Needs
from dacbf_gym.policies.saved import MlpPolicy


def test_version_1_files():
    expected = Layout([(3, 0.2, 0.4)], (0, 0, 0.1, 0.2), (6, 0), (-1, 7, -2, 2), 0.4, 30, "stored")
    assert load_layout(V1 / "layout.toml") == expected
    data = load_dataset(V1 / "data.csv")
    assert data.outcomes.shape == (3, 4) and data.sweep.robot == Robot(a_max=1)
    mean, std = load_predictor(V1 / "predictor.safetensors").predict(
        np.array([[1.5, 0.8, 0.2, 1, 2, 0.3]])
    )
    assert [*mean[0], *std[0]] == pytest.approx([0.544789, 0.681714, 0.418646, 0.616179], abs=1e-4)
    assert MlpPolicy.load(V1 / "policy.safetensors")(np.full(24, 0.5)) == pytest.approx([0.6, 0.4])


def test_version_1_results(dacbf):
    shutil.copytree(V1 / "run", "run")
    assert dacbf("bench --out run --resume")[0] == 0
    (row,) = read_rows("run/episodes.csv")
    assert (row["layout"], row["outcome"], row["time"]) == ("stored", "timeout", "2.0")


def test_files_of_the_second_release():
    assert load_layout(SECOND / "layout.toml") == files.layout()
    with np.load(SECOND / "golden.npz") as golden:
        for name, read in files.read_files(SECOND).items():
            assert read == pytest.approx(golden[f"file: {name}"], abs=1e-4), name
    assert load_dataset(SECOND / "data.csv").sweep.robots is not None
    assert load_predictor(PREDICTOR).record == {"note": "stored"}
    assert MlpPolicy.load(SECOND / "policy.safetensors").needs == Needs(5, 0.05, {"nearest": 2})


def test_results_of_the_second_release(dacbf):
    shutil.copytree(SECOND / "run", "run")
    assert dacbf("bench --out run --resume")[0] == 0
    (row,), (expected,) = read_rows("run/episodes.csv"), read_rows("run/expected.csv")
    assert {key: row[key] for key in expected} == expected
