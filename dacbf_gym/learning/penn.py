"""The probabilistic ensemble in torch. All members run as one batched matrix product."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dacbf_gym.adaptation.predictor import LOG_STD_RANGE
from dacbf_gym.arrays import Floats32

STUDENT_FREEDOM = 3.0
"""The degrees of freedom of the "student-t" loss."""
Weights = list[tuple[Tensor, Tensor]]
"""Per layer: weight (members, in, out) and bias (members, 1, out)."""
Factors = tuple[int, Tensor, Tensor]
"""A layer's depth, inputs a and output gradients δ. A row's gradient there is a ⊗ δ, and δ."""


def initial_weights(sizes: Iterable[int], members: int, rng: np.random.Generator) -> Floats32:
    """Shape (members, parameters). Uniform in ±1/√fan_in, like `torch.nn.Linear`."""
    layers = [rng.uniform(-1, 1, (members, m * n + n)) / math.sqrt(m) for m, n in pairwise(sizes)]
    return np.hstack(layers).astype(np.float32)


def forward(weights: Weights, x: Tensor, inputs: list[Tensor] | None = None) -> Tensor:
    """Raw outputs (members, n, 4) for x (members, n, k). `inputs` collects each layer's input."""
    for depth, (weight, bias) in enumerate(weights):
        x = torch.relu_(x) if depth else x
        if inputs is not None:
            inputs.append(x)
        x = torch.baddbmm(bias, x, weight)
    return x


def row_losses(outputs: Tensor, labels: Tensor, kind: str) -> Tensor:
    """Each row's loss, shape (members, n), against standardised labels (..., n, 2).

    The kind "prediction" is the predicted Φ itself, for the gradient of that. With several heads
    of four outputs each, further columns of `labels` weigh each head's loss.
    """
    if labels.shape[-1] > 2:
        heads = row_losses(outputs.unflatten(-1, (-1, 4)), labels[..., None, :2], kind)
        return (heads * labels[..., 2:]).sum(dim=-1)
    if kind == "prediction":
        return outputs[..., 0]
    error = outputs[..., :2] - labels
    if kind == "squared":
        return error[..., 0] ** 2
    low, high = LOG_STD_RANGE
    log_std = low + (high - low) * torch.sigmoid(outputs[..., 2:])
    std = torch.exp(log_std)
    misfit = 0.5 * (error / std) ** 2
    if kind == "student-t":
        misfit = 0.5 * (STUDENT_FREEDOM + 1.0) * torch.log1p(2.0 * misfit / STUDENT_FREEDOM)
    nll = misfit + log_std
    return (nll if kind == "nll" else nll * std.detach()).sum(dim=-1)


def backward(
    weights: Weights, x: Tensor, labels: Tensor, loss: str
) -> tuple[Tensor, Iterator[Factors]]:
    """The rows' losses, and the factors of each row's own gradient.

    Attribution needs the factors. Training sums them, which is also faster than autograd.
    """
    inputs: list[Tensor] = []
    outputs = forward(weights, x.expand(len(weights[0][0]), -1, -1), inputs).requires_grad_()
    losses = row_losses(outputs, labels, loss)
    (at_output,) = torch.autograd.grad(losses.sum(), outputs)

    def factors(delta: Tensor) -> Iterator[Factors]:
        for depth in reversed(range(len(weights))):
            yield depth, inputs[depth], delta
            if depth:
                delta = torch.ops.aten.threshold_backward(
                    torch.bmm(delta, weights[depth][0].mT), inputs[depth], 0
                )

    return losses.detach(), factors(at_output)


def add_gradient(total: Weights, factors: Iterator[Factors], scale: float) -> None:
    """Add `scale` times the rows' summed gradient to `total`."""
    for depth, a, delta in factors:
        total[depth][0].baddbmm_(a.mT, delta, alpha=scale)
        total[depth][1].add_(delta.sum(dim=1, keepdim=True), alpha=scale)


def views(flat: Tensor, sizes: Iterable[int]) -> Weights:
    """`flat` (members, parameters), cut into the weights and biases of layers of these widths."""
    shapes = [(rows, int(n)) for m, n in pairwise(sizes) for rows in (int(m), 1)]
    parts = [
        part.unflatten(1, shape)
        for part, shape in zip(flat.split([m * n for m, n in shapes], 1), shapes, strict=True)
    ]
    return list(zip(parts[::2], parts[1::2], strict=True))
