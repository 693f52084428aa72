"""The tests that name winners, against SciPy's enumeration and against simulation."""

import itertools

import numpy as np
import pytest
from scipy import stats

from dacbf_gym.harness import inference, statistics
from dacbf_gym.harness.episodes import METRICS

TIMES = {
    "normal": lambda rng, shape: rng.normal(15, 1, shape),
    "rare long stalls, in whole steps": lambda rng, shape: (
        0.05 * np.ceil(rng.lognormal(1, 2, shape))
    ),
}


def table(outcomes, times=10.0):
    values = np.zeros((len(outcomes), 1 + len(METRICS)))
    values[:, 0], values[:, 1] = outcomes, times
    return values


def named_any(comparisons):
    return any(entry[name]["winner"] for entry in comparisons for name in statistics.MEASURES)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize(("pairs", "filters", "trials"), [(5, 2, 300), (8, 2, 600), (30, 5, 120)])
def test_equal_filters_rarely_have_a_winner(times, pairs, filters, trials):
    rng, false = np.random.default_rng(0), 0
    for _ in range(trials):
        outcomes = rng.choice(3, (filters, pairs), p=(0.9, 0.07, 0.03))
        tables = map(table, outcomes, TIMES[times](rng, (filters, pairs)))
        found = [statistics.compare("ab", *pair) for pair in itertools.combinations(tables, 2)]
        statistics.name_winners(found)
        false += named_any(found)
    assert false <= stats.binom.ppf(0.95, trials, 0.05) * (pairs >= 6)


@pytest.mark.parametrize("pairs", [6, 12, 40, 150])
def test_a_single_time_test_keeps_its_level(pairs):
    rng = np.random.default_rng(1)
    first, second = TIMES["rare long stalls, in whole steps"](rng, (2, 600, pairs))
    assert np.mean([inference.compare_times(d)["p"] <= 0.05 for d in first - second]) <= 0.055


def test_four_collisions_against_none_in_twenty_are_no_proof_and_nine_are():
    few, many = (
        statistics.compare("ab", table([1] * n + [0] * (20 - n)), table([0] * 20)) for n in (4, 9)
    )
    assert few["collision"]["p"] == pytest.approx(2 * 0.5**4) and not named_any([few])
    assert many["collision"]["winner"] == many["success"]["winner"] == "b"


def test_a_real_difference_is_found_among_many_comparisons():
    rng = np.random.default_rng(2)
    times = rng.normal(15, 0.3, (6, 30)) + np.array([-1, 0, 0, 0, 0, 0])[:, None]
    tables = [table([0] * 30, row) for row in times]
    found = [statistics.compare("ab", *pair) for pair in itertools.combinations(tables, 2)]
    statistics.name_winners(found)
    assert [entry["time"]["winner"] for entry in found] == ["a"] * 5 + [None] * 10


def test_many_small_gains_do_not_outvote_large_losses():
    assert inference.compare_times(np.array([-0.05] * 40 + [30.0] * 2))["p"] == 1


@pytest.mark.parametrize("seed", range(5))
def test_the_rank_test_equals_an_enumeration_with_ties_and_zeros(seed):
    differences = np.random.default_rng(seed).integers(-2, 5, 9).astype(float)
    moved = differences[differences != 0]
    truth = stats.permutation_test(
        (moved,),
        lambda d: np.sign(d) @ stats.rankdata(np.abs(d)),
        permutation_type="samples",
        n_resamples=np.inf,
    )
    assert inference.signed_rank_p(differences) == pytest.approx(truth.pvalue)


def test_holm_steps_down_and_stops():
    assert inference.holm([0.04, 0.012, 0.03, 0.016], 0.05) == [False, True, False, True]


def test_intervals_cover_the_truth_with_few_pairs():
    rng, covered = np.random.default_rng(3), []
    for _ in range(600):
        reference = rng.normal(3, 0.5, 8)
        own = 0.6 * reference + rng.normal(0, 0.5, 8)
        found = (
            (inference.paired_ratio(own, reference), 0.6),
            (inference.paired_difference(own - reference), -1.2),
            (inference.compare_rates(rng.random(20) < 0.2, rng.random(20) < 0.05), 0.15),
        )
        covered.append([entry["low"] <= truth <= entry["high"] for entry, truth in found])
    assert np.mean(covered, axis=0) == pytest.approx(0.955, abs=0.025)


def test_no_ratio_to_a_reference_that_loses_no_time():
    assert inference.paired_ratio(np.ones(9), np.zeros(9))["ratio"] is None
    assert inference.paired_ratio(np.ones(4), np.array([-1.0, 1, -1, 2]))["low"] is None


@pytest.mark.parametrize("count", [6, 11, 40, 101])
def test_the_intervals_of_a_mean_and_a_median_are_scipys(count):
    values, own = np.random.default_rng(count).exponential(size=count), np.arange(count)
    mean, median = (
        inference.mean_of_clusters(values, own),
        inference.median_of_clusters(values, own),
    )
    assert (mean["low"], mean["high"]) == pytest.approx(
        tuple(stats.ttest_1samp(values, 0.0).confidence_interval())
    )
    assert (median["low"], median["high"]) == tuple(
        stats.quantile_test(values).confidence_interval()
    )
    assert inference.median_of_clusters(values[:5], own[:5])["low"] is None
