"""The verdict on made-up results of every kind, and time lost on real ones."""

import json
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import make, read_rows, rollout

from dacbf_gym import Layout, Robot
from dacbf_gym.files.storage import plain
from dacbf_gym.harness import empty_road
from dacbf_gym.harness.episodes import OUTCOMES, run_chunk
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.report import plots
from dacbf_gym.harness.report.verdict import paper_table, verdict, verdict_table
from dacbf_gym.harness.statistics import MEASURES, summarise
from dacbf_gym.harness.suite import Suite


def judged(result, **suite):
    """The summary of a suite in which `result(cell, seed)` is a row, an outcome or the time lost."""
    job = Job(Suite(**suite))

    def rows(job, index):
        for seed in job.cells[index].seeds:
            found = result(job.cells[index], seed)
            if isinstance(found, dict):
                yield found
            elif isinstance(found, str):
                yield {"outcome": found} | ({} if found == "error" else {"time": 5.0})
            else:
                yield {"outcome": "goal", "time": 13 + found, "time_lost": found, "latency_us": 9}

    summary = plain({"suite": asdict(job.suite)} | summarise(job, SimpleNamespace(rows=rows)))
    summary["verdict"] = verdict(summary)
    return summary


def told(result, **suite):
    return " ".join(judged(result, **suite)["verdict"]["sentences"])


def scaled(factors):
    return lambda cell, seed: (2 + seed / 10) * factors.get(cell.filter, 1)


@pytest.mark.parametrize(
    ("factor", "words"), [(0.5, "it is faster"), (1.4, "it is slower"), (1, "no clear difference")]
)
@pytest.mark.parametrize("order", [1, -1])
def test_wins_losses_and_ties_are_told_alike(factor, words, order):
    summary = judged(scaled({"da-cbf": factor}), filters=("fixed-best", "da-cbf")[::order])
    first = summary["verdict"]["sentences"][0]
    assert f"da-cbf loses {factor:.2f} times as much time as fixed-best" in first and words in first
    row = verdict_table(summary).rows[::order][1]
    lost = f"{2.95 * factor:.2f} ± {0.2769 * factor:.2f}"  # t(19) · 0.1 · √35 / √20
    room = "-"  # these episodes have no clearance
    assert row == ("da-cbf", "20/20", "0/20", "0/20", lost, room, f"{factor:.2f}", "9")


def test_the_sentences_and_the_bold_type_follow_the_subject():
    names = {"fixed-low": "Mine", "da-cbf": "fixed-low"}  # a display name may be another's own
    suite = {"filters": ("fixed-low", "fixed-best", "da-cbf"), "names": names}
    result = scaled({"fixed-low": 0.4, "da-cbf": 0.8})
    summary = judged(result, subject="fixed-low", reference="da-cbf", **suite)
    first, second, third = summary["verdict"]["sentences"]
    assert "Mine loses 0.50 times as much time as fixed-low" in first and "is faster" in first
    assert second == "It is faster than fixed-best." and "episodes with Mine" in third
    table = verdict_table(summary)
    assert [table.rows[place][0] for place in table.bold] == ["Mine"]
    assert r"\textbf{Mine}" in paper_table(summary) and "**Mine**" in table.markdown()
    assert "da-cbf" not in paper_table(summary) + table.markdown() + first + second + third
    assert judged(result, reference="da-cbf", **suite)["focus"]["subject"] == "fixed-low"


def test_clearance_is_the_median_of_the_arrivals_and_not_the_worst():
    def result(cell, seed):
        room = 0.02 if cell.filter == "da-cbf" else 0.08 if seed else 0.001
        if seed >= 9:  # it stood far from everything
            return {"outcome": "timeout", "time": 60.0, "min_clearance": 1.0}
        return {"outcome": "goal", "time": 14.0, "time_lost": 1.0, "min_clearance": room}

    summary = judged(result)
    assert "clearance is 2.0 cm, against 8.0 cm with fixed-best." in str(summary["verdict"])
    assert verdict_table(summary).rows[0][5] == "8.0 [8.0, 8.0]"


