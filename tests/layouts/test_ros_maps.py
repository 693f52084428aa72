"""ROS maps, by the rules of Nav2's map server."""

import math
import re
import struct
import zlib

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support import ROOT

from dacbf_gym import InputError, Layout, Robot, load_layout
from dacbf_gym.geometry import grid
from dacbf_gym.layouts.tasks import DrawnTasks

MAPS = ROOT.parent / "shared" / "maps"
KEYS = {"image": "a.png", "resolution": 0.5, "origin": [0, 0, 0], "negate": 0}
KEYS |= {"occupied_thresh": 0.6, "free_thresh": 0.2}
GREYS = np.uint8([[0, 15, 50, 102, 103, 203, 204, 255]])  # 102 and 204 lie on the thresholds


def write(folder, pixels=GREYS, **keys):
    keys = {key: value for key, value in (KEYS | keys).items() if value is not None}
    if isinstance(pixels, bytes):
        (folder / "a.png").write_bytes(pixels)
    else:
        image = pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)
        image.save(folder / ("a.pgm" if keys.get("image") == "a.pgm" else "a.png"))
    (folder / "map.yaml").write_text("".join(f"{key}: {value}\n" for key, value in keys.items()))
    return folder / "map.yaml"


def kinds(path):
    """The first row: # is an obstacle, ? is unknown, and . is free."""
    careful, bold = (load_layout(path, unknown=u).grid.blocked[0] for u in ("obstacle", "free"))
    return "".join("#" if b else "?" if a else "." for a, b in zip(careful, bold, strict=True))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, "####??.."),
        ({"image": "a.pgm", "mode": "Trinary", "elevation_image": "b.png"}, "####??.."),
        ({"negate": 1}, "...??###"),
        ({"negate": "true"}, "...??###"),
        ({"mode": "scale"}, "######.."),
        ({"mode": "raw"}, ".##?????"),
    ],
)
def test_modes_and_thresholds(tmp_path, keys, expected):
    assert kinds(write(tmp_path, **keys)) == expected


def test_kinds_of_image(tmp_path):
    for pixels in (
        np.dstack([GREYS] * 3),
        GREYS.astype(np.uint16) * 257,
        Image.fromarray(GREYS).convert("P"),
    ):
        assert kinds(write(tmp_path, pixels)) == "####??.."
    assert kinds(write(tmp_path, np.uint8([[(0, 0), (255, 254), (255, 255), (0, 255)]]))) == "??.#"


def test_colours_and_unusual_maxima(tmp_path):
    # GraphicsMagick, which Nav2 reads images with, gives these the greys 149, 225, 29 and 239.
    colours = np.uint8([[(0, 255, 0), (255, 255, 0), (0, 0, 255), (255, 255, 120)]])
    with pytest.warns(UserWarning, match="luma.*read 2 of its cells otherwise"):
        assert kinds(write(tmp_path, colours)) == "?.#."
    values = [0, 5, 20, 40, 41, 79, 80, 100]
    for pixels in (
        b"P2\n# by hand\n8 1\n100\n0 5 20 40 41 79 80 100\n",
        b"P5 8 1 100\n" + bytes(values),
        b"P5 8 1 1000\n" + np.array([10 * v for v in values], ">u2").tobytes(),
    ):
        with pytest.warns(UserWarning, match="unusual maximum 100"):
            assert kinds(write(tmp_path, pixels)) == "####??.."


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["trinary", "scale"])
def test_the_savers_grey_is_unknown_whatever_the_threshold(tmp_path, mode):
    path = write(tmp_path, np.uint8([[0, 205, 206, 254]]), free_thresh=0.25, mode=mode)
    assert kinds(path) == "#?.."
    with pytest.warns(UserWarning, match="free_thresh 0.25.*unknown=free"):
        assert load_layout(path).grid.blocked.tolist() == [[True, True, False, False]]


@pytest.mark.parametrize("yaw", ["nan", "-nan", ".nan", "'NaN'"])
def test_a_yaw_of_nan(tmp_path, yaw):
    with pytest.warns(UserWarning, match="yaw"):
        assert load_layout(write(tmp_path, origin=f"[1, 2, {yaw}]")).grid.origin == (1, 2, 0)


