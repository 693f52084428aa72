"""`Eye`: turns one robot's scans into obstacles."""

import math
import warnings

import numpy as np

from dacbf_gym.arrays import Array, read_only
from dacbf_gym.control.forecast import after, measured
from dacbf_gym.control.records import Settings
from dacbf_gym.control.stops import ABEAM, shield_reach
from dacbf_gym.files.errors import BlindSpotWarning, InputError
from dacbf_gym.geometry.fitting import Echo, write_outlines
from dacbf_gym.geometry.free_space import (
    Beam,
    Optics,
    bridge_dropped,
    put,
    read_beams,
    write_border,
)
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import DARK, Shape
from dacbf_gym.jit.kernel import entry
from dacbf_gym.jit.records import records_in

_OPTICS, _BEAM, _ECHO, _SHAPE = Optics.dtype, Beam.dtype, Echo.dtype, Shape.dtype
_OPTICS_SIZE, _BEAM_SIZE, _ECHO_SIZE = Optics.size, Beam.size, Echo.size


@entry
def _outline(
    scratch: Array, ranges: Array, x: float, y: float, theta: float, reach: float, flat: Array
) -> int:
    """`scratch` holds the `Optics`, and has room for a `Beam` and an `Echo` in each direction."""
    optics: Optics = records_in(scratch, _OPTICS)[0]
    split = _OPTICS_SIZE + (len(scratch) - _OPTICS_SIZE) // (_BEAM_SIZE + _ECHO_SIZE) * _BEAM_SIZE
    beams, out = records_in(scratch[_OPTICS_SIZE:split], _BEAM), records_in(flat, _SHAPE)
    optics.reach, valid = reach, read_beams(optics, ranges, beams)
    if valid < 0:
        return put(out, 0, DARK, x, y, 0.0, 0.0)
    bridge_dropped(optics, beams, valid)
    count = write_outlines(optics, beams, records_in(scratch[split:], _ECHO), out)
    count, cos, sin = write_border(optics, beams, out, count), math.cos(theta), math.sin(theta)
    for i in range(count):
        shape: Shape = out[i]
        ahead, left, half_ahead, half_left = shape.x, shape.y, shape.half_x, shape.half_y
        shape.x, shape.y = x + ahead * cos - left * sin, y + ahead * sin + left * cos
        shape.half_x = half_ahead * cos - half_left * sin
        shape.half_y = half_ahead * sin + half_left * cos
    return count


def _sees_the_way(scan: Scan, radius: float) -> bool:
    """Whether the sweep covers the front half of the robot's rim, which leads into new space."""
    sweep = (len(scan.ranges) - 1) * abs(scan.angle_increment)
    rim = radius * np.exp(1j * np.linspace(-1.0, 1.0, 19) * (math.pi / 2.0 - ABEAM))
    bearings = np.angle(rim - complex(*scan.mount[:2])) - scan.mount[2] - scan.angle_min
    swept = (math.copysign(1.0, scan.angle_increment) * bearings) % math.tau <= sweep
    return bool(swept.all()) or sweep + 3.5 * abs(scan.angle_increment) >= math.tau


class Eye:
    """It keeps its scratch for as long as the scans are of one kind."""

    def __init__(self, settings: Settings) -> None:
        model, self._shielded = settings.model, settings.shield
        forecast = measured(settings, (0.0, 0.0, 0.0, model.v_max))
        for _ in range(int(settings.delay)):
            forecast = after(settings, forecast, model.a_max, 0.0)
        self._reach = float(shield_reach(settings, forecast))
        self._radius, self._v_max = float(model.radius), float(model.v_max)
        self._kind: tuple[object, ...] = ()
        self._warned, self._lively = False, settings.velocity_error > 0.0

    def _prepare(self, scan: Scan) -> None:
        x, y, yaw = scan.mount
        if math.hypot(x, y) > self._radius + 1e-9:
            raise InputError(
                f"the lidar's mount ({x:g}, {y:g}) is outside the robot's radius of "
                f"{self._radius:g} m; the radius must enclose the whole robot"
            )
        if self._shielded and not self._warned and len(scan.ranges):
            self._warned = not _sees_the_way(scan, self._radius)
            if self._warned:
                message = (
                    "the scan does not cover the front half of the robot's rim, so the shield cannot "
                    "let it drive forwards: its sides would enter unseen space. Check angle_min and "
                    "the mount. To vouch for the rest yourself, pad the ranges with infinity."
                )
                warnings.warn(message, BlindSpotWarning, stacklevel=5)
        directions = max(len(scan.ranges), round(math.tau / abs(scan.angle_increment)))
        optics = Optics.flat(
            first=scan.angle_min + yaw,
            step=scan.angle_increment,
            range_min=scan.range_min,
            range_max=scan.range_max,
            mount_x=x,
            mount_y=y,
            radius=self._radius,
            lively=self._lively,
        )
        self._scratch = np.append(optics, np.zeros(directions * (Beam.size + Echo.size)))
        self._flat = np.empty((3 * directions + 2) * Shape.size)
        self._rows = read_only(self._flat.reshape(-1, Shape.size))

    def outline(self, state: Array, scan: Scan, travel: float = 0.0) -> Array:
        """The scan that was taken at this state, as rows that last until the next call.

        They serve until the robot is `travel` metres from there.
        """
        optics = scan.angle_min, scan.angle_increment, scan.range_min, scan.range_max
        if (kind := (len(scan.ranges), scan.mount, optics)) != self._kind:
            self._prepare(scan)
            self._kind = kind
        x, y, theta, v = map(float, state.tolist())
        reach = self._reach * max(v * v / self._v_max**2, 1.0) + travel
        return self._rows[: _outline(self._scratch, scan.ranges, x, y, theta, reach, self._flat)]
