"""The rivals as filters of the benchmark, and the study's verdict on made-up results."""

import math
import sys

import numpy as np
import pytest
import rivals
import rivals_report
import rivals_tuning
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from dacbf_gym import Layout, Robot
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv
from dacbf_gym.harness.episodes import Episode
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.rivals import horizon
from dacbf_gym.harness.rivals.catalogue import RIVALS, Rival, planner_type, searches
from dacbf_gym.harness.suite import Suite

DISC = Layout([(3.0, 0.0, 0.4)], (0, 0), (6, 0))
WALL = Layout([], (0, 0), (6, 0), walls=[(3.0, -0.2, 3.0, 0.5)])


@pytest.fixture(params=RIVALS)
def kind(request):
    return request.param


def drive(name, layout, shield=False, policy="goal", **suite):
    job = Job(Suite(filters=(name,), shield=(shield,), policies=(policy,), **suite), {"a": layout})
    episode = Episode(job, job.cells[0])
    for _ in episode.run(0):
        pass
    return episode.measure()


@pytest.mark.parametrize(("layout", "delay"), [(DISC, 0), (WALL, 0), (DISC, 6)])
def test_each_steers_round_what_the_policy_would_hit(kind, layout, delay):
    assert drive("none", layout)["outcome"] == "collision"
    row = drive(kind, layout, env={"delay": delay})
    assert row["outcome"] == "goal" and row["time"] < 9.0 and row["intervention_rate"] > 0.0


def test_a_berth_keeps_more_room_and_a_drive_repeats(kind):
    near, far, again = (drive(name, DISC, True) for name in (kind, f"{kind}:0.2", f"{kind}:0.2"))
    assert far["outcome"] == "goal" and far["min_clearance"] > near["min_clearance"] + 0.05
    assert far["path_length"] == again["path_length"]


def test_only_those_that_say_so_know_the_goal(kind):
    def first_action(goal):
        base = DynamicUnicycle2DEnv(Layout([(2.0, 0.0, 0.4)], (0, 0, 0, 0.6), goal))
        env = Rival.parse(kind).wrap(base, False)
        env.reset(seed=0)
        env.step((1.0, 0.0))
        return base.last_command

    assert (first_action((5, 4)) != first_action((5, -4))) == Rival.parse(kind).told_goal
    assert all(set(each["settings"]) == set(planner_type(kind).START) for each in searches()[kind])


def test_the_sampler_leaves_a_clear_request_alone():
    row = drive("arcs", Layout([(3.0, 9.0, 0.4)], (0, 0, 1.0), (6, 0)))
    assert row["outcome"] == "goal" and row["intervention_rate"] == 0.0


def test_the_shield_alone_stops_short_and_guards_a_rival():
    assert drive("shield", DISC, True, max_steps=200)["outcome"] == "timeout"
    assert drive("shield", DISC, False)["outcome"] == "collision"
    for shield in (False, True):
        rival = Rival.parse("arcs")
        env = rival.wrap(DynamicUnicycle2DEnv(DISC), shield)
        env.question = lambda action: ((0.0, 90.0, 0.0, 0.0), (0.5, 0.0), np.empty((0, 8)))  # blind
        env.reset(seed=0)
        assert any(env.step((1.0, 0.0))[4]["collision"] for _ in range(150)) != shield


def test_the_verdict_says_who_is_told_the_goal(dacbf):
    line = (
        "bench --layout single --policy goal --filter arcs mpc-cbf --shield --workers 1 --out run"
    )
    status, output = dacbf(line)
    assert status == 0 and "deaf to the policy: mpc-cbf." in " ".join(output.split())


def test_a_missing_peer_names_its_extra(dacbf, monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    status, output = dacbf("bench --filter mpc-cbf")
    assert status == 2 and '".[peers]"' in output


@settings(max_examples=30)
@given(st.lists(st.floats(-1.0, 1.0), min_size=10, max_size=10))
def test_the_planners_model_and_distances_are_the_envs(numbers):
    a, w, theta, x, y, vx, vy, half_x, half_y, _ = numbers
    env = DynamicUnicycle2DEnv(Layout([], (0, 0, theta, 0.5), (9, 0)))
    env.reset(seed=0)
    after = horizon.advance(Robot(), env.dt, 5, env.state, (a, w), math)
    for _ in range(5):
        env.step((a, w))
    assert after == pytest.approx(env.state, abs=5e-4)
    line = shapely.LineString([(x + vx + s * half_x, y + vy + s * half_y) for s in (-1, 1)])
    found = horizon.gap(0.3, 0.2, 1.0, np.array((x, y, 0.1, vx, vy, half_x, half_y)))
    assert found == pytest.approx(line.distance(shapely.Point(0.3, 0.2)) - 0.1, abs=1e-4)


def made_up(name, clearance, lost, told_goal=False, goals=40):
    noise = np.random.default_rng(list(name.encode())).normal(0.0, 0.1, 40)
    episodes = [
        {"outcome": "goal" if i < goals else "timeout", "lost": lost + e, "clearance": clearance}
        for i, e in enumerate(noise - noise.mean())
    ]
    return {
        "filter": name,
        "options": {},
        "shield": True,
        "told_goal": told_goal,
        "episodes": episodes,
    }


@pytest.mark.parametrize(
    ("rival", "state", "difference"),
    [
        ((0.04, 1.2), "missed", 0.3),  # ours loses 1.5 s there
        ((0.04, 1.8), "met", -0.3),
        ((0.04, 1.49), "open", 0.01),
        ((0.01, 1.2), "met", -0.2),
        ((0.04, 1.3, True), "met", 0.2),
        ((0.04, 1.0, True), "missed", 0.5),
        ((0.2, 5.0), "missed", None),
        ((0.04, 0.0, False, 10), "out", None),
    ],
)
def test_the_study_compares_at_the_same_clearance(rival, state, difference):
    ours = [made_up("da-cbf", *each) for each in ((0.02, 1.0), (0.06, 2.0), (0.03, 4.0))]
    ours.append(made_up("da-cbf", 0.3, 0.0, goals=20))
    found = rivals_report.standing(ours, made_up("rival", *rival))
    assert found[0] == state and (found[1] and found[1]["difference"]) == pytest.approx(difference)


def test_the_search_finds_what_is_cheap_and_counts_its_episodes(monkeypatch):
    seeds = []

    def cost(rival, shield, heat):
        seeds.extend(heat)
        return math.log(rival.settings["horizon"] / 3.0) ** 2

    monkeypatch.setattr(rivals_tuning, "cost", cost)
    found = rivals_tuning.search("arcs", 0.0, {"horizon": 1.0, "lead": 1.0}, 1)
    assert found["settings"]["horizon"] == pytest.approx(3.0, rel=0.1)
    assert found["episodes"] == len(seeds) and min(seeds) > rivals.SEED + 10**6


def test_the_study_counts_the_look_ahead_in_our_budget(monkeypatch):
    study = {"our_budget": {"episodes": 5000, "cpu_seconds": 60.0}}
    assert "not equal" in rivals_report._caveat(study)
    monkeypatch.setattr(rivals_report, "LOOK_AHEAD_SECONDS", 0)
    assert "not equal" not in rivals_report._caveat(study)
