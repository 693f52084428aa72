"""People in layout files and recordings."""

import math

import numpy as np
import pytest
from support import make

from dacbf_gym import Crowd, InputError, Layout, Person, load_layout, load_people, save_layout

ROWS = [(0.0, 7, 0.0, 0.0), (0.4, 7, 0.5, 0.1), (0.4, 2, 3.0, 3.0), (0.8, 7, 1.0, 0.3)]
ROWS += [(0.8, 2, 3.0, 2.5)]
WAYS = [[[0.4, 3, 3], [0.8, 3, 2.5]], [[0, 0, 0], [0.4, 0.5, 0.1], [0.8, 1, 0.3]]]
TEXTS = {
    "csv": "time,id,x,y\n" + "".join(f"{t},{i},{x},{y}\n" for t, i, x, y in ROWS),
    "spreadsheet": "Hall\n\nX (m);Y (m);Person ID;T [s]\r\n"
    + "".join(f"{x};{y};{i};{t + 1.7e9}\r\n".replace(".", ",") for t, i, x, y in ROWS[::-1]),
    "ucy": "".join(f"  {25 * t + 1:e}  {i:e}  {x:e}  0  {y:e}  9  0  9 \n" for t, i, x, y in ROWS),
    "eth": "".join(f"{15 * t + 780:.0f}\t{i}\t{x}\t{y}\n" for t, i, x, y in ROWS),
}


def table(header, row):
    return header + "".join(f"\n{row(*values)}" for values in ROWS)


