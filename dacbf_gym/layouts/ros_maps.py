"""A ROS occupancy map: a YAML file, and the image that it names. docs/formats.md has the rules."""

import difflib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.files.document import known_keys, unquoted
from dacbf_gym.files.errors import InputError, brief, number, one_of, positive
from dacbf_gym.files.storage import naming
from dacbf_gym.files.table import normal_name
from dacbf_gym.files.text import MEGABYTE
from dacbf_gym.geometry.grid import MAX_CELLS, OccupancyGrid

MAX_IMAGE_BYTES = 256 * MEGABYTE
_REQUIRED = ("image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh")
_LAYOUT_KEYS = ("obstacles", "walls", "polygons", "people", "start", "goal", "bounds")
_CHOICES = ("obstacle", "free")
_FORMATS = ("PPM", "PNG", "BMP", "JPEG")  # Pillow's name for PGM is PPM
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


def _image_path(name: Any, folder: Path) -> Path:
    if not isinstance(name, str) or not name.strip() or "\0" in name:
        raise InputError(f"image must be a file name, got {brief(name)}")
    paths = [folder / name.strip(), folder / name.strip().replace("\\", "/")]
    try:
        path = next((path for path in paths if path.is_file()), None)
    except OSError as error:
        raise InputError(f"the image {brief(name)} cannot be read: {error.strerror}") from None
    if path is None:
        raise InputError(f"the image {paths[0]} is not a file; its path is relative to the YAML's")
    if path.stat().st_size > MAX_IMAGE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_IMAGE_BYTES // MEGABYTE} MB")
    return path


def _pixels(path: Path) -> tuple[NDArray[Any], int, NDArray[np.bool_] | None]:
    """Each pixel's brightness as a whole number, that of white, and which pixels are transparent.

    The size is checked in the header, before anything is unpacked.
    """
    from PIL import Image, UnidentifiedImageError

    too_large = f"more than the limit of {MAX_CELLS:,} cells"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            opened = Image.open(path, formats=_FORMATS)
        with opened as image:
            if image.width * image.height > MAX_CELLS:
                raise InputError(f"{image.width:,} × {image.height:,} is {too_large}")
            if image.mode == "F":
                raise InputError("its pixels are not whole numbers")
            if image.mode.startswith("I"):
                grey, key = np.asarray(image), image.info.get("transparency")
                return grey, 65535, None if key is None else grey == key
            if image.mode in ("1", "L") and "transparency" not in image.info:
                return np.asarray(image.convert("L")), 255, None
            red, green, blue, alpha = np.moveaxis(np.asarray(image.convert("RGBA")), 2, 0)
            return red.astype(np.uint16) + green + blue, 3 * 255, alpha < 255
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"it has {too_large}") from None
    except UnidentifiedImageError:
        raise InputError("not a PGM, PNG, BMP or JPEG image") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise InputError(f"the image is damaged, cut short or unreadable: {error}") from None


def read_map(
    document: dict[str, Any], folder: Path, unknown: str = "obstacle", outside: str = "obstacle"
) -> OccupancyGrid:
    """The grid of a map's YAML `document`, whose image is relative to `folder`."""
    unknown_blocks = one_of("choice for unknown cells", unknown, _CHOICES) == "obstacle"
    closed = one_of("choice for the outside", outside, _CHOICES) == "obstacle"
    values = _keys(document)
    mode = str(values.get("mode") or "trinary").strip().lower()
    one_of("mode", mode, ("trinary", "scale", "raw"))
    with naming("resolution"):
        resolution = positive("it", unquoted(values["resolution"]))
    with naming("origin"):
        if not isinstance(values["origin"], list) or len(values["origin"]) != 3:
            raise InputError(f"expected x, y, yaw, got {brief(values['origin'])}")
        origin = tuple(number("each part", unquoted(part)) for part in values["origin"])
    limits = []
    for key in ("free_thresh", "occupied_thresh"):
        with naming(key):
            limits.append(number("it", unquoted(values[key]), 0.0, 1.0))
    free, occupied = limits
    if free > occupied:
        raise InputError(f"free_thresh {free:g} is above occupied_thresh {occupied:g}")
    if (negate := _TRUTH.get(str(values["negate"]).strip().lower().removesuffix(".0"))) is None:
        raise InputError(f"negate must be 0, 1, true or false, got {brief(values['negate'])}")

    path = _image_path(values["image"], folder)
    with naming(path.name):
        brightness, white, transparent = _pixels(path)
    levels = np.arange(white + 1)
    if mode == "raw":  # the grey is the occupancy in per cent
        p = np.round(levels * 255 / white) / 100
        is_unknown = p > 1.0
    else:
        p = (levels if negate else white - levels) / white
        is_unknown = (p > free) & (p < occupied) & (mode == "trinary")
    blocked = np.where(is_unknown, unknown_blocks, (p > free) | (p >= occupied))[brightness]
    if transparent is not None:
        blocked[transparent] = unknown_blocks
    return OccupancyGrid(blocked[::-1], resolution, origin, closed)
