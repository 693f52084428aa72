"""From a scan's returns to a few faces, discs and points for the barrier. All is in the robot's frame.

A barrier on every return would hem the robot in: returns to both sides of its heading ask for
opposite turns, and each passes its noise on. So a shape is fitted only where the returns come
nearest, and where the robot is heading for them.
"""

import math
from typing import NamedTuple

from dacbf_gym.geometry.free_space import Optics, put
from dacbf_gym.geometry.shapes import OUTLINE, SKETCH
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Flag, Record, Records

_SPACING = 0.02  # rad; of beams that lie closer, the fit takes the nearest return within this
_LINK = 0.08  # m; returns this close, beyond their spacing and noise, are of one surface
_NEIGHBOURHOOD = 0.12  # m; a return is a nearest one if none this close along its surface is nearer
_WINDOWS = (0.3, 0.12, 0.05)  # m to each side, tried in this order
_ROUGH = 0.002  # m; how far a surface may stray from its shape without any noise
_COARSE = 0.01  # m; how far a sketch may stray from a return, for each metre of range
_LARGEST_DISC = 2.5  # radius, m
_NOISE_RANGE, _MOST_NOISE = 3.0, 0.03  # m


class Echo(Record):
    """A return."""

    x: float  # m
    y: float
    squared: float  # its distance from the robot's centre, m²
    linked: Flag  # it is of one surface with the one before it
    fitted: Flag
    hit: float  # its range, m
    bend: float  # the second difference of the ranges around it, m; infinite if that is no use


class _Spread(NamedTuple):
    """The means and covariances of some returns' x, y and z = x² + y², from a point among them."""

    x: float
    y: float
    z: float
    xx: float
    xy: float
    yy: float
    xz: float
    yz: float
    zz: float


@kernel
def _gather(optics: Optics, beams: Records, stride: int, echoes: Records) -> int:
    count = 0
    for first in range(0, len(beams), stride):
        hit, place = optics.horizon, -1
        for i in range(first, min(first + stride, len(beams))):
            if beams[i].hit < hit:
                hit, place = beams[i].hit, i
        if place >= 0:
            echo: Echo = echoes[count]
            echo.x = optics.mount_x + hit * beams[place].cos
            echo.y = optics.mount_y + hit * beams[place].sin
            echo.squared, echo.hit, echo.fitted = echo.x * echo.x + echo.y * echo.y, hit, 0.0
            echo.bend, count = math.inf, count + 1
            if hit < _NOISE_RANGE and first + 2 < len(beams):
                echo.bend = abs(
                    beams[first].hit - 2.0 * beams[first + 1].hit + beams[first + 2].hit
                )
    return count


@kernel
def _range_noise(echoes: Records) -> float:
    """The ranges' standard deviation, from a trimmed mean of their second differences."""
    mean = 0.05
    for _ in range(4):
        total, count = 0.0, 0
        for i in range(len(echoes)):
            counts = echoes[i].bend <= 3.0 * mean
            total, count = total + (echoes[i].bend if counts else 0.0), count + counts
        mean = total / count if count >= 8 else 0.0
        if mean < 0.1 * _ROUGH:
            break
    return min(mean / 1.85, _MOST_NOISE)


@kernel
def _link(echoes: Records, step: float, noise: float) -> None:
    for i in range(len(echoes)):
        echo, before = echoes[i], echoes[i - 1]
        link = _LINK + 4.0 * noise + 3.0 * step * min(echo.hit, before.hit)
        echo.linked = _apart(echo, before) <= link * link
        broken = i > 1 and not (echo.linked and before.linked)
        if broken and _in_a_row(echoes[i - 2], before, echo, step, noise):
            before.linked = echo.linked = 1.0


@kernel
def _apart(one: Echo, other: Echo) -> float:
    return (one.x - other.x) ** 2 + (one.y - other.y) ** 2


@kernel
def _in_a_row(first: Echo, middle: Echo, last: Echo, step: float, noise: float) -> bool:
    """Whether neighbouring beams graze one flat surface, on which their returns lie far apart."""
    before, after, whole = _apart(first, middle), _apart(middle, last), _apart(first, last)
    aside = (last.x - first.x) * (middle.y - first.y) - (last.y - first.y) * (middle.x - first.x)
    swept = first.x * last.y - first.y * last.x
    even = max(before, after) <= 6.0 * min(before, after)
    straight = aside * aside <= whole * (_ROUGH + noise) ** 2
    return even and straight and swept * swept <= 16.0 * step * step * first.squared * last.squared


