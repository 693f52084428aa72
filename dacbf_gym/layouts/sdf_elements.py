"""The parts of an SDF file: numbers, poses and saved states."""

import re
from collections.abc import Collection
from xml.etree.ElementTree import Element

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief, one_of
from dacbf_gym.files.storage import naming
from dacbf_gym.files.table import parse_number

NEWEST_VERSION = (1, 12)


def version_of(element: Element) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"[0-9]{1,9}", element.get("version", ""))[:2]))


def numbers(element: Element | None, default: str, count: int) -> list[float]:
    """The `count` numbers in an element, or those of `default` if it is absent or empty."""
    text = "".join(element.itertext()).strip() if element is not None else ""
    values = [parse_number(word) for word in (text or default).split()]
    if len(values) != count:
        raise InputError(f"expected {count} numbers, got {brief(text)}")
    return values


def is_true(text: str | None) -> bool:
    return (text or "").strip().lower() in ("true", "1")


def transform(owner: Element, parents: Collection[str | None]) -> Array:
    """The 4×4 matrix of the element's <pose>. `parents` are the names of its default frame."""
    if owner.find("origin") is not None:
        raise InputError("<origin> is SDF 1.0's form of <pose>; convert the file with `gz sdf -p`")
    pose = owner.find("pose")
    matrix = np.eye(4)
    if pose is None:
        return matrix
    with naming("pose"):
        frame = pose.get("relative_to") or pose.get("frame")
        if frame and frame not in parents:
            raise InputError(f"poses relative to the frame {frame!r} are not supported")
        form = pose.get("rotation_format", "euler_rpy").strip()
        quaternion = one_of("rotation_format", form, ("euler_rpy", "quat_xyzw")) == "quat_xyzw"
        values = numbers(pose, "0 0 0 0 0 0" + " 1" * quaternion, 6 + quaternion)
        matrix[:3, 3], angles = values[:3], values[3:]
        if any(angles) or quaternion:
            from scipy.spatial.transform import Rotation

            if not any(angles):
                raise InputError("the quaternion is zero")
            turn = (
                Rotation.from_quat(angles)
                if quaternion
                else Rotation.from_euler("xyz", angles, is_true(pose.get("degrees")))
            )
            matrix[:3, :3] = turn.as_matrix()
    return matrix


def saved_states(state: Element | None, kind: str) -> dict[str | None, Element]:
    """A state's entries for each "model", "link" or "joint", by name. SDF 1.12 renamed them from
    <model> to <model_state>, and so on."""
    entries = [] if state is None else list(state)
    return {entry.get("name"): entry for entry in entries if entry.tag in (kind, f"{kind}_state")}
