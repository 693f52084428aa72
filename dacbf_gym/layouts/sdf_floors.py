"""The height at which a robot drives in a Gazebo world, whose floor may be made of solids."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from dacbf_gym.files.errors import brief
from dacbf_gym.layouts.sdf_solids import Solid

FLAT = 0.01
"""m. What rises no higher above the floor is driven over."""
_BROAD = 2.02  # m across, at least
_THIN = 0.2  # of its side, at most
_RESTING = 0.1  # m above the ground, at most
_COVERED = 0.75  # the share of the world that a floor lies under, at least


class Body(NamedTuple):
    """A solid, the name of its model, and the z of its lowest and highest point."""

    solid: Solid
    model: str
    bottom: float
    top: float


class _Slab(NamedTuple):
    """Solids whose tops form a broad, level surface. `surface` is a Shapely geometry."""

    surface: Any
    models: list[str]
    bottom: float
    top: float


def _slabs(bodies: Sequence[Body]) -> Iterator[_Slab]:
    """From the lowest up. Tiles of one height count together."""
    import shapely

    levels: list[list[Body]] = []
    for body in sorted((b for b in bodies if math.isfinite(b.top)), key=lambda b: b.top):
        if not levels or body.top > levels[-1][0].top + FLAT:
            levels.append([])
        levels[-1].append(body)
    for level in levels:
        tops = [(body, top) for body in level if (top := body.solid.level_top()) is not None]
        thickest = _THIN * math.sqrt(sum(top.area for _, top in tops))
        tops = [(body, top) for body, top in tops if body.top - body.bottom <= thickest]
        surface = shapely.union_all([top.buffer(FLAT / 2.0, quad_segs=1) for _, top in tops])
        if not surface.buffer(-_BROAD / 2.0).is_empty:
            models = list(dict.fromkeys(body.model for body, _ in tops))
            yield _Slab(
                surface, models, min(b.bottom for b, _ in tops), max(b.top for b, _ in tops)
            )


def find_floor(bodies: Sequence[Body], planes: Sequence[float], height: float) -> float:
    """The z of the lowest of the level `planes`, or 0, unless a slab covers that ground.

    A slab is the floor if it lies under most of what a robot of this `height` would meet there.
    A smaller one is a platform, and an obstacle.
    """
    import shapely

    floor, has_ground = min(planes, default=0.0), bool(planes)
    lowest = min((body.bottom for body in bodies), default=0.0)
    for slab in _slabs(bodies):
        is_lowest = not has_ground and slab.bottom <= lowest + FLAT
        is_above = slab.top > floor + FLAT
        if (has_ground and not is_above) or not (is_lowest or slab.bottom <= floor + _RESTING):
            continue
        low = min(floor, slab.top) + FLAT
        met = [b.solid.shadow() for b in bodies if b.top > low and b.bottom < slab.top + height]
        world = shapely.GeometryCollection([slab.surface, *met]).convex_hull
        is_low = slab.top < floor + height
        if slab.surface.area >= _COVERED * world.area and (is_low or not has_ground):
            if has_ground or not is_low:
                warnings.warn(
                    f"the top of {brief(slab.models)}, at z = {slab.top:g}, is taken for the floor; "
                    f"add ':floor={slab.top:g}' to the file's name to confirm that, or "
                    f"':floor={floor:g}' if it is an obstacle",
                    stacklevel=1,
                )
            floor, has_ground = slab.top, True
        elif is_above and is_low:
            warnings.warn(
                f"{brief(slab.models)} is broad and low, and is taken for an obstacle; add "
                f"':floor={floor:g}' to the file's name to confirm that, or ':floor={slab.top:g}' "
                "if the robot drives on it",
                stacklevel=1,
            )
    return floor
