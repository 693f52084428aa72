"""Reading and writing layout files. docs/formats.md describes them."""

import json
import os
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from dacbf_gym.files.document import known_keys, parse_document, unquoted
from dacbf_gym.files.errors import InputError, brief, number, one_of
from dacbf_gym.files.storage import PathLike, check_version, naming, write_file, write_json
from dacbf_gym.files.table import find_header, has_header, normal_name, read_table
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.layouts import ros_maps
from dacbf_gym.layouts.gazebo import BARN_TASK, parse_world
from dacbf_gym.layouts.layout import MAX_OBSTACLES, Layout, ObstacleError
from dacbf_gym.layouts.people import People
from dacbf_gym.layouts.recordings import load_people, parse_people
from dacbf_gym.layouts.regions import enclosed_place
from dacbf_gym.layouts.sdf_includes import MAX_BYTES as MAX_WORLD_BYTES
from dacbf_gym.layouts.track_tables import HEADERS, has_times, is_recording, lacks_times

FORMAT_VERSION = 3
"""Version 2 added walls, polygons, grids, people and worlds without a task, and 3 the region."""
_KINDS = {".toml": "toml", ".json": "json", ".yaml": "yaml", ".yml": "yaml", ".csv": "csv"}
_KINDS |= {".tsv": "csv", ".txt": "csv", ".world": "world", ".sdf": "world"}
_DISC = ("x", "y", "radius")
_WALL = ("x1", "y1", "x2", "y2")
_PARTS = {
    "start": ("x", "y", "theta", "v"),
    "goal": ("x", "y"),
    "region": ("x", "y"),
    "bounds": ("x_min", "x_max", "y_min", "y_max"),
}
_SHAPE_KEYS = ("shape", "geometry")
_ROUND = ("circle", "disc", "disk", "cylinder")
_NEWER_KEYS = ("walls", "polygons", "grid", "people")
_OPTIONS = dict.fromkeys(("unknown", "outside", "keepout"), "ROS map")
_OPTIONS |= dict.fromkeys(("height", "floor", "leave_out"), "Gazebo world")
_OF_RECORDINGS = ("radius", "period", "fps", "scale", "begin")
_OPTIONS |= dict.fromkeys(_OF_RECORDINGS, "recording")
_WITH_OPTIONS = re.compile(r"(.+?\.[A-Za-z]+):(\s*[\w-]+\s*=.*)", re.DOTALL)
_NEXT_OPTION = re.compile(r",(?!\s*[-+.\d])")  # a comma before a number belongs to the value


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
    return _vector(value, _WALL, 4)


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


def _points(name: str, value: Any, axes: Sequence[str]) -> list[list[float]]:
    return _each(name, value, lambda point: _vector(point, axes, len(axes)), ", ".join(axes))


def _person(value: Any) -> Any:
    if not isinstance(value, dict) or "waypoints" not in map(normal_name, map(str, value)):
        return _vector(value, (*_DISC, "vx", "vy"), 5)
    person = known_keys(value, ("waypoints", "radius", "velocity"), {"r": "radius"})
    person = {key: unquoted(item) if key == "radius" else item for key, item in person.items()}
    if person.get("velocity") is not None:
        with naming("velocity"):
            person["velocity"] = _vector(person["velocity"], ("vx", "vy"), 2)
    return person | {"waypoints": _points("waypoints", person["waypoints"], ("time", "x", "y"))}


def _recorded(read: Callable[..., People], source: Any, options: dict[str, Any]) -> People:
    numbers = {key: unquoted(value) for key, value in options.items()}
    begin = numbers.pop("begin", 0.0)
    return read(source, **numbers).from_time(begin)


def _people(value: Any, folder: Path) -> Any:
    """A list of persons, a table that names a recording, or a table of a `Crowd`'s fields."""
    if not isinstance(value, dict):
        return _each("people", value, _person, "x, y, radius, vx, vy, or of tables with waypoints")
    with naming("people"):
        if "recording" in map(normal_name, map(str, value)):
            keyed = known_keys(value, ("recording", *_OF_RECORDINGS))
            if not isinstance(name := keyed.pop("recording"), str):
                raise InputError(f"recording must be a file's name, got {brief(name)}")
            return _recorded(load_people, folder / name, keyed)
        crowd = known_keys(value, ("routes", "speeds", "radius", "polite"))
        routes, speeds = crowd.get("routes"), crowd.get("speeds")
        crowd["routes"] = _each("routes", routes, lambda r: _points("points", r, "xy"), "routes")
        crowd["speeds"] = _each("speeds", speeds, unquoted, "numbers")
        return crowd | {key: unquoted(crowd[key]) for key in crowd.keys() & {"radius"}}


