"""A ROS 2 node that drives to a goal with a trained policy. Run `dacbf ros` beside it.

python examples/ros_policy.py runs/ppo/policy.safetensors 4 1    # the goal, in the odometry's frame
"""

import argparse
import cmath
import contextlib
import math
import sys

import rclpy
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.utilities import remove_ros_args
from sensor_msgs.msg import LaserScan

from dacbf_gym import Robot, Scan
from dacbf_gym.policies.pilot import Pilot

ARRIVED = 0.3  # m


class PolicyNode(Node):
    """It does not watch for stale sensors, as the filter's node does that."""

    def __init__(self, pilot: Pilot, goal: complex, mount=(0.0, 0.0, 0.0), **options) -> None:
        super().__init__("policy", **options)
        self.pilot, self.goal, self.mount, self.latest = pilot, goal, mount, {}
        for kind, topic in ((LaserScan, "scan"), (Odometry, "odom")):
            self.create_subscription(kind, topic, self.keep, qos_profile_sensor_data)
        self.commands = self.create_publisher(Twist, "cmd_vel_in", 1)
        self.create_timer(pilot.dt, self.act)

    def keep(self, message) -> None:
        self.latest[type(message)] = message

    def act(self) -> None:
        if len(self.latest) < 2:
            return
        odometry, command = self.latest[Odometry], Twist()
        place, turn = odometry.pose.pose.position, odometry.pose.pose.orientation
        way = (self.goal - complex(place.x, place.y)) * cmath.rect(
            1, -2 * math.atan2(turn.z, turn.w)
        )
        if abs(way) > ARRIVED:
            scan = Scan.from_message(self.latest[LaserScan], self.mount)
            command.linear.x, command.angular.z = self.pilot(
                (way.real, way.imag), odometry.twist.twist.linear.x, scan
            )
        self.commands.publish(command)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy")
    parser.add_argument("goal", type=float, nargs=2)
    parser.add_argument("--robot", type=Robot.parse, default=Robot(), help="as in training")
    parser.add_argument(
        "--mount", type=float, nargs=3, default=(0, 0, 0), help="the lidar's x y yaw"
    )
    given = parser.parse_args(remove_ros_args(sys.argv)[1:])
    rclpy.init()
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(PolicyNode(Pilot(given.policy, given.robot), complex(*given.goal), given.mount))
