"""An SDF collision as a solid, and its footprint between the floor and the robot's top."""

import itertools
import math
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, brief, number, positive
from dacbf_gym.files.storage import naming
from dacbf_gym.layouts.layout import MAX_COORDINATE
from dacbf_gym.layouts.sdf_elements import is_true, numbers

UPRIGHT = math.cos(0.01)
KINDS = ("box", "cylinder", "capsule", "sphere")
_CORNERS = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
_EDGES = np.array([(i, i | bit) for i in range(8) for bit in (1, 2, 4) if not i & bit])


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


def shape_of(collision: Element) -> Element | None:
    """The child of its <geometry>, or None if nothing can hit it."""
    if not _is_solid(collision):
        return None
    shapes = [shape for shape in collision.iterfind("geometry/*") if ":" not in shape.tag]
    shapes = [shape for shape in shapes if shape.tag != "empty"]
    if not shapes and collision.find("geometry") is not None:
        return None
    if len(shapes) != 1:
        raise InputError(f"a collision needs one shape in its <geometry>, not {len(shapes)}")
    return shapes[0]


def facing(shape: Element, frame: Array) -> int:
    """1 for a level plane that faces up, -1 for one that faces down, and 0 for any other shape."""
    if shape.tag != "plane":
        return 0
    normal = frame[:3, :3] @ numbers(shape.find("normal"), "0 0 1", 3)
    return int(np.sign(normal[2])) if abs(normal[2]) > UPRIGHT * np.linalg.norm(normal) else 0


@dataclass(frozen=True)
class Solid:
    """One of `KINDS`, placed in the world by the 4×4 matrix `frame`."""

    shape: Element
    frame: Array

    def _corners(self) -> Array:
        with naming("size"):
            size = numbers(self.shape.find("size"), "1 1 1", 3)
            size = [number("each side", side, 0.0, MAX_COORDINATE) for side in size]
        return (_CORNERS * size) @ self.frame[:3, :3].T + self.frame[:3, 3]

    def _radius_and_half_length(self) -> tuple[float, float]:
        with naming("radius"):
            radius = positive("it", numbers(self.shape.find("radius"), "", 1)[0])
        length = (
            0.0 if self.shape.tag == "sphere" else numbers(self.shape.find("length"), "1", 1)[0]
        )
        return radius, abs(length) / 2.0

    @property
    def _lean(self) -> float:
        """The sine of the angle between its axis and the vertical."""
        return math.hypot(self.frame[0, 2], self.frame[1, 2])

    def heights(self) -> tuple[float, float]:
        """The z of its lowest and its highest point."""
        if self.shape.tag == "box":
            z = self._corners()[:, 2]
            return z.min(), z.max()
        radius, half = self._radius_and_half_length()
        rim = radius * (self._lean if self.shape.tag == "cylinder" else 1.0)
        reach = half * abs(self.frame[2, 2]) + rim
        return self.frame[2, 3] - reach, self.frame[2, 3] + reach

    def level_top(self) -> Any:
        """Its top as a Shapely polygon, if that is flat and level; or else None."""
        is_box, rises = self.shape.tag == "box", np.abs(self.frame[2, :3])
        is_level = rises.max() >= UPRIGHT if is_box else rises[2] >= UPRIGHT
        return self.shadow() if is_level and self.shape.tag in ("box", "cylinder") else None

    def shadow(self) -> Any:
        """A Shapely geometry around all of it, as seen from above."""
        import shapely

        if self.shape.tag == "box":
            return shapely.multipoints(self._corners()[:, :2]).convex_hull
        radius, half = self._radius_and_half_length()
        return shapely.Point(self.frame[:2, 3]).buffer(radius + self._lean * half)

    def disc(self) -> list[float]:
        """x, y, radius of a round solid's whole footprint."""
        if self.shape.tag != "sphere" and abs(self.frame[2, 2]) < UPRIGHT:
            raise InputError(
                f"a tilted <{self.shape.tag}> cannot be represented; put a box around it, or name "
                "its model in leave_out"
            )
        radius, half = self._radius_and_half_length()
        return [self.frame[0, 3], self.frame[1, 3], radius + self._lean * half]

    def polygon(self, low: float, high: float) -> Array:
        """The corners of the shadow of that part of a box which lies between two heights."""
        import shapely

        corners = self._corners()
        points = [corners[(corners[:, 2] >= low) & (corners[:, 2] <= high)]]
        for z in (low, high):
            above = corners[:, 2] > z
            a, b = corners[_EDGES[above[_EDGES[:, 0]] != above[_EDGES[:, 1]]].T]
            points.append(a + (b - a) * (z - a[:, 2:]) / (b - a)[:, 2:])
        hull = shapely.multipoints(np.vstack(points)[:, :2].round(9)).convex_hull
        if hull.area < 1e-12:  # a sheet
            hull = hull.buffer(1e-6, cap_style="square", join_style="mitre")
        return shapely.get_coordinates(hull)[:-1]