def _refuse_irsim(document: dict[str, Any]) -> None:
    if isinstance(document.get("world"), dict) or {"robot", "obstacle"} <= set(document):
        raise InputError(
            "this is an IR-SIM world, which IR-SIM itself simulates; to put the filter on its "
            "robot, run `python examples/irsim_filter.py WORLD.yaml` (it needs the irsim extra)"
        )


def _from_document(document: dict[str, Any], folder: Path) -> dict[str, Any]:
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
    if version > 1 or any(key in values for key in (*_NEWER_KEYS, "region")):
        values = {"obstacles": [], "start": (), "goal": ()} | values
    if "people" in values:
        values["people"] = _people(values["people"], folder)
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
        pairs = [part.partition("=") for part in _NEXT_OPTION.split(match[2])]
        if lone := [key for key, equals, _ in pairs if not equals]:
            raise InputError(f"expected option=value, got {lone[0]!r}; join several names with +")
        if len({key for key, *_ in pairs}) < len(pairs):
            raise InputError("an option is given twice; join several names with +")
        options = known_keys({key: value.strip() for key, _, value in pairs}, (*_OPTIONS, "region"))
        for key, value in options.items():
            with naming(key):
                if key in ("height", "floor"):
                    options[key] = unquoted(value)
                elif key in ("leave_out", "keepout"):
                    options[key] = value.split("+")
                elif key == "region":
                    options[key] = _vector(value.split(","), _PARTS[key], 2)
    return Path(match[1]), options


def _from_table(text: str) -> tuple[dict[str, Any], list[str]]:
    """A table of walls or of discs, as `_read` gives it."""
    columns = {"x": (), "y": (), "radius": ("r",)}
    if has_header(text, {"x1": ()}) and not has_header(text, columns):
        table = read_table(text, dict.fromkeys(_WALL, ()), _WALL, MAX_OBSTACLES)
        walls = np.column_stack([table.columns[name] for name in _WALL])
        return {"walls": walls, "start": (), "goal": ()}, []
    if not has_header(text, {"x": ("y", "radius", "r")}):
        raise InputError(f"no column named x, y or radius; the header must have {HEADERS}")
    if lacks_times(text):
        with naming("people need a column named time or frame. As discs"):
            find_header(text, columns, _DISC)
    checks = dict.fromkeys(_SHAPE_KEYS, _check_round)
    table = read_table(text, columns, _DISC, MAX_OBSTACLES, checks=checks)
    if has_times(text) and len(table.lines) > 1:
        warnings.warn(
            "the table has times or frames, but no id that recurs, so each row is a fixed disc; "
            "for people, add a column id",
            stacklevel=1,
        )
    values = {"obstacles": np.column_stack([table.columns[name] for name in _DISC])}
    return values, [f"line {line}" for line in table.lines]


def _read(
    path: Path, options: dict[str, Any], given: Collection[str]
) -> tuple[dict[str, Any], list[str]]:
    """The arguments of `Layout`, and where in the file each disc is. The user has `given` some."""
    has_task = "start" in given or "goal" in given
    if path.suffix.lower() in (".pgm", ".png"):
        raise InputError("an image has no scale; give the map's YAML file, which names the image")
    kind = _KINDS[one_of("layout file type", path.suffix.lower(), _KINDS)]
    text = read_text(path, MAX_WORLD_BYTES if kind == "world" else 16 * MEGABYTE)
    document = {} if kind in ("world", "csv") else parse_document(text, kind, MAX_OBSTACLES)
    is_map = kind == "yaml" and ros_maps.is_map(document)
    is_a = {"ROS map": is_map, "Gazebo world": kind == "world"}
    is_a["recording"] = kind == "csv" and is_recording(text, bool({"period", "fps"} & set(options)))
    for key in options:
        if not is_a[_OPTIONS[key]]:
            raise InputError(f"{key} is an option for a {_OPTIONS[key]}, and this is not one")

    no_task = {"start": (), "goal": ()}
    if is_map:
        grid = ros_maps.read_map(document, path.parent, **options)
        is_settled = has_task or "region" in given or "bounds" in given
        region = None if is_settled else enclosed_place(grid, path.stem)
        return {"grid": grid, "region": region} | no_task, []
    if is_a["recording"]:
        return {"people": _recorded(parse_people, text, options)} | no_task, []
    if kind == "world":
        world = parse_world(text, path, **options)
        values: dict[str, Any] = {"obstacles": world.discs, "polygons": world.polygons}
        if not world.is_like_barn or "region" in given:
            return values | no_task, world.origins
        task = ("start", "goal") if has_task else BARN_TASK
        return values | {key: BARN_TASK[key] for key in task}, world.origins
    if kind == "csv":
        values, origins = _from_table(text)
        return (values | no_task if "region" in given else values), origins
    _refuse_irsim(document)
    return _from_document(document, path.parent), []


