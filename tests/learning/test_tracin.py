from dataclasses import replace

import numpy as np
import pytest
import torch

from dacbf_gym.learning.dataset import generate
from dacbf_gym.learning.descent import LOSSES, CompiledDescent, TorchDescent
from dacbf_gym.learning.penn import add_gradient, backward, forward, initial_weights, row_losses
from dacbf_gym.learning.recipes import Training
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.learning.tracin import influence, pull
from dacbf_gym.learning.training import standardised, train

SMALL = Training(steps=40, batch_size=32, checkpoints=2, members=2, hidden=(12, 8))


@pytest.fixture(scope="module")
def case():
    data = generate(640)
    return train(data[:600], Sweep().domain, SMALL), data[:40], data[40:]


def by_autograd(checkpoint, data, loss):
    """Each row's gradient, as (rows, members, parameters), and its part at the predicted means."""
    weights = [(w.requires_grad_(), b.requires_grad_()) for w, b in checkpoint.weights()]
    x, y = standardised(checkpoint.predictor, data)
    losses = row_losses(forward(weights, x.expand(2, -1, -1)), y, loss).sum(dim=0)
    flat = [t for layer in weights for t in layer]
    rows = [
        torch.cat([g.flatten(1) for g in torch.autograd.grad(one, flat, retain_graph=True)], 1)
        for one in losses
    ]
    return torch.stack(rows), torch.stack(rows)[..., -4:-2]


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("loss", ["squared", "nll", "beta-nll"])
def test_scores_equal_per_row_autograd(case, loss, relative):
    checkpoints, rows, target = case
    target = (
        target if loss == "squared" and not relative else target[:30]
    )  # once, more than a block
    safety = own = 0
    for checkpoint in checkpoints:
        gradients, at_means = by_autograd(checkpoint, rows, loss)
        if relative:
            gradients = gradients * (at_means.norm(dim=2) / gradients.norm(dim=2))[..., None]
        mean = by_autograd(checkpoint, target, loss)[0].mean(dim=0)
        safety += checkpoint.learning_rate * (gradients * mean).sum(dim=(1, 2)).numpy()
        own += checkpoint.learning_rate * gradients.square().sum(dim=(1, 2)).numpy()
    found = influence(checkpoints, rows, target, loss, relative)
    assert found.safety == pytest.approx(safety, rel=1e-3, abs=1e-5 * float(np.abs(safety).max()))
    assert found.own == pytest.approx(own, rel=1e-3)


def test_training_gradient_equals_autograd(case):
    checkpoint, rows = case[0][-1], case[1]
    weights = checkpoint.weights()
    total = [(torch.zeros_like(w), torch.zeros_like(b)) for w, b in weights]
    add_gradient(
        total, backward(weights, *standardised(checkpoint.predictor, rows), "beta-nll")[1], 0.5
    )
    ours = torch.cat([t.flatten(1) for layer in total for t in layer], 1)
    assert torch.allclose(
        ours, by_autograd(checkpoint, rows, "beta-nll")[0].sum(dim=0) / 2, atol=1e-4
    )


@pytest.mark.parametrize("clip", [0.3, np.inf])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("heads", [1, 2])
def test_compiled_steps_equal_torchs(loss, clip, heads):
    rng, sizes = np.random.default_rng(0), np.array([5, 9, 7, 4 * heads])
    start = initial_weights(sizes, 2, rng)
    x, y = (rng.standard_normal((50, k), np.float32) for k in (5, 2 * heads))
    ours = CompiledDescent(start, sizes, x, y, loss, clip)
    theirs = TorchDescent(start, sizes, x, y, loss, clip, torch.device("cpu"))
    for _ in range(2):
        if heads > 1:
            shares = rng.random((50, heads))
            ours.share(shares), theirs.share(shares)
        batches, rates = rng.integers(50, size=(2, 10, 16)), rng.uniform(0, 0.02, 10)
        assert ours.run(batches, rates) == pytest.approx(theirs.run(batches, rates), rel=1e-4)
    assert np.abs(ours.flat - start).max() > 0.1
    assert ours.flat == pytest.approx(theirs.flat, abs=1e-4)


def test_pull_is_ridge_regression_on_autograds_unit_gradients(case):
    checkpoint, rows, trusted = case[0][-1], case[1], case[2][:60]
    at_rows, at_trusted = pull(checkpoint.predictor, rows, trusted)
    own, theirs = (
        torch.nn.functional.normalize(by_autograd(checkpoint, data, "prediction")[0].flatten(1))
        .double()
        .numpy()
        for data in (rows, trusted)
    )
    error = (trusted.labels - checkpoint.predictor.predict(trusted.situations)[0])[:, 0]

    def step(among, damping):
        gradients = theirs[among]
        curvature = gradients.T @ gradients + damping * np.eye(gradients.shape[1])
        return np.linalg.solve(curvature, gradients.T @ error[among])

    (damping,) = (
        damping
        for damping in (0.3, 1.0, 3.0, 10.0)
        if np.allclose(own @ step(slice(None), damping), at_rows, atol=1e-4)
    )
    for i in (0, 31):
        alone = theirs[i] @ step(np.arange(60) != i, damping)
        assert at_trusted[i] == pytest.approx(alone, abs=1e-4)


def test_numpy_and_torch_networks_agree(case):
    checkpoint, rows = case[0][-1], case[1]
    x, y = standardised(checkpoint.predictor, rows)
    mean, std = checkpoint.predictor.members(rows.situations)
    nll = (
        0.5 * ((mean - rows.labels) / std) ** 2
        + np.log(std / checkpoint.predictor.tensors["label_std"])
    ).sum(axis=2)
    assert nll == pytest.approx(
        row_losses(forward(checkpoint.weights(), x.expand(2, -1, -1)), y, "nll").numpy(), abs=1e-3
    )


def test_positive_influence_means_helpful_under_real_retraining():
    data = generate(900, seed=1)
    rows, target = data[:400], data[400:][data[400:].unsafe()]
    settings = replace(SMALL, steps=300, checkpoints=10, hidden=(24, 24))

    def error(kept):
        mean = train(rows[kept], Sweep().domain, settings)[-1].predictor.predict(target.situations)[
            0
        ]
        return np.mean((mean - target.labels)[:, 0] ** 2)

    order = np.argsort(
        influence(train(rows, Sweep().domain, settings), rows, target, "squared").safety
    )
    assert error(order[80:]) < error(order) < error(order[:-80])


def test_the_papers_network_size_and_no_global_seeding():
    before = torch.get_rng_state()
    predictor = train(generate(40), Sweep().domain, replace(Training.paper(), steps=1))[
        -1
    ].predictor
    assert sum(t.size for layer in predictor.layers for t in layer) == 54_852
    assert torch.equal(before, torch.get_rng_state())
