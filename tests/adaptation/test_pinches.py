"""Gains that depend on more than one obstacle: pinches, and people whom the steer assist avoids."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dacbf_gym import Layout, SafetyFilter, Selector
from dacbf_gym.adaptation.rule import GainRule
from dacbf_gym.layouts.families import LayoutFamily
from dacbf_gym.learning.driving import Courses, drive

STATE = (0, 0, 0, 0.9)
FAR_SIDE, NEAR_SIDE = (1.7, 0.62, 0.2), (1.7, -0.2, 0.2)  # 42 cm apart, for a robot of 60 cm
SOURCES = {
    "table": SafetyFilter.adaptive,
    "network": lambda **options: SafetyFilter.adaptive(tabulate=False, **options),
}
f = st.floats


def alone(safety, state, discs):
    return np.vstack([safety.gains(state, [disc]) for disc in discs])


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("source", SOURCES)
def test_the_disc_that_is_harder_to_clear_pushes(source, mirror):
    safety, discs = SOURCES[source](), np.multiply([FAR_SIDE, NEAR_SIDE], (1, mirror, 1))
    (pusher, crossed), (_, usual) = safety.gains(STATE, discs), alone(safety, STATE, discs)
    gate = 2 * 0.9 * 1.7 / (1.7**2 + 0.62**2 - 1.01 * 0.5**2)
    assert pusher == pytest.approx([gate + 0.05] * 2)
    assert (crossed > usual).any() and (crossed <= 1.5 * usual + 1e-9).all()
    assert safety.gains(STATE, discs[::-1]).tolist() == [crossed.tolist(), pusher.tolist()]


@pytest.mark.parametrize(
    "discs",
    [
        [(1.7, 0.85, 0.2), NEAR_SIDE],
        [(3.0, 0.62, 0.2), (3.0, -0.2, 0.2)],
        [(1.7, -1.02, 0.2), NEAR_SIDE],
        [(-1.7, 0.62, 0.2), (-1.7, -0.2, 0.2)],
    ],
    ids=["wide enough", "far", "both on one side", "behind"],
)
def test_other_pairs_keep_their_own_gains(discs):
    safety = SafetyFilter.adaptive()
    assert safety.gains(STATE, discs).tolist() == alone(safety, STATE, discs).tolist()


@given(f(0, 1), f(0.6, 2.0), f(0.01, 0.8), f(-0.3, 0.3))
def test_the_crossed_disc_gets_nothing_bolder_than_a_survivor(v, ahead, left, stagger):
    safety, state = SOURCES["network"](selector=Selector(gate=False)), (0, 0, 0, v)
    discs = [(ahead, left, 0.2), (ahead + stagger, left - 0.85, 0.2)]
    for disc, gains, own in zip(
        discs, safety.gains(state, discs), alone(safety, state, discs), strict=True
    ):
        judged = safety.assess(state, [disc])
        boldest = judged.candidates[judged.survivors].max(axis=0, initial=0)
        assert (gains <= np.maximum(boldest, own) + 1e-9).all()


@pytest.fixture(scope="module")
def forests():
    return Courses.of([LayoutFamily("forest")(np.random.default_rng([8, i])) for i in range(150)])


@pytest.mark.parametrize("by_rule", [False, True])
def test_it_drives_round_a_pinch_in_which_fixed_gains_stand(by_rule):
    course = Courses.of([Layout([(5, 0.5, 0.15), (5, -0.3, 0.15)], (0, 0), (12, 0))])
    safety = SafetyFilter(None, 0.05, GainRule()) if by_rule else SafetyFilter.adaptive()
    assert drive(safety, course, 30.0)["success"][0]
    assert not drive(SafetyFilter.fixed(gamma=2.04), course, 30.0)["success"][0]


def test_more_goals_in_a_forest_than_fixed_gains_and_no_collision_without_the_shield(forests):
    ours = drive(SafetyFilter.adaptive(shield=False), forests, 40.0)
    fixed = drive(SafetyFilter.fixed(gamma=2.04, shield=False), forests, 40.0)
    assert ours["success"].mean() > fixed["success"].mean() + 0.05 and not ours["collision"].any()


@pytest.mark.parametrize("source", SOURCES)
def test_someone_who_is_sidestepped_gets_bolder_gains(source):
    """In their frame it is the same encounter as with a fixed disc."""
    state, walker, fixed = (0, 0, 0, 0.3), (2.8, 0.3, 0.25, -0.4, 0), (2.8, 0.3, 0.25)
    usual = SOURCES[source]().gains((0, 0, 0, 0.7), [fixed])
    assert SOURCES[source](steer_assist=False).gains(state, [walker]) == pytest.approx(usual)
    assert math.prod(SOURCES[source]().gains(state, [walker])[0] / usual[0]) > 2
