"""What the report's figures share: a paper's column, each filter's look, and the legend."""

import contextlib
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.text import Text

from dacbf_gym.arrays import Array
from dacbf_gym.files.figures import COLOURS, figure_file, plain_log_axis
from dacbf_gym.files.storage import atomic_path
from dacbf_gym.harness.report.tables import display_name

COLUMN = 3.25
"""The width of a column in the narrower of the usual two-column formats, inches."""
FONT = 7
_DPI = 300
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


@contextlib.contextmanager
def column_figure(
    path: Path, rows: int, columns: int, height: float, **options: Any
) -> Iterator[Any]:
    """Yield the axes of a figure one column wide and `height` inches high, then save it as a PNG
    at `path` and as a PDF beside it."""
    with figure_file(path.with_suffix(".pdf"), rows, columns, **options) as axes:
        figure = axes[0, 0].figure
        figure.set_size_inches(COLUMN, height)
        yield axes
        for ax in axes.flat:
            ax.tick_params(labelsize=FONT, length=2, pad=2)
        for text in figure.findobj(Text):
            text.set_size(min(text.get_size(), FONT))
        with atomic_path(path) as temporary:
            figure.savefig(temporary, dpi=_DPI)


def log_scale(ax: Any, axis: str, values: Array) -> None:
    """Make axis "x" or "y" logarithmic, with room for all positive `values` and a few plain ticks."""
    values = values[np.isfinite(values) & (values > 0.0)]
    low, high = (values.min() / 1.3, values.max() * 1.3) if len(values) else (0.5, 2.0)
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = [tick for tick in np.outer(powers, steps).flat if low <= tick <= high]
        if len(ticks) <= 5:
            break
    ax.set(**{f"{axis}scale": "log"})
    plain_log_axis(getattr(ax, f"{axis}axis"), ticks)
    ax.set(**{f"{axis}lim": (low, high)})


def wrapped(text: str, width: int) -> str:
    """On up to three lines of so many characters."""
    return textwrap.fill(text, width, max_lines=3, placeholder="...")


def add_legend(axes: Any, styles: dict[str, dict[str, Any]]) -> None:
    """Below a figure that is as wide as a page."""
    handles = [Line2D([], [], **style) for style in styles.values()]
    axes.flat[0].figure.legend(handles, list(styles), loc="outside lower center", ncols=5)


def add_column_legend(
    axes: Any, summary: dict[str, Any], names: Sequence[str], extra: Sequence[tuple[Any, str]] = ()
) -> None:
    """Below a `column_figure`, which grows by its height. The subject is in bold type."""
    styles, figure = filter_styles(summary["suite"]["filters"]), axes.flat[0].figure
    handles = [Line2D([], [], markersize=4, linewidth=1, **styles[name]) for name in names]
    texts = [wrapped(display_name(summary, name), 20) for name in names]
    handles += [handle for handle, _ in extra]
    texts += [text for _, text in extra]
    legend = figure.legend(
        handles,
        texts,
        loc="outside lower center",
        ncols=3 if max(map(len, texts), default=0) <= 13 else 2,
        fontsize=FONT,
        columnspacing=1.0,
        handlelength=1.6,
        handletextpad=0.5,
    )
    for name, text in zip(names, legend.get_texts(), strict=False):
        text.set_weight("bold" if name == summary["focus"]["subject"] else "normal")
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)
