"""The figures of the verdict."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from dacbf_gym.files.figures import COLOURS
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.report.style import (
    add_column_legend,
    column_figure,
    filter_styles,
    log_scale,
    wrapped,
)
from dacbf_gym.harness.report.tables import display_name
from dacbf_gym.harness.report.verdict import time_column
from dacbf_gym.harness.statistics import rate

Point = tuple[float, float, float]
"""A value, and the ends of its interval."""
MOSTLY = 0.95
"""A filter that reaches a smaller share of its goals is drawn hollow."""
_WIDE = 6.0  # values that span more than this factor get a logarithmic axis


def point(entry: dict[str, Any], key: str, scale: float = 1.0) -> Point | None:
    if (value := entry[key]) is None:
        return None
    low, high = (value if entry[end] is None else entry[end] for end in ("low", "high"))
    return scale * value, scale * low, scale * high


def _share(share: dict[str, int] | None) -> Point | None:
    return None if share is None else point(rate(share["count"], share["of"]), "rate", 100.0)


def mark(ax: Any, x: Point, y: Point, hollow: bool = False, **style: Any) -> None:
    """A marker with error bars."""
    xerr, yerr = ([[max(mid - low, 0.0)], [max(high - mid, 0.0)]] for mid, low, high in (x, y))
    look = {"markersize": 4, "elinewidth": 0.8, "markerfacecolor": "white" if hollow else None}
    ax.errorbar(x[0], y[0], yerr, xerr, linestyle="", **look | style)


def fit_scale(ax: Any, axis: str, points: Sequence[Point | None]) -> None:
    """One crawling filter must not squeeze the others into a corner."""
    values = np.reshape([each for each in points if each], (-1, 3))
    if len(values) and values.min() > 0.0 and values[:, 0].max() > _WIDE * values[:, 0].min():
        log_scale(ax, axis, values.ravel())


def plot_verdict(summary: dict[str, Any], path: Path) -> None:
    """The verdict's table with error bars: a row per filter, and a panel per measure."""
    rows = summary["verdict"]["rows"]
    names = [row["filter"] for row in rows]
    overall, styles = [summary["judged"][name] for name in names], filter_styles(names)
    key, time = time_column(rows)
    panels = {
        f"{time} (s)": [point(each[key], "mean") for each in overall],
        "median least\nclearance (cm)": [point(e["clearance"], "median", 100.0) for e in overall],
        "goals (%)": [_share(row["goals"]) for row in rows],
    }
    texts = [wrapped(display_name(summary, name), 16) for name in names]
    lines = max(text.count("\n") + 1 for text in texts)
    height = min(2 * (0.55 + len(rows) * (0.05 + 0.1 * lines)), 8.0)
    with column_figure(path, 2, 2, height, sharey=True) as axes:

        def draw(ax: Any, points: Sequence[Point | None], shift: float = 0.0) -> None:
            for place, (name, x) in enumerate(zip(names, points, strict=True)):
                if x is not None:
                    mark(ax, x, (place + shift,) * 3, shift > 0.0, **styles[name])

        for ax, (title, points) in zip(axes.flat, panels.items(), strict=False):
            draw(ax, points)
            ax.set_xlabel(title)
            if "%" not in title:
                fit_scale(ax, "x", points)
        for word, shift in (("on", -0.17), ("off", 0.17)):
            draw(axes[1, 1], [_share(row[f"collisions_shield_{word}"]) for row in rows], shift)
        axes[1, 1].set_xlabel("collisions (%),\nhollow: no shield")
        for ax in axes.flat:
            ax.grid(axis="y", color="#e6e6e6", linewidth=0.5)
        for ax in axes[:, 0]:
            ax.set(yticks=range(len(rows)), yticklabels=texts, ylim=(len(rows) - 0.5, -0.5))
            ax.get_yticklabels()[names.index(summary["focus"]["subject"])].set_weight("bold")


def plot_tradeoff(job: Job, summary: dict[str, Any], path: Path) -> None:
    """Time against clearance in the verdict's setting, with the equal fixed gains as a curve."""
    judged, focus, styles = summary["judged"], summary["focus"], filter_styles(job.suite.filters)
    key, time = time_column(summary["verdict"]["rows"])
    places = {
        name: (x, y)
        for name, each in judged.items()
        if (x := point(each["clearance"], "median", 100.0)) and (y := point(each[key], "mean"))
    }
    curve = sorted(
        (pair[0], places[name][0][0], places[name][1][0])
        for name in places
        if (pair := job.filters[name].gamma) and pair[0] == pair[1]
    )
    with column_figure(path, 1, 1, 2.5) as axes:
        ax, extra = axes[0, 0], []
        if len(curve) > 1:
            grey: dict[str, Any] = {"marker": ".", "color": COLOURS[-1], "linewidth": 0.8}
            ax.plot(*np.transpose(curve)[1:], **grey)
            for gain, *place in curve:
                ax.annotate(f"{gain:g}", place, (3, 3), textcoords="offset points", color="#666666")
            extra.append((Line2D([], [], **grey), "fixed γ0 = γ1"))
        drawn = [name for name in job.suite.filters if name in places]
        hollow = [name for name in drawn if judged[name]["success"]["rate"] < MOSTLY]
        for name in drawn:
            own = name == focus["subject"]
            look = styles[name] | {"markersize": 4 + 2 * own, "zorder": 3 + own}
            mark(ax, *places[name], name in hollow, **look)
        if hollow:
            ring = Line2D([], [], color="k", marker="o", fillstyle="none", markersize=4, ls="")
            extra.append((ring, f"goals < {MOSTLY:.0%}"))
        for axis, points in zip("xy", zip(*places.values(), strict=True), strict=False):
            fit_scale(ax, axis, points)
        label = "median least clearance (cm)"
        if missing := [display_name(summary, n) for n in job.suite.filters if n not in places]:
            label += "\n" + wrapped(f"no figure for {', '.join(missing)}", 50)
        title = f"{focus['policy']}, shield {'on' if focus['shield'] else 'off'}"
        if others := [n for n in drawn if judged[n]["shield"] != focus["shield"]]:
            named = ", ".join(display_name(summary, name) for name in others)
            title += f" ({'off' if focus['shield'] else 'on'} for {named})"
        ax.set(title=wrapped(title, 50), xlabel=label, ylabel=f"mean {time} (s)")
        add_column_legend(axes, summary, drawn, extra)
