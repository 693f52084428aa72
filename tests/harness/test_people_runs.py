"""People in `dacbf bench` and `dacbf play`."""

import json
from pathlib import Path

import numpy as np
from support import make, read_rows

from dacbf_gym import Layout, Person, save_layout, wrappers
from dacbf_gym.viewer.drawing import BROWN, TUBE


def test_a_run_tells_the_kinds_of_contact_apart_and_replays(dacbf):
    runner = Person([(0, 9, 0)], 3.0, (-3, 0))  # too wide and too fast to get round
    for name, person in (("wide", runner), ("late", Person([(1, 0.2, 0), (2, 0.2, 0)]))):
        save_layout(Layout([], (0, 0), (9, 5), name=name, people=[person]), f"{name}.toml")
    Path("far.csv").write_text("time,id,x,y\n0,1,0,0\n0,2,99,0\n19,1,0,99\n19,2,99,99\n")
    line = (
        "bench --layout wide.toml late.toml far.csv --policy goal --filter none fixed:2,2 --shield"
    )
    status, output = dacbf(f"{line} --episodes 1 --workers 1 --velocity-error 0.25 --out run")
    found = {
        (row["layout"], row["filter"]): row["contact"] for row in read_rows("run/episodes.csv")
    }
    assert status == 0 and found == {
        ("wide", "none"): "moving",
        ("wide", "fixed:2,2"): "standing",
        ("late", "none"): "sudden",
        ("late", "fixed:2,2"): "sudden",
        ("far", "none"): "none",
        ("far", "fixed:2,2"): "none",
    }
    told = "2 of 3 episodes collided (0 while the robot moved, 1 while it stood and 1 with someone"
    assert told in " ".join(output.split()) and "2/3 (1+0+1)" in output
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["suite"]["filter"] == {"velocity_error": 0.25}
    Path("wide.toml").unlink()
    status, output = dacbf("play --replay run --episode 1 --record run.gif --speed 20")
    assert status == 0 and "collision (standing)" in output and "matches" in output


def test_the_picture_shows_people_and_their_tubes():
    layout = Layout([], (0, 0, 0, 1), (9, 0), (-1, 10, -4, 4), people=[(7, 2, 0.25, -1, 0)])
    areas = []
    for error in (0.2, 0.6):
        env = make(layout=layout, render_mode="rgb_array")
        env = wrappers.FixedCBFFilter(env, velocity_error=error)
        env.reset(), env.step((0, 0))
        picture = env.render().astype(int)
        areas.append([(np.abs(picture - colour).max(axis=2) < 4).sum() for colour in (BROWN, TUBE)])
    (person, narrow), (same, wide) = areas
    assert abs(person - same) < 20 and 500 < person < narrow < wide / 2
