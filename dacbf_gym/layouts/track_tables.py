"""Tables of people's places: which tables are such, and what their columns hold."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief
from dacbf_gym.files.table import find_header, has_header, normal_name, read_table, split_unit
from dacbf_gym.files.times import TICKS, Times
from dacbf_gym.files.totals import refuse_sums

MAX_ROWS = 500_000
HEADERS = "x,y,radius for discs, x1,y1,x2,y2 for walls, or frame,id,x,y for people"
_METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001}
_PIXELS = ("px", "pix", "pixel", "pixels")
_FRAMES = ("frame", "frame id", "frame no", "frame num", "frame number", "frame idx", "frame index")
_STEPS = ("fr", "step", "time step")  # frames too
_NAMES: dict[str, tuple[tuple[str, ...], ...]] = {
    "time": (("time", "t", "timestamp"), ("stamp", "ts", "datetime", "seconds"), _FRAMES, _STEPS),
    "id": (
        ("id", "person", "person id", "pedestrian", "pedestrian id", "track", "track id"),
        ("ped id", "agent id", "object id", "pid", "field id"),
        ("ped", "agent"),
    ),
    **{
        x: (
            (x,),
            (f"pos {x}", f"{x} pos", f"position {x}", f"{x} center", f"{x} est", f"field {x}"),
        )
        for x in "xy"
    },
    "radius": (("radius", "r"),),
}
"""Each column's names, in groups. The first group of which the header has a name counts."""
_UNITS: dict[str, Sequence[str]] = {"time": list(TICKS), "id": (), "radius": list(_METRES)}
_UNITS |= dict.fromkeys("xy", (*_METRES, *_PIXELS))
_NEEDED = ("time", "id", "x", "y")
_BARE = {4: "frame id x y", 8: "frame id x z y vx vz vy"}
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_SAMPLE = 20_000  # lines by which a table without a header is judged
_COMMENTS = ("#", "%", "//")
_PREAMBLE = 50  # lines
_LISTED = re.compile(r"[^\s,;|(\[]+(?: ?[(\[][^)\]]{0,20}[)\]])?")  # a name, with its unit


def _units_by_spelling(column: str, names: Sequence[str]) -> dict[str, str]:
    """A name may end with its unit, as `time_ms` does."""
    return {normal_name(name + unit): unit for unit in (*_UNITS[column], "") for name in names}


_COLUMNS = {
    column: [spelling for names in groups for spelling in _units_by_spelling(column, names)]
    for column, groups in _NAMES.items()
}
_KNOWN = {name: column for column, names in _COLUMNS.items() for name in names}
_KNOWN |= {name: name for name in ("x1", "y1", "x2", "y2")}
_COUNTERS = {name for names in (_FRAMES, _STEPS) for name in _units_by_spelling("time", names)}
_PLURAL = re.compile(r"[a-z]s$|[A-Z]S$")  # as in `timestamps`, whose s is no unit


@dataclass(frozen=True)
class Tracks:
    """The rows of a table, sorted by person and then by time.

    Attributes:
        clock: each row's time or frame, as it is written.
        ticks: how many of those make a second, if the file says so.
        person: the rank of each row's id.
        places: shape (n, 2), in m unless they are `in_pixels`.
        radii: m, if there is such a column.
        lines: each row's line in the file.
    """

    clock: Array
    ticks: float | None
    person: NDArray[np.int64]
    places: Array
    radii: Array | None
    lines: NDArray[np.int64]
    in_frames: bool
    in_pixels: bool
    has_header: bool

    @property
    def same(self) -> NDArray[np.bool_]:
        """Whether each row but the last is of the same person as the next."""
        return np.diff(self.person) == 0


class _Ids:
    """Parses ids, which are numbers or text, into the order in which they first appear."""

    def __init__(self) -> None:
        self.seen: dict[tuple[bool, Decimal | str], int] = {}

    def __call__(self, cell: str) -> float:
        text = unicodedata.normalize("NFKC", cell).strip().strip("\"'").strip()
        if text.lower() in ("", "nan", "n/a", "#n/a", "null"):
            raise InputError("the value is missing")
        key = (False, Decimal(text.replace(",", "."))) if _NUMBER.fullmatch(text) else (True, text)
        return self.seen.setdefault(key, len(self.seen))

    def warn_of_misspellings(self) -> None:
        first: dict[str, str] = {}
        for name in (name for _, name in self.seen if isinstance(name, str)):
            if (other := first.setdefault(name.casefold().rstrip(".,;"), name)) != name:
                warnings.warn(
                    f"the ids {brief(other)} and {brief(name)} are taken for two people; if they "
                    "are one, spell them alike",
                    stacklevel=1,
                )
                return

    def ranks(self, parsed: Array) -> NDArray[np.int64]:
        """Numbers come first, so that the order of the rows does not matter."""
        return np.argsort([self.seen[key] for key in sorted(self.seen)])[parsed.astype(int)]


