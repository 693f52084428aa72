"""From a scan to the border of the space that it shows to be free. All is in the robot's frame.

With Δ the angle between beams, the wedge between two of them counts as free up to (1 − Δ) times
the shorter one's range. docs/guarantees.md says which obstacles that covers.
"""

import math

import numpy as np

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

    step: float  # the angle between beams, rad; positive
    range_min: float  # m
    range_max: float
    mount_x: float
    mount_y: float
    radius: float  # the robot's
    reach: float  # nothing farther from the robot's centre can matter to the shield,
    aside: float  # nor farther to a side,
    behind: float  # nor farther behind
    horizon: float  # nothing farther matters to the barrier
    look: float  # nor to the steer stage
    allowed: float  # what the barrier keeps anyway for the noise that was declared
    lively: Flag  # things may move
    partial: Flag  # the robot is a polygon, and the lidar does not see all round it


class Beam(Record):
    """One direction of the full circle. Those that the lidar does not sweep count as dropped."""

    cos: float
    sin: float
    rim: float  # the range at which it leaves the robot, m
    skin: float  # and at which it first leaves a polygon, which may be concave
    hit: float  # the range of its return, m, or infinity
    free: float  # how far it shows the way to be free; NaN while it is a dropped one


@kernel
def put(
    out: Records, count: int, kind: float, x: float, y: float, half_x: float, half_y: float
) -> int:
    """Write a `Shape` of no radius, and return the new count."""
    shape: Shape = out[count]
    shape.x, shape.y, shape.half_x, shape.half_y, shape.kind = x, y, half_x, half_y, kind
    shape.radius = shape.vx = shape.vy = 0.0
    return count + 1


def new_beams(angles: Array, mount: complex, radius: float) -> Records:
    """Beams in these directions, none of which has met anything."""
    beams = Beam.zeros(len(angles))
    beams["cos"], beams["sin"], beams["hit"] = np.cos(angles), np.sin(angles), np.inf
    along = mount.real * beams["cos"] + mount.imag * beams["sin"]
    beams["rim"] = np.sqrt(np.maximum(along**2 + radius**2 - abs(mount) ** 2, 0.0)) - along
    return beams


@kernel
def read_beams(optics: Optics, ranges: Array, beams: Records) -> int:
    """Fill in `beams`. Returns the place of a valid one, or −1.

    Where things may move, one that is too near to measure counts as a return on the robot's rim,
    or at the least range if that is nearer.
    """
    valid, trusted = -1, max(1.0 - optics.step, 0.0)
    least, most = max(optics.range_min * (1.0 - 1e-6), 1e-300), optics.range_max * (1.0 - 1e-6)
    for i in range(len(ranges)):
        reading, hit, free = ranges[i], math.inf, math.nan
        if least <= reading < most:
            hit, free, valid = reading, reading * trusted, i
        elif reading >= most:
            free = optics.range_max * trusted
            if reading == math.inf or reading <= optics.range_max * (1.0 + 1e-6):
                valid = i
        elif reading == -math.inf:
            hit, free = min(least, beams[i].rim) if optics.lively else math.inf, 0.0
        beam: Beam = beams[i]
        beam.hit, beam.free = hit, free
    for i in range(len(ranges), len(beams)):
        beams[i].free = math.nan
    return valid


@kernel
def bridge_dropped(optics: Optics, beams: Records, valid: int) -> None:
    """Give each run of dropped beams a free range, from the beams to its two sides."""
    step, before, run = optics.step, beams[valid].free, 0
    for n in range(valid + 1, valid + len(beams) + 1):
        after = beams[n if n < len(beams) else n - len(beams)].free
        if math.isnan(after):
            run += 1
            continue
        if run:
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
    offset, aside, behind = (
        math.sqrt(mount_x * mount_x + mount_y * mount_y),
        optics.aside,
        optics.behind,
    )
    within = (optics.reach + offset) / math.cos(0.5 * min(optics.step, 2.0))
    unmarked, before, own = 0.0, beams[total - 2].free, beams[total - 1].free
    x, y, free, blind = 0.0, 0.0, 0.0, False
    for n in range(-1, total):
        last_x, last_y, last_free, last_blind, beam = x, y, free, blind, beams[n]
        after = beams[n + 1 if n + 1 < total else 0].free
        free, before, own = min(before, own, after), own, after
        free, blind = max(free, beam.rim), free <= beam.rim
        x, y = mount_x + free * beam.cos, mount_y + free * beam.sin
        if n < 0 or min(free, last_free) > within:
            continue
        if beam.hit <= within:
            hit_x, hit_y = mount_x + beam.hit * beam.cos, mount_y + beam.hit * beam.sin
            if abs(hit_y) <= aside and hit_x >= -behind:
                count = put(out, count, RETURN, hit_x, hit_y, 0.0, 0.0)
        unmarked += optics.step
        if blind and last_blind and unmarked < _BLIND_SPACING:
            continue
        if min(y, last_y) <= aside and max(y, last_y) >= -aside and max(x, last_x) >= -behind:
            half_x, half_y, unmarked = 0.5 * (x - last_x), 0.5 * (y - last_y), 0.0
            kind = BLIND if blind or last_blind else FRONTIER
            count = put(out, count, kind, x - half_x, y - half_y, half_x, half_y)
    return count
