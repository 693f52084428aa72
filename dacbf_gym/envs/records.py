"""What an env step reads and writes."""

from dacbf_gym.control.records import Model
from dacbf_gym.geometry.polygon import Outline
from dacbf_gym.jit.records import Flag, Four, Record


class Weights(Record):
    """`Reward`, which explains the fields."""

    progress: float
    goal: float
    collision: float
    out_of_bounds: float
    time: float
    effort: float


class Rules(Record):
    """`EnvSettings`: what is the same in every episode."""

    model: Model
    reward: Weights
    lidar: Flag  # observe ranges, not obstacles
    sensor_range: float  # m
    position_noise: float  # m
    actuator_noise: float  # a share of each input's limit
    delay: float  # steps
    stop_on_hit: Flag
    velocities: Flag  # observe each obstacle's velocity too
    overreach: float  # how much farther than a plain disc of the model's radius the body can get in a step, m
    omni: Flag
    wheelbase: float  # m; 0 but for a car
    steer_max: float  # rad
    steer_rate: float  # rad/s; may be infinite
    outline: Outline


class Outcome(Record):
    """What the latest step led to."""

    reward: float
    clearance: float  # m
    collision: Flag
    success: Flag
    outside: Flag
    terminated: Flag
    truncated: Flag


class Sent(Record):
    """The latest action as it arrived, so that a filter can tell if it was changed on the way."""

    steps: float  # in this episode so far
    a: float
    w: float


class Task(Record):
    """What is fixed for one episode."""

    goal_x: float  # m
    goal_y: float
    tolerance: float
    x_min: float  # the bounds, m
    x_max: float
    y_min: float
    y_max: float
    max_steps: float
    largest_radius: float  # of the obstacles, m
    obstacle_count: float
    noise_key: float  # seeds the episode's noise


class PeopleStatus(Record):
    """The people of an episode, along the latest step. It is read only in worlds that have some."""

    count: float  # of the rows in front of the fixed obstacles
    gap: float  # the least between the robot and anyone, m
    moving: Flag  # the kinds of contact, as in `CONTACTS`
    standing: Flag
    sudden: Flag
    strayed: float  # the most that anyone's velocity was off the one in their row, m/s
    fastest: float  # m/s


CONTACTS = ("contact_moving", "contact_standing", "contact_sudden")
"""Keys of `info` among people: contact while the robot moves, while it stands, and with someone who
appeared less than the time of a full stop ago."""


class Command(Record):
    """An action that was sent and has not yet taken effect."""

    a: float
    w: float


class Slot(Record):
    """One robot's episode. In memory, the `Command`s that are under way follow it, oldest first."""

    state: Four  # the true x, y, θ, v
    measured: Four  # the same with position noise
    outcome: Outcome
    sent: Sent
    task: Task
    people_status: PeopleStatus


class Extras(Record):
    """What follows the `Slot` of any robot but a disc on a differential drive."""

    steering: float  # a car's angle, rad
    sideways: float  # an omnidirectional base's speed to its left, m/s
    sent: float  # and that part of its latest action
