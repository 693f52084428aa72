"""The predictors that were shipped in format versions 2 and 3, and the gains that they gave then.

Never regenerate those files.
"""

import itertools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dacbf_gym import Robot, SafetyFilter, load_predictor
from dacbf_gym.adaptation.scales import OLD_RESTRAINT, RobotRange
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.fitting import domain_of
from dacbf_gym.learning.sweep import Sweep

STORED = Path(__file__).parent.parent / "stored"
CASES = {name: json.loads((STORED / name / "gains.json").read_text()) for name in ("v2", "v3")}
BURGER = Robot(0.105, 2.5, 2.84, 0.22)


@pytest.mark.parametrize("version", CASES)
def test_it_keeps_its_gains(version):
    for case, kind in itertools.product(CASES[version], ("table", "network")):
        robot, tabulate = Robot.parse(case["robot"]), kind == "table"
        safety = SafetyFilter.adaptive(robot, STORED / version, case["dt"], tabulate=tabulate)
        gains = safety.gains(case["state"], case["obstacles"])
        assert gains == pytest.approx(np.array(case[kind]), rel=1e-5)


@pytest.mark.parametrize("version", CASES)
def test_it_keeps_its_fingerprint_also_when_saved_again(version, tmp_path):
    load_predictor(STORED / version).save(tmp_path / "curated.safetensors")
    for folder in (STORED / version, tmp_path):
        assert load_predictor(folder).fingerprint == CASES[version][0]["fingerprint"]


@pytest.mark.parametrize("sweep", [Sweep(robot=BURGER, dt=0.1), Sweep(robots=RobotRange())])
def test_a_fit_to_rows_of_that_time_keeps_to_their_gains(sweep):
    for restraint, top in ((OLD_RESTRAINT, 4.0), (0.0, 10.0)):
        rows = replace(sweep, restraint=restraint).situations(np.random.default_rng(0), 5000)
        domain = domain_of(Dataset(rows, np.zeros((len(rows), 2)), sweep), sweep)
        assert domain.for_robot(BURGER, 0.1).gamma[1] == pytest.approx(top)
