"""Training a PENN, with the checkpoints that TracIn needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dacbf_gym.adaptation.features import network_inputs
from dacbf_gym.adaptation.predictor import Domain, Predictor
from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.descent import CompiledDescent, Rows, TorchDescent
from dacbf_gym.learning.penn import Weights, initial_weights, views
from dacbf_gym.learning.recipes import Training

_AT_ONCE = 250  # steps between two chances to show progress and to notice Ctrl-C


@dataclass(frozen=True)
class Checkpoint:
    """The predictor after `step` steps, and the mean learning rate and loss since the last one."""

    step: int
    learning_rate: float
    loss: float
    predictor: Predictor

    def weights(self, device: torch.device | str = "cpu") -> Weights:
        return weights_of(self.predictor, device)


def weights_of(predictor: Predictor, device: torch.device | str = "cpu") -> Weights:
    """A copy of the predictor's weights on that device."""
    layers = predictor.layers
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


class _Batches:
    """One member's row numbers, in shuffled passes over the `rows`."""

    def __init__(self, rows: Rows, size: int, rng: np.random.Generator) -> None:
        self._rows, self._left, self._size, self._rng = rows, rows[:0], size, rng

    def take(self, steps: int) -> Rows:
        """Shape (steps, batch)."""
        wanted = steps * self._size
        passes = math.ceil((wanted - len(self._left)) / len(self._rows))
        fresh = [self._rng.permutation(self._rows) for _ in range(passes)]
        order = np.concatenate([self._left, *fresh])
        self._left = order[wanted:]
        return order[:wanted].reshape(steps, self._size)


def learning_rates(settings: Training) -> Array:
    """The learning rate of each step."""
    if not settings.anneal:
        return np.full(settings.steps, float(settings.learning_rate))
    done = (np.arange(settings.steps) + 0.5) / settings.steps
    warm_up = max(0.03, min(20 / settings.steps, 0.3))
    return settings.learning_rate * np.minimum(done / warm_up, 0.5 + 0.5 * np.cos(np.pi * done))


def untrained(data: Dataset, domain: Domain, settings: Training, seed: int = 0) -> Predictor:
    """Random weights, and the scales of the inputs and labels of `data`."""
    inputs = network_inputs(settings.features, data.situations, domain.robot_row)
    scales = {}
    for name, values in (("input", inputs), ("label", data.labels)):
        spread = values.std(axis=0)
        scales[f"{name}_mean"] = values.mean(axis=0).astype(np.float32)
        scales[f"{name}_std"] = np.where(spread > 1e-6, spread, 1.0).astype(np.float32)
    sizes = (inputs.shape[1], *settings.hidden, 4)
    flat = initial_weights(sizes, settings.members, np.random.default_rng([seed, 2]))
    return with_weights(
        Predictor(scales, settings.features, domain), views(torch.from_numpy(flat), sizes)
    )


class Trainer:
    """A training from the weights and scales of `start`, which can pause and go on.

    With `heads`, the last layer is repeated that often, and `teach` says which rows each copy
    learns from.
    """

    def __init__(
        self,
        data: Dataset,
        start: Predictor,
        settings: Training,
        seed: int = 0,
        device: str = "cpu",
        on_step: Callable[[], object] | None = None,
        heads: int = 1,
    ) -> None:
        where, layers = pick_device(device), start.layers
        x, y = (tensor.numpy() for tensor in standardised(start, data))
        if heads > 1:
            layers[-1] = np.tile(layers[-1][0], heads), np.tile(layers[-1][1], heads)
            y = np.pad(y, ((0, 0), (0, heads)), constant_values=1.0)
        sizes = np.array([x.shape[1], *(bias.shape[-1] for _, bias in layers)])
        flat = np.hstack([part.reshape(len(part), -1) for layer in layers for part in layer])
        problem = flat, sizes, np.ascontiguousarray(x), np.ascontiguousarray(y)
        self._descent = (
            CompiledDescent(*problem, settings.loss, settings.clip or math.inf)
            if where.type == "cpu"
            else TorchDescent(*problem, settings.loss, settings.clip or math.inf, where)
        )
        rng, batch = np.random.default_rng([seed, 3]), min(settings.batch_size, len(x))
        self._orders = [_Batches(np.arange(len(x)), batch, rng) for _ in flat]
        self._start, self._sizes, self._on_step = start, sizes, on_step

    def teach(self, shares: Array) -> None:
        """Set how much each row teaches each head, shape (n, heads)."""
        self._descent.share(shares)

    def advance(self, rates: Array) -> float:
        """Take a step at each of the learning `rates`. Gives the mean loss."""
        loss = 0.0
        for part in np.array_split(rates, math.ceil(len(rates) / _AT_ONCE)):
            batches = np.stack([order.take(len(part)) for order in self._orders])
            loss += self._descent.run(batches, part) * len(part) / len(rates)
            if self._on_step:
                for _ in part:
                    self._on_step()
        if not (math.isfinite(loss) and np.isfinite(self._descent.flat).all()):
            raise InputError("training diverged; lower the learning rate or check the labels")
        return loss

    def predictor(self, head: int = 0) -> Predictor:
        """A copy of the network as it is now, with one head."""
        *hidden, (weight, bias) = views(torch.from_numpy(self._descent.flat), self._sizes)
        own = slice(4 * head, 4 * head + 4)
        return with_weights(self._start, [*hidden, (weight[..., own], bias[..., own])])


def train(
    data: Dataset,
    domain: Domain,
    settings: Training,
    seed: int = 0,
    device: str = "cpu",
    on_step: Callable[[], object] | None = None,
    start: Predictor | None = None,
) -> list[Checkpoint]:
    """Train from scratch, or go on from the weights and scales of `start`.

    The last checkpoint holds the final, not yet calibrated, predictor.
    """
    start = start or untrained(data, domain, settings, seed)
    trainer, rates = Trainer(data, start, settings, seed, device, on_step), learning_rates(settings)
    due = {
        math.ceil(settings.steps * k / settings.checkpoints)
        for k in range(settings.checkpoints + 1)
    }
    checkpoints = []
    for first, last in pairwise(sorted(due)):
        loss, rate = trainer.advance(rates[first:last]), float(rates[first:last].mean())
        checkpoints.append(Checkpoint(last, rate, loss, trainer.predictor()))
    return checkpoints
