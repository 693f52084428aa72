"""What a filter step reads and writes. A step never changes its `Settings`."""

from typing import NamedTuple

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import positive
from dacbf_gym.geometry.near import NearShape
from dacbf_gym.geometry.polygon import Outline
from dacbf_gym.jit.kernel import pasted_kernel
from dacbf_gym.jit.records import Flag, Record, Records, records_in

MAX_DELAY = 100
MAX_ACTUATOR_NOISE = 0.5
"""With errors above this share of their limits, the brakes are not worth a promise."""


class Model(Record):
    """The robot and its control period."""

    radius: float  # of the barrier's disc, m
    a_max: float  # m/s²
    w_max: float  # rad/s
    v_max: float  # m/s
    v_min: float  # m/s, at most 0
    dt: float  # s


def model_of(robot: Robot, dt: float) -> Records:
    """An array of one `Model`."""
    return Model.of(**robot.as_disc().to_dict(), dt=positive("dt", dt))


class Tracking(Record):
    """What a `VelocityFilter` works out anew for each call. It is zero for other filters."""

    age: float  # of the obstacles, s
    position_error: float  # of the robot's pose in their frame, m
    heading_error: float  # rad
    speed_error: float  # how far the base's speed may be from the plan's, m/s
    jitter: float  # by how much its delay has been seen to vary, s
    mismatch: float  # a reason why its odometry allows no promise; or 0
    wanted_speed: float  # the size of the wanted v, m/s, towards which the request is only a ramp
    wanted_turn: float  # and the wanted ω, rad/s


class Settings(Record):
    """The model and the `FilterOptions`."""

    model: Model
    weight_a: float  # the QP's cost on Δa²
    weight_w: float  # and on Δω²
    penalty: float  # the optimal-decay QP's cost on a change of decay rate
    shield: Flag
    steer_assist: Flag
    margin: float  # m
    position_noise: float  # m
    actuator_noise: float  # a share of each input's limit
    delay: float  # steps
    velocity_error: float  # m/s
    turn_step: float  # the most that ω or a steering angle changes in a step; may be infinite
    give_way: Flag
    takes_velocity: Flag  # commands are velocities, and obstacles come in the robot's frame
    reserved: float  # the part of the margin that is kept on top of the errors with a bound, m
    withdrawn: float  # the code of a reason why nothing can be promised, known from outside; or 0
    least0: float  # no obstacle gets lower gains than these, 1/s
    least1: float
    sight: float  # the gap up to which the gains depend on an obstacle, m
    keep_path: Flag
    look: float  # how far the steer stage looks, m; 0 if it is off
    berth: float  # m
    tracking: Tracking
    omni: Flag
    overspeed: float  # by so much its speed can exceed `v_max`: √2 if it is omnidirectional, else 1
    wheelbase: float  # m; 0 but for a car
    steer_max: float  # rad
    outline: Outline


class Memory(Record):
    """What a filter carries from one step to the next, apart from the commands under way."""

    gamma0: float  # the gains of the most urgent obstacle, 1/s; 0 before an adaptive first step
    gamma1: float
    fell_back: Flag  # no candidate survived for it
    steering: float  # the gear, 1 or −1, in which the look-ahead keeps to the manoeuvre below; or 0
    ever_promised: Flag  # some step of this episode was guaranteed
    promised: Flag  # the last step was
    scene: float  # the `fingerprint` of the obstacles at that step
    x: float  # the position and speed that were measured at that step, m and m/s
    y: float
    v: float
    turning: float  # the last ω that was sent, rad/s
    escape: float  # the turn rate of the stop that the shield holds ready
    walled_in: Flag  # the robot's centre is inside a polygon
    watched: float  # how many of the workspace's `tracks` are filled in
    strayed: Flag  # one of those has just broken its bound
    giving_way: Flag  # the robot was asked to stand, and has set off to get out of someone's way
    heading: float  # as measured at the last step, rad
    foreign: float  # how many of the queue's commands are from before the reset
    least_early: float  # the steps by which commands may act sooner than the delay says
    most_early: float
    unexplained: (
        float  # for so many more steps, a step that fitted none of those is held against them
    )
    aim: float  # the course that the request stands for, rad to the left of the way of travel
    drift: float  # how fast that course has lately been turning in the world, rad/s
    course: float  # a `Manoeuvre`
    speed: float
    hold: float
    then: float
    wanted_speed: float  # that of its second part, m/s
    review: float  # the time until the look-ahead tries all manoeuvres again, s
    unwinding: float  # by how much ω falls at each step of the held stop; 0 for at once
    forward: float  # an omnidirectional base's velocity, as measured at the last step, m/s
    sideways: float
    course_before: float  # the direction of travel at that step, rad


