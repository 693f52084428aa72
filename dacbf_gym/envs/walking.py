"""People in an episode: their rows at each step, and their contact with the robot along it."""

import math
from typing import Any, NamedTuple

import numpy as np

from dacbf_gym.arrays import Array, Pair, read_only
from dacbf_gym.control.drive import STILL
from dacbf_gym.control.records import Model
from dacbf_gym.envs.bodies import coming_turn, gap_over
from dacbf_gym.envs.records import Extras, Rules, Slot
from dacbf_gym.geometry.segments import squared_distance_to_axis
from dacbf_gym.geometry.shapes import DISC, MOVER, Shape, widened
from dacbf_gym.geometry.sweeps import Motion, turned_by
from dacbf_gym.jit.kernel import entry, kernel
from dacbf_gym.jit.records import Flag, Record, records_in
from dacbf_gym.jit.seams import with_methods
from dacbf_gym.layouts.crowds import Crowd, Simulation
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.people import INSTANT, Track


class Sighting(Record):
    """What an episode knows of one person."""

    known: Flag  # they have had a row
    excused: float  # the time until which contact is put down to their appearing too near
    vx: float  # the velocity that their row states, m/s
    vy: float


_RULES, _SLOT, _TRACK, _SIGHTING, _SHAPE = (r.dtype for r in (Rules, Slot, Track, Sighting, Shape))
_WHOLE, _EXTRAS, _SLOT_SIZE = Shape.size, Extras.dtype, Slot.size


@with_methods
class _PlainStep(NamedTuple):
    """The coming step of a disc on a differential drive."""

    course: float  # rad
    speed: float  # along that, m/s

    def passes_at(self, rules: Rules, place: Pair, velocity: Pair, seconds: float) -> float:
        """The least distance from the body to a point that moves so, relative to its centre."""
        (dx, dy), (ux, uy) = place, velocity
        nearest = min(max(-(dx * ux + dy * uy) / max(ux * ux + uy * uy, 1e-300), 0.0), seconds)
        dx, dy = dx + ux * nearest, dy + uy * nearest
        return math.sqrt(dx * dx + dy * dy)

    def swings_at(self, rules: Rules, place: Pair) -> float:
        """The same in the turn that ends the step; infinite if that takes the body nowhere."""
        return math.inf


@with_methods
class _BodyStep(NamedTuple):
    """The same for any other robot. Its distances are as from the centre of the model's disc."""

    course: float
    speed: float
    heading: float
    turned: float

    def passes_at(self, rules: Rules, place: Pair, velocity: Pair, seconds: float) -> float:
        cos, sin = math.cos(self.heading), math.sin(self.heading)
        x, y, ux, uy = turned_by((*place, *velocity), cos, -sin)
        slide = Motion(0.0, 0.0, 0.0, -ux * seconds, -uy * seconds)
        return gap_over(rules, (x, y, x, y), slide, math.inf) + rules.model.radius

    def swings_at(self, rules: Rules, place: Pair) -> float:
        if abs(self.turned) * rules.outline.reach <= STILL * rules.model.dt:
            return math.inf
        heading, swing = self.heading + self.turned, Motion(0.0, 0.0, self.turned, 0.0, 0.0)
        core = turned_by((*place, *place), math.cos(heading), -math.sin(heading))
        return gap_over(rules, core, swing, math.inf) + rules.model.radius


@kernel
def _plain_step(rules: Rules, row: Array, turn: float) -> Any:
    state = records_in(row, _SLOT)[0].state
    return _PlainStep(state[2], state[3])


@kernel
def _body_step(rules: Rules, row: Array, turn: float) -> Any:
    state, across = (
        records_in(row, _SLOT)[0].state,
        records_in(row[_SLOT_SIZE:], _EXTRAS)[0].sideways,
    )
    course, speed = state[2] + math.atan2(across, state[3]), math.hypot(state[3], across)
    return _BodyStep(course, speed, state[2], coming_turn(rules, row, turn)[0])


@kernel
def _stop_takes(rules: Rules, v: float) -> float:
    """The seconds in which a robot stands that has the speed v now, and brakes from the next step on."""
    model: Model = rules.model
    fastest = min(v + (rules.delay + 1.0) * model.a_max * model.dt, max(model.v_max, v))
    drop = (1.0 - rules.actuator_noise) * model.a_max * model.dt
    return (rules.delay + np.ceil(fastest / drop)) * model.dt


