import numpy as np
import pytest
import shapely

from dacbf_gym import Layout, OccupancyGrid, Robot, Scan
from dacbf_gym.viewer import drawing, walls


def test_each_pixel_shows_what_is_there():
    corners, wall = [(-2, -1), (1, -1.5), (0, 0), (1, 2.013)], [(2, -2), (3, 1)]
    layout, scale = Layout(walls=[wall], polygons=[corners]), 80.0
    shape = shapely.GeometryCollection([shapely.Polygon(corners), shapely.LineString(wall)])
    tiles = walls.tiles_in_view(layout, scale, 0.3, (-300, -200), (600, 400))
    for pixels, (left, top) in tiles:
        rows, columns = np.mgrid[: walls.TILE : 5, : walls.TILE : 5]
        points = shapely.points((columns + left - 299.5) / scale, (199.5 - rows - top) / scale)
        gap = shapely.distance(shape, points)
        kinds = np.select(
            [gap == 0, gap < 0.02, gap < 0.3], [walls.SOLID, walls.OUTLINE, walls.MARGIN]
        )
        assert (pixels[::5, ::5] != kinds).sum() <= 1
    assert len(tiles) == 8


@pytest.mark.parametrize("x", [50.0, 150.0])
def test_the_view_follows_the_robot_over_a_large_map(x):
    blocked = np.zeros((200, 200), bool)
    blocked[101:104, 45:55] = True  # just above the first place
    layout = Layout(start=(9, 9), goal=(20, 20), grid=OccupancyGrid(blocked, 1.0))
    frame = drawing.to_array(drawing.draw(drawing.Scene(layout, Robot(), np.array([x, 100, 0, 0]))))
    assert tuple(frame[275, 372]) == drawing.BLUE
    assert (tuple(frame[180, 376]) == drawing.WHITE) == (x > 100)


def test_a_scan_is_drawn_where_it_was_taken():
    layout, state = Layout([], (0, 0), (-4, -4), (-5, 5, -5, 5)), np.array([0, 0, np.pi / 2, 0])
    scene = drawing.Scene(
        layout, Robot(), state, scan=(Scan([3.0] * 21, -0.5, 0.05, 0.1, 9), state)
    )
    frame = drawing.to_array(drawing.draw(scene))  # 50.4 pixels to a metre, around (376, 280)
    colours = [tuple(frame[280 - round(50.4 * y), 376]) for y in (-2, 2, 3, 4)]
    assert colours[:2] + colours[3:] == [drawing.WHITE, drawing.SEEN, drawing.WHITE]
    assert colours[2] == pytest.approx(drawing.PURPLE, abs=30)