def test_the_same_layouts_under_more_conditions_do_not_narrow_the_interval():
    conditions = tuple({"name": name} for name in "abc")
    once, thrice = (judged(scaled({}), conditions=conditions[:count]) for count in (1, 3))
    assert thrice["judged"]["da-cbf"]["time_lost"] == pytest.approx(
        once["judged"]["da-cbf"]["time_lost"]
    )


def test_a_better_third_filter_is_named():
    filters = ("fixed-low", "fixed-best", "fixed:2,3", "da-cbf")
    text = told(scaled({"da-cbf": 0.8, "fixed:2,3": 0.5}), filters=filters)
    assert "It is slower than fixed:2,3; it is faster than fixed-low." in text


def test_speed_that_costs_goals_and_safety_is_not_told_as_a_plain_win():
    def result(cell, seed):
        reckless = cell.filter == "da-cbf" and seed >= 20
        return (
            ("timeout" if cell.shield else "collision")
            if reckless
            else scaled({"da-cbf": 0.5})(cell, seed)
        )

    text = told(result, episodes=40)
    assert "0.50 times" in text and "it reaches fewer goals and is faster" in text
    assert "0 of 80 episodes collided; without it, 20 of 40 episodes with da-cbf collided" in text


def test_the_robot_or_condition_that_goes_wrong_is_named():
    def result(cell, seed):
        if cell.condition == "late" and seed == 0:
            return "collision"
        return scaled(
            {"da-cbf": 1.2 if (cell.robot, cell.condition) == ("v_max=2", "late") else 0.5}
        )(cell, seed)

    conditions = ({"name": "calm"}, {"name": "late"})
    text = told(result, robots=("default", "v_max=2"), conditions=conditions, shield=(True,))
    assert "0.50 to 1.20 times" in text and "is faster in 3 of 4 settings" in text
    assert "is slower in 1 of 4 settings (robot 'v_max=2', condition 'late')" in text
    assert "4 of 160 episodes collided (only for condition 'late')" in text
    assert "without the shield, da-cbf was not measured" in text


@pytest.mark.parametrize(
    ("result", "suite", "words"),
    [
        (
            scaled({}),
            {"filters": ("fixed-low",)},
            "fixed-low reaches 20 of 20 goals, and loses 2.95 s",
        ),
        (scaled({}), {"policies": ("ram", "planner")}, "Under planner"),
        (scaled({"da-cbf": 0.1}), {"episodes": 5}, "too few different episodes"),
        (
            scaled({"da-cbf": 0.1}),
            {"layouts": ("single",)},
            "(1 paired episode); there are too few",
        ),
        (scaled({"fixed-best": 0}), {}, "takes 2.95 s more than fixed-best"),
        (lambda cell, seed: "timeout", {}, "no filter reached the goal"),
        (lambda cell, seed: "error", {}, "Every episode raised an exception"),
        (lambda cell, seed: 1.0 if seed else "error", {}, "0 of 38 episodes collided"),
        (lambda cell, seed: 1.0 if seed else "error", {}, "4 more raised an exception"),
        (
            lambda cell, seed: "timeout" if cell.filter == "da-cbf" else 1.0,
            {},
            "reaches fewer goals",
        ),
    ],
)
def test_odd_suites_and_results(result, suite, words):
    assert words in told(result, **suite)


def some(*values):
    return st.lists(st.sampled_from(values), min_size=1, max_size=3, unique=True).map(tuple)