def _cells(line: str, delimiter: str | None) -> list[str]:
    return [cell.strip(" \t\"'") for cell in line.strip().rstrip(delimiter).split(delimiter)]


class _Bare(NamedTuple):
    """A table of numbers alone. `names` is empty if nothing tells what its columns are."""

    delimiter: str | None
    names: list[str]
    preamble: int  # the lines above its first row


def _delimiters(line: str) -> list[str | None]:
    """Those at which a line falls into two or more numbers."""
    rows = {mark: _cells(line.replace("\u2212", "-"), mark) for mark in (",", ";", "|", None)}
    return [mark for mark, row in rows.items() if row[1:] and all(map(_NUMBER.fullmatch, row))]


def _is_row(cells: Sequence[str], count: int) -> bool:
    """Most of a row's cells are numbers. A bad one must be reported, and not make it a title."""
    numbers = sum(bool(_NUMBER.fullmatch(cell.replace("\u2212", "-"))) for cell in cells)
    return len(cells) == count and numbers > count / 2


def _are_columns(names: Sequence[str]) -> bool:
    """Whether a comment's words name columns, and are no sentence such as "x and y in metres"."""
    known = {_KNOWN.get(split_unit(name)[0]) for name in names} - {None}
    return len(known) >= min(3, len(names)) or known >= {"time", "id"}


def _bare_form(text: str) -> _Bare | None:
    """None unless only comments and titles stand above the first row of numbers.

    The columns' names are those that a comment lists, or else ETH's.
    """
    head = [line.strip() for line in text.split("\n", _PREAMBLE)[:_PREAMBLE]]
    if (first := next((n for n, line in enumerate(head) if _delimiters(line)), None)) is None:
        return None
    delimiter = _delimiters(head[first])[0]
    count = len(_cells(head[first], delimiter))
    shown = ["" if line.startswith(_COMMENTS) else line for line in head]
    first = next(n for n, line in enumerate(shown) if _is_row(_cells(line, delimiter), count))
    titles = shown[:first]
    could_be_rows = any(len(_cells(title, delimiter)) in (count, count + 1) for title in titles)
    if could_be_rows or _has("\n".join(shown), "x") or (any(titles) and count not in _BARE):
        return None
    for comment in reversed(head[:first]):
        names = _LISTED.findall(comment.rpartition(":")[2].strip("#%/ \t")[:1000])
        if len(names) == count and _are_columns(names):
            return _Bare(delimiter, names, first)
    return _Bare(delimiter, _BARE.get(count, "").split(), first)


def _under_header(text: str, bare: _Bare) -> str:
    """A table of numbers alone, with a header as one more line in front."""
    lines = [";".join(bare.names)]
    for number, line in enumerate(text.split("\n"), 1):
        is_row = number > bare.preamble and not line.lstrip().startswith(_COMMENTS)
        cells = _cells(line, bare.delimiter) if is_row else []
        if any(cells) and len(cells) != len(bare.names):
            raise InputError(
                f"line {number}: {len(cells)} values, but the columns are {' '.join(bare.names)}"
            )
        lines.append(";".join(cells))
    return "\n".join(lines)


def _has(text: str, *columns: str) -> bool:
    return has_header(text, {column: _COLUMNS[column] for column in columns})


def _candidates(header: Sequence[str], column: str) -> list[tuple[str, str]]:
    """The names and units of the header's cells that best fit this column.

    Of `x`, `x_m` and `x_px`, each wins over those after it.
    """
    for names in _NAMES[column]:
        units, found = _units_by_spelling(column, names), []
        for cell in header:
            name, unit = split_unit(cell)
            if name in units:
                is_plural = units[name] == "s" and _PLURAL.search(cell.strip())
                unit = unit.strip("-") or ("" if is_plural else units[name])
                found.append(((unit in _PIXELS, bool(units[name])), name, unit))
        if found:
            return [(name, unit) for rank, name, unit in found if rank == min(found)[0]]
    return []


def _column(header: Sequence[str], column: str) -> tuple[str, str] | None:
    """The name under which the header has this column, and its unit or ""."""
    if not (found := _candidates(header, column)):
        return None
    if len(found) > 1:
        raise InputError(f"two columns give {column}; rename the one that is not to be read")
    name, unit = found[0]
    if unit and unit not in _UNITS[column] and column != "id" and name not in _COUNTERS:
        known = "s, ms, us or ns" if column == "time" else "m, cm or mm"
        raise InputError(f"column {column} is in {brief(unit)}, and not in {known}")
    return name, unit


