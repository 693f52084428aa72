"""Reading our own `robot.toml`, and the settings of Nav2 and move_base. docs/bodies.md has the keys."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dacbf_gym.files.document import known_keys, parse_document, unquoted
from dacbf_gym.files.errors import InputError, brief, number, one_of
from dacbf_gym.files.storage import PathLike, check_version, naming
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.geometry.polygon import checked_footprint

FORMAT_VERSION = 1
_YAML = (".yaml", ".yml")
_NAMES = {
    "v_max": ("max_vel_x", "vx_max", "v_linear_max", "desired_linear_vel", "max_linear_vel"),
    "v_min": ("min_vel_x", "vx_min"),
    "backwards": ("max_vel_x_backwards",),
    "sideways": ("max_vel_y", "vy_max"),
    "w_max": ("max_vel_theta", "wz_max", "max_rot_vel", "v_angular_max"),
    "turning_radius": ("min_turning_radius", "min_turning_r"),
    "wheelbase": ("wheelbase",),
}
"""What the controllers and local planners call each number."""
_MEANINGS = {
    "a_max": "the braking that the base manages, m/s²",
    "v_max": "its top speed, m/s",
    "w_max": "its largest turn rate, rad/s",
    "steer_rate": "how fast its steering turns, rad/s",
}


def read_robot(
    paths: tuple[PathLike, ...], values: dict[str, Any], defaults: dict[str, Any]
) -> tuple[dict[str, Any], str | None]:
    """The arguments of a `Robot`, with `values` in place of the files', and any warning of `defaults`."""
    path = paths[0]
    files = [file for each in paths for file in _files_at(Path(each))]
    ours = files[0].suffix.lower() == ".toml"
    if len(files) > 1 and any(file.suffix.lower() == ".toml" for file in files):
        raise InputError(f"{path}: a robot's TOML file stands alone; give no other file with it")
    documents = []
    for file in files:
        with naming(file):
            documents.append(parse_document(read_text(file, MEGABYTE), "toml" if ours else "yaml"))
    with naming(", ".join(map(str, paths))):
        found = (
            _from_toml(documents[0], defaults)
            if ours
            else _from_navigation(documents, values, defaults)
        )
        if values.keys() & {"radius", "footprint"}:
            found = {key: found[key] for key in found.keys() - {"radius", "footprint"}}
        found |= values
        if not found.keys() & {"radius", "footprint"}:
            hint = "" if ours else "; move_base keeps it with the costmap, so give that file too"
            raise InputError(f"there is no footprint and no radius{hint}")
    return found, _unmeasured(path, found, defaults, ours)


def _files_at(path: Path) -> list[Path]:
    if path.is_dir():
        files = sorted(file for file in path.iterdir() if file.suffix.lower() in _YAML)
        if not files:
            raise InputError(f"{path}: this folder has no YAML files")
        return files
    if path.suffix.lower() not in (".toml", *_YAML):
        raise InputError(
            f"{path}: a robot is a .toml or .yaml file, a folder of those, or settings such as radius=0.2"
        )
    return [path]


def _unmeasured(
    path: PathLike, found: dict[str, Any], defaults: dict[str, Any], ours: bool
) -> str | None:
    is_car = found.get("drive") == "car"
    lacking = [
        f"{key} ({meaning}; taken as {defaults[key] or 'unlimited'})"
        for key, meaning in _MEANINGS.items()
        if key not in found and (key != "steer_rate" or is_car)
    ]
    message = f"{path}: you must still measure and give {' and '.join(lacking)}."
    if not ours:
        message += " A planner's accelerations are settings, not physics, and were not read."
        message += f" The drive was taken to be {found['drive']}."
    if found.get("drive") == "omni" and not ours:
        message += " Its speeds in reverse and sideways were taken to be its v_max."
    if is_car and not ours:
        message += " Check that the footprint's origin is the middle of the rear axle."
    return message if lacking else None


def _corners(value: Any) -> Any:
    """From a list, or from the text of one, as Nav2 has it."""
    if isinstance(value, str):
        value = parse_document(f"it: {' '.join(value.split())}", "yaml")["it"]
    if not value:
        return None
    if not isinstance(value, list) or not all(isinstance(point, list) for point in value):
        raise InputError(f"must be a list of corners [x, y], got {brief(value)}")
    return [[number("a coordinate", unquoted(each)) for each in point] for point in value]


