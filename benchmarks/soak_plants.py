"""The robots of the soak test: how they move, and what their filters hear of it.

Their motion is written here, and shares no code with the filter. Every array has a row for each episode.
"""

import collections
from types import SimpleNamespace as Message

import numpy as np
from soak_worlds import compass

from dacbf_gym.filters.batch import FilterBatch

ODOMETRY_NOISE = 0.05
"""The most that docs/robot.md allows, m/s and rad/s."""
EXACT, NOISY, STALE, STUCK, TOO_SLOW, IN_WORLD_FRAME = range(6)


def look(plant, live):
    """Take a sight if one is due, and drop those before the latest that has arrived."""
    sights, tick = plant.sights, plant.tick
    if tick % plant.every == 0:
        sights.append(
            (tick, plant.world.sights(plant.place, np.exp(1j * plant.heading), True, live))
        )
    while len(sights) > 1 and sights[1][0] + plant.late <= tick:
        sights.popleft()


class Plant:
    """Robots that have their own true delay, up to the bound, and some commands from before."""

    exact_delay = False
    ticks = 1  # in a period

    def __init__(self, rng, setup, world, filters):
        self.rng, self.setup, self.world, self.filters = rng, setup, world, filters
        robot, count = setup.robot, world.count
        self.each = np.arange(count)
        self.place, self.heading = np.full(count, world.origin), rng.uniform(-np.pi, np.pi, count)
        self.gear = np.where(rng.random(count) < 0.4 * (robot.v_min < 0.0), -1.0, 1.0)  # to ram in
        speed = self.gear * robot.v_max * rng.uniform(-0.8, 1.3, count).clip(0.0)
        creeping = self.gear * rng.uniform(0.0, ODOMETRY_NOISE, count)
        self.speed = np.where(rng.random(count) < 0.1, creeping, speed)
        self.speed = self.speed.clip(robot.v_min, robot.v_max)
        self.delay, self.queued = np.full(count, setup.delay), np.zeros((count, 1), bool)
        if not self.exact_delay:
            self.delay = rng.integers(-1, setup.delay + 3, count).clip(0, setup.delay)
            self.queued = rng.random((count, 1)) < 0.25
        self.seen_at, self.tick = 0, 0  # when the latest sight was taken, and now

    def start_queue(self, usual):
        """The commands from before: the usual ones, or full throttle with any turn."""
        hostile = np.column_stack([self.gear, self.rng.uniform(-1, 1, len(self.gear))])
        return np.where(self.queued, hostile, usual)

    def due(self, steps):
        """From `self.sent`, which is newest first: each robot's command of so many steps ago."""
        return np.array(self.sent)[steps, self.each]


class Accelerated(Plant):
    """It takes (a, ω), through `SafetyFilter`'s own call."""

    def __init__(self, rng, setup, world, filters):
        super().__init__(rng, setup, world, filters)
        count, robot = world.count, setup.robot
        self.limits = np.array([robot.a_max, robot.w_max])
        self.sent = collections.deque([self.start_queue(0.0)] * setup.delay, setup.delay + 1)
        self.noise, self.bias = rng.integers(5, size=count), rng.choice([-1.0, 1.0], (count, 2))
        self.offset, self.braking = compass(rng, count), np.zeros(count, bool)
        self.turning = np.zeros(count)
        self.begin()

    def begin(self):
        for safety in self.filters:
            safety.reset()

    def decide(self, asked, towards, live):
        """Noise is uniform; random extremes; a bias; the worst case; or that, flipping in a stop."""
        rng, count = self.rng, len(live)
        extreme, flipping = compass(rng, count), np.where(self.braking, towards, -towards)
        kinds = [extreme * np.sqrt(rng.random(count)), extreme, self.offset, -towards, flipping]
        measured = self.place + self.setup.position_noise * np.choose(self.noise, kinds)
        states = np.column_stack([measured.real, measured.imag, self.heading, self.speed])
        # Near the origin the states have been float32; the other worlds are far from it.
        states = states.astype("f4" if abs(self.world.origin) < 1e3 else "f8").astype("f8")
        sent, guaranteed, self.braking = self.filter(states, asked * self.limits, live)
        jerk = np.abs(sent[:, 1] - self.turning)[live].max(initial=0.0) / self.setup.dt
        assert jerk <= self.setup.options.get("alpha_max", np.inf) * (1.0 + 1e-9)
        self.sent.appendleft((sent / self.limits).astype(np.float32))  # as the wrappers send it
        self.turning, self.seen_at = sent[:, 1], self.tick
        return guaranteed

    def filter(self, states, asked, live):
        out, world = np.zeros((len(live), 4)), self.world
        sights = world.sights(self.place, np.exp(1j * self.heading), False, live)
        for i in np.flatnonzero(live):
            # A largest radius that belongs to no index must do no harm.
            result = self.filters[i](states[i], asked[i], sights[i], -1.0 if i % 7 else 0.01)
            out[i] = *result.control, result.guaranteed, result.shielded
        return out[:, :2], out[:, 2] > 0, out[:, 3] > 0

    def move(self, bearing):
        """One tick. Returns the way that each robot makes."""
        robot, dt, count = self.setup.robot, self.setup.dt, len(bearing)
        chance = self.rng.uniform(-1, 1, (count, 2))
        worst = np.column_stack([np.ones(count), np.sign(bearing)])
        error = np.choose(self.noise[:, None], [chance, np.sign(chance), self.bias, worst, worst])
        shares = self.due(self.delay) + self.setup.actuator_noise * error
        a, w = (shares.clip(-1, 1) * self.limits).T
        way = self.speed * dt * np.exp(1j * self.heading)
        self.heading = self.heading + w * dt
        self.speed = (self.speed + a * dt).clip(robot.v_min, robot.v_max)
        return way