@pytest.mark.parametrize("image", ["/home/robot/maps/a.png", r"C:\maps\a.png", "~/maps/a.png"])
def test_another_computers_path(tmp_path, image):
    assert kinds(write(tmp_path, image=image)) == "####??.."


def masked(folder, pixels, options="", **keys):
    """A free map of 10 × 8 m under a mask."""
    (folder / "masks").mkdir(exist_ok=True)
    write(folder / "masks", np.uint8(pixels), **keys)
    path = write(folder, np.full((16, 20), 255, np.uint8))
    return load_layout(f"{path}:keepout=masks/map.yaml{options}").grid


@pytest.mark.filterwarnings("error")
def test_a_mask_forbids_only_what_it_has_as_occupied(tmp_path):
    blocked = masked(tmp_path, [[0, 150, 255]], origin=[2, 1, 0], resolution=1).blocked
    assert np.argwhere(blocked).tolist() == [[2, 4], [2, 5], [3, 4], [3, 5]]
    with pytest.warns(UserWarning, match="only a cost"):
        assert masked(tmp_path, [[0, 150]], mode="scale").blocked.sum() == 1
    with pytest.warns(UserWarning, match="forbids nothing"):
        masked(tmp_path, [[0]], origin=[50, 0, 0])
    with pytest.raises(InputError, match="beyond the map's edge"):
        masked(tmp_path, [[0, 0]], ",outside=free", origin=[9.5, 0, 0])


@settings(max_examples=20)
@given(st.floats(0.05, 1.3), st.floats(-3, 3), st.floats(3, 6))
def test_a_mask_on_another_lattice_loses_nothing(tmp_path_factory, side, yaw, x):
    keys = {"origin": [x, 4.1, f"{yaw:.17f}"], "resolution": side}
    blocked = masked(tmp_path_factory.getbasetemp(), [[255, 0]], **keys).blocked
    square = shapely.box(x + side, 4.1, x + 2 * side, 4.1 + side)
    square = shapely.affinity.rotate(square, yaw, (x, 4.1), use_radians=True)
    i, j = np.indices(blocked.shape) / 2
    cells = shapely.box(j, i, j + 0.5, i + 0.5)
    assert blocked[shapely.intersects(cells, square.buffer(-1e-3))].all()
    assert shapely.distance(cells[blocked], square).max() < 0.36


def circles(folder, *radii, gap=0.0):
    """Lines on white, 30 m across, with a gap of this width in the last."""
    x, y = np.meshgrid(*[np.arange(-14.95, 15, 0.1)] * 2)
    lines = [np.abs(np.hypot(x, y) - radius) < 0.12 for radius in radii]
    lines[-1] &= (np.abs(y) > gap / 2) | (x < 0)
    pixels = np.uint8(255 * ~np.any(lines, axis=0))
    return write(folder, pixels, resolution=0.1, origin=[-15, -15, 0])


def reach(layout, **options):
    """The least and the greatest distance from the origin at which tasks begin or end."""
    tasks, rng = DrawnTasks(layout, **options), np.random.default_rng(0)
    far = [
        math.hypot(*end[:2]) for t in (tasks(rng) for _ in range(20)) for end in (t.start, t.goal)
    ]
    return min(far), max(far)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gap", [0.0, 0.3])
def test_tasks_are_drawn_on_a_track_or_where_the_user_says(tmp_path, gap):
    path = circles(tmp_path, 8, 10.2, gap=gap)
    with pytest.warns(UserWarning, match="inside and outside") as caught:
        track = load_layout(path)
    assert reach(track) == pytest.approx((9.1, 9.1), abs=0.7)
    inside, outside = re.findall("'(:region=.*?)'", str(caught[0].message))
    assert load_layout(f"{path}{inside}") == track
    assert reach(load_layout(f"{path}{outside},unknown=free"))[0] > 10.2
    assert reach(load_layout(path, region=(0, 0)))[1] < 8
    assert load_layout(path, start=(0, 0), goal=(1, 1)).region is None
    with pytest.raises(InputError, match=r"no room .* at its region"):
        reach(track, robot=Robot(radius=1.2))


def test_the_outside_is_not_taken_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="way out of its walls"):
        load_layout(circles(tmp_path, 10, gap=1.0))
    stored = Layout(grid=load_layout(circles(tmp_path, 8, 10.2), region=(0, 0)).grid)
    with pytest.warns(UserWarning, match="several large regions") as caught:
        assert reach(stored)[0] > 10.2
    points = re.findall("region=(.*?),(.*?)'", str(caught[0].message))
    assert np.digitize(np.hypot(*np.float64(points).T), (8, 10.2)).tolist() == [2, 0, 1]


