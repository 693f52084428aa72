"""Gains per obstacle: what they buy, and that they are what the docs say."""

import copy
import math
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ENV, make, rollout

from dacbf_gym import PredictorMismatchWarning, Robot, SafetyFilter, Selector, load_predictor
from dacbf_gym.adaptation.features import encounter
from dacbf_gym.adaptation.rule import GainRule
from dacbf_gym.adaptation.scales import RobotRange, robot_row, steady_gain
from dacbf_gym.adaptation.schedule import SIZE, blended, plain_weights, preferred_gains
from dacbf_gym.harness.batches import run_first_episodes
from dacbf_gym.harness.filters import with_random_weights
from dacbf_gym.layouts.catalogue import random_16
from dacbf_gym.learning.driving import Courses, drive, seekers_free_time
from dacbf_gym.learning.search import with_schedule
from dacbf_gym.wrappers import AdaptiveCBFFilter, vector

STATE, AHEAD, BESIDE = (0, 0, 0, 0.9), (2.2, 0.1, 0.4), (0.4, 0.8, 0.4)
BURGER, JACKAL = Robot(0.105, 2.5, 2.84, 0.22), Robot(0.267, 2, 1.57, 2)
LAYOUTS = [random_16(np.random.default_rng(seed)) for seed in range(300)]
COURSES = Courses.of(LAYOUTS)
f = st.floats


def time_lost(safety, courses=COURSES):
    ends = drive(safety, courses, 120.0)
    assert ends["success"].mean() >= 0.99
    return ends["time"][ends["success"] > 0].mean() - seekers_free_time(
        safety.robot, safety.dt, LAYOUTS[0]
    )


@pytest.mark.parametrize(
    ("robot", "dt", "gentle"),
    [
        (Robot(), 0.05, 2.04),
        (JACKAL, 0.1, 4.25),
        (BURGER, 0.1, 1.0),
        (Robot(0.14, 2.2, 0.78, 0.32), 0.05, 1.0),
    ],
)
def test_it_is_faster_than_gentle_gains_and_about_as_fast_as_the_boldest(robot, dt, gentle):
    slow, fast = (time_lost(SafetyFilter.fixed(robot, gamma, dt)) for gamma in (gentle, 0.6 / dt))
    assert time_lost(SafetyFilter.adaptive(robot, dt=dt)) < min(0.8 * slow, 1.15 * fast)


def test_loses_less_time_than_the_best_rule():
    courses = Courses.of([random_16(np.random.default_rng([3, i])) for i in range(2000)])
    rule = SafetyFilter(None, 0.05, GainRule(1.02, 0.698, 0.555, 0.574))
    assert time_lost(SafetyFilter.adaptive(), courses) < time_lost(rule, courses)


def test_a_plain_schedule_is_one_base_one_slope_and_one_skew():
    rows = np.array(
        [[1.5, 0.9, 0.1, 1, 1, 0.4], [0.6, 0.3, 1.0, 1, 1, 0.01], [3, 0.5, 3, 1, 1, 1.1]]
    )
    distance, v, bearing, _, _, radius = rows.T
    closing = np.maximum(2 * v * distance * np.cos(bearing), 0)
    gate = closing / (distance**2 - 1.01 * (radius + 0.3) ** 2)
    met = encounter(rows, load_predictor().domain.robot_row)
    for base, slope, skew in ((1.0, 0.0, 0.0), (0.4, 0.9, 0.7)):
        gamma0, gamma1 = np.exp(preferred_gains(plain_weights(base, slope, skew), met))
        assert gamma0 == pytest.approx(base * steady_gain(0.5, 0.5, 1.0, 0.05) + slope * gate, 1e-5)
        assert gamma1 == pytest.approx(gamma0 * math.exp(skew), 1e-5)


def test_a_blend_follows_its_anchors():
    rng, robots = np.random.default_rng(0), RobotRange()
    rows = np.array([robot_row(*robots.draw(rng)) for _ in range(130)])
    truth = np.log(rows[:, 3:4]) * np.ones(SIZE)
    anchors = np.hstack([rows, truth + rng.normal(0, 0.1, truth.shape)])[:100]
    errors = [blended(anchors, row) for row in rows[100:]] - truth[100:]
    assert errors.std() < 0.1 < 0.2 * truth.std()


@pytest.mark.parametrize("rams", [False, True])
def test_without_the_shield_it_does_not_collide(rams):
    assert (
        drive(SafetyFilter.adaptive(shield=False), COURSES, 20.0, rams=rams)["collision"].sum() <= 1
    )


@pytest.mark.usefixtures("unsteered")
def test_the_cuts_stop_a_reckless_schedule():
    reckless = with_schedule(load_predictor(), plain_weights(3.0, 1.5))

    def collisions(predictor, **settings):
        safety = SafetyFilter.adaptive(
            predictor=predictor, selector=Selector(**settings), shield=False
        )
        return drive(safety, COURSES, 20.0, rams=True)["collision"].mean()

    assert collisions(reckless) < 0.05 and collisions(reckless, cuts=False) > 0.5
    assert collisions(with_random_weights(reckless), max_jrd=1e9, max_cvar=5.0) > 0.5


