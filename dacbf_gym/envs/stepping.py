"""One env step, compiled. A robot's whole episode state is one float64 row, its `slot`."""

import math

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.control.dynamics import advance, clip, squared_distance_to_path
from dacbf_gym.control.parameters import A_MAX, DT, MODEL_SIZE, RADIUS, V_MAX, W_MAX
from dacbf_gym.envs.sensors import Observation, sense_goal, sense_lidar, sense_nearest
from dacbf_gym.geometry.index import gather
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.layouts.layout import Layout

# The settings array, after the model.
R_PROGRESS, R_GOAL, R_COLLISION, R_OUTSIDE, R_TIME, R_EFFORT = range(MODEL_SIZE, MODEL_SIZE + 6)
LIDAR, RANGE, POSITION_NOISE, ACTUATOR_NOISE, DELAY, STOP_ON_HIT = range(R_EFFORT + 1, R_EFFORT + 7)

# A slot. Commands under way follow it, oldest first.
STATE, MEASURED = 0, 4
REWARD, CLEARANCE, COLLISION, SUCCESS, OUTSIDE, TERMINATED, TRUNCATED = range(8, 15)
STEPS, SENT_A, SENT_W, GOAL_X, GOAL_Y, TOLERANCE, X_MIN, X_MAX, Y_MIN, Y_MAX = range(15, 25)
MAX_STEPS, LARGEST_RADIUS, OBSTACLE_COUNT, NOISE_KEY, PENDING = range(25, 30)

_UNBOUNDED = (-math.inf, math.inf, -math.inf, math.inf)


def begin_episode(
    p: Array, slot: Array, layout: Layout, rng: np.random.Generator, max_steps: float = math.inf
) -> None:
    """Put `slot` at the layout's start. Call `observe` next."""
    if layout.time_limit is not None:
        max_steps = min(max_steps, math.ceil(layout.time_limit / p[DT] - 1e-9))
    slot[:] = 0.0
    slot[STATE : STATE + 4] = layout.start
    slot[GOAL_X:PENDING] = (
        *layout.goal,
        layout.goal_tolerance,
        *(layout.bounds or _UNBOUNDED),
        max_steps,
        layout.index[1],
        len(layout.obstacles),
        int(rng.random() * 2**52),
    )


@kernel
def _uniform(slot: Array, channel: int) -> float:
    """A number in [0, 1) fixed by episode, step and channel (the SplitMix64 mixer), so that
    noise is the same however robots are batched."""
    counter = np.uint64(4 * int(slot[STEPS]) + channel + 1)
    z = np.uint64(slot[NOISE_KEY]) + counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@kernel
def _least_gap(near: Array, x: float, y: float, theta: float, length: float) -> float:
    cos, sin = (math.cos(theta), math.sin(theta)) if length else (1.0, 0.0)
    least = math.inf
    for i in range(len(near)):
        squared = squared_distance_to_path(near[i, 0] - x, near[i, 1] - y, cos, sin, length)
        least = min(least, math.sqrt(squared) - near[i, 2])
    return least


@kernel
def observe(p: Array, slot: Array, obstacles: Array, near: Array, out: Observation) -> int:
    """Measure the state, then write the observation and the clearance.

    Returns how many obstacles are left in `near`: at least all within one step's travel.
    """
    x, y, theta, v = slot[0], slot[1], slot[2], slot[3]
    reach = p[RANGE] + p[RADIUS] + p[POSITION_NOISE] + p[V_MAX] * p[DT]
    count = gather(obstacles, slot[LARGEST_RADIUS], x, y, reach, near)
    while count == 0 and len(obstacles) > 0:
        reach *= 2.0
        count = gather(obstacles, slot[LARGEST_RADIUS], x, y, reach, near)
    slot[CLEARANCE] = _least_gap(near[:count], x, y, theta, 0.0) - p[RADIUS]

    if p[POSITION_NOISE] > 0.0:
        error = p[POSITION_NOISE] * math.sqrt(_uniform(slot, 0))
        angle = 2.0 * math.pi * _uniform(slot, 1)
        x, y = x + error * math.cos(angle), y + error * math.sin(angle)
    pose = (x, y, theta, v)
    for i in range(4):
        slot[MEASURED + i] = pose[i]
    sense_goal(pose, slot[GOAL_X], slot[GOAL_Y], p[V_MAX], out)
    if p[LIDAR]:
        sense_lidar(pose, p[RANGE], near[:count], out[4:])
    else:
        sense_nearest(pose, p[RADIUS], p[RANGE], near[:count], out[4:])
    return count


