"""`ScanConverter`: turns one robot's scans, and its clouds of points, into obstacles."""

import math
import warnings
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array, read_only
from dacbf_gym.control.drive import Forecast
from dacbf_gym.control.footprint import disc_of
from dacbf_gym.control.forecast import measurement, stopping_time
from dacbf_gym.control.polygon import SPARE
from dacbf_gym.control.records import Settings, Workspace
from dacbf_gym.control.stops import ABEAM, ROUNDING_MARGIN, margin_for, plan_reach, unsure_reach
from dacbf_gym.control.unicycle import unicycle_of
from dacbf_gym.files.errors import BlindSpotWarning, InputError
from dacbf_gym.geometry.blind_sectors import (
    excuse_unswept,
    fit_rims,
    is_partial,
    write_blind_sectors,
)
from dacbf_gym.geometry.fitting import Echo, write_outlines
from dacbf_gym.geometry.free_space import (
    Beam,
    Optics,
    bridge_dropped,
    new_beams,
    put,
    read_beams,
    write_border,
)
from dacbf_gym.geometry.polygon import body_in
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import CLOUD, DARK, MOVER, SPECK, SPECK_RADIUS, Shape, disc_in
from dacbf_gym.jit.kernel import entry, kernel
from dacbf_gym.jit.records import Records, records_in

Triple = tuple[float, float, float]
_NOT_ALL_ROUND = (
    "the lidar does not see all round, so a turn may swing the robot's corners into unseen space. The "
    "shield keeps clear of what it sees, but promises nothing. To vouch for the rest yourself, pad "
    "the ranges with infinity."
)
_OPTICS, _BEAM, _ECHO, _SHAPE = Optics.dtype, Beam.dtype, Echo.dtype, Shape.dtype
_OPTICS_SIZE, _BEAM_SIZE, _ECHO_SIZE = Optics.size, Beam.size, Echo.size


@kernel
def _to_world(shapes: Records, x: float, y: float, theta: float) -> None:
    cos, sin = math.cos(theta), math.sin(theta)
    for i in range(len(shapes)):
        shape: Shape = shapes[i]
        ahead, left, half_ahead, half_left = shape.x, shape.y, shape.half_x, shape.half_y
        shape.x, shape.y = x + ahead * cos - left * sin, y + ahead * sin + left * cos
        shape.half_x = half_ahead * cos - half_left * sin
        shape.half_y = half_ahead * sin + half_left * cos


@entry
def _outline_cloud(
    scratch: Array, rows: Array, x: float, y: float, theta: float, flat: Array
) -> int:
    """The specks are taken for returns, in their order, of a lidar at the robot's centre."""
    optics: Optics = records_in(scratch, _OPTICS)[0]
    split = _OPTICS_SIZE + len(rows) * _BEAM_SIZE
    beams, out = records_in(scratch[_OPTICS_SIZE:split], _BEAM), records_in(flat, _SHAPE)
    cos, sin, specks, thickest = math.cos(theta), math.sin(theta), 0, 0.0
    for i in range(len(rows)):
        disc = disc_in(rows[i])
        dx, dy = disc.x - x, disc.y - y
        if disc.radius <= SPECK_RADIUS:
            beam: Beam = beams[specks]
            beam.hit = max(math.sqrt(dx * dx + dy * dy), 1e-12)
            beam.cos, beam.sin = (dx * cos + dy * sin) / beam.hit, (dy * cos - dx * sin) / beam.hit
            specks, thickest = specks + 1, max(thickest, disc.radius)
    count = write_outlines(optics, beams[:specks], records_in(scratch[split:], _ECHO), out)
    _to_world(out[:count], x, y, theta)
    for i in range(count):
        out[i].radius += thickest
    for i in range(len(rows)):
        disc = disc_in(rows[i])
        kind = SPECK if disc.radius <= SPECK_RADIUS else MOVER
        count = put(out, count, kind, disc.x, disc.y, 0.0, 0.0)
        out[count - 1].radius = disc.radius
    return count


def holds_a_cloud(rows: Array) -> bool:
    """Whether these are rows of x, y and radius, enough of which are specks."""
    return rows.shape[1] == 3 and int(np.count_nonzero(rows[:, 2] <= SPECK_RADIUS)) >= CLOUD


