"""Running the reproduction, and its tables and figures."""

import contextlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from dacbf_gym.adaptation.predictor import load_predictor
from dacbf_gym.files.figures import COLOURS, figure_file
from dacbf_gym.files.storage import write_file, write_json
from dacbf_gym.harness.report import style
from dacbf_gym.harness.report.tables import TextTable, figure, with_interval
from dacbf_gym.harness.statistics import mean_interval
from dacbf_gym.harness.store import provenance
from dacbf_gym.harness.workers import Workers
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.picture import draw_layout
from dacbf_gym.paper.reproduction import (
    FILTERS,
    PRINTED_GAINS,
    RECIPES,
    SCENES,
    SHARES,
    Scale,
    closed_loop,
    learning_trial,
)

FORMAT_VERSION = 1
OUTPUTS = ("reproduction.json", "reproduction.md")
_OWN_PAIR = ("its twin", "as chosen")
Trials = dict[str, list[dict[str, Any]]]


def _mean(values: Any, digits: int = 1, scale: float = 100.0) -> str:
    return with_interval(mean_interval(values), "mean", digits, scale)


def _removal_table(trials: Trials, names: list[str]) -> TextTable:
    rows = []
    for recipe, runs in trials.items():
        scores = [run["scores"] for run in runs]
        for name in (name for name in names if name in scores[0]):
            base = "its twin" if name in _OWN_PAIR else "baseline"
            changes = [
                "-" if name == base else _mean(s[name][key] / s[base][key] - 1 for s in scores)
                for key in ("rmse", "unsafe_rmse", "rmse_both")
            ]
            rows.append(
                [
                    recipe,
                    name,
                    f"{np.mean([s[name]['rows'] for s in scores]):.0f}",
                    _mean((s[name]["rmse"] for s in scores), 3, 1.0),
                    *changes,
                ]
            )
    header = [
        "recipe",
        "removal",
        "rows",
        "RMSE of Φ",
        "change %",
        "unsafe quarter, change %",
        "Φ and T_d, change %",
    ]
    return TextTable(header, rows, 2)


def _tables(trials: Trials, loops: Trials) -> dict[str, TextTable]:
    sweep = [
        [r, *(_mean(t[key] for t in runs) for key in ("success", "positive_influence"))]
        for r, runs in trials.items()
    ]
    single, scenes = [], []
    for recipe, runs in loops.items():
        for name in dict.fromkeys(run["filter"] for run in runs):
            own = [run for run in runs if run["filter"] == name]
            lone = [run for run in own if run["layout"] not in SCENES]
            times = [run["time"] for run in lone if run["arrived"]]
            contacts = str(sum(run["contacts"] for run in lone))
            single.append(
                [
                    recipe,
                    name,
                    f"{len(times)} of {len(lone)}",
                    contacts,
                    figure(float(np.mean(times)) if times else None),
                ]
            )
            cells = (
                (str(run["contacts"]), f"{run['time']:.2f}" if run["arrived"] else "never")
                for run in own[: len(SCENES)]
            )
            scenes.append([recipe, name, *(text for pair in cells for text in pair)])
    return {
        "The sweep": TextTable(
            ["recipe", "rollouts that succeed %", "rows with τ_safety > 0 %"], sweep
        ),
        "Table I": _removal_table(trials, ["baseline", *(f"{share:.0%}" for share in SHARES)]),
        "Table II (10% removed)": _removal_table(
            trials, ["influence only", "self-influence only", "10%", "sign corrected", "random"]
        ),
        "Our curation, choosing its own share": _removal_table(trials, list(_OWN_PAIR)),
        "Single obstacle, shield off": TextTable(
            ["recipe", "filter", "arrived", "contacts", "time s"], single, 2
        ),
        "Scenes, shield off": TextTable(
            [
                "recipe",
                "filter",
                *(f"{scene}: {what}" for scene in SCENES for what in ("contacts", "arrival s")),
            ],
            scenes,
            2,
        ),
    }


def _plot_learning(trials: Trials, out: Path) -> None:
    with figure_file(out / "training-curves.png", 2, 2) as axes:
        for row, (recipe, runs) in zip(axes, trials.items(), strict=True):
            for name in runs[0]["curves"]:
                step, *series = np.mean([run["curves"][name] for run in runs], axis=0).T
                for ax, values, label in zip(
                    row, series, ("training loss", "test RMSE of Φ"), strict=True
                ):
                    ax.plot(step, values, label=name if name == "baseline" else f"{name} removed")
                    ax.set(xlabel="optimiser steps", ylabel=label, title=recipe)
        axes[0, 0].legend()
    with figure_file(out / "removal-fraction.png", 1, 2) as axes:
        for ax, key, label in zip(
            axes[0], ("rmse", "unsafe_rmse"), ("all test rows", "unsafe quarter"), strict=True
        ):
            for recipe, runs in trials.items():
                points = [
                    mean_interval(run["scores"][name][key] for run in runs)
                    for name in runs[0]["curves"]
                ]
                spread = np.nan_to_num([p["high"] - p["mean"] for p in points])
                ax.errorbar(
                    [0, *(100 * s for s in SHARES)],
                    [p["mean"] for p in points],
                    spread,
                    marker="o",
                    label=recipe,
                )
            ax.set(
                xlabel="rows removed (%)",
                ylabel="RMSE of Φ, with 95% interval",
                title=label,
                ylim=(0, None),
            )
        axes[0, 0].legend(loc="lower left")
    with figure_file(out / "influence.png", 1, 2) as axes:
        for ax, (recipe, runs) in zip(axes[0], trials.items(), strict=True):
            values, removed = runs[0]["influence"], runs[0]["removed"]
            clipped = values.clip(*np.quantile(values, (0.01, 0.99)))
            ax.hist(
                [clipped[~removed], clipped[removed]],
                50,
                stacked=True,
                label=["kept", "removed at 10%"],
            )
            ax.set(
                xlabel="τ_safety (positive helps; 1% tails clipped)",
                ylabel="rows",
                title=f"{recipe}, seed 0",
            )
            ax.legend()