def load_layout(
    path: PathLike,
    start: Sequence[float] | None = None,
    goal: Sequence[float] | None = None,
    **overrides: Any,
) -> Layout:
    """Read a TOML, JSON, YAML or CSV layout, a ROS map's YAML, a Gazebo `.world` or a recording.

    `start`, `goal` and any other key of `Layout` override the file's. A CSV of discs needs `start`
    and `goal`. Without them, a map, a world or a recording gives a layout with no task, in which
    the env draws one at each reset. A world that is just discs, as BARN's are, gets BARN's task.

    These options may also follow the file's name, as in `map.yaml:unknown=free,outside=free`:

    - `unknown`, `outside`: whether a ROS map's unknown cells, and all that is beyond its edge,
      are an "obstacle" (the default) or "free".
    - `keepout`: the YAML files of masks, whose occupied cells are blocked in a ROS map.
    - `region`: x, y of a point in the free region in which tasks are drawn.
    - `height`: the robot's, in m. What a Gazebo world has above it is no obstacle. Default: 0.5.
    - `floor`: the z at which the robot drives in a Gazebo world, m. By default it is found.
    - `leave_out`: the names of a Gazebo world's models that are knowingly left out.
    - `radius`, `period`, `fps`, `scale`: as for `load_people`.
    - `begin`: the recording's time at the start, s.

    Raises:
        ValueError: naming the file, the line or key, and the cause.
    """
    path, options = split_options(path)
    with naming(path):
        given = known_keys(overrides, (*(field.name for field in fields(Layout)), *_OPTIONS))
        given |= {"start": start, "goal": goal}
        given = {key: value for key, value in given.items() if value is not None}
        given = options | given
        options = {key: given.pop(key) for key in _OPTIONS if key in given}
        values, origins = _read(path, options, given)
        values = {"name": path.stem} | values | given
        origins = [] if "obstacles" in given else origins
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
        is_open = not (len(layout.obstacles) or layout.has_walls or layout.bounds)
        if "region" in given and (layout.has_task or (is_open and layout.people)):
            cause = "has a start and a goal" if layout.has_task else "has only people"
            warnings.warn(f"region has no effect, as {path.name} {cause}", stacklevel=1)
        if layout.grid:  # an outline beyond the limit is refused here, with the file's name
            _ = layout.grid.edges
        return layout


def _file_values(layout: Layout) -> dict[str, Any]:
    """In the oldest version that can hold the layout."""
    version = 2 if layout.has_walls or layout.people or not layout.has_task else 1
    values = {"version": 3 if layout.region else version} | layout.to_dict()
    return {key: value for key, value in values.items() if value not in (None, ())}


def _people_toml(people: Any) -> str:
    def pairs(table: dict[str, Any]) -> list[str]:
        return [f"{key} = {json.dumps(value)}" for key, value in table.items()]

    if isinstance(people, dict):
        return "\n".join(["", "[people]", *pairs(people), ""])
    rows = (f"{{{', '.join(pairs(row))}}}" if isinstance(row, dict) else row for row in people)
    return "".join(["people = [\n", *(f"    {row},\n" for row in rows), "]\n"])


def to_toml(layout: Layout) -> str:
    """The text of the layout's TOML file."""
    values, lines = _file_values(layout), []
    # Python prints a list of finite numbers as TOML does. The library would take a line for each.
    for key, value in values.items():
        if key in _PARTS:
            lines.append(f"{key} = {list(value)}\n")
        elif key not in ("obstacles", *_NEWER_KEYS):
            lines.append(tomli_w.dumps({key: value}))
    for key in ("obstacles", "walls", "polygons"):
        if key in values:
            lines += [f"{key} = [\n", *(f"    {row},\n" for row in values[key]), "]\n"]
    if "people" in values:
        lines.append(_people_toml(values["people"]))
    if "grid" in values:
        lines.append("\n" + tomli_w.dumps({"grid": values["grid"]}))
    return "".join(lines)


def save_layout(layout: Layout, path: PathLike) -> None:
    """Write a layout as JSON or TOML, by the file's suffix."""
    if one_of("layout file type", Path(path).suffix.lower(), (".json", ".toml")) == ".json":
        write_json(path, _file_values(layout))
    else:
        write_file(path, to_toml(layout))
