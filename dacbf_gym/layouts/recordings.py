"""Recorded people: a CSV of time, id, x and y, or the ETH and UCY data sets' tables."""

import warnings
from pathlib import Path

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, positive
from dacbf_gym.files.storage import PathLike, naming
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.layouts.people import MAX_PEOPLE, RADIUS, People, Person
from dacbf_gym.layouts.track_tables import Tracks, read_tracks

MAX_BYTES = 16 * MEGABYTE
PERIOD = 0.4
"""The time between a person's rows in the ETH and UCY data sets, s."""
_WALKING = 0.6, 2.0  # m/s: the median speed of people who walk
_TOO_FAST = 10.0  # m/s, as a median
_SLOW, _TOO_SLOW = 0.15, 0.01  # m/s, which nine legs in ten stay below
_AWAY, _FAR = 0.3, 1.0  # m from one's first place: more than a standing person sways, and a walk
_LONG_STEP = 20.0  # s between a person's rows, as the commonest step
_FRAME_OPTIONS = "fps, the frames in a second, or period, the seconds between a person's rows"


def _usual_step(tracks: Tracks) -> float:
    """The commonest step of the clock between a person's rows."""
    steps = np.diff(tracks.clock)[tracks.same].round(6)
    steps, counts = np.unique(steps[steps > 0.0], return_counts=True)
    return steps[counts.argmax()] if len(steps) else 1.0


def _speeds(tracks: Tracks, ticks: float, scale: float) -> Array:
    """That of each leg on which someone moves, m/s."""
    lengths, steps = np.hypot(*np.diff(tracks.places, axis=0).T), np.diff(tracks.clock)
    moves = tracks.same & (lengths > 0.0) & (steps > 0.0)
    return scale * ticks * lengths[moves] / steps[moves]


def _assumed_ticks(tracks: Tracks, scale: float) -> float:
    """How many of the clock's units make a second, where neither the file nor the user says."""
    if not tracks.in_frames:
        return 1.0
    if not tracks.has_header and (tracks.clock % 1.0).any():
        warnings.warn(
            "the first column does not hold whole frames, and is read as seconds; add the header "
            f"time,id,x,y to confirm that, or give {_FRAME_OPTIONS}",
            stacklevel=1,
        )
        return 1.0
    ticks = _usual_step(tracks) / PERIOD
    if not len(speeds := _speeds(tracks, ticks, scale)):
        return ticks
    speed = np.median(speeds)
    if tracks.has_header and not _WALKING[0] <= speed <= _WALKING[1]:
        raise InputError(
            f"the table has frames but no time; give {_FRAME_OPTIONS}, as by adding ':fps=30' to "
            "the file's name"
        )
    # ETH's and UCY's rows are several frames apart, and some of their crowds stroll.
    if tracks.has_header or speed < _WALKING[0] / (1.0 if _usual_step(tracks) == 1.0 else 2.0):
        warnings.warn(
            f"the table has frames but no time. A person's rows are taken to be {PERIOD} s apart, "
            f"which makes the median speed {speed:.2g} m/s; give {_FRAME_OPTIONS}",
            stacklevel=1,
        )
    return ticks


def _check_speeds(tracks: Tracks, speeds: Array, has_scale: bool, has_ticks: bool) -> None:
    """Speeds that nobody walks at point to other units. If those were given, it is only a warning."""
    if not len(speeds):
        return
    clock = _FRAME_OPTIONS if tracks.in_frames else "a unit in the header, such as time_ms"
    advice = (
        f"x and y must be in m, and time in s. For pixels give scale, the metres in a unit; for "
        f"another clock give {clock}"
    )
    median, brisk = np.quantile(speeds, (0.5, 0.9))
    if median > _WALKING[1]:
        message = f"the median speed is {median:.3g} m/s; {advice}"
        message += ". For vehicles give scale=1" * (not has_scale)
        is_wrong = median > _TOO_FAST and not has_scale
    elif brisk < _SLOW and (furthest := _furthest(tracks)) > _AWAY:
        message = f"people go far, but nearly all at under {brisk:.2g} m/s; {advice}"
        is_wrong = brisk < _TOO_SLOW and furthest > _FAR and not has_ticks
        if is_wrong and not tracks.in_frames:
            message += ". If it is in seconds, name it time_s"
    elif not has_ticks and not tracks.in_frames and (step := _usual_step(tracks)) >= _LONG_STEP:
        # Millimetres and milliseconds together give the right speed.
        message, is_wrong = f"a person's rows are {step:g} s apart; {advice}", False
    else:
        return
    if is_wrong:
        raise InputError(message)
    warnings.warn(message, stacklevel=1)


