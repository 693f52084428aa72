"""What the ROS node decides, with plain objects for messages. These tests need no ROS."""

import importlib.util
import json
import math
from dataclasses import fields
from types import SimpleNamespace as Message

import numpy as np
import pytest
from support import ROOT

from dacbf_gym import VelocityFilter
from dacbf_gym.ros.logic import NodeLogic
from dacbf_gym.ros.settings import NodeSettings


def header(time):
    return Message(stamp=Message(sec=int(time), nanosec=round(time % 1 * 1e9)))


def twist(v, w=0.0, sideways=0.0):
    return Message(linear=Message(x=v, y=sideways, z=0.0), angular=Message(x=0.0, y=0.0, z=w))


def laser(time, **changes):
    usual = {"ranges": [5.0] * 360, "angle_min": -math.pi, "angle_increment": math.tau / 360}
    return Message(header=header(time), **usual | {"range_min": 0.1, "range_max": 10.0} | changes)


def feed(logic, now, scan=None, command=None):
    logic.scan.take(scan or laser(now), now)
    logic.odometry.take(Message(header=header(now), twist=Message(twist=twist(0.5))), now)
    logic.command.take(command or twist(0.5), now)
    return logic.decide(now)


@pytest.fixture
def logic():
    logic = NodeLogic(NodeSettings())
    assert logic.decide(0.5) == (0, 0) and logic.status()["why"] == "no scan yet"
    assert feed(logic, 100.0) == (0.5, 0)
    return logic


@pytest.mark.parametrize(
    ("scan", "why"),
    [
        (laser(100, ranges=[]), "nothing valid"),
        (laser(100, ranges=[0.0] * 360), "nothing valid"),
        (laser(100, angle_increment=0.0), "angle_increment"),
        (laser(100, range_max=math.nan), "range_max"),
        (laser(103), "future"),
        (laser(7), "use_sim_time"),
        (laser(99.4), "older than 0.5 s"),
    ],
)
def test_a_bad_or_late_scan_voids_the_good_one_before_it(logic, scan, why):
    assert feed(logic, 100.05, scan) == (0, 0)
    assert why in json.loads(json.dumps(logic.status()))["why"]
    assert feed(logic, 100.1) == pytest.approx((0.025, 0))  # it ramps up from the stop


def test_a_message_without_a_stamp_counts_from_its_arrival(logic):
    assert feed(logic, 100.05, laser(0)) == (0.5, 0)
    assert logic.decide(100.25) == (0.5, 0)
    assert logic.decide(100.35) == (0, 0) and "odometry is older" in logic.fault


def test_a_command_that_is_not_renewed_goes_stale(logic):
    def sensed(now):
        logic.scan.take(laser(now), now)
        logic.odometry.take(Message(header=header(now), twist=Message(twist=twist(0.5))), now)
        return logic.decide(now)

    assert sensed(100.45) == (0.5, 0)
    assert sensed(100.55) == (0, 0) and "command is older" in logic.fault


@pytest.mark.parametrize(("age", "state"), [(0.0, "passed"), (0.45, "shielded")])
@pytest.mark.usefixtures("unsteered")
def test_an_old_scan_counts_as_nearer(age, state):
    logic = NodeLogic(NodeSettings(gamma=20.0))
    for now in np.arange(99.0, 99.99, 0.05):
        feed(logic, now)
    feed(logic, 100.0, laser(100.0 - age, ranges=[0.8] * 360))
    assert logic.status()["state"] == state


def test_a_clock_that_is_set_back_voids_everything(logic):
    assert logic.decide(3.0) == (0, 0) and logic.fault == "no scan yet"
    assert feed(logic, 3.05)[0] > 0


def test_an_exception_in_the_filter_is_a_stop_and_not_the_end(logic, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(VelocityFilter, "__call__", lambda *_: 1 / 0)
        assert feed(logic, 100.05) == (0, 0) and "ZeroDivisionError" in logic.status()["why"]
    assert feed(logic, 100.1)[0] > 0


def test_a_nan_in_a_part_that_is_not_used_is_still_a_bad_command(logic):
    assert feed(logic, 100.05, command=twist(0.5, sideways=math.nan)) == (0, 0)


@pytest.mark.parametrize(
    ("settings", "place"),
    [
        ({}, (0.7, 0.25)),
        ({"upside_down": True}, (0.7, -0.25)),
        ({"mount": [0.1, 0, -0.686]}, (0.8, -0.25)),
    ],
)
def test_the_status_names_the_obstacle_where_the_mount_puts_it(settings, place):
    ranges = np.full(360, np.inf)
    ranges[199:202] = math.hypot(0.7, 0.25)
    logic = NodeLogic(NodeSettings(delay=0, gamma=1.5, **settings))
    feed(logic, 100.0, laser(100, ranges=ranges))
    status = logic.status()
    assert status["state"] == "corrected" and status["wanted"] == (0.5, 0)
    assert status["obstacle"][:2] == pytest.approx(place, abs=0.03)


@pytest.mark.skipif(importlib.util.find_spec("rclpy") is not None, reason="ROS is installed")
def test_without_ros_it_says_what_to_install(dacbf):
    status, output = dacbf("ros --ros-args -p radius:=0.2")
    assert status == 2 and "Install ROS 2" in output
    assert "go after --ros-args" in dacbf("ros -p radius:=0.2")[1]


def test_the_manual_lists_every_parameter():
    page = (ROOT / "docs/robot.md").read_text(encoding="utf-8")
    assert [own.name for own in fields(NodeSettings) if f"`{own.name}`" not in page] == []


def test_a_clock_that_stands_still_stops_the_robot(logic, monkeypatch):
    monkeypatch.setattr("dacbf_gym.ros.logic.monotonic", lambda: 0.0)
    assert feed(logic, 100.05) == feed(logic, 100.05) == (0.5, 0)
    monkeypatch.setattr("dacbf_gym.ros.logic.monotonic", lambda: 2.1)
    assert feed(logic, 100.05) == (0, 0) and "clock stands still" in logic.status()["why"]
    assert feed(logic, 100.1)[0] > 0.0  # it ramps up from the stop


def test_odometry_that_moves_sideways_is_refused(logic):
    def with_odometry(now, *velocity):
        logic.scan.take(laser(now), now)
        logic.command.take(twist(0.5), now)
        logic.odometry.take(Message(header=header(now), twist=Message(twist=twist(*velocity))), now)
        return logic.decide(now)

    times = iter(np.arange(100.05, 110.0, 0.05))
    for sideways, turn in [(0.04, 0.0)] * 9 + [(0.1, 0.3)] * 9 + [(0.09, 0.0), (0.0, 0.0)] * 9:
        assert with_odometry(next(times), 0.5, turn, sideways)[0] > 0  # noise, or an offset frame
    speeds = [with_odometry(next(times), 0.5, 0.0, 0.09)[0] for _ in range(6)]
    assert speeds[3:] == [0, 0, 0] and "sideways" in logic.status()["why"]


def test_keep_path_and_berth_are_parameters():
    options = NodeSettings(gamma=2.0, keep_path=True, berth=0.3).new_filter().options
    assert options.keep_path and options.berth == 0.3