@kernel
def step(
    p: Array, slot: Array, a: float, w: float, obstacles: Array, near: Array, out: Observation
) -> None:
    """Apply the action (a, w), given as shares of the limits."""
    slot[SENT_A], slot[SENT_W] = a, w
    a, w = clip(a, -1.0, 1.0), clip(w, -1.0, 1.0)
    cost = (p[R_TIME] + p[R_EFFORT] * (a * a + w * w)) * p[DT]
    for i in range(len(slot) - 2, PENDING - 1, -2):
        a, w, slot[i], slot[i + 1] = slot[i], slot[i + 1], a, w
    if p[ACTUATOR_NOISE] > 0.0:
        a = clip(a + p[ACTUATOR_NOISE] * (2.0 * _uniform(slot, 2) - 1.0), -1.0, 1.0)
        w = clip(w + p[ACTUATOR_NOISE] * (2.0 * _uniform(slot, 3) - 1.0), -1.0, 1.0)

    x0, y0, theta0, v0 = slot[0], slot[1], slot[2], slot[3]
    x, y, slot[2], slot[3] = advance(p, (x0, y0, theta0, v0), a * p[A_MAX], w * p[W_MAX])
    slot[0], slot[1] = x, y
    slot[STEPS] += 1.0
    count = observe(p, slot, obstacles, near, out)

    collision = False
    if slot[CLEARANCE] <= v0 * p[DT]:
        swept = _least_gap(near[:count], x0, y0, theta0, v0 * p[DT]) - p[RADIUS]
        if swept < 0.0:
            collision, slot[CLEARANCE] = True, swept
    crashed = collision and p[STOP_ON_HIT] > 0.0
    before = math.sqrt((slot[GOAL_X] - x0) ** 2 + (slot[GOAL_Y] - y0) ** 2)
    after = math.sqrt((slot[GOAL_X] - x) ** 2 + (slot[GOAL_Y] - y) ** 2)
    success = after <= slot[TOLERANCE] and not crashed
    inside = slot[X_MIN] <= x <= slot[X_MAX] and slot[Y_MIN] <= y <= slot[Y_MAX]
    outside = not (inside or success or crashed)

    events = p[R_GOAL] * success - p[R_COLLISION] * collision - p[R_OUTSIDE] * outside
    slot[REWARD] = p[R_PROGRESS] * (before - after) + events - cost
    slot[COLLISION], slot[SUCCESS], slot[OUTSIDE] = collision, success, outside
    slot[TERMINATED] = crashed or success or outside
    slot[TRUNCATED] = slot[STEPS] >= slot[MAX_STEPS]


@kernel
def step_batch(
    p: Array,
    slots: Array,
    actions: Array,
    worlds: Array,
    skip: NDArray[np.bool_],
    near: Array,
    out: Observation,
    first: int,
    last: int,
) -> None:
    """`step` for slots first to last. `worlds` has one plane for all, or one per slot."""
    for i in range(first, last):
        if not skip[i]:
            obstacles = worlds[i if len(worlds) > 1 else 0, : int(slots[i, OBSTACLE_COUNT])]
            step(p, slots[i], actions[i, 0], actions[i, 1], obstacles, near, out[i])
