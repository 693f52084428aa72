"""`Adapter`: how a filter reads and drives someone else's simulator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot, as_robot
from dacbf_gym.files.errors import InputError, positive


@dataclass(frozen=True)
class Adapter:
    """Describes a Gymnasium env with the dynamics of one of our drives. Each function gets the unwrapped env.

    Attributes:
        robot: limits that the simulated robot can really reach.
        dt: the seconds per `step`.
        state: `env -> (x, y, θ, v)`.
        obstacles: `env ->` rows of (x, y, radius), `Obstacles` or a `Scan`.
        to_control: `(env, action) -> (a, ω)` in SI units.
        to_action: `(env, (a, ω)) -> action`, its inverse. It must keep the speed above `v_min`.

    Without the last two, actions are taken to be (a / a_max, ω / w_max). A car has its steering angle in
    place of ω. An omnidirectional base has the state (x, y, θ, vx, vy) and the input (ax, ay, ω).
    """

    robot: Robot
    dt: float
    state: Callable[[Any], ArrayLike]
    obstacles: Callable[[Any], Any]
    to_control: Callable[[Any, Any], ArrayLike] | None = None
    to_action: Callable[[Any, Array], Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "robot", as_robot(self.robot))
        positive("dt", self.dt)
        if (self.to_control is None) != (self.to_action is None):
            raise InputError("give both to_control and to_action, or neither")
        if not (callable(self.state) and callable(self.obstacles)):
            raise InputError("an adapter's state and obstacles must be functions of the env")