class Batched(Accelerated):
    """The same through the batched step, as the wrappers use it. They know their env's delay."""

    exact_delay = True

    def begin(self):
        self.filters[0]._trust_actuator()
        self.batch = FilterBatch(self.filters[0], self.world.count)
        self.batch.watch(self.world.discs * (self.world.movers > 0))

    def filter(self, states, asked, live):
        safety, world = self.filters[0], self.world
        if world.scanned:
            scans = world.sights(self.place, np.exp(1j * self.heading), False, live | True)
            rows = [safety._scans.outline(*each).copy() for each in zip(states, scans, strict=True)]
            scene = world.pack(rows, live & False)
        else:
            scene = world.packed()
        out = self.batch.step(states, asked, scene, ~live)
        return np.column_stack([out["a"], out["w"]]), out["guaranteed"] > 0, out["shielded"] > 0


class Base(Plant):
    """It takes (v, ω), through `VelocityFilter`. Its sights are old, and its odometry may be faulty.

    The *model* base is that of docs/robot.md. A *jittery* one's delay changes as it drives. A *smooth*
    one drives in arcs, changes its speed at `a_max`, and is called at uneven times.
    """

    faults = (EXACT, EXACT, NOISY, NOISY, STALE, STUCK, TOO_SLOW)

    def __init__(self, rng, setup, world, filters):
        super().__init__(rng, setup, world, filters)
        robot, count = setup.robot, world.count
        self.ticks = 3 if setup.base == "smooth" else 1
        self.limits = np.array([robot.v_max, robot.w_max])
        self.turn = rng.uniform(-1, 1, count) * robot.w_max * (rng.random(count) < 0.2)
        before = self.start_queue(np.column_stack([self.speed, self.turn]) / self.limits)
        self.command = (before * self.limits).clip((robot.v_min, -np.inf))
        self.sent = collections.deque([self.command] * (setup.delay * self.ticks + 1))
        self.fault = rng.choice(self.faults, count)
        # The odometry is right while commands from before may act, unless those were to stand.
        self.fails = rng.integers(setup.delay + 2, 60, count)
        self.fails[(rng.random(count) < 0.5) & ~self.command.any(axis=1) & (self.speed == 0.0)] = 0
        self.fails[self.fault == STALE] = 0
        self.every, self.late = self.ticks * rng.integers(1, 5), rng.integers(3 * self.ticks)
        self.sights, self.called, self.next_call = collections.deque(), -self.ticks, 0
        self.stale, self.guaranteed = (0, self.speed, self.turn), np.zeros(count, bool)
        self.begin()

    def begin(self):
        for guard in self.filters:
            guard.reset()

    def odometry(self):
        """Forward speed, sideways speed, turn rate and age."""
        if self.tick % (3 * self.ticks) == 0:
            self.stale = self.tick, self.speed, self.turn
        read = np.column_stack([self.speed, 0 * self.speed, self.turn, 0 * self.speed])
        fault = np.where(self.tick >= self.fails * self.ticks, self.fault, EXACT)
        noisy = self.fault == NOISY
        read[noisy, :3] += self.rng.uniform(-1, 1, (noisy.sum(), 3)) * ODOMETRY_NOISE
        then, v, w = self.stale
        old = np.column_stack([v, 0 * v, w, 0 * v + (self.tick - then) * self.seconds])
        read[fault == STALE] = old[fault == STALE]
        read[fault == STUCK], read[fault == TOO_SLOW] = 0.0, 0.3 * read[fault == TOO_SLOW]
        turned = (self.speed * np.exp(1j * self.heading))[fault == IN_WORLD_FRAME]
        read[fault == IN_WORLD_FRAME, :2] = np.column_stack([turned.real, turned.imag])
        return read.tolist()

    @property
    def seconds(self):
        """Of a tick."""
        return self.setup.dt / self.ticks

    def decide(self, asked, towards, live):
        sights, tick, readings = self.sights, self.tick, self.odometry()
        look(self, live)
        if tick == self.next_call:
            self.seen_at, seen = sights[0]
            times = (tick - self.seen_at) * self.seconds, (tick - self.called) * self.seconds
            wanted, out = (asked * self.limits).tolist(), np.zeros((len(live), 3))
            for i in np.flatnonzero(live):
                out[i] = self.filter(i, tuple(wanted[i]), readings[i], seen[i], *times)
            self.command, self.guaranteed = out[:, :2], out[:, 2] > 0
            self.called, self.next_call = tick, tick + self.rng.integers(1, self.ticks + 1)
        self.sent.appendleft(self.command)
        self.sent.pop()
        return self.guaranteed

    def filter(self, i, wanted, reading, seen, age, elapsed):
        v, _, w, measured_age = reading
        result = self.filters[i](wanted, (v, w), seen, age, elapsed, measured_age)
        return *result.command, result.guaranteed

    def move(self, bearing):
        setup, seconds = self.setup, self.seconds
        if setup.base == "jittery":  # commands keep their order, but may be skipped or repeated
            change = self.rng.choice([-2, -1, 0, 0, 0, 1, 1, 1], len(bearing))
            self.delay = (self.delay + change).clip(0, setup.delay)
        v, self.turn = self.due(self.delay * self.ticks).T
        course, speed = self.heading, self.speed
        if setup.base == "smooth":
            step = setup.robot.a_max * seconds
            v = speed + (v - speed).clip(-step, step)
            course, speed = course + self.turn * seconds / 2.0, (speed + v) / 2.0
        self.heading, self.speed = self.heading + self.turn * seconds, v
        return speed * seconds * np.exp(1j * course)


