"""Discs and polygons from a Gazebo world, in SDF up to version 1.12. docs/formats.md says what is
honoured."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.document import MAX_DEPTH
from dacbf_gym.files.errors import InputError, brief, number
from dacbf_gym.files.storage import naming
from dacbf_gym.layouts import sdf_motion as motion
from dacbf_gym.layouts.layout import MAX_OBSTACLES
from dacbf_gym.layouts.sdf_elements import (
    NEWEST_VERSION,
    is_true,
    numbers,
    saved_states,
    transform,
    version_of,
)
from dacbf_gym.layouts.sdf_floors import FLAT, Body, find_floor
from dacbf_gym.layouts.sdf_includes import Includes, short_name, uri_of
from dacbf_gym.layouts.sdf_solids import KINDS, UPRIGHT, Solid, facing, shape_of
from dacbf_gym.layouts.sdf_xml import parse_xml

BARN_TASK: dict[str, Any] = {
    "start": (-2.25, 3.0, 1.57, 0.0),
    "goal": (-2.25, 13.0),
    "goal_tolerance": 1.0,
    "time_limit": 100.0,
}
ROBOT_HEIGHT = 0.5
"""m, unless the user says otherwise."""
_MOST_CAUSES = 12
_SCENERY = ("sun", "ground_plane", "ground plane")
_WORLD, _MODEL = ("world",), ("__model__",)
_Names = tuple[str, ...]


class World(NamedTuple):
    """What blocks a robot.

    Attributes:
        discs: rows of x, y, radius.
        origins: the model that each disc belongs to.
        polygons: the corners of each box's footprint.
        is_like_barn: whether it is round solids alone, with no model included or left out.
    """

    discs: list[list[float]]
    origins: list[str]
    polygons: list[Array]
    is_like_barn: bool


@dataclass(frozen=True)
class _Scope:
    """What a model takes over from the models and files around it."""

    files: tuple[Path, ...]
    names: _Names = ()
    frame: Array = field(default_factory=lambda: np.eye(4))
    static: bool = False
    stretched: bool = False  # a saved scale has changed its heights


def _with_states(
    elements: Sequence[Element], state: Element | None, kind: str
) -> list[tuple[Element, Element | None]]:
    """Each model or link of one scope, with its entry in `state` if it has one."""
    names = Counter(element.get("name") for element in elements)
    if twice := [name for name, count in names.items() if name and count > 1]:
        raise InputError(f"two <{kind}>s are named {twice[0]!r}")
    states = saved_states(state, kind)
    if scoped := [name for name in states if name and "::" in name and name not in names]:
        raise InputError(f"a saved state under the scoped name {scoped[0]!r} is not supported")
    return [(element, states.get(element.get("name"))) for element in elements]


def _frame(element: Element, state: Element | None, outer: Array, parents: Sequence[str]) -> Array:
    """Where a model or link is. A saved pose is in the world's frame, and wins."""
    declared = outer @ transform(element, parents)
    return declared if state is None or state.find("pose") is None else transform(state, _WORLD)


