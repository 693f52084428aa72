"""`CBFLayer`: the filter's barrier QP, batched and differentiable.

The rows are written in torch. The filter's own solver then finds which of them the answer lies on, and
torch works the answer out again from those alone, in closed form. So autograd's derivatives are exact.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dacbf_gym.control.barrier import INFLATION
from dacbf_gym.control.drive import JITTER, STILL
from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot, require_plain
from dacbf_gym.files.errors import InputError, brief, positive
from dacbf_gym.filters.options import FilterOptions
from dacbf_gym.geometry.shapes import LARGEST_VALUE
from dacbf_gym.nn.active_set import BOX_LINES, NONE, solve_all

_BOX_NORMALS = ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0))
_AGREES = 1e-7  # m/s² or rad/s, between the closed form and the solver


class LayerSolution(NamedTuple):
    """What `CBFLayer.solve` returns.

    Attributes:
        control: (B, 2): a in m/s² and ω in rad/s.
        feasible: (B,) booleans, as `FilterResult.feasible`.
        violation: (B,): the largest −ψ of any row at `control`, m²/s², or 0 if none is negative. It
            is differentiable, so a loss on it leads out of infeasible problems.
    """

    control: Tensor
    feasible: Tensor
    violation: Tensor


class CBFLayer(torch.nn.Module):
    """What `SafetyFilter.fixed(robot, gamma, dt, shield=False, steer_assist=False)` returns, with
    gradients for the state, the request, the obstacles and the gains.

    It has no shield, so it promises nothing. It has no parameters either. It computes on the CPU in
    float64, and answers on the device and in the number type of the request.

    Where no input meets every row, the answer is the one nearest to the request among those whose
    worst violation is least, and the gradients are those of that answer. It then mostly lies on the
    limits, where they are zero; `solve` also gives the violation, whose gradients are not.

    Args:
        weights, margin: as in `FilterOptions`.
    """

    def __init__(
        self,
        robot: Robot | None = None,
        dt: float = DEFAULT_DT,
        *,
        weights: tuple[float, float] = FilterOptions.weights,
        margin: float = 0.0,
    ) -> None:
        super().__init__()
        options = FilterOptions(weights=weights, margin=margin)
        self.robot, self.dt = require_plain(as_robot(robot), "CBFLayer"), positive("dt", dt)
        self.weights, self.margin = options.weights, float(options.margin)

    def extra_repr(self) -> str:
        return f"{self.robot}, dt={self.dt}, weights={self.weights}, margin={self.margin}"

    def forward(self, state: Any, asked: Any, discs: Any, gamma: Any) -> Tensor:
        """The filtered inputs, shape (B, 2).

        Args:
            state: (B, 4): x, y, θ, v.
            asked: (B, 2): the requested a, ω.
            discs: (B, N, 3): x, y, radius; or (B, N, 5), with vx, vy. Without B, all problems share
                them. Pad a short list with discs that are far away.
            gamma: (B, 2), (B, N, 2), or (2,) for all: γ0 and γ1 in 1/s.

        Raises:
            ValueError: for NaN, infinity, a wrong shape, or a gain that is not positive.
        """
        return self.solve(state, asked, discs, gamma).control

    def solve(self, state: Any, asked: Any, discs: Any, gamma: Any) -> LayerSolution:
        """`forward`, with whether each problem was feasible and by how much it was not."""
        like = next(
            (x for x in (asked, state, gamma, discs) if _is_float_tensor(x)), torch.empty(0)
        )
        state, asked, discs, gamma = _checked(self.robot, state, asked, discs, gamma)
        lines, target, gear, eased_by = self._pose(state, asked, discs, gamma)
        found, active, conflict = solve_all(
            lines.detach().numpy(), target.detach().numpy(), self.weights
        )
        answer, slack = torch.from_numpy(found), torch.zeros_like(gear)
        if len(stuck := np.flatnonzero(conflict[:, 0] != NONE)):
            least = _least_slack(lines[stuck], conflict[stuck], answer[stuck])
            slack = slack.index_put((torch.from_numpy(stuck),), least)
        control = _on_lines(lines, active, slack, target, self.weights)
        # Lines that are all but parallel lose digits. The solver's value stands then.
        error = (answer - control).detach()
        control = control + error * (error.abs() > _AGREES)
        feasible, violation = torch.from_numpy(conflict[:, 0] == NONE), slack
        if eased_by is not None:
            psi = (lines[:, BOX_LINES:, :2] * control[:, None]).sum(2) + lines[:, BOX_LINES:, 2]
            eased = (eased_by > 0.0).any(dim=1)
            violation = torch.where(eased, (eased_by - psi).amax(dim=1), slack)
            feasible = feasible & ~eased
        control = torch.stack([gear * control[:, 0], control[:, 1]], dim=1)
        return LayerSolution(control.to(like), feasible.to(like.device), violation.to(like))

    def _pose(
        self, state: Tensor, asked: Tensor, discs: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """`control.problem.pose_problem`, in the way of travel: the lines, the target, the gear, and
        by how much each row was eased, if any robot is inside a disc's margin."""
        robot, dt = self.robot, self.dt
        (x, y, theta, v), (a, w) = state[:, :, None].unbind(1), asked[:, :, None].unbind(1)
        a, w = a.clamp(-robot.a_max, robot.a_max), w.clamp(-robot.w_max, robot.w_max)
        gear, top = torch.ones_like(v), torch.full_like(v, robot.v_max)
        if robot.v_min < 0.0:
            v = v * (v.abs() > STILL)
            reverses = torch.where((v + a * dt).abs() > STILL, v + a * dt, v) < 0.0
            theta = torch.where(reverses, theta + math.pi, theta)
            gear, top = gear.masked_fill(reverses, -1.0), top.masked_fill(reverses, -robot.v_min)
        a, signed = gear * a, gear * v if robot.v_min < 0.0 else v.clamp(min=0.0)
        v = signed.clamp(min=0.0)
        low = (-signed / dt).clamp(-robot.a_max, robot.a_max)
        high = ((top - signed) / dt).clamp(max=robot.a_max).clamp(min=low)

        # ψ = ḧ + (γ0 + γ1) ḣ + γ0 γ1 h, with h = ‖p − p_obs‖² − 1.01 R²
        (disc_x, disc_y, radius, *velocity), (gamma0, gamma1) = discs.unbind(2), gamma.unbind(2)
        cos, sin, dx, dy = theta.cos(), theta.sin(), disc_x - x, disc_y - y
        ahead, left = dx * cos + dy * sin, dy * cos - dx * sin
        squared, contact = dx * dx + dy * dy, (radius + (robot.radius + self.margin)).square()
        h, ca, cw = squared - INFLATION * contact, -2.0 * ahead, -2.0 * v * left
        h_dot, closing = v * ca, v * v
        if velocity:
            vx, vy = velocity[0] - v * cos, velocity[1] - v * sin
            h_dot, closing = 2.0 * (dx * vx + dy * vy), vx * vx + vy * vy
        offset = 2.0 * closing + (gamma0 + gamma1) * h_dot + gamma0 * gamma1 * h

        inside, resting, eased_by = squared < contact, (a <= 0.0) & (v <= JITTER), None
        gentle = a.clamp(min=0.0).clamp(low, high)
        if resting.any():
            cw = cw.masked_fill(resting & (inside | (w == 0.0)), 0.0)
        if inside.any():
            best = torch.maximum(ca * low, ca * gentle) + cw.abs() * robot.w_max
            eased = inside & (offset < -best)
            eased_by, offset = eased * (-best - offset), torch.where(eased, -best, offset)
        high = torch.where((a <= low) | resting | inside.any(dim=1, keepdim=True), gentle, high)

        turn = torch.full_like(low, robot.w_max)
        normals = low.new_tensor(_BOX_NORMALS).expand(len(low), BOX_LINES, 2)
        box = torch.cat([normals, torch.stack([-low, high, turn, turn], dim=1)], dim=2)
        lines = torch.cat([box, torch.stack([ca, cw, offset], dim=2)], dim=1)
        return lines, torch.cat([a, w], dim=1), gear[:, 0], eased_by


