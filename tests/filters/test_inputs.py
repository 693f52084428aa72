import numpy as np
import pytest
import qpsolvers
import torch

from dacbf_gym import SafetyFilter
from dacbf_gym.filters.optimal_decay import OptimalDecayFilter

STATE, CONTROL, DISCS = (0.0, 0.0, 0.0, 1.0), (0.5, 0.0), [(2.0, 0.25, 0.5)]
BACK_ENDS = ["daqp", "osqp", "clarabel", "scs", "highs", "piqp", "cvxopt"]


def test_an_error_names_the_row():
    discs = np.ones((300, 3))
    for value, message in (
        (np.inf, "finite.*row 217"),
        (-1.0, "radius.*row 217"),
        (1e13, "row 217"),
    ):
        discs[217, 2] = value
        with pytest.raises(ValueError, match=message):
            SafetyFilter.fixed()(STATE, CONTROL, discs)


@pytest.mark.parametrize("warm", [False, True])
def test_tensors_and_columns(warm):
    safety, expected = SafetyFilter.fixed(), SafetyFilter.fixed()(STATE, CONTROL, DISCS)
    if warm:
        safety(STATE, CONTROL, DISCS)
    traced = [torch.tensor(x, requires_grad=True) for x in (STATE, CONTROL, DISCS)]
    assert expected.intervened and safety(*traced) == expected
    assert safety(STATE, list(traced[1]), DISCS) == expected
    assert safety(np.c_[list(STATE)], np.c_[list(CONTROL)], DISCS) == expected


def test_points_are_obstacles():
    safety = SafetyFilter.fixed()
    result = safety(STATE, CONTROL, [(1.5, 0.1)])
    assert result == safety(STATE, CONTROL, [(1.5, 0.1, 0.0)]) and result.intervened
    assert result.binding.tolist() == [1.5, 0.1, 0.0]


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.parametrize(
    "build", [SafetyFilter.fixed, lambda **o: OptimalDecayFilter(None, 0.05, **o)]
)
def test_every_back_end_decides_like_our_solver(solver, build, monkeypatch):
    if solver not in qpsolvers.available_solvers:
        pytest.skip(f"{solver} is not installed")
    answers, solve = [], qpsolvers.solve_qp
    monkeypatch.setattr(
        qpsolvers, "solve_qp", lambda *a, **k: answers.append(solve(*a, **k)) or answers[-1]
    )
    rng, exact, other = np.random.default_rng(0), build(), build(solver=solver)
    for n in range(150):
        state = (0, 0, rng.uniform(-3, 3), rng.choice([0.0, 1.0, rng.random()]))
        discs = rng.uniform((-3, -3, 0.1), (3, 3, 0.4), (n % 10, 3))
        one, two = (safety(state, (0.45, 0.3), discs) for safety in (exact, other))
        assert (one.feasible, one.intervened) == (two.feasible, two.intervened)
        assert one.control == pytest.approx(two.control, abs=1e-3)
    assert (
        sum(answer is not None for answer in answers) > 10
    )  # it was not all left to the fall-back


def test_a_back_end_that_raises_falls_back(monkeypatch):
    def fail(*arguments, **keywords):
        raise qpsolvers.SolverError("singular")

    monkeypatch.setattr(qpsolvers, "solve_qp", fail)
    assert SafetyFilter.fixed(solver="daqp")(STATE, CONTROL, DISCS) == SafetyFilter.fixed()(
        STATE, CONTROL, DISCS
    )
