from pathlib import Path

import numpy as np
import pytest
from support import make, read_rows, rollout

from dacbf_gym import Robot, load_predictor
from dacbf_gym.learning.corruption import corrupt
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
        "curate dirty.csv --validation clean.csv --rho 0,0.12 --steps 400 --out scores.csv"
    )
    rows = read_rows("scores.csv")
    removed = np.array([row["removed"] == "1" for row in rows])
    assert status == 0 and "disagrees with similar rows" in output and Path("scores.png").exists()
    assert [float(row["distance"]) for row in rows] == dirty.situations[:, 0].tolist()
    assert removed.sum() == 240 and removed[wrong].mean() > 0.85


@pytest.mark.parametrize(
    "options",
    ["", "--recipe paper", "--sign printed --loss squared --target unsafe --weights 1,0 --plain"],
)
def test_curate_without_validation_scores_every_row(dacbf, options):
    assert dacbf("generate --samples 100 --sweep paper --out data.csv")[0] == 0
    assert dacbf(f"curate data.csv --steps 10 {options}")[0] == 0
    assert len({row["score"] for row in read_rows("scores.csv")}) == 100
    assert "already exists" in dacbf("curate data.csv")[1]
    assert "would replace an input" in dacbf("curate data.csv --out data.csv --overwrite")[1]


@pytest.mark.filterwarnings("error::dacbf_gym.PredictorMismatchWarning")
def test_fit_makes_a_working_calibrated_and_reproducible_predictor(dacbf):
    assert (
        dacbf("fit --robot a_max=1 --samples 3000 --steps 250 --rho 0.02 --prune 0.3 --out mine")[0]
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
    assert curated.rmse < uncurated.rmse < 0.04 and 0.93 < curated.coverage < 0.97


def test_reproduce_quick(dacbf):
    status, output = dacbf("reproduce --quick --out paper")
    assert status == 0 and all(
        word in output for word in ("Table I", "Table II", "sign corrected", "extended-16")
    )
    assert (
        len(list(Path("paper").glob("*.png"))) == 5
        and "printed" in Path("paper/reproduction.md").read_text()
    )
