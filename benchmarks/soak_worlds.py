"""The worlds of the soak test. Their geometry is their own, and shares no code with the filter.

Points are complex numbers. Every array has a row for each episode, whose robot starts at `origin`.
"""

import numba
import numpy as np

from dacbf_gym import Obstacles, OccupancyGrid, Scan
from dacbf_gym.geometry import shapes
from dacbf_gym.geometry.index import build_index


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def compass(rng, size):
    return np.exp(1j * rng.uniform(0, 2 * np.pi, size))


@numba.njit(error_model="numpy")
def _from_point(point, a, b):
    """The vector from the point to the segment from a to b."""
    share = ((point - a) / (b - a)).real if a != b else 0.0
    return a + min(max(share, 0.0), 1.0) * (b - a) - point


@numba.njit(error_model="numpy")
def _side(point, a, b):
    return ((point - a) * (b - a).conjugate()).imag


@numba.njit(error_model="numpy")
def survey(a, b, radii, place, moved):
    """Among capsules from a to b: the vector to the nearest one's core and its radius, and the
    least gap to any of a point that moves in a straight line from `place` by `moved` (n, capsules)."""
    target, size, least = np.zeros(len(a), np.complex128), np.zeros(len(a)), np.full(len(a), np.inf)
    for n in range(len(a)):
        nearest, p = np.inf, place[n]
        for i in range(a.shape[1]):
            c, d, q = a[n, i], b[n, i], p + moved[n, i]
            way = _from_point(p, c, d)
            distance = np.sqrt(way.real**2 + way.imag**2)
            if distance - radii[n, i] < nearest:
                nearest, target[n], size[n] = distance - radii[n, i], way, radii[n, i]
            if distance - radii[n, i] - abs(moved[n, i].real) - abs(moved[n, i].imag) < least[n]:
                gap = min(distance, abs(_from_point(q, c, d)))
                gap = min(gap, abs(_from_point(c, p, q)), abs(_from_point(d, p, q)))
                if _side(p, c, d) * _side(q, c, d) < 0.0 and _side(c, p, q) * _side(d, p, q) < 0.0:
                    gap = 0.0
                least[n] = min(least[n], gap - radii[n, i])
    return target, size, least


@numba.njit(error_model="numpy")
def ranges_to(a, b, radii, origin, facing, rays):
    """Along each of the unit vectors `rays` from each origin. A capsule is a disc or a segment."""
    out = np.full((len(a), len(rays)), np.inf)
    for n in range(len(a)):
        for i in range(a.shape[1]):
            first, second = (a[n, i] - origin[n]) / facing[n], (b[n, i] - origin[n]) / facing[n]
            for j in range(len(rays)):
                c, d, hit = first * rays[j].conjugate(), second * rays[j].conjugate(), -1.0
                if abs(c.imag) < radii[n, i]:
                    half = np.sqrt(radii[n, i] ** 2 - c.imag**2)
                    hit = max(c.real - half, 0.0) if c.real + half > 0.0 else -1.0
                elif c.imag * d.imag < 0.0:
                    hit = c.real + (d.real - c.real) * c.imag / (c.imag - d.imag)
                if hit >= 0.0:
                    out[n, j] = min(out[n, j], hit)
    return out


def pairs(points):
    return np.stack([points.real, points.imag], axis=-1)


def in_frame(points, place, forward):
    """As rows of x and y, for a robot at `place` that faces along `forward`."""
    return pairs((points - place[:, None]) / forward[:, None])


