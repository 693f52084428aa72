"""Distances from a polygon that slides and swings to a point or a segment. All is in the polygon's frame.

Two segments that do not cross are nearest at an end of one of them. So over a motion, the distance
is the least from the trace of an obstacle's end to a side, and from the trace of a corner to the obstacle.
"""

import math
from typing import NamedTuple

from dacbf_gym.arrays import Array, Pair
from dacbf_gym.geometry.near import NearShape, ends_from
from dacbf_gym.jit.kernel import called_kernel, kernel

Segment = tuple[float, float, float, float]
"""The x and y of one end, and of the other. They may be one point."""
TOUCHING = 1e-9
"""What meets the body is at least this far inside it, m, so that a wall of no thickness has a depth."""


class Body(NamedTuple):
    """A simple polygon, in m."""

    corners: Array  # x and y by turns, anticlockwise, with the first corner once more at the end
    reach: float  # of its farthest corner from the origin
    x_min: float
    x_max: float
    y_min: float
    y_max: float


class Motion(NamedTuple):
    """A swing by `turned` into the frame's heading, and then a slide from its origin by (dx, dy).

    The swing may take place anywhere on the line from (back_x, back_y) to the origin, all at once or bit by bit.
    """

    back_x: float
    back_y: float
    turned: float
    dx: float
    dy: float


@kernel
def core_of(obstacle: NearShape, x: float, y: float, cos: float, sin: float) -> Segment:
    """In the frame at (x, y) whose x axis runs along (cos, sin)."""
    ahead, left, half_ahead, half_left = ends_from(obstacle, x, y, cos, sin)
    return ahead - half_ahead, left - half_left, ahead + half_ahead, left + half_left


@kernel
def side_of(body: Body, place: int) -> Segment:
    at = 2 * place
    return body.corners[at], body.corners[at + 1], body.corners[at + 2], body.corners[at + 3]


@kernel
def side_count(body: Body) -> int:
    return len(body.corners) // 2 - 1


@kernel
def nearest_to(x: float, y: float, line: Segment) -> Pair:
    """The vector from (x, y) to the segment's nearest point."""
    to_x, to_y, dx, dy = line[0] - x, line[1] - y, line[2] - line[0], line[3] - line[1]
    share = min(max(-(to_x * dx + to_y * dy) / max(dx * dx + dy * dy, 1e-300), 0.0), 1.0)
    return to_x + share * dx, to_y + share * dy


@kernel
def _squared_to(x: float, y: float, line: Segment) -> float:
    dx, dy = nearest_to(x, y, line)
    return dx * dx + dy * dy


@kernel
def _leftness(x: float, y: float, line: Segment) -> float:
    return (line[2] - line[0]) * (y - line[1]) - (line[3] - line[1]) * (x - line[0])


@kernel
def box_distance(one: Segment, other: Segment) -> float:
    """Between the upright boxes around two segments."""
    dx = max(min(one[0], one[2]) - max(other[0], other[2]), 0.0)
    dx = max(min(other[0], other[2]) - max(one[0], one[2]), dx)
    dy = max(min(one[1], one[3]) - max(other[1], other[3]), 0.0)
    dy = max(min(other[1], other[3]) - max(one[1], one[3]), dy)
    return math.sqrt(dx * dx + dy * dy)


@called_kernel
def distance_between(one: Segment, other: Segment) -> float:
    crosses = _leftness(one[0], one[1], other) * _leftness(one[2], one[3], other) < 0.0
    crosses &= _leftness(other[0], other[1], one) * _leftness(other[2], other[3], one) < 0.0
    if crosses:  # rounding says so of two segments in one line, too
        return box_distance(one, other)
    least = min(_squared_to(one[0], one[1], other), _squared_to(one[2], one[3], other))
    least = min(least, _squared_to(other[0], other[1], one))
    return math.sqrt(min(least, _squared_to(other[2], other[3], one)))


@kernel
def is_point(line: Segment) -> bool:
    return line[0] == line[2] and line[1] == line[3]


@kernel
def turned_by(line: Segment, cos: float, sin: float) -> Segment:
    x0, y0, x1, y1 = line
    return x0 * cos - y0 * sin, x0 * sin + y0 * cos, x1 * cos - y1 * sin, x1 * sin + y1 * cos


