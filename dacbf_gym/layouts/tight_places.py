"""The families that are cut to the robot's own length and width: a doorway and a parking place."""

import math

import numpy as np

from dacbf_gym.layouts.layout import Layout

Box = tuple[float, ...]
"""x_min, x_max, y_min, y_max."""
_THICKNESS = 0.15  # of a wall, m


def _blocks(*boxes: Box) -> np.ndarray:
    return np.array(boxes)[:, [[0, 2], [1, 2], [1, 3], [0, 3]]]


def doorway(rng: np.random.Generator, density: float, body: Box) -> Layout:
    """A door that is 40 cm to 4 cm wider than the robot. The straight way misses its middle by up to 10 cm."""
    back, nose, right, left = body
    spare, x, off = 0.2 - 0.18 * density, nose + rng.uniform(2.5, 3.5), rng.uniform(-0.1, 0.1)
    side, end = 2.0 + left - right, x + 2.5 - back
    walls = _blocks(
        (x, x + _THICKNESS, off + left + spare, side),
        (x, x + _THICKNESS, -side, off + right - spare),
    )
    bounds = back - 1.0, end + nose + 1.0, -side, side
    return Layout((), (0.0, 0.0), (end, 0.0), bounds, name=f"doorway:{density:g}", polygons=walls)


def parking(rng: np.random.Generator, density: float, body: Box) -> Layout:
    """From a place 20 cm to 3 cm beside a wall, across a yard, and nose first into a bay between two
    parked robots that is 50 cm to 10 cm wider than this one."""
    back, nose, right, left = body
    length, width, spare = nose - back, left - right, 0.25 - 0.2 * density
    wall, y = right - (0.2 - 0.17 * density), width * rng.uniform(1.5, 2.5) + 0.3
    x = 4.0 + 4.0 * length + rng.uniform(0.0, 1.0)
    far, top = x + nose + 0.15, y + left + spare + width + 1.0
    blocks = _blocks(
        (back - 1.0, far, wall - _THICKNESS, wall),
        (far, far + _THICKNESS, wall - _THICKNESS, top),
        (x + back, x + nose, y + left + spare, y + left + spare + width),
        (x + back, x + nose, y + right - spare - width, y + right - spare),
    )
    bounds = back - 1.0, far + 0.5, wall - 0.5, top
    tolerance = min(0.3, math.hypot(length, width) / 4.0)
    name = f"parking:{density:g}"
    return Layout((), (0.0, 0.0), (x, y), bounds, tolerance, name=name, polygons=blocks)


TIGHT_PLACES = {"doorway": doorway, "parking": parking}
