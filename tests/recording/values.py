"""The settings and results that users pickle, and all that can be read from a result."""

import numpy as np

from dacbf_gym import (
    FilterOptions,
    Lidar,
    Obstacles,
    Person,
    Reward,
    Robot,
    SafetyFilter,
    Scan,
    Selector,
    VelocityFilter,
)
from dacbf_gym.adaptation.rule import GainRule
from recording.cases import adaptive, floor_map, street
from recording.loops import FLAGS

PROPERTIES = ("control", "requested", "gamma", "correction", "binding", "reason", "values", *FLAGS)
STATE, ASKED, AHEAD = (0, 0, 0, 0.9), (0.5, 0.1), [(2.0, 0.2, 0.4)]


def _outrun():
    guard = VelocityFilter(gamma=1.5)
    guard((0.0, 0.0), (0.0, 0.0), [])
    return guard((0.0, 0.0), (0.9, 0.0), [])


RESULTS = {
    "result, free": lambda: SafetyFilter.fixed()(STATE, ASKED, [(0, 9, 0.4)]),
    "result, steered": lambda: SafetyFilter.fixed(gamma=(1, 2))(STATE, ASKED, AHEAD),
    "result, too late": lambda: SafetyFilter.fixed()(STATE, ASKED, [(1.0, 0.0, 0.4)]),
    "result, shielded": lambda: SafetyFilter.fixed(gamma=15)(STATE, ASKED, [(1.56, 0.0, 0.4)]),
    "result, no shield": lambda: SafetyFilter.fixed(shield=False)(STATE, ASKED, AHEAD),
}
VELOCITY_RESULTS = {
    "velocity result, free": lambda: VelocityFilter(gamma=1.5)((0.5, 0.1), (0.5, 0.1), []),
    "velocity result, steered": lambda: VelocityFilter(gamma=1.5)((1, 0), (0.9, 0), AHEAD),
    "velocity result, outrun": _outrun,
}
SETTINGS = {
    "robot": lambda: Robot(0.2, 1.0, 1.5, 0.8, v_min=-0.3),
    "reward": lambda: Reward(effort=0.2),
    "options": lambda: FilterOptions(delay=2, margin=0.1, alpha_max=3.0, give_way=True),
    "selector": lambda: Selector(temperature=0.1, gains=(1, 2, 4)),
    "selector, shared": lambda: Selector(per_obstacle=False, rise_time=1.0),
    "selector, paper": lambda: Selector.named("paper"),
    "rule": lambda: GainRule(base=2.0),
    "lidar": lambda: Lidar(beams=90, noise=0.01, mount=(0.1, 0, 0)),
    "layout, people": street,
    "layout, map": floor_map,
}
"""A restored one equals a new one."""
HOLDERS = {
    "scan": lambda: Scan([np.inf, 0, *[1.4] * 88], -3.1, 0.0698, 0.1, 8.0, (0.1, 0, 0.2)),
    "obstacles": lambda: Obstacles(AHEAD, [(0, -1, 6, -1)], [[(2, 1), (3, 1), (3, 2)]]),
    "person": lambda: Person([(0, 1, 2), (3, 4, 5)], 0.3, (0.1, 0.0)),
    "assessment": lambda: adaptive().assess(STATE, AHEAD),
}
"""These hold arrays, and are compared field by field."""


def plain(value):
    """As JSON has it."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return str(value) if isinstance(value, str) else np.asarray(value).tolist()


def readings(result):
    names = PROPERTIES + ("command",) * hasattr(result, "command")
    return plain({name: getattr(result, name) for name in names} | {"as_dict": result.as_dict()})