@kernel
def shifted(line: Segment, dx: float, dy: float) -> Segment:
    return line[0] + dx, line[1] + dy, line[2] + dx, line[3] + dy


@called_kernel
def _slide_distance(side: Segment, core: Segment, dx: float, dy: float) -> float:
    least, whole = math.inf, not is_point(core)
    for end in range(2 if whole else 1):
        x, y = core[2 * end], core[2 * end + 1]
        least = min(least, distance_between((x, y, x - dx, y - dy), side))
        if whole:
            x, y = side[2 * end], side[2 * end + 1]
            least = min(least, distance_between((x, y, x + dx, y + dy), core))
    return min(least, distance_between(side, core)) if whole else least


@called_kernel
def _hull_distance(one: Segment, other: Segment, line: Segment) -> float:
    """From the convex hull of two segments to a third."""
    least = distance_between(one, line)
    if one != other:
        least, x, y = min(least, distance_between(other, line)), line[0], line[1]
        for n in range(4):  # each end of one with each of the other, and each triangle
            first, second = (one, other) if n < 2 else (other, one)
            tip_x, tip_y = second[2 * (n % 2)], second[2 * (n % 2) + 1]
            out, back = (first[2], first[3], tip_x, tip_y), (tip_x, tip_y, first[0], first[1])
            if n < 2:
                least = min(least, distance_between(out, line), distance_between(back, line))
            a, b, c = _leftness(x, y, first), _leftness(x, y, out), _leftness(x, y, back)
            if min(a, b, c) > 1e-14 or max(a, b, c) < -1e-14:
                return 0.0
    return least


@called_kernel
def _swing_distance(side: Segment, core: Segment, motion: Motion, steps: int) -> float:
    """With each arc drawn as so many chords. See `_less_the_bulge`."""
    cos, sin = math.cos(motion.turned / steps), math.sin(motion.turned / steps)
    back_x, back_y, whole = motion.back_x, motion.back_y, not is_point(core)
    least, own, near, far = math.inf, side, core, shifted(core, -back_x, -back_y)
    for _ in range(steps):  # back in time
        own_before = turned_by(own, cos, -sin)
        near_before, far_before = turned_by(near, cos, sin), turned_by(far, cos, sin)
        for end in range(2 if whole else 1):
            x, y = 2 * end, 2 * end + 1
            here = near[x], near[y], near_before[x], near_before[y]
            there = far[x], far[y], far_before[x], far_before[y]
            least = min(least, _hull_distance(here, there, side))
            if whole:
                here = own[x], own[y], own_before[x], own_before[y]
                least = min(least, _hull_distance(here, shifted(here, back_x, back_y), core))
        own, near, far = own_before, near_before, far_before
    return min(least, distance_between(side, core)) if whole else least


@kernel
def _chords(motion: Motion, widest: float) -> int:
    return math.ceil(abs(motion.turned) / widest)


@kernel
def _less_the_bulge(distance: float, body: Body, motion: Motion, steps: int) -> float:
    """An arc of radius r and angle φ is within r (1 − cos φ/2) of its chord, and a chord that is so
    near the body has r cos φ/2 ≤ distance + reach + the way back."""
    bulge = 0.125 * (motion.turned / steps) ** 2
    radius = distance + body.reach + abs(motion.back_x) + abs(motion.back_y)
    return distance - radius * bulge / (1.0 - bulge)


@kernel
def _stir(body: Body, motion: Motion) -> float:
    """The farthest that a point of the body is, at any time of the swing, from where that ends."""
    back = math.sqrt(motion.back_x**2 + motion.back_y**2)
    return body.reach * abs(motion.turned) + back if motion.turned else 0.0


@kernel
def _slid_box(line: Segment, motion: Motion) -> Segment:
    return (
        min(line[0], line[2]) + min(motion.dx, 0.0),
        min(line[1], line[3]) + min(motion.dy, 0.0),
        max(line[0], line[2]) + max(motion.dx, 0.0),
        max(line[1], line[3]) + max(motion.dy, 0.0),
    )


@called_kernel
def contains(body: Body, x: float, y: float) -> bool:
    inside = False
    for place in range(side_count(body)):
        side = side_of(body, place)
        if (side[1] > y) != (side[3] > y) and (_leftness(x, y, side) > 0.0) == (side[3] > y):
            inside = not inside
    return inside


