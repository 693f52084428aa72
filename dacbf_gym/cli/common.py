"""Options and printing that the commands share."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich import progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dacbf_gym.files.storage import naming
from dacbf_gym.files.table import parse_number
from dacbf_gym.harness.report.tables import TextTable

CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
"""What a terminal would obey and not show: control codes, and changes of the text's direction."""


class _Console(Console):
    """Shows text as text. A name from a file can hold neither markup nor escape codes."""

    def __init__(self, **options: Any) -> None:
        super().__init__(markup=False, highlight=False, emoji=False, **options)

    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str(CONTROLS.sub(lambda code: ascii(code[0])[1:-1], text), **options)


console, errors = _Console(), _Console(stderr=True)

LAYOUT_HELP = (
    "A layout's name or file. A reader's options follow the file, as in "
    "map.yaml:region=3,-2,keepout=mask.yaml, tracks.csv:fps=30 or "
    "house.world:height=1.2,leave_out=chair+table."
)
RobotOption = Annotated[
    str, typer.Option(help="Such as radius=0.267,a_max=0.25; a robot.toml; or nav2.yaml,a_max=0.8.")
]
Dt = Annotated[float, typer.Option(help="The control period, s.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31, help="The random seed.")]
Device = Annotated[str, typer.Option(help="Where torch trains: cpu, cuda, mps or auto.")]
KeepPath = Annotated[
    bool, typer.Option("--keep-path", help="Filters only slow the robot along its arc.")
]
Berth = Annotated[
    float | None, typer.Option(min=0, help="The gap that steering prefers, m. Default: 0.1.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what --out holds.")]
Resume = Annotated[bool, typer.Option("--resume", help="Continue the run in --out.")]
OutFolder = Annotated[
    Path | None, typer.Option(help="The output folder. Default: a new one in runs/.")
]
WorkerCount = Annotated[
    int | None, typer.Option(min=1, help="Local processes. Default: one per core.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Start = Annotated[
    str | None, typer.Option(metavar="X,Y,THETA,V", help="The start, for layout files.")
]
VelocityError = Annotated[
    float | None,
    typer.Option(
        min=0.0,
        help="How far people may stray from their velocity, m/s; with a lidar, their top speed. "
        "Default among people: 0.5, or 2 with a lidar.",
    ),
]
Goal = Annotated[str | None, typer.Option(metavar="X,Y", help="The goal, for layout files.")]


def say(text: str, style: str | None = None) -> None:
    console.print(text, style=style, soft_wrap=True)


def numbers(option: str, text: str) -> tuple[float, ...]:
    """The comma-separated numbers of an option."""
    with naming(option):
        return tuple(map(parse_number, text.split(",")))


def task_options(start: str | None, goal: str | None) -> dict[str, Any]:
    """The start and goal, if given."""
    return {
        name: numbers(f"--{name}", text)
        for name, text in (("start", start), ("goal", goal))
        if text
    }


def new_folder(command: str) -> Path:
    """A path under runs/ that is not yet taken."""
    stem = f"{command}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    paths = (Path("runs", stem + (f"-{n}" if n else "")) for n in itertools.count())
    return next(path for path in paths if not path.exists())


def print_table(table: TextTable, wrap: bool = False) -> None:
    """Unless it may `wrap`, the table keeps its full width, so that no name or number is cut."""
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for place, name in enumerate(table.header):
        shown.add_column(name, justify="left" if place < table.labels else "right", overflow="fold")
    for place, row in enumerate(table.rows):
        shown.add_row(*row, style="bold" if place in table.bold else None)
    width = max(console.width, 110) if wrap else 1000
    _Console(width=width).print(shown)


@contextlib.contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield `update(done=None, total=None)`, which without arguments advances by one.

    In a log file, where a bar cannot move, it prints a line for every tenth instead.
    """
    columns = (
        bars.TextColumn(label),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(
        *columns, console=errors, transient=True, disable=not errors.is_terminal
    ) as bar:
        task_id = bar.add_task(label, total=total)
        task, tenths = bar.tasks[0], 0

        def update(done: int | None = None, total: int | None = None) -> None:
            nonlocal tenths
            bar.update(task_id, completed=task.completed + 1 if done is None else done, total=total)
            if not errors.is_terminal and task.percentage // 10 > tenths:
                tenths = int(task.percentage // 10)
                left = f", about {task.time_remaining:.0f} s left" if task.time_remaining else ""
                errors.print(f"{label}: {task.completed:.0f}/{task.total:.0f}{left}")

        yield update


@contextlib.contextmanager
def resumable(out: Path) -> Iterator[None]:
    """On Ctrl-C, say how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        errors.print(
            f"interrupted; to go on, run the same command with --out {out} --resume", soft_wrap=True
        )
        raise typer.Exit(130) from None


def given_options(**options: Any) -> dict[str, Any]:
    """Those that the command line sets: no None, and no flag that is off."""
    return {
        key: value for key, value in options.items() if value is not None and value is not False
    }
