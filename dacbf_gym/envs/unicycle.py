"""`DynamicUnicycle2D-v0`."""

import math
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from dacbf_gym.arrays import Array, read_only
from dacbf_gym.control.robot import Robot
from dacbf_gym.envs import bodies, stepping
from dacbf_gym.envs.lidar import Lidar
from dacbf_gym.envs.records import CONTACTS
from dacbf_gym.envs.sensors import Observation
from dacbf_gym.envs.settings import EnvSettings
from dacbf_gym.envs.specs import PlainSpec
from dacbf_gym.envs.walking import Walk, rows_for
from dacbf_gym.files.errors import InputError, finite_array, number, one_of
from dacbf_gym.geometry.index import Reach
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.layouts.catalogue import LayoutLike, draw_layout, has_people, resolve_layout
from dacbf_gym.layouts.layout import Layout

if TYPE_CHECKING:
    from dacbf_gym.filters.result import FilterResult
    from dacbf_gym.filters.safety_filter import SafetyFilter
    from dacbf_gym.viewer.window import Viewer

ENV_ID = "DynamicUnicycle2D-v0"
ENV_IDS = {"differential": ENV_ID, "car": "KinematicBicycle2D-v0", "omni": "Omnidirectional2D-v0"}
MAX_EPISODE_STEPS = 1200
_LIDAR = Lidar()
_NOT_PICKLED = ("_viewer", "_near", "people_status")


def read_settings(keywords: dict[str, Any], default: Robot | None = None) -> EnvSettings:
    """Settings from an env's keyword arguments, with a suggestion for a misspelt one. The robot must
    have the drive of the env's `default` one."""
    for key in keywords:
        one_of("env option", key, (field.name for field in fields(EnvSettings)))
    default = default or Robot()
    if keywords.get("robot") is None:
        keywords = keywords | {"robot": default}
    settings = EnvSettings(**keywords)
    if (drive := settings.robot.drive) != default.drive:
        raise InputError(
            f'a robot with drive="{drive}" belongs in {ENV_IDS[drive]}, not in {ENV_IDS[default.drive]}'
        )
    return settings


def unit_box(size: int) -> gym.Space[Any]:
    return gym.spaces.Box(-1.0, 1.0, (size,), np.float32)


def action_pair(action: Any) -> tuple[float, float]:
    """The two numbers of an action, or an error that says what is wrong with it."""
    if type(action) is np.ndarray and action.shape == (2,) and action.dtype.kind == "f":
        a, w = action.tolist()
        if math.isfinite(a + w):
            return a, w
    a, w = finite_array("action", action, (2,)).tolist()
    return a, w


