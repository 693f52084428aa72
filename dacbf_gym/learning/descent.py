"""Adam's steps on a PENN: compiled for the processor, and in torch for other devices.

The networks are so small that torch spends most of a step on calling its operations. The compiled
loop does the same arithmetic without that cost, and a test holds the two together.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray

from dacbf_gym.adaptation.predictor import LOG_STD_RANGE
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.learning.penn import STUDENT_FREEDOM, add_gradient, backward, views

LOSSES = ("nll", "beta-nll", "student-t")
_BETA1, _BETA2, _EPSILON = 0.9, 0.999, 1e-8
(_LOW, _HIGH), _FREEDOM = LOG_STD_RANGE, STUDENT_FREEDOM
Rows = NDArray[np.int64]
f32 = np.float32


def _compiled(function: Callable[..., Any]) -> Any:
    """Not `jit.kernel.entry`, under which code can neither allocate nor call BLAS."""
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})(
        function
    )
    # Where nowhere is writable, every process compiles; with the compiler off, there is no cache.
    with contextlib.suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
    return compiled


@_compiled
def _output_gradient(out: Floats32, y: Floats32, rows: Rows, loss: int, delta: Floats32) -> float:
    """The mean of `penn.row_losses` over a batch. Its gradient at the outputs goes to `delta`."""
    total = 0.0
    for i in range(len(rows)):
        for head in range(out.shape[1] // 4):
            share = y[rows[i], 2 + head] if y.shape[1] > 2 else f32(1.0)
            for k in range(2):
                at = 4 * head + k
                squashed = 1.0 / (1.0 + math.exp(-out[i, at + 2]))
                log_std = _LOW + (_HIGH - _LOW) * squashed
                std = math.exp(f32(log_std))
                z = (out[i, at] - y[rows[i], k]) / std
                value, pull = 0.5 * z * z, z
                if loss == 2:
                    value = 0.5 * (_FREEDOM + 1.0) * math.log(f32(1.0 + z * z / _FREEDOM))
                    pull = (_FREEDOM + 1.0) * z / (_FREEDOM + z * z)
                weight = share * (std if loss else 1.0) / len(rows)
                total += weight * (value + log_std)
                delta[i, at] = weight * pull / std
                delta[i, at + 2] = weight * (1.0 - pull * z) * (log_std - _LOW) * (1.0 - squashed)
    return total


@_compiled
def _member_steps(
    state: Floats32,
    sizes: Rows,
    x: Floats32,
    y: Floats32,
    batches: Rows,
    rates: Array,
    done: int,
    loss: int,
    clip: float,
) -> float:
    """Train one member, whose weights and two moments are the rows of `state`."""
    flat, first, second = state[0], state[1], state[2]
    gradient, count, layers = np.zeros_like(flat), batches.shape[1], len(sizes) - 1
    values = [np.empty((count, size), f32) for size in sizes]
    deltas = [np.empty((count, size), f32) for size in sizes]
    total = 0.0
    for step in range(len(batches)):
        rows, inputs, at = batches[step], values[0], 0
        for i in range(count):
            for j in range(sizes[0]):
                inputs[i, j] = x[rows[i], j]
        for depth in range(layers):
            m, n, out = sizes[depth], sizes[depth + 1], values[depth + 1]
            np.dot(values[depth], flat[at : at + m * n].reshape(m, n), out)
            bias = flat[at + m * n : at + m * n + n]
            floor = f32(0.0 if depth < layers - 1 else -np.inf)
            for i in range(count):
                for j in range(n):
                    value = out[i, j] + bias[j]
                    out[i, j] = floor if value < floor else value
            at += m * n + n
        total += _output_gradient(values[layers], y, rows, loss, deltas[layers])
        for depth in range(layers - 1, -1, -1):
            m, n, delta = sizes[depth], sizes[depth + 1], deltas[depth + 1]
            at -= m * n + n
            np.dot(values[depth].T, delta, gradient[at : at + m * n].reshape(m, n))
            bias = gradient[at + m * n : at + m * n + n]
            bias[:] = 0.0
            for i in range(count):
                for j in range(n):
                    bias[j] += delta[i, j]
            if depth:
                np.dot(delta, flat[at : at + m * n].reshape(m, n).T, deltas[depth])
                below, active = deltas[depth].ravel(), values[depth].ravel()
                for i in range(len(below)):
                    below[i] = below[i] if active[i] > 0.0 else f32(0.0)
        age = done + step + 1.0
        rate, unbias = f32(rates[step] / (1.0 - _BETA1**age)), f32(1.0 / (1.0 - _BETA2**age))
        scale = f32(min(1.0, clip / (math.sqrt(np.dot(gradient, gradient)) + 1e-6)))
        for i in range(len(flat)):
            # The offset keeps a dead unit's moments from decaying into slow, denormal numbers.
            g = scale * gradient[i] + f32(1e-15)
            first[i] += f32(1.0 - _BETA1) * (g - first[i])
            second[i] += f32(1.0 - _BETA2) * (g * g - second[i])
            flat[i] -= rate * first[i] / (np.sqrt(unbias * second[i]) + f32(_EPSILON))
    return total / len(batches)


class CompiledDescent:
    """Adam from the weights `flat` (members, parameters), each member's gradient cut to `clip`.

    `sizes` are the layers' widths, and x (n, k) and y (n, 2) the standardised rows. A network with
    several heads has four outputs for each, and y then a further column for each; see `row_losses`.
    """

    def __init__(
        self, flat: Floats32, sizes: Rows, x: Floats32, y: Floats32, loss: str, clip: float
    ) -> None:
        self._state = np.stack([flat, np.zeros_like(flat), np.zeros_like(flat)], axis=1)
        self._problem, self._settings = (sizes, x, y), (LOSSES.index(loss), float(clip))
        self._done = 0

    @property
    def flat(self) -> Floats32:
        return self._state[:, 0]

    def share(self, shares: Array) -> None:
        """Set how much each row teaches each head, shape (n, heads)."""
        self._problem[2][:, 2:] = shares

    def run(self, batches: Rows, rates: Array) -> float:
        """A step per rate, on the rows `batches` (members, steps, batch). Gives the mean loss."""
        losses = [
            _member_steps(state, *self._problem, rows, rates, self._done, *self._settings)
            for state, rows in zip(self._state, batches, strict=True)
        ]
        self._done += len(rates)
        return float(np.mean(losses))


class TorchDescent:
    """The same as `CompiledDescent`, on any torch device."""

    def __init__(
        self,
        flat: Floats32,
        sizes: Rows,
        x: Floats32,
        y: Floats32,
        loss: str,
        clip: float,
        device: torch.device,
    ) -> None:
        self._flat, self._x, self._y = (torch.tensor(a, device=device) for a in (flat, x, y))
        self._flat.grad = self._total = torch.zeros_like(self._flat)
        self._weights, self._gradient = views(self._flat, sizes), views(self._total, sizes)
        self._adam = torch.optim.Adam([self._flat], 0.0, (_BETA1, _BETA2), _EPSILON)
        self._loss, self._clip = loss, clip

    @property
    def flat(self) -> Floats32:
        return self._flat.cpu().numpy()

    def share(self, shares: Array) -> None:
        self._y[:, 2:] = self._y.new_tensor(shares)

    def run(self, batches: Rows, rates: Array) -> float:
        total = self._x.new_zeros(())
        for rows, rate in zip(
            torch.tensor(batches, device=self._x.device).unbind(1), rates, strict=True
        ):
            losses, factors = backward(self._weights, self._x[rows], self._y[rows], self._loss)
            self._total.zero_()
            add_gradient(self._gradient, factors, 1.0 / rows.shape[1])
            length = self._total.norm(dim=1, keepdim=True)
            self._total *= (self._clip / (length + 1e-6)).clamp_max(1.0)
            self._adam.param_groups[0]["lr"] = float(rate)
            self._adam.step()
            total += losses.mean()
        return total.item() / len(rates)
