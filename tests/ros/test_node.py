"""`dacbf ros` in a process of its own, against real ROS 2. Run these with `make test-ros`.

The MuJoCo robot stands behind the topics, and its clock waits for the node, so a slow machine
changes nothing.
"""

import contextlib
import importlib.util
import json
import math
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

if not importlib.util.find_spec("rclpy"):
    pytest.skip("needs ROS 2; run `make test-ros`", allow_module_level=True)
if [name for _, name in socket.if_nameindex()] != ["lo"]:
    pytest.skip("ROS may run only where there is nothing but loopback", allow_module_level=True)
sys.path.insert(0, str(ROOT / "examples"))

import mujoco_filter
import rclpy
from geometry_msgs.msg import Twist, TwistStamped
from mujoco_base import PERIOD, RADIUS, Base
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from ros_policy import PolicyNode
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan
from std_msgs.msg import String

from dacbf_gym import Layout, Lidar, Robot
from dacbf_gym.policies.pilot import Pilot
from dacbf_gym.policies.room import Room
from dacbf_gym.policies.saved import MlpPolicy

LIDAR = Lidar(beams=720, fov=math.tau, noise=0.01)
TOP = 1.0  # m/s


class Rig:
    """The node, and the other end of each of its topics."""

    def __init__(self, name, log, *arguments, stamped=False, qos=10, program=("-m", "dacbf_gym")):
        self.log, self.stamped, self.sent, self.statuses = log, stamped, [], []
        with open(log, "w") as file:
            line = [sys.executable, *program, "ros", "--ros-args", "-r", f"__ns:=/{name}"]
            line += ["-r", "scan:=laser", *arguments]
            self.process = subprocess.Popen(line, stdout=file, stderr=file)
        self.context = rclpy.Context()
        self.context.init()
        self.node = node = rclpy.create_node("rig", namespace=name, context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(node)
        kind = TwistStamped if stamped else Twist
        topics = {"laser": LaserScan, "odom": Odometry, "cmd_vel_in": kind}
        self.to = {topic: node.create_publisher(topics[topic], topic, qos) for topic in topics}
        self.clock = node.create_publisher(Clock, "clock", 1)
        node.create_subscription(kind, "cmd_vel", self.sent.append, qos)
        node.create_subscription(String, "dacbf/status", self.statuses.append, 100)

    def close(self):
        self.process.kill()
        self.process.wait()
        self.node.destroy_node()
        self.context.shutdown()

    def wait(self, condition, nudge=lambda: None, seconds=600):
        """Repeats `nudge` while it waits, as best-effort messages may be lost."""
        deadline, again = time.monotonic() + seconds, 0
        while not condition():
            if time.monotonic() > again:
                nudge()
                again = time.monotonic() + 0.05
            assert time.monotonic() < deadline, self.log.read_text()
            if self.process.poll() is not None:
                deadline = min(deadline, time.monotonic() + 3)
            self.executor.spin_once(timeout_sec=0.05)

    @property
    def status(self):
        return json.loads(self.statuses[-1].data) if self.statuses else {}

    @property
    def command(self):
        twist = self.sent[-1].twist if self.stamped else self.sent[-1]
        return twist.linear.x, twist.angular.z

    def publish(self, scan, odometry, wanted, now, scanned, without=""):
        laser = LaserScan(angle_min=scan.angle_min, angle_increment=scan.angle_increment)
        laser.range_min, laser.range_max = scan.range_min, scan.range_max
        laser.ranges.frombytes(scan.ranges.astype("f").tobytes())
        odom, command = Odometry(), TwistStamped()
        laser.header.stamp = scanned.to_msg()
        odom.header.stamp = command.header.stamp = now.to_msg()
        for twist, (v, w) in ((odom.twist.twist, odometry), (command.twist, wanted)):
            twist.linear.x, twist.angular.z = float(v), float(w)
        messages = laser, odom, command if self.stamped else command.twist
        for topic, message in zip(self.to, messages, strict=True):
            if topic != without:
                self.to[topic].publish(message)


class Simulation(Rig):
    """With simulated time, stamped commands and best-effort drivers."""

    def __init__(self, name, log, **more):
        found = mujoco_filter.braking_test(Base, TOP, -0.5, 2.0, PERIOD, LIDAR.noise)
        values = {key: found[key] for key in ("a_max", "alpha_max", "delay", "margin")}
        values |= {"radius": RADIUS, "v_max": TOP, "v_min": -0.5, "w_max": 2, "dt": PERIOD}
        values |= {"use_sim_time": True, "stamped_in": True, "stamped_out": True}
        file = log.with_name("robot.yaml")
        file.write_text(json.dumps({"/**": {"ros__parameters": values | more}}))
        arguments = "--params-file", file, "-r", f"/clock:=/{name}/clock"
        super().__init__(name, log, *arguments, stamped=True, qos=qos_profile_sensor_data)
        self.ticks = 4000

    def time(self, back=0):
        return Time(nanoseconds=(self.ticks - back) * round(PERIOD * 1e9))

    def begin(self, *walls):
        self.layout = Layout(walls=walls, start=(0, 0, 0, 0), goal=(-50, 0))
        self.base, self.ticks = Base(self.layout, LIDAR), self.ticks + 4000
        self.scans, self.top = [self.base.scan()], 0
        self.wait(lambda: all(to.get_subscription_count() for to in self.to.values()))
        self.drive((0, 0), 0.2)
        self.wait(lambda: self.status.get("state") == "passed", lambda: self.drive((0, 0), PERIOD))

    def drive(self, wanted, seconds, without="", age=1, spoil=lambda *inputs: inputs):
        """Each scan arrives `age` periods after it was taken."""
        for _ in range(round(seconds / PERIOD)):
            self.ticks += 1
            self.scans.append(self.base.scan())
            now, back = self.time(), min(age, len(self.scans) - 1)
            inputs = spoil(self.scans[-1 - back], self.base.odometry(), wanted)
            self.publish(*inputs, now, self.time(back), without)
            self.wait(
                lambda now=now: self.sent and self.sent[-1].header.stamp == now.to_msg(),
                lambda now=now: self.clock.publish(Clock(clock=now.to_msg())),
            )
            self.base.send(*self.command)
            self.top = max(self.top, self.speed)
            assert not self.base.touched

    @property
    def speed(self):
        return math.hypot(*self.base.data.qvel[:2])

    @property
    def gap(self):
        return self.layout.clearance(*self.base.pose[:2]) - RADIUS


@pytest.fixture(scope="module")
def sim(tmp_path_factory):
    """With the settings of the braking test, and no others."""
    with contextlib.closing(Simulation("sim", tmp_path_factory.mktemp("ros") / "log")) as rig:
        yield rig


@pytest.fixture(scope="module")
def blunt(tmp_path_factory):
    """It does not steer round things, and brakes at the last moment."""
    options = {"steer_assist": False, "weights": [1.0, 1000.0], "gamma": 30}
    log = tmp_path_factory.mktemp("ros") / "log"
    with contextlib.closing(Simulation("blunt", log, **options)) as rig:
        yield rig


def test_nothing_passes_until_it_has_compiled_and_heard_everything(sim):
    sim.wait(lambda: all(to.get_subscription_count() for to in sim.to.values()))
    assert "compiling" in sim.log.read_text()
    sim.base = Base(lidar=LIDAR)
    sim.scans, sim.top = [sim.base.scan()], 0
    sim.drive((1, 0), 0.5, without="laser")
    assert sim.top < 0.01 and sim.status["why"] == "no scan yet"


@pytest.mark.parametrize("age", [1, 12])
def test_driven_at_a_wall_it_stops_short_even_on_old_scans(blunt, age):
    blunt.begin((2, -5, 2, 5))
    blunt.drive((TOP, 0), 3.5, age=age)
    assert blunt.top > 0.97 * TOP and blunt.speed < 0.05 and 0 < blunt.gap < 0.1
    lately = [json.loads(status.data) for status in blunt.statuses[-20:]]
    assert {"corrected", "shielded"} & {status["state"] for status in lately}
    assert all(status["guaranteed"] for status in lately)
    assert blunt.status["wanted"] == [TOP, 0] and blunt.status["scan_age"] >= age * PERIOD - 1e-3


def test_free_to_steer_it_keeps_off_the_wall_as_well(sim):
    sim.begin((2, -50, 2, 50))
    sim.drive((TOP, 0), 4)
    assert sim.base.pose[0] > 1 and abs(sim.base.data.qvel[0]) < 0.1


def test_it_passes_a_gap_10_cm_wider_than_the_robot(sim):
    sim.begin((1, RADIUS + 0.05, 1, 5), (1, -RADIUS - 0.05, 1, -5))
    sim.drive((TOP, 0), 4)
    assert sim.base.pose[0] > 1.5


def test_it_drives_away_from_a_wall_at_full_speed(sim):
    sim.begin((-RADIUS - 0.04, -5, -RADIUS - 0.04, 5))
    sim.drive((TOP, 0), 0.55)
    assert sim.command == (TOP, 0) and sim.status["state"] == "passed"


@pytest.mark.parametrize("way", ["backs", "turns"])
def test_it_leaves_a_dead_end(blunt, way):
    blunt.begin((-1, 0.4, 1, 0.4), (1, 0.4, 1, -0.4), (1, -0.4, -1, -0.4))
    blunt.drive((TOP, 0), 2)
    assert blunt.base.pose[0] > 0.6
    for _ in range(35):
        error = math.remainder(math.pi - 1e-3 - blunt.base.pose[2], math.tau)
        blunt.drive((-TOP, 0) if way == "backs" else (TOP * (abs(error) < 0.1), 4 * error), 0.1)
    assert blunt.base.pose[0] < -0.3


@pytest.mark.parametrize("wall", [1.55, 9], ids=["near a wall", "in the open"])
@pytest.mark.parametrize(
    ("topic", "name"), [("laser", "scan"), ("odom", "odometry"), ("cmd_vel_in", "command")]
)
def test_cut_off_at_full_speed_it_stops_without_contact(blunt, topic, name, wall):
    """The near wall would be hit by coasting until the scan or the command times out."""
    blunt.begin((wall, -5, wall, 5))
    while blunt.base.pose[0] < 0.7:
        blunt.drive((TOP, 0), PERIOD)
    assert blunt.speed > 0.95 * TOP
    blunt.drive((TOP, 0), 1.1, without=topic)
    assert blunt.command == (0, 0) and blunt.speed < 0.01
    assert blunt.status["state"] == "stopped" and f"the {name} is older" in blunt.status["why"]


@pytest.mark.parametrize("topic", ["laser", "odom", "cmd_vel_in"])
def test_cut_off_with_no_options_it_stops_without_contact_too(sim, topic):
    sim.begin((2, -50, 2, 50))
    while sim.speed < 0.95 * TOP:
        sim.drive((TOP, 0), PERIOD)
    sim.drive((TOP, 0), 1.1, without=topic)
    assert sim.command == (0, 0) and sim.speed < 0.01 and sim.status["state"] == "stopped"


def test_a_bad_message_stops_it_until_a_good_one_comes(sim):
    sim.begin((9, -5, 9, 5))
    dark = type(sim.scans[0])([math.nan] * 360, 0.0, 0.01, 0.1, 10.0)
    for name, spoil in {
        "scan": lambda scan, odometry, wanted: (dark, odometry, wanted),
        "odometry": lambda scan, odometry, wanted: (scan, (math.inf, 0), wanted),
        "command": lambda scan, odometry, wanted: (scan, odometry, (TOP, math.nan)),
    }.items():
        sim.drive((TOP, 0), 0.4)
        assert sim.command[0] > 0.2
        sim.drive((TOP, 0), 0.15, spoil=spoil)
        assert sim.command == (0, 0) and sim.status["why"].startswith(f"bad {name}")


def test_it_has_loaded_neither_torch_nor_pygame(sim):
    sim.begin((9, -5, 9, 5))
    loaded = Path(f"/proc/{sim.process.pid}/maps").read_text()
    assert "/llvmlite/" in loaded and "/torch/" not in loaded and "/pygame/" not in loaded


def test_the_example_policy_node_steers_for_its_goal(sim):
    weight = np.zeros((2, 21), np.float32)
    weight[1, 2] = 1  # it turns by the sine of the goal's bearing
    policy = MlpPolicy([(weight, np.array((1, 0), np.float32))], {}, Room())
    node, heard = (
        PolicyNode(Pilot(policy, Robot()), 1 + 5j, namespace="policy", context=sim.context),
        [],
    )
    node.create_subscription(Twist, "cmd_vel_in", heard.append, 1)
    odom, laser = Odometry(), LaserScan(ranges=[3.0] * 100, angle_increment=0.06, range_max=9.0)
    odom.pose.pose.position.x, odom.pose.pose.orientation.z, odom.pose.pose.orientation.w = (
        1.0,
        1.0,
        0.0,
    )
    senders = [
        (node.create_publisher(type(m), topic, 1), m)
        for topic, m in (("odom", odom), ("scan", laser))
    ]
    sim.executor.add_node(node)
    sim.wait(lambda: heard, lambda: [to.publish(message) for to, message in senders])
    sim.executor.remove_node(node)
    node.destroy_node()
    assert heard[0].linear.x > 0 and heard[0].angular.z == pytest.approx(-0.5)


# SIGUSR1 plants a fault in a callback. A job in the background starts with Ctrl-C switched off.
PROGRAM = """
import signal, dacbf_gym.cli, dacbf_gym.ros.logic as logic
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGUSR1, lambda *_: setattr(logic.NodeLogic, "status", lambda self: 1 / 0))
dacbf_gym.cli.main()
"""


@pytest.mark.parametrize(
    "ending",
    [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1],
    ids=["Ctrl-C", "terminated", "exception"],
)
def test_however_it_ends_its_last_command_is_a_stop(ending, tmp_path):
    """On the wall clock, with plain twists and reliable drivers."""
    slow = [word for name in ("scan", "odom", "command") for word in ("-p", f"{name}_timeout:=60")]
    program = "-c", PROGRAM
    with contextlib.closing(Rig(ending.name, tmp_path / "log", *slow, program=program)) as rig:
        scan, now = Base(lidar=LIDAR).scan(), rig.node.get_clock().now
        rig.wait(
            lambda: rig.sent and rig.command == (0.2, 0.1) and rig.status.get("state") == "passed",
            lambda: rig.publish(scan, (0.2, 0.1), (0.2, 0.1), now(), now()),
        )
        rig.process.send_signal(ending)
        rig.wait(lambda: "shutting down" in (rig.status["why"] or "") and rig.command == (0, 0))
        assert rig.process.wait(60) == (1 if ending == signal.SIGUSR1 else 0)
        for _ in range(10):
            rig.executor.spin_once(timeout_sec=0.01)
        assert rig.command == (0, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-p radus:=0.5", "did you mean 'radius'"),
        ("-p a_max:=-1", "a_max must be above 0"),
        ("-p stamped_in:=3", "true or false"),
        ("-p mount:=[0.9,0.0,0.0]", "outside the robot's radius"),
        ("-r cmd_vel_in:=cmd_vel", "remap one"),
        ("--nonsense", "nonsense"),
    ],
)
def test_a_wrong_setting_is_named(dacbf, arguments, message):
    status, output = dacbf(f"ros --ros-args -r __ns:=/wrong {arguments}")
    assert status == 2 and message in output
