"""Curation against simpler methods, on faulty and clean labels. 25 minutes of processor time."""

import functools
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from common import arguments, cached_map, publish

from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.harness.report.tables import TextTable, with_interval
from dacbf_gym.harness.statistics import mean_interval
from dacbf_gym.learning import corruption, rounds
from dacbf_gym.learning.curation import Curator, divide_trusted
from dacbf_gym.learning.dataset import Dataset, generate
from dacbf_gym.learning.evaluation import calibrate, evaluate
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.shares import top_share
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.learning.training import train

FIRST_SEED, MODELS = 20, Path("runs/studies/curation-models")
LARGE, SMALL, TRUSTED_ROWS, TEST_ROWS = 4200, 1500, 300, 10_000
BASELINES = ("no removal", "random", "residual", "robust loss", "trusted alone", "fine-tuned")
DRIVEN = ("no removal", "fine-tuned", "curated")
RESIDUAL_ROUNDS = (0.12, 0.05, 0.05, 0.08, 0.08, 0.08, 0.08, 0.1)
"""The share of the steps before each round of residual ranking."""


@functools.lru_cache(4)
def logged(kind: str, count: int, seed: int) -> tuple[Dataset, np.ndarray, Dataset, Dataset]:
    """The logged rows, which of them the fault touched, the trusted rows and the test rows."""
    data = generate(TRUSTED_ROWS + TEST_ROWS + count, seed)
    trusted, test, rows = data[:TRUSTED_ROWS], data[TRUSTED_ROWS:-count], data[-count:]
    if kind == "clean":
        return rows, np.zeros(count, bool), trusted, test
    return *corruption.corrupt(rows, kind, np.random.default_rng([seed, 5])), trusted, test


def model_file(kind: str, seed: int, method: str) -> Path:
    """Where the `DRIVEN` predictors from `LARGE` rows are kept for the closed-loop study."""
    return MODELS / f"{kind}-{seed}" / f"{method}.safetensors"


def by_residual(curator: Curator, extra: Dataset, share: float):
    """Rounds with curation's losses, which remove a growing share of the largest errors of Φ."""
    rows, domain, training, seed = curator.rows, curator.domain, curator.training, curator.seed
    model = rounds.starting_point(rows, extra, domain, training, seed)
    removed, robust = np.zeros(len(rows), bool), replace(training, loss="student-t")
    for index, budget in enumerate(RESIDUAL_ROUNDS):
        part = rounds.part_of(robust, budget, 0.8 if index else 1.0)
        kept = rows[~removed].joined(extra)
        model = train(kept, domain, part, seed + index, start=model)[-1].predictor
        error = np.abs(model.predict(rows.situations)[0] - rows.labels)[:, 0]
        removed = top_share(error, share * min((index + 1) / 4, 1.0))
    part = rounds.part_of(training, 1.0 - sum(RESIDUAL_ROUNDS), 0.8)
    kept = rows[~removed].joined(extra)
    return train(kept, domain, part, seed, start=model)[-1].predictor, removed


def fine_tuned(curator: Curator, model: Predictor, extra: Dataset, held_out: Dataset) -> Predictor:
    parts = (rounds.part_of(curator.training, 0.025, rate) for rate in (0.003, 0.02, 0.07, 0.25))
    models = (train(extra, curator.domain, part, curator.seed, start=model) for part in parts)
    return min((m[-1].predictor for m in models), key=lambda m: evaluate(m, held_out).rmse)


@functools.lru_cache(16)
def on_good_rows(count: int, seed: int, kept: bytes) -> Predictor:
    """Trained on the `kept` rows, which no fault touched. Faults that touch the same rows share it."""
    rows, _, trusted, _ = logged("clean", count, seed)
    rows = rows[np.frombuffer(kept, bool)].joined(divide_trusted(trusted, seed)[0])
    return train(rows, Sweep().domain, Training.for_rows(count), seed)[-1].predictor


def contenders(kind: str, count: int, seed: int) -> tuple[Curator, dict]:
    """The `DRIVEN` methods' predictors and removed rows."""
    rows, _, trusted, _ = logged(kind, count, seed)
    extra, held_out = divide_trusted(trusted, seed)
    curator = Curator(rows, Sweep().domain, Training.for_rows(count), seed)
    result, nothing = curator.curate(trusted, Curation()), np.zeros(count, bool)
    tuned = calibrate(fine_tuned(curator, result.uncurated, extra, held_out), held_out)
    methods = (result.uncurated, nothing), (tuned, nothing), (result.curated, result.removed)
    if count == LARGE:
        for name, (model, _) in zip(DRIVEN, methods, strict=True):
            model.save(model_file(kind, seed, name))
    return curator, dict(zip(DRIVEN, methods, strict=True))


