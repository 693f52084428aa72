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
_NARROW = 1.0  # m across, at least, of a floor that is known by what stands on it
_RESTING = 0.1  # m above the ground, at most
_COVERED = 0.75  # the share of the world that a floor lies under, at least


class Body(NamedTuple):
    """A solid, the name of its model, and the z of its lowest and highest point."""

    solid: Solid
    model: str
    bottom: float
    top: float


class _Slab(NamedTuple):
    """Solids whose tops form a large, level surface, which is a Shapely geometry.

    It `is_plain` if it is thin and broad. A block or a strip is a floor only if things stand on it.
    """

    surface: Any
    models: list[str]
    bottom: float
    top: float
    is_plain: bool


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
        thin = [(body, top) for body, top in tops if body.top - body.bottom <= thickest]
        large = [(body, top) for body, top in tops if top.area >= _BROAD**2]
        for parts, width in ((thin, _BROAD), (large, _NARROW)):
            surface = shapely.union_all([top.buffer(FLAT / 2.0, quad_segs=1) for _, top in parts])
            if not surface.buffer(-width / 2.0).is_empty:
                models = list(dict.fromkeys(body.model for body, _ in parts))
                bottom, top = min(b.bottom for b, _ in parts), max(b.top for b, _ in parts)
                yield _Slab(surface, models, bottom, top, is_plain=parts is thin)
                break


def _bearing(slab: _Slab, bodies: Sequence[Body], low: float, high: float) -> tuple[bool, ...]:
    """Whether the slab covers most of what lies between two heights, whether all of that is over
    it, and whether anything stands on it."""
    import shapely

    met = [body for body in bodies if body.top > low and body.bottom < high]
    shadows = [body.solid.shadow() for body in met]
    world = shapely.GeometryCollection([slab.surface, *shadows]).convex_hull
    is_over = shapely.intersects(slab.surface, shadows)
    deepest = -math.inf if slab.is_plain else slab.top - _RESTING  # blocks may just overlap
    rests = [deepest <= b.bottom <= slab.top + _RESTING and b.top > slab.top + FLAT for b in met]
    carries = any(over and resting for over, resting in zip(is_over, rests, strict=True))
    return slab.surface.area >= _COVERED * world.area, all(is_over), carries


def find_floor(bodies: Sequence[Body], planes: Sequence[float], height: float) -> float:
    """The z of the lowest of the level `planes`, or 0, unless a slab covers that ground.

    A slab is the floor if it lies under most of what a robot of this `height` would meet there.
    A smaller one is a platform, and an obstacle.
    """
    slabs, floor = list(_slabs(bodies)), min(planes, default=0.0)
    largest = max(slabs, key=lambda slab: slab.surface.area, default=None)
    slabs = [slab for slab in slabs if slab.is_plain or slab is largest]
    has_ground = bool(planes) or any(s.is_plain and abs(s.top) <= FLAT for s in slabs)
    lowest = min((body.bottom for body in bodies), default=0.0)
    for slab in slabs:
        is_lowest = not has_ground and slab.bottom <= lowest + FLAT
        is_above, is_low = slab.top > floor + FLAT, slab.top < floor + height
        if (has_ground and not is_above) or not (is_lowest or slab.bottom < floor + height):
            continue
        low = min(floor, slab.top) + FLAT
        covers, is_under_all, carries = _bearing(slab, bodies, low, slab.top + height)
        covers |= not has_ground and is_under_all and carries  # it may be bent, like a corridor
        if not (slab.is_plain or (covers and carries)):
            continue
        rests, is_step = slab.bottom <= floor + _RESTING, slab.top > floor + _RESTING + FLAT
        fits = is_low and (carries or not is_step) if has_ground else True
        if covers and fits and (rests or is_lowest):
            is_alone = not is_step and all(body.top <= slab.top for body in bodies)
            if has_ground or not is_low or not (carries or is_alone):
                warnings.warn(
                    f"the top of {brief(slab.models)}, at z = {slab.top:g}, is taken for the floor; "
                    f"add ':floor={slab.top:g}' to the file's name to confirm that, or "
                    f"':floor={floor:g}' if it is not",
                    stacklevel=1,
                )
            floor, has_ground = slab.top, True
        elif is_above and ((is_low and rests) or (covers and carries)):
            warnings.warn(
                f"{brief(slab.models)} is broad and level, and is taken for an obstacle; add "
                f"':floor={floor:g}' to the file's name to confirm that, or ':floor={slab.top:g}' "
                "if the robot drives on it",
                stacklevel=1,
            )
    return floor
