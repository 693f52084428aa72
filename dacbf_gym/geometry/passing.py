"""How near a polygon that follows an arc comes to an obstacle, and where. It is `approach` for a body
that is no disc, and like that it is for steering: it cuts the arc into chords, and promises nothing."""

import math
from typing import NamedTuple

from dacbf_gym.arrays import Pair
from dacbf_gym.geometry import sweeps
from dacbf_gym.geometry.approach import past_point, past_segment
from dacbf_gym.geometry.near import NearShape
from dacbf_gym.geometry.sweeps import Body, Segment
from dacbf_gym.jit.kernel import called_kernel, kernel

_WIDEST = 0.15  # rad that the body turns along one chord


class Leg(NamedTuple):
    """At the share s of it, the body is at (x, y) + s (dx, dy) + s (1 − s) (bow_x, bow_y), and its
    heading is `heading` + (2 s − 1) `turned`."""

    x: float
    y: float
    dx: float
    dy: float
    bow_x: float
    bow_y: float
    heading: float
    turned: float


@called_kernel
def _past(trace: Segment, line: Segment, width: float, within: float) -> Pair:
    """`approach`, of a point that follows `trace` to a segment or a point. The share of a near miss
    is that at which it first comes `within` reach, as a long body may be nearest much later."""
    x, y, dx, dy = trace[0], trace[1], trace[2] - trace[0], trace[3] - trace[1]
    length = math.sqrt(dx * dx + dy * dy)
    if length < 1e-12 or sweeps.box_distance(trace, line) >= max(width + within, 1e-12):
        return math.inf, 0.0
    x0, y0, x1, y1 = sweeps.turned_by(sweeps.shifted(line, -x, -y), dx / length, -dy / length)
    middle, half = (0.5 * (x0 + x1), 0.5 * (y0 + y1)), (0.5 * (x1 - x0), 0.5 * (y1 - y0))
    gap = share = 0.0
    for extra in (0.0, within):
        if sweeps.is_point(line):
            found, share = past_point(x0, y0, length, width + extra, within)
        else:
            found, share = past_segment(*middle, *half, length, width + extra)
        gap = found + extra
        if not 0.0 <= gap < within:
            break
    return gap if gap < within else math.inf, share


@kernel
def _nearer(one: Pair, other: Pair) -> Pair:
    """Of two gaps and their shares: the lesser gap, and the share of the first contact or near miss."""
    if (one[0] < 0.0) == (other[0] < 0.0) and max(one[0], other[0]) < math.inf:
        return min(one[0], other[0]), min(one[1], other[1])
    return one if one[0] <= other[0] else other


@kernel
def _pose_at(leg: Leg, share: float) -> Segment:
    """x, y, and the cosine and sine of the heading."""
    bow, heading = share * (1.0 - share), leg.heading + (2.0 * share - 1.0) * leg.turned
    x, y = leg.x + share * leg.dx + bow * leg.bow_x, leg.y + share * leg.dy + bow * leg.bow_y
    return x, y, math.cos(heading), math.sin(heading)


@kernel
def _along_chord(
    body: Body, cores: tuple[Segment, Segment], move: Segment, width: float, within: float
) -> Pair:
    """`cores` are the obstacle's in the body's frame, before and after. `move` is the pose after in
    the frame before. Only sides that advance on the obstacle count."""
    (before, after), best, whole = cores, (math.inf, 0.0), not sweeps.is_point(cores[0])
    for place in range(sweeps.side_count(body)):
        side = sweeps.side_of(body, place)
        for end in range(2 if whole else 1):
            trace = before[2 * end], before[2 * end + 1], after[2 * end], after[2 * end + 1]
            if sweeps.leads(side, trace[0] - trace[2], trace[1] - trace[3]):
                best = _nearer(best, _past(trace, side, width, within))
        if whole:
            x, y, _, _ = sweeps.shifted(sweeps.turned_by(side, move[2], move[3]), move[0], move[1])
            best = _nearer(best, _past((side[0], side[1], x, y), before, width, within))
    return best


@called_kernel
def passing(body: Body, obstacle: NearShape, leg: Leg, width: float, within: float) -> Pair:
    """The least distance to the obstacle's core less `width`, and the share of the leg at which that
    is first 0, or else first below `within`. It is infinite from there on, or if the body only leaves."""
    count, best = max(math.ceil(2.0 * abs(leg.turned) / _WIDEST), 1), (math.inf, 0.0)
    box, start = (body.x_min, body.y_min, body.x_max, body.y_max), _pose_at(leg, 0.0)
    before = sweeps.core_of(obstacle, *start)
    for n in range(count):
        end = _pose_at(leg, (n + 1.0) / count)
        after = sweeps.core_of(obstacle, *end)
        low_x, high_x = (
            min(before[0], before[2], after[0], after[2]),
            max(before[0], before[2], after[0], after[2]),
        )
        low_y, high_y = (
            min(before[1], before[3], after[1], after[3]),
            max(before[1], before[3], after[1], after[3]),
        )
        if sweeps.box_distance(box, (low_x, low_y, high_x, high_y)) <= width + within:
            move = end[0] - start[0], end[1] - start[1], end[2], end[3]
            move = sweeps.turned_by(move, start[2], -start[3])
            gap, share = _along_chord(body, (before, after), move, width, within)
            best = _nearer(best, (gap, (n + share) / count))
            if gap < 0.0 and not obstacle.moving:
                break
        start, before = end, after
    return best