def fault_trial(kind: str, count: int, seed: int) -> dict:
    """Every method's scores on one seed of one fault."""
    rows, touched, trusted, test = logged(kind, count, seed)
    wrong, (extra, held_out) = corruption.materially_wrong(rows), divide_trusted(trusted, seed)
    (curator, driven), nothing = contenders(kind, count, seed), np.zeros(count, bool)

    def without(removed):
        return curator.without(removed, extra)[-1].predictor, removed

    def judged(verdict):
        return curator.finish(verdict, verdict.faulty, extra), verdict.faulty

    start = rounds.starting_point(rows, extra, curator.domain, curator.training, seed)
    robust = replace(curator.training, loss="student-t")
    chance = np.random.default_rng([seed, 8]).random(count)
    methods = {
        "no removal": driven["no removal"],
        "random": without(top_share(chance, driven["curated"][1].mean())),
        "residual": by_residual(curator, extra, wrong.mean()),
        "robust loss": (
            train(rows.joined(extra), curator.domain, robust, seed, start=start)[-1].predictor,
            nothing,
        ),
        "trusted alone": (on_good_rows(count, seed, nothing.tobytes()), ~nothing),
        "fine-tuned": driven["fine-tuned"],
        "curated": driven["curated"],
    }
    if count == LARGE and kind in ("flipped", "shuffled", "clean"):
        methods["curated, no trusted rows"] = judged(curator.judge(None))
    elif kind not in (*corruption.KINDS, "clean"):
        methods["curated, no gradient"] = judged(curator.judge(extra, traced=False))
    methods["ceiling"] = (
        (on_good_rows(count, seed, (~touched).tobytes()), touched)
        if touched.any()
        else driven["no removal"]
    )
    return {
        name: asdict(evaluate(calibrate(model, held_out), test))
        | {"removed": removed.mean(), "wrong": wrong.mean()}
        | {"caught": removed[wrong].mean() if wrong.any() else None}
        for name, (model, removed) in methods.items()
    }


def cell(values, digits: int = 1, scale: float = 100.0) -> str:
    values = list(values)
    return "-" if None in values else with_interval(mean_interval(values), "mean", digits, scale)


def column(trials: list[dict], method: str, key: str) -> np.ndarray:
    return np.array([trial[method][key] for trial in trials])


def fall(trials: list[dict], method: str, against: str, key: str = "rmse") -> str:
    return cell(1.0 - column(trials, method, key) / column(trials, against, key))


def summary(label: str, trials: list[dict]) -> list[str]:
    best = min(BASELINES, key=lambda method: column(trials, method, "rmse").mean())
    return [
        label,
        f"{100 * column(trials, 'curated', 'wrong').mean():.1f}",
        f"{(column(trials, 'curated', 'removed') > 0).sum()} of {len(trials)}",
        f"{100 * column(trials, 'curated', 'removed').mean():.1f}",
        cell(column(trials, "curated", "caught")),
        fall(trials, "curated", "no removal"),
        best,
        fall(trials, "curated", best),
        fall(trials, "curated", "no removal", "unsafe_rmse"),
        fall(trials, "ceiling", "no removal", "unsafe_rmse"),
    ]


def details(label: str, trials: list[dict]) -> list[list[str]]:
    return [
        [
            label,
            method,
            f"{100 * column(trials, method, 'removed').mean():.1f}",
            cell(column(trials, method, "caught"), 0),
            *(cell(column(trials, method, key), 4, 1.0) for key in ("rmse", "unsafe_rmse")),
            *(
                f"{100 * column(trials, method, k).mean():.1f}"
                for k in ("coverage", "unsafe_coverage")
            ),
        ]
        for method in trials[0]
    ]


METHODS = """\
| method | what it does |
| --- | --- |
| no removal | `uncurated`: trains on everything |
| random | removes as many rows as `curated` |
| residual | rounds with curation's losses, removing the largest errors of Φ; it is told the share of wrong rows |
| robust loss | one training with a Student-t loss |
| trusted alone | trains on no logged row |
| fine-tuned | `no removal`, then the trusted rows, at the best of four rates on the calibration rows; 10% more steps |
| curated | the default, with no option set |
| curated, no gradient | τ_safety still detects the fault, but has no say in which rows go |
| curated, no trusted rows | the same, but rows are judged without the trusted ones |
| ceiling | removes exactly the rows that the fault touched |"""


def main() -> None:
    options = arguments(__doc__, seeds=10)
    groups = {
        "Systematic faults": [(kind, LARGE) for kind in corruption.SYSTEMATIC],
        "Systematic faults that nothing was tuned on": [(k, LARGE) for k in corruption.HELD_OUT],
        "Scattered faults": [(k, n) for n in (LARGE, SMALL) for k in corruption.KINDS],
        "Clean labels": [("clean", LARGE), ("clean", SMALL)],
    }
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    cases = [case for group in groups.values() for case in group]
    tasks = [(*case, seed) for seed in seeds for case in cases]
    found = dict(zip(tasks, cached_map(fault_trial, tasks, options), strict=True))

    def of(case):
        return f"{case[0]}, {case[1]:,}", [found[*case, seed] for seed in seeds]

    brief = ["fault, rows", "wrong %", "seeds with a removal", "removed %", "wrong rows caught %"]
    brief += ["RMSE below no removal's, %", "best baseline", "RMSE below that one's, %"]
    brief += ["on the unsafe quarter, below no removal's, %", "the ceiling's there, %"]
    full = ["fault, rows", "method", "removed %", "wrong rows caught %", "RMSE of Φ"]
    full += ["on the unsafe quarter", "95% bound covers %", "on the unsafe quarter %"]
    parts: list = []
    for title, group in groups.items():
        lines = [line for case in group for line in details(*of(case))]
        parts += [f"## {title}", TextTable(full, lines, 2)]
    publish(
        options,
        "curation",
        "Curation",
        f"Means over seeds {seeds[0]} to {seeds[-1]} with 95% intervals, on {TEST_ROWS:,} clean test rows that "
        "nothing was chosen on. The recipe was tuned on other seeds. The faults are simulated, and defined in "
        "[`corruption.py`](../../dacbf_gym/learning/corruption.py). A row is wrong if its Φ is off by more "
        f"than {corruption.MATERIAL_ERROR}. Comparisons are paired by seed.",
        TextTable(brief, [summary(*of(case)) for case in cases], 1),
        f"Every method has the same network, the same total of steps and the same {TRUSTED_ROWS} trusted rows. "
        "It trains on two thirds of those, each weighted like a logged row, and is calibrated on the rest.",
        METHODS,
        *parts,
    )


if __name__ == "__main__":
    main()
