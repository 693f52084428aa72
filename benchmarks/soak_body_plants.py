"""The robots of soak_bodies.py, and its test for contact. They share no code with the filter.

A velocity is a complex number in the robot's frame. Every array has a row for each episode.
"""

import collections
from types import SimpleNamespace as Message

import numba
import numpy as np
from soak_plants import ODOMETRY_NOISE, Plant, _header, _twist, look
from soak_worlds import _from_point, _side, compass

_STRIDE = 1e-3  # m; the least way of a corner between two poses that are tested


@numba.njit(error_model="numpy")
def _distance(corners, a, b):
    """From a polygon to the segment from a to b; 0 if they meet."""
    least, inside = np.inf, False
    for i in range(len(corners)):
        p, q = corners[i - 1], corners[i]
        least = min(least, abs(_from_point(a, p, q)), abs(_from_point(q, a, b)))
        if a != b:
            least = min(least, abs(_from_point(b, p, q)))
            if _side(p, a, b) * _side(q, a, b) < 0.0 and _side(a, p, q) * _side(b, p, q) < 0.0:
                return 0.0
        if (p.imag > a.imag) != (q.imag > a.imag):
            inside ^= p.real + (q - p).real * (a - p).imag / (q - p).imag > a.real
    return 0.0 if inside else least


@numba.njit(error_model="numpy")
def contact_gaps(corners, place, heading, way, turn, order, a, b, walked, radii, movers, padding):
    """The least gaps on the way to what stands still, and to the first `movers`, if they are near.

    A robot turns before (0), while (1) or after (2) it makes its way. It is stepped by its gap.
    """
    gaps, reach = np.full((2, len(place)), np.inf), np.abs(corners).max()
    for n in range(len(place)):
        for i in range(a.shape[1]):
            pace = abs(way[n]) + abs(walked[n, i]) + 2.0 * reach * abs(turn[n]) + 1e-12
            if (
                abs(_from_point(place[n], a[n, i], b[n, i])) - radii[n, i] - reach - pace
                > padding + 0.05
            ):
                continue
            time = 0.0
            while True:
                made = turned = time
                if order[n] != 1 and i >= movers:  # among people, the time of each place matters
                    first, second = min(2.0 * time, 1.0), max(2.0 * time - 1.0, 0.0)
                    made, turned = (second, first) if order[n] == 0 else (first, second)
                origin = place[n] + made * way[n] - time * walked[n, i]
                back = np.exp(-1j * (heading[n] + turned * turn[n]))
                gap = _distance(corners, (a[n, i] - origin) * back, (b[n, i] - origin) * back)
                gap -= radii[n, i] + padding
                gaps[int(i < movers), n] = min(gaps[int(i < movers), n], gap)
                if time == 1.0 or gap <= 0.0:
                    break
                time = min(time + max(gap, _STRIDE) / (2.0 * pace), 1.0)
    return gaps


class Body(Plant):
    """What the plants share: the velocity, and how a turning input turns the robot."""

    def __init__(self, rng, setup, world, filters):
        super().__init__(rng, setup, world, filters)
        robot, self.omni = setup.robot, setup.robot.drive == "omni"
        self.velocity = self.speed * (compass(rng, world.count) if self.omni else 1.0 + 0j)
        self.steering = np.zeros(world.count)
        self.limits = np.array(robot.input_limits)
        self.columns = [0, 1, 2] if self.omni else [0, 2]  # of forward, sideways and turning
        for each in filters:
            getattr(each, "reset", lambda: None)()

    def spread(self, rows):
        """As forward + i · sideways, and the turning part."""
        return rows[:, 0] + 1j * rows[:, 1] * self.omni, rows[:, -1]

    def hold(self, velocity):
        robot = self.setup.robot
        self.velocity = velocity.real.clip(robot.v_min, robot.v_max)
        self.velocity = self.velocity + 1j * velocity.imag.clip(robot.v_min, robot.v_max)
        self.speed = np.abs(self.velocity)

    def steer(self, wanted, seconds):
        """A car's steering follows at its rate. Returns the curvature."""
        robot = self.setup.robot
        step, wanted = (
            (robot.steer_rate or np.inf) * seconds,
            wanted.clip(-robot.steer_max, robot.steer_max),
        )
        self.steering = wanted.clip(self.steering - step, self.steering + step)
        return np.tan(self.steering) / robot.wheelbase


