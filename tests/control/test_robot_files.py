"""`Robot` with a footprint or another drive, and `load_robot`."""

import math
import pickle
import warnings
from dataclasses import asdict, replace

import pytest
from bodies import FORKS, HUSKY, box
from support import ROOT

from dacbf_gym import InputError, Robot, UnmeasuredWarning, load_robot
from dacbf_gym.envs.drives import MECANUM, SMALL_CAR
from dacbf_gym.harness.suite import load_suite

NAV2 = """
controller_server:
  ros__parameters:
    FollowPath: {max_vel_x: 0.8, min_vel_x: 0.0, max_vel_y: 0.0, max_vel_theta: 3, acc_lim_x: 9.0}
global_costmap: {global_costmap: {ros__parameters: {robot_radius: 0.6}}}
local_costmap:
  local_costmap:
    ros__parameters:
      robot_radius: 0.1
      footprint: "[ [0.4, .2], [0.4, -0.2], [-3e-1, -0.2], [-0.3, +0.2] ]"
"""
SMOOTHER = """
velocity_smoother:
  ros__parameters: {max_velocity: [0.7, 0, 1.5], min_velocity: [-0.3, 0, -1.5], max_decel: [-9, 0, -9]}
"""


def written(folder, text, name="nav2.yaml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("robot", [HUSKY, FORKS, SMALL_CAR, MECANUM, Robot(0.2, drive="omni")])
def test_a_robot_survives_every_way_of_storing_it(robot):
    assert (
        Robot.parse(robot.describe()) == Robot(**robot.to_dict()) == Robot(**asdict(robot)) == robot
    )
    assert eval(repr(robot)) == pickle.loads(pickle.dumps(robot)) == replace(robot) == robot
    assert hash(robot) == hash(replace(robot))


def test_a_disc_is_stored_and_shown_as_ever():
    assert repr(Robot()) == "Robot(radius=0.3, a_max=0.5, w_max=0.5, v_max=1.0, v_min=0.0)"
    assert (Robot().footprint, Robot().drive) == (None, "differential")
    assert (HUSKY.radius, HUSKY.inner_radius) == pytest.approx((math.hypot(0.495, 0.335), 0.335))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"footprint": [(1, 1), (-1, -1), (1, -1), (-1, 1)]}, "crosses or touches itself"),
        ({"footprint": [(0, 0), (1, 0), (0.5, 0)]}, "crosses or touches itself"),
        ({"footprint": box(254, 254, 216)}, "millimetres"),
        ({"footprint": [(0, 0), (1, 0), (0, 0)]}, "3 to 128 different corners"),
        ({"footprint": [(0, 0), (1, 0), (0, math.nan)]}, "finite"),
        ({"footprint": [1, 2, 3]}, "list of corners"),
        ({"footprint": box(1, 1, 1), "radius": 0.5}, "not both"),
        ({"drive": "car", "steer_max": 0.4}, "needs its wheelbase"),
        ({"drive": "car", "wheelbase": 0.4}, "needs its steer_max"),
        ({"drive": "car", "wheelbase": 0.4, "steer_max": 25}, "radians"),
        ({"wheelbase": 0.4}, "belongs to a car"),
        ({"drive": "omnii"}, "did you mean 'omni'"),
    ],
)
def test_a_wrong_robot_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Robot(**arguments)


def test_nav2_gives_the_outline_and_the_speeds_but_never_the_brakes(tmp_path):
    with pytest.warns(UnmeasuredWarning, match="measure and give a_max"):
        robot = load_robot(written(tmp_path, NAV2))
    corners = (0.4, 0.2), (0.4, -0.2), (-0.3, -0.2), (-0.3, 0.2)
    assert robot == Robot(footprint=corners, v_max=0.8, w_max=3.0)
    with warnings.catch_warnings(action="error"):
        smoothed = Robot.parse(f"{written(tmp_path, NAV2 + SMOOTHER)}, a_max=1.2")
    assert smoothed == Robot(footprint=corners, a_max=1.2, v_max=0.7, v_min=-0.3, w_max=1.5)


@pytest.mark.filterwarnings("ignore::dacbf_gym.UnmeasuredWarning")
def test_the_drive_comes_from_the_planner(tmp_path):
    def drive(settings, **values):
        return load_robot(
            written(tmp_path, f"robot_radius: 0.2\nplanner: {settings}"), **values
        ).drive

    assert drive("{max_vel_y: 0.3}") == drive("{motion_model: Omni}") == "omni"
    assert drive("{motion_model: DiffDrive, vy_max: 0.5, min_turning_r: 0.2}") == "differential"
    assert drive("{motion_model: Ackermann, min_turning_r: 0.5}", wheelbase=0.3) == "car"
    with pytest.raises(InputError, match="needs its wheelbase"):
        drive("{motion_model: Ackermann, min_turning_r: 0.5}")
    teb = "T: {min_turning_radius: 1, wheelbase: 0.2, max_vel_x: 0.5, max_vel_x_backwards: 0.3}"
    with pytest.raises(InputError, match="no footprint"):
        load_robot(written(tmp_path, teb))
    written(tmp_path, "footprint: [[0.3, 0.1], [0, 0.1], [0, -0.1]]", "costmap.yaml")
    car = load_robot(tmp_path)
    assert (car.drive, car.v_min, car.steer_max) == ("car", -0.3, math.atan(0.2))


def test_our_own_file(tmp_path):
    assert load_robot(ROOT / "examples/robot.toml").footprint[0] == (0.254, 0.216)
    for text, cause in (
        ("version = 2\nradius = 0.2", "newer than this release"),
        ("radius = 0.2\nw_mx = 1", "w_max"),
        ("a_max = 1", "no footprint and no radius"),
        ("footprint = [[1, 1], [true, 0], [0, 1]]", "must be a number"),
    ):
        with pytest.raises(InputError, match=f"robot.toml: .*{cause}"):
            load_robot(written(tmp_path, text, "robot.toml"))
    with pytest.raises(InputError, match="cannot be read"):
        Robot.parse("absent.yaml")


def test_a_suite_finds_its_robot_beside_itself(tmp_path):
    written(tmp_path, "radius = 0.2\na_max = 1\nw_max = 1\nv_max = 1", "robot.toml")
    suite = load_suite(written(tmp_path, 'robots = ["robot.toml,v_max=2"]', "suite.toml"))
    assert suite.robots == ("radius=0.2,a_max=1,w_max=1,v_max=2",)


@pytest.mark.skipif(not (ROOT / "../shared/robots").exists(), reason="needs ../shared/robots")
@pytest.mark.parametrize(
    ("name", "drive", "width"),
    [
        ("clearpath_j100/nav2.yaml", "differential", 0.4318),
        ("clearpath_a200", "differential", 0.9),
        ("turtlebot4", "differential", 0.35),
        ("neobotix_mpo_500", "omni", 0.8),
        ("mir", "differential", 0.586),
        ("limo", "car", 0.22),
    ],
)
def test_real_robots(name, drive, width):
    with pytest.warns(UnmeasuredWarning, match="a_max"):
        robot = load_robot(ROOT / "../shared/robots" / name)
    assert (robot.drive, 2 * robot.half_width, robot.a_max) == (drive, pytest.approx(width), 0.5)
