"""The report's figures of single episodes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from dacbf_gym.harness.episodes import traced_layout
from dacbf_gym.harness.job import Cell, Job
from dacbf_gym.harness.report.style import (
    COLUMN,
    add_column_legend,
    column_figure,
    filter_styles,
    log_scale,
    wrapped,
)
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.picture import draw_layout

Traces = Sequence[tuple[Cell, dict[str, Any]]]
_MOST_PANELS = 12
_TALLEST = 7.6  # inches, which leave room on a page for the legend and a caption


def _title(job: Job, cell: Cell) -> str:
    parts = [cell.layout, cell.policy]
    parts += [vars(cell)[k] for k in ("robot", "condition") if len(getattr(job.suite, f"{k}s")) > 1]
    return ", ".join([*parts, f"shield\N{NO-BREAK SPACE}{'on' if cell.shield else 'off'}"])


def _panels(job: Job, traces: Traces) -> dict[str, list[tuple[str, dict[str, Any]]]]:
    """Traces by panel title, the first policy's first."""
    panels = defaultdict(list)
    for cell, trace in sorted(
        traces,
        key=lambda entry: (
            job.suite.policies.index(entry[0].policy),
            list(job.layouts).index(entry[0].layout),
            not entry[0].shield,
        ),
    ):
        panels[_title(job, cell)].append((cell.filter, trace | {"cell": cell}))
    return dict(list(panels.items())[:_MOST_PANELS])


def _zoom(ax: Any, layout: Layout, runs: Sequence[tuple[str, dict[str, Any]]]) -> None:
    """On a large map, show only the part in which the robots drove."""
    paths = [np.column_stack([trace["x"], trace["y"]]) for _, trace in runs]
    points = np.vstack([*paths, layout.start[:2], layout.goal])
    middle = (points.min(axis=0) + points.max(axis=0)) / 2.0
    half = max(np.ptp(points, axis=0) / (1.6, 1.0) / 2.0 + 1.5) * np.array((1.6, 1.0))
    low, high = np.reshape(layout.extent(), (2, 2)).T
    xlim, ylim = zip(np.maximum(middle - half, low), np.minimum(middle + half, high), strict=True)
    ax.set(xlim=xlim, ylim=ylim)


def _line(job: Job, summary: dict[str, Any], name: str) -> dict[str, Any]:
    """The subject's lies on top, and is thicker."""
    own = name == summary["focus"]["subject"]
    look = {"markevery": [-1], "markersize": 3, "linewidth": 0.8 + 0.5 * own, "zorder": 2 + own}
    return filter_styles(job.suite.filters)[name] | look


def _draw_paths(
    ax: Any, job: Job, summary: dict[str, Any], runs: Sequence[tuple[str, dict[str, Any]]]
) -> None:
    layout = traced_layout(job, runs[0][1]["cell"], runs[0][1])
    draw_layout(ax, layout, max(len(trace["x"]) * trace["dt"] for _, trace in runs))
    if layout.grid:
        _zoom(ax, layout, runs)
    for name, trace in runs:
        line, end = _line(job, summary, name), (trace["x"][-1], trace["y"][-1])
        ax.plot(trace["x"], trace["y"], **line)
        if (trace["clearance"][-1] or 0.0) < 0.0:
            for x, y, radius in trace.get("people", ()):  # whoever was met there
                if math.dist((x, y), end) < radius + 1.0:
                    ax.add_patch(Circle((x, y), radius, fill=False, color=line["color"]))
            ax.plot(*end, "x", markersize=7, color=line["color"])


def plot_trajectories(job: Job, summary: dict[str, Any], traces: Traces, path: Path) -> None:
    panels = _panels(job, traces)
    columns = 1 if len(panels) <= 3 else 2
    rows = -(-len(panels) // columns)
    with column_figure(path, rows, columns, _TALLEST) as axes:
        shapes, figure = [], axes[0, 0].figure
        for ax, (title, runs) in zip(axes.flat, panels.items(), strict=False):
            _draw_paths(ax, job, summary, runs)
            ax.set(title=wrapped(title, 44 // columns), xlabel="", ylabel="")
            shapes.append(np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim()))
        for ax in axes.flat[len(panels) :]:
            ax.set_visible(False)
        for ax in axes[:, 0]:
            ax.set_ylabel("y (m)")
        for ax in axes.flat[max(len(panels) - columns, 0) : len(panels)]:
            ax.set_xlabel("x (m)")
        lines = max(ax.get_title().count("\n") + 1 for ax in axes.flat)
        row = (COLUMN / columns - 0.35) * min(max(shapes), 1.2) + 0.27 + 0.12 * lines
        figure.set_figheight(min(rows * row + 0.15, _TALLEST))
        # The usual layout leaves no room for the titles of axes that are drawn to scale.
        figure.set_layout_engine("compressed")
        cross = Line2D([], [], color="k", marker="x", linestyle="")
        add_column_legend(axes, summary, job.suite.filters, [(cross, "collision")])


def plot_timeline(job: Job, summary: dict[str, Any], traces: Traces, path: Path) -> None:
    panels = list(_panels(job, traces).items())[:2]
    measures = {"gamma0": "γ0 (1/s)", "gamma1": "γ1 (1/s)", "clearance": "clearance (m)"}
    with column_figure(path, 3, len(panels), 3.4, sharex="col", sharey="row") as axes:
        for row, (key, label) in zip(axes, measures.items(), strict=True):
            drawn = []
            for ax, (_, runs) in zip(row, panels, strict=True):
                for name, trace in runs:
                    drawn.append(values := np.array(trace[key], np.float64))
                    times = trace["dt"] * np.arange(1, len(values) + 1)
                    ax.plot(times, values, **_line(job, summary, name))
            row[0].set_ylabel(label)
            if key != "clearance":
                log_scale(row[0], "y", np.concatenate(drawn))
        for column, (title, runs) in zip(axes.T, panels, strict=True):
            # One that is stuck must not squeeze the others into a corner.
            ends = {name: trace["dt"] * len(trace["x"]) for name, trace in runs}
            usual = max(np.median([*ends.values()]), ends.get(summary["focus"]["subject"], 0.0))
            column[0].set_xlim(0.0, min(1.05 * max(ends.values()), 1.5 * usual))
            column[0].set_title(wrapped(title, 44 // len(panels)))
            column[-1].set_xlabel("time (s)")
        add_column_legend(axes, summary, job.suite.filters)
