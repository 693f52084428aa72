import numpy as np
import pytest
import qpsolvers
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from dacbf_gym import SafetyFilter
from dacbf_gym.control import qp
from dacbf_gym.filters.optimal_decay import OptimalDecayFilter
from dacbf_gym.filters.solvers import nearest

BOX, WEIGHTS = (-0.5, 0.5, 0.5), (1.0, 0.04)


def by_daqp(rows, target, box):
    """The optimum with the rows loosened by their least violation, which a linear program finds."""
    loose = rows[:, :3] + (0, 0, max(least_violation(rows, box), 0) + 1e-11)
    limits = np.array([box[0], -box[2]]), np.array(box[1:])
    return nearest("daqp", np.array(WEIGHTS), np.array(target), loose, *limits)


def least_violation(rows, box):
    """By a linear program. Negative if there is room to spare."""
    limits = np.column_stack([-rows[:, :2], -np.ones(len(rows))])
    return linprog(
        [0, 0, 1], limits, rows[:, 2], bounds=[box[:2], (-box[2], box[2]), (-1, None)]
    ).fun


def problem(seed, kind):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(rng.integers(2, 9), 4)) + np.array([0, 0, 0.7, 0])
    if kind == "parallel":
        rows[1:, :2] = rows[0, :2] * rng.choice([-2.0, 0.5, 1.0], (len(rows) - 1, 1))
    elif kind == "repeated":
        rows[1] = rows[0]
    elif kind == "zero":
        rows[0, :2] = 0.0
    elif kind == "stopped":
        rows[:, 1] = 0.0
    return rows, tuple(rng.uniform(-1, 1, 2)), (0.0, 0.5, 0.5) if kind == "stopped" else BOX


@pytest.mark.parametrize("kind", ["random", "parallel", "repeated", "zero", "stopped"])
def test_agrees_with_daqp_and_with_a_linear_program(kind):
    seen = set()
    for seed in range(250):
        rows, target, box = problem(seed, kind)
        *ours, feasible = qp.solve(rows, target, WEIGHTS, box)
        least = least_violation(rows, box)
        assert feasible == (least <= 0)
        assert ours == pytest.approx(by_daqp(rows, target, box), abs=1e-6 if feasible else 1e-4)
        assert -(rows[:, :2] @ ours + rows[:, 2]).min() <= max(least, 0) + 1e-7
        seen.add(feasible)
    assert seen == {True, False}


@given(
    st.lists(st.tuples(*[st.integers(-2, 2)] * 3), min_size=1, max_size=6),
    st.floats(-1, 1),
    st.floats(-1, 1),
)
def test_lattice_problems_with_touching_rows(cells, a, w):
    rows = np.array([(ca, cw, offset / 2, 0) for ca, cw, offset in cells], float)
    *ours, feasible = qp.solve(rows, (a, w), WEIGHTS, BOX)
    assert feasible == (least_violation(rows, BOX) <= 1e-9)
    assert np.abs(ours).max() <= 0.5
    assert ours == pytest.approx(by_daqp(rows, (a, w), BOX), abs=1e-6)


def test_filters_agree_across_solvers():
    rng = np.random.default_rng(0)
    exact, other = SafetyFilter.fixed(), SafetyFilter.fixed(solver="daqp")
    for _ in range(400):
        state = (0, 0, rng.uniform(-3, 3), rng.choice([0.0, 1.0, rng.random()]))
        scene = state, rng.uniform(-0.5, 0.5, 2), rng.uniform((-3, -3, 0.1), (3, 3, 0.4), (5, 3))
        one, two = exact(*scene), other(*scene)
        assert one.feasible == two.feasible
        assert one.control == pytest.approx(two.control, abs=1e-6)


def test_unknown_solver_is_named():
    with pytest.raises(ValueError, match=r"unknown solver 'dapq'.*daqp"):
        SafetyFilter.fixed(solver="dapq")


def test_optimal_decay_matches_its_own_problem_written_out():
    gamma, ahead, left, v, penalty = 1.0, 1.9, 0.4, 0.8, 0.1
    h, h_dot = ahead**2 + left**2 - 1.01 * 0.6**2, -2 * v * ahead
    row = np.array([[2 * ahead, 2 * v * left, -gamma * (h_dot + gamma * h)]])
    cost = np.diag([1.0, 0.04, penalty])
    expected = qpsolvers.solve_qp(
        cost,
        -cost @ [0.5, 0, 1],
        row,
        np.array([2 * v * v + gamma * h_dot]),
        lb=np.array([-0.5, -0.5, -99]),
        ub=np.array([0.5, 0.5, 99]),
        solver="daqp",
    )
    scene = (0, 0, 0, v), (0.5, 0), [(ahead, left, 0.3)]
    ours = OptimalDecayFilter(None, 0.05, (gamma, gamma), penalty, shield=False)(*scene)
    assert ours.control == pytest.approx(expected[:2], abs=1e-6)
    assert ours.correction < SafetyFilter.fixed(gamma=gamma, shield=False)(*scene).correction


def test_optimal_decay_gives_the_same_through_a_subclass():
    class Watched(OptimalDecayFilter):
        def _solve(self, *problem):
            self.solution = super()._solve(*problem)
            return self.solution

    scene = (0, 0, 0, 1.0), (0.5, 0), [(2.0, 0.3, 0.3)]
    compiled, staged = OptimalDecayFilter(None, 0.05)(*scene), Watched(None, 0.05)
    assert compiled.intervened and not compiled.shielded
    assert tuple(staged(*scene).control) == tuple(compiled.control) == staged.solution[:2]
