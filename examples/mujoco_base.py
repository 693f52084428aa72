"""A differential-drive robot in MuJoCo, with what a real one offers: commands, odometry and scans.

It has the size, mass and top speeds of a Jackal. Its body is a disc or a box. Commands
reach its motors late and smoothed, the motors' torque is limited, the tyres can slip, and both
sensors are noisy. The filter is told none of that.
"""

import collections
import math

import numpy as np

from dacbf_gym import Layout, Lidar, Scan
from dacbf_gym.files.errors import InputError, require

mujoco = require("mujoco", "mujoco")

RADIUS, WHEEL, TRACK = 0.267, 0.098, 0.4  # m
BOX = ((0.254, 0.215), (-0.254, 0.215), (-0.254, -0.215), (0.254, -0.215))
FOOTPRINT = tuple((x, math.copysign(0.23, y)) for x, y in BOX)
"""Of the box, and of the wheels that stand out of it."""
PERIOD = 0.025  # s between commands, and the age of each scan
STEP = 0.005  # s, of the physics
LATENCY = 0.03  # s until the motors hear of a command
ODOMETRY_NOISE = 0.02  # m/s and rad/s
LIDAR = Lidar(beams=720, fov=math.tau, range_max=30.0, noise=0.01)
_LIDAR_HEIGHT = 0.15  # above the axle, m
_OBSTACLES = np.array([0, 1, 0, 0, 0, 0], np.uint8)  # the group of geoms that rays hit

MODEL = f"""
<mujoco>
  <option timestep="{STEP}" integrator="implicitfast" cone="elliptic" impratio="10"/>
  <default>
    <geom contype="1" conaffinity="0" friction="1.0"/>
    <default class="obstacle"><geom contype="0" conaffinity="1" group="1" rgba=".6 .3 .2 1"/></default>
    <default class="caster"><geom type="sphere" size=".03" mass=".1" condim="1" priority="1"/></default>
    <joint axis="0 1 0" armature=".005" damping=".005"/>
    <general dyntype="filterexact" dynprm=".03" gainprm="4" biastype="affine" biasprm="0 0 -4"
             forcerange="-3.2 3.2"/>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1" contype="0" conaffinity="1"/>
    <body name="base" pos="0 0 {WHEEL}">
      <freejoint/>
      <geom type="cylinder" size="{RADIUS} .05" mass="15"/>
      <geom class="caster" pos=".2 0 {0.0305 - WHEEL}"/>
      <geom class="caster" pos="-.2 0 {0.0305 - WHEEL}"/>
      <body pos="0 {TRACK / 2} 0">
        <joint name="left"/><geom type="ellipsoid" size="{WHEEL} .03 {WHEEL}" mass=".9"/>
      </body>
      <body pos="0 {-TRACK / 2} 0">
        <joint name="right"/><geom type="ellipsoid" size="{WHEEL} .03 {WHEEL}" mass=".9"/>
      </body>
    </body>
    <!-- obstacles -->
  </worldbody>
  <actuator><general joint="left"/><general joint="right"/></actuator>
</mujoco>
"""


def geoms_of(layout: Layout) -> str:
    """A cylinder for each disc, and a box for each rectangle. Other sides become thin boxes."""
    if layout.grid is not None:
        raise InputError("this example takes discs, walls and polygons, but no occupancy grid")

    def box(middle: complex, half: complex, half_width: float) -> str:
        return (
            f'<geom class="obstacle" type="box" pos="{middle.real} {middle.imag} .5" '
            f'size="{abs(half)} {half_width} .5" euler="0 0 {np.angle(half, deg=True)}"/>'
        )

    geoms = [
        f'<geom class="obstacle" type="cylinder" pos="{x} {y} .5" size="{radius} .5"/>'
        for x, y, radius in layout.obstacles[:, :3]
    ]
    sides = [(complex(*wall[:2]), complex(*wall[2:])) for wall in layout.walls]
    for polygon in layout.polygons:
        corners = polygon @ (1, 1j)
        if len(corners) == 4 and np.ptp(abs(corners - corners.mean())) < 1e-9 > abs(
            corners @ (1, -1, 1, -1)
        ):
            along, across = np.diff(corners[:3]) / 2
            geoms.append(box(corners.mean(), along, abs(across)))
        else:
            sides += zip(corners, np.roll(corners, -1), strict=True)
    return "".join(geoms + [box((a + b) / 2, (b - a) / 2, 0.01) for a, b in sides])