@settings(max_examples=40)
@given(
    some("none", "fixed-low", "fixed-best", "da-cbf"),
    some("ram", "goal"),
    some(True, False),
    some("random-16", "single"),
    st.lists(st.sampled_from([*OUTCOMES[1:], -0.5, 0.0, 2.0]), min_size=1, max_size=3),
    st.sampled_from([1, 7]),
)
def test_any_run_gets_a_verdict(filters, policies, shield, layouts, results, episodes):
    rng = np.random.default_rng(0)
    suite = {"filters": filters, "policies": policies, "shield": shield, "layouts": layouts}
    summary = judged(lambda *_: results[rng.integers(len(results))], episodes=episodes, **suite)
    assert [row[0] for row in verdict_table(summary).rows] == list(filters)
    text = summary["verdict"]["sentences"]
    assert 1 <= len(text) <= 3 and not any(word in str(text) for word in ("None", "nan", "inf "))


def test_a_whole_run_of_equal_filters_rarely_has_a_winner():
    rng, false = np.random.default_rng(0), 0
    suite = {"filters": ("fixed:1", "fixed:2", "fixed:3"), "policies": ("goal", "planner")}
    for _ in range(20):
        found = judged(lambda *_: rng.normal(3, 0.5), episodes=12, **suite)["comparisons"]
        false += any(entry[name]["winner"] for entry in found for name in MEASURES)
    assert false <= 2


def test_built_in_filters_have_colours_of_their_own():
    names = ("none", "fixed-low", "fixed-high", "fixed-best", "optimal-decay", "rule", "uncurated")
    styles = plots.filter_styles((*names, "da-cbf"))
    assert len({style["color"] for style in styles.values()}) == 8
    assert plots.filter_styles(["mine", "rule"])["rule"] == styles["rule"]


@pytest.mark.parametrize("policy", ["goal", "planner"])
def test_time_lost_is_measured_from_one_drive_on_an_empty_road(policy, monkeypatch):
    drives, drive = [], empty_road._drive
    monkeypatch.setattr(empty_road, "_drive", lambda *given: drives.append(1) or drive(*given))
    suite = {"robots": ("v_max=0.8",), "policies": (policy,), "shield": (True,), "episodes": 2}
    job = Job(Suite(filters=("fixed:2,2", "fixed:1.6,2", "none"), **suite))
    rows = [row for index in range(3) for row in run_chunk(job, index, 0)["rows"]]
    road = Layout([], (0, 0), (12, 0), (-2, 14, -5, 5))
    _, infos = rollout(make(layout=road, robot=Robot(v_max=0.8)), policy)
    assert len(drives) == 1 and sum(row["outcome"] == "goal" for row in rows) >= 4
    for row in rows:
        lost = row["time"] - 0.05 * len(infos) if row["outcome"] == "goal" else None
        assert row["time_lost"] == pytest.approx(lost)


def test_a_policy_that_needs_obstacles_has_no_time_lost_and_no_error(dacbf):
    Path("needy.py").write_text(
        "def act(observation, env):\n    env.layout.obstacles[0]\n    return 1.0, 0.0\n"
    )
    Path("a.toml").write_text("start = [0, 0]\ngoal = [1, 0]\nobstacles = [[5, 5, 1]]")
    line = (
        "bench --layout a.toml --policy needy:act --filter none --episodes 1 --workers 1 --out run"
    )
    status, output = dacbf(line)
    assert status == 0 and "time to goal" in output and "timeout %" not in output
    assert [(r["outcome"], r["time_lost"]) for r in read_rows("run/episodes.csv")] == [("goal", "")]
    page = Path("run/report.html").read_text(encoding="utf-8")
    sentence = json.loads(Path("run/summary.json").read_bytes())["verdict"]["sentences"][0]
    assert page.index(sentence) < page.index("data:image/png") < page.index("Every combination")
    assert "timeout %" in dacbf(f"{line} --resume --full")[1]


def test_the_shield_is_not_blamed_for_what_happens_without_it():
    def result(cell, seed):
        return "collision" if (cell.filter, cell.shield) == ("shield", False) else 2.0

    assert "some did with no filter" in told(result, filters=("shield", "da-cbf"))
