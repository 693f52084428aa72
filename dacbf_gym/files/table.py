"""CSV: a tolerant reader of numeric columns, and a writer that keeps text as text."""

import csv
import difflib
import io
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief
from dacbf_gym.files.storage import PathLike, atomic_path, naming
from dacbf_gym.files.totals import labelled_totals, refuse_sums

_HEADER_SEARCH_LINES = 50
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_SI_UNITS = {"m", "metres", "meters", "s", "sec", "m/s", "rad", "1/s", "-", ""}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NOT_NUMERIC = re.compile(r"[:_a-df-zA-DF-Z]")
_COMMENT = re.compile(r"\s*#+(\s|$)")
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


@dataclass(frozen=True)
class Table:
    """Numeric columns by their standard names, and the file's line number for each row."""

    columns: dict[str, Array]
    lines: NDArray[np.int64]


def normal_name(text: str) -> str:
    """A header or key without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", text.casefold())


def parse_number(text: str) -> float:
    """A finite number, written with a decimal point or a decimal comma."""
    cleaned = text.strip().strip("\"'").strip().replace("\u2212", "-").replace(",", ".")
    if not _NUMBER.fullmatch(cleaned) or not math.isfinite(value := float(cleaned)):
        cause = f"{brief(text)} is not a finite number" if cleaned else "the value is missing"
        raise InputError(cause)
    return value


def _rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num + first_line - 1, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num + first_line - 1}: {error}") from None


def split_unit(cell: str) -> tuple[str, str]:
    """The `normal_name` in a header's cell, and the unit in brackets after it or ""."""
    unit = _UNIT.search(cell[:200])
    return normal_name(_UNIT.sub("", cell[:200])), unit[1].strip().casefold() if unit else ""


def _column_name(cell: str) -> str:
    return split_unit(cell)[0]


