"""Our TracIn against Captum's TracInCP: scores, time and memory. Needs the `peers` extra."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import arguments, publish

from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.harness.workers import Workers
from dacbf_gym.learning.corruption import corrupt, materially_wrong
from dacbf_gym.learning.dataset import generate
from dacbf_gym.learning.evaluation import evaluate
from dacbf_gym.learning.fitting import curate
from dacbf_gym.learning.penn import row_losses
from dacbf_gym.learning.recipes import Training
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.learning.tracin import influence, pull
from dacbf_gym.learning.training import standardised, train


class SummedLoss(torch.nn.Module):
    reduction = "sum"

    def forward(self, outputs, labels):
        return row_losses(outputs, labels, "nll").sum()


def by_captum(checkpoints, rows, target, batch_size: int):
    """Both scores, member by member, in Captum's fastest mode that covers every layer."""
    from captum.influence import TracInCP

    predictor = checkpoints[-1].predictor
    training = torch.utils.data.TensorDataset(*standardised(predictor, rows))
    layers = [torch.nn.Linear(*weight.shape[1:]) for weight, _ in predictor.layers]
    model = torch.nn.Sequential(*[m for layer in layers for m in (layer, torch.nn.ReLU())][:-1])
    safety = own = 0.0
    for member in range(len(predictor.layers[0][0])):

        def load(_, name, member=member):
            checkpoint = checkpoints[int(name)]
            for layer, (weight, bias) in zip(layers, checkpoint.weights(), strict=True):
                layer.load_state_dict({"weight": weight[member].T, "bias": bias[member, 0]})
            return checkpoint.learning_rate

        names = [str(i) for i in range(len(checkpoints))]
        tracin = TracInCP(
            model,
            training,
            names,
            load,
            loss_fn=SummedLoss(),
            batch_size=batch_size,
            sample_wise_grads_per_batch=True,
        )
        safety += tracin.influence(standardised(predictor, target), aggregate=True)[
            0
        ].numpy() / len(target)
        own += tracin.self_influence(outer_loop_by_checkpoints=True).numpy()
    return safety, own


def timed(function, *args):
    start = time.process_time()
    return function(*args), time.process_time() - start


def peak_megabytes() -> float:
    """Of this process, on Linux."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def at_scale(seed: int, count: int):
    """Seconds of `influence` and of `pull`, and the growth of the peak memory in MB."""
    data = generate(count + 450, seed)
    checkpoints = train(data[:450], Sweep().domain, Training(steps=10))
    rows, target = data[:count], data[count:]
    influence(checkpoints[:1], target, target, "nll")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = peak_megabytes(), time.process_time()
    influence(checkpoints, rows, target, "nll")
    middle = time.process_time()
    pull(checkpoints[-1].predictor, rows, target)
    return middle - start, time.process_time() - middle, peak_megabytes() - before


def whole_curation(count: int) -> str:
    data = generate(count + 10_300, 10)
    rows = corrupt(data[:count], "brakes", np.random.default_rng(10))[0]
    result, seconds = timed(curate, rows, data[count : count + 300])
    before, after = (evaluate(m, data[-10_000:]).rmse for m in (result.uncurated, result.curated))
    return (
        f"Curating {count:,} rows with the fault `brakes` against 300 trusted ones took {seconds:.0f} s on one "
        f"thread, the uncurated twin's training included. "
        f"It caught {result.harmful[materially_wrong(rows)].mean():.0%} "
        f"of the wrong rows, and the RMSE of Φ went from {before:.3f} to {after:.3f} (one seed)."
    )


def main() -> None:
    options = arguments(__doc__)
    torch.set_num_threads(1)
    data = generate(1500, sweep=Sweep("paper"))
    rows, held_out = data[:1050], data[1050:]
    target = held_out[held_out.unsafe()]
    checkpoints = train(rows, Sweep("paper").domain, replace(Training.paper(), steps=330))
    ours, seconds = zip(
        *(timed(influence, checkpoints, rows, target, "nll") for _ in range(5)), strict=True
    )
    versus = []
    for batch_size in (64, 128, 256, 1050):
        by_captum(checkpoints[:1], target, target, batch_size)
        theirs, slow = timed(by_captum, checkpoints, rows, target, batch_size)
        apart = max(
            np.abs(a - b).max() / np.abs(b).max()
            for a, b in zip((ours[0].safety, ours[0].own), theirs, strict=True)
        )
        versus.append(
            [
                str(batch_size),
                f"{slow:.2f}",
                f"{np.median(seconds):.3f}",
                f"{slow / np.median(seconds):.0f}",
                f"{apart:.0e}",
            ]
        )
    found = {
        task[1]: result
        for task, result in Workers(options.workers).run(at_scale, [(0, 15_000), (0, 150_000)])
    }
    scale = [
        [f"{n:,}", f"{s:.1f}", f"{1e6 * s / n:.0f}", f"{1e6 * pulled / n:.0f}", f"{mb:.0f}"]
        for n, (s, pulled, mb) in sorted(found.items())
    ]
    publish(
        options,
        "attribution",
        "Attribution",
        f"Safety influence and self-influence of 1,050 rows against {len(target)} unsafe ones, for 3 members and 10 "
        "checkpoints, on one thread. Captum's `TracInCP` runs with `aggregate=True` and "
        "`sample_wise_grads_per_batch=True`. Times are processor time.",
        TextTable(
            [
                "Captum's batch size",
                "Captum s",
                "ours s",
                "times faster",
                "largest relative difference",
            ],
            versus,
        ),
        "That is the paper's network and score. Below is the default network: the same score, and one round's `pull` "
        "of 450 trusted rows, for which Captum has no counterpart.",
        TextTable(
            ["rows", "seconds", "µs per row", "pull, µs per row", "peak memory grows by, MB"],
            scale,
            0,
        ),
        whole_curation(50_000),
    )


if __name__ == "__main__":
    main()
