"""The filter on a simulator that we did not write: IR-SIM's differential-drive robot.

Needs the `irsim` extra.
"""

import math
from pathlib import Path

import gymnasium as gym
import numpy as np

from dacbf_gym import Robot
from dacbf_gym.files.errors import require
from dacbf_gym.wrappers import Adapter, AdaptiveCBFFilter, FixedCBFFilter

DT = 0.1


class IRSimEnv(gym.Env):
    """Actions are IR-SIM's own: a speed and a turn rate. Observations are x, y, θ, v."""

    action_space = gym.spaces.Box(np.float32([0, -1]), np.float32([1, 1]))
    observation_space = gym.spaces.Box(-100, 100, (4,), np.float64)

    def __init__(self):
        world = Path(__file__).with_name("irsim_world.yaml")
        self.sim = require("irsim", "irsim").make(
            str(world), display=False, disable_all_plot=True, log_level="ERROR"
        )

    def state(self):
        return np.append(self.sim.robot.state[:3, 0], self.sim.robot.velocity[0, 0])

    def obstacles(self):
        return [(*obstacle.state[:2, 0], obstacle.radius) for obstacle in self.sim.obstacle_list]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sim.reset()
        return self.state(), {}

    def step(self, action):
        self.sim.step(np.reshape(action, (2, 1)))
        info = {"collision": self.sim.robot.collision, "is_success": self.sim.robot.arrive}
        return self.state(), 0.0, any(info.values()), False, info


# The filter thinks in accelerations and IR-SIM in speeds, so the adapter converts both ways.
adapter = Adapter(
    robot=Robot(radius=0.3),
    dt=DT,
    state=IRSimEnv.state,
    obstacles=IRSimEnv.obstacles,
    to_control=lambda env, action: ((action[0] - env.state()[3]) / DT, action[1]),
    to_action=lambda env, control: (max(env.state()[3] + control[0] * DT, 0.0), control[1]),
)


def drive(env) -> str:
    """Full speed at the goal, blind to obstacles."""
    (x, y, theta, _), _ = env.reset()
    for _ in range(600):
        error = math.remainder(math.atan2(4.0 - y, 11.0 - x) - theta, math.tau)
        (x, y, theta, _), _, terminated, _, info = env.step(
            np.array([1.0, np.clip(2 * error, -1, 1)])
        )
        if terminated:
            return "collision" if info["collision"] else "goal"
    return "timeout"


if __name__ == "__main__":
    # IR-SIM moves at the new speed at once, a step earlier than our model. The margin covers that.
    options = {"adapter": adapter, "margin": 0.05}
    print("no filter:", drive(IRSimEnv()))
    print("fixed:", drive(FixedCBFFilter(IRSimEnv(), **options)))
    # The shipped predictor is for dt = 0.05, so this warns, and names the command that refits it.
    print("adaptive:", drive(AdaptiveCBFFilter(IRSimEnv(), **options)))
