"""Recorded people: a CSV of time, id, x and y, or the ETH and UCY data sets' tables."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, positive
from dacbf_gym.files.storage import PathLike, naming
from dacbf_gym.files.table import Table, has_header, read_table
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.layouts.people import MAX_PEOPLE, RADIUS, People, Person

MAX_BYTES, MAX_ROWS = 16 * MEGABYTE, 500_000
PERIOD = 0.4
"""The time between a person's rows in the ETH and UCY data sets, s."""
_COLUMNS = {
    "time": ("t", "timestamp"),
    "id": ("person", "person id", "pedestrian", "pedestrian id", "track", "track id"),
    "x": (),
    "y": (),
}
_BARE = {4: "frame id x y", 8: "frame id x z y vx vz vy"}
_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?")
_FASTEST = 30.0  # m/s; a recording with a higher median speed is not in metres and seconds


def _bare_names(text: str) -> str | None:
    """The columns of a table that begins with a row of numbers, if it has as many as ETH's."""
    cells = text.lstrip().partition("\n")[0].split()
    return _BARE.get(len(cells)) if all(map(_NUMBER.fullmatch, cells)) else None


def is_recording(text: str) -> bool:
    """Whether a table is one of people, and not of discs, which has a radius."""
    if has_header(text, {"x": (), "y": (), "radius": ("r",)}):
        return False
    signs = ("time", "id"), ("time", "x", "y")
    timed = any(has_header(text, {name: _COLUMNS[name] for name in names}) for names in signs)
    return timed or bool(_bare_names(text))


def _read_bare(text: str, names: str, period: float | None) -> Table:
    rows = [line.split() for line in text.split("\n")]
    for line, cells in enumerate(rows, 1):
        if cells and cells[0][0] != "#" and len(cells) != len(names.split()):
            raise InputError(f"line {line}: {len(cells)} values, but the columns are {names}")
    rows = [[] if cells and cells[0][0] == "#" else cells for cells in rows]
    columns = dict.fromkeys(("frame", "id", "x", "y"), ())
    try:  # the header takes a line, which the messages must not count
        table = read_table(
            "\n".join(map(";".join, [names.split(), *rows])), columns, columns, MAX_ROWS
        )
    except InputError as error:
        message = re.sub(r"^line (\d+)", lambda found: f"line {int(found[1]) - 1}", str(error))
        raise InputError(message) from None
    frame, person = table.columns["frame"], table.columns["id"]
    order = np.lexsort((frame, person))
    steps = np.diff(frame[order])[np.diff(person[order]) == 0.0]
    steps, counts = np.unique(steps[steps > 0.0], return_counts=True)
    rate = (steps[counts.argmax()] if len(steps) else 1.0) / (period or PERIOD)
    return Table(table.columns | {"time": frame / rate}, table.lines - 1)


def _check_units(knots: Array, same: NDArray[np.bool_]) -> None:
    legs = np.diff(knots, axis=0)[same]
    speed = np.median(np.hypot(legs[:, 1], legs[:, 2]) / legs[:, 0]) if len(legs) else 0.0
    if speed > _FASTEST:
        raise InputError(
            f"the median speed is {speed:.0f} m/s; x and y must be in m, and time in s"
        )


def parse_people(text: str, radius: float = RADIUS, period: float | None = None) -> People:
    """`load_people`, from the file's text."""
    radius = positive("radius", radius)
    period = None if period is None else positive("period", period)
    if names := _bare_names(text):
        table = _read_bare(text, names, period)
    elif period is not None:
        raise InputError("period is for a table of frames, and this one has times")
    else:
        table = read_table(text, _COLUMNS, _COLUMNS, MAX_ROWS)
    time, person, x, y = (table.columns[name] for name in _COLUMNS)
    order = np.lexsort((time, person))
    knots = np.column_stack([time - time.min(), x, y])[order]
    same, lines = np.diff(person[order]) == 0.0, table.lines[order]
    if (twice := same & (np.diff(knots[:, 0]) < 1e-6)).any():
        first, second = lines[twice.argmax() :][:2]
        raise InputError(f"lines {first} and {second} give the same person at the same time")
    if (huge := np.abs(knots).max(axis=1) > 1e8).any():
        raise InputError(f"line {lines[huge.argmax()]}: a place or a time is beyond 1e8 m or s")
    if (~same).sum() >= MAX_PEOPLE:
        raise InputError(f"the people exceed the limit of {MAX_PEOPLE:,}")
    _check_units(knots, same)
    return People(Person(own, radius) for own in np.split(knots, np.flatnonzero(~same) + 1))


def load_people(path: PathLike, radius: float = RADIUS, period: float | None = None) -> People:
    """Read a recording, for `Layout(people=...)`. Its first row's time becomes 0.

    Args:
        path: a CSV with the columns time, id, x and y; or a table without a header, of frame, id,
            x, y or of the eight columns of ETH's and UCY's `obsmat.txt`.
        radius: each person's, m.
        period: for a table of frames, the usual time between a person's rows. Default: 0.4 s.

    Raises:
        ValueError: naming the file, the line and the cause.
    """
    with naming(path):
        return parse_people(read_text(Path(path), MAX_BYTES), radius, period)