class Accelerated(Body):
    """It takes `SafetyFilter`'s inputs, after its own delay. Its position is measured with noise."""

    def __init__(self, rng, setup, world, filters):
        super().__init__(rng, setup, world, filters)
        before = np.column_stack([self.gear, *rng.uniform(-1, 1, (2, world.count))]) * self.queued
        before[:, 2] *= not (setup.robot.steer_rate or setup.options.get("alpha_max"))
        self.sent = collections.deque([before[:, self.columns]] * setup.delay, setup.delay + 1)
        self.noise, self.offset = rng.integers(4, size=world.count), compass(rng, world.count)

    def decide(self, asked, towards, live):
        extreme, world = compass(self.rng, len(live)), self.world
        kinds = [extreme * np.sqrt(self.rng.random(len(live))), extreme, self.offset, -towards]
        measured = self.place + self.setup.position_noise * np.choose(self.noise, kinds)
        parts = measured.real, measured.imag, self.heading, self.velocity.real, self.velocity.imag
        states, sent, guaranteed = np.column_stack(parts[: 4 + self.omni]), 0 * asked, live & False
        sights, asked = (
            world.sights(self.place, np.exp(1j * self.heading), False, live),
            asked * self.limits,
        )
        for i in np.flatnonzero(live):
            result = self.filters[i](states[i], asked[i], sights[i])
            sent[i], guaranteed[i] = result.control, result.guaranteed
        assert (np.abs(sent) <= self.limits * (1.0 + 1e-9)).all()
        self.sent.appendleft((sent / self.limits).astype(np.float32))  # as the wrappers send it
        self.seen_at = self.tick
        return guaranteed

    def move(self):
        (push, turn), dt = self.spread(self.due(self.delay) * self.limits), self.setup.dt
        way = self.velocity * dt * np.exp(1j * self.heading)
        if self.setup.robot.drive == "car":
            turn = self.velocity.real * self.steer(turn, dt)
        self.heading = self.heading + turn * dt
        self.hold(self.velocity + push * dt)
        return way


class Base(Body):
    """It takes velocities, as soak_plants.Base does. Its odometry is exact, noisy or, in time, stuck."""

    def __init__(self, rng, setup, world, filters):
        super().__init__(rng, setup, world, filters)
        robot, count = setup.robot, world.count
        self.ticks, self.turn = 3 if setup.base == "smooth" else 1, np.zeros(count)
        self.seconds = setup.dt / self.ticks
        self.limits = np.array([robot.v_max, robot.v_max, robot.w_max])[self.columns]
        self.command = self.twists()
        self.sent = collections.deque([self.command] * (setup.delay * self.ticks + 1))
        self.noisy = rng.random((count, 1)) < 0.3
        self.fails = np.where(
            rng.random(count) < 0.15, rng.integers(setup.delay + 2, 60, count), 1e9
        )
        self.every, self.late = self.ticks * rng.integers(1, 4), rng.integers(2 * self.ticks)
        self.sights, self.called, self.next_call = collections.deque(), -self.ticks, 0
        self.guaranteed, self.heard = np.zeros(count, bool), [None] * count

    def twists(self):
        return np.column_stack([self.velocity.real, self.velocity.imag, self.turn])[:, self.columns]

    def decide(self, asked, towards, live):
        sights, tick = self.sights, self.tick
        read = self.twists() + self.noisy * self.rng.uniform(-1, 1, asked.shape) * ODOMETRY_NOISE
        read[tick >= self.fails * self.ticks] = 0.0
        look(self, live)
        if tick == self.next_call:
            self.seen_at, seen = sights[0]
            times = (tick - self.seen_at) * self.seconds, (tick - self.called) * self.seconds
            wanted, read, self.command = (asked * self.limits).tolist(), read.tolist(), 0 * asked
            for i in np.flatnonzero(live):
                answer = self.filter(i, tuple(wanted[i]), tuple(read[i]), seen[i], *times)
                self.command[i], self.guaranteed[i] = answer
            self.called, self.next_call = tick, tick + self.rng.integers(1, self.ticks + 1)
        self.sent.appendleft(self.command)
        self.sent.pop()
        return self.guaranteed

    def filter(self, i, wanted, reading, seen, age, elapsed):
        result = self.filters[i](wanted, reading, seen, age, elapsed)
        return result.command, result.guaranteed

    def move(self):
        setup, robot, seconds = self.setup, self.setup.robot, self.seconds
        if setup.base == "jittery":
            change = self.rng.choice([-2, -1, 0, 0, 0, 1, 1, 1], len(self.delay))
            self.delay = (self.delay + change).clip(0, setup.delay)
        (told, self.turn), before = self.spread(self.due(self.delay * self.ticks)), self.velocity
        after, course = told, self.heading
        if setup.base == "smooth":
            change, step = told - before, robot.a_max * seconds
            after = before + change.real.clip(-step, step) + 1j * change.imag.clip(-step, step)
            before = (before + after) / 2.0
        if robot.drive == "car":  # a command with no speed leaves the steering where it is
            moves = told.real != 0.0
            angle = np.arctan(robot.wheelbase * self.turn / np.where(moves, told.real, 1.0))
            curvature = self.steer(np.where(moves, angle, self.steering), seconds)
            self.turn = curvature * (before if setup.base == "smooth" else after).real
        course = course + self.turn * seconds / 2.0 * (setup.base == "smooth")
        self.heading = self.heading + self.turn * seconds
        self.hold(after)
        return before * seconds * np.exp(1j * course)


class Node(Base):
    """The same behind the node's decision logic. Its clock is set back for each episode."""

    def filter(self, i, wanted, reading, seen, age, elapsed):
        def twist(values):
            return _twist(values[0], values[-1], values[1] * self.omni)

        logic, now = self.filters[i], 100.0 + self.tick * self.seconds
        if seen is not self.heard[i]:
            self.heard[i] = seen
            logic.scan.take(Message(header=_header(now - age), **vars(seen)), now)
        logic.odometry.take(Message(header=_header(now), twist=Message(twist=twist(reading))), now)
        logic.command.take(twist(wanted), now)
        command, status = logic.decide(now), logic.status()
        assert "failed" not in (status["why"] or ""), status
        return command, status["guaranteed"]


PLANTS = {"SafetyFilter": Accelerated, "VelocityFilter": Base, "node": Node}
