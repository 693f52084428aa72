from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dacbf_gym.learning.corruption import corrupt, materially_wrong
from dacbf_gym.learning.curation import Curator, divide_trusted
from dacbf_gym.learning.dataset import generate
from dacbf_gym.learning.diagnosis import diagnose, region
from dacbf_gym.learning.evaluation import calibrate, cross_evaluate, evaluate
from dacbf_gym.learning.explanation import reasons
from dacbf_gym.learning.fitting import curate, fit
from dacbf_gym.learning.misses import label_spread, measure
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.rival import RAREST, Regions
from dacbf_gym.learning.shares import LARGEST_SHARE, evidence, excess_share, lead, top_share
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.learning.training import Trainer, learning_rates, untrained

QUICK = Training(steps=1500, batch_size=64)


@pytest.fixture(scope="module")
def data():
    """Logged, trusted and test rows."""
    rows = generate(4300, 5)
    return rows[:2000], rows[2000:2300], rows[2300:]


@pytest.fixture(scope="module")
def missed(data):
    return corrupt(data[0], "missed", np.random.default_rng(0))[0]


def test_the_gradient_finds_a_fault_that_the_network_fits(data, missed):
    _, trusted, test = data
    steps, wrong = [], materially_wrong(missed)
    curator = Curator(missed, Sweep().domain, QUICK, on_step=lambda: steps.append(1))
    result = curator.curate(trusted, Curation())
    assert QUICK.steps * 1.9 < len(steps) <= QUICK.steps * 2  # the twin's, and no more of its own
    assert result.harmful[wrong].mean() > 0.85 and result.harmful[~wrong].mean() < 0.12
    assert result.influence.safety[wrong].mean() < 0
    assert evaluate(result.curated, test).rmse < 0.644 * evaluate(result.uncurated, test).rmse
    assert curator.judge(None).faulty[wrong].mean() < 0.5
    assert (reasons(result, Curation())[wrong] == "disagrees with similar rows").mean() < 0.02
    for model in (result.curated, result.uncurated):
        assert model.std_scale == calibrate(model, divide_trusted(trusted, 0)[1]).std_scale


def test_wrong_rows_that_the_network_fits_pull_against_the_trusted_ones(data, missed):
    trusted, wrong = data[1], materially_wrong(missed)
    model = Curator(missed, Sweep().domain, Training(steps=400, batch_size=64)).without()[-1]
    logged, _ = measure(model.predictor, missed, trusted, label_spread(trusted.labels), True, "cpu")
    assert (logged.harm[wrong] > 0).mean() > 0.8
    assert wrong[top_share(logged.harm, 0.05)].mean() > 4 * wrong.mean()
    assert np.abs(logged.pulled[wrong, 0]).mean() > 1.5 * np.abs(logged.error[wrong, 0]).mean()


def test_the_pull_sorts_the_rows_better_than_the_rounds_do_without_it(data):
    # Not "missed", whose constant label the rival finds unaided.
    rows = corrupt(data[0], "brakes", np.random.default_rng(0))[0]
    wrong, gains = materially_wrong(rows), []
    for seed in range(3):
        curator, extra = (
            Curator(rows, Sweep().domain, QUICK, seed),
            divide_trusted(data[1], seed)[0],
        )
        removals = [curator.judge(extra, traced).faulty for traced in (True, False)]
        traced, blind = (each[wrong].mean() - each[~wrong].mean() for each in removals)
        gains.append(traced - blind)
    assert np.mean(gains) > 0.03