def _furthest(tracks: Tracks) -> float:
    """How far anyone gets from their first place, in the file's units."""
    firsts = tracks.places[np.searchsorted(tracks.person, tracks.person)]
    return float(np.hypot(*(tracks.places - firsts).T).max())


def parse_people(
    text: str,
    radius: float = RADIUS,
    period: float | None = None,
    fps: float | None = None,
    scale: float | None = None,
) -> People:
    """`load_people`, from the file's text."""
    radius, given = positive("radius", radius), {"period": period, "fps": fps, "scale": scale}
    period, fps, scale = (v if v is None else positive(k, v) for k, v in given.items())
    tracks = read_tracks(text)
    if period and fps:
        raise InputError("give period or fps, and not both")
    if (period or fps) and not tracks.in_frames:
        name = "period" if period else "fps"
        raise InputError(f"{name} is for a table of frames, and this one has times")
    if tracks.in_pixels and not scale:
        raise InputError("x and y are in pixels; give scale, the metres in a pixel")
    stated = _usual_step(tracks) / period if period else fps or tracks.ticks
    ticks = stated or _assumed_ticks(tracks, scale or 1.0)
    time = (tracks.clock - tracks.clock.min()) / ticks
    knots = np.column_stack([time, tracks.places * (scale or 1.0)])
    same, lines = tracks.same, tracks.lines
    if (twice := same & (np.diff(time) < 1e-6)).any():
        first, second = lines[twice.argmax() :][:2]
        raise InputError(f"lines {first} and {second} give the same person at the same time")
    if (~same).sum() >= MAX_PEOPLE:
        raise InputError(f"the people exceed the limit of {MAX_PEOPLE:,}")
    _check_speeds(tracks, _speeds(tracks, ticks, scale or 1.0), bool(scale), bool(stated))
    if (huge := np.abs(knots).max(axis=1) > 1e8).any():
        raise InputError(f"line {lines[huge.argmax()]}: a place or a time is beyond 1e8 m or s")
    radii = np.full(len(time), radius)
    if tracks.radii is not None and radius == RADIUS:
        radii = tracks.radii * (scale or 1.0)
        if (radii <= 0.0).any():
            raise InputError(f"line {lines[radii.argmin()]}: the radius must be positive")
    persons = np.split(np.arange(len(time)), np.flatnonzero(~same) + 1)
    return People(Person(knots[own], radii[own].max()) for own in persons)


def load_people(
    path: PathLike,
    radius: float = RADIUS,
    period: float | None = None,
    fps: float | None = None,
    scale: float | None = None,
) -> People:
    """Read a recording, for `Layout(people=...)`. Its first row's time becomes 0.

    Args:
        path: a CSV with the columns time or frame, id, x and y; or a table without a header, of
            frame, id, x, y or of the eight columns of ETH's and UCY's `obsmat.txt`.
        radius: each person's, m. Left at its default, it yields to a column of the table.
        period: for a table of frames, the usual time between a person's rows. Default: 0.4 s.
        fps: in place of `period`, the frames in a second.
        scale: the metres in a unit of x and y, such as a pixel.

    Raises:
        ValueError: naming the file, the line and the cause.
    """
    with naming(path):
        return parse_people(read_text(Path(path), MAX_BYTES), radius, period, fps, scale)
