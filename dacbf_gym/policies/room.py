"""`Room`: the env's observation, restated as how far the robot could drive in each direction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dacbf_gym.arrays import Floats32
from dacbf_gym.files.errors import one_of, positive, whole

_SIDE = np.deg2rad([8, 16, 26, 38, 52, 70, 90, 125])
DIRECTIONS = np.concatenate([-_SIDE[::-1], [0.0], _SIDE])
"""Anticlockwise from straight ahead, rad. Stored policies depend on these and on `_FADE`."""
_FADE = 1.2  # m
_ALONG, _ACROSS = (
    np.array(rows, np.float32).T
    for rows in (
        (np.cos(DIRECTIONS), np.sin(DIRECTIONS)),
        (-np.sin(DIRECTIONS), np.cos(DIRECTIONS)),
    )
)
_BLOCK = 128  # observations at a time, so that the scratch stays in the processor's cache


@dataclass(frozen=True)
class Room:
    """A fixed first layer for policies. It uses nothing but the observation.

    A small network learns only slowly whether a list of discs, or a ring of ranges, leaves a gap
    that the robot fits through. This works that out for it. For each of `DIRECTIONS` it gives
    2 exp(−s / 1.2 m), where s is how far the robot's disc can move straight that way before it
    touches an observed obstacle or lidar point, up to `sensor_range`. The four numbers about the
    goal and the speed come first, and whatever follows the obstacles comes last, both unchanged.
    Obstacles with velocities are kept as well, since s takes no account of their motion.

    Attributes:
        radius: the robot's, m.
        observation, nearest, lidar_rays, sensor_range: the env's options.
    """

    radius: float = 0.3
    observation: str = "obstacles"
    nearest: int = 5
    lidar_rays: int = 32
    sensor_range: float = 4.0

    def __post_init__(self) -> None:
        positive("radius", self.radius)
        one_of("observation", self.observation, ("obstacles", "velocities", "lidar"))
        whole("nearest", self.nearest, 0, 1000)
        whole("lidar_rays", self.lidar_rays, 1, 10_000)
        positive("sensor_range", self.sensor_range)

    @classmethod
    def of(cls, env: Any) -> "Room":
        """For `DynamicUnicycle2D-v0` or its batched twin."""
        own = env.unwrapped.settings
        return cls(
            own.robot.inner_radius, own.observation, own.nearest, own.lidar_rays, own.sensor_range
        )

    @property
    def _sensed(self) -> int:
        return self.lidar_rays if self.observation == "lidar" else self._each * self.nearest

    @property
    def _each(self) -> int:
        return 6 if self.observation == "velocities" else 4

    @property
    def _replaced(self) -> int:
        return 0 if self.observation == "velocities" else self._sensed

    @property
    def added(self) -> int:
        """How many more numbers come out than go in. It is negative if there are fewer."""
        return len(DIRECTIONS) - self._replaced

    def _discs(self, sensed: Floats32) -> tuple[Floats32, Floats32]:
        """Centres (2, n, m), and radii (n, m) that include the robot's. An unused place has 0."""
        reach, own = float(self.sensor_range), float(self.radius)
        if self.observation == "lidar":
            angles = np.linspace(0.0, 2.0 * np.pi, self.lidar_rays, False, dtype=np.float32)
            cos, sin, distance = np.cos(angles), np.sin(angles), sensed * reach
            radii = np.where(sensed < 1.0, np.float32(own), np.float32(0.0))
        else:
            cos, sin, closeness, size = (sensed[:, column :: self._each] for column in range(4))
            radii = np.where(closeness > 0.0, size * reach + own, np.float32(0.0))
            distance = (1.0 - closeness) * reach + radii
        return np.stack([distance * cos, distance * sin]), radii

    def _free(self, sensed: Floats32) -> Floats32:
        """s, shape (n, directions)."""
        centres, radii = self._discs(sensed)
        shape = len(DIRECTIONS), *radii.T.shape  # the longest axis last, which NumPy runs fastest
        flat = centres.transpose(0, 2, 1).reshape(2, -1)
        along, across = (_ALONG @ flat).reshape(shape), (_ACROSS @ flat).reshape(shape)
        half_chord_squared = np.ascontiguousarray(radii.T) ** 2 - across * across
        missed = (half_chord_squared <= 0.0) | (along <= 0.0)
        entry = along - np.sqrt(np.abs(half_chord_squared)) + missed * np.float32(1e6)
        return np.maximum(entry.min(axis=1, initial=self.sensor_range), 0.0).T

    def __call__(self, observations: Any) -> Floats32:
        """For one observation, or for a row each."""
        rows, end = np.atleast_2d(np.asarray(observations, np.float32)), 4 + self._sensed
        blocks = [self._free(rows[i : i + _BLOCK, 4:end]) for i in range(0, len(rows), _BLOCK)]
        tightness = 2.0 * np.exp(np.concatenate(blocks) / -_FADE)
        features = np.concatenate([rows[:, :4], tightness, rows[:, 4 + self._replaced :]], axis=1)
        return features if np.ndim(observations) > 1 else features[0]
