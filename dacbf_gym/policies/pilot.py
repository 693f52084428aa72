"""`Pilot`: runs a trained policy on a real robot's scans, and gives (v, ω) commands."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dacbf_gym.control.robot import DEFAULT_DT, Robot, as_robot, require_differential
from dacbf_gym.envs.sensors import Observation, sense_goal
from dacbf_gym.envs.settings import EnvSettings
from dacbf_gym.files.errors import InputError, brief, finite_array, number, positive
from dacbf_gym.files.storage import PathLike
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.policies.saved import TRAINED, MlpPolicy, Sb3Policy

_RAYS = 180  # for a policy that learnt from a list of obstacles
_LEAD = 0.4  # s of full acceleration by which the command may run ahead of the measured speed


def _load(policy: PathLike) -> MlpPolicy | Sb3Policy:
    path = Path(TRAINED.get(str(policy), policy))
    return Sb3Policy.load(path) if path.suffix == ".zip" else MlpPolicy.load(path)


class Pilot:
    """Builds the env's observation from a scan, and adds the policy's accelerations up to a speed.

    Call it every `dt`. It promises nothing: put a `VelocityFilter` behind it.

    Args:
        policy: a file from `dacbf train-rl`, a shipped policy's name, or a loaded policy. It must
            have learnt from `observation="lidar"`, or have a `Room` as its first layer.
        robot: the one that it was trained for.
    """

    def __init__(
        self,
        policy: PathLike | MlpPolicy | Sb3Policy,
        robot: Robot | None = None,
        dt: float = DEFAULT_DT,
    ) -> None:
        model = policy if isinstance(policy, MlpPolicy | Sb3Policy) else _load(policy)
        self.robot, self.dt = require_differential(as_robot(robot), "a Pilot"), positive("dt", dt)
        self._seen = EnvSettings(**model.needs.env)
        if isinstance(model, MlpPolicy) and (room := model.room):
            if room.observation != "lidar":  # it gives the network the same, from either
                room = replace(room, observation="lidar", lidar_rays=_RAYS)
            model = replace(model, room=room)
            self._seen = EnvSettings(
                observation="lidar", lidar_rays=room.lidar_rays, sensor_range=room.sensor_range
            )
        if self._seen.observation != "lidar":
            raise InputError(
                "this policy needs a list of obstacles, which no scan gives; train one with --observation lidar"
            )
        if model.record.get("observe_filter"):
            raise InputError("this policy observes the filter, which it cannot do on a robot")
        self._model = model
        self.reset()

    def reset(self) -> None:
        """Begin a new drive."""
        self._act, self._speed = self._model.needs.holding(self._model, self.dt), 0.0

    def observe(self, goal: ArrayLike, speed: float, scan: Scan) -> Observation:
        """What the env would show. A direction that the scan does not cover reads as free."""
        if not isinstance(scan, Scan):
            raise InputError(f"scan must be a Scan, got {brief(scan)}")
        x, y = finite_array("goal (x, y)", goal, (2,)).tolist()
        rays, out = self._seen.lidar_rays, np.ones(self._seen.observation_size, np.float32)
        sense_goal((0.0, 0.0, 0.0, number("speed", speed)), x, y, self.robot.v_max, out)
        points = scan.points() @ (1.0, 1j)
        places = np.angle(points) * rays / math.tau
        nearest = np.rint(places)
        along = abs(places - nearest) <= 0.75 * abs(scan.angle_increment) * rays / math.tau
        ranges = abs(points[along]) / self._seen.sensor_range
        np.minimum.at(out[4:], nearest[along].astype(int) % rays, ranges)
        return out

    def __call__(self, goal: ArrayLike, speed: float, scan: Scan) -> tuple[float, float]:
        """The wanted (v, ω), from the goal's x and y in the robot's frame and the measured speed."""
        robot, lead = self.robot, _LEAD * self.robot.a_max
        a, w = np.clip(self._act(self.observe(goal, speed, scan)), -1.0, 1.0).tolist()
        wanted = min(max(self._speed + a * robot.a_max * self.dt, speed - lead), speed + lead)
        self._speed = min(max(wanted, robot.v_min), robot.v_max)
        return self._speed, w * robot.w_max
