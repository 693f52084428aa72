"""How long a command takes through `dacbf ros`, and through a node that only echoes it.

Run it with `make round-trip`, which gives ROS a network of its own.
"""

import math
import os
import random
import socket
import subprocess
import sys
import time
from importlib.metadata import version

import numpy as np
import rclpy
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import LaserScan

ECHO = """
import rclpy
from geometry_msgs.msg import Twist
from rclpy.qos import QoSProfile, ReliabilityPolicy
rclpy.init()
node = rclpy.create_node("echo", namespace="echo")
out = node.create_publisher(Twist, "cmd_vel", 1)
listen = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
node.create_subscription(Twist, "cmd_vel_in", out.publish, listen)
rclpy.spin(node)
"""
FILTER = "-m dacbf_gym ros --ros-args -r __ns:=/filter --log-level error -p a_max:=1 -p w_max:=2 -p alpha_max:=4"
SPEED, BEAMS, WIDTH = 0.5, 720, 1.2
SCAN_PERIOD, ODOMETRY_PERIOD, COMMAND_PERIOD = 0.1, 0.02, 0.05


class Pinger:
    """A robot in a corridor, which sends commands to both nodes in turn. Each has an ω of its own."""

    def __init__(self) -> None:
        self.node = node = rclpy.create_node("pinger")
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(node)
        self.to, self.tag, self.answered = {}, 0.0, math.nan
        for name in ("echo", "filter"):
            self.to[name] = node.create_publisher(Twist, f"{name}/cmd_vel_in", 1)
            node.create_subscription(Twist, f"{name}/cmd_vel", self.hear, 10)
        step = 1.5 * math.pi / (BEAMS - 1)
        scan = LaserScan(
            angle_min=-0.75 * math.pi, angle_increment=step, range_min=0.1, range_max=30.0
        )
        ranges = WIDTH / 2 / abs(np.sin(scan.angle_min + step * np.arange(BEAMS)))
        scan.ranges = (
            ranges.clip(0, 20) + np.random.default_rng(0).uniform(-0.01, 0.01, BEAMS)
        ).tolist()
        odometry = Odometry()
        odometry.twist.twist.linear.x = SPEED
        self.sensors = [
            [
                0.0,
                period,
                node.create_publisher(type(message), topic, qos_profile_sensor_data),
                message,
            ]
            for topic, period, message in (
                ("filter/scan", SCAN_PERIOD, scan),
                ("filter/odom", ODOMETRY_PERIOD, odometry),
            )
        ]

    def hear(self, command: Twist) -> None:
        if command.angular.z == self.tag and math.isnan(self.answered):
            self.answered = time.perf_counter()

    def idle(self, seconds: float) -> None:
        end = time.perf_counter() + seconds
        while (now := time.perf_counter()) < end:
            for sensor in self.sensors:
                due, period, publisher, message = sensor
                if now >= due:
                    message.header.stamp = self.node.get_clock().now().to_msg()
                    publisher.publish(message)
                    sensor[0] = now + period
            wake = min(end, *(sensor[0] for sensor in self.sensors))
            self.executor.spin_once(timeout_sec=max(wake - time.perf_counter(), 1e-4))

    def ping(self, name: str) -> float:
        """The round trip in seconds, or NaN if the command did not come back within 0.2 s."""
        command, self.tag, self.answered = Twist(), self.tag + 1e-9, math.nan
        command.linear.x, command.angular.z = SPEED, self.tag
        start = time.perf_counter()
        self.to[name].publish(command)
        while math.isnan(self.answered) and time.perf_counter() < start + 0.2:
            self.executor.spin_once(timeout_sec=0.2)
        return self.answered - start


def measure(count: int) -> dict[str, np.ndarray]:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("run this with `make round-trip`, so that ROS stays off the real network")
    nodes = [subprocess.Popen([sys.executable, *line]) for line in (["-c", ECHO], FILTER.split())]
    try:
        rclpy.init()
        pinger, rng, deadline = Pinger(), random.Random(0), time.monotonic() + 600
        while any(math.isnan(pinger.ping(name)) for name in pinger.to):
            if time.monotonic() > deadline or any(node.poll() is not None for node in nodes):
                sys.exit("a node did not start")
            pinger.idle(0.2)
        times = {name: [] for name in pinger.to}
        for _ in range(count + 40):
            for name in rng.sample(list(times), 2):
                pinger.idle(rng.uniform(0.25, 0.75) * COMMAND_PERIOD)
                times[name].append(pinger.ping(name))
        return {name: 1e6 * np.array(values[40:]) for name, values in times.items()}
    finally:
        for node in nodes:
            node.kill()
            node.wait()


def main() -> None:
    from common import arguments, publish

    from dacbf_gym.harness.report.tables import TextTable

    options = arguments(__doc__, commands=600)
    times, rng = measure(options.commands), np.random.default_rng(0)
    draws = rng.integers(options.commands, size=(2000, options.commands))
    ratios = np.nanmedian(times["filter"][draws], axis=1) / np.nanmedian(
        times["echo"][draws], axis=1
    )
    ratio, (low, high) = (
        np.nanmedian(times["filter"]) / np.nanmedian(times["echo"]),
        np.percentile(ratios, (2.5, 97.5)),
    )
    rows = [
        [
            label,
            *(f"{x:.0f}" for x in np.nanpercentile(times[name], (10, 50, 90, 99))),
            str(np.isnan(times[name]).sum()),
        ]
        for name, label in (("echo", "echo"), ("filter", "`dacbf ros`"))
    ]
    publish(
        options,
        "round_trip",
        "The ROS node's round trip",
        f"Run by `make round-trip`, with rclpy {version('ros-rclpy')} and Fast DDS over loopback. One process sends "
        f"{options.commands} commands to each node, in random order and about "
        f"{1 / COMMAND_PERIOD:g} a second to each, and waits "
        "for each to come back. Both nodes use rclpy's default executor and the same QoS. The filter also gets "
        f"{BEAMS} beams at {1 / SCAN_PERIOD:g} Hz and odometry at {1 / ODOMETRY_PERIOD:g} Hz, "
        f"from a corridor {WIDTH:g} m wide, and passes the commands.",
        TextTable(["node", "10%, µs", "median, µs", "90%, µs", "99%, µs", "over 0.2 s"], rows),
        f"The ratio of the medians is {ratio:.2f}, with a 95% bootstrap interval of {low:.2f} to {high:.2f}. "
        f"The machine's load average was {os.getloadavg()[0]:.1f}; other work lengthens the tails.",
    )


if __name__ == "__main__":
    main()
