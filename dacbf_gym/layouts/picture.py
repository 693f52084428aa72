"""A layout drawn to scale with Matplotlib, for reports and for `dacbf layout`."""

import math
import warnings
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PatchCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch, PathPatch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D
from numpy.typing import NDArray

from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import InputError
from dacbf_gym.files.figures import COLOURS, figure_file
from dacbf_gym.files.storage import PathLike
from dacbf_gym.geometry.grid import OccupancyGrid
from dacbf_gym.geometry.polygon import placed
from dacbf_gym.layouts import catalogue
from dacbf_gym.layouts.crowds import Crowd
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.paths import find_path
from dacbf_gym.layouts.people import People
from dacbf_gym.layouts.tasks import SPARE, DrawnTasks

_SOLID, _OUTLINE, _MARK, _REGION = "#c4c8ce", "#787e88", "#444444", "#d7efe6"
_PERSON, _WALKED = "#b08968", 10.0  # the seconds of their ways that a picture shows
_MOST_PIXELS = 2000  # along a side of an image
_MOST_OUTLINES = 100_000


def _cells(ax: Any, marked: NDArray[np.bool_], colour: str, place: Affine2D) -> None:
    """Colour the marked cells. In a large table, one marked cell colours its whole block, so that
    no thin wall vanishes. `place` takes cells to metres."""
    step = math.ceil(max(marked.shape) / _MOST_PIXELS)
    for axis in (0, 1) if step > 1 else ():
        marked = np.logical_or.reduceat(marked, np.arange(0, marked.shape[axis], step), axis)
    palette = (255 * to_rgba_array([colour] * 2, np.array((0.0, 1.0)))).astype(np.uint8)
    extent = 0, step * marked.shape[1], 0, step * marked.shape[0]
    options = {"origin": "lower", "extent": extent, "interpolation": "nearest"}
    ax.imshow(palette[marked.astype(np.uint8)], transform=place + ax.transData, **options)


def _draw_grid(ax: Any, grid: OccupancyGrid) -> None:
    place = Affine2D().scale(grid.resolution).rotate(grid.origin[2]).translate(*grid.origin[:2])
    _cells(ax, grid.blocked, _SOLID, place)
    if grid.closed:  # a frame with the map as its hole
        inner = grid.corners()
        outer = inner.mean(axis=0) + 4.0 * np.ptp(inner, axis=0).max() * np.array(
            [(-1, -1), (-1, 1), (1, 1), (1, -1)]
        )
        rings = (Path(np.vstack([ring, ring[:1]]), closed=True) for ring in (outer, inner))
        ax.add_artist(
            PathPatch(Path.make_compound_path(*rings), color=_SOLID, linewidth=0.5, zorder=0)
        )
    if len(edges := grid.edges) <= _MOST_OUTLINES:  # as one line with breaks, which is much faster
        if grid.closed:  # without the outer side of the frame
            cells = grid.to_cells(edges[:, :2])
            edges = edges[
                ((cells > -0.5) & (cells < np.add(grid.blocked.shape[::-1], 0.5))).all(axis=1)
            ]
        points = np.column_stack([edges, np.full((len(edges), 2), np.nan)]).reshape(-1, 2)
        ax.plot(*points.T, color=_OUTLINE, linewidth=0.5, rasterized=True, zorder=1)


def _draw_people(ax: Any, people: People | Crowd, seconds: float) -> None:
    if isinstance(people, Crowd):  # the ways of a polite one depend on the robot
        people = people.recorded(0.1 if people.polite else seconds)
    ways = [path for _, path in people.paths(0.0, seconds)]
    ax.add_collection(LineCollection(ways, color=_PERSON, linewidth=0.5, alpha=0.6))
    discs = [Circle(path[0], radius) for radius, path in people.paths(0.0, 0.0)]
    ax.add_collection(PatchCollection(discs, color=_PERSON, alpha=0.6, linewidth=0))


