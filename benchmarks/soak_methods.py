"""Users' own methods for the soak test: the shield alone, and gains that jump from call to call."""

import numpy as np
from soak_worlds import log_uniform

from dacbf_gym import Obstacles, SafetyFilter, Scan, ShieldFilter, VelocityFilter
from dacbf_gym.filters.scans import holds_a_cloud

KINDS = ("shield alone", "method", "gain function", "gains per call")


class Erratic:
    """Gains and inputs that have nothing to do with the scene."""

    def __init__(self, rng, robot):
        self.rng, self.limits = (
            np.random.default_rng(rng.integers(2**32)),
            (robot.a_max, robot.w_max),
        )

    def gains(self, state, near):
        return log_uniform(self.rng, 0.5, 1000.0, (len(near), 2))

    def method(self, state, asked, near):
        """Mostly the request. Otherwise any input up to twice the limits, and now and then NaN."""
        chance = self.rng.random()
        if chance < 0.02:
            return np.nan, asked[1]
        return self.rng.uniform(-2.0, 2.0, 2) * self.limits if chance < 0.3 else asked


class GainsPerCall(SafetyFilter):
    """Each call has the filter's own gains, a pair, a pair per row or a function. Some are explained."""

    erratic: Erratic

    def __call__(self, state, control, seen, largest_radius):
        erratic, rows = self.erratic, seen.rows if isinstance(seen, Obstacles) else seen
        choices = [None, erratic.gains(state, [0])[0], erratic.gains]
        if not (isinstance(seen, Scan) or holds_a_cloud(np.asarray(rows))):
            choices.append(erratic.gains(state, rows))
        gamma, explain = choices[erratic.rng.integers(len(choices))], erratic.rng.random() < 0.1
        return super().__call__(state, control, seen, largest_radius, gamma, explain)


def draw_method(rng, setup, path, kind=None):
    """One of `KINDS` that this path can take. The wrappers take the batched path."""
    robot, dt, options, erratic = setup.robot, setup.dt, setup.options, Erratic(rng, setup.robot)
    if path == "VelocityFilter":
        return VelocityFilter(robot, dt, gamma=erratic.gains, **options)
    kind = kind or rng.choice(
        KINDS, p=(0.7, 0.15, 0.15, 0.0) if path == "batched" else (0.2, 0.2, 0.1, 0.5)
    )
    if kind == "gain function":
        return SafetyFilter.fixed(robot, erratic.gains, dt, **options)
    if kind == "gains per call":
        safety = GainsPerCall.fixed(robot, 1000.0, dt, **options)
        safety.erratic = erratic
        return safety
    return ShieldFilter(robot, dt, erratic.method if kind == "method" else None, **options)
