"""`Barriers`: what the QP of one call made of each obstacle."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.given import heeded
from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import barrier, constraint_of
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.problem import Problem
from dacbf_gym.control.records import unpack
from dacbf_gym.geometry.near import NEAR_SHAPE
from dacbf_gym.geometry.outlines import relative
from dacbf_gym.jit.kernel import entry
from dacbf_gym.jit.records import Flag, Record, Records, records_in


@dataclass(frozen=True, eq=False)
class Barriers:
    """An entry for each of the n obstacles that the barrier heeded, at the state where the input acts.

    Plain rows of discs keep their order.

    Attributes:
        obstacles: (n, 5): x, y, radius, vx, vy. Of a wall, this is the nearest point.
        h: (n,): ‖p − p_obs‖² − 1.01 R² in m², where R is the sum of the radii and any margin.
        h_dot: (n,): its rate of change, m²/s.
        gamma: (n, 2): γ0 and γ1, 1/s.
        rows: (n, 3): c_a, c_ω and ψ₀ in ψ = c_a a + c_ω ω + ψ₀ ≥ 0.
        in_qp: (n,): False for a row that was left out, as every allowed input meets it or a nearer
            piece of the same wall stands for it.
        psi: (n,): ψ at the input to apply. It is zero where a row binds.
        psi_requested: (n,): ψ at the request.
    """

    obstacles: Array
    h: Array
    h_dot: Array
    gamma: Array
    rows: Array
    in_qp: NDArray[np.bool_]
    psi: Array
    psi_requested: Array


class _Entry(Record):
    h: float
    h_dot: float
    gamma0: float
    gamma1: float
    ca: float
    cw: float
    offset: float
    in_qp: Flag


@entry
def _describe(buffer: Array, speed: float, row_count: int, entries: Records) -> None:
    work = unpack(buffer)
    near = records_in(work.near, NEAR_SHAPE)
    for i in range(len(entries)):
        own: _Entry = entries[i]
        own.h, own.h_dot = barrier(*relative(near[i], speed), near[i].contact)
        own.gamma0, own.gamma1 = near[i].gamma0, near[i].gamma1
        own.ca, own.cw, own.offset = constraint_of(near[i], speed)
    for n in range(row_count):  # the QP may have eased these
        row = work.rows[n]
        own = entries[int(row.obstacle)]
        own.ca, own.cw, own.offset, own.in_qp = row.ca, row.cw, row.offset, 1.0


def barriers_in(buffer: Array, now: Estimate, count: int, problem: Problem) -> Barriers:
    """Of the step that has just run in parts in this buffer."""
    (mask, obstacles), decision = heeded(buffer, count), unpack(buffer).decision
    _describe(buffer, now.speed, problem.row_count, entries := _Entry.zeros(count))
    own = entries[mask]
    rows = np.column_stack([now.gear * own["ca"], own["cw"], own["offset"]])
    return Barriers(
        obstacles=obstacles,
        h=own["h"].copy(),
        h_dot=own["h_dot"].copy(),
        gamma=np.column_stack([own["gamma0"], own["gamma1"]]),
        rows=rows,
        in_qp=own["in_qp"] > 0.0,
        psi=rows @ (decision.a, decision.w, 1.0),
        psi_requested=rows @ (decision.asked_a, decision.asked_w, 1.0),
    )
