"""The natively batched twin of `DynamicUnicycle2D-v0`."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from dacbf_gym.arrays import Array, read_only
from dacbf_gym.control.robot import Robot
from dacbf_gym.envs import bodies, stepping
from dacbf_gym.envs.lidar import Lidar
from dacbf_gym.envs.records import CONTACTS
from dacbf_gym.envs.sensors import Observation
from dacbf_gym.envs.specs import PlainSpec
from dacbf_gym.envs.unicycle import MAX_EPISODE_STEPS, read_settings, unit_box
from dacbf_gym.envs.walking import Walk, rows_for
from dacbf_gym.files.errors import InputError, finite_array, one_of, whole
from dacbf_gym.geometry.near import NEAR
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.threads import in_parallel
from dacbf_gym.layouts.catalogue import LayoutLike, draw_layout, has_people, resolve_layout
from dacbf_gym.layouts.layout import Layout

Mask = NDArray[np.bool_]
Info = dict[str, Any]


def masked(values: Info, mask: Mask) -> Info:
    """`values` in Gymnasium's vector layout: each key beside a `_key` that says who has it."""
    return values | {f"_{key}": mask.copy() for key in values}


def every(mask: Mask) -> bool:
    """`mask.all()`, which takes four times as long on a small batch."""
    return b"\0" not in mask.tobytes()


def only(records: Records, mask: Mask) -> Records:
    """The records, with zeros for those that are not in `mask`."""
    if every(mask):
        return records
    kept = np.zeros(len(records), records.dtype)
    kept[mask] = records[mask]
    return kept


def split_info(infos: Info, count: int) -> list[Info]:
    """One `info` per slot, out of Gymnasium's vector layout."""
    keys = [key for key in infos if key[0] != "_"]
    columns: list[Any] = []
    for key in keys:
        value = infos[key]
        if isinstance(value, dict):
            columns.append(split_info(value, count))
        else:
            columns.append(value.tolist() if value.ndim == 1 else value)
    result = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
    for key in keys:
        if not every(mask := infos[f"_{key}"]):
            for i in np.flatnonzero(~mask):
                del result[i][key]
    return result or [{} for _ in range(count)]