@pytest.mark.parametrize("curation", [Curation(), Curation(ranking=True, rho=0.1, rounds=1)])
def test_the_trusted_rows_that_are_scored_neither_judge_nor_teach(data, missed, curation):
    trusted, brief = data[1], Training(steps=400, batch_size=64)
    scored = np.isin(trusted.situations[:, 0], divide_trusted(trusted, 0)[1].situations[:, 0])
    other = replace(trusted, outcomes=trusted.outcomes + 0.5 * scored[:, None])
    first, second = (fit(missed, brief, curation, trusted=rows) for rows in (trusted, other))
    assert first.curation.harmful.any()
    assert np.array_equal(first.curation.score, second.curation.score)
    assert np.array_equal(first.curated.layers[0][0], second.curated.layers[0][0])
    assert second.curated.record["test"]["rmse"] > 0.4 > first.curated.record["test"]["rmse"]


def test_no_row_is_covered_by_its_own_calibration(data):
    model = Curator(data[0], Sweep().domain, Training(steps=100)).without()[-1].predictor
    outcomes = data[1].outcomes[:10].copy()
    mean, std = model.predict(data[1].situations[:10])
    outcomes[:, 0] = mean[:, 0] + std[:, 0] * np.r_[8.0, np.ones(9)]
    rows = replace(data[1][:10], outcomes=outcomes)
    model = calibrate(model, rows)
    assert evaluate(model, rows).coverage == 1.0 and cross_evaluate(model, rows).coverage <= 0.9


def test_each_head_learns_its_own_rows(data):
    half, settings = np.arange(2000) % 2, Training(steps=200, batch_size=64)
    rows = replace(data[0], outcomes=np.outer(half, (1.0, 1.0)))
    trainer = Trainer(rows, untrained(rows, Sweep().domain, settings), settings, heads=2)
    trainer.teach(np.column_stack([1 - half, half]))
    trainer.advance(learning_rates(settings))
    for head in (0, 1):
        assert trainer.predictor(head).predict(rows.situations)[0] == pytest.approx(head, abs=0.1)


def test_regions_recover_a_planted_rate_from_the_rows_that_tell(data):
    rows, rng = data[0], np.random.default_rng(0)
    inside = rows.situations[:, 1] > np.median(rows.situations[:, 1])
    faulty, telling = inside & (rng.random(2000) < 0.6), rng.random(2000) < 0.4
    # The exact ratios of a label from N(3, 1) against N(0, 1).
    ratios = telling * (3.0 * (rng.standard_normal(2000) + 3.0 * faulty) - 4.5)
    rates = Regions(rows, 0).rates(ratios)
    assert np.median(rates[inside]) == pytest.approx(0.6, abs=0.1)
    assert np.median(rates[~inside]) == pytest.approx(RAREST)
    assert len(set(Regions(rows, 0).rates(rng.permutation(ratios)))) == 1


def test_a_rankings_corrected_sign_removes_harmful_rows_and_the_printed_one_does_not(data, missed):
    curator, wrong = Curator(missed, Sweep().domain, QUICK), materially_wrong(missed)
    recipe = replace(Curation.paper(), loss="squared", self_weight=0.0, burn_in=0.5)
    corrected, printed = (
        wrong[top_share(curator.attribute(data[1], replace(recipe, sign=sign))[1], 0.05)].mean()
        for sign in ("corrected", "printed")
    )
    assert printed < wrong.mean() / 2 and corrected > 3 * wrong.mean()


@pytest.mark.parametrize("trusted", [True, False])
def test_clean_rows_all_stay(data, trusted):
    result = curate(data[0], data[1] if trusted else None, QUICK)
    assert not result.removed.any()
    assert result.curated.fingerprint == result.uncurated.fingerprint


@pytest.mark.parametrize("seed", [0, 2])
def test_labels_that_jump_are_not_taken_for_faults(seed):
    sweep = Sweep("paper")
    rows, trusted = generate(1500, seed, sweep).split(seed, 0.7)
    curator = Curator(rows, sweep.domain, Training.for_rows(len(rows)), seed)
    assert not curator.judge(divide_trusted(trusted, seed)[0]).found
    assert not curator.judge(None).found


