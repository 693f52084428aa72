"""Gains per call and from a function, and what a result shows of each obstacle."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import soak
import soak_methods
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ENV, make, rollout

from dacbf_gym import (
    InputError,
    Layout,
    Obstacles,
    Robot,
    SafetyFilter,
    Scan,
    ShieldFilter,
    VelocityFilter,
    wrappers,
)

STATE, ASKED = (0.0, 0.0, 0.0, 0.9), (0.5, 0.1)
DISCS = np.array([(2.4, 0.3, 0.4), (2.0, -1.1, 0.3), (-30.0, 0.0, 0.5)])
PLAIN = {"shield": False, "steer_assist": False}


def scene(seed):
    rng = np.random.default_rng(seed)
    state = (*rng.uniform(-0.2, 0.2, 2), rng.uniform(-3, 3), rng.uniform(0.1, 1))
    places = rng.uniform(1.1, 4, 6) * np.exp(1j * rng.uniform(-np.pi, np.pi, 6))
    discs = np.column_stack([places.real, places.imag, rng.uniform(0.1, 0.4, 6)])
    return state, rng.uniform(-0.5, 0.5, 2), discs, np.exp(rng.uniform(-1, 2, (6, 2)))


@given(st.integers(0, 10**6))
def test_a_pair_for_one_call_is_a_filter_made_with_it(seed):
    *inputs, gains = scene(seed)
    own, other = SafetyFilter.fixed(gamma=3.0), SafetyFilter.fixed(gamma=gains[0])
    expected = other(*inputs)
    for gamma in (gains[0], np.tile(gains[0], (6, 1)), lambda state, near: gains[0]):
        own.reset()
        assert own(*inputs, gamma=gamma).values == pytest.approx(expected.values, abs=1e-12)
    assert own(*inputs).gamma == (3.0, 3.0)


@given(st.integers(0, 10**6), st.booleans())
def test_barriers_are_the_derivatives_of_h_along_the_motion(seed, reverses):
    state, asked, discs, gains = scene(seed)
    state = (*state[:3], -0.5 * state[3]) if reverses else state
    discs = np.hstack([discs, np.random.default_rng(seed).uniform(-0.5, 0.5, (6, 2))])
    safety = SafetyFilter.fixed(Robot(v_min=-1.0 * reverses), **PLAIN)
    result = safety(state, asked, discs, gamma=gains, explain=True)
    shown, (x, y, theta, v) = result.barriers, state
    assert (shown.obstacles == discs).all() and (shown.gamma == gains).all()
    for (a, w), psi in ((result.control, shown.psi), (asked, shown.psi_requested)):
        t = np.array([[-1e-4], [0.0], [1e-4]])
        place = x + 1j * y + np.exp(1j * theta) * (v * t + (a + 1j * v * w) * t**2 / 2)
        centres = discs[:, 0] + 1j * discs[:, 1] + t * (discs[:, 3] + 1j * discs[:, 4])
        before, h, after = abs(place - centres) ** 2 - 1.01 * (discs[:, 2] + 0.3) ** 2
        h_dot, h_ddot = (after - before) / 2e-4, (after - 2 * h + before) / 1e-8
        assert shown.h == pytest.approx(h) and shown.h_dot == pytest.approx(h_dot, abs=1e-6)
        expected = h_ddot + gains.sum(axis=1) * h_dot + gains.prod(axis=1) * h
        assert psi == pytest.approx(expected, abs=1e-4)
    assert result.feasible == (shown.psi.min() > -1e-8) and (shown.psi[~shown.in_qp] >= 0).all()


def test_explaining_changes_no_decision():
    plain, explained = SafetyFilter.adaptive(), SafetyFilter.adaptive()
    for seed in range(40):
        *inputs, _ = scene(seed)
        expected, result = plain(*inputs), explained(*inputs, explain=True)
        assert result.values == pytest.approx(expected.values, abs=1e-9)
    assert expected.barriers is None and result.gamma in map(tuple, result.barriers.gamma)
    assert (pickle.loads(pickle.dumps(result)).barriers.psi == result.barriers.psi).all()


def test_each_row_keeps_its_gains_in_an_index_and_among_walls():
    far = [(x, 40.0, 0.2) for x in range(60)]
    index = Layout([*far, *DISCS], STATE, (9, 0)).index
    walled = Obstacles(DISCS, walls=[(0, 2, 5, 2)])
    for rows, seen in ((index[0], index), (walled.rows, (walled,))):
        gains = np.arange(1.0, 2 * len(rows) + 1).reshape(-1, 2)
        shown = SafetyFilter.fixed()(STATE, ASKED, *seen, gamma=gains, explain=True).barriers
        assert (shown.gamma == gains).all() and (shown.obstacles[:, 1] == rows[:, 1]).all()


def test_low_gains_for_one_call_see_far_into_an_index():
    index = Layout([(9.0, 0.1, 0.3)], STATE, (20, 0)).index
    safety = SafetyFilter.fixed(gamma=10.0, **PLAIN)
    assert safety(STATE, ASKED, *index, gamma=0.1).intervened
    assert not safety(STATE, ASKED, *index).intervened


def by_distance(state, near):
    gaps = np.hypot(*(near[:, :2] - state[:2]).T) - near[:, 2]
    return np.column_stack([1.0 + 2.0 / gaps, np.full(len(near), 2.0)])


def test_a_function_gives_each_obstacle_its_pair():
    safety, expected = SafetyFilter.fixed(gamma=by_distance), by_distance(np.array(STATE), DISCS)
    assert safety(STATE, ASKED, DISCS) == SafetyFilter.fixed()(STATE, ASKED, DISCS, gamma=expected)
    assert (pickle.loads(pickle.dumps(safety)).gains(STATE, DISCS) == expected).all()
    assert not safety(STATE, ASKED, []).intervened


def test_a_function_in_the_wrappers():
    options = {"layout": "random-16", "max_episode_steps": 150}
    fixed, own = (
        rollout(wrappers.FixedCBFFilter(make(**options), gamma))[0]
        for gamma in ((0.5, 2.0), lambda state, near: [(0.5, 2.0)] * len(near))
    )
    assert own == pytest.approx(fixed, abs=1e-6)
    env = wrappers.FixedCBFFilter(make(**options), by_distance)
    envs = wrappers.vector.FixedCBFFilter(gym.make_vec(ENV, 2, **options), by_distance)
    env.reset(seed=1), envs.reset(seed=0)
    for _ in range(100):
        assert envs.step([(1, 0)] * 2)[0][1] == pytest.approx(env.step((1, 0))[0])


@pytest.mark.parametrize(
    ("gamma", "seen", "cause"),
    [
        ((1.0, 0.0), DISCS, "positive"),
        ((1.0, np.nan), DISCS, "finite"),
        (np.ones((2, 2)), DISCS, r"shape \(3, 2\)"),
        ("high", DISCS, "array of numbers"),
        (lambda state, near: None, DISCS, "function returns"),
        (lambda state, near: np.ones(3), DISCS, r"function returns .* \(3, 2\)"),
        (np.ones((9, 2)), [(3.0, y, 0.0) for y in range(9)], "cloud"),
        (np.ones((9, 2)), Scan(np.full(9, 3.0), -1.0, 0.25, 0.1, 9.0), "scan"),
    ],
)
def test_bad_gains_are_named_and_not_kept(gamma, seen, cause):
    safety = SafetyFilter.fixed()
    with pytest.raises(InputError, match=cause):
        safety(STATE, ASKED, seen, gamma=gamma)
    assert safety(STATE, ASKED, DISCS) == SafetyFilter.fixed()(STATE, ASKED, DISCS)


def test_a_tensor_that_wants_a_gradient_is_pointed_to_the_layer():
    safety, traced = SafetyFilter.fixed(), torch.tensor(ASKED, requires_grad=True)
    safety(STATE, ASKED, DISCS)
    for asked, gamma in ((traced, None), (list(traced), None), (ASKED, traced)):
        with pytest.warns(UserWarning, match="CBFLayer") as caught:
            safety(STATE, asked, DISCS, gamma=gamma)
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="CBFLayer") as caught:
        VelocityFilter()(traced, (0.5, 0.1), DISCS)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"), torch.no_grad():
        safety(STATE, traced, DISCS)


def test_so_is_one_that_a_network_returns():
    gains = torch.ones(2, requires_grad=True)
    with pytest.warns(UserWarning, match="CBFLayer"):
        SafetyFilter.fixed(gamma=gains)
    for safety in (
        SafetyFilter.fixed(gamma=lambda *_: gains),
        ShieldFilter(method=lambda *_: gains),
    ):
        with pytest.warns(UserWarning, match="CBFLayer"):
            safety(STATE, ASKED, DISCS)


@pytest.mark.parametrize("kind", soak_methods.KINDS)
def test_no_promise_is_broken(kind, monkeypatch):
    """The full soak also has the shield alone in the other worlds, for which it must be compiled anew."""

    def draw(rng, setup, path, learnt):
        if kind == "shield alone":
            setup.options["solver"] = "daqp"  # runs the step in parts
        return soak_methods.draw_method(rng, setup, path, kind)

    monkeypatch.setattr(soak, "draw_filter", draw)
    path = "SafetyFilter" if kind == "gains per call" else "batched"
    worlds = ("discs", "walls and polygons", "hunters", "scans")
    runs = [soak.run_group(seed, path, worlds[seed % 4], 4, 60) for seed in range(8)]
    assert sum(run["broken"] for run in runs) == 0
    assert sum(run["promised"] for run in runs) > 32 and min(run["closest"] for run in runs) < 0.02
