"""Reading and writing layout files. docs/formats.md describes them."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from dacbf_gym.files.document import known_keys, parse_document, unquoted
from dacbf_gym.files.errors import InputError, brief, number, one_of
from dacbf_gym.files.storage import PathLike, check_version, naming, write_file, write_json
from dacbf_gym.files.table import read_table
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.layouts import ros_maps
from dacbf_gym.layouts.gazebo import BARN_TASK, parse_world
from dacbf_gym.layouts.layout import MAX_OBSTACLES, Layout, ObstacleError
from dacbf_gym.layouts.sdf_includes import MAX_BYTES as MAX_WORLD_BYTES

FORMAT_VERSION = 2
"""Version 2 added walls, polygons, grids and worlds without a task."""
_KINDS = {".toml": "toml", ".json": "json", ".yaml": "yaml", ".yml": "yaml", ".csv": "csv"}
_KINDS |= {".tsv": "csv", ".txt": "csv", ".world": "world", ".sdf": "world"}
_DISC = ("x", "y", "radius")
_PARTS = {
    "start": ("x", "y", "theta", "v"),
    "goal": ("x", "y"),
    "bounds": ("x_min", "x_max", "y_min", "y_max"),
}
_SHAPE_KEYS = ("shape", "geometry")
_ROUND = ("circle", "disc", "disk", "cylinder")
_WALL_KEYS = ("walls", "polygons", "grid")
_OPTIONS = {"unknown": "ROS map", "outside": "ROS map"}
_OPTIONS |= {"height": "Gazebo world", "leave_out": "Gazebo world"}
_WITH_OPTIONS = re.compile(r"(.+?\.[A-Za-z]+):(\s*[\w-]+\s*=.*)", re.DOTALL)


def _vector(value: Any, names: Sequence[str], least: int) -> list[float]:
    """A list of numbers, from a list or from a table with `names` as keys."""
    if isinstance(value, dict):
        keyed = known_keys(value, names, {"r": "radius"} if "radius" in names else None)
        if missing := [name for name in names[:least] if name not in keyed]:
            raise InputError(f"{missing[0]} is missing")
        value = [keyed.get(name, 0.0) for name in names]
    if not isinstance(value, list) or not least <= len(value) <= len(names):
        raise InputError(f"expected {', '.join(names)}, got {brief(value)}")
    return [number(name, unquoted(item)) for name, item in zip(names, value, strict=False)]


def _check_round(shape: Any) -> None:
    if str(shape).strip().lower() not in _ROUND:
        raise InputError(
            f"geometry {brief(shape)} cannot be represented here; obstacles are discs, and other "
            "shapes go under the keys walls and polygons of a TOML, JSON or YAML file"
        )


def _disc(value: Any) -> list[float]:
    if isinstance(value, dict):
        for key in value:
            if str(key).lower() in _SHAPE_KEYS:
                _check_round(value[key])
        value = {key: item for key, item in value.items() if str(key).lower() not in _SHAPE_KEYS}
    return _vector(value, _DISC, 3)


def _wall(value: Any) -> list[float]:
    if isinstance(value, list) and len(value) == 2 and isinstance(value[0], list | dict):
        return [x for end in value for x in _vector(end, ("x", "y"), 2)]
    return _vector(value, ("x1", "y1", "x2", "y2"), 4)


def _each(name: str, rows: Any, read: Callable[[Any], Any], meaning: str) -> list[Any]:
    if not isinstance(rows, list):
        raise InputError(f"{name} must be a list of {meaning}; write [] for none")
    if len(rows) > MAX_OBSTACLES:
        raise InputError(f"{len(rows):,} {name} exceed the limit of {MAX_OBSTACLES:,}")
    result = []
    for place, row in enumerate(rows):
        with naming(f"{name}[{place}]"):
            result.append(read(row))
    return result


def _polygon(value: Any) -> list[list[float]]:
    return _each("corners", value, lambda corner: _vector(corner, ("x", "y"), 2), "x, y")


def _grid(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"expected a table, such as `dacbf layout` writes, got {brief(value)}")
    numeric = ("rows", "columns", "resolution")
    grid = known_keys(value, (*numeric, "origin", "closed", "cells"))
    grid |= {key: unquoted(grid[key]) for key in numeric if key in grid}
    return grid | {"origin": _vector(grid.get("origin"), ("x", "y", "yaw"), 3)}


def _refuse_irsim(document: dict[str, Any]) -> None:
    if isinstance(document.get("world"), dict) or {"robot", "obstacle"} <= set(document):
        raise InputError(
            "this is an IR-SIM world, which IR-SIM itself simulates; to put the filter on its "
            "robot, run `python examples/irsim_filter.py WORLD.yaml` (it needs the irsim extra)"
        )


def _from_document(document: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Layout`. An empty start and goal mean that they may be left out."""
    with naming("version"):
        version = unquoted(document.get("version", 1))
        check_version("layout", version, FORMAT_VERSION)
    keyed = known_keys(document, ["version", *(field.name for field in fields(Layout))])
    values = {key: value for key, value in keyed.items() if value is not None and key != "version"}
    for key, value in values.items():
        with naming(key):
            if key == "bounds" and isinstance(value, list) and len(value) == 2:
                value = [x for pair in value for x in _vector(pair, ("min", "max"), 2)]
            if key in _PARTS:
                values[key] = _vector(value, _PARTS[key], 4 if key == "bounds" else 2)
            elif key in ("goal_tolerance", "time_limit"):
                values[key] = unquoted(value)
    if version > 1 or any(key in values for key in _WALL_KEYS):
        values = {"obstacles": [], "start": (), "goal": ()} | values
    if "grid" in values:
        with naming("grid"):
            values["grid"] = _grid(values["grid"])
    return values | {
        "obstacles": _each("obstacles", values.get("obstacles"), _disc, "x, y, radius"),
        "walls": _each("walls", values.get("walls", []), _wall, "x1, y1, x2, y2"),
        "polygons": _each("polygons", values.get("polygons", []), _polygon, "lists of corners"),
    }