@kernel
def _at(echoes: Records, place: int) -> Echo:
    """The returns are a ring: `place` may be up to one lap out."""
    return echoes[place - len(echoes) if place >= len(echoes) else place]


@kernel
def _goes_on(echoes: Records, place: int, way: int, taken: int) -> bool:
    """Whether the surface goes on from `place`, by `way` = ±1, once `taken` returns are used."""
    return taken < len(echoes) and _at(echoes, place + (way > 0)).linked > 0.0


@kernel
def _is_nearest(echoes: Records, seed: int) -> bool:
    own: Echo = echoes[seed]
    for n in range(1, len(echoes)):
        open_ends = 0
        for way in (-1, 1):
            other: Echo = _at(echoes, seed + way * n)
            beside = n == 1 and _goes_on(echoes, seed, way, 1)
            if beside or _apart(own, other) <= _NEIGHBOURHOOD * _NEIGHBOURHOOD:
                if other.squared < own.squared:
                    return False
                open_ends += 1
        if not open_ends:
            break
    return True


@called_kernel
def _spread(echoes: Records, origin: Echo, low: int, high: int) -> _Spread:
    x = y = xx = xy = yy = xz = yz = zz = 0.0
    for i in range(low, high + 1):
        dx, dy = _at(echoes, i).x - origin.x, _at(echoes, i).y - origin.y
        dz = dx * dx + dy * dy
        x, y, xx, xy, yy = x + dx, y + dy, xx + dx * dx, xy + dx * dy, yy + dy * dy
        xz, yz, zz = xz + dx * dz, yz + dy * dz, zz + dz * dz
    n = high - low + 1.0
    x, y, z = x / n, y / n, (xx + yy) / n
    xx, xy, yy = xx / n - x * x, xy / n - x * y, yy / n - y * y
    return _Spread(x, y, z, xx, xy, yy, xz / n - x * z, yz / n - y * z, zz / n - z * z)


@kernel
def _line(spread: _Spread) -> tuple[float, float, float]:
    """The direction of the best line, and the mean squared distance from it."""
    lead = 0.5 * (spread.xx - spread.yy)
    half = math.sqrt(lead * lead + spread.xy * spread.xy)
    x, y = (half + lead + 1e-30, spread.xy) if lead >= 0.0 else (spread.xy, half - lead)
    length = math.sqrt(x * x + y * y)
    return x / length, y / length, 0.5 * (spread.xx + spread.yy) - half


@kernel
def _circle(spread: _Spread) -> tuple[float, float, float, float]:
    """Kåsa's circle: its centre, its radius, and about the mean squared distance from it."""
    twice = 2.0 * max(spread.xx * spread.yy - spread.xy * spread.xy, 1e-30)
    x = (spread.xz * spread.yy - spread.yz * spread.xy) / twice
    y = (spread.yz * spread.xx - spread.xz * spread.xy) / twice
    squared = max(spread.z - 2.0 * (x * spread.x + y * spread.y) + x * x + y * y, 1e-12)
    misfit = (spread.zz - 2.0 * (x * spread.xz + y * spread.yz)) / (4.0 * squared)
    return x, y, math.sqrt(squared), misfit


@kernel
def _put_face(
    echoes: Records, own: Echo, low: int, high: int, noise: float, out: Records, count: int
) -> tuple[int, int]:
    """Follow a line for as long as the returns do. Returns the first and last of those."""
    x = y = cos = sin = 0.0
    for attempt in range(3):
        spread, taken = _spread(echoes, own, low, high), high - low
        x, y, (cos, sin, _) = own.x + spread.x, own.y + spread.y, _line(spread)
        for way in (-1, 1):
            end = high if way > 0 else low
            while attempt < 2 and _goes_on(echoes, end, way, high - low + 1):
                other: Echo = _at(echoes, end + way)
                if abs((other.y - y) * cos - (other.x - x) * sin) > 3.5 * noise + 2.0 * _ROUGH:
                    break
                end += way
                low, high = min(low, end), max(high, end)
        if high - low <= 2 * taken:  # the line was known well enough
            break
    begins = (_at(echoes, low).x - x) * cos + (_at(echoes, low).y - y) * sin
    ends = (_at(echoes, high).x - x) * cos + (_at(echoes, high).y - y) * sin
    middle, half = 0.5 * (begins + ends), 0.5 * (ends - begins)
    put(out, count, OUTLINE, x + middle * cos, y + middle * sin, half * cos, half * sin)
    return low, high


