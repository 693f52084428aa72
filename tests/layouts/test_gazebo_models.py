"""Boxes, heights, included models, and what must be left out."""

import math

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import ROOT

from dacbf_gym import InputError, load_layout
from dacbf_gym.layouts.sdf_includes import RESOURCE_PATHS

WORLDS = ROOT.parent / "shared" / "gazebo" / "worlds"
POST = "<cylinder><radius>0.2</radius><length>1</length></cylinder>"


@pytest.fixture(autouse=True)
def no_resource_paths(monkeypatch):
    for name in RESOURCE_PATHS:
        monkeypatch.delenv(name, raising=False)


def box(*size):
    return f"<box><size>{' '.join(map(str, size))}</size></box>"


def model(name, *shapes, pose="0 0 0 0 0 0", more="<static>1</static>"):
    parts = (
        f"<collision name='c{i}'><geometry>{s}</geometry></collision>" for i, s in enumerate(shapes)
    )
    return f"<model name='{name}'><pose>{pose}</pose>{more}<link name='l'>{''.join(parts)}</link></model>"


def include(uri, more=""):
    return f"<include><uri>{uri}</uri>{more}</include>"


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"<sdf version='1.8'>{text}</sdf>")
    return path


def load(folder, *parts, **options):
    return load_layout(
        put(folder / "worlds/a.world", f"<world>{''.join(parts)}</world>"), **options
    )


@settings(max_examples=25)
@given(st.tuples(*[st.floats(-3, 3)] * 3), st.tuples(*[st.floats(0.3, 2)] * 3))
def test_a_turned_box_blocks_where_it_is_below_the_robots_top(tmp_path_factory, angles, size):
    pose = " ".join(map(str, (1, 2, 0.4, *angles)))
    (corners,) = load(tmp_path_factory.getbasetemp(), model("b", box(*size), pose=pose)).polygons
    # Truth: cut each vertical line with the box's three pairs of faces.
    xy = np.random.default_rng(0).uniform(-2, 2, (2000, 2))
    turn = Rotation.from_euler("xyz", angles).as_matrix()
    ends = (np.multiply.outer((-0.5, 0.5), size)[:, None] - xy @ turn[:2]) / (turn[2] + 1e-30) + 0.4
    hit = ends.min(axis=0).max(axis=1).clip(0.01) < ends.max(axis=0).min(axis=1).clip(None, 0.5)
    assert hit.any()
    assert np.array_equal(shapely.contains_xy(shapely.Polygon(corners - (1, 2)), *xy.T), hit)


def test_heights(tmp_path):
    parts = [
        model("lintel", box(1, 1, 0.4), pose="0 0 2.2 0 0 0"),
        model("pipe", POST, pose="0 0 3 1.57 0 0"),
        model("slab", box(9, 9, 0.2), pose="0 0 -0.1 0 0 0"),
        model("kerb", box(1, 1, 0.04), pose="3 0 0.02 0 0 0"),
    ]
    assert [len(load(tmp_path, *parts, height=h).polygons) for h in (0.5, 2, 2.1)] == [1, 1, 2]
    upstairs = include("model://ground_plane", "<pose>0 0 1.9 0 0 0</pose>")
    with pytest.warns(UserWarning, match=r"\['kerb'\] are under the floor at z = 1.9"):
        assert load(tmp_path, parts[0], parts[3], upstairs).clearance(0, 0) == pytest.approx(-0.5)
    with pytest.raises(InputError, match=r"'pipe'.*tilted"):
        load(tmp_path, *parts, height=2.9)
    with pytest.warns(UserWarning, match="'ball'.*may fall"):
        load(tmp_path, model("ball", POST, pose="0 0 3 0 0 0", more=""))
    ball = model("ball", POST, pose="0 0 3 0 0 0", more="")
    with pytest.warns(UserWarning, match="'room::ball'.*may fall"):
        load(tmp_path, model("room", POST, more=ball))