def _picked(lines: Tensor, places: Any) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
    """For places (B, k): each of the k lines (B, 3), whether it is a row, and whether there is one."""
    places = torch.from_numpy(np.ascontiguousarray(places))[:, :, None]
    picked = lines.gather(1, places.clamp(min=0).expand(-1, -1, 3))
    return picked.unbind(1), places[:, :, 0] >= BOX_LINES, places != NONE


def _line_through(point: Tensor, ca: Tensor, cw: Tensor) -> Tensor:
    return torch.stack([ca, cw, -(ca * point[:, 0] + cw * point[:, 1])], dim=1)


def _least_slack(lines: Tensor, conflict: Any, answer: Tensor) -> Tensor:
    """The s at which three lines meet in a point, once the rows among them are loosened by s.

    Where fewer are to blame, fixed lines through the answer fill up, and have no say in s.
    """
    (first, second, third), is_row, given = _picked(lines, conflict)
    one = torch.ones_like(answer[:, 0])
    second = torch.where(given[:, 1], second, _line_through(answer, one, 0.0 * one))
    across = _line_through(answer, -second[:, 1].detach(), second[:, 0].detach())
    ca, cw, offset = torch.stack(
        [first, second, torch.where(given[:, 2], third, across)], 1
    ).unbind(2)
    shares = torch.linalg.cross(ca, cw)  # with these, the normals add up to zero
    return -(shares * offset).sum(dim=1) / (shares * is_row).sum(dim=1)


