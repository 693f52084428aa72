"""`guaranteed` is never false, and the filter does no harm."""

import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ENV, make, rollout

from dacbf_gym import Layout, ModelMismatchWarning, Robot, SafetyFilter, required_margin, wrappers
from dacbf_gym.harness.batches import run_first_episodes
from dacbf_gym.wrappers import Adapter, AdaptiveCBFFilter, FixedCBFFilter

NOISE = {"position_noise": 0.02, "actuator_noise": 0.05, "delay": 2}
f = st.floats


@pytest.mark.parametrize("noise", [NOISE, {"position_noise": 0.03}, {"actuator_noise": 0.15}])
def test_required_margin_covers_the_worst_stop(noise):
    """The robot is nearer than it seems, and every error lengthens and bends its stop."""
    position, share, lead = (
        noise.get("position_noise", 0),
        noise.get("actuator_noise", 0),
        noise.get("delay", 0) + 1,
    )

    def stop(error):
        place, heading, v = 0j, 0.0, 1.0
        for k in range(400):
            place += 0.05 * v * np.exp(1j * heading)
            heading += 0.05 * 0.5 * error
            v = max(v + 0.05 * 0.5 * (error - (k >= lead)), 0)
        return place

    worst = abs(stop(share) - stop(0)) + position
    assert worst <= required_margin(**noise) <= 2.1 * worst


@pytest.mark.parametrize("vector", [False, True])
def test_wrappers_take_over_noise_and_delay(vector):
    def report(**options):
        env = gym.make_vec(ENV, 1, **NOISE) if vector else make(**NOISE)
        env = (wrappers.vector if vector else wrappers).FixedCBFFilter(env, **options)
        first, second = env.reset(seed=0)[1], env.step(env.action_space.sample())[-1]
        assert np.all(first["filter"]["guaranteed"] == second["filter"]["guaranteed"])
        return env.safety.options, str(second["filter"].get("reason", ""))

    options, reason = report()
    assert (options.position_noise, options.actuator_noise, options.delay, reason) == (
        0.02,
        0.05,
        2,
        "",
    )
    assert report(margin=required_margin(**NOISE))[1] == ""
    options, reason = report(margin=0.01)
    assert (options.margin, options.position_noise) == (0.01, 0) and "smaller" in reason
    assert "smaller" in report(position_noise=0.01)[1]
    options, reason = report(delay=1)
    assert options.delay == 1 and "delay" in reason
    assert "delay" in report(delay=3)[1]


def test_a_filter_of_ones_own_that_ignores_the_noise_promises_nothing():
    env = wrappers.CBFFilter(make(**NOISE), lambda robot, dt: SafetyFilter.fixed(robot, 2, dt))
    assert "delay" in env.reset(seed=0)[1]["filter"]["reason"]
    assert "half" in FixedCBFFilter(make(actuator_noise=0.9)).reset()[1]["filter"]["reason"]


def test_noise_costs_few_goals():
    envs = gym.make_vec(ENV, 200, max_episode_steps=600, **NOISE)
    ended = run_first_episodes(wrappers.vector.AdaptiveCBFFilter(envs), seed=0)
    assert ended.success.mean() >= 0.9 and not ended.collision.any()


def test_a_start_inside_the_margin_is_not_promised():
    scene = (0, 0, 0, 1), [(1.7, 0, 0.3)]  # the stop ends 7.5 cm short
    assert SafetyFilter.fixed().guarantees(*scene)
    safety = SafetyFilter.fixed(margin=0.1)
    assert "margin" in safety.why_not(*scene)
    assert safety((-9, 0, 0, 1), (0, 0), scene[1]).guaranteed
    assert "margin" in safety(scene[0], (0, 0), scene[1]).reason  # no promise survives a jump


