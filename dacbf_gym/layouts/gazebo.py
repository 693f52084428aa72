"""Discs from a Gazebo SDF world."""

import io
import math
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from dacbf_gym.arrays import Array
from dacbf_gym.files.document import MAX_DEPTH
from dacbf_gym.files.errors import InputError, brief, positive
from dacbf_gym.files.storage import naming
from dacbf_gym.files.table import parse_number

BARN_TASK: dict[str, Any] = {
    "start": (-2.25, 3.0, 1.57, 0.0),
    "goal": (-2.25, 13.0),
    "goal_tolerance": 1.0,
    "time_limit": 100.0,
}
MAX_ELEMENTS = 2_000_000
_SCENERY = ("sun", "ground_plane", "ground plane")
_UPRIGHT = math.cos(0.01)


def _parse_xml(text: str) -> Element:
    depth = 0
    try:
        events = iterparse(io.StringIO(text.lstrip()), events=("start", "end"))
        for count, (event, element) in enumerate(events):
            depth += 1 if event == "start" else -1
            element.tag = element.tag.rpartition("}")[2]
            if depth > MAX_DEPTH:
                raise InputError(f"nested deeper than the limit of {MAX_DEPTH} levels")
            if count > 2 * MAX_ELEMENTS:
                raise InputError(f"more than the limit of {MAX_ELEMENTS:,} XML elements")
    except DefusedXmlException:
        raise InputError("XML entity declarations are refused") from None
    except ParseError as error:
        raise InputError(f"not valid XML: {error}") from None
    return element


def _numbers(element: Element | None, default: str, count: int) -> list[float]:
    text = "".join(element.itertext()).strip() if element is not None else ""
    values = [parse_number(word) for word in (text or default).split()]
    if len(values) != count:
        raise InputError(f"expected {count} numbers, got {brief(text)}")
    return values


def _transform(owner: Element) -> Array:
    """The 4×4 matrix of the element's <pose>."""
    pose = owner.find("pose")
    matrix = np.eye(4)
    if pose is None:
        return matrix
    with naming("pose"):
        frame = pose.get("relative_to") or pose.get("frame")
        if frame and (owner.tag, frame) != ("link", "__model__"):
            raise InputError(f"poses relative to the frame {frame!r} are not supported")
        quaternion = pose.get("rotation_format") == "quat_xyzw"
        values = _numbers(pose, "0 0 0 0 0 0" + " 1" * quaternion, 6 + quaternion)
        matrix[:3, 3], angles = values[:3], values[3:]
        if any(angles) or quaternion:
            from scipy.spatial.transform import Rotation

            if not any(angles):
                raise InputError("the quaternion is zero")
            degrees = pose.get("degrees", "").lower() in ("true", "1")
            turn = Rotation.from_quat(angles) if quaternion else None
            turn = Rotation.from_euler("xyz", angles, degrees) if turn is None else turn
            matrix[:3, :3] = turn.as_matrix()
    return matrix


def _refuse_hidden_geometry(owner: Element) -> None:
    for child in owner:
        if child.tag == "include":
            uri = (child.findtext("uri") or "").strip()
            if uri.rstrip("/").rpartition("/")[2].lower() not in _SCENERY:
                raise InputError(f"<include> of {uri!r}: its geometry is not in this file")
        elif child.tag in ("population", "actor"):
            raise InputError(f"<{child.tag}> {child.get('name')!r} cannot be represented")


def _disc(collision: Element, frame: Array) -> list[float] | None:
    """The collision's footprint, or None for the floor."""
    shape = collision.find("geometry/*")
    if shape is None:
        raise InputError("a collision has no geometry")
    if shape.tag == "plane":
        normal = frame[:3, :3] @ _numbers(shape.find("normal"), "0 0 1", 3)
        if abs(normal[2]) >= _UPRIGHT * np.linalg.norm(normal):
            return None
    if shape.tag not in ("cylinder", "sphere", "capsule"):
        raise InputError(
            f"<{shape.tag}> geometry cannot be represented; only upright cylinders, "
            "capsules and spheres can"
        )
    if shape.tag != "sphere" and abs(frame[2, 2]) < _UPRIGHT:
        raise InputError(f"a tilted <{shape.tag}> cannot be represented")
    with naming("radius"):
        radius = positive("it", _numbers(shape.find("radius"), "", 1)[0])
    return [frame[0, 3], frame[1, 3], radius]


def _model_discs(model: Element, parent: Array, saved: Element | None) -> Iterator[list[float]]:
    """`saved` is the model's entry under <state>, whose world-frame poses Gazebo prefers."""

    def frame_of(element: Element, state: Element | None, outer: Array) -> Array:
        declared = outer @ _transform(element)
        return declared if state is None or state.find("pose") is None else _transform(state)

    with naming(f"model {model.get('name')!r}"):
        _refuse_hidden_geometry(model)
        if saved is not None and _numbers(saved.find("scale"), "1 1 1", 3)[:2] != [1.0, 1.0]:
            raise InputError("a <scale> under <state> is not supported")
        frame = frame_of(model, saved, parent)
        states = {(s.tag, s.get("name")): s for s in ([] if saved is None else saved)}
        for link in model.iterfind("link"):
            link_frame = frame_of(link, states.get(("link", link.get("name"))), frame)
            for collision in link.iterfind("collision"):
                if disc := _disc(collision, link_frame @ _transform(collision)):
                    yield disc
        for inner in model.iterfind("model"):
            yield from _model_discs(inner, frame, states.get(("model", inner.get("name"))))


def parse_world(text: str) -> tuple[list[list[float]], list[str]]:
    """The x, y, radius of every collision body, and the model that each belongs to."""
    root = _parse_xml(text)
    worlds = [root] if root.tag == "world" else root.findall("world")
    if len(worlds) != 1:
        raise InputError(f"expected one <world>, found {len(worlds)}")
    _refuse_hidden_geometry(worlds[0])
    saved = {model.get("name"): model for model in worlds[0].iterfind("state/model")}
    discs, origins = [], []
    for model in (*worlds[0].iterfind("model"), *worlds[0].iterfind("state/insertions/model")):
        for disc in _model_discs(model, np.eye(4), saved.get(model.get("name"))):
            discs.append(disc)
            origins.append(f"model {model.get('name')!r}")
    return discs, origins