TEXTS |= {
    "commas": table("# by hand", lambda t, i, x, y: f"{25 * t:.0f}, {i}, {x}, {y}"),
    "title": table("Hall, 2024\n", lambda t, i, x, y: f"{25 * t:.0f}\t{i}\t{x}\t{y}"),
    "numbers above the header": table("2024 3\nt,id,x,y", lambda *row: ",".join(map(str, row))),
    "a sentence": table("# x and y metres", lambda t, i, x, y: f"{25 * t:.0f} {i} {x} {y}"),
    "short names": table("#ID FR X Y Z", lambda t, i, x, y: f"{i} {25 * t:.0f} {x} {y} 1.7"),
    "two units": table(
        "time_ms,time,ts,id,x_px,y_px,x_m,y_m", lambda t, i, x, y: f"0,{t},0,{i},0,0,{x},{y}"
    ),
    "numpy": table("# columns: id frame y x", lambda t, i, x, y: f"{i} {25 * t:.0f} {y} {x}"),
    "ms": table("time_ms,id,x,y", lambda t, i, x, y: f"{1000 * t},{i},{x},{y}"),
    "ns": table(
        "stamp [ns],id,x,y", lambda t, i, x, y: f"{17 * 10**17 + int(t * 1e9)},{i},{x},{y}"
    ),
    "iso": table("t,id,x,y", lambda t, i, x, y: f"2024-03-01T1{i}:00:0{t}+0{i}:00,p{i},{x},{y}"),
    "clock": table("t;id;x;y", lambda t, i, x, y: f"9:59:0{t};{i};{x};{y}".replace(".", ",")),
    "long ids": table("t,id,x,y", lambda t, i, x, y: f"{t},{10**18 + i},{x},{y}"),
    "frames and times": table(
        "frame_id,timestamp_ms,track_id,x_cm,y (mm),radius",
        lambda t, i, x, y: f"{t * 10},{t * 1000},{i},{100 * x},{1000 * y},0.7",
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", TEXTS)
def test_every_form_gives_the_same_people(form, tmp_path):
    (path := tmp_path / "walk.txt").write_text(TEXTS[form], newline="")
    for people in (load_people(path, radius=0.2), load_layout(f"{path}:radius=0.2").people):
        for person, way in zip(people, WAYS, strict=True):
            assert person.waypoints == pytest.approx(np.array(way), abs=1e-6)
            assert (person.radius, person.velocity) == (0.2, None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x,y\n0,1,2\n", "no column named id"),
        ("time,id,x\n0,1,2\n", "no column named y; a header with time"),
        ("time,id,x,y\n0,1,2,3\n1,1,2,3\n0,1,4,4\n", "lines 2 and 4 give the same person"),
        ("time,id,x,y\n0,1,200,300\n0.4,1,240,330\n", "125 m/s; x and y must be in m"),
        ("time (min),id,x,y\n0,1,2,3\n", "time is in 'min', and not in s, ms"),
        ("time,id,x_px,y_px\n0,1,2,3\n", "in pixels; give scale"),
        ("time,id,x,y\n0,1,0,0\n2000,1,2,0\n", "under 0.001 m/s.*time_ms"),
        ("frame,id,x,y,r\n0,1,0,0,1\n1,1,0.04,0,1\n", "frames but no time; give fps"),
        ("time,id,x,y\n01/02/2024 10:00:00,1,2,3\n", "line 2, column time: .*one way only"),
        ("time,id,x,y\n10:00:00,1,2,3\n5,1,2,3\n", "line 3, column time: '5' is a number"),
        ("time,id,x,y\n23:59:59,1,2,3\n00:00:00,1,2,3\n", "through midnight"),
        ("time,id,x,y\n0,,2,3\n", "line 2, column id: the value is missing"),
        ("0 0 1 0\n1 0 1 1\n1 1 0 1\n0 1 0 0\n", "no header.*x1,y1,x2,y2 for walls"),
        ("0.5,0.2,3.1,4\n1,2.5,7,1\n", "no header.*x1,y1,x2,y2 for walls"),
        ("".join(f"{k} 0 {k + 1} 1\n" for k in range(0, 12, 2)), "no header.*for walls"),
        ("a b c d\n0 1 0 0\n10 1 0.5 0\n", "no column named.*frame,id,x,y for people"),
        ("1 1 nan 0\n11 1 0.5 0\n", "line 1, column x"),
        ("# time id a b\n0 1 0 0\n1 1 1 0\n", "no column named x, y; a header with time"),
        ("sec,id,x,y\n0,1,2,3\n", "people need a column named time or frame"),
        ("id,x,y,raduis\n0,1,2,3\n", "'raduis' a misspelling of 'radius'"),
        ("t,id,x,y\n0,1,1,1\n1,1,2,1\n2,1,3,1\n3,3,6,3\n", "line 5 holds the sums"),
        ("x1,y1,x2\n0,0,1\n", "no column named y2"),
        ("1 2 0.5\n", "no header.*x,y,radius for discs"),
        ("1 1 0 0\n\n11 1 nan 0\n", "line 3, column x"),
        ("1 1 0 0\n11 1 0\n", "line 2: 3 values, but the columns are frame id x y"),
    ],
)
def test_a_bad_recording_is_refused_with_its_cause(text, cause, tmp_path):
    (path := tmp_path / "walk.csv").write_text(text)
    with pytest.raises(InputError, match=f"walk.csv: .*{cause}"):
        load_layout(path)


@pytest.mark.parametrize(
    ("header", "ticks", "metre", "options", "warning"),
    [
        ("frame,id,x,y", 25, 1, "", "taken to be 0.4 s apart"),
        ("frame,id,x,y", 2.5, 1, ":fps=2.5", None),
        ("frame,id,x_px,y_px", 30, 50, ":period=0.4,scale=0.02", None),
        ("", 1, 1, "", "read as seconds"),
        ("timestamp,id,x,y", 1e3, 1, "", "read as ms since 1970"),
        ("timestamp,id,x,y", 1e9, 1, "", "read as ns since 1970"),
        ("timestamps,id,x,y", 1e3, 1, "", "read as ms since 1970"),
        ("step,id,x,y", 2.5, 1, ":fps=2.5", None),
        ("# stamps", 1e3, 1, "", "read as ms since 1970"),
        ("%timestamp,field.id,field.x,field.y", 1e9, 1, "", "read as ns since 1970"),
    ],
)
def test_other_units(header, ticks, metre, options, warning, tmp_path, recwarn):
    begin = 1.7e9 * ("stamp" in header)
    text = table(header, lambda t, i, x, y: f"{(begin + t) * ticks},{i},{x * metre},{y * metre}")
    (path := tmp_path / "walk.csv").write_text(text)
    for person, way in zip(load_layout(f"{path}{options}").people, WAYS, strict=True):
        assert person.waypoints == pytest.approx(np.array(way), abs=1e-6)
    assert [warning in str(caught.message) for caught in recwarn] == [True] * bool(warning)


@pytest.mark.parametrize(("seconds", "warning"), [(0.8, "speed is 2.5 m/s"), (50, "0.04 m/s")])
def test_an_unlikely_speed_gets_a_warning(seconds, warning, tmp_path):
    (path := tmp_path / "walk.csv").write_text(f"time,id,x,y\n0,1,0,0\n{seconds},1,2,0\n")
    with pytest.warns(UserWarning, match=warning):
        load_people(path)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("t,id,x,y\n0,1,0.1,0.5\n10,1,0.7,0.5\n", "under 0.06 m/s"),  # shares of an image
        ("".join(f"{k} 7 {0.13 * k} 9\n" for k in range(30)), "speed 0.33 m/s; give fps"),
    ],
)
def test_a_slow_walk_gets_a_warning(text, warning, tmp_path):
    (path := tmp_path / "walk.csv").write_text(text)
    with pytest.warns(UserWarning, match=warning):
        load_people(path)


@pytest.mark.filterwarnings("error")
def test_a_walk_may_end_at_the_sum_of_its_places(tmp_path):
    (path := tmp_path / "walk.csv").write_text("t,id,x,y\n0,1,0,0\n1,1,1,1\n2,1,2,2\n3,1,3,3\n")
    assert [len(person.waypoints) for person in load_people(path)] == [4]


