"""The IR-SIM example, judged by IR-SIM's own geometry and collision check."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from PIL import Image
from support import ROOT, python

from dacbf_gym import InputError
from dacbf_gym.wrappers import FixedCBFFilter

pytest.importorskip("irsim")
shapely = pytest.importorskip("shapely")
pytestmark = pytest.mark.filterwarnings("error::dacbf_gym.ModelMismatchWarning")
SCRIPT = ROOT / "examples/irsim_filter.py"
ORIGIN = [0, 0, 0]
BLOCK = {"name": "polygon", "vertices": [[4, 2.7], [4.9, 2.9], [4.8, 3.6], [4.1, 3.5]]}
PARTS = [{"name": "rectangle", "length": 0.4, "width": 2}, {"name": "circle", "pose": [1, 1, 0]}]
SHAPES = {
    "polygon": (BLOCK, ORIGIN),
    "hollow": ({"name": "polygon", "vertices": [[0, 0], [3, 0], [3, 3], [2.5, 0.5]]}, [3, 2, 0.3]),
    "line": ({"name": "linestring", "vertices": [[4, 1], [4, 5], [6, 5.5]]}, ORIGIN),
    "rectangle": ({"name": "rectangle", "length": 3, "width": 0.3}, [5, 3, 1]),
    "circle off its origin": ({"name": "circle", "radius": 0.5, "center": [2, 0]}, [5, 1, 1.5]),
    "compound": ({"name": "compound", "parts": PARTS}, [5, 3, 0.2]),
}


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def world_file(folder, obstacles, robot=(), **world):
    body = {"kinematics": {"name": "diff"}, "shape": {"name": "circle", "radius": 0.25}}
    body |= {"state": [1, 3, 0], "goal": [8, 3, 0], "goal_threshold": 0.3, "vel_max": [0.8, 1]}
    content = {"world": {"height": 6, "width": 9, "step_time": 0.1} | world}
    content |= {"robot": body | dict(robot)} | ({"obstacle": obstacles} if obstacles else {})
    (folder / "world.yaml").write_text(yaml.safe_dump(content))
    return folder / "world.yaml"


def assert_covered_and_untouched(example, path):
    env = example.IRSimEnv(path)
    env.reset()
    shape, seen = env.sim.obstacle_list[0].geometry, env.obstacles()
    parts = [*shapely.buffer(shapely.points(seen.discs[:, :2]), seen.discs[:, 2], quad_segs=64)]
    parts += [
        *shapely.linestrings(seen.walls.reshape(-1, 2, 2)),
        *map(shapely.Polygon, seen.polygons),
    ]
    ours = shapely.union_all(parts)
    assert ours.buffer(1e-3).contains(shape) and shape.buffer(1e-3).contains(ours)
    assert example.drive(env) == "collision"
    assert example.drive(example.filtered(env, FixedCBFFilter), 15) != "collision"


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_is_covered_where_it_is(example, tmp_path, name):
    shape, state = SHAPES[name]
    assert_covered_and_untouched(example, world_file(tmp_path, [{"shape": shape, "state": state}]))


def test_so_is_a_map(example, tmp_path):
    picture = np.full((60, 90), 255, np.uint8)
    picture[20:40, 40:50] = 0
    Image.fromarray(picture).save(tmp_path / "map.png")
    assert_covered_and_untouched(
        example, world_file(tmp_path, [], obstacle_map=str(tmp_path / "map.png"))
    )


def test_what_the_filter_cannot_promise_is_refused(example, tmp_path):
    walker = {"kinematics": {"name": "omni"}, "behavior": {"name": "dash"}, "state": [5, 5, 0]}
    with pytest.raises(InputError, match="can move"):
        example.IRSimEnv(world_file(tmp_path, [walker])).reset()
    with pytest.raises(InputError, match="`diff` kinematics"):
        example.IRSimEnv(world_file(tmp_path, [], {"kinematics": {"name": "omni"}}))
    with pytest.raises(InputError, match="no such file"):
        example.IRSimEnv(tmp_path / "absent.yaml")


def test_the_script_takes_a_world(tmp_path):
    path = world_file(tmp_path, [{"shape": BLOCK, "state": ORIGIN}], {"goal": [8, 3.2, 0]})
    assert (
        "no filter: collision\nfixed: goal\nadaptive: goal"
        in python(SCRIPT, path, cwd=tmp_path).stdout
    )
