from pathlib import Path

import numpy as np
import pytest
from support import make, read_rows, rollout

from dacbf_gym import Robot, load_predictor
from dacbf_gym.learning.corruption import corrupt, materially_wrong
from dacbf_gym.learning.dataset import generate, save_dataset
from dacbf_gym.learning.evaluation import evaluate
from dacbf_gym.learning.fitting import recorded_training
from dacbf_gym.learning.training import train
from dacbf_gym.wrappers import AdaptiveCBFFilter


def test_curate_finds_flipped_labels(dacbf):
    data = generate(2400)
    dirty, _ = corrupt(data[:2000], "flipped", np.random.default_rng(0))
    wrong = np.abs(dirty.labels - data.labels[:2000])[:, 0] > 0.1
    save_dataset(dirty, "dirty.csv"), save_dataset(data[2000:], "clean.csv")
    status, output = dacbf(
        "curate dirty.csv --validation clean.csv --rho 0,0.12 --steps 1500 --out scores.csv"
    )
    rows = read_rows("scores.csv")
    removed = np.array([row["removed"] == "1" for row in rows])
    assert status == 0 and "disagrees with similar rows" in output and Path("scores.png").exists()
    assert [float(row["distance"]) for row in rows] == dirty.situations[:, 0].tolist()
    assert removed.sum() == 240 and removed[wrong].mean() > 0.85


def test_curate_explains_a_systematic_fault_and_fit_can_simulate_the_trusted_rows(dacbf):
    data = generate(2300, 1)
    dirty, touched = corrupt(data[:2000], "missed", np.random.default_rng(0))
    save_dataset(dirty, "dirty.csv"), save_dataset(data[2000:], "clean.csv")
    header, *lines = Path("dirty.csv").read_text().splitlines()
    runs = np.where(touched, "=night", np.array(["a", "b", "c"])[np.arange(2000) % 3])
    lines = [f"{header},Run", *(f"{line},{run}" for line, run in zip(lines, runs, strict=True))]
    Path("dirty.csv").write_text("\n".join(lines))

    status, output = dacbf("curate dirty.csv --validation clean.csv --steps 1500")
    assert status == 0 and "cannot be seen" not in output
    assert "obstacle_radius <= " in output and "safety_loss is too low" in output
    assert "By run: '=night' lost" in output
    rows = read_rows("scores.csv")
    assert [row["run"] for row in rows] == [run.replace("=", "'=") for run in runs]
    assert (
        np.mean([rows[i]["removed"] == "1" for i in np.flatnonzero(materially_wrong(dirty))]) > 0.8
    )

    assert (
        "cannot be seen" in dacbf("fit --data dirty.csv --steps 50 --generations 0 --out blind")[1]
    )
    status, output = dacbf(
        "fit --data dirty.csv --simulate-validation 300 --steps 1500 --generations 0 --out seen"
    )
    assert status == 0 and "cannot be seen" not in output
    after, before = (
        evaluate(load_predictor(f"seen/{name}.safetensors"), generate(2000, 2)).rmse
        for name in ("curated", "uncurated")
    )
    assert after < 0.644 * before and recorded_training(load_predictor("seen")) is None
    both = "fit --data dirty.csv --validation clean.csv --simulate-validation 9 --out both"
    assert "not both" in dacbf(both)[1]


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--prune auto",
        "--relative",
        "--recipe paper",
        "--sign printed --loss squared --target unsafe --weights 1,0 --plain",
    ],
)
def test_curate_without_validation_scores_every_row(dacbf, options):
    assert dacbf("generate --samples 100 --sweep paper --out data.csv")[0] == 0
    status, output = dacbf(f"curate data.csv --steps 10 {options}")
    assert status == 0 and "systematic faults cannot be seen" in output
    assert len({row["score"] for row in read_rows("scores.csv")}) == 100
    assert "already exists" in dacbf("curate data.csv")[1]
    assert "would replace an input" in dacbf("curate data.csv --out data.csv --overwrite")[1]


@pytest.mark.filterwarnings("error::dacbf_gym.PredictorMismatchWarning")
def test_fit_makes_a_working_calibrated_and_reproducible_predictor(dacbf):
    assert (
        dacbf(
            "fit --robot a_max=1 --samples 3000 --steps 250 --rho 0.02 --prune 0.3 --generations 0 --out mine"
        )[0]
        == 0
    )
    predictor = load_predictor("mine")
    assert predictor.record["curation"]["redundant"] == 630
    assert predictor.record["test"]["coverage"] == pytest.approx(0.95, abs=0.04)
    env = AdaptiveCBFFilter(make(layout="standard", robot=Robot(a_max=1)), predictor="mine")
    assert rollout(env)[1][-1]["is_success"]
    rows, settings = recorded_training(predictor)
    assert np.array_equal(
        train(rows, predictor.domain, settings)[-1].predictor.layers[0][0], predictor.layers[0][0]
    )


def test_shipped_predictors_fit_todays_labels():
    fresh = generate(6000, seed=77)
    curated, uncurated = (
        evaluate(load_predictor(name), fresh) for name in ("curated", "uncurated")
    )
    assert curated.rmse <= uncurated.rmse < 0.04 and 0.93 < curated.coverage < 0.97


def test_reproduce_quick(dacbf):
    status, output = dacbf("reproduce --quick --out paper")
    assert status == 0 and all(
        word in output for word in ("Table I", "Table II", "sign corrected", "extended-16")
    )
    assert (
        len(list(Path("paper").glob("*.png"))) == 5
        and "printed" in Path("paper/reproduction.md").read_text()
    )


@pytest.mark.parametrize(
    "command",
    ["curate absent.csv --out a/b.csv", "fit --out a", "certify --out a", "reproduce --out a"],
)
def test_a_folder_that_takes_no_file_is_found_before_the_work(dacbf, monkeypatch, command):
    def refuse(**options):  # permissions would not stop root, as whom CI may run
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    status, output = dacbf(command)
    assert status == 2 and f"{Path('a').resolve()}: Permission denied" in output