def test_the_origin_is_the_lower_left_corner_and_turns_the_map(tmp_path):
    pixels = np.full((4, 6), 255, np.uint8)
    pixels[0, 5] = 0  # x from 2.5 to 3 and y from 1.5 to 2, before the turn
    path = write(tmp_path, pixels, origin=[10, 20, math.pi / 2])
    layout = load_layout(f"{path}:outside=free", start=(9, 21), goal=(0, 0))
    assert layout.clearance(8.25, 22.75) == pytest.approx(-0.25)
    assert layout.clearance(11.5, 26.0) == pytest.approx(math.hypot(3, 3))
    assert load_layout(path).clearance(9.8, 21) == pytest.approx(0.2)
    with pytest.raises(InputError, match="goal is inside"):
        load_layout(path, start=(9, 21), goal=(0, 0))


def test_a_layouts_keys_are_not_dropped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match=r"\['obstacles'\] are ignored"):
        load_layout(write(tmp_path, obstacles=[[1, 1, 1]]))


def png_header(side):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(b"IDAT" + zlib.compress(bytes(99)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(({"pixels": png_header(n)}, "limit of 64,000,000 cells") for n in (8001, 10_000, 10**6)),
        ({"pixels": b"P5 99999 99999 255 x"}, "limit of 64,000,000 cells"),
        ({"pixels": b"P5 9 9 255 x"}, "cut short"),
        ({"pixels": png_header(100)}, "cut short"),
        ({"pixels": b"%!PS-Adobe-3.0"}, "not a PGM, PNG"),
        ({"image": "b.png"}, "b.png is not a file"),
        ({"image": "."}, "is not a file"),
        ({"resolution": 0}, "resolution: it must be above 0"),
        ({"resolution": 1e300}, "not a finite|within 1e8"),
        ({"resolution": None}, "needs the key resolution"),
        ({"origin": [0, 0]}, "origin: expected x, y, yaw"),
        ({"origin": "[0, .nan, 0]"}, "origin: .*finite"),
        ({"negate": 2}, "negate must be"),
        ({"free_thresh": 0.7}, "above occupied_thresh"),
        ({"occupied_thresh": 65}, "occupied_thresh: it must be at most 1"),
        ({"mode": "ternary"}, "did you mean 'trinary'"),
        ({"mdoe": "raw"}, "did you mean 'mode'"),
    ],
)
def test_mistakes_and_bombs(tmp_path, keys, message):
    with pytest.raises(InputError, match=f"map.yaml: .*({message})"):
        load_layout(write(tmp_path, **keys))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("unknown=maybe", "known: obstacle, free"),
        ("unkown=free", "did you mean 'unknown'"),
        ("unknown=free,outside", "expected option=value"),
        ("region=1", "region: expected x, y"),
        ("keepout=mask.pgm", "a mask's YAML file"),
        ("keepout=absent.yaml", "keepout absent.yaml: cannot be read"),
        ("height=1", "option for a Gazebo world"),
    ],
)
def test_mistaken_options(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        load_layout(f"{write(tmp_path)}:{options}")


def test_an_outline_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "MAX_EDGES", 100)
    with pytest.raises(InputError, match=r"map\.yaml: .*more than 100 straight"):
        load_layout(write(tmp_path, np.uint8(np.indices((20, 20)).sum(axis=0) % 2 * 255)))


@pytest.mark.skipif(not MAPS.is_dir(), reason="the maps are not in ../shared/maps")
@pytest.mark.filterwarnings("ignore:with free_thresh 0.25")
def test_published_maps():
    layouts = {path.parent.name: load_layout(path) for path in MAPS.glob("*/*.yaml")}
    assert len(layouts) == 6 and layouts["nav2_warehouse"].grid.blocked.shape == (1674, 1006)
    for name, image, lightest_obstacle in (
        ("turtlebot3", "map", 205),
        ("nav2_depot", "depot", 205),
    ):
        grey = np.asarray(Image.open(MAPS / name / f"{image}.pgm"))
        assert np.array_equal(layouts[name].grid.blocked[::-1], grey <= lightest_obstacle)
