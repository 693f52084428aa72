"""TracIn without per-row gradients.

A row's gradient in a linear layer is the outer product of the layer's input a and its output
gradient δ. So its inner product with a fixed gradient (G, g) is (aG + g) · δ, and its squared norm
is (‖a‖² + 1) ‖δ‖². Time is linear in the rows, and memory beyond the rows themselves is constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.penn import Weights, add_gradient, backward
from dacbf_gym.learning.training import Checkpoint, pick_device, standardised, weights_of

_BLOCK = 384  # rows at a time: small enough to stay in the processor's cache
_MOST_TRACED = 1000  # trusted rows in `pull`, whose cost is cubic in them
_DAMPINGS = (0.3, 1.0, 3.0, 10.0)


@dataclass(frozen=True)
class Influence:
    """Per training row, summed over members and checkpoints k.

    Attributes:
        safety: τ_safety = Σ η_k ⟨∇ℓ(row), mean ∇ℓ(target)⟩. Positive means that the row helps.
        own: τ_self = Σ η_k ‖∇ℓ(row)‖².
    """

    safety: Array
    own: Array


def _mean_gradient(weights: Weights, x: Tensor, y: Tensor, loss: str) -> Weights:
    mean = [(torch.zeros_like(w), torch.zeros_like(b)) for w, b in weights]
    for block_x, block_y in zip(x.split(_BLOCK), y.split(_BLOCK), strict=True):
        add_gradient(mean, backward(weights, block_x, block_y, loss)[1], 1.0 / len(x))
    return mean


def _block_scores(
    weights: Weights, mean: Weights, x: Tensor, y: Tensor, loss: str, relative: bool
) -> Tensor:
    """Shape (2, n): the inner product with `mean`, and the squared norm."""
    aligned, size, at_output = x.new_zeros(3, len(weights[0][0]), len(x))
    for depth, a, delta in backward(weights, x, y, loss)[1]:
        squared = torch.linalg.vector_norm(delta, dim=-1).square_()
        if depth == len(weights) - 1:
            at_output = delta[..., :2].square().sum(dim=-1)
        aligned += torch.baddbmm(mean[depth][1], a, mean[depth][0]).mul_(delta).sum(dim=-1)
        size += torch.linalg.vector_norm(a, dim=-1).square_().add_(1.0).mul_(squared)
    if relative:
        aligned, size = aligned * (at_output / size.clamp_min(1e-30)).sqrt(), at_output
    return torch.stack([aligned.sum(dim=0), size.sum(dim=0)])


def influence(
    checkpoints: Sequence[Checkpoint],
    rows: Dataset,
    target: Dataset,
    loss: str,
    relative: bool = False,
    device: str = "cpu",
) -> Influence:
    """Score `rows` against `target`, tracing the gradients of `loss` ("squared" or "nll").

    With `relative`, each row's gradient is rescaled to the length of its part at the predicted means. A
    gradient is the row's error times the network's sensitivity there, and the sensitivity is
    largest at the edge of safety. Plain TracIn therefore takes the most informative rows for
    faulty ones. Rescaled, τ_self measures the error alone, and τ_safety keeps its sign.
    """
    where = pick_device(device)
    x, y = standardised(checkpoints[-1].predictor, rows, where)
    targets = standardised(checkpoints[-1].predictor, target, where)
    scores = x.new_zeros(2, len(x))
    for checkpoint in checkpoints:
        weights = checkpoint.weights(where)
        mean = _mean_gradient(weights, *targets, loss)
        for first in range(0, len(x), _BLOCK):
            block = slice(first, first + _BLOCK)
            found = _block_scores(weights, mean, x[block], y[block], loss, relative)
            scores[:, block] += checkpoint.learning_rate * found
    safety, own = scores.cpu().numpy().astype(np.float64)
    return Influence(safety, own)


def _unit_step(weights: Weights, x: Tensor, y: Tensor, step: Weights) -> Array:
    """Per row, the inner product of `step` with the unit gradient of its predicted Φ."""
    parts = [
        _block_scores(weights, step, block_x, block_y, "prediction", False)
        for block_x, block_y in zip(x.split(_BLOCK), y.split(_BLOCK), strict=True)
    ]
    aligned, size = torch.cat(parts, dim=1)
    return (aligned / size.sqrt()).cpu().numpy().astype(np.float64)


def pull(
    predictor: Predictor, rows: Dataset, trusted: Dataset, device: str = "cpu"
) -> tuple[Array, Array]:
    """How far the trusted rows pull the predicted Φ: at each of `rows`, and at each of themselves.

    With J the unit gradient of the predicted Φ and e the error, the pull on a row is

        d = J(row) · (Jₜᵀ Jₜ + λ)⁻¹ Jₜᵀ eₜ = J(row) · Jₜᵀ (Jₜ Jₜᵀ + λ)⁻¹ eₜ

    over the trusted rows t, so e · d is τ_safety for the squared error at this checkpoint. The
    inverse is a damped Gauss-Newton preconditioner: without it, a few directions that all rows
    share drown what is local. The pull on a trusted row leaves that row out, and λ is the one with
    which those pulls best predict the errors. If none helps, all pulls are zero.
    """
    where = pick_device(device)
    weights, error = weights_of(predictor, where), trusted.labels[:, 0]
    error = error - predictor.predict(trusted.situations)[0][:, 0]
    x, y = standardised(predictor, trusted, where)
    traced = np.random.default_rng(0).permutation(len(x))[:_MOST_TRACED]
    factors = list(backward(weights, x[traced], y[traced], "prediction")[1])
    gram = x.new_zeros(len(traced), len(traced))
    for _, a, delta in factors:
        gram += ((a @ a.mT).add_(1.0).mul_(delta @ delta.mT)).sum(dim=0)
    lengths = gram.diagonal().sqrt()
    values, vectors = np.linalg.eigh((gram / lengths / lengths[:, None]).cpu().double().numpy())

    # Each option is the weight of every traced row's gradient, and its error when it is left out.
    options = [(np.zeros(len(traced)), error[traced])]
    for damping in _DAMPINGS:
        shares = vectors @ (vectors.T @ error[traced] / (values + damping))
        options.append((shares, shares / (vectors**2 @ (1.0 / (values + damping)))))
    shares, left = min(options, key=lambda option: float(option[1] @ option[1]))

    scale = (x.new_tensor(shares) / lengths)[:, None]
    step = [(torch.zeros_like(w), torch.zeros_like(b)) for w, b in weights]
    add_gradient(step, ((depth, a, delta * scale) for depth, a, delta in factors), 1.0)
    at_trusted = _unit_step(weights, x, y, step)
    at_trusted[traced] = error[traced] - left
    return _unit_step(weights, *standardised(predictor, rows, where), step), at_trusted
