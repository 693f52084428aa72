"""The probabilistic ensemble in torch. All members run as one batched matrix product."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from dacbf_gym.adaptation.predictor import LOG_STD_RANGE

Weights = list[tuple[Tensor, Tensor]]
"""Per layer: weight (members, in, out) and bias (members, 1, out)."""
Factors = tuple[int, Tensor, Tensor]
"""A layer's depth, inputs a and output gradients δ. A row's gradient there is a ⊗ δ, and δ."""


def initial_weights(sizes: Sequence[int], members: int, generator: torch.Generator) -> Weights:
    """Uniform in ±1/√fan_in, like `torch.nn.Linear`, but without touching the global seed."""

    def uniform(fan_in: int, *shape: int) -> Tensor:
        return (2.0 * torch.rand(members, *shape, generator=generator) - 1.0) / math.sqrt(fan_in)

    return [(uniform(m, m, n), uniform(m, 1, n)) for m, n in pairwise(sizes)]


def forward(weights: Weights, x: Tensor, inputs: list[Tensor] | None = None) -> Tensor:
    """Raw outputs (members, n, 4) for x (members, n, k). `inputs` collects each layer's input."""
    for depth, (weight, bias) in enumerate(weights):
        x = torch.relu_(x) if depth else x
        if inputs is not None:
            inputs.append(x)
        x = torch.baddbmm(bias, x, weight)
    return x


def row_losses(outputs: Tensor, labels: Tensor, kind: str) -> Tensor:
    """Each row's loss, shape (members, n), against standardised labels (..., n, 2)."""
    error = outputs[..., :2] - labels
    if kind == "squared":
        return error[..., 0] ** 2
    low, high = LOG_STD_RANGE
    log_std = low + (high - low) * torch.sigmoid(outputs[..., 2:])
    std = torch.exp(log_std)
    nll = 0.5 * (error / std) ** 2 + log_std
    return (nll * std.detach() if kind == "beta-nll" else nll).sum(dim=-1)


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


def views(flat: Tensor, like: Weights) -> Weights:
    """`flat`, cut into the shapes of `like`."""
    shapes = [tensor.shape for layer in like for tensor in layer]
    parts = [
        part.view(shape)
        for part, shape in zip(flat.split([s.numel() for s in shapes]), shapes, strict=True)
    ]
    return list(zip(parts[::2], parts[1::2], strict=True))