def test_a_promise_does_not_pass_to_a_new_obstacle():
    safety = SafetyFilter.fixed(position_noise=0.05)
    assert safety((0, 0, 0, 1), (0, 0), [(9, 9, 1)]).guaranteed
    assert "margin" in safety((0.05, 0, 0, 1), (0, 0), [(9, 9, 1), (1.68, 0, 0.3)]).reason


def test_commands_under_way_count():
    """The stop after them is clear, but they carry the robot through a point."""
    safety = SafetyFilter.fixed(Robot(radius=0.05), delay=10)
    assert "cannot stop" in safety((0, 0, 0, 1), (0, 0), [(0.2, 0)]).reason


def test_an_overlapping_disc_does_not_switch_off_the_others():
    robot, beside = Robot(w_max=3), (0.9, 0.62, 0.3)  # a straight stop just passes it
    for extra in ([], [(0, 0, 0.01)], [(0.2, 0, 0.01)]):
        result = SafetyFilter.fixed(robot, 100)((0, 0, 0, 1), (0.5, 3), [beside, *extra])
        assert result.shielded and result.control[1] <= 0 and result.guaranteed == (not extra)
    bare, scene = SafetyFilter.fixed(shield=False), ((0, 0, 0, 0.5), (0.5, 0))
    alone = bare(*scene, [(1.5, 0.3, 0.3)])
    assert alone.intervened
    assert bare(*scene, [(1.5, 0.3, 0.3), (0, 0, 1.0)]).control == pytest.approx(alone.control)


def mixed(value):
    """Float32 coordinates among Python's floats."""
    return (
        [mixed(row) for row in value]
        if np.ndim(value) > 1
        else (*np.float32(value[:2]), *value[2:])
    )


@pytest.mark.parametrize(
    "convert", [np.float32, torch.tensor, lambda x: list(np.float32(x)), mixed]
)
def test_coarse_numbers_are_not_promised(convert):
    safety = SafetyFilter.fixed(position_noise=0.5, margin=1.0)  # neither is for rounding
    for origin, fine in ((50.0, True), (5e6, False)):
        state, discs = (origin, origin, 0.0, 0.5), [(origin + 5, origin, 0.4)]
        for scene in ((convert(state), discs), (state, convert(discs))):
            result = safety(scene[0], (0, 0), scene[1])
            assert result.guaranteed == safety.guarantees(*scene) == fine
            assert fine or "coarse" in result.reason
        assert safety(state, (0, 0), discs).guaranteed
    assert "coarse" in safety((1e11, 0, 0, 0), (0, 0), []).reason


class Repeat(gym.Wrapper):
    def step(self, action):
        return [self.env.step(action) for _ in range(4)][-1]


class Drift(gym.Wrapper):
    def step(self, action):
        self.unwrapped.state = self.unwrapped.state + np.array([0, 0.001, 0, 0])
        return self.env.step(action)


def adapted(env, **options):
    adapter = Adapter(Robot(), 0.05, lambda e: e.measured_state, lambda e: e.layout.obstacles)
    return FixedCBFFilter(env, adapter=adapter, **options)


@pytest.mark.parametrize(
    ("env", "finding"),
    [
        (lambda: Repeat(make()), "repeats actions"),
        (lambda: Drift(make()), "margin=0.04[12] would cover"),
        (lambda: make(position_noise=0.02), "margin="),
        (lambda: make(delay=2), "delay="),
        (lambda: make(robot=Robot(a_max=0.6)), "margin="),
    ],
)
def test_a_simulator_off_the_model_is_noticed_at_once(env, finding):
    env = adapted(env())
    with pytest.warns(ModelMismatchWarning, match=finding) as caught:
        infos = rollout(env)[1] + rollout(env)[1]
    assert len(caught) == 1 and not any(info["filter"]["guaranteed"] for info in infos[2:])
    assert "strays" in env.reset()[1]["filter"]["reason"]