class World:
    """Discs and points around the start, some of them almost touching the robot.

    The first `movers` of the discs may move. Everything else stands still for good.
    """

    discs, movers, scanned = 8, 0, False

    def __init__(self, rng, setup, count, origin):
        self.rng, self.setup, self.count, self.origin = rng, setup, count, origin
        robot = setup.robot
        self.scale = log_uniform(rng, 0.3, 3.0, (count, 1)) * (
            robot.v_max**2 / (2 * robot.a_max) + robot.radius
        )
        self.radii = log_uniform(rng, 0.02, 2.0, (count, self.discs))
        self.radii *= rng.random(self.radii.shape) < 0.85
        self.a = self.b = self.around(self.radii)
        self.indexed = rng.random(count) < 0.5  # then the filter skips what is out of reach
        self.velocity = np.zeros((count, self.discs), complex)  # as stated
        self.changed = np.zeros(count, bool)  # a stated velocity has, in the last step

    def around(self, sizes):
        """Centres for things of these radii, which leave the start free."""
        gaps = self.scale * self.rng.uniform(0.2, 1.5, sizes.shape)
        close = self.rng.random(self.count) < 0.25
        gaps[close, :1] = log_uniform(self.rng, 1e-3, 0.3, (close.sum(), 1))
        distances = gaps + sizes + self.setup.robot.radius
        return self.origin + distances * compass(self.rng, sizes.shape)

    def add(self, a, b):
        """Segments, to the truth alone."""
        self.radii = np.hstack([self.radii, np.zeros(a.shape)])
        self.a, self.b = np.hstack([self.a, a]), np.hstack([self.b, b])

    def add_polygon(self, corners):
        self.add(corners, np.roll(corners, -1, axis=1))

    def disc_rows(self):
        return np.dstack([pairs(self.a[:, : self.discs]), self.radii[:, : self.discs]])

    def packed(self):
        """The last arguments of a batched step, but for `skip`."""
        largest = np.where(self.indexed, self.radii.max(axis=1), -1.0)
        return self.disc_rows(), np.full(self.count, self.discs), largest

    def sights(self, place, forward, local, live):
        """What a user would pass for each `live` robot: in its own frame if `local`."""
        origin, turn = (place, forward) if local else (0 * place, 1 + 0 * forward)
        a, b, n = in_frame(self.a, origin, turn), in_frame(self.b, origin, turn), self.discs
        discs = [a[:, :n], self.radii[:, :n]]
        discs = np.dstack([*discs, pairs(self.velocity / turn[:, None])] if self.movers else discs)
        if a.shape[1] == n:
            return discs
        walls = np.dstack([a[:, n:], b[:, n:]])
        return [Obstacles(discs[i], walls[i]) if live[i] else None for i in range(self.count)]

    def pack(self, each_rows, indexed):
        indexes = [
            build_index(r) if i else (r, -1.0) for r, i in zip(each_rows, indexed, strict=True)
        ]
        counts = np.array([len(rows) for rows, _ in indexes])
        worlds = np.zeros((self.count, counts.max(), shapes.Shape.size))
        for plane, (rows, _) in zip(worlds, indexes, strict=True):
            plane[: len(rows)] = rows
        return worlds, counts, np.array([largest for _, largest in indexes])

    def step(self, place, moved, seconds):
        """Let everyone move. Returns the least gap on the way from each robot's centre to what
        stands still, and, if the robot moves, to what may move."""
        n, relative = self.movers, moved[:, None].repeat(self.a.shape[1], 1)
        fixed = survey(self.a[:, n:], self.b[:, n:], self.radii[:, n:], place, relative[:, n:])[2]
        if not n:
            return fixed, np.full(self.count, np.inf)
        own = np.zeros(self.a.shape, complex)
        own[:, :n] = self.hunt(place, moved / seconds) * seconds
        gaps = survey(
            self.a[:, :n], self.b[:, :n], self.radii[:, :n], place, (relative - own)[:, :n]
        )
        self.a, self.b = self.a + own, self.b + own
        return fixed, np.where(np.abs(moved) > 1e-6 * seconds, gaps[2], np.inf)

    def hunt(self, place, velocity):
        """The movers' true velocities. Each uses all its freedom to meet the robot where it will be,
        or backs off from a robot that stands, to let it start."""
        stated = self.velocity[:, : self.movers]
        ahead = self.rng.uniform(0.0, 1.0, stated.shape)
        way = place[:, None] + (velocity[:, None] - stated) * ahead - self.a[:, : self.movers]
        lures = (velocity == 0.0) & (np.arange(self.count) % 4 > 0)
        way *= np.where(lures, -1.0, 1.0)[:, None] / np.maximum(np.abs(way), 1e-9)
        return stated + self.setup.velocity_error * way


