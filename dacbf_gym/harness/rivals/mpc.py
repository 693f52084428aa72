"""MPC with discrete-time barrier constraints (Zeng, Zhang and Sreenath, 2021), on CasADi.

It minimises the distance to the goal along a plan, subject to h(k + 1) ≥ (1 − γ) h(k) for the
clearance h to each near obstacle. A slack with a high price keeps the problem feasible.
"""

import functools
import math
from typing import Any, ClassVar

import numpy as np

from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import require
from dacbf_gym.harness.rivals.horizon import KNOTS, GoalPlanner, advance, gap, swerves

_OBSTACLES, _SEEN = 6, 32  # in the problem; in choosing its first guess
_SWERVES = swerves()
_ROUNDED = 0.01  # m², so that the distance to the goal is smooth there


@functools.cache
def _solver(robot: Robot, dt: float, period: int) -> tuple[Any, dict[str, Any]]:
    """The solver and its bounds. Its unknowns are each knot's state, input and slack in turn."""
    ca = require("casadi", "peers")
    goal, weights, numbers = ca.SX.sym("goal", 2), ca.SX.sym("w", KNOTS), ca.SX.sym("n", 4)
    shapes, start = ca.SX.sym("shapes", 8, _OBSTACLES), ca.SX.sym("start", 4)
    gamma, margin, effort, price = ca.vertsplit(numbers)
    states = [ca.SX.sym(f"x{k}", 4) for k in range(KNOTS + 1)]

    def barriers(state: Any, k: int) -> Any:
        def clip(value: Any, low: float, high: float) -> Any:
            return ca.fmin(ca.fmax(value, low), high)

        time = k * period * dt
        gaps = (gap(state[0], state[1], time, shapes[:, i], clip) for i in range(_OBSTACLES))
        return ca.vertcat(*gaps) - margin

    unknowns, rows, cost = [], [], 0.0
    for k in range(KNOTS):
        u = ca.SX.sym(f"u{k}", 3)
        after = ca.vertcat(*advance(robot, dt, period, ca.vertsplit(states[k]), u, ca))
        unknowns += [states[k], u]
        rows += [(states[k + 1] - after, 0.0), *[(states[0] - start, 0.0)] * (k == 0)]
        decay = barriers(after, k + 1) - (1.0 - gamma) * barriers(states[k], k)
        rows += [(decay + u[2], math.inf), (after[3], robot.v_max)]
        cost += weights[k] * ca.sqrt(ca.sumsqr(states[k + 1][:2] - goal) + _ROUNDED)
        cost += effort * ca.sumsqr(u[:2]) + price * u[2]
    highs = [high for row, high in rows for _ in range(row.numel())]
    problem = {
        "x": ca.vertcat(*unknowns, states[-1]),
        "p": ca.vertcat(goal, weights, numbers, start, ca.vec(shapes)),
        "f": cost,
        "g": ca.vertcat(*(row for row, _ in rows)),
    }
    options = {
        "structure_detection": "auto",
        "equality": [high == 0.0 for high in highs],
        "print_time": False,
        "oracle_options": {"cse": True},
        "fatrop": {"print_level": 0, "max_iter": 50, "tol": 1e-3, "mu_init": 0.01},
    }
    free = [math.inf] * 4
    bounds = {
        "lbx": -ca.DM([*free, 1.0, 1.0, 0.0] * KNOTS + free),
        "ubx": ca.DM([*free, 1.0, 1.0, math.inf] * KNOTS + free),
        "lbg": 0.0,
        "ubg": ca.DM(highs),
    }
    return ca.nlpsol("mpc_cbf", "fatrop", problem, options), bounds


class MpcCbf(GoalPlanner):
    """γ is 1 − exp(−`decay`). The first guess is the last plan or one of the `swerves`, whichever
    is cheapest if each metre too near costs `doubt`."""

    START: ClassVar = {
        "decay": 1.0,
        "margin": 0.02,
        "terminal": 1.0,
        "effort": 0.002,
        "slack": 30.0,
        "doubt": 6.0,
    }

    def reset(self) -> None:
        self._solve, self._bounds = _solver(self.robot, self.dt, self.period)
        self._plan = np.tile((1.0, 0.0), (KNOTS, 1))

    def __call__(self, pose: Pose, wish: Pair, shapes: Array) -> Pair:
        given, margin = self.settings, self.settings["margin"] + self.berth
        goal, weights, near = self.scene(pose, wish, shapes, _SEEN)
        states, plans = self.rollouts(pose[3], np.vstack([self._plan[None], _SWERVES]))
        x, y = states[:, 1:, 0], states[:, 1:, 1]
        gaps = gap(x[..., None], y[..., None], self.times[:, None], near.T)
        overlaps = (margin - gaps.min(axis=2)).clip(0.0)
        costs = np.hypot(x - goal[0], y - goal[1]) @ weights + given["doubt"] * overlaps.sum(axis=1)
        best = costs.argmin()
        chosen = near[np.resize(gaps[best].min(axis=0).argsort(), _OBSTACLES)]
        guess = np.column_stack([states[best, :-1], plans[best], overlaps[best]])
        numbers = -math.expm1(-given["decay"]), margin, given["effort"], given["slack"]
        found = self._solve(
            x0=np.append(guess, states[best, -1]),
            p=np.concatenate([goal, weights, numbers, states[best, 0], chosen.ravel()]),
            **self._bounds,
        )
        plan = found["x"].full()[:-4].reshape(KNOTS, 7)[:, 4:6]
        if np.isfinite(plan).all():
            self._plan = np.vstack([plan[1:], (1.0, 0.0)])
        return self.control(plan[0])