def test_a_region_says_when_it_has_no_effect(tmp_path):
    (path := tmp_path / "a.csv").write_text(TEXTS["ms"])
    with pytest.warns(UserWarning, match="no effect.*only people"):
        load_layout(f"{path}:region=1,1")
    path.write_text("id,x,y,r,time (min)\n1,3,3,1,5\n")
    assert not load_layout(f"{path}:region=1,1").has_task
    with pytest.warns(UserWarning, match="no effect.*a start and a goal"):
        load_layout(f"{path}:region=1,1", (0, 0), (9, 0))


def test_millimetres_and_milliseconds_do_not_hide_each_other(tmp_path):
    (path := tmp_path / "walk.csv").write_text("time,id,x,y\n0,1,0,0\n400,1,520,0\n")
    with pytest.warns(UserWarning, match="rows are 400 s apart"):
        load_people(path)


def test_ids_that_are_spelt_almost_alike(tmp_path):
    (path := tmp_path / "walk.csv").write_text(
        "t,id,x,y\n0,Jos\xe9,0,0\n1,Jose\u0301,1,0\n2,jos\xe9,2,0", encoding="utf-8"
    )
    with pytest.warns(UserWarning, match="taken for two people"):
        assert [len(person.waypoints) for person in load_people(path)] == [2, 1]


def test_tracks_with_a_radius_are_people_and_walls_are_walls(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        table("t,id,x,y,r", lambda t, i, x, y: f"{t},{i},{x},{y},0.{i}")
    )
    assert [person.radius for person in load_layout(path).people] == [0.2, 0.7]
    path.write_text(table("t,x,y,r", lambda t, i, x, y: f"{t},{x},{y},0.1"))
    with pytest.warns(UserWarning, match="each row is a fixed disc"):
        load_layout(path, (9, 9), (8, 8))
    path.write_text("x1,y1,x2,y2\n0,0,1,0\n1,0,1,1\n")
    assert load_layout(path).walls.tolist() == [[0, 0, 1, 0], [1, 0, 1, 1]]


def test_a_table_with_a_radius_is_still_one_of_discs(tmp_path):
    (path := tmp_path / "discs.csv").write_text("time,id,x,y,radius\n0,1,2,3,0.5\n")
    assert load_layout(path, (0, 0), (9, 0)) == Layout([(2, 3, 0.5)], (0, 0), (9, 0), name="discs")


@pytest.mark.parametrize("suffix", [".toml", ".json"])
@pytest.mark.parametrize(
    "people",
    [
        [(1, 2, 0.3, -1, 1e-7), Person([(1, 0, 1), (2.5, 3, 3)]), Person([(2, 0, 1)], 0.4, (0, 0))],
        Crowd([[(1, 1), (5, 5)], [(3, 0), (0, 3)]], [1, 1.25], 0.2, polite=True),
    ],
)
def test_people_survive_a_file(people, suffix, tmp_path):
    layout = Layout([(4, 4, 1)], (0, 0), (9, 0), people=people)
    save_layout(layout, tmp_path / f"a{suffix}")
    assert load_layout(tmp_path / f"a{suffix}") == layout != layout.with_people(None)


def test_a_layout_file_names_a_recording_beside_it(tmp_path):
    (tmp_path / "walk.txt").write_text(TEXTS["eth"])
    text = "start: [5, 5]\ngoal: [9, 5]\npeople: {recording: walk.txt, period: 0.8, begin: 1.2}\n"
    (tmp_path / "hall.yaml").write_text(text)
    env = make(layout=tmp_path / "hall.yaml")
    env.reset()
    expected = [(3, 2.75, 0.25, 0, -0.625), (0.75, 0.2, 0.25, 0.625, 0.25)]
    assert env.unwrapped.people == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("people", "cause"),
    [
        ([(1, 2, 0.3)], r"people\[0\]: a person must be x, y, radius, vx, vy"),
        ([(1, 2, 0.3, 0, 0), (1, 2, 0, 0, 0)], r"people\[1\]: radius must be above 0"),
        ([(1, 2, 0.3, math.nan, 0)], "must be finite"),
        ([{"waypoints": [(1, 0, 0), (1, 1, 1)]}], "times must rise, but 1 follows 1"),
        ({"routes": [[(0, 0), (1, 1)]], "speeds": [1, 2]}, "a number for each route"),
        ("walk.csv", "must be a list of persons"),
    ],
)
def test_bad_people_are_refused(people, cause):
    with pytest.raises(InputError, match=cause):
        Layout([], (0, 0), (9, 0), people=people)


def test_crossings_are_drawn_through_a_recording():
    walkers = [Person([(t, 20, -8), (t + 16, 20, 8)]) for t in range(0, 200, 2)]
    env, begins = make(layout=Layout(people=walkers)).unwrapped, []
    for seed in range(40):
        assert env.reset(seed=seed)[1]["clearance"] >= 1.0
        start, goal = np.array(env.layout.start[:2]), np.array(env.layout.goal)
        assert math.dist(start, goal) == pytest.approx(10)
        assert np.abs((start + goal) / 2 - (20, 0)).max() <= 1.0
        begins.append(env.layout.people.begin)
    assert 0 <= min(begins) < 30 and 150 < max(begins) <= 184
