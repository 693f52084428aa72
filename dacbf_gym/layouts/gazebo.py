"""Discs from a Gazebo world, in SDF up to version 1.12. docs/formats.md says what is honoured."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief, positive
from dacbf_gym.files.storage import naming
from dacbf_gym.layouts import sdf_motion as motion
from dacbf_gym.layouts.sdf_elements import is_true, numbers, parse_xml, saved_states, transform

BARN_TASK: dict[str, Any] = {
    "start": (-2.25, 3.0, 1.57, 0.0),
    "goal": (-2.25, 13.0),
    "goal_tolerance": 1.0,
    "time_limit": 100.0,
}
_NEWEST_VERSION = (1, 12)
_SCENERY = ("sun", "ground_plane", "ground plane")
_UPRIGHT = math.cos(0.01)
_WORLD, _MODEL = ("world",), ("__model__",)


def _refuse_hidden_geometry(owner: Element) -> None:
    for child in owner:
        if child.tag == "include":
            uri = (child.findtext("uri") or "").strip()
            name = uri.rstrip("/").rpartition("/")[2].lower()
            if name not in _SCENERY:
                raise InputError(f"<include> of {uri!r}: its geometry is not in this file")
            if name != "sun" and abs(transform(child, _WORLD + _MODEL)[2, 2]) < _UPRIGHT:
                raise InputError(f"<include> of {uri!r}: a tilted floor cannot be represented")
            motion.refuse_plugins(child)
        elif child.tag in ("population", "actor"):
            raise InputError(f"<{child.tag}> {child.get('name')!r} cannot be represented")


def _is_solid(collision: Element) -> bool:
    """False if its bitmasks let everything through. Any other meets a robot with the default."""
    contact = collision.find("surface/contact")
    if contact is None:
        return True
    collides = (contact.findtext("collide_bitmask") or "65535").strip()
    category = (contact.findtext("category_bitmask") or collides).strip()
    try:
        masks = [int(text, 16 if "x" in text.lower() else 10) for text in (collides, category)]
    except ValueError:
        raise InputError(
            f"a bitmask is not a whole number: {brief((collides, category))}"
        ) from None
    if not (masks[0] | masks[1]) & 0xFFFF:
        return False
    if is_true(contact.findtext("collide_without_contact")):
        raise InputError(
            "<collide_without_contact> cannot be represented; delete the collision if the robot "
            "may pass through it, or else the flag"
        )
    return True


def _disc(collision: Element, frame: Array) -> list[float] | None:
    """The collision's footprint, or None for the floor and for what nothing can hit."""
    if not _is_solid(collision):
        return None
    shapes = [shape for shape in collision.iterfind("geometry/*") if "}" not in shape.tag]
    if len(shapes) != 1:
        raise InputError(f"a collision needs one shape in its <geometry>, not {len(shapes)}")
    (shape,) = shapes
    if shape.tag == "empty":
        return None
    if shape.tag == "plane":
        normal = frame[:3, :3] @ numbers(shape.find("normal"), "0 0 1", 3)
        if abs(normal[2]) > _UPRIGHT * np.linalg.norm(normal):
            return None
    if shape.tag not in ("cylinder", "sphere", "capsule"):
        raise InputError(
            f"<{shape.tag}> geometry cannot be represented; only upright cylinders, "
            "capsules and spheres can"
        )
    with naming("radius"):
        radius = positive("it", numbers(shape.find("radius"), "", 1)[0])
    if shape.tag != "sphere":
        if abs(frame[2, 2]) < _UPRIGHT:
            raise InputError(f"a tilted <{shape.tag}> cannot be represented")
        if lean := math.hypot(frame[0, 2], frame[1, 2]):  # its ends reach this much further out
            radius += lean * abs(numbers(shape.find("length"), "1", 1)[0]) / 2.0
    return [frame[0, 3], frame[1, 3], radius]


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


def _model_discs(
    world: Element,
    model: Element,
    state: Element | None,
    outer: Array | None = None,
    static: bool = False,
) -> Iterator[list[float]]:
    """`outer` is the frame of the model that this one is nested in, and `static` its flag."""
    with naming(f"model {model.get('name')!r}"):
        _refuse_hidden_geometry(model)
        if (placement := model.get("placement_frame")) and placement not in _MODEL:
            raise InputError(f"the placement_frame {placement!r} is not supported")
        around = (np.eye(4), _WORLD) if outer is None else (outer, _MODEL)
        frame = _frame(model, state, *around)
        scale = numbers(None if state is None else state.find("scale"), "1 1 1", 3)
        if scale[:2] != [1.0, 1.0] or (scale[2] != 1.0 and abs(frame[2, 2]) < _UPRIGHT):
            raise InputError("a <scale> under <state> is not supported")

        links = _with_states(model.findall("link"), state, "link")
        all_saved = all(own is not None and own.find("pose") is not None for _, own in links)
        motion.refuse_plugins(model)
        motion.refuse_own_state(model)
        motion.refuse_initial_positions(model)
        motion.refuse_joint_states(state, all_saved and model.find("model") is None)
        if not (static := static or is_true(model.findtext("static"))):
            motion.refuse_velocities(state)
            motion.refuse_sideways_gravity(world)

        for link, own in links:
            link_frame = _frame(link, own, frame, _MODEL)
            for collision in link.iterfind("collision"):
                place = link_frame @ transform(collision, (link.get("name"),))
                if disc := _disc(collision, place):
                    yield disc
        for inner, own in _with_states(model.findall("model"), state, "model"):
            yield from _model_discs(world, inner, own, frame, static)


def _the_world(root: Element) -> Element:
    version = tuple(map(int, re.findall(r"[0-9]{1,9}", root.get("version", ""))[:2]))
    if version > _NEWEST_VERSION:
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


def parse_world(text: str) -> tuple[list[list[float]], list[str]]:
    """The x, y, radius of every collision body, and the model that each belongs to."""
    world = _the_world(parse_xml(text))
    state = _the_state(world)
    deleted = {(name.text or "").strip() for name in state.iterfind("deletions/name")}
    if scoped := sorted(name for name in deleted if "::" in name):
        raise InputError(f"the deletion of the nested {scoped[0]!r} is not supported")
    motion.refuse_plugins(world)
    motion.refuse_joint_states(state)
    models = []
    for owner in (world, *state.iterfind("insertions")):
        _refuse_hidden_geometry(owner)
        motion.refuse_initial_positions(owner)
        for model in owner.iterfind("model"):
            if model.get("name") not in deleted:
                models.append(model)
            elif owner is not world:
                raise InputError(f"model {model.get('name')!r} is both inserted and deleted")
    discs, origins = [], []
    for model, saved in _with_states(models, state, "model"):
        for disc in _model_discs(world, model, saved):
            discs.append(disc)
            origins.append(f"model {model.get('name')!r}")
    return discs, origins
