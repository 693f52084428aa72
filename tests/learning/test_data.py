import re
from dataclasses import replace

import numpy as np
import pytest
from support import make, rollout

from dacbf_gym import Layout, Robot, load_predictor
from dacbf_gym.learning.corruption import HELD_OUT, KINDS, SYSTEMATIC, corrupt, materially_wrong
from dacbf_gym.learning.dataset import generate, load_dataset, save_dataset
from dacbf_gym.learning.evaluation import calibrate, without_gross_faults
from dacbf_gym.learning.fitting import fit
from dacbf_gym.learning.head_on import lean_from_disc
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.wrappers import FixedCBFFilter

KIM = (
    "Distance,Velocity,Theta,gamma0,gamma1,No Collision,Safety Loss,Deadlock Time,Simulation Time\n"
    "0.5,0.8,0.1,0.05,0.1,True,0.25,1.5,9.0\n"
)


def test_paper_labels_equal_an_episode_of_the_env():
    data = generate(80, sweep=Sweep("paper"))
    assert 0 < (data.labels[:, 0] == 1).sum() < 80
    for (distance, v, theta, *gamma, radius), outcome in zip(
        data.situations, data.outcomes, strict=True
    ):
        env = make(
            layout=Layout([(1 + distance, 2, radius)], (1, 2, theta, v), (8, 2)),
            max_episode_steps=500,
        )
        env = FixedCBFFilter(env, gamma, shield=False)
        env.safety._stepper.steer = lean_from_disc
        states, infos = rollout(env)
        to_disc = (complex(1 + distance, 2) - states[:-1, 0] - 1j * states[:-1, 1]) * np.exp(
            -1j * states[:-1, 2]
        )
        d, speed = np.abs(to_disc), states[:-1, 3]
        psi = (
            2 * speed**2
            - 2 * sum(gamma) * speed * to_disc.real
            + np.prod(gamma) * (d**2 - 1.01 * 0.25)
        )
        loss = (
            0.4
            * np.exp(-0.1 * psi)
            / (100 * np.exp(-2.5 * (to_disc.real / d + 1)) * (d - 0.5) ** 2 + 1)
        )
        failed = any(info["collision"] or not info["filter"]["feasible"] for info in infos)
        expected = (
            1 if failed else loss.max(),
            0.05 * (states[1:, 3] < 0.2).sum(),
            infos[-1]["collision"],
            infos[-1]["is_success"],
        )
        assert outcome == pytest.approx(np.array(expected, float), abs=1e-3)


def test_default_sweep_covers_bearings_and_radii():
    situations = generate(2500).situations
    assert situations[:, 2].min() < -3 and situations[:, 2].max() > 3
    assert situations[:, 5].min() < 0.075 and situations[:, 5].max() > 1.05
    assert len(np.unique(situations[:, 0])) == 2500


def test_csv_round_trips_exactly(tmp_path):
    data = generate(30, 3, Sweep("paper", Robot(a_max=2), 0.1))
    save_dataset(data, tmp_path / "d.csv")
    back = load_dataset(tmp_path / "d.csv")
    assert np.array_equal(back.situations, data.situations) and np.array_equal(
        back.outcomes, data.outcomes
    )
    assert back.sweep == data.sweep
    (tmp_path / "d.csv").write_text(re.sub(r",\d\n", ",9\n", (tmp_path / "d.csv").read_text()))
    with pytest.raises(ValueError, match="version 9 is newer"):
        load_dataset(tmp_path / "d.csv")


def test_kims_columns_load_as_they_are_and_convert_on_request(tmp_path):
    path = tmp_path / "kim.csv"
    path.write_text(KIM)
    assert load_dataset(path).situations.tolist() == [[0.5, 0.8, 0.1, 0.05, 0.1, 0.2]]
    assert load_dataset(path).labels.tolist() == [[0.25, 1.5]]
    assert load_dataset(path, convert_kim=True).situations.tolist() == [
        [1.0, 0.8, 0.1, 1.0, 2.0, 0.2]
    ]
    with pytest.raises(ValueError, match="convert-kim"):
        fit(load_dataset(path))
    path.write_text(KIM.replace("0.05", "-1"))
    with pytest.raises(ValueError, match=r"kim\.csv: line 2, column gamma0"):
        load_dataset(path)


def test_kims_earlier_header_counts_the_gains_from_one(tmp_path):
    path, earlier = tmp_path / "kim.csv", KIM.replace("gamma0,gamma1", "Gamma1,Gamma2")
    path.write_text("# Gamma1 is gamma0\n" + earlier)
    assert load_dataset(path).situations.tolist() == [[0.5, 0.8, 0.1, 0.05, 0.1, 0.2]]
    assert load_dataset(path).kim_units
    path.write_text(KIM.replace("Simulation Time", "gamma2"))
    assert load_dataset(path).situations[0, 3:5].tolist() == [0.05, 0.1]
    for text, message in (
        (earlier.replace("Gamma2", "other"), "no column named gamma0"),
        (earlier.replace("Theta", "x"), "no column named theta;"),
        (earlier.replace("0.05,0.1", "0.05,x"), "line 2, column gamma2"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            load_dataset(path)


@pytest.mark.parametrize("kind", (*SYSTEMATIC, *HELD_OUT))
def test_systematic_faults_make_only_their_own_rows_wrong(kind):
    dirty, touched = corrupt(generate(1000), kind, np.random.default_rng(0))
    wrong = materially_wrong(dirty)
    assert 0.02 < wrong.mean() <= touched.mean() < 0.45 and not wrong[~touched].any()


@pytest.mark.parametrize("kind", KINDS)
def test_corruption_touches_a_tenth_and_stays_in_range(kind):
    data = generate(500)
    dirty, chosen = corrupt(data, kind, np.random.default_rng(0))
    changed = (dirty.labels != data.labels).any(axis=1)
    assert chosen.sum() == 50 and changed.sum() > 45 and not changed[~chosen].any()
    assert (dirty.labels[:, 0].max() > 1) == (kind == "outliers")


def test_faulty_validation_rows_do_not_inflate_sigma():
    predictor, clean = replace(load_predictor(), std_scale=1.0), generate(2000, seed=9)
    dirty, _ = corrupt(clean, "flipped", np.random.default_rng(0))
    right, inflated, mended = (
        calibrate(predictor, rows).std_scale
        for rows in (clean, dirty, without_gross_faults(predictor, dirty, 0.1))
    )
    assert inflated > 5 * right and mended == pytest.approx(right, rel=0.3)
    assert len(without_gross_faults(predictor, dirty, 0.0)) == len(dirty)


def test_a_closing_row_of_totals_is_no_row_of_a_dataset(tmp_path):
    header = "run,distance,velocity,theta,gamma0,gamma1,safety_loss,deadlock_time\n"
    (path := tmp_path / "a.csv").write_text(header + "a,1,1,1,1,1,1,1\n" * 3 + "Total" + ",3" * 7)
    with pytest.warns(UserWarning, match="line 5 is left out"):
        data = load_dataset(path)
    assert data.lines.tolist() == [2, 3, 4] and data.sources["run"].tolist() == ["a"] * 3
