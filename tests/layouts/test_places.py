"""Clearance, paths, drawn tasks and the families with walls, judged by Shapely."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from dacbf_gym import (
    InputError,
    Layout,
    LayoutFamily,
    OccupancyGrid,
    Robot,
    load_layout,
    save_layout,
)
from dacbf_gym.layouts.catalogue import resolve_layout
from dacbf_gym.layouts.lattice import MOVES, Lattice, cheapest_path
from dacbf_gym.layouts.paths import find_path
from dacbf_gym.layouts.tasks import DrawnTasks

SEEDS = st.integers(0, 10**6)


def solid(layout):
    """Walls, polygons and blocked cells as one geometry."""
    parts = [
        *shapely.linestrings(layout.walls.reshape(-1, 2, 2)),
        *map(shapely.Polygon, layout.polygons),
    ]
    if grid := layout.grid:
        rows, columns = np.nonzero(grid.blocked)
        cells = shapely.union_all(shapely.box(columns, rows, columns + 1, rows + 1))
        if grid.closed:
            cells |= shapely.box(-999, -999, 999, 999) - shapely.box(
                0, 0, *grid.blocked.shape[::-1]
            )
        cells = shapely.affinity.scale(cells, grid.resolution, grid.resolution, origin=(0, 0))
        cells = shapely.affinity.rotate(cells, grid.origin[2], (0, 0), use_radians=True)
        parts.append(shapely.affinity.translate(cells, *grid.origin[:2]))
    return shapely.GeometryCollection(parts)


def jumble(seed):
    rng = np.random.default_rng(seed)
    grid = OccupancyGrid(
        rng.random((25, 30)) < 0.02, 0.4, (-1, -2, rng.uniform(-0.4, 0.4)), bool(seed % 2)
    )
    hook = np.array([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (0, 1)]) + rng.uniform(0, 6, 2)
    return Layout(walls=rng.uniform(0, 9, (2, 4)), polygons=[hook], grid=grid)


def two_rooms(door, **task):
    """6 × 4 m and 3 × 4 m, joined by a door in a wall with no thickness."""
    outer = [(0, 0, 9, 0), (9, 0, 9, 4), (9, 4, 0, 4), (0, 4, 0, 0)]
    return Layout(walls=[*outer, (6, 0, 6, 1), (6, 1 + door, 6, 4)], **task)


@settings(max_examples=10)
@given(SEEDS)
def test_clearance_is_exact(seed):
    layout, lattice = jumble(seed), Lattice(-20.013, -20.07, 0.31, (150, 150))
    points = lattice.points(np.arange(150**2))
    truth = shapely.distance(solid(layout), shapely.points(points[::7]))
    room = lattice.clearance(layout, 0.4, 1.0).ravel()[::7]
    assert room == pytest.approx(np.minimum(truth, 1.4) - 0.4, abs=1e-5)
    ours = np.array([layout.clearance(*point) for point in points[::7][::9]])
    assert ours.clip(0.0) == pytest.approx(truth[::9], abs=1e-9)


@settings(max_examples=20)
@given(SEEDS)
def test_the_search_finds_the_cheapest_path(seed):
    rng = np.random.default_rng(seed)
    price = np.float32(np.where(rng.random((20, 15)) < 0.6, np.inf, rng.uniform(1, 9, (20, 15))))
    source, target = rng.choice(np.flatnonzero(np.isfinite(price)), 2)
    edges = [
        (
            (price[i, j] + price[i + di, j + dj]) / 2 * np.hypot(di, dj),
            15 * i + j,
            15 * (i + di) + j + dj,
        )
        for i, j in np.ndindex(20, 15)
        for di, dj in MOVES
        if i + di < 20 and 0 <= j + dj < 15
    ]
    costs, *ends = zip(*edges, strict=True)
    graph = coo_array((costs, ends), (300, 300)).toarray()
    nodes = cheapest_path(price, int(source), np.array([target]))
    found = np.inf if nodes is None else (graph + graph.T)[nodes[:-1], nodes[1:]].sum()
    assert found == pytest.approx(dijkstra(graph, False, source)[target], rel=1e-5)


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([0.1, 0.3]))
def test_drawn_tasks_have_a_way_that_keeps_clear(seed, radius):
    tasks = resolve_layout(jumble(seed), Robot(radius=radius))
    task = tasks(np.random.default_rng(seed))
    assert task == tasks(np.random.default_rng(seed)) and task.index is tasks.world.index
    way = shapely.LineString([task.start[:2], *find_path(task, radius + 0.05, 0.35)])
    assert way.distance(solid(task)) > radius + 0.04 and task.time_limit > 2 * way.length


@pytest.mark.filterwarnings("ignore:.*several large regions")
def test_tasks_cross_a_door_only_if_the_robot_fits():
    world = two_rooms(0.8)
    for radius, crosses in ((0.3, True), (0.4, False)):
        tasks, rng = DrawnTasks(world, Robot(radius=radius)), np.random.default_rng(0)
        xs = np.array([(task.start[0], task.goal[0]) for task in (tasks(rng) for _ in range(40))])
        assert (xs.max() > 6) == crosses and xs.min() < 1.5
    with pytest.raises(InputError, match=r"no room .* radius 3"):
        DrawnTasks(Layout(grid=OccupancyGrid(np.zeros((4, 4), bool), 1.0)), Robot(radius=3))


def test_routes_fit_the_robots_speed():
    hall = Layout(grid=OccupancyGrid(np.zeros((2, 100), bool), 1.0))
    for options, longest in (({}, 24), ({"robot": Robot(v_max=0.25)}, 6), ({"longest": 60}, 60)):
        tasks, rng = DrawnTasks(hall, **options), np.random.default_rng(0)
        lengths = [abs(task.start[0] - task.goal[0]) for task in (tasks(rng) for _ in range(60))]
        assert min(lengths) > 2 and 0.8 * longest < max(lengths) < longest + 0.6


@pytest.mark.parametrize(("radius", "cell"), [(0.3, 0.05), (0.001, 0.05), (0.3, 2.0)])
def test_no_path_leads_through_a_thin_wall(radius, cell):
    task = {"start": (5.99, 3), "goal": (8, 3)}
    assert find_path(two_rooms(0, **task), radius, 0.35, cell) is None
    assert find_path(two_rooms(1.5, start=(5, 3), goal=(8, 3)), radius, 0.35, cell) is not None


@pytest.mark.parametrize("name", ["rooms", "warehouse"])
@settings(max_examples=30)
@given(SEEDS, st.floats(0, 1), st.floats(0.05, 1))
def test_buildings_always_have_a_way(name, seed, density, radius):
    layout = LayoutFamily(name, density, radius)(np.random.default_rng(seed))
    assert layout == LayoutFamily(name, density, radius)(np.random.default_rng(seed))
    free = solid(layout).envelope - solid(layout).buffer(radius + 0.14)
    (region,) = shapely.get_parts(free)  # so every room can be reached
    assert region.contains(shapely.MultiPoint([layout.start[:2], layout.goal]))


def test_the_command_draws_and_converts(dacbf, tmp_path):
    save_layout(jumble(1), "a.json")
    assert dacbf("layout a.json --out a.toml")[0] == 0 and load_layout("a.toml") == jumble(1)
    assert dacbf("layout a.toml --out a.png")[0] == 0
    colours = {colour for _, colour in Image.open("a.png").convert("RGB").getcolors(10**6)}
    assert {(0xC4, 0xC8, 0xCE), (0xD7, 0xEF, 0xE6)} <= colours  # obstacles, and the tasks' region
    status, output = dacbf("layout a.toml --out a.gif")
    assert status == 2 and ".png" in output