class Base:
    """The robot at the start of a layout or, without one, on an empty floor.

    Attributes:
        touched: whether MuJoCo has found a contact with an obstacle, at any step of the physics.
    """

    def __init__(
        self, layout: Layout | None = None, lidar: Lidar = LIDAR, seed: int = 0, box: bool = False
    ) -> None:
        obstacles = geoms_of(layout) if layout else ""
        model = MODEL.replace("<!-- obstacles -->", obstacles)
        if box:
            model = model.replace(f'"cylinder" size="{RADIUS}', '"box" size="{} {}'.format(*BOX[0]))
        self.model = mujoco.MjModel.from_xml_string(model)
        self.data, self.lidar = mujoco.MjData(self.model), lidar
        x, y, heading = layout.start[:3] if layout else (0.0, 0.0, 0.0)
        self.data.qpos[:7] = x, y, WHEEL, math.cos(heading / 2), 0, 0, math.sin(heading / 2)
        mujoco.mj_forward(self.model, self.data)
        self.touched, self._rng = False, np.random.default_rng(seed)
        self._under_way = collections.deque([(0.0, 0.0)] * round(LATENCY / STEP))
        self._step = min(lidar.fov / (lidar.beams - 1), math.tau / lidar.beams)
        self._angles = self._step * (np.arange(lidar.beams) - (lidar.beams - 1) / 2)
        self._rays = np.column_stack([np.cos(self._angles), np.sin(self._angles), 0 * self._angles])

    def send(self, v: float, w: float) -> None:
        """Send a command, and let one period pass."""
        data, wheels = self.data, ((v - w * TRACK / 2) / WHEEL, (v + w * TRACK / 2) / WHEEL)
        for _ in range(round(PERIOD / STEP)):
            self._under_way.append(wheels)
            data.ctrl = self._under_way.popleft()
            mujoco.mj_step(self.model, data)
            # The floor is geom 0, and the robot's parts do not collide with each other.
            self.touched |= any(map(all, data.contact.geom.tolist()))

    @property
    def pose(self) -> tuple[float, float, float]:
        """The true x, y and heading."""
        x, y, _, a, b, c, d = self.data.qpos[:7].tolist()
        return x, y, math.atan2(2 * (a * d + b * c), 1 - 2 * (c * c + d * d))

    def odometry(self) -> tuple[float, float]:
        """(v, ω) by the wheels' encoders, which know nothing of slip."""
        left, right = (WHEEL * self.data.qvel[6:]).tolist()
        noise = self._rng.uniform(-ODOMETRY_NOISE, ODOMETRY_NOISE, 2).tolist()
        return (left + right) / 2 + noise[0], (right - left) / TRACK + noise[1]

    def scan(self) -> Scan:
        """The rays pitch and roll with the body."""
        lidar, turn = self.lidar, np.empty((3, 3))
        mujoco.mju_quat2Mat(turn.ravel(), self.data.qpos[3:7])
        origin, rays = (
            self.data.qpos[:3] + _LIDAR_HEIGHT * turn[:, 2],
            (self._rays @ turn.T).ravel(),
        )
        ranges, hit = np.empty(lidar.beams), np.empty(lidar.beams, np.int32)
        mujoco.mj_multiRay(
            self.model, self.data, origin, rays, _OBSTACLES, True, -1, hit, ranges, None, lidar.beams, lidar.range_max
        )  # fmt: skip
        ranges += self._rng.uniform(-lidar.noise, lidar.noise, lidar.beams)
        ranges[hit < 0] = np.inf
        return Scan(ranges, self._angles[0], self._step, lidar.range_min, lidar.range_max)