def test_a_third_of_the_rows_can_go(data):
    dirty, _ = corrupt(data[0], "outliers", np.random.default_rng(0), 0.33)
    assert curate(dirty, data[1], QUICK).harmful[materially_wrong(dirty)].mean() > 0.97


@pytest.mark.parametrize("column", [0, 1])
def test_one_absurd_label_goes_without_trusted_rows(data, column):
    outcomes = data[0].outcomes.copy()
    outcomes[7, column] = 999.0
    result = curate(replace(data[0], outcomes=outcomes), None, QUICK)
    assert result.harmful[7] and result.harmful.mean() < 0.06


def test_fit_calibrates_both_models_without_the_faulty_validation_rows():
    dirty, _ = corrupt(generate(3000, 6), "flipped", np.random.default_rng(0))
    result, test = fit(dirty, QUICK), generate(2000, 7)
    assert not result.trusted and result.curation.harmful.mean() > 0.06
    assert all(evaluate(m, test).coverage < 0.995 for m in (result.curated, result.uncurated))


def test_trusted_rows_of_another_sweep_are_refused(data):
    with pytest.raises(ValueError, match="cannot be compared"):
        curate(data[0], generate(30, sweep=Sweep("paper")))


def test_any_of_the_papers_settings_selects_the_ranking():
    assert Curation.paper().ranking and Curation(target="unsafe").ranking
    assert not Curation(rho=0.1, prune=(0, 0.5)).ranking


def test_evidence_is_rarely_false_and_the_share_is_the_planted_one():
    rng = np.random.default_rng(0)
    alarms = [
        evidence(rng.exponential(size=2000), rng.exponential(size=300)) > 3 for _ in range(300)
    ]
    assert np.mean(alarms) < 0.03
    scores = rng.exponential(size=2000) + 20 * (np.arange(2000) < 400)
    trusted = rng.exponential(size=300)
    assert evidence(scores, trusted) > 6
    assert excess_share(scores, trusted) == pytest.approx(0.2, abs=0.05)


def test_a_lead_is_rarely_false():
    rng = np.random.default_rng(0)
    alarms = [lead(rng.laplace(size=2000), rng.laplace(size=200), 0.0) > 3.2 for _ in range(500)]
    assert np.mean(alarms) < 0.01 and lead(np.zeros(50), np.zeros(3), -1.0) == 0.0
    assert lead(rng.laplace(size=2000), rng.laplace(0.6, size=200), 0.0) > 3.2


@settings(max_examples=50, deadline=None, derandomize=True)
@given(*[st.lists(st.integers(0, 9), min_size=5, max_size=60)] * 2)
def test_shares_depend_on_order_alone(scores, trusted):
    scores, trusted = np.array(scores, float), np.array(trusted, float)
    assert excess_share(scores, trusted) == excess_share(np.exp(scores), np.exp(trusted))
    assert 0 <= excess_share(scores, trusted) <= LARGEST_SHARE
    assert evidence(scores, scores) == excess_share(scores, scores) == 0


def test_diagnosis_finds_a_planted_region_and_invents_none(data):
    rows, rng = data[0], np.random.default_rng(0)
    speed, gain = rows.situations[:, 1], rows.situations[:, 3]
    planted = (speed > 0.6) & (gain <= np.median(gain)) & (rng.random(len(rows)) < 0.6)
    found = {c.name: c for c in region(rows, planted | (rng.random(len(rows)) < 0.01))}
    assert set(found) == {"velocity", "gamma0"} and not found["gamma0"].above
    assert found["velocity"].above and found["velocity"].limit == pytest.approx(0.6, abs=0.05)

    rows = replace(
        rows, sources={"run": rng.integers(40, size=len(rows)).astype(str).astype(object)}
    )
    model = Curator(rows, Sweep().domain, Training(steps=5)).without()[-1].predictor
    text = " ".join(diagnose(rows, rng.random(len(rows)) < 0.1, model))
    assert "no range of the inputs stands out" in text and "By run: none stands out" in text
