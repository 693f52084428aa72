import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from dacbf_gym import InputError, Obstacles, OccupancyGrid
from dacbf_gym.geometry import shapes
from dacbf_gym.geometry.index import build_index
from dacbf_gym.geometry.near import NearShape, depth_at, find_near, squared_distance_to_path
from dacbf_gym.geometry.rays import cast

seeds = st.integers(0, 10_000)


def scene(rng):
    """Obstacles, and the same for shapely. Every other scene has round numbers, and so many ties."""
    snap = np.round if rng.random() < 0.5 else np.asarray
    walls = snap(rng.uniform(-6, 6, (3, 4)))
    spokes = rng.uniform(1.5, 4, 7) * np.exp(2j * np.pi * np.arange(7) / 7)
    corners = snap(np.column_stack([spokes.real, spokes.imag]) + rng.uniform(-3, 3, 2))
    polygon = shapely.Polygon(corners[:: rng.choice([-1, 1])])
    if not polygon.is_valid:
        return scene(rng)
    lines = shapely.union_all([*shapely.linestrings(walls.reshape(-1, 2, 2)), polygon.exterior])
    return Obstacles(walls=walls, polygons=[polygon.exterior.coords]), lines, polygon, snap


def all_near(rows, x, y):
    near = NearShape.zeros(len(rows) + 1)
    return near[: find_near(rows, -1.0, (x, y, 0.0, 0.0), np.inf, near)]


@given(seeds)
def test_distances_to_a_path_are_shapelys(seed):
    rng = np.random.default_rng(seed)
    obstacles, lines, polygon, snap = scene(rng)
    rows, (x, y) = build_index(obstacles.rows)[0], snap(rng.uniform(-7, 7, 2))
    angle, length = snap(rng.uniform(0, 8)) * np.pi / 4, snap(rng.uniform(0, 4))
    cos, sin, near = np.cos(angle), np.sin(angle), all_near(rows, x, y)
    path, point = (
        shapely.LineString([(x, y), (x + length * cos, y + length * sin)]),
        shapely.Point(x, y),
    )
    least = min(squared_distance_to_path(each, x, y, cos, sin, length) for each in near)
    assert np.sqrt(least) == pytest.approx(lines.distance(path if length else point), abs=1e-8)
    assert shapes.gaps_to(rows, x, y).min() == pytest.approx(lines.distance(point), abs=1e-9)
    if lines.distance(point) > 1e-6:
        assert depth_at(rows, x, y) == shapes.winding(rows, x, y) == polygon.contains(point)


@given(seeds)
def test_rays_end_where_shapelys_do(seed):
    rng = np.random.default_rng(seed)
    obstacles, lines, _, _ = scene(rng)
    (x, y), first, step, ranges = rng.uniform(-7, 7, 2), rng.uniform(-7, 7), 0.41, np.full(15, 30.0)
    cast(all_near(build_index(obstacles.rows)[0], x, y), x, y, first, step, 1.0, ranges)
    for angle, found in zip(first + step * np.arange(15), ranges, strict=True):
        hit = shapely.LineString([(x, y), (x + 30 * np.cos(angle), y + 30 * np.sin(angle))]) & lines
        assert found == pytest.approx(30.0 if hit.is_empty else hit.distance(shapely.Point(x, y)))


@pytest.mark.parametrize("seed", range(6))
def test_the_index_of_a_map_finds_the_nearest_blocked_cell(seed):
    rng = np.random.default_rng(seed)
    grid = OccupancyGrid(rng.random((14, 19)) < 0.25, 0.7, (1.0, -2.0, seed))
    cells = np.argwhere(np.pad(grid.blocked, 1, constant_values=True)) - 1
    solid = shapely.union_all([shapely.box(j, i, j + 1, i + 1) for i, j in cells])
    rows, largest = build_index(shapes.segment_rows(grid.edges, shapes.EDGE))
    near = NearShape.zeros(len(rows) + 1)
    for place in rng.uniform(0, (19, 14), (12, 2)):
        (x, y), gap = grid.to_world(place), 0.7 * solid.boundary.distance(shapely.Point(place))
        found = near[: find_near(rows, largest, (x, y, 0.0, 0.0), gap + 0.5, near)]
        assert len(found) == (shapes.gaps_to(rows, x, y) <= gap + 0.5).sum() < len(rows) / 4
        assert np.hypot(found["ahead"], found["left"]).min() == pytest.approx(gap)
        assert shapes.winding(rows, x, y) == solid.contains(shapely.Point(place))


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"walls": [(0, 0, 1)]}, r"walls must have shape \(n, 4\)"),
        ({"walls": [(0, 0, 1, 1), (0, 0, 1, np.nan)]}, "row 1"),
        ({"polygons": [[(0, 0), (1, 1), (0, 0)]]}, r"polygons\[0\] needs at least three"),
        ({"polygons": [[(0, 0), (1, 1), (1, 0), (0, 1)]]}, "crosses or touches itself"),
        ({"polygons": [(0, 0), (1, 1), (1, 0)]}, r"polygons\[0\] must have shape"),
        ({"discs": [(0, 0, -1)]}, "radius must be positive"),
    ],
)
def test_bad_shapes_are_refused_by_name(parts, cause):
    with pytest.raises(InputError, match=cause):
        Obstacles(**parts)
