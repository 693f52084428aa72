"""The filter's QP, solved by a qpsolvers back end in place of our own solver."""

import functools
import inspect
import warnings
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.qp import EXACT
from dacbf_gym.files.errors import InputError, one_of

# Left alone, back ends stop at errors of up to 1e-3, which would show as interventions.
_TIGHT: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-10},
    "cvxopt": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-10},
    "daqp": {"primal_tol": 1e-10},
    "highs": {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    "osqp": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 50_000},
    "piqp": {"eps_abs": 1e-10, "eps_rel": 1e-10, "eps_duality_gap_abs": 1e-12},
    "proxqp": {"eps_abs": 1e-10},
    "scs": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}
_TOLERANCE = 1e-6


def check_solver(name: str) -> str:
    """`name` if it is the built-in solver or an installed qpsolvers back end."""
    if name == EXACT:
        return name
    import qpsolvers

    try:
        return one_of("solver", name, [EXACT, *qpsolvers.available_solvers])
    except InputError as error:
        raise InputError(f'{error}; add a back end with pip install "qpsolvers[NAME]"') from None


@functools.cache
def _compiled_qpax() -> Any:
    import jax
    import qpax

    # Of its two methods, only the implicit one gets this close. Earlier releases have one.
    method = {"backend": "i"} if "backend" in inspect.signature(qpax.solve_qp).parameters else {}
    return jax.jit(functools.partial(qpax.solve_qp, solver_tol=1e-9, max_iter=60, **method))


def _solve_by_qpax(cost: Array, slope: Array, limits: Array, bounds: Array) -> Array | None:
    """Through qpsolvers it would compile for a second at every call, and work in float32, in which
    its answers miss `_TOLERANCE`. Here it compiles once for each number of rows."""
    import jax.experimental

    in_float64 = getattr(jax if hasattr(jax, "enable_x64") else jax.experimental, "enable_x64")  # noqa: B009
    with in_float64(True):
        no_equations = np.zeros((0, len(slope))), np.zeros(0)
        found, *_, converged, _ = _compiled_qpax()(cost, slope, *no_equations, limits, bounds)
    return np.array(found) if converged else None


def nearest(
    solver: str, weights: Array, target: Array, rows: Array, low: Array, high: Array
) -> Array | None:
    """The x in [low, high] with rows · (x, 1) ≥ 0 that minimises Σ weights (x − target)².

    Bounds may be infinite. None if the back end fails, or its answer breaks a row.
    """
    import qpsolvers

    clipped = target.clip(low, high)
    if (rows[:, :-1] @ clipped + rows[:, -1] >= 0.0).all():
        return clipped  # exactly, which no iterative back end would give
    # Bounds become rows, since not every back end takes infinite or equal ones.
    eye = np.eye(len(target))
    rows = np.vstack([rows, np.column_stack([eye, -low]), np.column_stack([-eye, high])])
    norms = np.linalg.norm(rows[:, :-1], axis=1)
    live = (norms > 1e-140) & np.isfinite(rows[:, -1])
    if (rows[~live, -1] < 0.0).any():
        return None
    unit = rows[live] / norms[live, None]  # back ends have absolute tolerances
    cost: Any = np.diag(weights)
    limits: Any = -unit[:, :-1]
    if solver not in qpsolvers.dense_solvers and solver != "qpax":
        from scipy.sparse import csc_matrix

        cost, limits = csc_matrix(cost), csc_matrix(limits)
    solve: Any = functools.partial(qpsolvers.solve_qp, solver=solver, **_TIGHT.get(solver, {}))
    solve = _solve_by_qpax if solver == "qpax" else solve
    try:
        with warnings.catch_warnings(action="ignore"):  # of infeasibility, which we report
            found = solve(cost, -weights * target, limits, unit[:, -1].copy())
    except (qpsolvers.QPError, ArithmeticError):
        return None
    if found is None or not (unit[:, :-1] @ found + unit[:, -1] >= -_TOLERANCE).all():
        return None
    return found.clip(low, high)
