"""The loops whose episodes must never change, and whose pickles must go on as they did."""

import gymnasium as gym
import numpy as np

from dacbf_gym import (
    Layout,
    Lidar,
    OccupancyGrid,
    Person,
    Robot,
    SafetyFilter,
    Selector,
    VelocityFilter,
)
from dacbf_gym.adaptation.rule import GainRule
from dacbf_gym.filters.optimal_decay import OptimalDecayFilter
from dacbf_gym.wrappers import AdaptiveCBFFilter, FixedCBFFilter, vector
from dacbf_gym.wrappers.hold import HoldAction, VectorHoldAction
from recording import ENV, PREDICTOR
from recording.loops import env_loop, filter_loop, run, velocity_loop

REVERSES, NIMBLE = Robot(v_min=-0.5), Robot(a_max=2, w_max=1.5, v_max=1.5)
NOISE = {"position_noise": 0.02, "actuator_noise": 0.05}
ALL_ROUND = Lidar(beams=240, fov=6.283, noise=0.01, mount=(0.1, 0.0, 0.2))
fixed = SafetyFilter.fixed


def adaptive(robot=None, **options):
    return SafetyFilter.adaptive(robot, PREDICTOR, **options)


def street():
    people = [(9, 0.2, 0.25, -0.8, 0), Person([(1, 4, -3), (5, 4, 0), (9, 6, 3)])]
    return Layout([(6, -1, 0.3)], (0, 0), (10, 0), walls=[(0, 3.5, 9, 3.5)], people=people)


def floor_map():
    blocked = np.zeros((20, 40), bool)
    blocked[:9, 14:16] = blocked[12:, 26:29] = True
    return Layout(start=(1, 2.5), goal=(9, 2), grid=OccupancyGrid(blocked, 0.25, (0, 0, 0.05)))


def single(wrapper, backs=False, options=None, **settings):
    first = (PREDICTOR,) if wrapper is AdaptiveCBFFilter else ()
    return env_loop(wrapper(gym.make(ENV, **settings), *first, **options or {}), 1, backs)


def batch(wrapper, options=None, **settings):
    first = (PREDICTOR,) if wrapper is vector.AdaptiveCBFFilter else ()
    return env_loop(wrapper(gym.make_vec(ENV, 2, **settings), *first, **options or {}), 1)