def _plot_loops(loops: Trials, out: Path) -> None:
    styles = style.filter_styles(
        list(dict.fromkeys(run["filter"] for runs in loops.values() for run in runs))
    )
    with figure_file(out / "trajectories.png", 2, 2, (5.2, 3.2)) as axes:
        for row, (recipe, runs) in zip(axes, loops.items(), strict=True):
            for ax, scene in zip(row, SCENES, strict=True):
                here = [run for run in runs if run["layout"] == scene]
                draw_layout(ax, Layout(**here[0]["trace"]["layout"]))
                ax.set_title(f"{scene}, {recipe}, shield off")
                for run in here:
                    ax.plot(
                        run["trace"]["x"],
                        run["trace"]["y"],
                        markevery=[-1],
                        markersize=4,
                        **styles[run["filter"]],
                    )
        style.add_legend(axes, styles)
    with figure_file(
        out / "single-obstacle.png", 2, 2, (4.6, 2.4), sharex=True, sharey="col"
    ) as axes:
        for row, (recipe, runs) in zip(axes, loops.items(), strict=True):
            for ax, key, label in zip(
                row,
                ("min_clearance", "time"),
                ("least clearance (m)", "episode length (s)"),
                strict=True,
            ):
                for name, marker, colour in (
                    ("uncurated", "s", COLOURS[4]),
                    ("da-cbf", ".", COLOURS[0]),
                ):
                    values = [
                        run[key]
                        for run in runs
                        if run["filter"] == name and run["layout"] not in SCENES
                    ]
                    ax.plot(range(1, len(values) + 1), values, marker, color=colour, label=name)
                ax.set(
                    xlabel="run", ylabel=label, title=recipe, xticks=range(0, len(values) + 1, 5)
                )
        axes[0, 1].legend(loc="center")


def reproduce(
    scale: Scale, out: Path, workers: Workers, progress: Callable[[int, int], object]
) -> dict[str, TextTable]:
    """Run everything, write it into `out`, and return the tables by title."""
    tasks = [(recipe, seed, scale) for recipe in RECIPES for seed in range(scale.seeds)]
    done: dict[Any, Any] = {}
    with contextlib.closing(workers.run(learning_trial, tasks)) as results:
        for task, result in results:
            done[task] = result
            progress(len(done), len(tasks))
    trials = {recipe: [done[task] for task in tasks if task[0] == recipe] for recipe in RECIPES}
    untuned = tuple(name for name in FILTERS if name != "fixed-best")  # it is tuned for our QP
    twins = load_predictor("curated").fingerprint == load_predictor("uncurated").fingerprint
    shipped = tuple(
        name
        for name in (FILTERS if scale.seeds > 1 else untuned)
        if not (twins and name == "uncurated")
    )
    loops = {
        "printed": closed_loop(
            trials["printed"][0]["predictors"], scale, (*PRINTED_GAINS, *untuned)
        ),
        "default": closed_loop(None, scale, shipped),
    }
    _plot_learning(trials, out)
    _plot_loops(loops, out)
    tables, about = _tables(trials, loops), provenance()

    def without(runs: Trials, *keys: str) -> Trials:
        return {
            name: [{k: v for k, v in run.items() if k not in keys} for run in group]
            for name, group in runs.items()
        }

    record = {"version": FORMAT_VERSION, **about, "scale": asdict(scale)}
    write_json(
        out / OUTPUTS[0],
        record
        | {"learning": without(trials, "predictors"), "closed_loop": without(loops, "trace")},
    )
    head = (
        f"# The paper's experiments\n\nWritten by `dacbf reproduce`: {scale.samples:,} samples, {scale.epochs} epochs, "
        f"means over {scale.seeds} seeds with 95% intervals. {about['machine']}.\n"
        "\nOur curation (*as chosen*) and *its twin*, which removes nothing, also train on two "
        "thirds of the held-out rows.\n"
        "\nIn closed loop, each scene is run once. *Printed* has the predictors of seed 0, and "
        "*default* the shipped filter.\n"
    )
    if twins:
        head += (
            "The shipped uncurated predictor is the curated one, so it has no rows of its own.\n"
        )
    body = "".join(f"\n## {title}\n\n{table.markdown()}" for title, table in tables.items())
    names = ("training-curves", "removal-fraction", "influence", "single-obstacle", "trajectories")
    write_file(
        out / OUTPUTS[1],
        head + body + "\n## Figures\n" + "".join(f"\n![{name}]({name}.png)\n" for name in names),
    )
    return tables