def _twist(v, w, sideways=0.0):
    return Message(linear=Message(x=v, y=sideways, z=0.0), angular=Message(x=0.0, y=0.0, z=w))


def _header(time):
    return Message(stamp=Message(sec=int(time), nanosec=round(time % 1 * 1e9)))


class Node(Base):
    """The same behind the node's decision logic. Some of its lidars fall silent now and then."""

    faults = (*Base.faults, IN_WORLD_FRAME)

    def begin(self):
        """The clock is set back for each episode, as when a simulation restarts."""
        self.heard, self.silent = [None] * self.world.count, self.rng.random(self.world.count) < 0.2

    def filter(self, i, wanted, reading, seen, age, elapsed):
        logic, (v, sideways, w, measured_age) = self.filters[i], reading
        now = 100.0 + self.tick * self.seconds
        silent = self.silent[i] and self.tick // self.ticks % 50 > 35
        if seen is not self.heard[i] and not silent:
            self.heard[i] = seen
            logic.scan.take(Message(header=_header(now - age), **vars(seen)), now)
        twist = Message(twist=_twist(v, w, sideways))
        logic.odometry.take(Message(header=_header(now - measured_age), twist=twist), now)
        logic.command.take(_twist(*wanted), now)
        command, status = logic.decide(now), logic.status()
        assert "failed" not in (status["why"] or ""), status
        return *command, status["guaranteed"]


PLANTS = {"batched": Batched, "SafetyFilter": Accelerated, "VelocityFilter": Base, "node": Node}