class Walls(World):
    """Two discs, three walls, and a polygon with sharp and concave corners."""

    discs = 2

    def __init__(self, rng, setup, count, origin):
        super().__init__(rng, setup, count, origin)
        feet = self.around(np.zeros((count, 3)))
        along = 1j * (feet - origin) / np.abs(feet - origin)
        tilted = rng.random(feet.shape) < 0.4  # these begin at their foot and lead away
        along = np.where(tilted, along * np.exp(-1j * rng.uniform(0, np.pi, feet.shape)), along)
        ends = (
            feet - along * ~tilted * rng.uniform(0, 4, feet.shape),
            feet + along * rng.uniform(0.05, 6, feet.shape),
        )
        size = log_uniform(rng, 0.1, 3.0, (count, 1))
        spokes = np.exp(2j * np.pi * (np.arange(6) + rng.uniform(0, 0.9, (count, 6))) / 6)
        corners = self.around(size) + size * rng.uniform(0.1, 1, (count, 6)) * spokes
        corners = np.where(rng.random((count, 1)) < 0.5, corners, corners[:, ::-1])
        self.add(*ends)
        self.add_polygon(corners)
        parts = zip(self.disc_rows(), np.dstack([*map(pairs, ends)]), pairs(corners), strict=True)
        self.obstacles = [Obstacles(discs, walls, [polygon]) for discs, walls, polygon in parts]
        self.pack_once = self.pack([each.rows for each in self.obstacles], self.indexed)

    def packed(self):
        return self.pack_once

    def sights(self, place, forward, local, live):
        if local or self.movers:
            return super().sights(place, forward, local, live)
        return self.obstacles


class Map(World):
    """One turned grid for all, which starts them in a clearing. The truth is each cell's four sides."""

    discs = 0

    def __init__(self, rng, setup, count, origin):
        super().__init__(rng, setup, count, origin)
        cell = max(setup.robot.radius, 0.3 * float(np.median(self.scale))) * rng.uniform(0.7, 2.0)
        blocked, turn = rng.random((11, 11)) < 0.16, compass(rng, None)
        blocked[4:7, 4:7] = False
        corner = origin - cell * (5.5 + 5.5j) * turn
        squares = [x + 1j * y + np.array([0, 1, 1 + 1j, 1j]) for y, x in np.argwhere(blocked)]
        for square in (*squares, 11 * np.array([0, 1, 1 + 1j, 1j])):
            self.add_polygon(np.tile(corner + cell * turn * square, (count, 1)))
        grid = OccupancyGrid(blocked, cell, (corner.real, corner.imag, np.angle(turn)))
        self.rows, self.largest = build_index(shapes.segment_rows(grid.edges, shapes.EDGE))

    def packed(self):
        return (
            self.rows[None],
            np.full(self.count, len(self.rows)),
            np.full(self.count, self.largest),
        )


class Hunters(Walls):
    """Among the walls and two pillars, people who hunt the robot within the bound on their velocity.

    In half of the episodes they also change the velocity that they state, at once or bit by bit.
    """

    discs, movers = 6, 4

    def __init__(self, rng, setup, count, origin):
        super().__init__(rng, setup, count, origin)
        n = self.movers
        speeds = setup.robot.v_max * rng.uniform(-0.3, 1.5, (count, n)).clip(0.0)
        aim = origin + self.scale * compass(rng, speeds.shape) * rng.random(speeds.shape)
        heading, soon = compass(rng, speeds.shape), rng.uniform(0, 100 * setup.dt, speeds.shape)
        self.velocity[:, :n] = speeds * heading
        lead = (speeds + setup.velocity_error) * soon + self.radii[:, :n] + 2 * self.scale
        self.a[:, :n] = self.b[:, :n] = aim - heading * lead
        self.fickle = rng.choice([0.0, 0.0, 0.01, 0.2], (count, 1))  # the chance in a step

    def step(self, place, moved, seconds):
        gaps = super().step(place, moved, seconds)
        rng, stated = self.rng, self.velocity[:, : self.movers]
        way = place[:, None] + moved[:, None] * rng.uniform(0, 20) - self.a[:, : self.movers]
        speeds = self.setup.robot.v_max * rng.uniform(-0.3, 1.5, stated.shape).clip(0.0)
        new = speeds * np.exp(1j * np.angle(way))
        changes = rng.random(stated.shape) < self.fickle
        stated[changes] = np.where(self.fickle > 0.1, 0.85 * stated + 0.15 * new, new)[changes]
        self.changed = changes.any(axis=1)
        return gaps

    def packed(self):
        self.pack_once[0][:, : self.discs, :5] = np.dstack([self.disc_rows(), pairs(self.velocity)])
        return self.pack_once