@kernel
def _put_shape(echoes: Records, seed: int, noise: float, out: Records, count: int) -> None:
    """A face or a disc through the widest window that one fits; else the return as a point."""
    own: Echo = echoes[seed]
    allowed, low, high = (1.25 * noise + _ROUGH) ** 2, seed, seed
    put(out, count, OUTLINE, own.x, own.y, 0.0, 0.0)
    for window in _WINDOWS:
        low = high = seed
        for way in (-1, 1):
            end = seed
            while _goes_on(echoes, end, way, high - low + 1):
                if _apart(own, _at(echoes, end + way)) > window * window:
                    break
                end += way
                low, high = min(low, end), max(high, end)
        if high - low < 3:
            break
        spread = _spread(echoes, own, low, high)
        if _line(spread)[2] <= allowed:
            low, high = _put_face(echoes, own, low, high, noise, out, count)
            break
        x, y, radius, misfit = _circle(spread)
        x, y = own.x + x, own.y + y
        if misfit <= allowed and radius <= _LARGEST_DISC and x * x + y * y > radius * radius:
            out[count].x, out[count].y, out[count].radius = x, y, radius
            break
    for i in range(low, high + 1):
        _at(echoes, i).fitted = 1.0


@kernel
def _off_chord(first: Echo, last: Echo, echo: Echo) -> float:
    """The squared distance from the line through two others, m²."""
    area = (last.x - first.x) * (echo.y - first.y) - (last.y - first.y) * (echo.x - first.x)
    return area * area / (_apart(first, last) + 1e-18)


@kernel
def _write_sketch(optics: Optics, echoes: Records, noise: float, out: Records, count: int) -> int:
    """Join the returns by few chords. One grows for as long as its middle return, its latest and the
    one that was farthest off all stay near it."""
    first = 0
    while first < len(echoes):
        own, last, worst = echoes[first], first, first
        if own.hit <= optics.look:
            allowed = (_COARSE * own.hit + 3.0 * noise) ** 2
            while last + 1 < len(echoes) and echoes[last + 1].linked:
                most = -1.0
                for i in (worst, (first + last) // 2, last):
                    off = _off_chord(own, echoes[last + 1], echoes[i])
                    if off > most:
                        most, worst = off, i
                if most > allowed:
                    break
                last += 1
            half_x, half_y = 0.5 * (echoes[last].x - own.x), 0.5 * (echoes[last].y - own.y)
            count = put(out, count, SKETCH, own.x + half_x, own.y + half_y, half_x, half_y)
            out[count - 1].radius = 1.3 * optics.step * optics.radius  # as the border is drawn
        first = last if last > first and _at(echoes, last + 1).linked else last + 1
    return count


@kernel
def write_outlines(optics: Optics, beams: Records, echoes: Records, out: Records) -> int:
    """Write the barrier's shapes to the start of `out`, and count them.

    They are thickened by what the shield's border and the noise take, so that the barrier turns the
    robot before the shield must stop it, and by what keeps them beyond the lidar's least range.
    """
    stride = max(int(_SPACING / optics.step), 1)
    echoes = echoes[: _gather(optics, beams, stride, echoes)]
    noise = _range_noise(echoes)
    _link(echoes, stride * optics.step, noise)
    deviations = 3.5 - 0.5 * min(stride, 3)  # the nearest of several returns is already short
    for_noise = max(deviations * noise - optics.allowed, 0.0)
    standoff = _ROUGH + 2.0 * optics.step * optics.radius + for_noise
    count, in_front, behind, total = 0, -1, -1, len(echoes)
    for n in range(total + 2):
        seed = n if n < total else in_front if n == total else behind
        if seed < 0:
            continue
        echo: Echo = echoes[seed]
        if n < total and abs(echo.y) < optics.radius:
            if echo.x > 0.0 and (in_front < 0 or echo.x < echoes[in_front].x):
                in_front = n
            if echo.x < 0.0 and (behind < 0 or echo.x > echoes[behind].x):
                behind = n
        if not echo.fitted and (n >= total or _is_nearest(echoes, seed)):
            _put_shape(echoes, seed, noise, out, count)
            lead = (optics.mount_x * echo.x + optics.mount_y * echo.y) / math.sqrt(
                echo.squared + 1e-18
            )
            out[count].radius += standoff + max(lead + optics.range_min - optics.radius, 0.0)
            count += 1
    end = _write_sketch(optics, echoes, noise, out, count)
    for i in range(count, end):  # or the look-ahead would lead to where the barrier stops the robot
        out[i].radius += for_noise + max(optics.range_min - optics.radius, 0.0)
    return end
