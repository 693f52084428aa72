"""The ROS 2 node: topics, parameters and signals around a `NodeLogic`."""

import contextlib
import difflib
import json
import signal
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import asdict, fields
from typing import Any

import rclpy
from geometry_msgs.msg import Twist, TwistStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import LaserScan
from std_msgs.msg import String

from dacbf_gym.control.robot import LIMITS
from dacbf_gym.files.errors import InputError
from dacbf_gym.ros.logic import STOP, Feed, NodeLogic, stopped
from dacbf_gym.ros.settings import NodeSettings, refuse_limits

# A best-effort subscriber hears both kinds of publisher, and a reliable publisher serves both kinds
# of subscriber. Only the latest message is of any use.
_LISTEN = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
_SPEAK = QoSProfile(depth=1, reliability=ReliabilityPolicy.RELIABLE)


class SafetyNode(Node):
    """Answers each command at once, and decides anew every `dt` whether one has come or not."""

    def __init__(self) -> None:
        super().__init__("dacbf")
        self.settings = settings = self._read_parameters()
        self._logic = NodeLogic(settings)
        self._message = TwistStamped() if settings.stamped_out else Twist()
        self._twist = self._message.twist if settings.stamped_out else self._message
        if settings.stamped_out:
            self._message.header.frame_id = settings.base_frame
        self._out = self.create_publisher(type(self._message), "cmd_vel", _SPEAK)
        self._status = self.create_publisher(String, "~/status", 10)
        self._reported: str | None = None
        if self.resolve_topic_name("cmd_vel_in") == self._out.topic_name:
            raise InputError(f"cmd_vel_in and cmd_vel are both {self._out.topic_name}; remap one")

    def _read_parameters(self) -> NodeSettings:
        values = {}
        for setting in fields(NodeSettings):
            default: Any = setting.default
            about = ParameterDescriptor(
                description=setting.metadata["meaning"],
                read_only=True,
                dynamic_typing=True,  # so that 1 will do for 1.0
            )
            default = list(default) if isinstance(default, tuple) else default
            values[setting.name] = self.declare_parameter(setting.name, default, about).value
        # ROS ignores a misspelt parameter, which would leave the robot with the default radius.
        for name in getattr(self, "_parameter_overrides", ()):
            if not self.has_parameter(name):
                if close := difflib.get_close_matches(name, values, n=1, cutoff=0.8):
                    raise InputError(f"unknown parameter {name!r}: did you mean {close[0]!r}?")
                self.get_logger().warning(f"ignoring the unknown parameter {name!r}")
        if values["robot"]:
            refuse_limits(
                [name for name in getattr(self, "_parameter_overrides", ()) if name in LIMITS]
            )
        return NodeSettings(**values)

    def start(self) -> None:
        """Compile, and only then listen."""
        self.halt("compiling, which takes up to a minute the first time")
        logic, settings = self._logic, self.settings
        logic.compile()
        for kind, topic, feed in (
            (LaserScan, "scan", logic.scan),
            (Odometry, "odom", logic.odometry),
        ):
            self.create_subscription(kind, topic, self._listener(feed), _LISTEN)
        kind = TwistStamped if settings.stamped_in else Twist
        self.create_subscription(kind, "cmd_vel_in", self._on_command, _LISTEN)
        self.create_timer(settings.dt, self._on_tick)
        shown = ", ".join(f"{name}={value}" for name, value in asdict(settings).items())
        self.get_logger().info(f"ready, with {shown}")

    def _now(self) -> float:
        return self.get_clock().now().nanoseconds * 1e-9

    def _listener(self, feed: Feed) -> Any:
        def listen(message: Any) -> None:
            feed.take(message, self._now())
            if feed.fault and not self._logic.fault:
                self._on_tick()

        return listen

    def _on_command(self, message: Any) -> None:
        logic, now = self._logic, self._now()
        logic.command.take(message, now)
        self._send(*logic.decide(now))
        if logic.fault != self._reported:
            self._report(logic.status())

    def _on_tick(self) -> None:
        self._send(*self._logic.decide(self._now()))
        self._report(self._logic.status())

    def _send(self, *command: float) -> None:
        self._twist.linear.x, self._twist.angular.z = command[0], command[-1]
        self._twist.linear.y = command[1] if len(command) > 2 else 0.0
        if self.settings.stamped_out:
            self._message.header.stamp = self.get_clock().now().to_msg()
        self._out.publish(self._message)

    def _report(self, status: dict[str, Any]) -> None:
        self._status.publish(String(data=json.dumps(status)))
        fault = status["why"] if status["state"] == "stopped" else None
        if fault != self._reported:
            self._reported = fault
            if fault:
                self.get_logger().warning(f"stopped: {fault}")
            else:
                self.get_logger().info("driving")

    def halt(self, why: str) -> None:
        """Send a stop, and give it time to arrive."""
        self._send(*STOP)
        self._report(stopped(why))
        for publisher in (self._out, self._status):
            with contextlib.suppress(NotImplementedError):  # not every middleware can tell
                publisher.wait_for_all_acked(Duration(seconds=1))


def _spin(node: SafetyNode) -> None:
    """Until a signal comes or a callback raises.

    rclpy's own handlers would shut ROS down before a stop could be sent. Python's run only in the
    main thread and between waits, so the node gets another thread.
    """
    ending, executor = threading.Event(), SingleThreadedExecutor()
    executor.add_node(node)

    def spin() -> None:
        while not ending.is_set():
            executor.spin_once()

    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), lambda *_: ending.set())
    with ThreadPoolExecutor(1) as thread:
        spinning = thread.submit(spin)
        while not wait([spinning], timeout=0.05).done:
            if ending.is_set():
                executor.wake()
    spinning.result()


def run(arguments: Sequence[str]) -> None:
    """Run the node with these ROS arguments. However it ends, its last command is a stop."""
    try:
        rclpy.init(args=["dacbf", *arguments], signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(f"ROS did not start with these arguments: {error}") from None
    try:
        node, why = SafetyNode(), "shutting down"
        try:
            node.start()
            _spin(node)
        except Exception as error:
            why = f"shutting down after {type(error).__name__}: {error}"
            raise
        finally:
            node.halt(why)
            node.destroy_node()
    finally:
        rclpy.try_shutdown()