@pytest.mark.parametrize("steers", [True, False])
def test_the_compiled_episodes_are_the_envs(steers):
    options = {"shield": False, "steer_assist": steers}
    ours = drive(SafetyFilter.fixed(gamma=4.5, **options), COURSES, 60.0, np.arange(60))
    envs = vector.FixedCBFFilter(gym.make_vec(ENV, 60), 4.5, **options)
    theirs = run_first_episodes(envs, 0)
    assert steers or 0 < theirs.collision.sum() < 60
    assert np.array_equal(ours["collision"], theirs.collision)
    assert np.array_equal(ours["success"], theirs.success)
    assert ours["time"] == pytest.approx(theirs.time, abs=0.051)


@pytest.mark.usefixtures("unsteered")
def test_each_obstacle_has_its_own_gains():
    safety = SafetyFilter.adaptive()
    ahead = (1.8, 0.1, 0.4)
    gains = safety.gains(STATE, [ahead, BESIDE])
    assert gains[1, 0] > 2 * gains[0, 0]
    assert safety.gains(STATE, [ahead]).tolist() == gains[:1].tolist()
    result = safety(STATE, (0.5, 0), [BESIDE, ahead])
    assert result.binding == pytest.approx(ahead) and result.gamma == tuple(gains[0])


def test_the_choice_is_the_documented_average():
    safety, selector, disc = SafetyFilter.adaptive(tabulate=False), Selector(), (1.75, 0.2, 0.4)
    judged, domain = safety.assess(STATE, [disc]), load_predictor().domain
    survive = judged.passes_cvar & judged.passes_jrd
    assert 0 < survive.sum() < len(survive)
    situation = np.array([[math.hypot(*disc[:2]), 0.9, math.atan2(disc[1], disc[0]), 1, 1, 0.4]])
    wish = preferred_gains(domain.schedule, encounter(situation, domain.robot_row)).T
    score = -((np.log(judged.candidates) - wish) ** 2).mean(axis=1) / selector.temperature
    weights = survive * np.exp(
        score - selector.kappa * np.logaddexp(0, judged.safety_loss.clip(0, 1))
    )
    expected = 1 / np.average(1 / judged.candidates, axis=0, weights=weights)
    gate = 2 * 0.9 * disc[0] / (disc[0] ** 2 + disc[1] ** 2 - 1.01 * 0.49)
    assert safety.gains(STATE, [disc])[0] == pytest.approx(
        (expected[0], max(expected[1], gate)), rel=1e-4
    )


def test_the_table_is_close_to_the_network():
    env = AdaptiveCBFFilter(make())
    states, discs = rollout(env)[0][::3], env.unwrapped.layout.obstacles
    fast, exact = (SafetyFilter.adaptive(tabulate=t) for t in (True, False))
    errors = np.abs([np.log(fast.gains(s, discs) / exact.gains(s, discs)) for s in states])
    assert 0 < errors[errors > 1e-6].mean() < 0.08


@given(f(0.01, 1), f(0.001, 4), f(-3.2, 3.2), f(0, 2), st.booleans())
def test_the_gate_holds_at_each_obstacle(v, gap, bearing, radius, by_rule):
    safety = SafetyFilter(None, 0.05, GainRule(0.1, 0.2)) if by_rule else SafetyFilter.adaptive()
    contact = radius + 0.3
    d = 1.005 * contact + gap
    ((_, gamma1),) = safety.gains(
        (0, 0, 0, v), [(d * math.cos(bearing), d * math.sin(bearing), radius)]
    )
    assert (
        gamma1 > 11.9
        or -2 * v * d * math.cos(bearing) + gamma1 * (d * d - 1.01 * contact**2) >= -1e-9
    )


def test_when_nothing_survives():
    for tabulate in (True, False):
        safety = SafetyFilter.adaptive(selector=Selector(max_cvar=-1.0), tabulate=tabulate)
        result = safety(STATE, (0.5, 0), [AHEAD])
        assert result.fell_back and result.gamma[0] < 2 and not safety(STATE, (0, 0), []).fell_back


def test_the_index_changes_no_answer():
    rng = np.random.default_rng(1)
    layout = replace(LAYOUTS[0], obstacles=rng.uniform((20, 20, 0.05), (60, 60, 1.0), (500, 3)))
    for safety in (SafetyFilter.adaptive(), SafetyFilter(None, 0.05, GainRule(0.5, 3))):
        twin = copy.deepcopy(safety)
        for _ in range(200):
            scene = rng.uniform((20, 20, -3, 0), (60, 60, 3, 1)), rng.uniform(-0.5, 0.5, 2)
            assert np.array_equal(
                safety(*scene, layout.index[0]).control, twin(*scene, *layout.index).control
            )


def test_ordinary_robots_need_no_fit_and_others_are_told():
    with warnings.catch_warnings(action="error"):
        for robot, dt in ((BURGER, 0.01), (BURGER, 0.1), (JACKAL, 0.01), (Robot(a_max=0.25), 0.05)):
            assert (
                SafetyFilter.adaptive(
                    robot, dt=dt, tabulate=False
                ).adaptation.predictor.domain.robot
                == robot
            )
    for robot, dt, cause in (
        (Robot(v_max=5), 0.05, "v_max from"),
        (Robot(), 0.5, "dt from"),
        (Robot(a_max=0.3, v_max=1.9), 0.05, "v_max / a_max"),
    ):
        with pytest.warns(PredictorMismatchWarning, match=f"{cause}.*dacbf fit --robot"):
            SafetyFilter.adaptive(robot, dt=dt, tabulate=False)