class Track(Record):
    """A disc that may move, as the previous call stated it."""

    x: float  # where it should be now, m
    y: float
    radius: float
    filled: Flag  # scratch: some row of this call lies in its tube
    known: Flag  # scratch, for the row in this place: it lies in some tube
    excess_x: float  # and by how much noise has put it outside, m
    excess_y: float


class Row(Record):
    """A constraint of the QP: ψ = ca · a + cw · ω + offset ≥ 0."""

    ca: float
    cw: float
    offset: float
    decay: float  # the part of `offset` that is γ1 (ḣ + γ0 h)
    obstacle: float  # its place among the near obstacles


class Decision(Record):
    """One step's result. `FilterResult` explains the fields."""

    a: float
    w: float
    gamma0: float
    gamma1: float
    asked_a: float
    asked_w: float
    correction: float
    feasible: Flag
    intervened: Flag
    shielded: Flag
    guaranteed: Flag
    fell_back: Flag
    binding_x: float  # the obstacle whose constraint binds, if `binds`
    binding_y: float
    binding_radius: float
    binds: Flag
    reason: float  # a key of `reasons.REASONS`


class Header(Record):
    """The start of a filter's buffer. The queue follows, and then scratch for each obstacle."""

    decision: Decision
    settings: Settings
    memory: Memory


class Workspace(NamedTuple):
    """Everything that one robot's filter step works on."""

    settings: Settings
    memory: Memory
    queue: Array  # the last `delay` + 1 inputs that were sent, flat and oldest first
    decision: Decision
    near: Array  # flat, for either kind of `Near`
    rows: Records  # Row
    tracks: Records  # Track; like `memory` and `queue`, they last from step to step


INPUTS = 2
"""The numbers in one input. An omnidirectional base has one more."""
MODEL, _HEADER, _ROW, _TRACK = (record.dtype for record in (Model, Header, Row, Track))
_HEADER_SIZE, _NEAR_SIZE, _ROW_SIZE = Header.size, NearShape.size, Row.size
_SIZE_PER_OBSTACLE = NearShape.size + Row.size + Track.size


def new_buffer(header: Records, obstacle_count: int) -> Array:
    """One flat array that holds a whole `Workspace`, as each argument of a call costs time."""
    queue = (int(header[0].settings.delay) + 1) * (INPUTS + int(header[0].settings.omni))
    rest = np.zeros(queue + (obstacle_count + 1) * _SIZE_PER_OBSTACLE)
    return np.concatenate([header.view(np.float64), rest])


@pasted_kernel
def unpack(buffer: Array) -> Workspace:
    """Named views of a buffer from `new_buffer`."""
    header = records_in(buffer, _HEADER)[0]
    near = _HEADER_SIZE + (int(header.settings.delay) + 1) * (INPUTS + int(header.settings.omni))
    capacity = (len(buffer) - near) // _SIZE_PER_OBSTACLE
    rows, tracks = near + capacity * _NEAR_SIZE, near + capacity * (_NEAR_SIZE + _ROW_SIZE)
    return Workspace(
        header.settings,
        header.memory,
        buffer[_HEADER_SIZE:near],
        header.decision,
        buffer[near:rows],
        records_in(buffer[rows:tracks], _ROW),
        records_in(buffer[tracks:], _TRACK),
    )
