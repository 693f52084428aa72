"""ROS maps, by the rules of Nav2's map server."""

import math
import struct
import zlib

import numpy as np
import pytest
from PIL import Image
from support import ROOT

from dacbf_gym import InputError, load_layout
from dacbf_gym.geometry import grid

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
        ({"mode": "raw"}, "..#?????"),
    ],
)
def test_modes_and_thresholds(tmp_path, keys, expected):
    assert kinds(write(tmp_path, **keys)) == expected


def test_kinds_of_image(tmp_path):
    for pixels in (
        np.dstack([GREYS] * 3),
        GREYS.astype(np.uint16) * 257,
        Image.fromarray(GREYS).convert("P"),
        b"P2\n# by hand\n8 1\n100\n0 5 20 40 41 79 80 100\n",
    ):
        assert kinds(write(tmp_path, pixels)) == "####??.."
    assert (
        kinds(write(tmp_path, np.uint8([[(0, 255, 0), (255, 255, 0), (255, 255, 120)]]))) == "#?."
    )
    assert kinds(write(tmp_path, np.uint8([[(0, 0), (255, 254), (255, 255), (0, 255)]]))) == "??.#"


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
def test_published_maps():
    layouts = {path.parent.name: load_layout(path) for path in MAPS.glob("*/*.yaml")}
    assert len(layouts) == 6 and layouts["nav2_warehouse"].grid.blocked.shape == (1674, 1006)
    for name, image, lightest_obstacle in (("turtlebot3", "map", 205), ("nav2_depot", "depot", 0)):
        grey = np.asarray(Image.open(MAPS / name / f"{image}.pgm"))
        assert np.array_equal(layouts[name].grid.blocked[::-1], grey <= lightest_obstacle)
