import copy

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import make, rollout

from dacbf_gym import Layout, Robot, SafetyFilter, load_predictor, required_margin
from dacbf_gym.geometry.index import trusted_reach
from dacbf_gym.harness.filters import with_random_weights
from dacbf_gym.wrappers import AdaptiveCBFFilter, FixedCBFFilter

AHEAD = [(2.0, 0.3, 0.4)]
NOISE = {"position_noise": 0.02, "actuator_noise": 0.05, "delay": 2}
f = st.floats


def collisions(env, policy, episodes):
    runs = [rollout(env, policy, seed) for seed in range(episodes)]
    assert max(states[:, 3].max() for states, _ in runs) > 0.1  # standing still would not count
    return sum(infos[-1]["collision"] for _, infos in runs)


@given(
    st.integers(0, 9999), f(0.1, 3), f(0.1, 3), f(0.2, 3), f(0.02, 0.2), f(0.1, 40), st.booleans()
)
def test_shield_holds_for_any_robot_gain_and_input(seed, a_max, w_max, v_max, dt, gamma, steer):
    """Stepped and checked here, with none of the package's geometry."""
    rng = np.random.default_rng(seed)
    discs = rng.uniform((-3, -3, 0.05), (3, 3, 0.6), (10, 3))
    discs = discs[np.hypot(*discs[:, :2].T) > discs[:, 2] + 0.3]
    safety = SafetyFilter.fixed(
        Robot(0.3, a_max, w_max, v_max), gamma, dt, steer_assist=seed % 4 == 0
    )
    centres, position, theta, v = discs[:, 0] + 1j * discs[:, 1], 0j, 0.0, rng.uniform(0, v_max / 2)
    assume(safety.guarantees((0, 0, 0, v), discs))
    for _ in range(120):
        nearest = centres[np.abs(centres - position).argmin()]
        turn = (
            5 * np.angle((nearest - position) / np.exp(1j * theta)) if steer else rng.uniform(-9, 9)
        )
        result = safety((position.real, position.imag, theta, v), (9.0, turn), discs)
        a, w = result.control
        assert result.guaranteed and abs(a) <= a_max and abs(w) <= w_max
        assert -1e-9 <= v + a * dt <= v_max + 1e-9
        path = position + np.linspace(0, v * dt, 6) * np.exp(1j * theta)
        assert (np.abs(path[:, None] - centres) >= discs[:, 2] + 0.3).all()
        position, theta, v = path[-1], theta + w * dt, max(v + a * dt, 0.0)


@pytest.mark.parametrize("policy", ["ram", "goal", "random"])
@pytest.mark.usefixtures("unsteered")
def test_shield_covers_bad_gains_and_bad_predictors(policy):
    untrained = with_random_weights(load_predictor())
    assert collisions(FixedCBFFilter(make(), 7.0), policy, 6) == 0
    assert collisions(AdaptiveCBFFilter(make(), untrained), policy, 6) == 0


@pytest.mark.usefixtures("unsteered")
def test_without_the_shield_high_gains_crash_and_adaptive_ones_do_not():
    assert collisions(FixedCBFFilter(make(), 7.0, shield=False), "ram", 10) >= 9
    assert collisions(AdaptiveCBFFilter(make(), shield=False), "ram", 10) == 0


@pytest.mark.usefixtures("unsteered")
def test_noise_and_delay_break_the_shield_unless_it_is_told():
    assert collisions(FixedCBFFilter(make(**NOISE), 7.0, margin=0, delay=0), "ram", 10) > 0
    assert collisions(FixedCBFFilter(make(**NOISE), 7.0), "ram", 10) == 0
    told = FixedCBFFilter(make(**NOISE), 7.0, margin=required_margin(**NOISE), delay=2)
    assert collisions(told, "ram", 10) == 0
    assert collisions(FixedCBFFilter(make(delay=3), 7.0, delay=3), "ram", 5) == 0
    assert required_margin(delay=3) == 0
    with pytest.raises(ValueError, match="no margin gives a guarantee"):
        required_margin(position_noise=0.2)


def test_a_start_too_fast_to_stop_is_reported():
    result = SafetyFilter.fixed()((0, 0, 0, 1), (0.5, 0), [(1.0, 0, 0.3)])
    assert not result.guaranteed and not result.feasible and result.control[0] == -0.5
    layout = Layout([(1.0, 0, 0.3)], (0, 0, 0, 1), (5, 0))
    assert FixedCBFFilter(make(layout=layout)).reset()[1]["filter"] == {
        "guaranteed": False,
        "reason": result.reason,
    }
    assert "cannot stop" in result.reason
    assert FixedCBFFilter(make()).reset()[1]["filter"] == {"guaranteed": True}
    assert SafetyFilter.fixed(shield=False)((0, 0, 0, 0), (0, 0), []).reason == "the shield is off"


