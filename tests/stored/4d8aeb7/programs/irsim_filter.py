"""The filter on a simulator that we did not write: IR-SIM's differential-drive robot.

    python examples/irsim_filter.py [WORLD.yaml]

Needs the `irsim` extra. The world's first robot is driven, and everything else must stand still.
"""

import functools
import itertools
import math
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from dacbf_gym import InputError, Obstacles, Robot
from dacbf_gym.files.errors import require
from dacbf_gym.wrappers import Adapter, AdaptiveCBFFilter, FixedCBFFilter

irsim, shapely = require("irsim", "irsim"), require("shapely", "irsim")

WORLD = Path(__file__).with_name("irsim_world.yaml")


def shapes_of(bodies) -> Obstacles:
    """An IR-SIM object's `state` is only the origin of its frame. Its `geometry` is where it is."""
    discs, walls, polygons = [], [], []
    for body in bodies:
        if not body.static:
            raise InputError(f"{body.name} can move; this example is for static obstacles")
        geometry = body.geometry
        if body.shape == "circle":  # which IR-SIM holds as a polygon with many corners
            centre = np.array(geometry.centroid.coords[0])
            discs.append((*centre, np.hypot(*(shapely.get_coordinates(geometry) - centre).T).max()))
            continue
        if body.shape == "map" and (padding := np.ptp(body.grid_reso) / 2.0):
            # IR-SIM takes a cell for a disc as wide as the cell's longer side.
            geometry = geometry.buffer(padding, join_style="mitre")
        for part in shapely.get_parts(geometry):
            if part.geom_type == "Polygon" and part.is_valid and not part.interiors:
                polygons.append(part.exterior.coords)
            else:  # a line, or the outline of a shape with holes, in which the robot may be
                for line in shapely.get_rings(part) if part.geom_type == "Polygon" else [part]:
                    walls += itertools.pairwise(line.coords)
    return Obstacles(discs, walls, polygons)


class IRSimEnv(gym.Env):
    """Actions are IR-SIM's own: a speed and a turn rate. Observations are x, y, θ, v."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)

    def __init__(self, world=WORLD):
        if not Path(world).is_file():  # IR-SIM would go on with an empty world
            raise InputError(f"{world}: no such file")
        self.sim = irsim.make(str(world), display=False, disable_all_plot=True, log_level="ERROR")
        body = self.sim.robot
        if body.kinematics != "diff" or np.isfinite(body.info.acce[1, 0]):
            raise InputError("the robot needs `diff` kinematics, and no limit on its turn's `acce`")
        v_max, w_max = body.vel_max[0, 0], min(body.vel_max[1, 0], -body.vel_min[1, 0])
        self.action_space = gym.spaces.Box(np.float32([0, -w_max]), np.float32([v_max, w_max]))
        outline = shapely.get_coordinates(body.geometry) - body.state[:2, 0]
        self.robot = Robot(
            radius=round(np.hypot(*outline.T).max(), 9),
            a_max=min(0.5, body.info.acce[0, 0]),
            w_max=min(0.5, w_max),
            v_max=v_max,
        )

    def state(self):
        return np.append(self.sim.robot.state[:3, 0], self.sim.robot.velocity[0, 0])

    def obstacles(self):
        return self.shapes

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sim.reset()
        others = [body for body in self.sim.objects if body is not self.sim.robot]
        self.shapes = shapes_of(body for body in others if not body.unobstructed)
        return self.state(), {}

    def step(self, action):
        self.sim.step(np.reshape(action, (2, 1)))
        info = {"collision": self.sim.robot.collision, "is_success": self.sim.robot.arrive}
        return self.state(), 0.0, any(info.values()), False, info


def filtered(env: IRSimEnv, wrapper):
    """The filter thinks in accelerations and IR-SIM in speeds, so the adapter converts both ways."""
    dt = env.sim.step_time
    adapter = Adapter(
        robot=env.robot,
        dt=dt,
        state=IRSimEnv.state,
        obstacles=IRSimEnv.obstacles,
        to_control=lambda env, action: ((action[0] - env.state()[3]) / dt, action[1]),
        to_action=lambda env, control: (max(env.state()[3] + control[0] * dt, 0.0), control[1]),
    )
    # IR-SIM moves at the new speed at once, a step earlier than our model. So it strays by dt times
    # the change of speed, and the margin covers the most that a stop and two more steps can change.
    margin = dt * (env.robot.v_max + 2.0 * env.robot.a_max * dt)
    return wrapper(env, adapter=adapter, margin=margin)


def drive(env, seconds: float = 60.0) -> str:
    """Full speed at the goal, blind to obstacles."""
    (x, y, theta, _), _ = env.reset()
    sim, (v_max, w_max) = env.unwrapped.sim, env.action_space.high
    goal_x, goal_y = sim.robot.goal[:2, 0]
    for _ in range(round(seconds / sim.step_time)):
        error = math.remainder(math.atan2(goal_y - y, goal_x - x) - theta, math.tau)
        (x, y, theta, _), _, terminated, _, info = env.step(
            np.array([v_max, np.clip(2 * error, -w_max, w_max)])
        )
        if terminated:
            return "collision" if info["collision"] else "goal"
    return "timeout"


if __name__ == "__main__":
    make = functools.partial(IRSimEnv, *sys.argv[1:2])
    try:
        print("no filter:", drive(make()))
        print("fixed:", drive(filtered(make(), FixedCBFFilter)))
        print("adaptive:", drive(filtered(make(), AdaptiveCBFFilter)))
    except InputError as error:
        sys.exit(f"error: {error}")
