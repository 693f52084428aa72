"""Training a PENN, with the checkpoints that TracIn needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dacbf_gym.adaptation.features import network_inputs
from dacbf_gym.adaptation.predictor import Domain, Predictor
from dacbf_gym.files.errors import InputError
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.penn import Weights, add_gradient, backward, initial_weights, views
from dacbf_gym.learning.recipes import Training


@dataclass(frozen=True)
class Checkpoint:
    """The predictor after `step` steps, and the mean learning rate and loss since the last one."""

    step: int
    learning_rate: float
    loss: float
    predictor: Predictor

    def weights(self, device: torch.device | str = "cpu") -> Weights:
        layers = self.predictor.layers
        return [(torch.tensor(w, device=device), torch.tensor(b, device=device)) for w, b in layers]


def pick_device(name: str) -> torch.device:
    """The torch device of that name, if it works here."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0][:200]
        raise InputError(f"device {name!r} is not available ({cause}); use cpu") from None
    return device


def standardised(
    predictor: Predictor, data: Dataset, device: torch.device | str = "cpu"
) -> tuple[Tensor, Tensor]:
    """The rows' inputs and labels, in the predictor's own units."""
    t = predictor.tensors
    inputs = network_inputs(predictor.features, data.situations, predictor.domain.robot_row)
    x, y = (
        (inputs - t["input_mean"]) / t["input_std"],
        (data.labels - t["label_mean"]) / t["label_std"],
    )
    return torch.tensor(x, dtype=torch.float32, device=device), torch.tensor(
        y, dtype=torch.float32, device=device
    )


def with_weights(predictor: Predictor, weights: Weights) -> Predictor:
    """`predictor` with a copy of these weights."""
    tensors = dict(predictor.tensors)
    for depth, layer in enumerate(weights):
        for name, tensor in zip(("weight", "bias"), layer, strict=True):
            tensors[f"{name}{depth}"] = tensor.detach().cpu().numpy().copy()
    return replace(predictor, tensors=tensors)


def _batches(rows: int, settings: Training, generator: torch.Generator) -> Iterator[Tensor]:
    """Row numbers (members, batch) for ever. Each member has its own order."""
    while True:
        orders = [torch.randperm(rows, generator=generator) for _ in range(settings.members)]
        yield from torch.stack(orders).tensor_split(-(-rows // settings.batch_size), dim=1)


def _rate(settings: Training, step: int) -> float:
    if not settings.anneal:
        return settings.learning_rate
    done = (step + 0.5) / settings.steps
    return settings.learning_rate * min(done / 0.03, 0.5 + 0.5 * math.cos(math.pi * done))


def train(
    data: Dataset,
    domain: Domain,
    settings: Training,
    seed: int = 0,
    device: str = "cpu",
    on_step: Callable[[], object] | None = None,
) -> list[Checkpoint]:
    """Train from scratch. The last checkpoint holds the final, not yet calibrated, predictor."""
    where, generator = pick_device(device), torch.Generator().manual_seed(seed)
    inputs = network_inputs(settings.features, data.situations, domain.robot_row)
    scales = {}
    for name, values in (("input", inputs), ("label", data.labels)):
        spread = values.std(axis=0)
        scales[f"{name}_mean"] = values.mean(axis=0).astype(np.float32)
        scales[f"{name}_std"] = np.where(spread > 1e-6, spread, 1.0).astype(np.float32)
    blank = Predictor(scales, settings.features, domain)
    x, y = standardised(blank, data, where)

    start = initial_weights((x.shape[1], *settings.hidden, 4), settings.members, generator)
    flat = torch.cat([tensor.ravel() for layer in start for tensor in layer]).to(where)
    flat.grad = torch.zeros_like(flat)
    weights, gradient = views(flat, start), views(flat.grad, start)
    optimiser = torch.optim.Adam([flat], fused=True)
    due = {
        math.ceil(settings.steps * (k + 1) / settings.checkpoints)
        for k in range(settings.checkpoints)
    }
    checkpoints: list[Checkpoint] = []
    rates, losses = [], []
    for step, rows in zip(
        range(settings.steps), _batches(len(x), settings, generator), strict=False
    ):
        optimiser.param_groups[0]["lr"] = _rate(settings, step)
        batch = [t.index_select(0, rows.to(where).ravel()).unflatten(0, rows.shape) for t in (x, y)]
        loss, factors = backward(weights, batch[0], batch[1], settings.loss)
        flat.grad.zero_()
        add_gradient(gradient, factors, 1.0 / rows.numel())
        optimiser.step()
        rates.append(_rate(settings, step))
        losses.append(loss.mean().item())
        if on_step:
            on_step()
        if step + 1 in due:
            if not math.isfinite(losses[-1]):
                raise InputError("training diverged; lower the learning rate or check the labels")
            predictor = with_weights(blank, weights)
            checkpoints.append(
                Checkpoint(step + 1, float(np.mean(rates)), float(np.mean(losses)), predictor)
            )
            rates, losses = [], []
    return checkpoints
