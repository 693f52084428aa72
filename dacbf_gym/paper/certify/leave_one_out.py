"""Proposition 2 on a case small enough to retrain once per row."""

from dataclasses import dataclass

import numpy as np
import torch

from dacbf_gym.arrays import Array
from dacbf_gym.learning.dataset import Dataset, generate
from dacbf_gym.learning.penn import Weights, forward, row_losses
from dacbf_gym.learning.recipes import Training
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.learning.tracin import influence
from dacbf_gym.learning.training import Checkpoint, standardised, train, with_weights


@dataclass(frozen=True)
class LeaveOneOut:
    """Per training row.

    Attributes:
        change: R(D) − R(D without the row), from real retraining.
        influence: τ_safety. The first-order prediction of `change` is its negative.
        bound: the paper's B Σ η² ‖∇ℓ‖² / 2 on the residual, with B = `hessian_norm`.
    """

    change: Array
    influence: Array
    bound: Array
    hessian_norm: float

    @property
    def residual(self) -> Array:
        return np.abs(self.change + self.influence)


def _pairs(tensors: list[torch.Tensor]) -> Weights:
    return list(zip(tensors[::2], tensors[1::2], strict=True))


def _losses(tensors: list[torch.Tensor], x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return row_losses(forward(_pairs(tensors), x.expand(len(tensors[0]), -1, -1)), y, "nll")


def _hessian_norm(checkpoint: Checkpoint, target: Dataset) -> float:
    """Of the target's mean loss, by power iteration."""
    tensors = [t.requires_grad_() for layer in checkpoint.weights() for t in layer]
    risk = _losses(tensors, *standardised(checkpoint.predictor, target)).mean()
    gradient, norm = torch.autograd.grad(risk, tensors, create_graph=True), torch.ones(())
    vector = [torch.ones_like(t) for t in tensors]
    for _ in range(30):
        product = torch.autograd.grad(gradient, tensors, vector, retain_graph=True)
        norm = torch.stack([part.norm() for part in product]).norm()
        vector = [part / norm for part in product]
    return float(norm)


def leave_one_out(
    sweep: Sweep, seed: int = 0, rows: int = 48, steps: int = 20, rate: float = 2e-5
) -> LeaveOneOut:
    """Fine-tune a small network by plain gradient descent on the summed NLL, with every step a
    checkpoint, as the proposition assumes; once with all rows and once without each."""
    data = generate(rows + 400, seed, sweep)
    training, target = data[:rows], data[rows:][data[rows:].unsafe()]
    warm_up = Training(loss="nll", steps=40, checkpoints=1, members=1, hidden=(16, 16))
    start = train(training, sweep.domain, warm_up, seed)[-1]
    x, y = (t.double() for t in standardised(start.predictor, training))
    # Copy 0 of the network sees every row, and copy i + 1 all but row i.
    tensors = [
        t.double().repeat(rows + 1, 1, 1).requires_grad_()
        for layer in start.weights()
        for t in layer
    ]
    present = 1.0 - torch.eye(rows + 1)[:, 1:]
    checkpoints = []
    for step in range(steps):
        snapshot = with_weights(start.predictor, _pairs([t[:1].float() for t in tensors]))
        checkpoints.append(Checkpoint(step, rate, 0.0, snapshot))
        gradients = torch.autograd.grad((_losses(tensors, x, y) * present).sum(), tensors)
        tensors = [
            (t - rate * g).detach().requires_grad_()
            for t, g in zip(tensors, gradients, strict=True)
        ]
    target_x, target_y = (t.double() for t in standardised(start.predictor, target))
    risks = _losses(tensors, target_x, target_y).mean(dim=1).detach().numpy()
    traced = influence(checkpoints, training, target, "nll")
    hessian = max(
        _hessian_norm(checkpoint, target) for checkpoint in checkpoints[:: max(steps // 4, 1)]
    )
    return LeaveOneOut(
        risks[0] - risks[1:], traced.safety, hessian * rate * traced.own / 2.0, hessian
    )
