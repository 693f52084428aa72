"""A ROS occupancy map: a YAML file, and the image that it names. docs/formats.md has the rules."""

import difflib
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.files.document import known_keys, parse_document, unquoted
from dacbf_gym.files.errors import InputError, brief, number, one_of, positive
from dacbf_gym.files.storage import PathLike, naming
from dacbf_gym.files.table import normal_name
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.geometry.grid import OccupancyGrid
from dacbf_gym.layouts import masks
from dacbf_gym.layouts.map_images import find_image, read_pixels

_FREE, _UNKNOWN, _PARTLY, _OCCUPIED = range(4)
_UNMAPPED = 205  # the grey that ROS's map savers give to unknown cells
_SAVERS_FREE = 0.196  # the free_thresh that goes with it
_NAN = re.compile(r"[+-]?\.?nan", re.IGNORECASE)
_REQUIRED = ("image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh")
_LAYOUT_KEYS = ("obstacles", "walls", "polygons", "people", "start", "goal", "bounds", "region")
_CHOICES = ("obstacle", "free")
_TRUTH = {"0": False, "false": False, "1": True, "true": True}


def is_map(document: dict[str, Any]) -> bool:
    """Whether a YAML file has keys that only a map has."""
    names = {normal_name(str(key)) for key in document}
    return bool(names & {"image", "occupiedthresh", "freethresh"})


def _keys(document: dict[str, Any]) -> dict[str, Any]:
    """ROS ignores other keys, and tools add their own. A misspelt `mode` must not pass for one."""
    known = (*_REQUIRED, "mode")
    ours = {normal_name(key) for key in known}
    values = known_keys({k: v for k, v in document.items() if normal_name(str(k)) in ours}, known)
    others = [str(key) for key in document if normal_name(str(key)) not in ours]
    for key in known:
        if values.get(key) is None:
            if close := difflib.get_close_matches(key, others, 1, 0.75):
                raise InputError(f"unknown key {close[0]!r}: did you mean {key!r}?")
            if key in _REQUIRED:
                raise InputError(f"a ROS map needs the key {key}")
    if ignored := [key for key in others if normal_name(key) in _LAYOUT_KEYS]:
        warnings.warn(
            f"a ROS map's keys {brief(ignored)} are ignored; convert the map with `dacbf layout "
            "MAP --out layout.toml`, and add them there",
            stacklevel=1,
        )
    return values


def _placement(values: dict[str, Any]) -> tuple[float, tuple[float, ...]]:
    """The resolution and the origin."""
    with naming("resolution"):
        resolution = positive("it", unquoted(values["resolution"]))
    with naming("origin"):
        if not isinstance(parts := values["origin"], list) or len(parts) != 3:
            raise InputError(f"expected x, y, yaw, got {brief(parts)}")
        if _NAN.fullmatch(str(parts[2]).strip()):  # a saver was given a quaternion of zeros
            warnings.warn("the yaw of the map's origin is nan, and is taken as 0", stacklevel=1)
            parts = [*parts[:2], 0.0]
        return resolution, tuple(number("each part", unquoted(part)) for part in parts)


def _meanings(values: dict[str, Any], grey: NDArray[np.uint8], warn: bool) -> NDArray[np.uint8]:
    """What each of the 256 greys means in this image: `_FREE`, `_UNKNOWN` and so on."""
    mode = str(values.get("mode") or "trinary").strip().lower()
    one_of("mode", mode, ("trinary", "scale", "raw"))
    limits = []
    for key in ("free_thresh", "occupied_thresh"):
        with naming(key):
            limits.append(number("it", unquoted(values[key]), 0.0, 1.0))
    free, occupied = limits
    if free > occupied:
        raise InputError(f"free_thresh {free:g} is above occupied_thresh {occupied:g}")
    if (negate := _TRUTH.get(str(values["negate"]).strip().lower().removesuffix(".0"))) is None:
        raise InputError(f"negate must be 0, 1, true or false, got {brief(values['negate'])}")

    levels = np.arange(256)
    if mode == "raw":  # the grey is the occupancy in per cent, whatever the thresholds
        tests = [levels == 0, levels < 100, levels == 100]
        return np.select(tests, [_FREE, _PARTLY, _OCCUPIED], _UNKNOWN).astype(np.uint8)
    p = (levels if negate else 255 - levels) / 255
    between = _UNKNOWN if mode == "trinary" else _PARTLY
    meanings = np.select([p >= occupied, p <= free], [_OCCUPIED, _FREE], between).astype(np.uint8)
    if not negate and meanings[_UNMAPPED] == _FREE and (grey == _UNMAPPED).any():
        meanings[(meanings == _FREE) & (p > _SAVERS_FREE)] = between
        meanings[_UNMAPPED] = _UNKNOWN
        if warn:
            warnings.warn(
                f"with free_thresh {free:g}, Nav2 takes the grey {_UNMAPPED} of unmapped space for "
                f"free. Here it is unknown, and so an obstacle. Set free_thresh to {_SAVERS_FREE}, "
                "or add ':unknown=obstacle' or ':unknown=free' to the file's name",
                stacklevel=1,
            )
    return meanings


