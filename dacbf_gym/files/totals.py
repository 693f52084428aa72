"""Rows of totals, which a spreadsheet puts under a table, and which are none of its data."""

import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief

_TOTAL = r"(?:grand |sub[- ]?)?tota(?:ls?|le|al|ux)|gesamt(?:summe|ergebnis)?|итого|合计|合計|总计"
_OTHER = r"sum|summe|somme|suma|average|avg|mean|median|mittelwert|moyenne|count"
_OTHER_TOTALS = r"total (?:area|length|count|sum|of .+)"
_WORDS = ("tota", "gesamt", "итого", "计", "計", *_OTHER.split("|"))
_LABEL = re.compile(rf"\W*(?:({_TOTAL})|{_OTHER_TOTALS}|{_OTHER})(?: ?\([^()]*\))?\W*")
_NUMBER = re.compile(r"\s*[+-]?[.,]?\d[\d.,eE+-]*\s*")


def _may_be_data(cells: Sequence[str], label: str) -> bool:
    """Whether a label stands behind the numbers of a full row, as an occlusion of "total" does."""
    before = cells[: [cell.lower() for cell in cells].index(label)]
    return all(map(str.strip, cells)) and sum(bool(_NUMBER.fullmatch(c)) for c in before) >= 2


def labelled_totals(text: str, rows: Iterable[tuple[int, list[str]]]) -> set[int]:
    """The lines of the closing rows with a cell such as "Total" or "Mean", with a warning.

    Args:
        text: the whole file.
        rows: each row's line and cells, without the header.
    """
    lowered = text.lower()
    if not any(word in lowered for word in _WORDS):
        return set()
    closing: list[tuple[int, re.Match[str], list[str]]] = []
    names = set()  # words such as "mean" that label rows of data too
    for line, cells in rows:
        labels = (_LABEL.fullmatch(cell.lower()) for cell in cells if len(cell) < 60)
        label = next(filter(None, labels), None)
        if label and label[0] not in names and all(label[0] != old[0] for _, old, _ in closing):
            closing.append((line, label, cells))
            continue
        for earlier, old, row in closing:
            if old[1] and _may_be_data(row, old[0]):
                warnings.warn(
                    f"line {earlier} has {brief(old[0])}, and is read as data; delete it if it is "
                    "a row of totals",
                    stacklevel=1,
                )
            elif old[1]:
                raise InputError(
                    f"line {earlier}: {brief(old[0])} marks a row of totals amid the data; delete "
                    "the row, or rename it if it is data"
                )
            names.add(old[0])
        closing = []
    for line, label, _ in closing:
        warnings.warn(
            f"line {line} is left out, as {brief(label[0])} marks it as a summary of the table; "
            "change that word if it is data",
            stacklevel=1,
        )
    return {line for line, *_ in closing}


def refuse_sums(columns: Sequence[Array], line: int) -> None:
    """Refuse a last row, on this `line`, that holds the sum of each column but does not say so.

    The sum of only two rows may be chance, and gets a warning.
    """
    if len(columns) < 2 or len(columns[0]) < 3:
        return
    last, sums = np.array([(column[-1], column[:-1].sum()) for column in columns]).T
    # A disc amid others that are placed symmetrically has the sums of their x and y by chance.
    if np.allclose(last, sums, rtol=1e-4, atol=0.0051) and (np.abs(sums) > 0.1).sum() >= 2:
        message = (
            f"line {line} holds the sums of the rows above it; delete it if it is a row of totals, "
            "or else move it up"
        )
        if len(columns[0]) > 3:
            raise InputError(message)
        warnings.warn(message, stacklevel=1)
