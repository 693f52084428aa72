"""The index that finds the shapes near a point without looking at the rest.

The index is the array of shapes itself, sorted into horizontal strips and by x within a strip.
Long segments are cut up first. Movers stay in front, unsorted.
"""

import numpy as np

from dacbf_gym.arrays import Array, read_only
from dacbf_gym.geometry.shapes import MOVER, Shape, as_shapes
from dacbf_gym.jit.kernel import kernel

STRIP = 4.0
"""Height of a strip, m."""
UNINDEXED = -1.0
"""Stands for `largest_radius` when the obstacles are in no order."""
SCAN_BELOW = 48
"""With fewer shapes than this, looking at all of them is faster."""
_PIECE = 2.0  # the longest segment in an index, m, unless that would add more than
_MOST_CUTS = 200_000


class Reach(float):
    """The farthest that a fixed shape of an index reaches from its middle, m. It names the `rows`
    that it was worked out for, as a search of any others would miss shapes."""

    rows: Array | None = None

    @classmethod
    def of(cls, rows: Array, metres: float) -> tuple[Array, float]:
        """An index, from rows that are in order."""
        reach = cls(metres)
        reach.rows = rows
        return rows, reach


def trusted_reach(rows: object, reach: float) -> float:
    """`reach` if the two are an index, and otherwise `UNINDEXED`."""
    return float(reach) if type(reach) is Reach and reach.rows is rows else UNINDEXED


def _half_lengths(rows: Array) -> Array:
    return np.hypot(as_shapes(rows)["half_x"], as_shapes(rows)["half_y"])


def _cut_up(rows: Array) -> Array:
    lengths = 2.0 * _half_lengths(rows)
    counts = np.ceil(lengths / max(_PIECE, lengths.sum() / _MOST_CUTS)).clip(1).astype(np.intp)
    pieces, shares = rows.repeat(counts, axis=0), counts.repeat(counts)
    place = np.arange(len(pieces)) - (counts.cumsum() - counts).repeat(counts)
    for axis in "xy":
        half = as_shapes(pieces)[f"half_{axis}"]
        half /= shares
        as_shapes(pieces)[axis] += (2 * place + 1 - shares) * half
    return pieces


def build_index(rows: Array) -> tuple[Array, float]:
    """Discs (n, 3) or whole `Shape`s in index order, and the farthest that a fixed one reaches
    from its middle."""
    if rows.shape[1] != Shape.size:
        order = np.lexsort((rows[:, 0], np.floor(rows[:, 1] / STRIP)))
        return Reach.of(read_only(rows[order]), rows[:, 2].max(initial=0.0))
    moves = as_shapes(rows)["kind"] == MOVER
    fixed = _cut_up(rows[~moves])
    fixed = fixed[np.lexsort((fixed[:, 0], np.floor(fixed[:, 1] / STRIP)))]
    largest = (fixed[:, 2] + _half_lengths(fixed)).max(initial=0.0)
    return Reach.of(read_only(np.vstack([rows[moves], fixed])), largest)


@kernel
def first_from(shapes: Array, low: int, strip: float, x: float) -> int:
    """The first row from `low` on that lies in a later strip, or in this one at `x` or beyond."""
    high = len(shapes)
    while low < high:
        middle = (low + high) // 2
        there = np.floor(shapes[middle, 1] / STRIP)
        if there < strip or (there == strip and shapes[middle, 0] < x):
            low = middle + 1
        else:
            high = middle
    return low