def _cells(values: dict[str, Any], folder: Path, warn_of_unmapped: bool) -> NDArray[np.uint8]:
    """What each cell is, with the lowest row first."""
    path = find_image(values["image"], folder)
    with naming(path.name):
        grey, mean, transparent = read_pixels(path)
    meanings = _meanings(values, grey, warn_of_unmapped)
    cells = meanings[grey]
    earlier = cells if mean is None else meanings[mean]
    if transparent is not None:
        cells[transparent] = earlier[transparent] = _UNKNOWN
    if differing := np.count_nonzero(cells != earlier):
        warnings.warn(
            f"{path.name} has colours, whose grey is their luma, as in Nav2 since Jazzy. Earlier "
            f"releases take their mean, and read {differing:,} of its cells otherwise; save it in "
            "greys to be sure",
            stacklevel=1,
        )
    return cells[::-1]


def _keep_out(grid: OccupancyGrid, name: Any, folder: Path) -> OccupancyGrid:
    """The grid, with all blocked that a mask has as occupied. As in Nav2's keep-out filter, the
    mask's unknown cells and its outside forbid nothing."""
    if not isinstance(name, str | os.PathLike) or not os.fspath(name).endswith((".yaml", ".yml")):
        raise InputError(f"keepout must name a mask's YAML file, got {brief(name)}")
    path = folder / name if os.path.isfile(folder / name) else Path(name).expanduser()
    with naming(f"keepout {path}"):
        values = _keys(parse_document(read_text(path, MEGABYTE), "yaml"))
        cells = _cells(values, path.parent, False)
        mask = OccupancyGrid(cells == _OCCUPIED, *_placement(values))
        if not grid.closed and masks.reaches_beyond(mask, grid):
            raise InputError("it forbids places beyond the map's edge; leave out outside=free")
    forbidden = masks.covered(grid, mask)
    if not (forbidden & ~grid.blocked).any():
        warnings.warn(
            f"the mask {path.name} forbids nothing that is free on the map; check its origin, "
            "its resolution and negate",
            stacklevel=1,
        )
    elif (cells == _PARTLY).any():
        warnings.warn(
            f"the mask {path.name} has partly occupied cells. To Nav2 they are only a cost, so "
            "they stay free; lower its occupied_thresh to forbid them",
            stacklevel=1,
        )
    return replace(grid, blocked=grid.blocked | forbidden)


def read_map(
    document: dict[str, Any],
    folder: Path,
    unknown: str | None = None,
    outside: str = "obstacle",
    keepout: PathLike | Sequence[PathLike] = (),
) -> OccupancyGrid:
    """The grid of a map's YAML `document`, whose image and masks are relative to `folder`."""
    choice = one_of(
        "choice for unknown cells", "obstacle" if unknown is None else unknown, _CHOICES
    )
    closed = one_of("choice for the outside", outside, _CHOICES) == "obstacle"
    values = _keys(document)
    resolution, origin = _placement(values)
    cells = _cells(values, folder, warn_of_unmapped=unknown is None)
    blocked = cells > (_UNKNOWN if choice == "free" else _FREE)
    grid = OccupancyGrid(blocked, resolution, origin, closed)
    for name in keepout if isinstance(keepout, list | tuple) else [keepout]:
        grid = _keep_out(grid, name, folder)
    return grid
