"""From a scan to the border of the space that it shows to be free. All is in the robot's frame.

With Δ the angle between beams, the wedge between two of them counts as free up to (1 − Δ) times
the shorter one's range. docs/guarantees.md says which obstacles that covers.
"""

import math

from dacbf_gym.arrays import Array
from dacbf_gym.geometry.shapes import BLIND, FRONTIER, RETURN, Shape
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Flag, Record, Records

BRIDGED = 2
"""So many dropped beams in a row are taken to see what their neighbours do."""
OVERLOOKED = 0.05
"""A longer run of dropped beams counts as free only as far as it is narrower than this, m."""
_BLIND_SPACING = 0.4  # rad between the pieces that stand for a blind sector


class Optics(Record):
    """A `Scan`'s numbers and the robot's."""

    first: float  # the first beam's direction, rad
    step: float
    range_min: float  # m
    range_max: float
    mount_x: float
    mount_y: float
    radius: float  # the robot's
    reach: float  # nothing farther from the robot's centre can matter to the shield
    lively: Flag  # things may move


class Beam(Record):
    """One direction of the full circle. Those that the lidar does not sweep count as dropped."""

    cos: float
    sin: float
    hit: float  # the range of its return, m, or infinity
    free: float  # how far it shows the way to be free; NaN while it is a dropped one
    too_near: Flag  # something is nearer than range_min


@kernel
def put(
    out: Records, count: int, kind: float, x: float, y: float, half_x: float, half_y: float
) -> int:
    """Write a `Shape` of no radius, and return the new count."""
    shape: Shape = out[count]
    shape.x, shape.y, shape.half_x, shape.half_y, shape.kind = x, y, half_x, half_y, kind
    shape.radius = shape.vx = shape.vy = 0.0
    return count + 1


@kernel
def read_beams(optics: Optics, ranges: Array, beams: Records) -> int:
    """Fill in `beams`. Returns the place of a valid one, or −1."""
    cos, sin = math.cos(optics.first), math.sin(optics.first)
    turn_cos, turn_sin = math.cos(optics.step), math.sin(optics.step)
    valid, trusted = -1, max(1.0 - abs(optics.step), 0.0)
    for i in range(len(beams)):
        beam: Beam = beams[i]
        beam.cos, beam.sin, beam.hit, beam.free = cos, sin, math.inf, math.nan
        cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
        reading = ranges[i] if i < len(ranges) else math.nan
        beam.too_near = reading == -math.inf
        if reading >= optics.range_max * (1.0 - 1e-6):
            beam.free = optics.range_max * trusted
            if reading == math.inf or reading <= optics.range_max * (1.0 + 1e-6):
                valid = i
        elif reading >= optics.range_min * (1.0 - 1e-6) and reading > 0.0:
            beam.hit, beam.free, valid = reading, reading * trusted, i
        elif beam.too_near:
            beam.free = 0.0
    return valid


@kernel
def bridge_dropped(optics: Optics, beams: Records, valid: int) -> None:
    """Give each run of dropped beams a free range, from the beams to its two sides."""
    step, before, run = abs(optics.step), beams[valid].free, 0
    for n in range(valid + 1, valid + len(beams) + 1):
        after = beams[n if n < len(beams) else n - len(beams)].free
        if math.isnan(after):
            run += 1
            continue
        free = min(before, after) * max(1.0 - run * step, 0.0)
        if run > BRIDGED:
            free = min(free, OVERLOOKED / ((run + 1) * step))
        for i in range(n - run, n):
            beams[i if i < len(beams) else i - len(beams)].free = free
        before, run = after, 0


@kernel
def write_border(optics: Optics, beams: Records, out: Records, count: int) -> int:
    """Write the returns and the border that are within reach. Returns the new count of `out`.

    The border has a corner on each beam, no farther than it and both its neighbours are free, and
    no nearer than the robot's own rim.
    """
    mount_x, mount_y, total = optics.mount_x, optics.mount_y, len(beams)
    offset = math.sqrt(mount_x * mount_x + mount_y * mount_y)
    within = (optics.reach + offset) / math.cos(0.5 * min(abs(optics.step), 2.0))
    stride = int(_BLIND_SPACING / abs(optics.step)) + 1
    x, y, free, blind = 0.0, 0.0, 0.0, False
    for n in range(-1, total):
        last_x, last_y, last_free, last_blind, beam = x, y, free, blind, beams[n]
        free = min(beams[n - 1].free, beam.free, beams[n + 1 if n + 1 < total else 0].free)
        blind = False
        if free <= optics.radius + offset:
            along = mount_x * beam.cos + mount_y * beam.sin
            rim = math.sqrt(max(along * along + optics.radius**2 - offset * offset, 0.0)) - along
            free, blind = max(free, rim), free <= rim
        x, y = mount_x + free * beam.cos, mount_y + free * beam.sin
        if n < 0:
            continue
        hit = optics.range_min if optics.lively and beam.too_near else beam.hit
        if hit <= within:
            hit_x, hit_y = mount_x + hit * beam.cos, mount_y + hit * beam.sin
            count = put(out, count, RETURN, hit_x, hit_y, 0.0, 0.0)
        if min(free, last_free) <= within and not (blind and last_blind and n % stride):
            half_x, half_y = 0.5 * (x - last_x), 0.5 * (y - last_y)
            kind = BLIND if blind or last_blind else FRONTIER
            count = put(out, count, kind, x - half_x, y - half_y, half_x, half_y)
    return count
