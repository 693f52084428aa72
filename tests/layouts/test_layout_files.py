import json
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, read_rows

from dacbf_gym import Layout, OccupancyGrid, load_layout, save_layout
from dacbf_gym.cli import common
from dacbf_gym.harness.report.tables import TextTable

DISCS = [[3.0, 0.25, 0.4], [5.5, -1.0, 0.5]]
TASK = {"start": (0, 0), "goal": (8, 0)}
CSV = "x,y,radius\n3,0.25,0.4\n5.5,-1,0.5\n"
HEAD = "start = [0, 0]\ngoal = [8, 0]\n"
CYLINDER = "<geometry><cylinder><radius>0.2</radius></cylinder></geometry>"
BARN = ROOT.parent / "shared" / "barn"
needs_barn = pytest.mark.skipif(
    not BARN.is_dir(), reason="the BARN worlds are not in ../shared/barn"
)


def load(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_layout(tmp_path / name, **options)


def world(collision=CYLINDER, model="", link="", more=""):
    body = f"<model name='post'>{model}<link name='l'>{link}<collision>{collision}</collision></link></model>"
    return f"<sdf><world>{body}{more}</world></sdf>"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", CSV),
        ("a.CSV", CSV.encode("utf-8-sig")),
        ("a.csv", CSV.replace("\n", "\r\n").encode("utf-16")),
        ("a.csv", CSV.encode("utf-16-be")),
        ("a.csv", ("Entrepôt n°2\n\n" + CSV).encode("cp1252")),
        ("a.csv", CSV.replace(",", ";").replace(".", ",")),
        ("a.txt", "# " + CSV.replace(",", " ")),
        ("a.csv", CSV.replace(",", "\t") + "\t\t\n\n"),
        ("a.csv", 'Name, R ,X (m),Y\n"a, b","0,4","3","0,25"\n,,,\nc,0.5,5.5,-1\n'),
        (
            "a.toml",
            HEAD
            + "[[obstacles]]\nx = 3\ny = '0.25'\nr = 0.4\n[[obstacles]]\nX = 5.5\nY = -1\nRadius = 0.5",
        ),
        ("a.json", json.dumps({"Obstacles": DISCS}).encode("utf-16")),
        (
            "a.yaml",
            "obstacles:\n- [3, 25e-2, 0.4]\n- {x: 5.5, y: -1, r: 0.5, shape: circle}\nversion: 1",
        ),
    ],
)
def test_files_as_people_save_them(tmp_path, name, content):
    assert load(tmp_path, name, content, **TASK).obstacles.tolist() == DISCS


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)
)
BAD = [
    ("a.toml", HEAD + "obstacels = []", "did you mean 'obstacles'"),
    ("a.toml", HEAD + "obstacles = [[3, 0, -1]]", r"obstacles\[0\].*radius must be positive"),
    ("a.toml", HEAD + "obstacles = [[3, nan, 1]]", r"obstacles\[0\]: y must be finite"),
    ("a.toml", HEAD + "obstacles = [[3, true, 1]]", "y must be a number"),
    ("a.toml", HEAD + "obstacles = [[0, 0.1, 1]]", "start is inside"),
    ("a.toml", HEAD + "obstacles = []\nbounds = [-1, 5, -1, 1]", "goal .* outside the bounds"),
    ("a.toml", HEAD + "obstacles = [{shape = 'box', x = 1, y = 1}]", "'box' cannot be represented"),
    ("a.toml", HEAD + "version = 4\ndoors = []", "version 4 is newer"),
    ("a.toml", HEAD + "walls = [[1, 1, 2]]", r"walls\[0\]: expected x1, y1, x2, y2"),
    ("a.toml", HEAD + "polygons = [[[1, 1], [2, 2], [2, 1], [1, 2]]]", r"polygons\[0\] crosses"),
    ("a.toml", HEAD + "polygons = [[[1, 1], [2, true], [2, 1]]]", r"corners\[1\]: y must be a n"),
    ("a.toml", HEAD + "polygons = [[[-5, -5], [5, -5], [0, 5]]]", "start is inside a wall, a poly"),
    ("a.toml", HEAD + "grid = 'map.yaml'", "grid: expected a table"),
    ("a.toml", "start = [0, 0]\nwalls = [[1, 1, 2, 2]]", "no goal is given"),
    ("a.yaml", "world: {height: 8}\nrobot: {state: [1, 4, 0]}", "IR-SIM.*irsim_filter.py"),
    ("a.pgm", "P2 1 1 255 0", "give the map's YAML"),
    ("a.toml", HEAD + "obstacles = [[1, 2", "not valid TOML"),
    ("a.toml", "obstacles = []", "no start is given"),
    ("a.json", '{"goal": [1, 1], "goal": [2, 2]}', "given twice"),
    ("a.json", "[" * 100_000, "nested deeper"),
    ("a.yaml", "a: " + "[" * 100 + "]" * 100, "nested deeper"),
    ("a.yaml", LAUGHS, "aliases expanded"),
    ("a.yaml", "a: &a [*a]", "contains itself"),
    ("a.yaml", "a: !!python/object/apply:os.getcwd []", "not valid YAML"),
    ("a.csv", CSV + "1,1,-0.5\n", "line 4.*radius must be positive"),
    ("a.csv", CSV + "1,NaN,0.5\n", "line 4, column y"),
    ("a.csv", CSV + "1,1\n", "line 4, column radius: the value is missing"),
    ("a.csv", CSV + "1,5,1,0,5\n", "line 4: 5 values under 3 headers"),
    ("a.csv", CSV + '"1,234",1,1\n', "line 4: '1,234' is ambiguous"),
    ("a.csv", "x,y,raduis\n1,1,1\n", "misspelling of 'radius'"),
    ("a.csv", "x,y,radius (cm)\n1,1,1\n", "not in m"),
    ("a.csv", "x,y,r,shape\n1,1,1,box\n", "line 2.*'box' cannot be represented"),
    ("a.csv", "x,y,r\n" + "9,9,1\n" * 100_001, "limit of 100,000 rows"),
    ("a.csv", " " * (17 << 20), "limit of 16 MB"),
    ("a.csv", CSV + "#N/A,1,1\n", "line 4, column x"),
    ("a.csv", "x,y,r\n", "no rows"),
    ("a.csv", CSV + "7,2,0.3\n15.5,1.25,1.2\n", "line 5 holds the sums"),
    ("a.csv", "n,x,y,r\na,3,3,1\nSubtotal,3,3,1\nb,5,5,1\n", "line 3: 'subtotal' marks a row"),
    ("a.csv", "", "empty"),
    ("a.csv", b"PK\x03\x04", "spreadsheet"),
    ("a.world", world("<geometry><mesh/></geometry>"), "model 'post'.*<mesh>"),
    ("a.world", world("<geometry><plane><normal>1 0 0</normal></plane></geometry>"), "<plane>"),
    ("a.world", world(model="<pose>0 0 0 1 0 0</pose>"), "tilted"),
    ("a.world", world(link="<pose relative_to='other'>1 0 0 0 0 0</pose>"), "frame 'other'"),
    ("a.world", world(more="<include><uri>model://table</uri></include>"), "model://table"),
    ("a.world", '<!DOCTYPE a [<!ENTITY a "aa">]><sdf>&a;</sdf>', "entity"),
    ("a.world", "<a>" * 100, "nested deeper"),
    ("a.world", world()[:-9], "not valid XML"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD, ids=range(len(BAD)))
def test_mistakes_name_the_file_and_the_cause(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load(tmp_path, name, content, **(TASK if name == "a.csv" else {}))


@pytest.mark.parametrize(
    "closing",
    [
        "Total,8.5,-0.75,0.9",
        "SUM:,,,0.9\nMean,4.25,-0.375,0.45",
        ",Gesamt,,0.9",
        "Total area,0,0,1.3",
    ],
)
def test_closing_totals_are_no_discs(tmp_path, closing):
    with pytest.warns(UserWarning, match="line [45] is left out"):
        layout = load(tmp_path, "a.csv", f"n,x,y,r\na,3,0.25,0.4\nb,5.5,-1,0.5\n{closing}", **TASK)
    assert layout.obstacles.tolist() == DISCS


def test_total_may_be_a_value_of_another_column(tmp_path):
    text = "x,y,r,occlusion\n3,0.25,0.4,total\n5.5,-1,0.5,none\n"
    with pytest.warns(UserWarning, match="line 2 has 'total', and is read as data"):
        assert load(tmp_path, "a.csv", text, **TASK).obstacles.tolist() == DISCS


def test_the_sum_of_two_discs_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 4 holds the sums"):
        assert len(load(tmp_path, "a.csv", CSV + "8.5,-0.75,0.9\n", **TASK).obstacles) == 3


@pytest.mark.filterwarnings("error")
def test_discs_that_only_look_like_totals_stay(tmp_path):
    rows = [f"mean,{x},{y},0.25" for x, y in ((2, 2), (-2, 2), (2, -2), (-2, -2))]
    text = "\n".join(["kind,x,y,r", *rows, "mean,0,0,1"])
    assert len(load(tmp_path, "a.csv", text, start=(9, 0), goal=(8, 0)).obstacles) == 5


@pytest.mark.parametrize(
    "text",
    [
        "obstacles = [" + "[1, 2, 3], " * 100_001 + "]",
        "obstacles = [" + "{x = 1, y = ']', r = 3}, # ]\n" * 100_001 + "]",
        "[[obstacles]]\nx = 1\n" * 100_001,
    ],
    ids=["rows", "inline tables", "tables"],
)
def test_too_long_a_list_is_refused_before_it_is_parsed(tmp_path, monkeypatch, text):
    monkeypatch.delattr(tomllib, "loads")
    with pytest.raises(ValueError, match=r"line \d+: a list is longer than the limit of 100,000"):
        load(tmp_path, "a.toml", text)


def test_commas_in_text_are_no_items(tmp_path):
    many = "[" + "," * 100_001
    for quote in ('"', "'", '"""', "'''"):
        text = f"{HEAD}obstacles = [ # {many}\n]\nname = {quote}{many}{quote}"
        assert load(tmp_path, "a.toml", text).name == many


def test_escape_codes_in_a_name_do_not_reach_the_terminal(dacbf, tmp_path, capsys):
    name = "a\x1b]0;title\x07\x9b2J\u202e"
    save_layout(Layout([(0, 0.5, 0.4)], **TASK, name=name), "a.json")
    printed = dacbf("layout a.json")[1]
    assert tomllib.loads(printed)["name"] == name
    common.print_table(TextTable([name], [[name]], 1))
    common.say(name)
    for output in (printed, capsys.readouterr().out, dacbf("layout", f"{name}.toml")[1]):
        assert "title" in output and output.replace("\n", "").isprintable()


def test_world_poses_compose_and_saved_state_wins(tmp_path):
    poses = {"model": f"<pose>1 2 0 0 0 {np.pi / 2}</pose>", "link": "<pose>1 0 0 0 0 0</pose>"}
    collision = "<pose>0 0.5 0 0 0 0</pose>" + CYLINDER
    assert load(tmp_path, "a.world", world(collision, **poses)).obstacles == pytest.approx(
        np.array([[0.5, 3, 0.2]])
    )
    moved = "<state><model name='post'><pose>7 7 0 0 0 0</pose></model></state>"
    assert load(tmp_path, "a.world", world(collision, **poses, more=moved)).obstacles.tolist() == [
        [8, 7.5, 0.2]
    ]


@given(
    st.lists(st.tuples(st.floats(9, 1e6), st.floats(9, 1e6), st.floats(1e-6, 5)), max_size=4),
    st.text(st.characters(codec="utf-8"), max_size=9),
    st.sampled_from(["a.toml", "a.json"]),
)
def test_saved_layouts_come_back_whole(tmp_path_factory, discs, name, file):
    layout, path = (
        Layout(discs, (0, 0, 1, 0.5), (1, 1), (-1, 2, -1, 2), 0.4, 9, name),
        tmp_path_factory.getbasetemp() / file,
    )
    save_layout(layout, path)
    assert load_layout(path) == layout


def test_walls_and_polygons_as_people_write_them(tmp_path):
    text = """
Walls: [[1, 2, 3, 4], [[1, 2], [3, "4"]], {x1: 1, y1: 2, X2: 3, y2: 4}]
polygons: [[[5, 5], {x: 6, y: 5}, [6, 6], [5, 5]]]
"""
    layout = load(tmp_path, "a.yaml", text)
    assert layout.walls.tolist() == [[1, 2, 3, 4]] * 3 and not layout.has_task
    assert len(layout.polygons[0]) == 3 and layout.clearance(5.9, 5.5) == pytest.approx(-0.1)


@pytest.mark.parametrize("file", ["a.toml", "a.json"])
@pytest.mark.parametrize(
    ("values", "version"),
    [
        (TASK | {"obstacles": DISCS}, 1),
        ({"obstacles": DISCS}, 2),
        ({"obstacles": DISCS, "region": (1, -2.5)}, 3),
        (TASK | {"walls": [(1, 1, 2, 1e-7)]}, 2),
        ({"polygons": [[(1, 1), (2, 1), (2, 2)]], "time_limit": 5}, 2),
        (TASK | {"grid": OccupancyGrid(np.eye(3, 5, dtype=bool), 0.1, (1, 2, 3), False)}, 2),
    ],
)
def test_a_file_has_the_oldest_version_that_holds_it(tmp_path, file, values, version):
    save_layout(Layout(**values), tmp_path / file)
    assert load_layout(tmp_path / file) == Layout(**values)
    document = (json if "json" in file else tomllib).loads((tmp_path / file).read_text())
    assert document["version"] == version
    assert version > 1 or not {"walls", "polygons", "grid"} & set(document)


@needs_barn
def test_barn_world_0():
    layout = load_layout(BARN / "world_0.world")
    assert len(layout.obstacles) == 209 and layout.goal_tolerance == 1 and layout.time_limit == 100
    assert layout.obstacles.min(axis=0).tolist() == [-4.425, 0.075, 0.075]


@needs_barn
@pytest.mark.filterwarnings("ignore::dacbf_gym.PredictorMismatchWarning")
def test_planner_crosses_barn(dacbf):
    command = "bench --robot radius=0.267 --policy planner --filter da-cbf --shield --workers 1 --out run --layout"
    assert dacbf(command, *BARN.glob("*.world"))[0] == 0
    outcomes = [row["outcome"] for row in read_rows("run/episodes.csv")]
    assert len(outcomes) == 30 and outcomes.count("goal") >= 29 and "collision" not in outcomes
