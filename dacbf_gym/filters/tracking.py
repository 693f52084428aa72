"""What a base was told and what it did: the memory of a `VelocityFilter`."""

import bisect
import cmath
import math
from dataclasses import dataclass, field

KEPT_FOR = 2.0
"""The seconds of the past that are remembered, beyond the delay."""


def between(value: float, one: float, other: float) -> float:
    """`value`, held between two bounds that may come in either order."""
    if one > other:
        one, other = other, one
    return one if value < one else other if value > other else value


@dataclass
class Axis:
    """The speed or the turn rate, in its own units.

    Commands ramp from the last *command*. A ramp from the measured value would keep a lagging base
    only one step from its target, and it would brake with a small part of its strength.

    Attributes:
        low, high: the limits.
        rate: the fastest change per second; may be infinite.
        jitter: a standing base may read up to this.
        slack: a base that is farther than this from its recent commands does not follow them.
        sent: the command at each of a `Trail`'s times.
        measured: the latest reading.
    """

    low: float
    high: float
    rate: float
    jitter: float
    slack: float
    sent: list[float] = field(default_factory=list)
    measured: float = 0.0

    def begin(self, measured: float) -> None:
        """Take the base to have been told what it does."""
        steady = between(measured, self.low, self.high) if abs(measured) > self.jitter else 0.0
        self.sent, self.measured = [steady], measured

    def observe(self, wanted: float, measured: float, places: list[int]) -> float:
        """Take a reading, and return its surplus: how far it outruns the commands at `places`.

        The ramp begins anew where the old commands say nothing any more: after the reading has
        leapt away from them, or to slow a base that never reached them.
        """
        sent, leap, self.measured = self.sent, measured - self.measured, measured
        recent = [sent[place] for place in places]
        off = measured - between(measured, min(recent), max(recent))
        outruns = off * measured > 0.0
        if abs(off) > self.slack:
            leapt = leap * off > 0.0 and abs(leap) > 2.0 * self.slack
            start = measured if leapt and not outruns else between(wanted, sent[-1], measured)
            if leapt or (not outruns and abs(start - sent[-1]) > self.slack):
                sent[:] = [start := between(start, self.low, self.high)] * len(sent)
                off = measured - start
        return off if off * measured > 0.0 and abs(measured) > self.jitter else 0.0

    def towards(self, value: float, seconds: float) -> float:
        """The command nearest to `value` that the limits allow, so long after the last one."""
        if self.rate < math.inf:
            last, step = self.sent[-1], self.rate * seconds
            value = (
                value
                if abs(value - last) <= step + 1e-12
                else between(value, last - step, last + step)
            )
        return between(value, self.low, self.high)


class Trail:
    """The times of the recent calls, and the poses that the measured velocities add up to."""

    def __init__(self, v: float, w: float, first: float) -> None:
        self.times, self._places, self._headings = [first], [0j], [0.0]
        self._velocities = [(v, w)]

    def extend(self, seconds: float, v: float, w: float) -> None:
        """Add the present, at which these were measured."""
        v_before, w_before = self._velocities[-1]
        place, heading = self._from(-1, (v + v_before) / 2.0, (w + w_before) / 2.0, seconds)
        self.times.append(self.times[-1] + seconds)
        self._places.append(place)
        self._headings.append(heading)
        self._velocities.append((v, w))

    def _from(self, entry: int, v: float, w: float, seconds: float) -> tuple[complex, float]:
        half, heading = w * seconds / 2.0, self._headings[entry]
        chord = v * seconds * (math.sin(half) / half if half else 1.0)
        return self._places[entry] + cmath.rect(chord, heading + half), heading + 2.0 * half

    def entry_at(self, age: float) -> int:
        """The last entry that is at least so old, or the first of all."""
        return max(bisect.bisect_right(self.times, self.times[-1] - age) - 1, 0)

    def moved_in(self, age: float) -> tuple[float, float, float]:
        """The present x, y and θ, in the frame that the robot had so many seconds ago."""
        entry = self.entry_at(age)
        then, heading = self._from(
            entry, *self._velocities[entry], self.times[-1] - age - self.times[entry]
        )
        way = (self._places[-1] - then) * cmath.rect(1.0, -heading)
        return way.real, way.imag, self._headings[-1] - heading

    def forget(self, age: float) -> int:
        """Now and then, drop what is older than this. Returns how many entries went."""
        if self.times[-1] - self.times[0] < 2.0 * age:
            return 0
        count = self.entry_at(age)
        for entries in (self.times, self._places, self._headings, self._velocities):
            del entries[:count]
        return count