class DynamicUnicycle2DVectorEnv(VectorEnv[Any, Any, Any]):
    """Many robots stepped by one compiled call per core. Made by `gym.make_vec`.

    It takes the single env's arguments, `max_episode_steps` and any `autoreset_mode`. After
    `reset(seed=s)`, slot i runs the episodes of a single env that was reset with seed s + i.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 20,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    spec: Any = PlainSpec()
    default_robot = Robot()
    last_people_status: Records | None = None
    """Among people, each robot's `PeopleStatus` after the latest `step`, before any reset."""

    def __init__(
        self,
        num_envs: int = 1,
        layout: LayoutLike = "random-16",
        max_episode_steps: int | None = MAX_EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.num_envs = whole("num_envs", num_envs, 1)
        self.settings = read_settings(settings, self.default_robot)
        self.robot, self.dt = self.settings.robot, self.settings.dt
        if render_mode is not None:
            one_of("vector render mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {
            "autoreset_mode": self.autoreset_mode,
            "render_fps": max(round(1.0 / self.dt), 1),
        }
        self.single_action_space = unit_box(len(self.robot.input_limits))
        self.single_observation_space = unit_box(self.settings.observation_size)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

        self._max_steps = math.inf
        if max_episode_steps not in (None, -1):
            self._max_steps = whole("max_episode_steps", max_episode_steps, 1)
        self._source = resolve_layout(layout, self.robot)
        self._p = self.settings.to_array()
        self._rngs: dict[int, np.random.Generator] = {}
        self.observations = np.zeros((self.num_envs, self.settings.observation_size), np.float32)
        """Each robot's latest. The next step overwrites them."""
        self.layouts: dict[int, Layout] = {}
        """Each slot's current layout."""
        self.slots = self._kernels.new_rows(self.num_envs, self.settings.delay)
        """Each robot's episode as a flat row. `records` reads it by name."""
        self.records = stepping.slots_in(self.slots)
        """A view of each robot's `Slot`."""
        self.worlds = np.zeros((self.num_envs, 0, 3))
        """Indexed obstacles: one plane per slot, or one for all if the world is fixed."""
        self.walks: dict[int, Walk] = {}
        """The people of each slot that has any."""
        self.finished = np.zeros(self.num_envs, bool)
        """The slots whose episode has ended and that are not yet reset."""
        if isinstance(self._source, Layout):
            self._source.check_fits(self.robot)
        if self._fixed_world is not None:
            self.worlds = self._fixed_world.index[0][None].copy()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"walks": {}} | state)
        self._p = self.settings.to_array()
        self.slots = stepping.upgraded_rows(self.slots, self.settings.delay)
        self.records = stepping.slots_in(self.slots)
        if "_observations" in state:  # its name in earlier releases
            self.observations = vars(self).pop("_observations")

    @property
    def _kernels(self) -> Any:
        return stepping if self.robot.is_plain else bodies

    @property
    def _fixed_world(self) -> Layout | None:
        """The layout whose obstacles every episode has, whatever its task."""
        world = getattr(self._source, "world", self._source)
        return world if isinstance(world, Layout) and world.people is None else None

    @property
    def has_people(self) -> bool:
        """Whether any slot has some, or they are known to come."""
        return bool(self.walks) or has_people(self._source)

    def people(self, i: int) -> Array:
        """A row of x, y, radius, vx, vy for each person who is now in slot i."""
        count = int(self.records["people_status"]["count"][i])
        return self._obstacles(i)[:count, :5].reshape(-1, 5).copy()

    @property
    def state(self) -> Array:
        """A copy of the true states, one in each row."""
        return self.whole(self.records["state"])

    def whole(self, states: Array) -> Array:
        """A copy of the slots' true or measured states, with any sideways speed."""
        if self.robot.drive != "omni":
            return states.copy()
        return np.column_stack([states, bodies.extras_in(self.slots)["sideways"]])

    def _near(self) -> Records:
        return stepping.new_scratch(self.worlds, self.worlds.shape[1], self.settings)

    def _obstacles(self, i: int) -> Array:
        """Slot i's rows in `worlds`."""
        plane = self.worlds[i if len(self.worlds) > 1 else 0]
        count = len(self.layouts[i].index[0])
        if i in self.walks:
            count = int(self.records["task"]["obstacle_count"][i])
        return read_only(plane[:count])

    def _place(self, i: int, rows: Array) -> None:
        (_, most, width), (count, own_width) = self.worlds.shape, rows.shape
        if count > most or own_width > width:
            lacking = (0, 0), (0, max(count - most, 0)), (0, max(own_width - width, 0))
            self.worlds = np.pad(self.worlds, lacking)
        if own_width < width:
            self.worlds[i, :count, own_width:] = 0.0
        self.worlds[i, : len(rows), : rows.shape[1]] = rows

    def _reset_slots(self, mask: Mask) -> None:
        for i in mask.nonzero()[0].tolist():
            layout = draw_layout(self._source, self._rngs[i])
            if layout is not self._source:
                layout.check_fits(self.robot)
            if self._fixed_world is None:
                self._place(i, layout.index[0] if layout.people is None else rows_for(layout))
            self.layouts[i], row = layout, self.slots[i]
            stepping.begin_episode(row, layout, self.dt, self._rngs[i], self._max_steps)
            self.walks.pop(i, None)
            if layout.people is not None:
                self.walks[i] = Walk(layout, self.dt, self.robot.is_plain)
                self.walks[i].advance(self._p, row, self.worlds[i])
            self._kernels.observe(
                self._p, row, self._obstacles(i), self._near(), self.observations[i]
            )
            self.finished[i] = False

    def scan(self, i: int, lidar: Lidar) -> Scan:
        """What a lidar on robot i sees now."""
        index, row = (self._obstacles(i), self.layouts[i].index[1]), self.slots[i]
        key = stepping.noise_key(row) if lidar.noise else None
        return lidar.scan(self.records["state"][i], index, key)

    def advance(self, commands: Array, skip: Mask, observe: bool = True) -> None:
        """Move all robots but those in `skip`, with no checks, resets or info.

        The outcomes are in `records`. Without `observe`, `observations` stay as they were.
        """
        for i in np.flatnonzero(~skip).tolist() if self.walks else ():
            if i in self.walks:
                self.walks[i].advance(self._p, self.slots[i], self.worlds[i], commands[i, -1])
        arrays = self._p, self.slots, commands, self.worlds, skip
        out = self.observations if observe else np.empty((self.num_envs, 4), np.float32)
        run, light = self._kernels.step_batch, self._near().dtype == NEAR
        in_parallel(lambda *share: run(*arrays, self._near(), out, *share), self.num_envs, light)

    def _info(self, mask: Mask) -> Info:
        outcome = only(self.records["outcome"], mask)
        values = {
            "is_success": outcome["success"] > 0.0,
            "collision": outcome["collision"] > 0.0,
            "out_of_bounds": outcome["outside"] > 0.0,
            "cost": outcome["collision"].copy(),
            "clearance": outcome["clearance"].copy(),
        }
        if not self.walks:
            return masked(values, mask)
        people_status, among = self.records["people_status"], np.zeros(self.num_envs, bool)
        among[list(self.walks)] = True
        among &= mask
        contacts = {
            key: (people_status[key.removeprefix("contact_")] > 0.0) & among for key in CONTACTS
        }
        return masked(values, mask) | masked(contacts, among)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, Info]:
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans")
        if options and "layout" in options:
            raise InputError("a vector env takes its layout in gym.make_vec, not at reset")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else list(seed)
        if len(seeds) != self.num_envs:
            raise InputError(f"got {len(seeds)} seeds for {self.num_envs} envs")
        for i in np.flatnonzero(mask).tolist():
            if (own := seeds[i]) is not None or i not in self._rngs:
                self._rngs[i] = seeding.np_random(None if own is None else int(own))[0]
        self._reset_slots(mask)
        return self.observations.copy(), self._info(mask)

    def checked_actions(self, actions: Any) -> Array:
        """`actions` as a new float64 array. Raises if they or the env are not fit for a step."""
        if len(self.layouts) < self.num_envs:
            raise gym.error.ResetNeeded("call envs.reset() first")
        if self.autoreset_mode is AutoresetMode.DISABLED and self.finished.any():
            raise gym.error.ResetNeeded('reset ended episodes with options={"reset_mask": ...}')
        return finite_array("actions", actions, (self.num_envs, len(self.robot.input_limits)))

    def step(self, actions: Any) -> tuple[Observation, Array, Mask, Mask, Info]:
        commands, skip = self.checked_actions(actions), self.finished.copy()
        self._reset_slots(skip)
        self.advance(commands, skip)
        self.last_people_status = self.records["people_status"].copy() if self.walks else None
        outcome = self.records["outcome"]
        rewards = outcome["reward"].copy()
        terminated, truncated = outcome["terminated"] > 0, outcome["truncated"] > 0
        self.finished = terminated | truncated
        final = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self.finished.any():
            ended = self.finished.copy()
            last = np.full(self.num_envs, None, object)
            for i in np.flatnonzero(ended):
                last[i] = self.observations[i].copy()
            final = masked({"final_obs": last, "final_info": self._info(ended)}, ended)
            self._reset_slots(ended)
        info = self._info(np.ones(self.num_envs, bool)) | final
        return self.observations.copy(), rewards, terminated, truncated, info

    def render(self) -> Any:
        """One picture per slot."""
        if self.render_mode is None:
            return None
        from dacbf_gym.viewer.drawing import Scene, draw, to_array

        scenes = (
            Scene(self.layouts[i], self.robot, s, people=self.people(i))
            for i, s in enumerate(self.state)
        )
        return tuple(to_array(draw(scene)) for scene in scenes)
