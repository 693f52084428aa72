"""`CBFLayer` against the filter, and its gradients against finite differences."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from dacbf_gym import InputError, Robot, SafetyFilter
from dacbf_gym.nn import CBFLayer

ONE = [(0.0, 0.0, 0.0, 0.9)], [(0.5, 0.1)], [[(2.4, 0.3, 0.4)]], [(1.0, 1.0)]


def problems(seed, count, robot, width=3, awkward=False):
    """Crowded, so that many are infeasible or start inside a disc. `awkward` ones lie on a coarse
    grid, with ties, repeated discs, standing robots, and requests on the limits."""
    rng = np.random.default_rng(seed)
    state = rng.uniform((-0.3, -0.3, -3, robot.v_min), (0.3, 0.3, 3, robot.v_max), (count, 4))
    asked = rng.uniform(-1.2, 1.2, (count, 2)) * (robot.a_max, robot.w_max)
    discs = rng.uniform((-3, -3, 0.1, -0.5, -0.5), (3, 3, 0.5, 0.5, 0.5), (count, 6, 5))
    gamma = np.exp(rng.uniform(-1.5, 2.0, (count, 6, 2)))
    if awkward:
        state, asked, gamma = (np.round(2 * x) / 2 for x in (state, asked, gamma + 0.3))
        state[:, 2] = rng.integers(-1, 3, count) * np.pi / 2
        state[:, 3] = state[:, 3].clip(robot.v_min, robot.v_max)
        discs[:, :, :2], discs[:, :, 2] = np.round(discs[:, :, :2] / 1.5), 0.22
    return state, asked, discs[:, :, :width].copy(), gamma


@pytest.mark.parametrize("awkward", [False, True])
@pytest.mark.parametrize(
    ("robot", "width", "options"),
    [
        (Robot(), 3, {}),
        (Robot(0.2, 2.0, 1.5, 1.5), 5, {"weights": (1.0, 1.0), "margin": 0.05}),
        (Robot(v_min=-0.5), 3, {}),
    ],
)
def test_it_agrees_with_the_filter(robot, width, options, awkward, count=600):
    batch = problems(0, count, robot, width, awkward)
    traced = [torch.tensor(x, requires_grad=True) for x in batch]
    control, feasible, violation = CBFLayer(robot, 0.1, **options).solve(*traced)
    safety = SafetyFilter.fixed(robot, 1.0, 0.1, shield=False, steer_assist=False, **options)
    results = [safety(*each[:3], gamma=each[3]) for each in zip(*batch, strict=True)]
    assert control.detach().numpy() == pytest.approx(
        np.array([r.control for r in results]), abs=1e-6
    )
    assert feasible.tolist() == [r.feasible for r in results] == (violation <= 0.0).tolist()
    assert 0.1 < feasible.double().mean() < 0.9
    assert sum(r.feasible and r.intervened for r in results) > count / 30
    (control.sum() + violation.sum()).backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in traced)


@pytest.mark.parametrize(("robot", "width"), [(Robot(), 3), (Robot(v_min=-0.5, w_max=2.0), 5)])
def test_gradients(robot, width):
    """On problems of each kind: by whether they are feasible, and by how many inputs are on a limit."""
    layer, batch = CBFLayer(robot), [torch.tensor(x) for x in problems(1, 2000, robot, width)]
    control, feasible, _ = layer.solve(*batch)
    limits = torch.tensor([robot.a_max, robot.w_max], dtype=torch.float64)
    changed = (control - batch[1].clamp(-limits, limits)).abs().sum(dim=1) > 1e-6
    kinds = (3 * feasible + (control.abs() > limits - 1e-9).sum(dim=1)).where(changed, 6)
    assert set(kinds.tolist()) >= {0, 1, 2, 3, 4, 6}
    chosen = torch.cat([(kinds == kind).nonzero()[:12, 0] for kind in range(7)])
    fixed = [x[chosen] for x in batch]
    shifts = [torch.zeros_like(x[0], requires_grad=True) for x in fixed]

    def solved(*shifts):  # one shift for all problems, so that each difference checks them all
        control, _, violation = layer.solve(*(x + s for x, s in zip(fixed, shifts, strict=True)))
        return control, violation

    assert gradcheck(solved, shifts)
    assert gradgradcheck(solved, shifts, fast_mode=True)


def test_an_infeasible_problem_has_a_gradient_through_its_violation_alone():
    gamma = torch.tensor([1.0, 1.0], dtype=torch.float64, requires_grad=True)
    control, feasible, violation = CBFLayer().solve(
        [(0, 0, 0, 1)], [(0.5, 0)], [(1.5, 0, 0.4)], gamma
    )
    h = 1.5**2 - 1.01 * 0.7**2  # ψ = 2 v² − 3 a − 3 (γ0 + γ1) v + γ0 γ1 h
    assert control.tolist() == [[-0.5, 0.0]] and not feasible.item()
    assert violation.item() == pytest.approx(-(2 + 1.5 - 6 + h))
    assert not torch.autograd.grad(control.sum(), gamma, retain_graph=True)[0].any()
    assert torch.autograd.grad(violation, gamma)[0].tolist() == pytest.approx([3 - h] * 2)


def test_shapes_and_number_types():
    layer, (state, asked, discs, gamma) = CBFLayer(), map(torch.tensor, ONE)
    expected = layer(state, asked, discs, gamma)
    assert expected.dtype == torch.float32 and not expected.allclose(asked)
    padded = torch.cat([discs, torch.tensor([[(1e4, 0.0, 0.0)]])], dim=1)
    for others in (
        (discs[0], gamma[0]),
        (padded, gamma),
        (discs, gamma[None]),
        (discs, [*gamma[0]]),
    ):
        assert layer(state, asked, *others).allclose(expected)
    assert layer(state, asked, discs[:, :0], gamma).equal(asked)
    assert layer(state[:0], asked[:0], discs[:0], gamma[:0]).shape == (0, 2)
    assert layer(state.expand(3, 4), asked.expand(3, 2), discs[0], gamma[0]).allclose(expected)


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (0, (0, 0, 0, 1), r"state must have shape \(B, 4\)"),
        (0, [(0, 0, 0, -1)], "forwards only"),
        (1, [(np.nan, 0)], r"asked must be finite .* \[0, 0\]"),
        (1, [(0, 0)] * 2, r"asked must have shape \(1, 2\)"),
        (2, [[(1, 1)]], "discs must have shape"),
        (2, [[(1, 1, -1)]], "radius"),
        (2, "disc", "tensor of numbers"),
        (3, [(1, 0)], "positive"),
        (3, [[(1, 1)] * 2], "gamma must have shape"),
    ],
)
def test_bad_input_is_named(place, value, cause):
    with pytest.raises(InputError, match=cause):
        CBFLayer()(*ONE[:place], value, *ONE[place + 1 :])