@pytest.mark.parametrize(
    ("env", "options"),
    [
        (make, {}),
        (lambda: Drift(make()), {"margin": 0.042}),
        (lambda: make(**NOISE), NOISE),
        (lambda: make(**NOISE), {"margin": required_margin(**NOISE), "delay": 2}),
    ],
)
def test_a_simulator_within_the_margin_is_left_alone(env, options):
    with warnings.catch_warnings(action="error"):
        assert rollout(adapted(env(), **options))[1][0]["filter"]["guaranteed"]


def test_a_drift_while_standing_is_noticed():
    env = adapted(Drift(make(layout=Layout([(0, 0.7, 0.3)], (0, 0), (5, 0)))), margin=0.042)
    env.reset()
    with pytest.warns(ModelMismatchWarning, match="drifts while it stands"):
        infos = [env.step((0, 0))[-1] for _ in range(50)]
    assert not infos[-1]["filter"]["guaranteed"] and infos[-1]["clearance"] > 0.04


def test_an_autoreset_below_an_adapter_is_no_jump():
    env = adapted(gym.wrappers.Autoreset(make(max_episode_steps=20)))
    env.reset(seed=0)
    with warnings.catch_warnings(action="error"):
        assert all(env.step((1, 0))[-1]["filter"]["guaranteed"] for _ in range(50))


scenes = st.lists(st.tuples(f(-1.2, 1.2), f(-1.2, 1.2), f(0, 0.8)), min_size=1, max_size=4)
options = st.sampled_from([{}, {"margin": 0.1}, {"shield": False, "margin": 0.3}, NOISE])
builds = st.sampled_from([SafetyFilter.fixed, SafetyFilter.adaptive])


@given(builds, options, scenes, f(-0.05, 0.05), f(-1, 0))
def test_a_standing_robot_that_is_asked_to_stand_stays_still(build, options, discs, jitter, a):
    result = build(**options)((0, 0, 0, jitter), (a, 0), discs)
    assert result.control[0] <= 0 and result.control[1] == 0 and result.gamma[0] > 0


@given(builds, options, scenes, f(0, 1), f(-1, 1))
def test_full_braking_is_never_answered_with_throttle(build, options, discs, v, w):
    result = build(**options)((0, 0, 0, v), (-0.5, w), discs)
    assert result.control[0] <= 0 and result.gamma[0] > 0  # which an unfinished step lacks


def test_jitter_inside_a_margin_does_not_turn_the_robot():
    for discs in ([(0.7, 0.4, 0.45)], [(-0.7, 0.4, 0.45)]):
        assert SafetyFilter.adaptive(margin=0.1)((0, 0, 0, 0.02), (0, 0), discs).control[1] == 0


def test_a_parked_robot_stays_in_spite_of_actuator_noise():
    env = FixedCBFFilter(make(actuator_noise=0.2))
    env.reset(seed=0)
    for _ in range(50):
        env.step((0, 0))
    assert np.abs(env.unwrapped.state[[0, 1, 3]]).max() < 1e-6


@pytest.mark.parametrize("bearing", [1.0, math.pi / 2, -2.0, math.pi])
@pytest.mark.parametrize("wrapper", [FixedCBFFilter, AdaptiveCBFFilter])
def test_a_robot_inside_its_margin_leaves(wrapper, bearing):
    post = (0.86 * math.cos(bearing), 0.86 * math.sin(bearing), 0.5)
    infos = rollout(wrapper(make(layout=Layout([post], (0, 0), (6, 0))), margin=0.1))[1]
    assert infos[-1]["is_success"] and min(info["clearance"] for info in infos) > 0.059
    assert not infos[0]["filter"]["guaranteed"] and infos[-1]["filter"]["guaranteed"]


@pytest.mark.parametrize("x", [0.0, -0.2])
def test_a_robot_between_two_margins_leaves(x):
    layout = Layout([(x, 0.85, 0.5), (x, -0.85, 0.5)], (0, 0), (5, 0))
    assert rollout(FixedCBFFilter(make(layout=layout), margin=0.1))[1][-1]["is_success"]