def split_options(name: PathLike) -> tuple[Path, dict[str, Any]]:
    """The file and the reader's options in a name such as `house.world:height=1,leave_out=a+b`."""
    match = _WITH_OPTIONS.fullmatch(os.fspath(name))
    if match is None or os.path.exists(name):
        return Path(name), {}
    with naming(name):
        pairs = [part.partition("=") for part in match[2].split(",")]
        if lone := [key for key, equals, _ in pairs if not equals]:
            raise InputError(f"expected option=value, got {lone[0]!r}; join several names with +")
        if len({key for key, *_ in pairs}) < len(pairs):
            raise InputError("an option is given twice; join several names with +")
        options = known_keys({key: value.strip() for key, _, value in pairs}, _OPTIONS)
        if "height" in options:
            options["height"] = unquoted(options["height"])
        if "leave_out" in options:
            options["leave_out"] = options["leave_out"].split("+")
    return Path(match[1]), options


def _read(path: Path, options: dict[str, Any], has_task: bool) -> tuple[dict[str, Any], list[str]]:
    """The arguments of `Layout`, and where in the file each disc is."""
    if path.suffix.lower() in (".pgm", ".png"):
        raise InputError("an image has no scale; give the map's YAML file, which names the image")
    kind = _KINDS[one_of("layout file type", path.suffix.lower(), _KINDS)]
    text = read_text(path, MAX_WORLD_BYTES if kind == "world" else 16 * MEGABYTE)
    document = {} if kind in ("world", "csv") else parse_document(text, kind)
    is_map = kind == "yaml" and ros_maps.is_map(document)
    for key in options:
        if not (is_map if _OPTIONS[key] == "ROS map" else kind == "world"):
            raise InputError(f"{key} is an option for a {_OPTIONS[key]}, and this is not one")

    no_task = {"start": (), "goal": ()}
    if is_map:
        return {"grid": ros_maps.read_map(document, path.parent, **options)} | no_task, []
    if kind == "world":
        world = parse_world(text, path, **options)
        values: dict[str, Any] = {"obstacles": world.discs, "polygons": world.polygons}
        if not world.is_like_barn:
            return values | no_task, world.origins
        task = ("start", "goal") if has_task else BARN_TASK
        return values | {key: BARN_TASK[key] for key in task}, world.origins
    if kind == "csv":
        columns = {"x": (), "y": (), "radius": ("r",)}
        checks = dict.fromkeys(_SHAPE_KEYS, _check_round)
        table = read_table(text, columns, _DISC, MAX_OBSTACLES, checks=checks)
        values = {"obstacles": np.column_stack([table.columns[name] for name in _DISC])}
        return values, [f"line {line}" for line in table.lines]
    _refuse_irsim(document)
    return _from_document(document), []