def _find_header(
    text: str, names: Mapping[str, str], required: Collection[str]
) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the first row that names every required column."""
    head = "\n".join(text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES])
    best: tuple[list[str], list[str]] = (list(required), [])
    for delimiter in ",;\t| ":
        rows = list(_rows(head, delimiter))
        for place, (line, cells) in enumerate(rows):
            found = {names.get(_column_name(cell)) for cell in cells}
            missing = [name for name in required if name not in found]
            if not missing:
                # NumPy writes "# x y radius", where the sign heads no column.
                if cells[0] == "#" and all(len(row) < len(cells) for _, row in rows[place + 1 :]):
                    cells = cells[1:]
                return delimiter, line, cells
            if len(missing) < len(best[0]):
                best = (missing, cells)
    missing, cells = best
    close = difflib.get_close_matches(missing[0], [cell.strip().lower() for cell in cells], n=1)
    hint = f" (is {close[0]!r} a misspelling of {missing[0]!r}?)" if close else ""
    raise InputError(
        f"no column named {', '.join(missing)}{hint}; a header with {', '.join(required)} is needed"
    )


def _spellings(columns: Mapping[str, Sequence[str]]) -> dict[str, str]:
    return {normal_name(s): name for name, others in columns.items() for s in (name, *others)}


def find_header(
    text: str, columns: Mapping[str, Sequence[str]], required: Collection[str]
) -> list[str]:
    """The cells of the header that `read_table` would take."""
    return _find_header(text, _spellings(columns), required)[2]


def has_header(text: str, columns: Mapping[str, Sequence[str]]) -> bool:
    """Whether `read_table` would find all these columns."""
    try:
        return bool(_find_header(text, _spellings(columns), columns))
    except InputError:
        return False


def _check_decimal_marks(cells: Iterable[tuple[int, str]], delimiter: str) -> None:
    """Refuse a number whose comma or point may separate thousands."""
    first: dict[str, tuple[int, str]] = {}
    certain = set()
    for line, cell in cells:
        for mark in ".,":
            if mark in cell:
                if _MAYBE_THOUSANDS.fullmatch(cell.strip()):
                    first.setdefault(mark, (line, cell))
                else:
                    certain.add(mark)
    for mark, other in (".,", ",."):
        if mark in first and mark not in certain and (other in certain or mark == delimiter):
            line, cell = first[mark]
            raise InputError(
                f"line {line}: {cell!r} is ambiguous, as {mark!r} may mark decimals or thousands; "
                "use one decimal mark and no thousands separators"
            )


def read_table(
    text: str,
    columns: Mapping[str, Sequence[str]],
    required: Collection[str],
    max_rows: int,
    flags: Collection[str] = (),
    checks: Mapping[str, Callable[[str], None]] | None = None,
    *,
    parsers: Mapping[str, Callable[[str], float]] | None = None,
    any_unit: bool = False,
    first_line: int = 1,
) -> Table:
    """Read the known columns of a CSV and ignore the others, and any closing rows of totals.

    Args:
        text: the decoded file.
        columns: each standard name, with its other spellings.
        required: the standard names that must be present.
        max_rows: more rows than this are refused.
        flags: the columns that may also hold true and false.
        checks: text columns, each with a function that raises if a cell is unacceptable.
        parsers: the columns that are not plain numbers, each with a function that makes them so.
        any_unit: the caller sees to the units in the header. Otherwise they must be SI.
        first_line: the number of the text's first line.
    """
    names, parsers = _spellings(columns), parsers or {}
    delimiter, header_line, header = _find_header(text, names, required)
    header_line += first_line - 1
    places: dict[str, int] = {}
    for place, cell in enumerate(header):
        if name := names.get(_column_name(cell)):
            if name in places:
                raise InputError(f"line {header_line}: two columns give {name}")
            if not any_unit and split_unit(cell)[1] not in _SI_UNITS:
                raise InputError(f"line {header_line}: column {cell!r} is not in m, s or rad")
            places[name] = place

    checked = [
        (i, c) for i, cell in enumerate(header) if (c := (checks or {}).get(_column_name(cell)))
    ]

    totals: set[int] = set()

    def body() -> Iterator[tuple[int, list[str]]]:
        for line, cells in _rows(text, delimiter, first_line):
            # Not any leading #: a spreadsheet's #N/A must be reported, not skipped.
            comment = _COMMENT.match(cells[0]) and 0 in places.values()
            if line > header_line and cells != header and not comment and line not in totals:
                yield line, cells

    if text.count("\n") > max_rows and next(itertools.islice(body(), max_rows, None), None):
        raise InputError(f"more than the limit of {max_rows:,} rows")
    totals |= labelled_totals(text, body())
    values: dict[str, list[float]] = {name: [] for name in places}
    lines, commas = [], False
    for line, cells in body():
        if any(cell.strip() for cell in cells[len(header) :]):
            raise InputError(
                f"line {line}: {len(cells)} values under {len(header)} headers; "
                "with decimal commas, separate the columns by semicolons"
            )
        for place, check in checked:
            with naming(f"line {line}"):
                check(cells[place] if place < len(cells) else "")
        for name, place in places.items():
            cell = cells[place] if place < len(cells) else ""
            commas = commas or "," in cell
            truth = _TRUTHS.get(cell.strip().lower()) if name in flags else None
            try:
                values[name].append(
                    parsers.get(name, parse_number)(cell) if truth is None else truth
                )
            except InputError as error:
                raise InputError(f"line {line}, column {name}: {error}") from None
        lines.append(line)
    if not lines:
        raise InputError("there are no rows under the header")
    if commas:
        used = ((line, cells[place]) for line, cells in body() for place in places.values())
        numeric = (pair for pair in used if not _NOT_NUMERIC.search(pair[1]))
        _check_decimal_marks(numeric, delimiter)
    arrays = {name: np.array(column, dtype=np.float64) for name, column in values.items()}
    if not parsers:  # only the caller knows whether what they give can be summed
        refuse_sums([arrays[name] for name in required], lines[-1])
    return Table(arrays, np.array(lines, dtype=np.int64))


def write_rows(file: IO[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write CSV rows. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r\n")
        return f"'{value}" if risky else value

    csv.writer(file).writerows(map(cell, row) for row in rows)


def write_csv(path: PathLike, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a UTF-8 CSV atomically, row by row."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, itertools.chain([header], rows))
