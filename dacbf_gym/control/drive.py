"""`Drive`: how a base moves and stops. The forecast and the shield know a base by this alone.

A kind of drive is a `NamedTuple` in a file of its own, decorated with `dacbf_gym.jit.seams.with_methods`.
"""

from typing import Any, NamedTuple, Protocol

from dacbf_gym.arrays import Array, Pair

State = Any
"""A tuple of x and y in m, the heading in rad, and then the drive's own numbers."""
Input = Any
"""A tuple of the drive's accelerations, and last the input that turns it."""
STILL = 1e-7
"""A slower robot stands, m/s. An exact brake that went through float32 leaves less than this."""
JITTER = 0.05
"""Odometry this close to zero, in m/s or rad/s, may be that of a standing robot."""


class Forecast(NamedTuple):
    """A planned state, and bounds on the true one."""

    state: State
    cos: float  # of its heading
    sin: float
    slowest: float  # m/s; negative in reverse
    fastest: float
    position_error: float  # m
    heading_error: float  # rad
    time: float  # since the obstacles were seen, s
    turned: float  # by the step that led here, rad
    came: Pair = (0.0, 0.0)  # and the way that it made, m


class Path(NamedTuple):
    """A straight stretch of a plan. The true path stays within `error` of it."""

    x: float  # where it starts, m
    y: float
    heading: float  # of the body, rad
    turned: float  # the body swings by this much into that heading before it sets off, rad
    cos: float  # of the direction of travel
    sin: float
    length: float  # m
    error: float  # m
    start_error: float  # the part of `error` that is there at the start, m
    swing: float  # the most that the true direction is off along it, rad
    came: Pair = (0.0, 0.0)  # the way to its start, anywhere on which the swing may take place, m


class Manoeuvre(NamedTuple):
    """Take up one course and speed until `hold`, and after that another course at the wanted speed."""

    course: float  # rad, to the left of the present way of travel
    speed: float  # m/s
    hold: float  # s
    then: float  # rad
    rate: float  # the most that it turns, rad/s, if that is less than it can


class Waypoint(NamedTuple):
    """Where a leg of a manoeuvre begins or ends."""

    x: float  # m
    y: float
    heading: float  # of the body, rad
    course: float  # as in `Manoeuvre`
    speed: float  # m/s, in the way of travel
    time: float  # since the manoeuvre began, s
    way: float  # travelled since then, m


class Drive(Protocol):
    """Its limits and period are those of a `Model`."""

    a_max: Any
    w_max: Any
    v_max: Any
    v_min: Any
    dt: Any
    turn_step: Any  # the most that its turning input changes in one period

    def state_in(self, numbers: Array) -> State:
        """From a user's numbers. Its x is NaN if they are no state of this drive."""

    def input_in(self, queue: Array, place: int) -> Input:
        """From a flat array of inputs."""

    def speed(self, state: State) -> float:
        """Over the ground, m/s; negative in reverse."""

    def travel(self, state: State, asked: Input) -> tuple[float, float, float]:
        """The gear, 1 or −1, that the request leads to; the direction of travel, rad; and the speed in that."""

    def steers(self) -> bool:
        """Whether its turning input is a steering angle, which holds an arc at any speed."""

    def turn_rate(self, now: Forecast) -> float:
        """The most rad/s that a unit of its turning input makes, at up to this speed."""

    def braking(self, now: Forecast) -> float:
        """How fast `brake` takes its speed, m/s²."""

    def after(self, now: Forecast, command: Input) -> Forecast:
        """One period later."""

    def explains(self, before: Any, command: Input, state: State, noise: float) -> bool:
        """Whether the command, off by this share of its limits, can lead to the state from the
        `heading` and `v` of `before`."""

    def brake(self, now: Forecast, turn: float) -> Input:
        """Full braking, with this turning input."""

    def coast(self, now: Forecast, command: Input) -> Input:
        """The command without its throttle."""

    def throttle(self, now: Forecast) -> Input:
        """The input after which a stop is longest."""

    def manoeuvres(self, first: float) -> tuple[float, ...]:
        """The turning inputs with which a stop may swerve: `first`, 0, and then the drive's own."""

    def step_path(self, now: Forecast) -> Path:
        """The motion of the coming period, which no input can change any more."""

    def stop_path(self, now: Forecast, noise: float) -> Path:
        """Full braking with no turn, while the inputs are off by this share of their limits."""
