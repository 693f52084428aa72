"""Walls, polygons and grids as tiles of pixels. Each tile is worked out when it first comes into
view, so that a frame takes no longer on a large map."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.layouts.lattice import Lattice
from dacbf_gym.layouts.layout import Layout

FREE, MARGIN, SOLID, OUTLINE = range(4)
TILE = 256
"""A tile's side, in pixels."""
_LINE = 1.6  # pixels on either side of an outline
_MOST_TILES = 400


def _tile(layout: Layout, scale: float, margin: float, i: int, j: int) -> NDArray[np.uint8]:
    corner = (i * TILE + 0.5) / scale, -((j + 1) * TILE - 0.5) / scale
    nodes = Lattice(*corner, 1.0 / scale, (TILE, TILE))
    distance = nodes.distances(layout, margin + 2.0 * _LINE / scale, discs=False)[:, ::-1]
    kinds = np.select([distance < _LINE / scale, distance < margin], [OUTLINE, MARGIN], FREE)
    kinds[nodes.inside(layout)[:, ::-1]] = SOLID
    return np.ascontiguousarray(kinds.T, np.uint8)


def tiles_in_view(
    layout: Layout, scale: float, margin: float, corner: tuple[int, int], size: tuple[int, int]
) -> list[tuple[NDArray[np.uint8], tuple[int, int]]]:
    """What each pixel is, tile by tile and row by row, with each tile's place in the view.

    A point (x, y) is at the pixel (scale · x, −scale · y), and the view's upper left pixel is
    `corner`. Pixels within `margin` metres of an obstacle are `MARGIN`.
    """
    kept: dict[tuple[int, int], NDArray[np.uint8]] = layout.derived(("tiles", scale, margin), dict)
    if len(kept) > _MOST_TILES:
        kept.clear()
    spans = (range(a // TILE, math.ceil((a + n) / TILE)) for a, n in zip(corner, size, strict=True))
    tiles = []
    for i, j in itertools.product(*spans):
        if (i, j) not in kept:
            kept[i, j] = _tile(layout, scale, margin, i, j)
        tiles.append((kept[i, j], (i * TILE - corner[0], j * TILE - corner[1])))
    return tiles