def _on_lines(
    lines: Tensor, active: Any, slack: Tensor, target: Tensor, weights: tuple[float, float]
) -> Tensor:
    """The input nearest to the target that lies on the active lines, as the crossing of two.

    With one, the other is the way from the target to it. With none, both run through the target.
    """
    (first, second), is_row, given = _picked(lines, active)
    one = torch.ones_like(slack)
    first = torch.where(given[:, 0], first, _line_through(target, one, 0.0 * one))
    way = _line_through(target, -first[:, 1] * weights[0], first[:, 0] * weights[1])
    second = torch.where(given[:, 1], second, way)
    ca, cw, offset = torch.stack([first, second], dim=1).unbind(2)
    (ca0, ca1), (cw0, cw1) = ca.unbind(1), cw.unbind(1)
    offset0, offset1 = (offset + slack[:, None] * is_row).unbind(1)
    crossing = torch.stack([cw0 * offset1 - cw1 * offset0, ca1 * offset0 - ca0 * offset1], dim=1)
    return crossing / (ca0 * cw1 - cw0 * ca1)[:, None]


def _is_float_tensor(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def _as_tensor(name: str, value: Any) -> Tensor:
    """On the CPU, in float64, and still in its graph."""
    try:
        if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            value = torch.stack([_as_tensor(name, item) for item in value])
        elif not isinstance(value, Tensor):
            value = torch.from_numpy(np.array(value, np.float64))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor of numbers, got {brief(value)}") from None
    value = value.cpu().double()
    if value.numel() and not value.detach().abs().max() < LARGEST_VALUE:
        place = (~(value.abs() < LARGEST_VALUE)).nonzero()[0].tolist()
        raise InputError(
            f"{name} must be finite and below {LARGEST_VALUE:g}, but at {place} it is "
            f"{value[tuple(place)].item()}"
        )
    return value


def _checked(robot: Robot, *given: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The state (B, 4), the request (B, 2), discs (1 or B, N, 3 or 5) and gains (1 or B, 1 or N, 2)."""
    state, asked, discs, gamma = map(_as_tensor, ("state", "asked", "discs", "gamma"), given)

    def refuse(name: str, value: Tensor, shapes: str) -> InputError:
        return InputError(f"{name} must have shape {shapes}, got {tuple(value.shape)}")

    if state.ndim != 2 or state.shape[1] != 4:
        raise refuse("state", state, "(B, 4)")
    if asked.shape != (count := len(state), 2):
        raise refuse("asked", asked, f"({count}, 2)")
    if (
        discs.ndim < 2
        or discs.shape[:-2] not in ((), (1,), (count,))
        or discs.shape[-1] not in (3, 5)
    ):
        raise refuse("discs", discs, f"({count}, N, 3), or ({count}, N, 5) with velocities")
    discs, each = discs[None] if discs.ndim == 2 else discs, discs.shape[-2]
    if gamma.shape not in ((2,), (1, 2), (count, 2), (1, each, 2), (count, each, 2)):
        raise refuse("gamma", gamma, f"({count}, 2), ({count}, {each}, 2) or (2,)")
    if (gamma <= 0.0).any():
        raise InputError("gamma must be positive; learn its logarithm, and pass the exponential")
    if (discs[:, :, 2] < 0.0).any():
        raise InputError("every disc's radius must be positive or zero")
    if robot.v_min == 0.0 and (state[:, 3] < -JITTER).any():
        raise InputError(
            "a speed is negative, but the robot drives forwards only; see Robot's v_min"
        )
    return state, asked, discs, gamma if gamma.ndim == 3 else gamma.reshape(-1, 1, 2)