class _Reader:
    """Walks through a world's models, and gathers their solids and all that must be left out."""

    def __init__(self, world: Element, leave_out: Sequence[str]) -> None:
        self.world, self.leave_out, self.includes = world, leave_out, Includes()
        self.solids: list[tuple[_Scope, Solid]] = []
        self.floors: list[float] = []
        self.refused: dict[str, str] = {}  # why, by the name that would leave it out
        self.names: set[str] = set()  # all that could be left out
        self.gone: dict[str, list[str]] = {}  # all that each name in `leave_out` has left out
        self.is_plain = not leave_out

    def is_left_out(self, *names: str, part: _Names = (), alias: str | None = None) -> bool:
        """A thing goes by its own name or its `alias`, with any number of the names around it in
        front. A `part`, which is a link or a collision, needs at least its model's."""
        if not self.leave_out:
            return False
        own = {
            "::".join((*names[first:-1], last, *part))
            for last in (names[-1], alias or names[-1])
            for first in range(len(names))
        }
        self.names |= own
        matches = {
            wanted
            for wanted in self.leave_out
            if wanted in own or ("*" in wanted and any(fnmatchcase(name, wanted) for name in own))
        }
        for wanted in matches:
            self.gone.setdefault(wanted, []).append("::".join((*names, *part)))
        return bool(matches)

    def models_in(self, owner: Element, scope: _Scope) -> list[tuple[Element, _Scope]]:
        """Its own models and the included ones, without those that are left out."""
        models = []
        for child in owner:
            files = scope.files
            if child.tag == "include":
                if (found := self._included(child, scope)) is None:
                    continue
                child, files = self.includes.body(child, found, files), (*files, found)
            name = child.get("name", "")
            if child.tag in ("model", "actor", "population") and not self.is_left_out(
                *scope.names, name
            ):
                if child.tag == "model":
                    models.append((child, replace(scope, files=files, names=(*scope.names, name))))
                else:
                    self.refused[name] = f"<{child.tag}> {name!r} has no fixed place"
        return models

    def _included(self, include: Element, scope: _Scope) -> Path | None:
        """The file to read, or None for what is left out or not found. Gazebo's own sun and floor
        need no file."""
        short = short_name(include)
        name = (include.findtext("name") or "").strip() or short
        if self.is_left_out(*scope.names, name, alias=short):
            return None
        is_scenery = short.lower() in _SCENERY
        self.is_plain &= is_scenery
        if isinstance(found := self.includes.find(include, scope.files), Path):
            return found
        if not is_scenery:
            self.refused[name] = f"<include>: {found}"
            return None
        frame = scope.frame @ transform(include, _WORLD + _MODEL)
        if short.lower() != "sun":
            if abs(frame[2, 2]) < UPRIGHT:
                raise InputError(
                    f"<include> of {uri_of(include)!r}: a tilted floor cannot be represented"
                )
            if frame[2, 2] > 0.0:
                self.floors.append(frame[2, 3])
        if moving := motion.moving_plugins(include):
            self.refused[name] = f"model {name!r}: {moving[0][1]}"
        return None

    def read_models(self, models: list[tuple[Element, _Scope]], state: Element | None) -> None:
        saved = _with_states([model for model, _ in models], state, "model")
        for (model, scope), (_, own) in zip(models, saved, strict=True):
            with naming(f"model {scope.names[-1]!r}"):
                self._read_model(model, own, scope)

    def _read_model(self, model: Element, state: Element | None, scope: _Scope) -> None:
        if len(scope.names) > MAX_DEPTH:
            raise InputError(f"nested deeper than the limit of {MAX_DEPTH} levels")
        if moving := motion.moving_plugins(model):
            self.refused[scope.names[-1]] = f"model {scope.names[-1]!r}: {moving[0][1]}"
            return
        if (placement := model.get("placement_frame")) and placement not in _MODEL:
            raise InputError(f"the placement_frame {placement!r} is not supported")
        frame = _frame(model, state, scope.frame, _MODEL if scope.names[1:] else _WORLD)
        scale = numbers(None if state is None else state.find("scale"), "1 1 1", 3)
        if scale[:2] != [1.0, 1.0] or (scale[2] != 1.0 and abs(frame[2, 2]) < UPRIGHT):
            raise InputError("a <scale> under <state> is not supported")
        static = scope.static or is_true(model.findtext("static"))
        stretched = scope.stretched or scale[2] != 1.0
        scope = replace(scope, frame=frame, static=static, stretched=stretched)

        links, inner = (
            _with_states(model.findall("link"), state, "link"),
            self.models_in(model, scope),
        )
        if any(is_true(include.get("merge")) for include in model.iterfind("include")):
            saved = {*saved_states(state, "link"), *saved_states(state, "model")}
            if saved - {child.get("name") for child in model}:
                raise InputError("a saved state of what an <include> merges is not supported")
        all_saved = all(own is not None and own.find("pose") is not None for _, own in links)
        motion.refuse_own_state(model)
        motion.refuse_initial_positions(model)
        motion.refuse_joint_states(state, all_saved and not inner)
        if not static:
            motion.refuse_velocities(state)
            motion.refuse_sideways_gravity(self.world)
        self._read_links(links, scope, bool(inner))
        self.read_models(inner, state)

    def _read_links(
        self, links: Iterable[tuple[Element, Element | None]], scope: _Scope, has_models: bool
    ) -> None:
        before, name, odd = len(self.solids), scope.names[-1], {}
        for link, state in links:
            if self.is_left_out(*scope.names, part=(link_name := link.get("name", ""),)):
                continue
            link_frame = _frame(link, state, scope.frame, _MODEL)
            for collision in link.iterfind("collision"):
                part = link_name, collision.get("name", "")
                if self.is_left_out(*scope.names, part=part):
                    continue
                if (shape := shape_of(collision)) is None:
                    continue
                frame = link_frame @ transform(collision, (link_name,))
                if side := facing(shape, frame):
                    if side > 0:  # and not a ceiling
                        self.floors.append(frame[2, 3])
                elif shape.tag in KINDS:
                    self.solids.append((scope, Solid(shape, frame)))
                else:
                    odd["::".join((name, *part))] = shape.tag
        if len(self.solids) > MAX_OBSTACLES:
            raise InputError(f"the world has more than the limit of {MAX_OBSTACLES:,} collisions")
        if odd:  # the rest of the model need not go with them
            names = odd if has_models or len(self.solids) > before else [name]
            why = f"model {name!r} has <{'>, <'.join(dict.fromkeys(odd.values()))}> geometry"
            self.refused |= dict.fromkeys(names, why)

    def check_refusals(self) -> None:
        """Name everything that is in the way at once, with the option that would get past it."""
        for wanted in self.leave_out:
            if "*" not in wanted and wanted not in self.names:
                close = get_close_matches(wanted, sorted(self.names), 1)
                hint = f"; did you mean {close[0]!r}?" if close else ""
                raise InputError(f"leave_out: nothing is named {wanted!r}{hint}")
        if self.refused:
            causes = list(dict.fromkeys(self.refused.values()))
            more = [f"and {len(causes) - _MOST_CAUSES} more"] * (len(causes) > _MOST_CAUSES)
            names = "+".join([*self.leave_out, *self.refused][: 10 * _MOST_CAUSES])
            raise InputError(
                f"{'; '.join(causes[:_MOST_CAUSES] + more)}. A layout cannot represent that. To "
                f"leave it out, so that no filter will avoid it, add ':leave_out={names}' to the "
                "file's name"
            )
        for wanted, gone in self.gone.items():
            if len(gone) > 1 and "*" not in wanted:
                warnings.warn(
                    f"leave_out: {wanted!r} leaves out {len(gone)} things: {brief(gone)}",
                    stacklevel=1,
                )

    def footprints(self, height: float, floor: float | None) -> World:
        bodies = []
        for scope, solid in self.solids:
            with naming(f"model {scope.names[-1]!r}"):
                bottom, top = (-math.inf, math.inf) if scope.stretched else solid.heights()
            bodies.append(Body(solid, "::".join(scope.names), float(bottom), float(top)))
        levels = self.floors if floor is None else []
        floor = find_floor(bodies, levels, height) if floor is None else floor
        low, high = floor + FLAT, max([floor, *levels]) + height
        discs, origins, polygons = [], [], []
        hanging: dict[str, bool] = {}  # whether nothing of a loose model is as low as the robot
        buried: dict[str, bool] = {}  # whether nothing of a model reaches up to the floor
        for (scope, _), (solid, name, bottom, top) in zip(self.solids, bodies, strict=True):
            with naming(origin := f"model {scope.names[-1]!r}"):
                hanging[name] = hanging.get(name, True) and bottom >= high and not scope.static
                buried[name] = buried.get(name, True) and top < floor - FLAT
                if top <= low or bottom >= high:
                    continue
                if solid.shape.tag == "box":
                    polygons.append(
                        solid.polygon(*((bottom, top) if scope.stretched else (low, high)))
                    )
                else:
                    discs.append(solid.disc())
                    origins.append(origin)
        if names := [name for name, hangs in hanging.items() if hangs]:
            warnings.warn(
                f"the models {brief(names)} are above the robot, and so no obstacles; but they are "
                "not <static>, and may fall",
                stacklevel=1,
            )
        if names := [name for name, is_buried in buried.items() if is_buried]:
            warnings.warn(
                f"the models {brief(names)} are under the floor at z = {floor:g}, and so no "
                "obstacles; if the robot drives lower, add ':floor=Z' to the file's name",
                stacklevel=1,
            )
        has_boxes = any(solid.shape.tag == "box" for _, solid in self.solids)
        return World(discs, origins, polygons, self.is_plain and not has_boxes)