def _outline_with(see: Any, complete: Any) -> Any:
    def outline(scratch: Array, ranges: Array, pose: Triple, field: Triple, flat: Array) -> int:
        """`scratch` holds the `Optics`, a `Beam` for each direction, and space for as many `Echo`s."""
        optics: Optics = records_in(scratch, _OPTICS)[0]
        (x, y, theta), (optics.reach, optics.aside, optics.behind) = pose, field
        split = (len(scratch) - _OPTICS_SIZE) // (
            _BEAM_SIZE + _ECHO_SIZE
        ) * _BEAM_SIZE + _OPTICS_SIZE
        beams, out = records_in(scratch[_OPTICS_SIZE:split], _BEAM), records_in(flat, _SHAPE)
        valid = read_beams(optics, ranges, beams)
        if valid < 0:
            return put(out, 0, DARK, x, y, 0.0, 0.0)
        see(optics, beams, len(ranges))
        bridge_dropped(optics, beams, valid)
        count = write_outlines(
            optics, beams[: len(ranges)], records_in(scratch[split:], _ECHO), out
        )
        count = complete(optics, beams, len(ranges), out, write_border(optics, beams, out, count))
        _to_world(out[:count], x, y, theta)
        return count

    return entry(outline, f"outline{complete.__name__}")


@kernel
def _as_read(optics: Optics, beams: Records, swept: int) -> None:
    pass


@kernel
def _of_disc(optics: Optics, beams: Records, swept: int, out: Records, count: int) -> int:
    return count


_outline, _outline_for_polygon = (
    _outline_with(_as_read, _of_disc),
    _outline_with(excuse_unswept, write_blind_sectors),
)


def _sees_the_way(scan: Scan, radius: float, swing: float) -> bool:
    """Whether the sweep covers the front half of the robot's rim, which leads into new space,
    however the heading is off by up to `swing`."""
    sweep = (len(scan.ranges) - 1) * abs(scan.angle_increment)
    rim = radius * np.exp(1j * np.linspace(-1.0, 1.0, 19) * (math.pi / 2.0 - ABEAM + swing))
    bearings = np.angle(rim - complex(*scan.mount[:2])) - scan.mount[2] - scan.angle_min
    swept = (math.copysign(1.0, scan.angle_increment) * bearings) % math.tau <= sweep
    return bool(swept.all()) or sweep + 3.5 * abs(scan.angle_increment) >= math.tau


@kernel
def _fastest(settings: Settings, speed: float) -> Forecast:
    """When a command acts, for a robot of at least its top speed, with the largest errors."""
    drive = unicycle_of(settings)
    now = measurement(settings, drive, (0.0, 0.0, 0.0, max(speed, drive.v_max)))
    for _ in range(int(settings.delay)):
        now = drive.after(now, drive.throttle(now))
    return now


@kernel
def widest_reach(settings: Settings, speed: float, foreign: float) -> float:
    """How far from the robot's centre the shield can need to look, m, at up to this speed."""
    reach = plan_reach(
        settings, unicycle_of(settings), disc_of(settings), _fastest(settings, speed)
    )
    way, lasts = unsure_reach(settings, disc_of(settings), speed, foreign)
    reach = max(reach, way + settings.velocity_error * lasts) if foreign > 1.0 else reach
    # That is for the barrier's disc. A diagonal stop is longer, and corners reach farther.
    own, outer = settings.tracking, settings.outline.reach
    if settings.omni:
        reach = settings.overspeed * (reach + own.speed_error * lasts)
    if outer:
        askew = own.heading_error + 2.0 * own.jitter * settings.model.w_max
        reach += outer * (1.0 + min(askew, 2.0)) - settings.model.radius
        reach += SPARE + settings.position_noise
    return reach


def _shields_field(settings: Settings) -> Triple:
    """How far ahead of the robot, beside it and behind it the shield's plans can lead, m."""
    drive, error, now = unicycle_of(settings), settings.velocity_error, _fastest(settings, 0.0)
    reach, onwards = widest_reach(settings, 0.0, 0.0), drive.after(now, drive.throttle(now))
    lasts, stop = stopping_time(settings, onwards), drive.stop_path(onwards, drive.noise)
    body = (
        settings.model.radius + margin_for(settings, stop) + 2.0 * ROUNDING_MARGIN + error * lasts
    )
    if settings.omni or settings.wheelbase:
        return (float(reach),) * 3
    if settings.outline.count:
        body += settings.outline.reach - settings.model.radius + SPARE + settings.position_noise
    curved = error > 0.0 or drive.turn_step < math.inf or settings.keep_path
    swing = drive.w_max * (lasts if curved else (settings.delay + 1.0) * drive.dt)
    behind = reach if drive.v_min < 0.0 or swing > 1.5 else body
    return float(reach), float(body + (reach - body) * min(swing, 1.0)), float(behind)


