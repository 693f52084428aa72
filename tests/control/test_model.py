"""Dynamics, barrier and the measures of doubt, against independent truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from dacbf_gym import Robot
from dacbf_gym.adaptation.uncertainty import jensen_renyi_divergence, worst_cvar
from dacbf_gym.control.barrier import barrier_reach, constraint
from dacbf_gym.control.records import model_of
from dacbf_gym.control.unicycle import advance, stopping_distance

f = st.floats


@given(f(0, 2), f(0.1, 3), f(0.01, 0.2))
def test_stopping_distance_is_that_of_the_simulator(v, a_max, dt):
    p, pose = model_of(Robot(a_max=a_max, v_max=2), dt)[0], (0.0, 0.0, 0.0, v)
    while pose[3] > 0:
        pose = advance(p, pose, -a_max, 0.0)
    assert stopping_distance(v, a_max, dt) == pytest.approx(pose[0], abs=1e-9)


@given(f(-3, 3), f(-3, 3), f(0, 1), f(-1, 1), f(-1, 1), f(0.2, 7), f(0.2, 7))
def test_constraint_by_finite_differences(ahead, left, v, a, w, gamma0, gamma1):
    def h(t):
        moved = integrate.fixed_quad(lambda s: (v + a * s) * np.exp(1j * w * s), 0, t)[0]
        return abs(moved - complex(ahead, left)) ** 2 - 1.01 * 0.7**2

    e = 1e-3
    psi = (
        (h(e) - 2 * h(0) + h(-e)) / e**2
        + (gamma0 + gamma1) * (h(e) - h(-e)) / (2 * e)
        + gamma0 * gamma1 * h(0)
    )
    assert np.dot(constraint(ahead, left, v, 0.7, gamma0, gamma1), (a, w, 1)) == pytest.approx(
        psi, abs=1e-4
    )


@given(f(0, 2), f(0.2, 8), f(0.2, 8), f(0.1, 5), f(-np.pi, np.pi), f(0, 1))
def test_no_input_breaks_a_row_beyond_the_reach(v, gamma0, gamma1, contact, bearing, extra):
    d = barrier_reach(v, 0.5, 1.5, gamma0, gamma1) + np.sqrt(1.01) * contact + extra
    ca, cw, offset = constraint(
        d * np.cos(bearing), d * np.sin(bearing), v, contact, gamma0, gamma1
    )
    assert offset - 0.5 * abs(ca) - 1.5 * abs(cw) >= -1e-9


@pytest.mark.parametrize("seed", range(4))
def test_jrd_and_cvar_by_numerical_integration(seed):
    rng = np.random.default_rng(seed)
    mean, std = rng.normal(size=(3, 2)), rng.uniform(0.3, 1.2, (3, 2))
    axis = np.linspace(-12, 12, 601)
    densities = [
        np.outer(*stats.norm.pdf(axis, m[:, None], s[:, None]))
        for m, s in zip(mean, std, strict=True)
    ]

    def entropy(density):
        return -np.log(integrate.trapezoid(integrate.trapezoid(density**2, axis), axis))

    expected = entropy(np.mean(densities, axis=0)) - np.mean([entropy(d) for d in densities])
    assert jensen_renyi_divergence(mean, std) == pytest.approx(expected, abs=1e-8)
    members = [stats.norm(m, s) for m, s in zip(mean[:, 0], std[:, 0], strict=True)]
    tails = [member.expect(lb=member.ppf(0.95), conditional=True) for member in members]
    assert worst_cvar(mean[:, 0], std[:, 0]) == pytest.approx(max(tails), abs=1e-7)


def test_robot_text_round_trips():
    robot = Robot(radius=0.267, a_max=2)
    assert Robot.parse(robot.describe()) == robot
    with pytest.raises(ValueError, match="did you mean 'a_max'"):
        Robot.parse("amax=1")
    with pytest.raises(ValueError, match="v_max must be finite"):
        Robot(v_max=float("nan"))
