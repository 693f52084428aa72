"""Matplotlib figures, made without pyplot so that no global state changes."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from dacbf_gym.files.storage import PathLike, atomic_path

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's, which stay apart under colour blindness."""
_STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "text.usetex": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


@contextlib.contextmanager
def figure_file(
    path: PathLike,
    rows: int = 1,
    columns: int = 1,
    panel: tuple[float, float] = (4.6, 3.2),
    also: Sequence[str] = (),
    **options: Any,
) -> Iterator[Any]:
    """Yield a (rows, columns) array of axes, then save it to `path` and with each suffix in `also`."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(panel[0] * columns, panel[1] * rows + 0.4), layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False, **options)
        for suffix in (Path(path).suffix, *also):
            with atomic_path(Path(path).with_suffix(suffix)) as temporary:
                figure.savefig(temporary, dpi=110)


def plain_log_axis(axis: Any, ticks: Sequence[float]) -> None:
    """Label a logarithmic axis with plain numbers; the default labels need math parsing."""
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_ticks([], minor=True)
