"""`Person` and `People`: discs that move along a script, whatever the robot does."""

import copy
import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array, read_only
from dacbf_gym.files.errors import InputError, brief, floats, from_fields, number
from dacbf_gym.files.storage import naming
from dacbf_gym.jit.records import Record

RADIUS = 0.25
"""A person's, unless another is given, m."""
MAX_PEOPLE = 100_000
INSTANT = 1e-9
"""Times this close count as equal, s."""
LARGEST = 1e8


class Track(Record):
    """A `Person` as the env's kernel reads it."""

    first: float  # the rows of its first and last waypoint among the knots
    last: float
    begins: float  # s
    ends: float  # infinite if it walks on
    radius: float  # m
    vx: float  # after the last waypoint, m/s
    vy: float


def bounded(name: str, value: Any, shape: tuple[int, ...], meaning: str) -> Array:
    """A read-only array of this shape, in which 0 stands for any length but 0."""
    array = floats(name, value)
    sizes = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or not array.size or any(m and n != m for n, m in sizes):
        raise InputError(f"{name} must be {meaning}, got {brief(value)}")
    if not (np.abs(array) <= LARGEST).all():
        raise InputError(f"the numbers of {name} must be finite, and at most 1e8")
    return read_only(array)


@dataclass(frozen=True, eq=False)
class Person:
    """A disc that appears at its first waypoint, and walks straight from each to the next.

    Attributes:
        waypoints: rows of time, x, y, in s and m. The episode begins at time 0.
        radius: m.
        velocity: the (vx, vy) that it keeps after the last waypoint; (0, 0) to stay there. With
            None it vanishes.
    """

    waypoints: Any
    radius: float = RADIUS
    velocity: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        store("waypoints", bounded("waypoints", self.waypoints, (0, 3), "rows of time, x, y"))
        store("radius", number("radius", self.radius, 0.0, LARGEST, above=True))
        if self.velocity is not None:
            store("velocity", tuple(bounded("velocity", self.velocity, (2,), "vx, vy").tolist()))
        times = self.waypoints[:, 0]
        if (early := np.diff(times) < 1e-6).any():
            before, after = times[early.argmax() :][:2]
            raise InputError(f"the waypoints' times must rise, but {after:g} follows {before:g}")

    @classmethod
    def of(cls, value: Any) -> "Person":
        """From a `Person`, a dict of its fields, or a row of x, y, radius, vx, vy."""
        if isinstance(value, Person | dict):
            return from_fields(Person, "person", value)
        x, y, radius, *velocity = bounded("a person", value, (5,), "x, y, radius, vx, vy").tolist()
        return cls([(0.0, x, y)], radius, tuple(velocity))

    @property
    def ends(self) -> float:
        return float(self.waypoints[-1, 0]) if self.velocity is None else math.inf

    def places(self, times: Any) -> Array:
        """Rows of x, y at these times, at which the person must be there."""
        t, x, y = self.waypoints.T
        beyond = np.maximum(np.subtract(times, t[-1]), 0.0)[:, None] * (self.velocity or (0.0, 0.0))
        return np.column_stack([np.interp(times, t, x), np.interp(times, t, y)]) + beyond


class People:
    """The `Person`s of a layout.

    Attributes:
        begin: the time on their clock at which the episode begins, s.
        table: each one's `Track`, flat, and all their waypoints.
        most: how many are there at once.
    """

    def __init__(self, persons: Iterable[Any]) -> None:
        if isinstance(persons, str | dict) or not np.iterable(persons):
            raise InputError(f"people must be a list of persons, got {brief(persons)}")
        self._persons: list[Person] = []
        for place, value in enumerate(persons):
            if place == MAX_PEOPLE:
                raise InputError(f"the people exceed the limit of {MAX_PEOPLE:,}")
            with naming(f"people[{place}]"):
                self._persons.append(Person.of(value))
        tracks, first = Track.zeros(len(self)), 0
        for place, person in enumerate(self):
            last, velocity = first + len(person.waypoints) - 1, person.velocity or (0.0, 0.0)
            times = person.waypoints[0, 0], person.ends
            tracks[place], first = (first, last, *times, person.radius, *velocity), last + 1
        knots = np.vstack([np.empty((0, 3)), *(person.waypoints for person in self)])
        self.begin, self.table = 0.0, (tracks.view(np.float64), knots)
        begins, ends = np.sort(tracks["begins"]), np.sort(tracks["ends"])
        gone = np.searchsorted(ends, begins - 1e-6)
        self.most = int((np.arange(1, len(self) + 1) - gone).max(initial=0))

    def __len__(self) -> int:
        return len(self._persons)

    def __iter__(self) -> Iterator[Person]:
        return iter(self._persons)

    def from_time(self, begin: float) -> "People":
        """The same people, for an episode that begins at this time on their clock."""
        later = copy.copy(self)
        later.begin = number("begin", begin, -LARGEST, LARGEST)
        return later

    def paths(self, first: float, last: float) -> list[tuple[float, Array]]:
        """The radius and the corners (x, y) of the path of each who is there between two times of
        the episode."""
        first, last, tracks = first + self.begin, last + self.begin, self.table[0].view(Track.dtype)
        paths = []
        for place in np.flatnonzero((tracks["begins"] <= last) & (tracks["ends"] >= first)):
            person = self._persons[place]
            times = np.append(person.waypoints[:, 0], min(last, person.ends))
            paths.append((person.radius, person.places(np.unique(times.clip(first, last)))))
        return paths

    def to_plain(self) -> list[Any]:
        """As a layout file has them, on the episode's clock."""
        plain: list[Any] = []
        for person in (person for person in self if person.ends >= self.begin):
            waypoints = (person.waypoints - (self.begin, 0.0, 0.0)).tolist()
            if person.velocity and len(waypoints) == 1 and waypoints[0][0] == 0.0:
                plain.append([*waypoints[0][1:], person.radius, *person.velocity])
            else:
                onwards = {"velocity": list(person.velocity)} if person.velocity else {}
                plain.append({"waypoints": waypoints, "radius": person.radius} | onwards)
        return plain
