"""Holding the discs that may move to what the previous call stated of them.

Rows have no names, and may come, go and change their order. So a disc keeps the bound if it lies
in the tube of *any* disc of the previous call, which is all that the shield relied on.
"""

import math

from dacbf_gym.arrays import Array
from dacbf_gym.control.records import Settings, Track, Workspace
from dacbf_gym.control.stops import ROUNDING_MARGIN
from dacbf_gym.geometry.shapes import MOVER, Disc, Shape, disc_in
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records, records_in

SAME_WITHIN = 1.0
"""A disc in no tube has strayed if it is this near to a tube that is empty, m. Otherwise it is new."""
_SHAPE, _WHOLE = Shape.dtype, Shape.size


@kernel
def _movers(work: Workspace, rows: Array, largest_radius: float) -> int:
    """How many of the first rows are to be watched. None are, where no motion is stated or allowed."""
    width, stated = rows.shape[1], work.settings.velocity_error + work.memory.watched > 0.0
    if width != _WHOLE:
        return len(rows) if width == 5 or (stated and largest_radius < 0.0) else 0
    count = 0
    while count < len(rows) and records_in(rows[count], _SHAPE)[0].kind == MOVER:
        disc = disc_in(rows[count])
        stated = stated or disc.vx != 0.0 or disc.vy != 0.0
        count += 1
    return count if stated else 0


@kernel
def _find_tube(settings: Settings, disc: Disc, own: Track, before: Records, first: int) -> int:
    """The place, from `first` on and around, of a tube that holds the disc; or −1.

    Noise may put a disc outside its tube for a while. That excess is carried on to the next call,
    so that noise cancels and a steady drift adds up.
    """
    allowed = settings.velocity_error * settings.model.dt
    noise = max(settings.margin, 2.0 * settings.position_noise) + ROUNDING_MARGIN
    place, least = -1, math.inf
    for n in range(len(before)):
        j = first + n - (len(before) if first + n >= len(before) else 0)
        tube: Track = before[j]
        dx, dy = disc.x - tube.x, disc.y - tube.y
        off = math.sqrt(dx * dx + dy * dy)
        excess = off + max(disc.radius - tube.radius, 0.0) - allowed
        if excess <= noise and excess < least:
            share = max(off - allowed, 0.0) / max(off, 1e-300)
            place, least, own.excess_x, own.excess_y = j, excess, share * dx, share * dy
            if excess <= ROUNDING_MARGIN:
                break
    return place


@called_kernel
def watch(work: Workspace, rows: Array, largest_radius: float) -> int:
    """Compare the movers with those of the previous call, remember them, and return their count.

    One that is in no tube makes the promise begin anew, and sets `memory.strayed` unless it is new.
    """
    memory, tracks, dt = work.memory, work.tracks, work.settings.model.dt
    count = _movers(work, rows, largest_radius)
    count = count if count <= len(tracks) and not work.settings.takes_velocity else 0
    before, place, strangers = tracks[: int(memory.watched)], -1, False
    for i in range(count):
        found = _find_tube(work.settings, disc_in(rows[i]), tracks[i], before, place + 1)
        tracks[i].known = found >= 0
        if found >= 0:
            place, before[found].filled = found, 1.0
        else:
            tracks[i].excess_x, tracks[i].excess_y, strangers = 0.0, 0.0, True
    memory.strayed = 0.0
    if strangers:
        memory.promised = 0.0
        for j in range(len(before)):
            for i in range(0 if before[j].filled else count):
                disc = disc_in(rows[i])
                dx, dy = disc.x - before[j].x, disc.y - before[j].y
                if not tracks[i].known and dx * dx + dy * dy <= SAME_WITHIN * SAME_WITHIN:
                    memory.strayed = 1.0
    for i in range(count):
        tube: Track = tracks[i]
        disc = disc_in(rows[i])
        tube.x = disc.x - tube.excess_x + disc.vx * dt
        tube.y = disc.y - tube.excess_y + disc.vy * dt
        tube.radius, tube.filled = disc.radius, 0.0
    memory.watched = count
    return count
