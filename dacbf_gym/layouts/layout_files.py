"""Reading and writing layout files. docs/formats.md describes them."""

from collections.abc import Sequence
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
from dacbf_gym.layouts.gazebo import BARN_TASK, parse_world
from dacbf_gym.layouts.layout import MAX_OBSTACLES, Layout, ObstacleError

FORMAT_VERSION = 1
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
        raise InputError(f"geometry {brief(shape)} cannot be represented; obstacles are discs")


def _disc(value: Any) -> list[float]:
    if isinstance(value, dict):
        for key in value:
            if str(key).lower() in _SHAPE_KEYS:
                _check_round(value[key])
        value = {key: item for key, item in value.items() if str(key).lower() not in _SHAPE_KEYS}
    return _vector(value, _DISC, 3)


def _from_document(document: dict[str, Any]) -> dict[str, Any]:
    with naming("version"):
        check_version("layout", unquoted(document.get("version", 1)), FORMAT_VERSION)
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
    rows = values.get("obstacles")
    if not isinstance(rows, list):
        raise InputError("obstacles must be a list of x, y, radius; write [] for none")
    if len(rows) > MAX_OBSTACLES:
        raise InputError(f"{len(rows):,} obstacles exceed the limit of {MAX_OBSTACLES:,}")
    values["obstacles"] = []
    for place, row in enumerate(rows):
        with naming(f"obstacles[{place}]"):
            values["obstacles"].append(_disc(row))
    return values


def load_layout(
    path: PathLike,
    start: Sequence[float] | None = None,
    goal: Sequence[float] | None = None,
    **overrides: Any,
) -> Layout:
    """Read a TOML, JSON, YAML, CSV or Gazebo `.world` file.

    `start`, `goal` and any other key of `Layout` override the file's. A CSV needs `start` and
    `goal`. A `.world` holds no task, so it gets the BARN benchmark's unless told otherwise.

    Raises:
        ValueError: naming the file, the line or key, and the cause.
    """
    path = Path(path)
    with naming(path):
        kind = _KINDS[one_of("layout file type", path.suffix.lower(), _KINDS)]
        text = read_text(path, (64 if kind == "world" else 16) * MEGABYTE)
        origins: list[str] = []
        values: dict[str, Any]
        if kind == "world":
            discs, origins = parse_world(text)
            values = {"obstacles": discs} | BARN_TASK
            if start is not None or goal is not None:
                del values["goal_tolerance"], values["time_limit"]
        elif kind == "csv":
            columns = {"x": (), "y": (), "radius": ("r",)}
            checks = dict.fromkeys(_SHAPE_KEYS, _check_round)
            table = read_table(text, columns, _DISC, MAX_OBSTACLES, checks=checks)
            values = {"obstacles": np.column_stack([table.columns[name] for name in _DISC])}
            origins = [f"line {line}" for line in table.lines]
        else:
            values = _from_document(parse_document(text, kind))

        given = known_keys(overrides, (field.name for field in fields(Layout)))
        given |= {"start": start, "goal": goal}
        values = {"name": path.stem} | values | {k: v for k, v in given.items() if v is not None}
        for key in ("start", "goal"):
            if key not in values:
                raise InputError(f"no {key} is given; pass {key}=... to load_layout, or --{key}")
        try:
            return Layout(**values)
        except ObstacleError as error:
            raise InputError(f"{origins[error.row]}: {error}" if origins else str(error)) from None


def _file_values(layout: Layout) -> dict[str, Any]:
    values = {"version": FORMAT_VERSION} | layout.to_dict()
    return {key: value for key, value in values.items() if value is not None}


def to_toml(layout: Layout) -> str:
    """The text of the layout's TOML file."""
    values = _file_values(layout)
    # Python prints a list of finite numbers as TOML does. The library would take a line for each.
    rows = "".join(f"    {row},\n" for row in values.pop("obstacles"))
    head = "".join(
        f"{key} = {list(value)}\n" if key in _PARTS else tomli_w.dumps({key: value})
        for key, value in values.items()
    )
    return f"{head}obstacles = [\n{rows}]\n"


def save_layout(layout: Layout, path: PathLike) -> None:
    """Write a layout as JSON or TOML, by the file's suffix."""
    if one_of("layout file type", Path(path).suffix.lower(), (".json", ".toml")) == ".json":
        write_json(path, _file_values(layout))
    else:
        write_file(path, to_toml(layout))
