"""The arithmetic of benchmarks/barn.py and benchmarks/walls.py, and a world of BARN."""

import math

import numpy as np
import pytest
from support import ROOT, benchmark

from dacbf_gym import Layout

BARN = ROOT.parent / "shared" / "barn"


@pytest.fixture(autouse=True)
def scripts_import_each_other(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")


def test_the_score_is_the_benchmarks():
    score = benchmark("barn_task").score
    assert [score(True, time, 12.0) for time in (3, 12, 24, 48, 99)] == [
        0.5,
        0.5,
        0.25,
        1 / 8,
        1 / 8,
    ]
    assert score(False, 3.0, 12.0) == 0.0


def test_the_reference_path_runs_from_the_start_to_the_goal(tmp_path):
    task, path = benchmark("barn_task"), tmp_path / "path_files/path_7.npy"
    path.parent.mkdir()
    np.save(path, [[10, 0], [10, 20]])  # (-3.075, 5.075) and (-3.075, 8.075)
    expected = math.hypot(0.825, 2.075) + 3.0 + math.hypot(0.825, 4.925)
    assert task.reference_length(tmp_path, 7) == pytest.approx(expected)
    for bad in (np.zeros(4), np.array([[None, 1]]), np.full((2, 2), np.nan)):
        np.save(path, bad)
        with pytest.raises(ValueError, match="path_7"):
            task.reference_length(tmp_path, 7)
    with pytest.raises(ValueError, match="has no world_N"):
        task.world_numbers(tmp_path)


def test_the_clock_starts_after_a_tenth_of_a_metre():
    road = Layout((), (0, 0), (10, 0), goal_tolerance=1.0)
    row = benchmark("barn").episode("none", False, True, (road, 10.0))
    # At 2 m/s² and 2 m/s, 9 m take 5 s, and the first 0.1 m take 0.32 s. The speed lags a little.
    assert row["goal"] and 4.68 <= row["time"] <= 4.85


@pytest.mark.skipif(not BARN.is_dir(), reason="the BARN worlds are not in ../shared/barn")
def test_the_explorer_crosses_a_hard_barn_world_on_scans_alone():
    world = benchmark("barn_task").barn_world(BARN, 290)
    row = benchmark("barn").episode("da-cbf", True, False, world)
    assert row["goal"] and row["gap"] > 0.0 and row["score"] > 0.45


def test_the_ratio_weighs_parts_alike_and_pairs_only_arrivals():
    walls = benchmark("walls")
    own = [np.array([[1.0, 1, 0]] * 9 + [[7.0, 1, 0]]), np.array([[3.0, 1, 0]] * 2)]
    fixed = [np.array([[6.0, 1, 0]] * 9 + [[0.5, 0, 1]]), np.array([[2.0, 1, 0]] * 2)]
    assert walls.paired_ratio(own, fixed) == "0.50 [0.50, 0.50]"
    assert walls.cost(fixed[0]) == pytest.approx((9 * 6 + 60) / 10)
