"""The models that an SDF file's <include>s name. They come from this computer's files alone."""

import os
import re
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from dacbf_gym.files.document import MAX_DEPTH
from dacbf_gym.files.errors import InputError, brief
from dacbf_gym.files.storage import naming
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.layouts.sdf_elements import NEWEST_VERSION, version_of
from dacbf_gym.layouts.sdf_xml import MAX_ELEMENTS, parse_xml

MAX_BYTES = 64 * MEGABYTE
"""Of a world, and again of all the files that it includes."""
MAX_INCLUDES = 20_000
RESOURCE_PATHS = (
    "GZ_SIM_RESOURCE_PATH",
    "IGN_GAZEBO_RESOURCE_PATH",
    "GAZEBO_MODEL_PATH",
    "SDF_PATH",
)
_SCHEME = re.compile(r"([A-Za-z][\w+.-]+)://(.*)", re.DOTALL)


def uri_of(include: Element) -> str:
    return (include.findtext("uri") or "").strip()


def short_name(include: Element) -> str:
    """The last part of its URI, or the folder's name if that part is the usual model.sdf."""
    return unquote(uri_of(include).rstrip("/").removesuffix("/model.sdf").rpartition("/")[2])


def _folders(files: tuple[Path, ...]) -> list[Path]:
    """Where `model://` is looked for: the resource paths, then around the including files."""
    listed = (os.environ.get(name, "").split(os.pathsep) for name in RESOURCE_PATHS)
    folders = [Path(os.path.expanduser(part)) for parts in listed for part in parts if part]
    for file in files:
        folders += [file.parent, file.parent / "models", file.parent.parent / "models"]
    folders += [file.parent.parent for file in files]
    return [*folders, Path(os.path.expanduser("~/.gazebo/models"))]


class Includes:
    """Reads each file once, and keeps what one world unfolds into within the limits."""

    def __init__(self) -> None:
        self._read: dict[Path, tuple[Element, int]] = {}
        self._count = self._elements = self._bytes = 0

    def _root(self, path: Path) -> tuple[Element, int]:
        """A file's root element, and how many elements it has."""
        if path not in self._read:
            with naming(path):
                text = read_text(path, MAX_BYTES)
                self._bytes += len(text)
                if self._bytes > MAX_BYTES:
                    raise InputError(f"the included files exceed {MAX_BYTES // MEGABYTE} MB in all")
                root = parse_xml(text)
            self._read[path] = root, sum(1 for _ in root.iter())
        return self._read[path]

    def _in_folder(self, folder: Path) -> Path:
        """The newest SDF file that the folder's model.config lists, or else model.sdf."""
        if not os.path.isfile(config := folder / "model.config"):
            return folder / "model.sdf"
        listed = [
            (version_of(sdf), sdf.text or "") for sdf in self._root(config)[0].iterfind("sdf")
        ]
        known = [entry for entry in listed if entry[0] <= NEWEST_VERSION] or listed
        return folder / (max(known)[1].strip() if known else "model.sdf")

    def find(self, include: Element, files: tuple[Path, ...]) -> Path | str:
        """The SDF file of an <include> in the last of `files`, or words for why there is none."""
        uri = uri_of(include)
        scheme, rest = match.groups() if (match := _SCHEME.fullmatch(uri)) else ("file", uri)
        if scheme.lower() not in ("model", "package", "file"):
            return (
                f"the URL {brief(uri)} is never fetched (download it, and include it by model://)"
            )
        folders = [file.parent for file in files[-1:] if scheme == "file"] + _folders(files)
        for folder in folders if rest else ():
            for path in (folder / rest, folder / unquote(rest).replace("\\", "/")):
                path = self._in_folder(path) if os.path.isdir(path) else path
                if os.path.isfile(path):
                    return path.resolve()
        return f"{brief(uri)} is not found beside the file, in ../models or in ${RESOURCE_PATHS[0]}"

    def body(self, include: Element, path: Path, files: tuple[Path, ...]) -> Element:
        """The file's model, actor or light, with what the <include> overrides and adds."""
        if path in files:
            circle = " includes ".join(map(str, (*files[files.index(path) :], path)))
            raise InputError(f"the <include>s form a circle: {circle}")
        if len(files) > MAX_DEPTH:
            raise InputError(f"<include>s are nested deeper than the limit of {MAX_DEPTH} levels")
        root, size = self._root(path)
        self._count, self._elements = self._count + 1, self._elements + size
        if self._count > MAX_INCLUDES or self._elements > MAX_ELEMENTS:
            raise InputError(
                f"the world unfolds into more than the limit of {MAX_INCLUDES:,} <include>s "
                f"or {MAX_ELEMENTS:,} XML elements"
            )
        bodies = [child for child in root if child.tag in ("model", "actor", "light")]
        if root.tag != "sdf" or len(bodies) != 1:
            raise InputError(f"{path} must be an SDF file with one <model>")
        if version_of(root) > NEWEST_VERSION:
            raise InputError(f"{path}: SDF version {brief(root.get('version'))} is newer than 1.12")
        if any(child.tag.endswith("params") for child in include):
            raise InputError(f"the <experimental:params> of {uri_of(include)!r} are not supported")

        body = Element(bodies[0].tag, bodies[0].attrib)
        for key in ("name", "placement_frame"):
            if text := (include.findtext(key) or "").strip():
                body.set(key, text)
        replaced = {child.tag for child in include} & {"pose", "static"}
        body.extend(child for child in bodies[0] if child.tag not in replaced)
        body.extend(child for child in include if child.tag in (*replaced, "plugin", "model_state"))
        return body