def load_layout(
    path: PathLike,
    start: Sequence[float] | None = None,
    goal: Sequence[float] | None = None,
    **overrides: Any,
) -> Layout:
    """Read a TOML, JSON, YAML or CSV layout, a ROS map's YAML, or a Gazebo `.world`.

    `start`, `goal` and any other key of `Layout` override the file's. A CSV needs `start` and
    `goal`. Without them, a map or a world gives a layout with no task, in which the env draws
    one at each reset. A world that is just discs, as the BARN benchmark's are, gets BARN's task.

    These options may also follow the file's name, as in `map.yaml:unknown=free,outside=free`:

    - `unknown`, `outside`: whether a ROS map's unknown cells, and all that is beyond its edge,
      are an "obstacle" (the default) or "free".
    - `height`: the robot's, in m. What a Gazebo world has above it is no obstacle. Default: 0.5.
    - `leave_out`: the names of a Gazebo world's models that are knowingly left out.

    Raises:
        ValueError: naming the file, the line or key, and the cause.
    """
    path, options = split_options(path)
    with naming(path):
        given = known_keys(overrides, (*(field.name for field in fields(Layout)), *_OPTIONS))
        given |= {"start": start, "goal": goal}
        given = {key: value for key, value in given.items() if value is not None}
        options |= {key: given.pop(key) for key in _OPTIONS if key in given}
        values, origins = _read(path, options, start is not None or goal is not None)
        values = {"name": path.stem} | values | given
        empty = [
            key
            for key in ("start", "goal")
            if isinstance(values.get(key), tuple) and not values[key]
        ]
        for key in ("start", "goal"):
            if key not in values or empty == [key]:
                raise InputError(f"no {key} is given; pass {key}=... to load_layout, or --{key}")
        try:
            layout = Layout(**values)
        except ObstacleError as error:
            raise InputError(f"{origins[error.row]}: {error}" if origins else str(error)) from None
        if layout.grid:
            _ = (
                layout.grid.edges
            )  # an outline beyond the limit is refused here, with the file's name
        return layout


def _file_values(layout: Layout) -> dict[str, Any]:
    """In the oldest version that can hold the layout."""
    version = FORMAT_VERSION if layout.has_walls or not layout.has_task else 1
    values = {"version": version} | layout.to_dict()
    return {key: value for key, value in values.items() if value not in (None, ())}


def to_toml(layout: Layout) -> str:
    """The text of the layout's TOML file."""
    values, lines = _file_values(layout), []
    # Python prints a list of finite numbers as TOML does. The library would take a line for each.
    for key, value in values.items():
        if key in _PARTS:
            lines.append(f"{key} = {list(value)}\n")
        elif key not in ("obstacles", *_WALL_KEYS):
            lines.append(tomli_w.dumps({key: value}))
    for key in ("obstacles", "walls", "polygons"):
        if key in values:
            lines += [f"{key} = [\n", *(f"    {row},\n" for row in values[key]), "]\n"]
    if "grid" in values:
        lines.append("\n" + tomli_w.dumps({"grid": values["grid"]}))
    return "".join(lines)


def save_layout(layout: Layout, path: PathLike) -> None:
    """Write a layout as JSON or TOML, by the file's suffix."""
    if one_of("layout file type", Path(path).suffix.lower(), (".json", ".toml")) == ".json":
        write_json(path, _file_values(layout))
    else:
        write_file(path, to_toml(layout))