@kernel
def _excused_for(
    rules: Rules, step: Any, dx: float, dy: float, vx: float, vy: float, radius: float
) -> float:
    """The seconds for which contact is no fault, with someone who appears at (dx, dy) from the robot.

    They are those of a stop, if the person's course crosses its path in that time, and else none
    beyond the step in which they appear.
    """
    model, theta, v = rules.model, step.course, step.speed
    lasts, gear = _stop_takes(rules, abs(v)), math.copysign(1.0, v)
    cos, sin, committed = (
        gear * math.cos(theta),
        gear * math.sin(theta),
        (rules.delay + 2.0) * model.dt,
    )
    length = (abs(v) + model.a_max * committed) * (0.5 * lasts + committed)
    half_x, half_y = 0.5 * lasts * (vx * cos + vy * sin), 0.5 * lasts * (vy * cos - vx * sin)
    ahead, left = dx * cos + dy * sin + half_x, dy * cos - dx * sin + half_y
    squared = squared_distance_to_axis(ahead, left, half_x, half_y, length)
    return lasts if squared < (radius + max(model.radius, rules.outline.reach)) ** 2 else 0.0


@kernel
def _leg_at(track: Track, knots: Array, time: float) -> int:
    """The track's last knot that is not after `time`."""
    low, high = int(track.first), int(track.last)
    while low < high:
        middle = (low + high + 1) // 2
        if knots[middle, 0] <= time + INSTANT:
            low = middle
        else:
            high = middle - 1
    return low


@kernel
def _make_room(rows: Array, slot: Slot, count: int) -> None:
    """Shift the fixed obstacles so that `count` people stand in front of them."""
    before = int(slot.people_status.count)
    fixed = int(slot.task.obstacle_count) - before
    for n in range(fixed if count != before else 0):
        i = n if count < before else fixed - 1 - n
        for column in range(_WHOLE):
            rows[count + i, column] = rows[before + i, column]
    slot.people_status.count, slot.task.obstacle_count = count, count + fixed


@kernel
def _walk(
    step: Any,
    flat_rules: Array,
    row: Array,
    rows: Array,
    flat_tracks: Array,
    knots: Array,
    flat_sighting: Array,
    now: float,
    span: float,
) -> None:
    """Move the people on by `span` seconds from `now`, and fill in the slot's `PeopleStatus`.

    The robot's coming step is fixed by its state. Both move in straight lines between a person's
    knots, so the least gap is exact.
    """
    rules: Rules = records_in(flat_rules, _RULES)[0]
    slot: Slot = records_in(row, _SLOT)[0]
    tracks, status, end = records_in(flat_tracks, _TRACK), slot.people_status, now + span
    x, y, theta, v = slot.state[0], slot.state[1], step.course, step.speed
    own_vx, own_vy, count = v * math.cos(theta), v * math.sin(theta), 0
    for i in range(len(tracks)):
        count += tracks[i].begins <= end + INSTANT and tracks[i].ends >= end - INSTANT
    _make_room(rows, slot, count)
    status.moving = status.standing = status.sudden = status.strayed = status.fastest = 0.0
    status.gap, count = math.inf, 0
    for i in range(len(tracks)):
        track: Track = tracks[i]
        if track.begins > end + INSTANT or track.ends < now - INSTANT:
            continue
        sighting: Sighting = records_in(flat_sighting, _SIGHTING)[i]
        time, gap = max(now, track.begins), math.inf
        k, last_time = _leg_at(track, knots, time), min(end, track.ends)
        while True:
            vx, vy, until = track.vx, track.vy, last_time
            if k < track.last:
                lasts, until = knots[k + 1, 0] - knots[k, 0], min(knots[k + 1, 0], last_time)
                vx = (knots[k + 1, 1] - knots[k, 1]) / lasts
                vy = (knots[k + 1, 2] - knots[k, 2]) / lasts
            px = knots[k, 1] + vx * (time - knots[k, 0])
            py = knots[k, 2] + vy * (time - knots[k, 0])
            dx, dy = px - x - own_vx * (time - now), py - y - own_vy * (time - now)
            ux, uy, left = vx - own_vx, vy - own_vy, max(until - time, 0.0)
            distance = step.passes_at(rules, (dx, dy), (ux, uy), left)
            gap = min(gap, distance - track.radius - rules.model.radius)
            if sighting.known and left > INSTANT:
                change = math.sqrt((vx - sighting.vx) ** 2 + (vy - sighting.vy) ** 2)
                status.strayed = max(status.strayed, change)
                status.fastest = max(status.fastest, math.sqrt(vx * vx + vy * vy))
            if until >= last_time - INSTANT:
                break
            time, k = until, k + 1
        sighting.vx, sighting.vy, swung = vx, vy, math.inf
        if span > 0.0 and track.ends >= end - INSTANT:
            swung = step.swings_at(rules, (dx + ux * left, dy + uy * left))
            swung -= track.radius + rules.model.radius
            gap = min(gap, swung)
        if not sighting.known:
            dx, dy = px + vx * left - x, py + vy * left - y
            sighting.known, sighting.excused = (
                1.0,
                end + _excused_for(rules, step, dx, dy, vx, vy, track.radius),
            )
        if gap < 0.0 and span > 0.0:
            if now < sighting.excused - INSTANT:
                status.sudden = 1.0
            elif abs(v) > STILL or swung < 0.0:
                status.moving = 1.0
            else:
                status.standing = 1.0
        status.gap = min(status.gap, gap)
        if track.ends >= end - INSTANT:
            shape: Shape = records_in(rows[count], _SHAPE)[0]
            shape.x, shape.y, shape.radius = px + vx * left, py + vy * left, track.radius
            shape.vx, shape.vy, shape.half_x, shape.half_y, shape.kind = vx, vy, 0.0, 0.0, MOVER
            count += 1