def _the_world(root: Element) -> Element:
    if version_of(root) > NEWEST_VERSION:
        raise InputError(f"SDF version {brief(root.get('version'))} is newer than 1.12")
    worlds = [root] if root.tag == "world" else root.findall("world")
    if len(worlds) != 1:
        raise InputError(f"expected one <world>, found {len(worlds)}")
    for child in () if root.tag == "world" else root:
        if child.tag in ("model", "actor", "include"):
            raise InputError(f"<{child.tag}> {child.get('name')!r} is outside the <world>")
    return worlds[0]


def _the_state(world: Element) -> Element:
    """The world's <state>, or an empty one."""
    state, *others = world.findall("state") or [Element("state")]
    if others:
        raise InputError(f"there are {1 + len(others)} <state>s; keep the one that should apply")
    theirs, ours = state.get("world_name"), world.get("name")
    if theirs and ours and theirs != ours:
        raise InputError(f"the <state> has the world_name {theirs!r}, but the world is {ours!r}")
    return state


def parse_world(
    text: str,
    path: Path | None = None,
    height: float = ROBOT_HEIGHT,
    leave_out: str | Iterable[str] = (),
    floor: float | None = None,
) -> World:
    """What blocks a robot of this `height` in the world whose file is `path`."""
    height = number("height", height, FLAT, above=True)
    floor = None if floor is None else number("floor", floor)
    wanted = [leave_out] if isinstance(leave_out, str) or not np.iterable(leave_out) else leave_out
    world = _the_world(parse_xml(text))
    state, reader = _the_state(world), _Reader(world, [str(name).strip() for name in wanted])
    deleted = {(name.text or "").strip() for name in state.iterfind("deletions/name")}
    if scoped := sorted(name for name in deleted if "::" in name):
        raise InputError(f"the deletion of the nested {scoped[0]!r} is not supported")
    for name, why in motion.moving_plugins(world):
        if not reader.is_left_out(name):
            reader.refused[name] = f"the world's {why}"
    motion.refuse_joint_states(state)
    models = []
    for owner in (world, *state.iterfind("insertions")):
        motion.refuse_initial_positions(owner)
        for model, scope in reader.models_in(owner, _Scope((path.resolve(),) if path else ())):
            if model.get("name") not in deleted:
                models.append((model, scope))
            elif owner is not world:
                raise InputError(f"model {model.get('name')!r} is both inserted and deleted")
    reader.read_models(models, state)
    reader.check_refusals()
    return reader.footprints(height, floor)