# A name begins with "adaptive" if a predictor has a part in the case.
LOOPS = {
    "fixed, discs": lambda: filter_loop(fixed(), "discs"),
    "fixed, discs, delay": lambda: filter_loop(fixed(gamma=(3, 5), delay=3), "discs"),
    "fixed, discs, bounds": lambda: filter_loop(fixed(margin=0.05, delay=1, **NOISE), "discs"),
    "fixed, discs, the QP alone": lambda: filter_loop(
        fixed(shield=False, steer_assist=False, weights=(1, 1)), "discs"
    ),
    "fixed, discs, daqp": lambda: filter_loop(fixed(solver="daqp", delay=2), "discs"),
    "fixed, discs, reversing": lambda: filter_loop(fixed(REVERSES, 4, delay=2), "discs", -1.0),
    "fixed, room, alpha_max": lambda: filter_loop(fixed(gamma=4, alpha_max=1, delay=2), "room"),
    "fixed, scan": lambda: filter_loop(fixed(delay=2), "scan"),
    "fixed, scan, reversing": lambda: filter_loop(fixed(REVERSES, 4), "scan", -1.0),
    "fixed, cloud": lambda: filter_loop(fixed(), "cloud"),
    "fixed, walkers": lambda: filter_loop(fixed(NIMBLE, velocity_error=0.3, delay=2), "walkers"),
    "fixed, jumpers": lambda: filter_loop(fixed(velocity_error=0.1), "jumpers"),
    "fixed, giving way": lambda: filter_loop(
        fixed(NIMBLE, velocity_error=0.2, give_way=True), "walkers", 0.0
    ),
    "rule, discs": lambda: filter_loop(SafetyFilter(None, 0.05, GainRule(), delay=2), "discs"),
    "optimal decay, discs": lambda: filter_loop(
        OptimalDecayFilter(None, 0.05, (1, 2), 5.0, delay=2), "discs"
    ),
    "adaptive, discs": lambda: filter_loop(adaptive(delay=2), "discs"),
    "adaptive, discs, network": lambda: filter_loop(adaptive(tabulate=False), "discs"),
    "adaptive, room": lambda: filter_loop(adaptive(), "room"),
    "adaptive, scan": lambda: filter_loop(adaptive(delay=1), "scan"),
    "adaptive, walkers": lambda: filter_loop(adaptive(velocity_error=0.3), "walkers"),
    "adaptive, shared": lambda: filter_loop(
        adaptive(selector=Selector(per_obstacle=False), delay=2), "discs"
    ),
    "adaptive, shared by rise_time": lambda: filter_loop(
        adaptive(selector=Selector(rise_time=1.5)), "discs"
    ),
    "adaptive, hard": lambda: filter_loop(adaptive(selector="hard"), "discs"),
    "fixed env, noise": lambda: single(FixedCBFFilter, delay=2, **NOISE),
    "fixed env, rooms": lambda: single(FixedCBFFilter, layout="rooms"),
    "fixed env, map": lambda: single(FixedCBFFilter, layout=floor_map()),
    "fixed env, lidar": lambda: single(
        FixedCBFFilter, options={"sensing": "lidar"}, layout="warehouse", delay=1
    ),
    "fixed env, people": lambda: single(FixedCBFFilter, layout=street(), robot=NIMBLE, delay=2),
    "fixed env, people, lidar": lambda: single(
        FixedCBFFilter, options={"sensing": ALL_ROUND, "velocity_error": 1.0}, layout=street()
    ),
    "fixed env, reversing": lambda: single(FixedCBFFilter, True, layout="rooms", robot=REVERSES),
    "fixed env, held": lambda: env_loop(HoldAction(FixedCBFFilter(gym.make(ENV, delay=1)), 2)),
    "adaptive env, forest": lambda: single(
        AdaptiveCBFFilter,
        options={"observe_filter": True, "correction_penalty": 0.1},
        layout="forest:0.8",
    ),
    "adaptive env, noise": lambda: single(AdaptiveCBFFilter, delay=2, **NOISE),
    "adaptive env, map, lidar": lambda: single(
        AdaptiveCBFFilter, options={"sensing": ALL_ROUND}, layout=floor_map()
    ),
    "adaptive env, people": lambda: single(AdaptiveCBFFilter, layout=street(), delay=1),
    "fixed batch, noise": lambda: batch(vector.FixedCBFFilter, delay=2, **NOISE),
    "fixed batch, people": lambda: batch(vector.FixedCBFFilter, layout=street(), delay=1),
    "fixed batch, lidar": lambda: batch(
        vector.FixedCBFFilter, {"sensing": "lidar"}, layout="rooms", delay=1
    ),
    "fixed batch, held": lambda: env_loop(
        VectorHoldAction(vector.FixedCBFFilter(gym.make_vec(ENV, 2)), 2)
    ),
    "adaptive batch, delay": lambda: batch(vector.AdaptiveCBFFilter, delay=2),
    "adaptive batch, people": lambda: batch(vector.AdaptiveCBFFilter, layout=street()),
}
VELOCITY_LOOPS = {
    "velocity, fixed, discs": lambda: velocity_loop(VelocityFilter(gamma=1.5), "discs"),
    "velocity, adaptive, scan": lambda: velocity_loop(
        VelocityFilter(REVERSES, predictor=PREDICTOR, delay=2, alpha_max=3.0, margin=0.02), "scan"
    ),
}
# These end before the robot is pressed against something, where a predictor's last bits decide.
SHORTER = {
    "adaptive, room": 180,
    "adaptive, scan": 180,
    "adaptive env, map, lidar": 100,
    "adaptive env, people": 120,
}


def episode(loop, name=""):
    return run(loop, SHORTER.get(name, 300), every=20)


def next_steps(loop):
    """What a loop does after its pickle was taken."""
    return run(loop, 40, every=5)
