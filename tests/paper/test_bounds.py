"""Each test tries to break one inequality."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dacbf_gym import Robot, load_predictor
from dacbf_gym.control.barrier import barrier, constraint, safety_loss
from dacbf_gym.control.qp import input_box
from dacbf_gym.control.records import model_of
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.paper.certify import bounds, sampling
from dacbf_gym.paper.certify.analysis import Analysis, Question
from dacbf_gym.paper.certify.domain import OperatingDomain
from dacbf_gym.paper.certify.leave_one_out import leave_one_out

f, seeds = st.floats, st.integers(0, 10**6)
DOMAIN, BARRIER = OperatingDomain(), bounds.BarrierBounds(Robot(), 0.05, 0.5, 0.5, 2.5)


def row(state, gamma):
    gap, v, bearing = state
    return np.array(
        constraint((gap + 0.5) * math.cos(bearing), (gap + 0.5) * math.sin(bearing), v, 0.5, *gamma)
    )


def test_the_papers_arithmetic():
    assert bounds.selector_lipschitz(0.5, 0.5, 2.5) == pytest.approx(1.41, abs=0.005)


@given(f(0.15, 2), f(-1, 1), f(-30, 30))
def test_two_sided_bound(gap, cos, psi):
    low, high = bounds.safety_loss_range(psi, *bounds.denominator_range(0.15, 2))
    assert low * (1 - 1e-12) <= safety_loss(gap, cos, psi) <= high * (1 + 1e-12)


@given(f(0.15, 2), f(-1, 1), f(-30, 30), f(-30, 30))
def test_corrected_psi_error_bound(gap, cos, psi, estimate):
    true, predicted = safety_loss(gap, cos, psi), safety_loss(gap, cos, estimate)
    assert (
        abs(psi - estimate)
        <= bounds.psi_error_bound(abs(true - predicted), min(true, predicted)) + 1e-9
    )


def test_counter_example_to_the_printed_error_bound():
    """An underestimate, where D = D_max so that the printed bound is ln(1 + ε / Φ) / λ2."""
    psi, estimate, d_max = 0.0, 10.0, bounds.denominator_range(0.15, 2)[1]
    true, predicted = safety_loss(2.0, -1.0, psi), safety_loss(2.0, -1.0, estimate)
    printed = math.log(1 + d_max / (0.4 * math.exp(-0.1 * psi)) * (true - predicted)) / 0.1
    assert (
        printed
        < 5
        < abs(psi - estimate)
        <= bounds.psi_error_bound(true - predicted, predicted) + 1e-9
    )


@given(seeds, f(0, 30), f(0, 1))
def test_lemma_1(seed, kappa, size):
    rng = np.random.default_rng(seed)
    candidates, preference, loss = rng.choice([0.5, 2.5], (4, 2)), rng.normal(size=4), rng.random(4)
    one, two = (
        bounds.soft_max_gains(candidates, preference, kappa, x)
        for x in (loss, loss + size * rng.choice([-1, 1], 4))
    )
    assert np.linalg.norm(one - two) <= bounds.selector_lipschitz(kappa, 0.5, 2.5) * size + 1e-12


@given(seeds)
def test_cell_bounds_hold_at_every_state_of_the_cell(seed):
    rng = np.random.default_rng(seed)
    low, high = np.sort(DOMAIN.sample(rng, 2), axis=0)
    state, (gamma, other) = (
        low + (high - low) * rng.choice([0, 0.5, 1], 3),
        rng.choice([0.5, 1, 2.5], (2, 2)),
    )
    ca, cw, psi = row(state, gamma)
    brake, _, w_max = input_box(model_of(Robot(), 0.05)[0], state[1], 1.0)
    best = psi + ca * brake + abs(cw) * w_max
    assert BARRIER.psi(state, state, gamma) == pytest.approx(psi) and BARRIER.psi(
        state, state, gamma, True
    ) == pytest.approx(best)
    assert (
        BARRIER.psi_for_any_gains(low, high)
        <= BARRIER.psi(low, high, gamma)
        <= psi + 1e-9
        <= BARRIER.psi_upper(low, high) + 2e-9
    )
    assert BARRIER.psi(low, high, gamma, True) <= best + 1e-9
    change = np.abs((row(state, gamma) - row(state, other)) @ (*rng.uniform(-0.5, 0.5, 2), 1))
    assert change <= BARRIER.gain_lipschitz(low, high) * np.linalg.norm(gamma - other) + 1e-9
    assert BARRIER.gain_lipschitz(low, high) <= BARRIER.printed_gain_lipschitz(low, high)
    d = state[0] + 0.5
    h, h_dot = barrier(d * math.cos(state[2]), d * math.sin(state[2]), state[1], 0.5)
    assert h_dot + BARRIER.admissible_gain(low, high) * h >= -1e-9


@given(f(0.15, 2), f(0, 1), f(0, 1.57), f(-0.5, 0.5), f(-0.5, 0.5), f(0.5, 2.5), f(0.5, 2.5))
def test_psi_rate(gap, v, bearing, a, w, gamma0, gamma1):
    def psi(t):
        there = ((gap + 0.5) * np.exp(1j * bearing) - v * t) * np.exp(-1j * w * t)
        return np.dot(constraint(there.real, there.imag, v + a * t, 0.5, gamma0, gamma1), (a, w, 1))

    assert abs(psi(1e-6) - psi(0)) / 1e-6 <= BARRIER.psi_rate(gap, v)


@pytest.fixture(scope="module")
def analysis():
    return Analysis(load_predictor(), Question(cells=3, samples=60, coverage=0.9))


@given(seeds, f(0, 1))
def test_theorem_1_and_the_proved_margins(analysis, seed, size):
    rng = np.random.default_rng(seed)
    state, loss = DOMAIN.sample(rng, 1)[0], rng.choice([0.0, 1.0], len(analysis.candidates))
    true, learnt = (
        row(state, analysis.gains_for(x))[2] for x in (loss, loss + size * (1 - 2 * loss))
    )
    assert abs(true - learnt) <= analysis.l_psi * analysis.l_m * size + 1e-9
    assert np.linalg.norm(analysis.gains_for(loss) - analysis.middle_gains) <= analysis.l_m / 2


def test_proved_margin_is_below_the_oracles(analysis):
    for best in (False, True):
        assert (
            analysis.proved_margin(best)
            <= analysis.barrier.psi(
                analysis.fresh, analysis.fresh, analysis.gains_for(analysis.fresh_truth), best
            ).min()
        )


def test_conformal_bound_has_its_confidence():
    rng = np.random.default_rng(0)
    covered = [sampling.conformal_bound(rng.random(200), 0.9, 0.95) >= 0.9 for _ in range(2000)]
    assert 0.95 <= np.mean(covered) < 0.99
    assert sampling.conformal_bound(rng.random(10), 0.9, 0.95) == math.inf


@given(st.integers(0, 40))
def test_binomial_bound_is_exact(count):
    assert stats.binom.cdf(
        count, 500, sampling.binomial_upper_bound(count, 500, 0.95)
    ) == pytest.approx(0.05)


def test_invariance_probability_is_below_a_simulated_one():
    """Errors that are independent N(0, σ²) per candidate and the same at every state."""
    sigma, budget, widths = 0.1, 0.36, np.ones(3)
    simulated = (
        np.abs(np.random.default_rng(0).normal(0, sigma, (20_000, 9))).max(axis=1) <= budget
    ).mean()
    assert 0.5 < bounds.invariance_probability(budget, 1e-3, sigma, widths, 9) <= simulated
    assert bounds.invariance_probability(budget, 1e3, sigma, widths, 9) == 0


def test_leave_one_out_has_the_opposite_sign_to_the_papers():
    case = leave_one_out(Sweep())
    assert np.corrcoef(case.change, case.influence)[0, 1] < -0.9