def read_tracks(text: str) -> Tracks:
    """A table with a header, or one of numbers alone in ETH's form."""
    if (bare := _bare_form(text)) and bare.names:
        text = _under_header(text, bare)
    header = find_header(text, _COLUMNS, _NEEDED)
    found = {column: pair for column in _NAMES if (pair := _column(header, column))}
    names = {column: name for column, (name, _) in found.items()}
    units = {column: unit for column, (_, unit) in found.items()}
    times, ids = Times(), _Ids()
    table = read_table(
        text,
        dict.fromkeys(names.values(), ()),
        [names[column] for column in _NEEDED],
        MAX_ROWS,
        parsers={names["time"]: times, names["id"]: ids},
        any_unit=True,
        first_line=0 if bare and bare.names else 1,
    )
    ids.warn_of_misspellings()
    clock, person = table.columns[names["time"]], ids.ranks(table.columns[names["id"]])
    if (person == person[-1]).sum() == 1:  # a walk through 0, 1, 2 and 3 ends at its sum too
        refuse_sums([table.columns[names[x]] for x in "xy"], table.lines[-1])
    order = np.lexsort((clock, person))
    x, y, *radii = (
        table.columns[names[column]][order] * _METRES.get(units[column], 1.0)
        for column in ("x", "y", "radius")
        if column in found
    )
    in_frames = names["time"] in _COUNTERS
    return Tracks(
        clock[order],
        TICKS.get("" if in_frames else units["time"]) or times.ticks(clock, names["time"]),
        person[order],
        np.column_stack([x, y]),
        radii[0] if radii else None,
        table.lines[order],
        in_frames,
        in_pixels=units["x"] in _PIXELS or units["y"] in _PIXELS,
        has_header=not bare,
    )


def _are_walls(rows: Array) -> bool:
    """Whether rows of frame, id, x, y make better sense as x1, y1, x2, y2.

    Both ends then span like ranges, and most walls meet another, follow an axis or are short.
    """
    starts, ends = rows[:, :2], rows[:, 2:]
    corners = set(map(tuple, starts.tolist()))
    meets = np.array([tuple(end) in corners for end in ends.tolist()])
    extent = np.ptp(ends, axis=0).max()
    is_alike = np.ptp(starts[:, 0]) <= 3.0 * extent
    is_short = np.hypot(*(ends - starts).T) <= extent / 3.0
    return bool(is_alike and (meets | is_short | (starts == ends).any(axis=1)).mean() >= 0.5)


def _check_bare(text: str, bare: _Bare) -> None:
    """Refuse numbers without a header, unless they plainly are people."""
    if bare.names:
        columns = dict.fromkeys(_BARE[4].split(), ())
        head = "\n".join(text.split("\n", _SAMPLE)[:_SAMPLE])
        head = _under_header(head, bare)
        with warnings.catch_warnings(action="ignore"):  # the reader that follows gives them
            table = read_table(head, columns, columns, MAX_ROWS, first_line=0)
        rows = np.column_stack([table.columns[name] for name in columns])
        ids = rows[:, 1]
        is_tracked = (ids % 1.0 == 0.0).all() and len(ids) >= 1.5 * len(np.unique(ids))
        if is_tracked and not _are_walls(rows):
            return
    raise InputError(
        f"the table has no header, and its numbers do not show what they are; add one: {HEADERS}"
    )


def is_recording(text: str, said_so: bool = False) -> bool:
    """Whether a table is one of people. The user has `said_so` by giving a recording's options.

    With a radius it is one of discs, unless an id is there at several times.
    """
    if bare := _bare_form(text):
        is_guessed = " ".join(bare.names) in _BARE.values()
        if not bare.names or (is_guessed and not said_so):
            _check_bare(text, bare)
        head = ";".join(bare.names)
    else:
        head = text
    if not _has(head, "x", "y", "radius"):
        return _has(head, "time", "id") or _has(head, "time", "x", "y")
    if not _has(head, *_NEEDED):
        return False
    text = _under_header(text, bare) if bare else text
    header = find_header(text, _COLUMNS, _NEEDED)
    person, time = (_candidates(header, column)[0][0] for column in ("id", "time"))
    columns = dict.fromkeys((person, time), ())  # as text, since discs need neither to be valid
    parsers = dict.fromkeys(columns, lambda cell: hash(cell.strip()) % 2**52)
    with warnings.catch_warnings(action="ignore"):  # the reader that follows gives them
        table = read_table(text, columns, columns, MAX_ROWS, parsers=parsers, any_unit=True)
    rows = np.column_stack([table.columns[person], table.columns[time]])
    return len(np.unique(rows, axis=0)) >= 1.5 * len(np.unique(rows[:, 0]))


def has_times(text: str) -> bool:
    """Whether a table of discs also has a column of times or frames."""
    return _has(text, "time", "x", "y")


def lacks_times(text: str) -> bool:
    """Whether a table has ids and places, but neither a radius nor a time that is known by name."""
    return _has(text, "id", "x", "y") and not _has(text, "x", "y", "radius")