class ScanConverter:
    """It keeps its scratch for as long as the scans are of one kind."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._warned = settings.copy(), not settings.shield  # type: ignore[attr-defined]
        self._radius, self._v_max = float(settings.model.radius), float(settings.model.v_max)
        self._outer, self._has_corners = (
            max(float(settings.outline.reach), self._radius),
            bool(settings.outline.count),
        )
        self._look = float(settings.look and settings.look + 2.0 * self._outer)
        self._kind: tuple[object, ...] = ()

    def _prepare(self, scan: Scan) -> None:
        (x, y, yaw), settings, drive = scan.mount, self._settings, unicycle_of(self._settings)
        if math.hypot(x, y) > self._outer + 1e-9:
            raise InputError(
                f"the lidar's mount ({x:g}, {y:g}) is outside the robot's radius of "
                f"{self._outer:g} m; the radius must enclose the whole robot"
            )
        self._field = _shields_field(settings)
        self._widest = float(widest_reach(settings, self._v_max, settings.delay + 1.0))
        if not (self._warned or self._has_corners) and len(scan.ranges):
            starting = drive.after(measurement(settings, drive, (0.0,) * 4), (drive.a_max, 0.0))
            self._warned = not _sees_the_way(
                scan, self._radius, drive.stop_path(starting, drive.noise).swing
            )
            if self._warned:
                message = (
                    "the scan does not cover the front half of the robot's rim, so the shield cannot "
                    "let it drive forwards: its sides would enter unseen space. Check angle_min and "
                    "the mount; actuator noise calls for a little more. "
                    "To vouch for the rest yourself, pad the ranges with infinity."
                )
                warnings.warn(message, BlindSpotWarning, stacklevel=6)
        directions = max(len(scan.ranges), round(math.tau / abs(scan.angle_increment)))
        optics = Optics.flat(
            step=abs(scan.angle_increment),
            range_min=scan.range_min,
            range_max=scan.range_max,
            mount_x=x,
            mount_y=y,
            radius=self._radius,
            horizon=4.0 + 2.5 * self._field[0],
            look=self._look,
            allowed=2.0 * settings.position_noise,
            lively=settings.velocity_error > 0.0,
        )
        angles = scan.angle_min + yaw + scan.angle_increment * np.arange(directions)
        beams = new_beams(angles, complex(x, y), self._radius)
        if self._has_corners:
            fit_rims(beams, body_in(settings.outline), complex(x, y), abs(scan.angle_increment))
            own = optics.view(Optics.dtype)[0]
            own.partial = is_partial(own, directions - len(scan.ranges), self._outer)
            if own.partial and not self._warned:
                self._warned = True
                warnings.warn(_NOT_ALL_ROUND, BlindSpotWarning, stacklevel=6)
        self._scratch = np.concatenate(
            [optics, beams.view(np.float64), np.zeros(directions * Echo.size)]
        )
        self._flat = np.empty((5 * directions + 8) * Shape.size)
        self._rows = read_only(self._flat.reshape(-1, Shape.size))

    def outline_cloud(self, state: Array, rows: Array) -> Array:
        """Valid rows that hold a cloud, with the surfaces that the barrier is to see in its place."""
        scratch = np.empty(Optics.size + len(rows) * (Beam.size + Echo.size))
        scratch[: Optics.size] = Optics.flat(
            step=math.radians(1.0), radius=self._radius, horizon=math.inf, look=self._look
        )
        out = np.empty((3 * len(rows), Shape.size))
        x, y, theta = state.tolist()[:3]
        return out[: _outline_cloud(scratch, read_only(rows), x, y, theta, out.ravel())]

    def outline(self, state: Array, scan: Scan, reach: float | None = None) -> Array:
        """The scan that was taken at this state, as rows that last until the next call.

        They hold all that the shield can need there or, given a `reach`, all within so many metres.
        A reach of 0 stands for the widest that the shield ever needs there.
        """
        if scan.kind != self._kind:
            self._prepare(scan)
            self._kind = scan.kind
        (x, y, theta, v, *sideways), field = state.tolist(), self._field
        v = max(abs(v), abs(sideways[0])) if sideways else v
        if reach is not None or abs(v) > self._v_max:
            reach = (reach or self._widest) * max(v / self._v_max * v / self._v_max, 1.0)
            field = reach, reach, reach
        pose = x + 0.0, y + 0.0, theta + 0.0
        outline = _outline_for_polygon if self._has_corners else _outline
        return self._rows[: outline(self._scratch, scan.ranges, pose, field, self._flat)]

    def outline_for(self, work: Workspace, state: Array, scan: Scan) -> Array:
        """`outline`, wide enough for a filter that may not yet know what is under way."""
        unsure = work.settings.delay and (work.memory.foreign > 1.0 or work.memory.most_early)
        return self.outline(state, scan, 0.0 if unsure else None)
