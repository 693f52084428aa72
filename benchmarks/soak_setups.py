"""The robots and filters of the soak test. Every option is drawn on its own, so all combinations occur."""

import warnings
from dataclasses import dataclass, field, replace

from soak_methods import draw_method
from soak_worlds import compass, log_uniform

from dacbf_gym import (
    InputError,
    Robot,
    SafetyFilter,
    VelocityFilter,
    load_predictor,
    required_margin,
)
from dacbf_gym.adaptation.rule import GainRule
from dacbf_gym.filters.optimal_decay import OptimalDecayFilter
from dacbf_gym.harness.filters import with_random_weights
from dacbf_gym.ros.logic import NodeLogic
from dacbf_gym.ros.settings import NodeSettings

BASES = ("model", "model", "model", "smooth", "jittery")
"""What takes the velocity commands; see `soak_plants.Base`."""


@dataclass
class Setup:
    """A robot as it truly is, and the `options` that its filter is given."""

    robot: Robot
    dt: float
    delay: int  # the bound
    position_noise: float = 0.0  # of the position or of the ranges
    actuator_noise: float = 0.0
    velocity_error: float = 0.0
    mount: tuple = (0.0, 0.0, 0.0)
    base: str = "model"
    options: dict = field(default_factory=dict)


def _tell_the_noise(rng, setup, among_movers):
    """By its bounds, by the margin that they call for, or by both, as a wrapper passes them on."""
    bounds = {"position_noise": setup.position_noise, "actuator_noise": setup.actuator_noise}
    mode = rng.choice(["bounds", "margin", "both"])
    if mode != "margin":
        setup.options |= bounds
    if mode != "bounds":
        try:
            margin = required_margin(setup.robot, setup.dt, *bounds.values(), setup.delay)
            setup.options["margin"] = margin
        except InputError:  # no margin will do
            setup.options |= bounds
    if among_movers:  # no distance makes up for a stop that lasts longer
        setup.options["actuator_noise"] = setup.actuator_noise


def _tell_the_base(rng, setup, node):
    """The margin is what docs/robot.md asks for, and on the model base often nothing at all."""
    robot, dt, options = setup.robot, setup.dt, setup.options
    setup.base, setup.actuator_noise = rng.choice(BASES), 0.0
    margin = rng.choice([0.0, 0.002, 0.02])
    if setup.base != "model":  # it is up to half a period ahead of the model, and drives in arcs
        turns = (setup.delay + 1) * dt + robot.v_max / robot.a_max
        margin += robot.v_max * dt * (1.0 + robot.w_max * turns) / 2.0
    if setup.base == "jittery":  # while its delay grows, it repeats a command
        margin += robot.v_max * dt * setup.delay
    if node:
        margin += 2.0 * setup.position_noise
    else:
        options["position_noise"] = setup.position_noise
    options["margin"] = margin + setup.position_noise * (margin > 0.0 and not node)


def draw_setup(rng, path, world):
    shortest = 0.03 if path in ("VelocityFilter", "node") else 0.01
    while True:
        robot = Robot(*log_uniform(rng, (0.08, 0.15, 0.3, 0.2), (0.6, 5.0, 5.0, 3.0)))
        dt, delay = float(log_uniform(rng, shortest, 0.2)), int(rng.choice([0, 0, 1, 2, 2, 3, 6]))
        if robot.v_max / (robot.a_max * dt) <= 60:  # or one stop would outlast the episode
            break
    noise = log_uniform(rng, (0.002, 0.01), (0.08, 0.5)) * (rng.random(2) < 0.7)
    setup = Setup(robot, dt, delay, *(noise * (rng.random() < 0.7)).tolist())
    if rng.random() < 0.3:
        setup.robot = replace(robot, v_min=-robot.v_max * rng.uniform(0.2, 1.0))
        setup.actuator_noise = 0.0
    offset = 0.3 * robot.radius * rng.random() * compass(rng, None)
    setup.mount = float(offset.real), float(offset.imag), rng.uniform(-0.15, 0.15)
    options = setup.options = {"delay": delay, "steer_assist": bool(rng.random() < 0.5)}
    if rng.random() < 0.3:
        options["alpha_max"] = robot.w_max / log_uniform(rng, 0.05, 1.0)
    if rng.random() < 0.3:
        options["weights"] = 1.0, log_uniform(rng, 0.01, 1000.0)
    if rng.random() < (0.9 if "hunters" in world else 0.1) or world == "scans of hunters":
        setup.velocity_error = options["velocity_error"] = robot.v_max * log_uniform(rng, 0.03, 1.0)
    options["berth"], options["keep_path"] = rng.choice([0.0, 0.1, 0.5]), bool(rng.random() < 0.3)
    if path != "node" and not options["keep_path"]:
        options["give_way"] = bool(rng.random() < 0.3)
    if path in ("VelocityFilter", "node"):
        _tell_the_base(rng, setup, path == "node")
    else:
        _tell_the_noise(rng, setup, "hunters" in world or setup.velocity_error > 0.0)
    return setup


def draw_filter(rng, setup, path, learnt):
    """Gains of 1,000 leave everything to the shield. Without `learnt`, all gains are fixed."""
    robot, dt, options = setup.robot, setup.dt, dict(setup.options)
    kind = rng.random() if learnt else rng.uniform(0.3, 1.0)
    gamma = tuple(log_uniform(rng, 0.5, 100.0, 2)) if kind < 0.65 else (1000.0, 1000.0)
    if path == "node":
        limits = {name: getattr(robot, name) for name in ("radius", "a_max", "w_max", "v_max")}
        gains = {"gamma": 0.0 if kind < 0.08 else gamma[0], "v_min": robot.v_min}
        timeouts = dict.fromkeys(("scan_timeout", "odom_timeout", "command_timeout"), 10 * dt)
        return NodeLogic(
            NodeSettings(dt=dt, mount=setup.mount, **limits | gains | timeouts | options)
        )
    if kind < 0.08:
        options["predictor"] = load_predictor()
        if kind < 0.03:
            options["predictor"] = with_random_weights(load_predictor())
        options["selector"] = str(rng.choice(["smooth", "smooth", "smooth", "hard", "paper"]))
        make = VelocityFilter if path == "VelocityFilter" else SafetyFilter.adaptive
        with warnings.catch_warnings(action="ignore"):
            return make(robot, dt=dt, **options)
    if learnt and kind > 0.88:
        return draw_method(rng, setup, path)
    if learnt and path != "batched" and rng.random() < 0.03:
        options["solver"] = "daqp"
    if path == "VelocityFilter":
        return VelocityFilter(robot, dt, gamma=gamma, **options)
    if kind < 0.19:
        return OptimalDecayFilter(robot, dt, gamma, log_uniform(rng, 1e-3, 10.0), **options)
    if kind < 0.3:
        return SafetyFilter(robot, dt, GainRule(gamma[0], 1.0, 3.0), **options)
    return SafetyFilter.fixed(robot, gamma, dt, **options)