class DynamicUnicycle2DEnv(gym.Env[Observation, Any]):
    """A robot with state (x, y, θ, v) must reach a goal among discs, walls and people.

    ## Actions
    `Box(-1, 1, (2,))`: a / a_max and ω / w_max. Larger values are clipped; NaN, infinity or a wrong
    shape raise a `ValueError` and change nothing. The speed stays in [v_min, v_max].

    ## Observations
    A float32 `Box(-1, 1)` in the robot's frame. The first four numbers are d / (d + 5 m) for the
    goal distance d, the cosine and sine of the goal's bearing, and v / v_max. Then:

    - `observation="obstacles"`: for each of the `nearest` obstacles within `sensor_range`, nearest
      first, the cosine and sine of its bearing, 1 − gap / sensor_range and radius / sensor_range.
      Unused places are zero. With a footprint, the gap is that to its `inner_radius`.
      A wall or a polygon's side shows as its nearest point, of radius 0.
    - `observation="velocities"`: the same, with two more numbers for each obstacle: its own
      velocity ahead and to the left, over 3 m/s.
    - `observation="lidar"`: `lidar_rays` ranges over `sensor_range`, anticlockwise from ahead.

    ## Rewards
    1 per metre of progress, +10 at the goal, −10 for a collision or for leaving the bounds, and
    −0.1 per second. Pass `reward=Reward(...)` for other weights.

    ## Episode end
    Terminated at the goal, on a collision anywhere along the step, or outside the bounds.
    Truncated after 1,200 steps (`max_episode_steps` in `gym.make`) or at the layout's `time_limit`.

    ## Info
    `is_success`, `collision`, `out_of_bounds`, `cost` (1.0 on a collision) and `clearance`: the gap
    to the nearest obstacle after the step or, on a collision, the deepest overlap along it.
    Where the layout has people, a collision is also `contact_moving`, `contact_standing` (the robot
    stood) or `contact_sudden` (the person appeared less than the time of a full stop ago).

    ## Arguments
    - `layout`: a name, a path, a `Layout` or a function `rng -> Layout`.
      `reset(options={"layout": ...})` overrides it for one episode.
    - `robot`, `dt`, `reward`, `observation`, `nearest`, `lidar_rays`, `sensor_range`: see above.
    - `position_noise`: the measured position is off by up to this many metres.
    - `actuator_noise`: each input is off by up to this share of its limit.
    - `delay`: an action takes effect this many steps late. The robot coasts until then.
    - `terminate_on_collision`: if False, the robot passes through obstacles.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 20}  # noqa: RUF012
    spec: Any = PlainSpec()
    default_robot = Robot()
    last_scan: Scan | None = None
    """The latest that `scan` gave in this episode, for the picture."""
    scanned_from: Array
    """The true state at which that was taken."""
    _walk: Walk | None = None
    _rows: Array  # among people: theirs, the fixed obstacles' and room to spare
    _obstacles: Array  # the rows that are in use

    def __init__(
        self, layout: LayoutLike = "random-16", render_mode: str | None = None, **settings: Any
    ) -> None:
        self.settings = read_settings(settings, self.default_robot)
        if render_mode is not None:
            one_of("render mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.metadata = self.metadata | {"render_fps": max(round(1.0 / self.dt), 1)}
        self.action_space = unit_box(len(self.robot.input_limits))
        self.observation_space = unit_box(self.settings.observation_size)
        self.episode = 0
        """How many times the env has been reset."""
        self.overlay: tuple[SafetyFilter, FilterResult] | None = None
        """The filter's latest decision, for the picture. The filter wrappers set it."""
        self._source = resolve_layout(layout, self.robot)
        self._p = self.settings.to_array()
        self._size = self.settings.observation_size
        self._slot = (stepping if self.robot.is_plain else bodies).new_rows(1, self.settings.delay)[
            0
        ]
        self._make_views()
        self._viewer: Viewer | None = None
        self._layout: Layout | None = None
        if isinstance(self._source, Layout):
            self._source.check_fits(self.robot)

    def _make_views(self) -> None:
        """Plain arrays over the parts of the slot, which are faster to read than a record."""
        slot = stepping.slots_in(self._slot[None])
        self._state, self._measured = slot["state"][0], slot["measured"][0]
        self._outcome, self._sent = (slot[part].view(np.float64) for part in ("outcome", "sent"))
        self._count, self.people_status = slot["task"]["obstacle_count"], slot["people_status"][0]
        self._plain, self._omni = self.robot.is_plain, self.robot.drive == "omni"

    @property
    def _extras(self) -> Any:
        return bodies.extras_in(self._slot[None])[0]

    def _whole(self, state: Array) -> Array:
        return np.append(state, self._extras.sideways) if self._omni else state.copy()

    @property
    def robot(self) -> Robot:
        return self.settings.robot

    @property
    def dt(self) -> float:
        return self.settings.dt

    @property
    def layout(self) -> Layout:
        """This episode's layout."""
        layout = self._layout or self._source
        if not isinstance(layout, Layout):
            raise gym.error.ResetNeeded("the layout is drawn at reset: call env.reset() first")
        return layout

    @property
    def state(self) -> Array:
        """A copy of the true (x, y, θ, v). Assign to it to move the robot."""
        return self._whole(self._state)

    @state.setter
    def state(self, value: Any) -> None:
        state = finite_array("state", value, (4 + self._omni,))
        for speed in state[3:]:
            number("the speed", speed, self.robot.v_min, self.robot.v_max)
        self._require_reset()
        self._state[:] = state[:4]
        if self._omni:
            self._extras.sideways = state[4]
        self._observe()
        stepping.slots_in(self._slot[None])["outcome"]["collision"] = 1.0  # it may be in a polygon

    @property
    def measured_state(self) -> Array:
        """The state as the observation and the filter see it, position noise included."""
        return self._whole(self._measured)

    @property
    def last_command(self) -> list[float]:
        """The steps taken in this episode, and the numbers of the latest action."""
        sent = self._sent.tolist()
        return [*sent[:2], float(self._extras.sent), sent[2]] if self._omni else sent

    @property
    def has_people(self) -> bool:
        """Whether this episode has any or, before the first, whether they are known to come."""
        return has_people(self._layout or self._source)

    @property
    def people(self) -> Array:
        """A row of x, y, radius, vx, vy for each person who is there now."""
        self._require_reset()
        return self._obstacles[: int(self.people_status.count), :5].reshape(-1, 5).copy()

    @property
    def index(self) -> tuple[Array, float]:
        """The layout's `index` as it is now, people included: the last arguments of a filter call."""
        largest = self.layout.index[1]
        return Reach.of(self._obstacles, largest)

    def scan(self, lidar: Lidar | None = None) -> Scan:
        """What a lidar on the robot sees now. Its noise is fixed by the episode and the step."""
        self._require_reset()
        lidar, self.scanned_from = lidar or _LIDAR, self.state
        key = stepping.noise_key(self._slot) if lidar.noise else None
        self.last_scan = lidar.scan(self._state, self.index, key)
        return self.last_scan

    def _bind(self) -> None:
        """Make the kernels' scratch for this episode."""
        count = len(self._rows if self._walk else self._obstacles)
        self._near = stepping.new_scratch(self._obstacles, count, self.settings)

    def _move_people(self, walk: Walk, turn: float = 0.0) -> None:
        walk.advance(self._p, self._slot, self._rows, turn)
        self._obstacles = read_only(self._rows[: int(self._count[0])])

    def _require_reset(self) -> None:
        if self._layout is None:
            raise gym.error.ResetNeeded("call env.reset() first")

    def _observe(self) -> Observation:
        observation = np.empty(self._size, np.float32)
        observe = stepping.observe if self._plain else bodies.observe
        observe(self._p, self._slot, self._obstacles, self._near, observation)
        return observation

    def _finish(
        self, observation: Observation
    ) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        reward, clearance, collision, success, outside, terminated, truncated = (
            self._outcome.tolist()
        )
        info = {
            "is_success": success > 0.0,
            "collision": collision > 0.0,
            "out_of_bounds": outside > 0.0,
            "cost": collision,
            "clearance": clearance,
        }
        if self._walk is not None:
            info |= {
                key: self.people_status[key.removeprefix("contact_")].item() > 0.0
                for key in CONTACTS
            }
        if self.render_mode is not None:
            self.viewer.track(self)
            if self.render_mode == "human":
                self.render()
        return observation, reward, terminated > 0.0, truncated > 0.0, info

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        override = (options or {}).get("layout")
        source = self._source if override is None else resolve_layout(override, self.robot)
        layout = draw_layout(source, self.np_random)
        layout.check_fits(self.robot)
        self._layout, self._obstacles = layout, read_only(layout.index[0])
        self.episode += 1
        self.overlay = self.last_scan = None
        stepping.begin_episode(self._slot, layout, self.dt, self.np_random)
        self._walk = None if layout.people is None else Walk(layout, self.dt, self._plain)
        if self._walk is not None:
            self._rows = rows_for(layout)
            self._move_people(self._walk)
        self._bind()
        observation, *_, info = self._finish(self._observe())
        return observation, info

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        self._require_reset()
        if self._omni:
            a, across, w = finite_array("action", action, (3,)).tolist()
        else:
            (a, w), across = action_pair(action), 0.0
        observation = np.empty(self._size, np.float32)
        if self._walk is not None:
            self._move_people(self._walk, w)
        if self._plain:
            stepping.step(self._p, self._slot, a, w, self._obstacles, self._near, observation)
        else:
            bodies.step(
                self._p, self._slot, (a, across, w), self._obstacles, self._near, observation
            )
        return self._finish(observation)

    @property
    def viewer(self) -> "Viewer":
        """What draws this env. pygame is imported on first use."""
        if self._viewer is None:
            from dacbf_gym.viewer.window import Viewer

            self._viewer = Viewer()
        return self._viewer

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('to render, pass render_mode="human" or "rgb_array" to gym.make')
            return None
        self._require_reset()
        return self.viewer.show(self) if self.render_mode == "human" else self.viewer.array(self)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(_NOT_PICKLED)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._p = self.settings.to_array()
        self._slot = stepping.upgraded_rows(self._slot, self.settings.delay)
        self._make_views()
        if self._layout is not None:
            self._obstacles = read_only(self._obstacles)
            self._bind()