def _walk_beside(step_of: Any) -> Any:
    def walk(
        flat_rules: Array, row: Array, arrays: Any, now: float, span: float, turn: float
    ) -> None:
        step = step_of(records_in(flat_rules, _RULES)[0], row, turn)
        rows, tracks, knots, met = arrays
        _walk(step, flat_rules, row, rows, tracks, knots, met, now, span)

    return entry(walk, f"walk{step_of.__name__}")


_WALKS = {True: _walk_beside(_plain_step), False: _walk_beside(_body_step)}


def rows_for(layout: Layout) -> Array:
    """The layout's index as whole `Shape`s, followed by room for its people."""
    assert layout.people is not None
    fixed = layout.index[0]
    fixed = fixed if fixed.shape[1] == Shape.size else widened(fixed, DISC)
    return np.vstack([fixed, np.zeros((layout.people.most, Shape.size))])


class Walk:
    """One episode's people. It keeps them at the front of rows that came from `rows_for`."""

    _plain = True  # as in the pickles of earlier releases

    def __init__(self, layout: Layout, dt: float, plain: bool = True) -> None:
        people, self._dt, self._plain = layout.people, dt, plain
        assert people is not None
        self._crowd = Simulation(people, dt) if isinstance(people, Crowd) else None
        self._source = self._crowd or people
        self._begin = 0.0 if isinstance(people, Crowd) else people.begin
        self._met, self._steps = np.zeros(len(people) * Sighting.size), -1
        self._arrays: tuple[Array, ...] = ()

    def advance(self, rules: Array, row: Array, rows: Array, turn: float = 0.0) -> None:
        """Call it once after `begin_episode`, and then before each step, with its action's last number."""
        span = self._dt if self._steps >= 0 else 0.0
        now, self._steps = self._begin + max(self._steps, 0) * self._dt, self._steps + 1
        if self._crowd is not None and self._crowd.until < now + self._dt - INSTANT:
            own = records_in(rules, _RULES)[0]
            radius = float(max(own.model.radius, own.outline.reach))
            self._crowd.run(now + self._dt, records_in(row, _SLOT)[0].state, radius)
        if not self._arrays:
            self._arrays = tuple(map(read_only, self._source.table))
        _WALKS[self._plain](rules, row, (rows, *self._arrays, self._met), now, span, turn)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_arrays": ()}  # views do not survive a copy
