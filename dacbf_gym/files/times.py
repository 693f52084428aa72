"""A table's column of times: numbers in some unit, or dates and times of day."""

import datetime
import re
import warnings

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief
from dacbf_gym.files.table import parse_number

TICKS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
"""How many of each unit make a second."""
TICKS |= dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e3)
TICKS |= dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1e6)
TICKS |= dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e9)
_UNIX = 5e8, 5e9  # s since 1970: from 1985 to 2128
_YEAR_FIRST = re.compile(r"^(\d{4})[/.](\d\d)[/.](\d\d)")
_DAY = 86_400.0


def _moment(cell: str) -> tuple[str, float]:
    """The form of a time, and its value."""
    if ":" not in cell:
        return "a number", parse_number(cell)
    text = _YEAR_FIRST.sub(r"\1-\2-\3", cell.strip().strip("\"'")).replace(" UTC", "Z")
    is_clock = ":" in text[:3]
    try:
        if is_clock and text.count(":") == 1:  # minutes and seconds, or hours and minutes?
            raise ValueError
        moment = datetime.datetime.fromisoformat(
            f"1970-01-01T{'0' * (text[1] == ':')}{text}" if is_clock else text
        )
    except (ValueError, IndexError):
        raise InputError(
            f"{brief(cell)} is not a time that can be read in one way only; write seconds, or as "
            "in 2024-03-01T12:00:00.4"
        ) from None
    form = ("a time of day" if is_clock else "a date") + " with a zone" * bool(moment.tzinfo)
    return form, moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


class Times:
    """Parses the cells of one column, which must all have one form."""

    def __init__(self) -> None:
        self._form = ""

    def __call__(self, cell: str) -> float:
        form, value = _moment(cell)
        self._form = self._form or form
        if form != self._form:
            raise InputError(f"{brief(cell)} is {form}, but the first row has {self._form}")
        return value

    def ticks(self, values: Array, column: str) -> float | None:
        """How many of the parsed `values` make a second, if they show it. Stamps since 1970 do so
        by their size."""
        if self._form.startswith("a time of day") and values.max() - values.min() > _DAY / 2.0:
            raise InputError("the times of day may run through midnight; give their dates too")
        if self._form != "a number":
            return 1.0
        for unit in ("s", "ms", "us", "ns"):
            if _UNIX[0] < values.min() / TICKS[unit] < _UNIX[1]:
                if unit != "s":
                    warnings.warn(
                        f"the column {brief(column)} is read as {unit} since 1970, by the size of "
                        f"its numbers; name it time_{unit} to confirm that",
                        stacklevel=1,
                    )
                return TICKS[unit]
        return None