@called_kernel
def depth_of(body: Body, x: float, y: float) -> float:
    """How far inside the body the point is; negative outside."""
    squared = math.inf
    for place in range(side_count(body)):
        squared = min(squared, _squared_to(x, y, side_of(body, place)))
    return math.sqrt(squared) if contains(body, x, y) else -math.sqrt(squared)


@called_kernel
def overlap(body: Body, core: Segment, motion: Motion) -> float:
    """At most how deep the core gets into a body that meets it: the deepest of its points that are
    nearest to a corner or to the origin, at the start, the middle and the end of the slide."""
    deepest = TOUCHING
    for n in range(3 if motion.dx or motion.dy else 1):
        line = shifted(core, -0.5 * n * motion.dx, -0.5 * n * motion.dy)
        for place in range(1 if is_point(core) else side_count(body) + 1):
            x, y = (body.corners[2 * place], body.corners[2 * place + 1]) if place else (0.0, 0.0)
            dx, dy = nearest_to(x, y, line)
            deepest = max(deepest, depth_of(body, x + dx, y + dy))
    return deepest


@called_kernel
def _distance_by_sides(
    body: Body, core: Segment, motion: Motion, within: float, widest: float
) -> float:
    least, stir, steps = within, _stir(body, motion), _chords(motion, widest)
    for place in range(side_count(body)):
        side = side_of(body, place)
        if box_distance(_slid_box(side, motion), core) < least:
            least = min(least, _slide_distance(side, core, motion.dx, motion.dy))
    for place in range(side_count(body) if steps else 0):
        side = side_of(body, place)
        if box_distance(side, core) - stir < least and distance_between(side, core) - stir < least:
            swung = _swing_distance(side, core, motion, steps)
            least = min(least, _less_the_bulge(swung, body, motion, steps))
    return 0.0 if least <= 0.0 or contains(body, core[0], core[1]) else least


@kernel
def swept_distance(
    body: Body, core: Segment, motion: Motion, within: float, widest: float
) -> float:
    """The least distance over the motion, or 0 if the two meet. It is never too long.

    Below `within`, which is positive, it is short only by how far an arc of the angle `widest` bulges
    from its chord. Otherwise it is at least `within`.
    """
    box = _slid_box((body.x_min, body.y_min, body.x_max, body.y_max), motion)
    rough = box_distance(box, core) - _stir(body, motion)
    return rough if rough >= within else _distance_by_sides(body, core, motion, within, widest)


@kernel
def leads(side: Segment, dx: float, dy: float) -> bool:
    """Whether a slide in this direction moves the side outwards."""
    along_x, along_y = side[2] - side[0], side[3] - side[1]
    size = (abs(along_x) + abs(along_y)) * (abs(dx) + abs(dy))
    return along_y * dx - along_x * dy > 1e-12 * size


@kernel
def _leading_part(side: Segment, turned: float) -> Segment:
    """What a swing moves outwards: all to one side of the side's nearest point to the origin."""
    x, y = nearest_to(0.0, 0.0, side)
    return (side[0], side[1], x, y) if turned > 0.0 else (x, y, side[2], side[3])


@called_kernel
def advances_clear(
    body: Body, core: Segment, motion: Motion, wanted: float, least: float, widest: float
) -> bool:
    """Whether each part of the outline that moves outwards keeps the `wanted` distance, or else loses
    none and keeps the `least`. A body comes to new places by those parts alone."""
    steps, dx, dy = _chords(motion, widest), motion.dx, motion.dy
    for place in range(side_count(body)):
        side = side_of(body, place)
        slid = _slide_distance(side, core, dx, dy) if leads(side, dx, dy) else math.inf
        if slid < wanted and slid < max(least, distance_between(side, core) - 1e-9):
            return False
        part = _leading_part(side, motion.turned)
        if steps and abs(part[2] - part[0]) + abs(part[3] - part[1]) > 1e-12:
            swung = _swing_distance(part, core, motion, steps)
            sure = _less_the_bulge(swung, body, motion, steps)
            if sure < wanted:
                earlier = turned_by(part, math.cos(motion.turned), -math.sin(motion.turned))
                before = _slide_distance(earlier, core, motion.back_x, motion.back_y)
                if sure < least or swung + (swung - sure) < before:
                    return False
    return True
