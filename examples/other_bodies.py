"""A ramming policy drives polygons in simulators that we did not write, without the filter and with it.

    python examples/other_bodies.py [diff] [acker] [omni_angular] [parking]

The first three are IR-SIM's robots, and need the `irsim` extra. The last is highway-env's, and needs `highway`.
"""

import math
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import yaml

from dacbf_gym import Obstacles, Robot
from dacbf_gym.files.errors import one_of, require
from dacbf_gym.wrappers import Adapter, FixedCBFFilter

OUTLINE = [(0.9, 0.1), (0.6, 0.3), (-0.2, 0.3), (-0.1, 0.0), (-0.2, -0.3), (0.9, -0.3)]
LIMITS = {"footprint": OUTLINE, "a_max": 1.0, "w_max": 1.0, "v_max": 1.0, "v_min": -1.0}
IRSIM_ROBOTS = {
    "diff": Robot(**LIMITS),
    "acker": Robot(**LIMITS, drive="car", wheelbase=0.6, steer_max=0.5, steer_rate=2.0),
    "omni_angular": Robot(**LIMITS, drive="omni"),
}
BLOCKS = [
    [(6.5, 3.0), (8.0, 3.5), (7.0, 4.0), (8.0, 5.5), (6.8, 5.0)],
    [(1.0, 2.0), (2.0, 1.5), (1.8, 6.0)],
    [(3.0, 6.5), (6.0, 6.3), (6.0, 7.0), (3.0, 7.0)],
    [(3.0, 1.0), (6.0, 1.0), (6.0, 1.8), (3.0, 1.5)],
]


class Simulator(gym.Env):
    """Actions are shares of the robot's input limits. Its speeds are kept here, and sent on as commands.

    Attributes:
        delay, margin: what the filter must be told of it.
    """

    delay, margin = 0, 0.0

    def __init__(self, robot, dt):
        self.robot, self.dt, size = robot, dt, len(robot.input_limits)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (size,))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2 + size,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.speeds = np.zeros(len(self.robot.input_limits) - 1)
        self.last = np.zeros(len(self.robot.input_limits))
        self.begin(seed)
        return self.state(), {}

    def step(self, action):
        inputs = np.clip(action, -1.0, 1.0) * np.array(self.robot.input_limits)
        push = (self.last if self.delay else inputs)[:-1]
        hit = self.move(inputs[-1])
        self.speeds = np.clip(self.speeds + push * self.dt, self.robot.v_min, self.robot.v_max)
        self.last = inputs
        return self.state(), 0.0, hit, False, {"collision": hit}


class IRSim(Simulator):
    """Its car turns by the steering angle of the step before, so the throttle is held back a step too."""

    def __init__(self, kinematics):
        super().__init__(IRSIM_ROBOTS[kinematics], 0.1)
        self.delay, size = int(kinematics == "acker"), len(self.robot.input_limits)
        body = {
            "kinematics": {"name": kinematics},
            "shape": {"name": "polygon", "vertices": np.array(OUTLINE).tolist()},
            "vel_min": [-1.0] * size,
            "vel_max": [1.0] * size,
            "goal": [90, 90, 0],
        }
        if self.delay:
            body["shape"]["wheelbase"] = self.robot.wheelbase
        shapes = [{"name": "polygon", "vertices": np.array(each).tolist()} for each in BLOCKS]
        world = {
            "world": {"height": 8, "width": 9, "step_time": self.dt, "collision_mode": "stop"},
            "robot": body,
            "obstacle": [{"shape": shape, "state": [0, 0, 0]} for shape in shapes],
        }
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "world.yaml")).write_text(yaml.safe_dump(world))
            options = {"display": False, "disable_all_plot": True, "log_level": "ERROR"}
            self.sim = require("irsim", "irsim").make(str(path), **options)
        self.obstacles = Obstacles(polygons=[each.vertices.T for each in self.sim.obstacle_list])

    def begin(self, seed):
        self.sim.reset()
        self.sim.robot.set_state([4.3, 4.0, self.np_random.uniform(-3, 3), *[0.0] * self.delay])

    def state(self):
        return np.append(self.sim.robot.state[:3, 0], self.speeds)

    def move(self, turn):
        self.sim.step(np.append(self.speeds, turn)[:, None])
        return bool(self.sim.robot.collision)


