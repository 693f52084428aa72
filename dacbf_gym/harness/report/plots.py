"""The report's figures."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from dacbf_gym.files.figures import COLOURS, figure_file, plain_log_axis
from dacbf_gym.harness.episodes import traced_layout
from dacbf_gym.harness.job import Cell, Job
from dacbf_gym.harness.report.tables import figure, shown
from dacbf_gym.harness.report.verdict import counted, time_column
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.picture import draw_layout

Traces = Sequence[tuple[Cell, dict[str, Any]]]
_MOST_PANELS = 12
_ORDER = (
    "da-cbf",
    "fixed-high",
    "fixed-best",
    "uncurated",
    "fixed-low",
    "optimal-decay",
    "none",
    "rule",
)
_PALETTE = (*COLOURS[:-1], "#6A3D9A")  # grey is for the curve of fixed gains
_MARKERS = "osD^vPXh"


def filter_styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The built-in filters keep their colours from report to report."""
    free = [
        i for i in range(len(_PALETTE) + len(names)) if i >= len(_ORDER) or _ORDER[i] not in names
    ]
    places = {name: _ORDER.index(name) if name in _ORDER else free.pop(0) for name in names}
    return {
        name: {"color": _PALETTE[i % 8], "marker": _MARKERS[(i + i // 8) % 8]}
        for name, i in places.items()
    }


def _short(name: str) -> str:
    return name if len(name) <= 36 else f"...{name[-33:]}"


def add_legend(
    axes: Any, styles: dict[str, dict[str, Any]], extra: Sequence[tuple[Any, str]] = ()
) -> None:
    entries = [(Line2D([], [], **style), _short(name)) for name, style in styles.items()] + list(
        extra
    )
    columns = 2 if axes.shape[1] == 1 else 5
    axes.flat[0].figure.legend(
        *zip(*entries, strict=True), loc="outside lower center", ncols=columns
    )


def _title(job: Job, get: Callable[[str], Any], shield: bool) -> str:
    parts = [get("layout"), get("policy")]
    parts += [get(key) for key in ("robot", "condition") if len(getattr(job.suite, f"{key}s")) > 1]
    text = ", ".join(map(_short, parts))
    return text + ("\n" if len(text) > 40 else ", ") + f"shield {'on' if shield else 'off'}"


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
        panels[_title(job, vars(cell).get, cell.shield)].append(
            (cell.filter, trace | {"cell": cell})
        )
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


def plot_trajectories(job: Job, traces: Traces, path: Path) -> None:
    panels, styles = _panels(job, traces), filter_styles(job.suite.filters)
    columns = min(len(panels), 2)
    with figure_file(path, -(-len(panels) // columns), columns, (5.2, 3.4), [".pdf"]) as axes:
        for ax, (title, runs) in zip(axes.flat, panels.items(), strict=False):
            layout = traced_layout(job, runs[0][1]["cell"], runs[0][1])
            draw_layout(ax, layout, max(len(trace["x"]) * trace["dt"] for _, trace in runs))
            if layout.grid:
                _zoom(ax, layout, runs)
            ax.set_title(title)
            for name, trace in runs:
                ax.plot(
                    trace["x"],
                    trace["y"],
                    markevery=[-1],
                    markersize=4,
                    linewidth=1.3,
                    **styles[name],
                )
                if (trace["clearance"][-1] or 0.0) < 0.0:
                    for x, y, radius in trace.get("people", ()):  # whoever was met there
                        if math.dist((x, y), (trace["x"][-1], trace["y"][-1])) < radius + 1.0:
                            ax.add_patch(
                                Circle((x, y), radius, fill=False, color=styles[name]["color"])
                            )
                    ax.plot(
                        trace["x"][-1],
                        trace["y"][-1],
                        "x",
                        markersize=11,
                        color=styles[name]["color"],
                    )
        for ax in axes.flat[len(panels) :]:
            ax.set_visible(False)
        add_legend(
            axes, styles, [(Line2D([], [], color="k", marker="x", linestyle=""), "collision")]
        )


def plot_timeline(job: Job, traces: Traces, path: Path) -> None:
    panels, styles = list(_panels(job, traces).items())[:2], filter_styles(job.suite.filters)
    with figure_file(path, 3, len(panels), (5.2, 1.8), [".pdf"], sharex="col") as axes:
        for column, (title, runs) in zip(axes.T, panels, strict=True):
            column[0].set_title(title)
            for ax, key, label in zip(
                column,
                ("gamma0", "gamma1", "clearance"),
                ("γ0 (1/s)", "γ1 (1/s)", "clearance (m)"),
                strict=True,
            ):
                ax.set_ylabel(label)
                if key != "clearance":
                    ax.set(yscale="log", ylim=(0.15, 11.0))
                    plain_log_axis(ax.yaxis, (0.2, 0.5, 1, 2, 4, 8))
                for name, trace in runs:
                    values = np.array(trace[key], np.float64)
                    times = trace["dt"] * np.arange(1, len(values) + 1)
                    ax.plot(
                        times, values, markevery=[-1], markersize=4, linewidth=1.3, **styles[name]
                    )
            column[-1].set_xlabel("time (s)")
        add_legend(axes, styles)


def plot_verdict(summary: dict[str, Any], path: Path) -> None:
    """The verdict's table as bars: a row per filter, and a panel per measure."""
    rows = summary["verdict"]["rows"]
    names = [row["filter"] for row in rows]
    colours = [style["color"] for style in filter_styles(names).values()]
    key, time = time_column(rows)
    panels = {f"{time} (s)": [(row[key], figure(row[key])) for row in rows]}
    for key, title in (
        ("goals", "goals reached (%)"),
        ("collisions_shield_on", "collisions, shield on (%)"),
        ("collisions_shield_off", "collisions, shield off (%)"),
    ):
        if any(shares := [row[key] for row in rows]):
            panels[title] = [(s and 100 * s["count"] / s["of"], counted(s)) for s in shares]
    size, widths = (10.4 / len(panels), 0.25 + 0.2 * len(rows)), [2] + [1] * (len(panels) - 1)
    with figure_file(
        path, 1, len(panels), size, [".pdf"], sharey=True, width_ratios=widths
    ) as axes:
        for ax, (title, entries) in zip(axes.flat, panels.items(), strict=True):
            if title.endswith("(%)"):
                longest = 100.0
                ax.set(xlim=(0, 150), xticks=(0, 50, 100))
            else:  # one crawling filter must not squeeze the others into a corner
                times = [value for value, _ in entries if value is not None] or [0.0]
                longest = max(min(max(times), 2.5 * float(np.median(times))), 0.1)
                ax.set_xlim(min(*times, 0.0), 1.3 * longest)
            for place, (value, label) in enumerate(entries):
                length, cut = min(value or 0.0, longest), (value or 0.0) > longest
                look = {"hatch": "//", "edgecolor": "white", "linewidth": 0} if cut else {}
                ax.barh(place, length, 0.7, color=colours[place], **look)
                text, end = label + " (bar cut)" * cut, (max(length, 0.0), place)
                ax.annotate(text, end, (3, 0), textcoords="offset points", va="center", size=8)
            ax.set_title(title, loc="left")
        first = axes[0, 0]
        first.set(yticks=range(len(rows)), yticklabels=[*map(_short, names)])
        first.set_ylim(len(rows) - 0.5, -0.5)
        first.get_yticklabels()[names.index(summary["focus"]["subject"])].set_weight("bold")


def plot_tradeoff(job: Job, summary: dict[str, Any], path: Path) -> None:
    """Collisions and successes against time to goal, with the equal fixed gains as a curve."""
    first, styles = shown(summary)[0], filter_styles(job.suite.filters)
    same = ("layout", "robot", "condition", "policy")
    groups = [g for g in summary["groups"] if all(g[key] == first[key] for key in same)]
    shields = sorted({group["shield"] for group in groups}, reverse=True)
    with figure_file(
        path, 2, len(shields), (5.2, 2.5), [".pdf"], sharex=True, sharey="row"
    ) as axes:
        for column, shield in zip(axes.T, shields, strict=True):
            here = [g for g in groups if g["shield"] == shield]
            timed = [g for g in here if g["time_to_goal"] is not None]
            gains = {g["filter"]: job.filters[g["filter"]].gamma for g in timed}
            curve = sorted(
                (
                    (pair[0], g)
                    for g in timed
                    if (pair := gains[g["filter"]]) and pair[0] == pair[1]
                ),
                key=lambda point: point[0],
            )
            for ax, measure in zip(column, ("collision", "success"), strict=True):
                points = [(g["time_to_goal"], 100 * g[measure]["rate"]) for _, g in curve]
                ax.plot(*np.reshape(points, (-1, 2)).T, ".-", color=COLOURS[-1], linewidth=1)
                for n, ((gain, _), point) in enumerate(zip(curve, points, strict=True)):
                    offset = (4, 5) if n % 2 else (4, -11)
                    ax.annotate(
                        f"{gain:g}",
                        point,
                        offset,
                        textcoords="offset points",
                        color="#666666",
                        size=8,
                    )
                for g in (g for g in timed if not g["in_sweep"]):
                    rate, low, high = (100 * g[measure][key] for key in ("rate", "low", "high"))
                    bars = [[rate - low], [high - rate]]
                    ax.errorbar(
                        g["time_to_goal"], rate, bars, elinewidth=0.8, **styles[g["filter"]]
                    )
                ax.set(ylabel=f"{measure} rate (%)", ylim=(-12, 112))
            label = "mean time to goal (s)"
            if missing := [
                _short(g["filter"]) for g in here if g not in timed and not g["in_sweep"]
            ]:
                label += f"\nnever arrived: {', '.join(missing)}"
            column[0].set_title(_title(job, first.get, shield))
            column[1].set_xlabel(label)
        add_legend(axes, styles, [(Line2D([], [], marker=".", color=COLOURS[-1]), "fixed γ0 = γ1")])
