"""A certificate is about the filter that runs, and what it says of its domain is true."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from release_record import V1

from dacbf_gym import Layout, Robot, SafetyFilter, Selector, load_predictor
from dacbf_gym.paper.certify.analysis import Analysis, Question, lemma_gaps
from dacbf_gym.paper.certify.domain import OperatingDomain
from dacbf_gym.paper.certify.scope import scope_of

OLD, NIMBLE = V1 / "curated.safetensors", Robot(radius=0.15, a_max=2.5, w_max=3.0, v_max=1.8)
SOFT_MAX = Selector.named("soft-max")


def analyse(source="curated", **question):
    return Analysis(load_predictor(source), Question(cells=2, samples=30, coverage=0.9, **question))


@pytest.mark.parametrize(
    ("source", "robot", "dt"),
    [
        ("curated", Robot(), 0.05),
        ("curated", NIMBLE, 0.02),
        (OLD, Robot(), 0.05),
    ],
)
def test_the_analysed_selector_is_the_one_that_runs(source, robot, dt):
    a = analyse(source, robot=robot, dt=dt)
    assert not a.gaps
    safety = SafetyFilter.adaptive(robot, source, dt=dt, selector=SOFT_MAX, tabulate=False)
    for state in a.fresh[:20]:
        disc = state[0] + a.barrier.contact, 0, 0.2
        gamma = safety((0, 0, state[2], state[1]), (0, 0), [disc]).gamma
        expected = a.gains_for(a.probe.loss(a.predictor, state[None]))[0]
        assert gamma == pytest.approx(expected, rel=1e-5)


def test_errors_are_those_of_the_predictor_bound_to_the_robot():
    a = analyse(robot=NIMBLE, dt=0.02)
    assert a.conformal(load_predictor()) == a.conformal(a.predictor)
    assert np.abs(a.probe.loss(a.predictor, a.fresh) - a.fresh_truth).mean() < 0.03


def test_what_the_lemma_does_not_cover():
    assert lemma_gaps(SOFT_MAX) == []
    assert lemma_gaps(replace(SOFT_MAX, delay_weight=1.0)) == ["a weight on T_d"]
    plain = Selector(average="arithmetic", gate=False, cuts=False)
    assert lemma_gaps(plain) == ["gains per obstacle from a schedule"]
    assert lemma_gaps(plain, load_predictor(OLD).domain) == [
        "a weight on T_d",
        "smoothing over time",
    ]


def touches(gap, speed, action, steps):
    """Whether the simulator's robot, starting head-on, touches the disc."""
    layout = Layout([(gap + 0.5, 0, 0.2)], (0, 0, 0, speed), (9, 0))
    env = gym.make("DynamicUnicycle2D-v0", layout=layout)
    env.reset(seed=0)
    return any(env.step(action)[2] for _ in range(steps))


@pytest.mark.parametrize("gap", [0.04, 0.06, 1.01, 1.06])
def test_collision_free_by_construction_is_said_when_the_simulator_agrees(gap):
    a = analyse(domain=OperatingDomain(gap=(gap, 2.0)))
    reasons = " ".join(scope_of(a, a.verdict("proved", 1.0)).by_construction)
    assert ("leaves the domain before" in reasons) != touches(gap, 1.0, (1, 0), 1)
    assert ("can always stop" in reasons) != touches(gap, 1.0, (-1, 0), 60)
