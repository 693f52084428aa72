"""The image of a ROS map: where it is, and each pixel's grey."""

import os
import warnings
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.files.errors import InputError, brief
from dacbf_gym.files.text import MEGABYTE
from dacbf_gym.geometry.grid import MAX_CELLS

MAX_IMAGE_BYTES = 256 * MEGABYTE
_FORMATS = ("PPM", "PNG", "BMP", "JPEG")  # Pillow's name for PGM is PPM
_LUMA = (299, 587, 114)  # thousandths of red, green and blue, by Rec. 601


class Pixels(NamedTuple):
    """An image, with its top row first.

    Attributes:
        grey: from 0 to 255. Of a colour it is the luma, as in Nav2 since Jazzy.
        mean: the mean of the three colours, which earlier releases of Nav2 take; None if it is grey.
        transparent: which pixels are at all so, or None.
    """

    grey: NDArray[np.uint8]
    mean: NDArray[np.uint8] | None = None
    transparent: NDArray[np.bool_] | None = None


def find_image(name: Any, folder: Path) -> Path:
    """The file that a YAML file in `folder` names. If that path was another computer's, the file
    of the same name in `folder`."""
    if not isinstance(name, str) or not (name := name.strip()) or "\0" in name:
        raise InputError(f"image must be a file name, got {brief(name)}")
    forms = name, name.replace("\\", "/"), os.path.expanduser(name), PureWindowsPath(name).name
    path = next((folder / form for form in forms if os.path.isfile(folder / form)), None)
    if path is None:
        raise InputError(
            f"the image {folder / name} is not a file; put it beside the YAML file, or give its "
            "path from there"
        )
    if path.stat().st_size > MAX_IMAGE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_IMAGE_BYTES // MEGABYTE} MB")
    return path


def _warn_of_maximum(image: Any, path: Path) -> None:
    """GraphicsMagick, which reads Nav2's images, scales such greys twice in some builds."""
    decoder, *_, arguments = image.tile[0]
    if decoder in ("ppm", "ppm_plain") and image.mode != "1" and arguments[-1] not in (255, 65535):
        warnings.warn(
            f"{path.name} has the unusual maximum {arguments[-1]}, which is read as white. Nav2 "
            "may read its greys otherwise, and lose walls; save it with the maximum 255",
            stacklevel=1,
        )


def _decoded(image: Any) -> Pixels:
    if image.mode == "F":
        raise InputError("its pixels are not whole numbers")
    if image.mode.startswith("I"):
        deep, key = np.asarray(image), image.info.get("transparency")
        return Pixels((deep // 257).astype(np.uint8), None, None if key is None else deep == key)
    if image.mode in ("1", "L") and "transparency" not in image.info:
        return Pixels(np.asarray(image.convert("L")))
    *colours, alpha = np.moveaxis(np.asarray(image.convert("RGBA")), 2, 0)

    def mixed(weights: tuple[int, ...]) -> NDArray[np.uint8]:
        total: Any = sum(w * c.astype(np.uint32) for w, c in zip(weights, colours, strict=True))
        return (total // sum(weights)).astype(np.uint8)

    return Pixels(mixed(_LUMA), mixed((1, 1, 1)), alpha < 255)


def read_pixels(path: Path) -> Pixels:
    """The size is checked in the header, before anything is unpacked."""
    from PIL import Image, UnidentifiedImageError

    too_large = f"more than the limit of {MAX_CELLS:,} cells"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            opened = Image.open(path, formats=_FORMATS)
        with opened as image:
            if image.width * image.height > MAX_CELLS:
                raise InputError(f"{image.width:,} × {image.height:,} is {too_large}")
            if image.format == "PPM":
                _warn_of_maximum(image, path)
            return _decoded(image)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"it has {too_large}") from None
    except UnidentifiedImageError:
        raise InputError("not a PGM, PNG, BMP or JPEG image") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise InputError(f"the image is damaged, cut short or unreadable: {error}") from None
