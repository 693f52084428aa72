"""The forecast, sense and shield stages, run as Python on numbers that are easy to add up.

A period is 0.1 s, the radius 0.3 m, and a_max and w_max are 1. A stop from 1 m/s then takes ten
steps and 0.55 m. The shield keeps 0.1 mm on top of everything.
"""

import cmath
from dataclasses import replace

import numpy as np

from dacbf_gym import FilterOptions, Robot
from dacbf_gym.control.footprint import disc_of
from dacbf_gym.control.forecast import forecast
from dacbf_gym.control.reasons import REASONS
from dacbf_gym.control.records import Header, Tracking, new_buffer, unpack
from dacbf_gym.control.sense import sense
from dacbf_gym.control.shield import shield
from dacbf_gym.control.unicycle import unicycle_of
from dacbf_gym.geometry.near import NEAR, NEAR_SHAPE
from dacbf_gym.geometry.shapes import DISC, MOVER, WALL
from dacbf_gym.jit.records import records_in

DT, ROBOT, HAIR = 0.1, Robot(radius=0.3, a_max=1.0, w_max=1.0, v_max=2.0), 2e-5
RIGID = {"w_max": 1e-9}  # it cannot swerve


def point(x, y=0.0, kind=DISC):
    return (x, y, 0.0, 0.0, 0.0, 0.0, 0.0, kind)


def mover(x, y=0.0, vx=0.0, vy=0.0, radius=0.0):
    return (x, y, radius, vx, vy, 0.0, 0.0, MOVER)


def wall(x, kind=WALL):
    """Across the robot's way."""
    return (x, 0.0, 0.0, 0.0, 0.0, 0.0, 9.0, kind)


def side(y, kind=WALL):
    """Along the robot's way."""
    return (0.0, y, 0.0, 0.0, 0.0, 9.0, 0.0, kind)


def end_of_stop(turns):
    """Where braking from 1 m/s ends, with these turn rates and then none."""
    return sum((1 - k * DT) * DT * cmath.exp(1j * DT * sum(turns[:k])) for k in range(10))


def sides(function, threshold):
    """Its values just below and just above."""
    return function(threshold - HAIR), function(threshold + HAIR)


class Stages:
    """Each keyword is a field of the robot, the options, the tracking, the settings or the memory.

    `queue` holds the inputs under way, and commands may act up to `early` steps before the delay.
    """

    def __init__(self, queue=(), early=0, largest=-1.0, **given):
        def take(names):
            return {name: given.pop(name) for name in list(given) if name in names}

        robot = replace(ROBOT, **take(vars(ROBOT)))
        options = FilterOptions(**{"delay": len(queue)} | take(vars(FilterOptions())))
        self.work = unpack(new_buffer(Header.of(settings=options.settings(robot, DT)), 12))
        self.settings, self.memory = self.work.settings, self.work.memory
        self.early, self.largest = early, largest
        self.settings.least0 = self.settings.least1 = 1000.0
        self.work.queue[2 : 2 + 2 * len(queue)], self.memory.foreign = np.ravel(queue), 1.0
        for record, names in (
            (self.settings.tracking, Tracking.dtype.names),
            (self.settings, self.settings.dtype.names),
            (self.memory, list(given)),
        ):
            for name, value in take(names).items():
                record[name] = value
        self.drive, self.body = unicycle_of(self.settings), disc_of(self.settings)

    def look(self, rows, speed=1.0, at=0.0):
        """The estimate and the near obstacles of a robot at (`at`, 0) that heads along x."""
        rows = np.array(rows, float)
        now = forecast(self.work, self.drive, self.body, (at, 0.0, 0.0, speed), (0.0, 0.0))
        now = now._replace(last=now.last + self.early)
        near = records_in(self.work.near, NEAR if rows.shape[1] == 3 else NEAR_SHAPE)
        return now, near[: sense(self.work, now, rows, self.largest, near)]

    def step(self, rows, wanted=(0.0, 0.0), speed=1.0, at=0.0, lasting=False):
        """What is sent, and the reason. With `lasting`, the step before was promised."""
        now, near = self.look(rows, speed, at)
        if lasting:
            self.memory.promised, self.memory.v = 1.0, self.memory.v or speed
        sent, _, code = shield(self.work, now, near, wanted)
        return sent, REASONS.get(code)

    def passes(self, rows, wanted=(0.0, 0.0), **more):
        return self.step(rows, wanted, **more)[0] == wanted

    def reason(self, rows, **more):
        return self.step(rows, **more)[1]