class Scanned(World):
    """Discs, boxes and triangles, as thin as the beams' spacing covers, seen through a poor lidar."""

    discs, scanned = 3, True

    def __init__(self, rng, setup, count, origin):
        super().__init__(rng, setup, count, origin)
        robot, hunted = setup.robot, self.movers > 0
        self.scale *= 1.7  # or most robots would never get up to speed
        all_round = setup.velocity_error or not robot.is_plain
        fov = 2 * np.pi if all_round else rng.choice([1.1, 1.5, 2.0]) * np.pi
        self.step_angle = np.radians(rng.choice([0.5, 1.0, 2.0, 2.0])) * rng.choice([-1, 1])
        self.rays = np.exp(1j * self.step_angle * np.arange(round(fov / abs(self.step_angle))))
        self.first = -self.step_angle * (len(self.rays) - 1) / 2
        self.range_max = robot.radius + float(self.scale.mean()) * log_uniform(rng, 0.4, 5.0)
        self.dropped = 0.0 if hunted else rng.choice([0.0, 0.0, 0.01, 0.1])
        thinnest = max(abs(self.step_angle) * self.range_max * (3 if self.dropped else 1), 0.05)
        self.radii = thinnest * log_uniform(rng, 0.51, 20.0, self.radii.shape)
        self.a = self.b = self.around(self.radii)
        for sides in (3, 4, 4):
            size = thinnest * log_uniform(rng, 2.0, 40.0, (count, 1))
            spokes = compass(rng, (count, 1)) * np.exp(2j * np.pi * np.arange(sides) / sides)
            self.add_polygon(self.around(size) + size * spokes)
        self.least = min(robot.radius * rng.choice([0.2, 0.2, 1.2]), self.range_max / 2)
        # From some step on, a third of the lidars drop a whole sector for good.
        doomed, self.steps = rng.random((count, 1)) < (not hunted) / 3, 0
        self.fails = np.where(doomed, rng.uniform(0, 100, (count, 1)), np.inf)
        middle = compass(rng, (count, 1)) ** (rng.random((count, 1)) < 0.5)
        middle *= np.exp(-1j * self.first)
        self.sector = np.abs(np.angle(self.rays / middle)) < rng.uniform(0.05, 1.5, (count, 1))

    def step(self, place, moved, seconds):
        self.steps += seconds / self.setup.dt
        return super().step(place, moved, seconds)

    def sights(self, place, forward, local, live):
        (x, y, yaw), rng, noise = self.setup.mount, self.rng, self.setup.position_noise
        lidar, facing = place + complex(x, y) * forward, forward * np.exp(1j * (yaw + self.first))
        ranges = ranges_to(self.a, self.b, self.radii, lidar, facing, self.rays)
        chance = rng.random(ranges.shape, np.float32)
        if noise:  # all too long or too short, or each its own way
            ranges[1::2] += noise * rng.choice([-1.0, 1.0, 1.0], (self.count // 2, 1))
            ranges[::2] += noise * (2 * chance[::2, ::-1] - 1)
        ranges[ranges >= self.range_max], ranges[ranges < self.least] = np.inf, -np.inf
        ranges[chance < self.dropped], ranges[chance < self.dropped / 2] = np.nan, 0.0
        ranges[self.sector & (self.steps > self.fails)] = np.nan
        optics = self.first, self.step_angle, self.least, self.range_max, self.setup.mount
        return [Scan(ranges[i], *optics) if live[i] else None for i in range(self.count)]


class ScannedHunters(Scanned):
    """The discs hunt the robot, as fast as `velocity_error` allows."""

    movers = 3


WORLDS = {
    "discs": World,
    "walls and polygons": Walls,
    "maps": Map,
    "hunters": Hunters,
    "scans": Scanned,
    "scans of hunters": ScannedHunters,
}
