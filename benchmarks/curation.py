"""What curation gains, on clean and on corrupted labels. About an hour of processor time."""

from dataclasses import asdict, replace

import numpy as np
from common import arguments, cached_map, publish

from dacbf_gym.harness.report.tables import TextTable, with_interval
from dacbf_gym.harness.statistics import mean_interval
from dacbf_gym.learning.corruption import KINDS, MATERIAL_ERROR, corrupt
from dacbf_gym.learning.curation import Curator, top_share
from dacbf_gym.learning.dataset import generate
from dacbf_gym.learning.evaluation import calibrate, evaluate
from dacbf_gym.learning.fitting import FIT_CURATION, SAMPLES, TRAIN_SHARE, VALIDATION_SHARE
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.sweep import Sweep

TEST_ROWS = 10_000
PRUNING = replace(FIT_CURATION, rho=(0.0,), rounds=1)


def curation_trial(case: str, samples: int, seed: int) -> dict:
    """One seed of one case, with a clean and, if the case is a corruption, a dirty validation set."""
    data = generate(samples + TEST_ROWS, seed)
    clean, validation, _ = data[:samples].split(seed, TRAIN_SHARE, VALIDATION_SHARE)
    rng, test = np.random.default_rng([seed, 5]), data[samples:]
    rows, corrupted = (clean, None) if case == "clean" else corrupt(clean, case, rng)
    validations = {"clean": validation}
    if corrupted is not None:
        validations["dirty"] = corrupt(validation, case, rng)[0]
    wrong = np.abs(rows.labels[:, 0] - clean.labels[:, 0]) > MATERIAL_ERROR
    curator = Curator(rows, Sweep().domain, Training.for_rows(len(rows)), seed)
    chance, results = rng.random(len(rows)), {}
    for name, held_out in validations.items():
        result = curator.curate(held_out, PRUNING if corrupted is None else Curation())
        masks = {"none": top_share(chance, 0.0), "random": top_share(chance, result.removed.mean())}
        masks |= {"curated": result.removed} | ({} if corrupted is None else {"ceiling": corrupted})
        results[name] = {
            method: asdict(evaluate(calibrate(curator.without(mask)[-1].predictor, held_out), test))
            | {"removed": mask.mean(), "caught": mask[wrong].mean() if wrong.any() else None}
            for method, mask in masks.items()
        }
    return results


def lines(label: str, trials: list[dict]) -> list[list[str]]:
    """Falls are relative to no removal on the same seed."""

    def cell(values, digits=1, scale=100.0):
        values = list(values)
        return (
            "-" if None in values else with_interval(mean_interval(values), "mean", digits, scale)
        )

    return [
        [
            label,
            method,
            f"{100 * np.mean([t[method]['removed'] for t in trials]):.1f}",
            cell(t[method]["caught"] for t in trials),
            cell((t[method]["rmse"] for t in trials), 4, 1.0),
            *(
                cell(
                    None if method == "none" else 1 - t[method][key] / t["none"][key]
                    for t in trials
                )
                for key in ("rmse", "unsafe_rmse")
            ),
            *(cell(t[method][key] for t in trials) for key in ("coverage", "unsafe_coverage")),
        ]
        for method in trials[0]
    ]


def main() -> None:
    options = arguments(__doc__, seeds=10, samples=6000, fit_samples=SAMPLES)
    cases = [
        *((kind, options.samples) for kind in KINDS),
        ("clean", options.fit_samples),
        ("clean", options.samples),
    ]
    tasks = [(*case, seed) for case in cases for seed in range(options.seeds)]
    found = dict(zip(tasks, cached_map(curation_trial, tasks, options), strict=True))
    header = ["labels", "removal", "removed %", "wrong rows caught %", "RMSE of Φ", "its fall %"]
    header += ["fall on the unsafe quarter %", "95% bound covers %", "on the unsafe quarter %"]

    def table(chosen, validation):
        rows = []
        for kind, samples in chosen:
            trials = [found[kind, samples, seed][validation] for seed in range(options.seeds)]
            rows += lines(f"{kind}, {round(TRAIN_SHARE * samples):,} rows", trials)
        return TextTable(header, rows, 2)

    publish(
        options,
        "curation",
        "Curation",
        f"Means over seeds 0 to {options.seeds - 1} with 95% intervals, on {TEST_ROWS:,} clean test rows that "
        "nothing was chosen on. Every model of a case has the same optimiser steps. `random` removes as many "
        "rows as `curated`; `ceiling` removes exactly the corrupted ones. A row is wrong if its Φ is off by "
        f"more than {MATERIAL_ERROR}. Every model is calibrated on all validation rows, dirty or not.",
        "## 10% corrupted, clean validation rows\n\nThe recipe of `dacbf curate`.",
        table(cases[:3], "clean"),
        "## 10% corrupted, validation rows equally dirty",
        table(cases[:3], "dirty"),
        "## Clean labels\n\nThe recipe of `dacbf fit --rho 0`, at its default size and at the size above. "
        "The search for ρ is left out to save time.",
        table(cases[3:], "clean"),
    )


if __name__ == "__main__":
    main()