def draw_layout(ax: Any, layout: Layout, seconds: float = _WALKED) -> None:
    """Obstacles, start and goal, to scale; and people at the start, with their ways for `seconds`."""
    if layout.people is not None:
        _draw_people(ax, layout.people, seconds)
    if layout.grid:
        _draw_grid(ax, layout.grid)
    ax.add_collection(
        PatchCollection([Circle((x, y), r) for x, y, r in layout.obstacles], color=_SOLID)
    )
    ax.add_collection(
        PolyCollection(layout.polygons, facecolor=_SOLID, edgecolor=_OUTLINE, linewidth=0.5)
    )
    ax.add_collection(LineCollection(layout.walls.reshape(-1, 2, 2), color=_OUTLINE, linewidth=1.5))
    if layout.has_task:
        goal = layout.goal[0], layout.goal[1]
        ax.add_patch(Circle(goal, layout.goal_tolerance, fill=False, color=_MARK))
        ax.plot(*layout.start[:2], "o", color=_MARK, markersize=4)
    x_min, x_max, y_min, y_max = layout.extent()
    ax.set(xlim=(x_min, x_max), ylim=(y_min, y_max), aspect="equal", xlabel="x (m)", ylabel="y (m)")


def _contents(layout: Layout) -> str:
    counts = {"disc": layout.obstacles, "wall": layout.walls, "polygon": layout.polygons}
    parts = [f"{len(v):,} {kind}{'s' * (len(v) > 1)}" for kind, v in counts.items() if len(v)]
    if layout.people is not None:
        parts.append(f"{len(layout.people):,} {'person' if len(layout.people) == 1 else 'people'}")
    if grid := layout.grid:
        rows, columns = grid.blocked.shape
        parts.append(f"{columns:,} × {rows:,} cells of {100 * grid.resolution:g} cm")
    return ", ".join(parts) or "no obstacles"


def save_picture(layout: Layout, path: PathLike, robot: Robot, seed: int = 0) -> None:
    """Draw the layout with the robot at its start and a way to its goal. A world without a task
    shows where tasks are drawn, and that of `seed`."""
    x_min, x_max, y_min, y_max = layout.extent()
    shape = min(max((y_max - y_min) / (x_max - x_min), 0.3), 1.4)
    with figure_file(path, panel=(9.0, 8.5 * shape + 0.9)) as axes:
        ax, task = axes[0, 0], "its task"
        legend: list[Any] = [Patch(facecolor=_SOLID, edgecolor=_OUTLINE, label="obstacle")]
        if layout.people is not None:
            legend.append(Patch(color=_PERSON, label=f"person, and their next {_WALKED:g} s"))
        tasks = None
        if not layout.has_task:
            try:
                tasks = catalogue.resolve_layout(layout, robot)
                rng = np.random.default_rng(seed)
                layout, task = catalogue.draw_layout(tasks, rng), f"the task of seed {seed}"
            except InputError as error:
                warnings.warn(str(error), stacklevel=1)
            if isinstance(tasks, DrawnTasks):
                nodes = tasks.roadmap.lattice
                place = (
                    Affine2D().translate(-0.5, -0.5).scale(nodes.cell).translate(nodes.x, nodes.y)
                )
                _cells(ax, tasks.roadmap.region.T, _REGION, place)
                legend.append(Patch(color=_REGION, label="where tasks are drawn"))
        draw_layout(ax, layout)
        if layout.has_task:
            x, y, theta, _ = layout.start
            nose = x + robot.box[1] * math.cos(theta), y + robot.box[1] * math.sin(theta)
            if robot.footprint is None:
                ax.add_patch(Circle((x, y), robot.radius, color=COLOURS[0], zorder=3))
            else:
                ax.fill(*placed(robot.footprint, layout.start).T, color=COLOURS[0], zorder=3)
            ax.plot((x, nose[0]), (y, nose[1]), color="white", linewidth=1, zorder=4)
            ways = (
                find_path(layout, radius, 0.35)
                for radius in (robot.radius + SPARE, robot.half_width)
            )
            way = next((way for way in ways if way is not None), np.empty((0, 2)))
            label = f"{'a' if len(way) else 'there is no'} way for {task}"
            name = "robot" if robot.footprint else f"robot of radius {robot.radius:g} m"
            mark: dict[str, Any] = {"marker": "o", "linestyle": ""}
            legend += [
                Line2D([], [], color=COLOURS[0], label=name, **mark),
                Line2D([], [], color=_MARK, fillstyle="none", label="goal", **mark),
                *ax.plot(*way.T, color=COLOURS[1], linewidth=1.2, label=label),
            ]
        ax.set_title(f"{layout.name}: {_contents(layout)}")
        ax.figure.legend(handles=legend, loc="outside lower center", ncols=5)