class Parking(Simulator):
    """highway-env moves a car's middle, which lies half of its length ahead of the rear axle. The
    margin is for its taking straight steps with that point, where our model takes them with the axle."""

    delay, margin = 1, 0.3

    def __init__(self):
        outline = [(5.0, 1.0), (0.0, 1.0), (0.0, -1.0), (5.0, -1.0)]
        steering = {"wheelbase": 5.0, "steer_max": 0.7, "steer_rate": 1.0}
        super().__init__(
            Robot(
                a_max=2.0,
                w_max=1.0,
                v_max=3.0,
                v_min=-3.0,
                footprint=outline,
                drive="car",
                **steering,
            ),
            1 / 15,
        )
        require("highway_env", "highway")
        self.sim = gym.make(
            "parking-v0", config={"policy_frequency": 15, "vehicles_count": 10}
        ).unwrapped

    def begin(self, seed):
        self.sim.reset(seed=seed)
        road, self.car = self.sim.road, self.sim.vehicle
        solid = [
            each for each in road.vehicles + road.objects if each.solid and each is not self.car
        ]
        self.obstacles = Obstacles(polygons=[each.polygon() for each in solid])

    def state(self):
        return np.array(
            [*(self.car.position - 2.5 * self.car.direction), self.car.heading, *self.speeds]
        )

    def move(self, turn):
        steering = self.last[-1]
        self.car.speed = self.speeds[0] / math.cos(math.atan(0.5 * math.tan(steering)))
        self.sim.step(np.array([0.0, steering / (math.pi / 4.0)]))
        return bool(self.car.crashed)


def filtered(env):
    adapter = Adapter(env.robot, env.dt, type(env).state, lambda env: env.obstacles)
    return FixedCBFFilter(
        env, gamma=10.0, adapter=adapter, delay=env.delay, margin=env.margin, steer_assist=False
    )


def ram(env, seed, seconds=20.0):
    """Full throttle at the nearest corner, and by turns in reverse. Returns whether it collided,
    whether every step after the first two was guaranteed, and the metres that it drove."""
    (state, _), own, promised, metres = env.reset(seed=seed), env.unwrapped, True, 0.0
    corners = np.vstack(own.obstacles.polygons) @ (1, 1j)
    for step in range(round(seconds / own.dt)):
        here, gear = complex(*state[:2]), 1.0 if step * own.dt % 10.0 < 7.0 else -1.0
        way = (corners[np.abs(corners - here).argmin()] - here) * np.exp(-1j * state[2])
        turn = 2.0 * np.angle(gear * way) * (gear if own.robot.drive == "car" else 1.0)
        action = [gear, *[np.sign(way.imag)] * (own.robot.drive == "omni"), turn]
        state, _, hit, _, info = env.step(np.clip(action, -1.0, 1.0))
        promised &= step < 2 or info.get("filter", {}).get("guaranteed", False)
        metres += abs(complex(*state[:2]) - here)
        if hit:
            break
    return hit, promised, metres


def simulator(name):
    return (
        Parking()
        if one_of("simulator", name, [*IRSIM_ROBOTS, "parking"]) == "parking"
        else IRSim(name)
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or [*IRSIM_ROBOTS, "parking"]:
        env = simulator(name)
        plain = sum(ram(env, seed)[0] for seed in range(10))
        hits, promised, metres = np.sum([ram(filtered(env), seed) for seed in range(10)], axis=0)
        print(
            f"{name}: {plain} of 10 collide without the filter, and {hits:.0f} with it; "
            f"{promised:.0f} were guaranteed throughout, over {metres:.0f} m"
        )