def test_infeasible_without_the_shield_still_brakes():
    result = SafetyFilter.fixed(shield=False)((0, 0, 0, 1), (0.5, 0), [(1.0, 0.2, 0.3)])
    assert not result.feasible and result.intervened and not result.shielded
    assert result.control == pytest.approx((-0.5, -0.5))
    assert result.binding == pytest.approx((1.0, 0.2, 0.3))


def test_free_space_passes_and_limits_clip():
    safety = SafetyFilter.fixed()
    result = safety((0, 0, 0, 0.5), (0.2, -0.1), [])
    assert tuple(result.control) == (0.2, -0.1) and not result.intervened and result.binding is None
    assert tuple(safety((0, 0, 0, 1.0), (9, -9), [(50, 0, 1)]).control) == (0.0, -0.5)


@pytest.mark.parametrize("turn", [-0.5, -0.2, 0.2, 0.5])
def test_a_stopped_robot_turns_as_asked(turn):
    assert SafetyFilter.fixed()((0, 0, 0, 0), (0.5, turn), [(0.61, 0, 0.3)]).control[1] == turn


def test_head_on_needs_the_steer_assist():
    assert rollout(FixedCBFFilter(make(layout="single")))[1][-1]["is_success"]
    assert not rollout(FixedCBFFilter(make(layout="single"), steer_assist=False))[1][-1][
        "is_success"
    ]


@pytest.mark.parametrize("build", [SafetyFilter.fixed, SafetyFilter.adaptive])
@pytest.mark.parametrize(
    ("state", "control", "obstacles", "message"),
    [
        ((0, 0, np.nan, 0), (0, 0), AHEAD, "state must be finite"),
        ((0, 0, 0), (0, 0), AHEAD, r"state must have shape \(4,\)"),
        (np.zeros((1, 4)), (0, 0), AHEAD, "state must have shape"),
        ((0, 0, 0, -0.1), (0, 0), AHEAD, "forwards only"),
        ((0, 0, 0, 0), (np.inf, 0), AHEAD, "control must be finite"),
        ((0, 0, 0, 0), (0, 0, 0), AHEAD, "control must have shape"),
        ((0, 0, 0, 0), np.zeros((2, 2)), AHEAD, "control must have shape"),
        ((0, 0, 0, 0), "go", AHEAD, "control must be an array of numbers"),
        ((0, 0, 0, 0), (0, 0), [(1, np.nan, 1)], "obstacles must be finite"),
        ((0, 0, 0, 0), (0, 0), [(1,)], r"shape \(n, 3\)"),
        ((0, 0, 0, 0), (0, 0), [(1, 1, -1)], "radius must be positive"),
    ],
)
def test_bad_input_raises_and_changes_nothing(build, state, control, obstacles, message):
    safety, good = build(delay=1), ((0, 0, 0, 0.9), (0.5, 0), AHEAD)
    safety(*good)
    twin = copy.deepcopy(safety)
    with pytest.raises(ValueError, match=message):
        safety(state, control, obstacles)
    assert safety(*good) == twin(*good)


def test_any_array_type_gives_the_same_answer():
    safety, discs = SafetyFilter.fixed(), np.array([(2, 1, 1), (9, 9, 1)])
    expected = safety((0, 0, 0, 1), (1, 0), discs.tolist())
    assert expected.intervened
    for convert in (np.array, np.float32, np.float64, lambda x: np.asfortranarray(x, float)):
        assert safety(convert((0, 0, 0, 1)), convert((1, 0)), convert(discs)) == expected


@pytest.mark.parametrize("gamma", [0.2, 1.5, 30.0])
def test_skipping_far_obstacles_changes_no_answer(gamma):
    rng = np.random.default_rng(1)
    discs = rng.uniform((-40, -40, 0.05), (40, 40, 1.0), (1500, 3))
    index = Layout(discs, (99, 99), (98, 98)).index
    assert trusted_reach(*index) > 0.9  # so the index is used
    scanning, indexed, shielded = (
        SafetyFilter.fixed(gamma=gamma),
        SafetyFilter.fixed(gamma=gamma),
        0,
    )
    for _ in range(400):
        scene = rng.uniform((-40, -40, -3, 0), (40, 40, 3, 1)), rng.uniform(-0.5, 0.5, 2)
        result = scanning(*scene, index[0])
        assert indexed(*scene, *index) == result
        shielded += result.shielded
    assert shielded > 10
