"""`dacbf ros`."""

import importlib
from typing import Annotated

import typer

from dacbf_gym.files.errors import InputError, MissingExtraError

_NEEDED = ("rclpy", "geometry_msgs.msg", "nav_msgs.msg", "sensor_msgs.msg", "std_msgs.msg")


def ros(
    arguments: Annotated[list[str] | None, typer.Argument(metavar="[--ros-args ...]")] = None,
) -> None:
    """Run the filter as a ROS 2 node, from cmd_vel_in, scan and odom to cmd_vel.

    It takes the usual ROS arguments, as in `dacbf ros --ros-args -p radius:=0.22 -r
    scan:=/front/scan --params-file robot.yaml`. docs/robot.md lists the parameters.
    """
    if arguments and arguments[0] != "--ros-args":
        raise InputError(f"ROS arguments go after --ros-args, but the first is {arguments[0]!r}")
    for module in _NEEDED:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise MissingExtraError(
                f"this needs ROS 2 with rclpy and the common messages ({error}). Install ROS 2, as "
                "with `apt install ros-jazzy-ros-base`, source its setup.bash, and install dacbf-gym "
                "for the same Python, in a venv made with --system-site-packages"
            ) from error
    from dacbf_gym.ros.node import run

    run(arguments or ())