def _from_toml(document: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    found = known_keys(document, ("version", *defaults))
    check_version("robot", unquoted(found.pop("version", 1)), FORMAT_VERSION)
    for key, value in found.items():
        with naming(key):
            if key == "drive":
                found[key] = str(value).strip().lower()
            else:
                found[key] = _corners(value) if key == "footprint" else unquoted(value)
    if {"radius", "footprint"} <= found.keys():
        raise InputError("a robot has a radius or a footprint, not both")
    return {key: value for key, value in found.items() if value is not None}


def _tables(table: dict[Any, Any], where: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """This table and all within it, each with its path."""
    yield where, {str(key).strip().lower(): value for key, value in table.items()}
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _tables(value, f"{where}/{key}".lower())


def _shape(tables: list[tuple[str, dict[str, Any]]]) -> dict[str, Any]:
    """The local costmap's, as that is what the robot drives by. A footprint goes before a radius."""
    shapes: dict[bool, list[dict[str, Any]]] = {True: [], False: []}
    for where, table in tables:
        with naming("footprint"):
            value = table.get("footprint")
            corners = None if isinstance(value, dict) else _corners(value)
        if corners or "robot_radius" in table:
            shape = (
                {"footprint": checked_footprint(corners)}
                if corners
                else {"radius": _number(table, "robot_radius")}
            )
            shapes["local_costmap" in where].append(shape)
    found = shapes[True] or shapes[False]
    if any(shape != found[0] for shape in found):
        raise InputError("there are several different footprints; give the files of one robot")
    return found[0] if found else {}


def _number(table: dict[str, Any], key: str) -> float:
    with naming(key):
        return number("it", unquoted(table[key]))


def _speeds(tables: list[tuple[str, dict[str, Any]]]) -> dict[str, float]:
    """The widest that any controller allows, unless a velocity smoother has the last word."""
    found: dict[str, float] = {}
    for meaning, names in _NAMES.items():
        given = [_number(table, name) for _, table in tables for name in names if name in table]
        if given:
            found[meaning] = min(given) if meaning in ("v_min", "turning_radius") else max(given)
    if "backwards" in found:
        found["v_min"] = -abs(found["backwards"])
    for where, table in tables:
        for key, names in (
            ("max_velocity", ("v_max", "sideways", "w_max")),
            ("min_velocity", ("v_min",)),
        ):
            if "smoother" in where and key in table:
                if not isinstance(table[key], list) or len(table[key]) != 3:
                    raise InputError(f"{key} must be [x, y, theta], got {brief(table[key])}")
                for name, value in zip(names, table[key], strict=False):
                    found[name] = _number({key: value}, key)
    return found


def _drive(tables: list[tuple[str, dict[str, Any]]], speeds: dict[str, float]) -> str:
    """MPPI names it, and ignores the limits that belong to other drives."""
    for _, table in tables:
        if isinstance(model := table.get("motion_model"), str):
            kinds = {"diffdrive": "differential", "omni": "omni", "ackermann": "car"}
            return kinds[one_of("motion_model", model.lower().replace("_", ""), kinds)]
    if speeds.get("turning_radius", 0.0) > 0.0:
        return "car"
    held = any(str(table.get("differential_drive")).lower() == "true" for _, table in tables)
    held |= any(str(table.get("holonomic_robot")).lower() == "false" for _, table in tables)
    return "omni" if speeds.get("sideways", 0.0) > 0.0 and not held else "differential"


def _from_navigation(
    documents: list[dict[str, Any]], given: dict[str, Any], defaults: dict[str, Any]
) -> dict[str, Any]:
    tables = [each for document in documents for each in _tables(document)]
    speeds = _speeds(tables)
    found = {} if given.keys() & {"radius", "footprint"} else _shape(tables)
    found |= {key: speeds[key] for key in ("v_max", "w_max") if key in speeds}
    found["drive"] = given.get("drive") or _drive(tables, speeds)
    top = number("robot v_max", (defaults | found | given)["v_max"])
    found["v_min"] = max(min(speeds.get("v_min", 0.0), 0.0), -abs(top))
    if found["drive"] == "car" and (wheelbase := given.get("wheelbase", speeds.get("wheelbase"))):
        found["wheelbase"] = wheelbase = number("robot wheelbase", wheelbase)
        if speeds.get("turning_radius", 0.0) > 0.0:
            found["steer_max"] = math.atan(wheelbase / speeds["turning_radius"])
    return found
