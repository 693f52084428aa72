"""What a scan does not show around a robot that is a polygon. All is in the robot's frame.

A disc that turns comes to no new place, so its blind sectors only keep it from driving into them. A
polygon's corners can swing into them from the side.
"""

import math

import numpy as np

from dacbf_gym.geometry import sweeps
from dacbf_gym.geometry.free_space import BRIDGED, OVERLOOKED, Beam, Optics, put
from dacbf_gym.geometry.shapes import BLIND, RETURN, UNSWEPT
from dacbf_gym.geometry.sweeps import Body
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

_FAR = 1e6  # m
_POINTER = 1e-3  # m; the length of an `UNSWEPT` segment says nothing
_BASELINE = 0.25  # m of a surface that show how it goes on
_JOINED = 0.08  # m; neighbouring returns that are farther apart than this are of two surfaces


def fit_rims(beams: Records, body: Body, mount: complex, step: float) -> None:
    """Give each beam its `skin`, and a `rim` beyond all of the body that lies within a step of it."""
    corners, rays = body.corners.view(complex) - mount, beams["cos"] + 1j * beams["sin"]
    seen = corners / rays[:, None]
    first, second = seen[:, :-1], seen[:, 1:]
    with np.errstate(all="ignore"):
        ranges = first.real + (second - first).real * first.imag / (first - second).imag
    ranges[(first.imag * second.imag > 0.0) | ~(ranges >= 0.0)] = np.nan
    last = np.nan_to_num(np.fmax.reduce(ranges, axis=1))
    between = np.where(np.abs(np.angle(seen)) <= 1.5 * step, np.abs(seen), 0.0).max(axis=1)
    rims = np.max([last, np.roll(last, 1), np.roll(last, -1), between], axis=0)
    beams["rim"] = rims / math.cos(min(step, 1.0))
    if sweeps.depth_of(body, mount.real, mount.imag) > 1e-9:
        beams["skin"] = np.nan_to_num(np.fmin.reduce(ranges, axis=1))


def is_partial(optics: Optics, unswept: int, reach: float) -> bool:
    """Whether so many beams are missing that, as dropped ones, they would hem in a body of this reach."""
    around = 1.5 * (reach + math.hypot(optics.mount_x, optics.mount_y))
    return unswept > BRIDGED and (unswept + 1) * optics.step * around > OVERLOOKED


@kernel
def excuse_unswept(optics: Optics, beams: Records, swept: int) -> None:
    """A lidar that does not see all round would allow no turn at all. So its missing sector has no
    border, and the shield makes no promise."""
    for i in range(swept, len(beams) if optics.partial else 0):
        beams[i].free = _FAR


@kernel
def _write_sequel(
    optics: Optics, beams: Records, edge: int, way: int, out: Records, count: int
) -> int:
    """A surface that the last beam on one side has hit is taken to go straight on out of sight."""
    last: Beam = beams[edge]
    if last.hit > optics.reach:
        return count
    x, y = last.hit * last.cos, last.hit * last.sin
    dx = dy = length = 0.0
    for n in range(1, len(beams) // 4):
        other: Beam = beams[edge + way * n]
        to_x, to_y = x - other.hit * other.cos, y - other.hit * other.sin
        if length > _BASELINE or not math.hypot(to_x - dx, to_y - dy) < _JOINED:
            break
        dx, dy, length = to_x, to_y, math.hypot(to_x, to_y)
    if length < _JOINED:
        return count
    half_x, half_y = 0.5 * optics.reach * dx / length, 0.5 * optics.reach * dy / length
    return put(
        out, count, RETURN, optics.mount_x + x + half_x, optics.mount_y + y + half_y, half_x, half_y
    )


@kernel
def write_blind_sectors(
    optics: Optics, beams: Records, swept: int, out: Records, count: int
) -> int:
    """Fill each sector that has failed with spokes, which nothing that advances can pass. Mark the
    directions in which a lidar that does not see all round allows no travel."""
    end = optics.reach + abs(optics.mount_x) + abs(optics.mount_y)
    for i in range(swept if optics.partial else len(beams)):
        beam: Beam = beams[i]
        if min(beams[i - 1].free, beam.free, beams[(i + 1) % len(beams)].free) <= beam.rim:
            middle, half = 0.5 * (end + beam.skin), 0.5 * (end - beam.skin)
            x, y = optics.mount_x + middle * beam.cos, optics.mount_y + middle * beam.sin
            count = put(out, count, BLIND, x, y, half * beam.cos, half * beam.sin)
    if optics.partial:
        count = _write_sequel(optics, beams, 0, 1, out, count)
        count = _write_sequel(optics, beams, swept - 1, -1, out, count)
        # Half a circle about each of these covers the sector, and no more than need be.
        inset = min(round(0.5 * math.pi / optics.step), (len(beams) - swept + 1) // 2)
        for place in (swept - 1 + inset, len(beams) - inset):
            beam = beams[place]
            count = put(out, count, UNSWEPT, 0.0, 0.0, _POINTER * beam.cos, _POINTER * beam.sin)
    return count
