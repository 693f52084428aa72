"""The built-in layouts, and what `layout=` accepts."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import InputError, from_fields, one_of
from dacbf_gym.files.storage import PathLike, naming
from dacbf_gym.files.table import parse_number
from dacbf_gym.layouts.crossings import Crossings
from dacbf_gym.layouts.families import CROWDS, FAMILIES, LayoutFamily
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.layout_files import load_layout
from dacbf_gym.layouts.people import People
from dacbf_gym.layouts.scatter import scatter
from dacbf_gym.layouts.tasks import DrawnTasks

LayoutSource = Layout | Callable[[np.random.Generator], Layout]
LayoutLike = LayoutSource | PathLike | dict[str, Any]
_STORED = Path(__file__).parent / "stored"
_FIELD = Layout([], (0.0, 0.0), (12.0, 0.0), (-2.0, 14.0, -5.0, 5.0), name="random-16")


def random_16(rng: np.random.Generator) -> Layout:
    """Sixteen discs of radius 0.2 to 0.5 m, more than 0.7 m apart, between start and goal."""
    while len(discs := scatter(rng, 16, (1.5, -3.0, 0.2), (10.5, 3.0, 0.5), 0.7)) < 16:
        pass
    return _FIELD.with_valid_obstacles(discs)


def layout_names() -> list[str]:
    """Every name that `layout=` takes."""
    return [*sorted(path.stem for path in _STORED.glob("*.toml")), "random-16", *FAMILIES]


def is_built_in(name: str) -> bool:
    """Whether `name` is a built-in layout or a family, with or without a density."""
    return name in layout_names() or name.partition(":")[0] in FAMILIES


def resolve_layout(layout: LayoutLike, robot: Robot | None = None) -> LayoutSource:
    """A `Layout` with a task, or a function that draws one, from a name, a path or either of
    those. In a world without a task, tasks are drawn for `robot`."""
    source = find_layout(layout, robot)
    if isinstance(source, Layout) and not source.has_task:
        is_open = not (len(source.obstacles) or source.has_walls or source.bounds)
        kind = Crossings if is_open and isinstance(source.people, People) else DrawnTasks
        return kind(source, robot or Robot())
    return source


def has_people(source: LayoutSource) -> bool:
    """Whether its layouts are known to have people. Of a user's function, nothing is known."""
    if isinstance(source, LayoutFamily):
        return source.name in CROWDS
    return getattr(getattr(source, "world", source), "people", None) is not None


def find_layout(layout: LayoutLike, robot: Robot | None = None) -> LayoutSource:
    """The same, but a world without a task stays as it is."""
    if isinstance(layout, dict):  # from an env spec's JSON
        if {"obstacles", "walls", "polygons", "grid", "people"} & set(layout):
            return from_fields(Layout, "layout", layout)
        if "length" in layout:
            return from_fields(Crossings, "layout", layout)
        return from_fields(DrawnTasks if "world" in layout else LayoutFamily, "layout", layout)
    if isinstance(layout, Layout) or callable(layout):
        return layout
    if not isinstance(layout, str | os.PathLike):
        kind = type(layout).__name__
        raise InputError(f"layout must be a name, a path, a Layout or a function, got {kind}")
    name = os.fspath(layout)
    family, _, density = name.partition(":")
    if family in FAMILIES:
        with naming(f"layout {name!r}"):
            robot = robot or Robot()
            box = robot.box if robot.footprint else None
            return LayoutFamily(family, parse_number(density or "0.5"), robot.radius, box)
    if name == "random-16":
        return random_16
    if Path(name).suffix or (os.path.exists(name) and not is_built_in(name)):
        return load_layout(name)
    return load_layout(_STORED / f"{one_of('layout', name, layout_names())}.toml")


def draw_layout(source: LayoutSource, rng: np.random.Generator) -> Layout:
    """This episode's layout."""
    layout = source if isinstance(source, Layout) else source(rng)
    if not isinstance(layout, Layout):
        raise InputError(f"a layout function must return a Layout, got {type(layout).__name__}")
    return layout