def room(z):
    """Four walls around 8 × 8 m, a kerb and a lintel, which stand on the height z."""
    places = [(4, 0, 0), (-4, 0, 0), (0, 4, 1.5708), (0, -4, 1.5708)]
    return [
        *(model(f"w{x}{y}", box(0.1, 8, 2), pose=f"{x} {y} {z + 1} 0 0 {a}") for x, y, a in places),
        model("kerb", box(1, 1, 0.04), pose=f"3 0 {z + 0.02} 0 0 0"),
        model("lintel", box(1, 1, 0.2), pose=f"-3 0 {z + 0.65} 0 0 0"),
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("z", [-2, 0.05, 0.4])
@pytest.mark.parametrize("kind", ["box", "cylinder", "tiles"])
def test_a_floor_made_of_solids(tmp_path, kind, z):
    shape = {
        "box": box(20, 20, 0.1),
        "cylinder": "<cylinder><radius>6</radius><length>0.1</length></cylinder>",
        "tiles": box(2, 2, 0.1),
    }[kind]
    places = 2 * np.indices((4, 4)).reshape(2, -1).T - 3 if kind == "tiles" else [(0, 0)]
    floor = [model(f"f{x}{y}", shape, pose=f"{x} {y} {z - 0.05} 0 0 0") for x, y in places]
    roof = model("roof", box(8, 8, 0.1), pose=f"0 0 {z + 2.05} 0 0 0")
    layout = load(tmp_path, *floor, *room(z), roof)
    assert len(layout.polygons) == 5 and layout.clearance(-2, 0) == pytest.approx(1.95)


@pytest.mark.filterwarnings("error")
def test_a_slab_on_the_ground_is_a_floor_or_a_platform(tmp_path):
    ground = include("model://ground_plane")
    slab, stage = (model("slab", box(side, side, 0.2), pose="0 0 0.1 0 0 0") for side in (8, 3))
    with pytest.warns(UserWarning, match="taken for the floor.*floor=0.2"):
        assert load(tmp_path, ground, slab, *room(0.2)).clearance(0, 0) > 2
    assert load(tmp_path, ground, slab, *room(0.2), floor=0).clearance(0, 0) < 0
    for grounds in ([ground], []):
        with pytest.warns(UserWarning, match="taken for an obstacle.*floor=0.2"):
            assert load(tmp_path, *grounds, stage, *room(0)).clearance(0, 0) < 0
    path = put(tmp_path / "b.world", f"<world>{ground}{stage}{room(0)[0]}</world>")
    assert load_layout(f"{path}:floor=0.2").clearance(0, 0) == pytest.approx(3.95)
    table = model("table", box(3, 3, 0.05), pose="0 0 0.4 0 0 0")
    assert load(tmp_path, ground, table).clearance(0, 0) < 0


def block(name, size, top, x=0, y=0):
    return model(name, box(*size), pose=f"{x} {y} {top - size[2] / 2} 0 0 0")


GROUND = include("model://ground_plane")
WIDE = 20, 20, 0.1
FLOORS = {  # its solids; the height on which a crate stands, if any; whether (0, 0) is free
    "strip": ([block("f", (20, 2, 0.1), 0.05)], 0.05, True, None),
    "bend": (
        [block("f", (20, 3, 0.1), 0.05), block("g", (3, 20, 0.1), 0.05, 9, 9)],
        0.05,
        True,
        None,
    ),
    "thick": ([block("f", (20, 20, 5), 0.5)], 0.5, True, "taken for the floor"),
    "cellar": ([block("f", WIDE, -3), block("g", WIDE, 0)], 0, True, "under the floor"),
    "two layers": ([block("f", WIDE, -0.45), block("g", WIDE, 0)], 0, True, "under the floor"),
    "high on a plane": ([GROUND, block("f", (20, 20, 1), 0.5)], 0.5, False, "for an obstacle"),
    "lone step": ([GROUND, block("f", (3, 3, 0.4), 0.4)], None, False, "for an obstacle"),
    "lone step, no plane": ([block("f", (3, 3, 0.4), 0.4)], None, True, "taken for the floor"),
    "houses": ([block("f", (5, 5, 3), 3), block("g", (2, 2, 5), 5, 1)], None, False, None),
}


@pytest.mark.parametrize("kind", FLOORS)
def test_no_floor_blocks_and_no_obstacle_goes_in_silence(tmp_path, recwarn, kind):
    solids, z, is_free, warning = FLOORS[kind]
    crate = [] if z is None else [block("crate", (1, 1, 0.4), z + 0.4, x=3)]
    layout = load(tmp_path, *solids, *crate)
    assert (layout.clearance(0, 0) > 0) == is_free and (z is None or layout.clearance(3, 0) < 0)
    assert [warning in str(caught.message) for caught in recwarn] == [True] * bool(warning)


def test_a_ceiling_is_no_floor(tmp_path):
    for ceiling in (
        model("roof", "<plane><normal>0 0 -1</normal></plane>", pose="0 0 3 0 0 0"),
        include("model://ground_plane", f"<pose>0 0 3 {math.pi} 0 0</pose>"),
    ):
        assert load(tmp_path, model("post", POST), ceiling).obstacles.tolist() == [[0, 0, 0.2]]


def test_a_ground_plane_of_the_users_own_is_read(tmp_path):
    put(tmp_path / "models/ground_plane/model.sdf", model("ground", "<plane/>", box(1, 1, 1)))
    assert len(load(tmp_path, include("model://ground_plane")).polygons) == 1


def test_a_saved_pose_of_a_merged_link_is_not_passed_over(tmp_path):
    put(tmp_path / "models/post/model.sdf", model("post", POST))
    outer = "<model name='o'><include merge='true'><uri>model://post</uri></include></model>"
    assert load(tmp_path, outer).obstacles.tolist() == [[0, 0, 0.2]]
    link = "<link name='l'><pose>5 5 0 0 0 0</pose></link>"
    with pytest.raises(InputError, match="<include> merges"):
        load(tmp_path, outer, f"<state><model name='o'>{link}</model></state>")


@pytest.mark.filterwarnings("error")
def test_leaving_one_thing_out_takes_no_other_in_silence(tmp_path):
    named_as_a_link = model("l", "<mesh/>")
    assert len(load(tmp_path, named_as_a_link, model("post", POST), leave_out="l").obstacles) == 1
    assert not len(load(tmp_path, model("post", POST), leave_out="post::l").obstacles)

    put(tmp_path / "models/post/model.sdf", model("post", POST))
    files = [include(f"model://{name}/model.sdf") for name in ("post", "absent")]
    with pytest.raises(InputError, match="leave_out=absent'"):
        load(tmp_path, *files)
    assert len(load(tmp_path, *files, leave_out="absent").obstacles) == 1

    namesakes = model("post", "<mesh/>"), model("room", more=files[0])
    with pytest.warns(UserWarning, match=r"2 things: \['post', 'room::post'\]"):
        load(tmp_path, *namesakes, leave_out="post")


def test_includes_compose_and_override(tmp_path):
    put(tmp_path / "models/post/new.sdf", model("post", POST, pose="1 0 0 0 0 0"))
    listed = "<sdf version='1.4'>old.sdf</sdf><sdf version='1.10'>new.sdf</sdf>"
    (tmp_path / "models/post/model.config").write_text(f"<model>{listed}</model>")
    second = include("../post", "<name>b</name><pose>0 3 0 0 0 0</pose>")
    put(tmp_path / "models/pair/model.sdf", model("pair", more=include("model://post") + second))
    layout = load(tmp_path, include("model://pair", f"<pose>5 5 0 0 0 {math.pi / 2}</pose>"))
    assert layout.obstacles == pytest.approx(np.array([(5, 6, 0.2), (2, 5, 0.2)]))
    assert not layout.has_task


@pytest.mark.parametrize("variable", RESOURCE_PATHS)
def test_resource_paths_come_first(tmp_path, monkeypatch, variable):
    put(tmp_path / "worlds/post/model.sdf", model("post", POST))
    put(tmp_path / "elsewhere/post/model.sdf", model("post", POST, pose="7 0 0 0 0 0"))
    assert load(tmp_path, include("model://post")).obstacles[0, 0] == 0
    monkeypatch.setenv(variable, str(tmp_path / "elsewhere"))
    assert load(tmp_path, include("model://post")).obstacles[0, 0] == 7


def test_circles_and_bombs(tmp_path):
    for name, other in ("ab", "ba"):
        put(tmp_path / f"models/{name}/model.sdf", model(name, more=include(f"model://{other}")))
    with pytest.raises(InputError, match=r"circle: .*a.model.sdf includes .*b.model.sdf includes"):
        load(tmp_path, include("model://a"))
    for level in range(9):
        inner = (include(f"model://m{level + 1}", f"<name>n{i}</name>") for i in range(9))
        put(tmp_path / f"models/m{level}/model.sdf", model("m", more="".join(inner)))
    put(tmp_path / "models/m9/model.sdf", model("m", more="<a/>" * 9999))
    with pytest.raises(InputError, match="unfolds into more than the limit"):
        load(tmp_path, include("model://m0"))


def test_one_message_names_all_that_must_be_left_out(tmp_path):
    put(tmp_path / "models/post/model.sdf", model("post", POST))
    parts = [
        model("statue", "<mesh/>"),
        model("fountain", POST, "<mesh/>", pose="4 0 0 0 0 0"),
        include("model://post", "<name>walker</name><plugin name='p' filename='libp.so'/>"),
        include("https://models.invalid/Chair"),
        include("model://absent"),
        "<actor name='guest'/><plugin name='wind' filename='libw.so'/>",
    ]
    with pytest.raises(InputError, match="never fetched") as refusal:
        load(tmp_path, *parts)
    option = str(refusal.value).split("add '")[1].split("'")[0]
    expected = {"statue", "fountain::l::c1", "walker", "Chair", "absent", "guest", "wind"}
    assert set(option.removeprefix(":leave_out=").split("+")) == expected
    assert load_layout(f"{tmp_path}/worlds/a.world{option}").obstacles.tolist() == [[4, 0, 0.2]]
    assert not len(load(tmp_path, *parts[:2], leave_out=["stat*", "fountain"]).obstacles)
    with pytest.raises(InputError, match="did you mean 'statue'"):
        load(tmp_path, *parts, leave_out="statu")


@pytest.mark.skipif(not WORLDS.is_dir(), reason="the worlds are not in ../shared/gazebo")
def test_turtlebot3_worlds():
    arena = load_layout(WORLDS / "turtlebot3_dqn_stage2.world")
    assert arena.clearance(2, 0) == pytest.approx(0.35, abs=1e-4) and len(arena.obstacles) == 4
    with pytest.raises(InputError, match="leave_out=obstacle1\\+obstacle2"):
        load_layout(WORLDS / "turtlebot3_dqn_stage4.world")
    house = f"{WORLDS}/turtlebot3_house.world:leave_out=Mailbox+first_2015*+table_marble"
    under_a_lintel = 6.22, -0.18
    assert load_layout(house).clearance(*under_a_lintel) > 0.3
    assert load_layout(house, height=2.4).clearance(*under_a_lintel) < 0
