"""One env step, compiled. Rules and a slot each travel from Python as a flat array."""

import math

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.control.drive import STILL
from dacbf_gym.control.unicycle import advance
from dacbf_gym.envs.records import Command, PeopleStatus, Rules, Slot
from dacbf_gym.envs.sensors import Observation, sense_goal, sense_obstacles
from dacbf_gym.envs.settings import EnvSettings
from dacbf_gym.geometry.near import Near, NearShape, depth_at, find_near, squared_distance_to_path
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.geometry.shapes import MOVER
from dacbf_gym.jit.kernel import entry, kernel
from dacbf_gym.jit.records import Records, records_in
from dacbf_gym.layouts.layout import Layout

_UNBOUNDED = (-math.inf, math.inf, -math.inf, math.inf)
_RULES, _SLOT, _COMMAND = Rules.dtype, Slot.dtype, Command.dtype
_SLOT_SIZE = Slot.size


def new_rows(count: int, delay: int) -> Array:
    """A flat row for each of `count` robots: its `Slot`, and its commands under way."""
    return np.zeros((count, Slot.size + delay * Command.size))


def upgraded_rows(rows: Array, delay: int) -> Array:
    """Rows that an earlier release pickled, whose slots had no `PeopleStatus`."""
    if rows.shape[-1] >= Slot.size + delay * Command.size:
        return rows
    return np.insert(rows, [Slot.size - PeopleStatus.size] * PeopleStatus.size, 0.0, axis=-1)


def slots_in(rows: Array) -> Records:
    """A view of the `Slot` in each row."""
    return np.ndarray(len(rows), _SLOT, rows, strides=rows.strides[:1])


def new_scratch(rows: Array, count: int, settings: EnvSettings) -> Records:
    """Space for so many near obstacles, of the kind that these rows and settings call for."""
    plain = rows.shape[-1] == 3 and settings.observation == "obstacles" and settings.robot.is_plain
    return np.empty(count + 1, (Near if plain else NearShape).dtype)


def begin_episode(
    row: Array, layout: Layout, dt: float, rng: np.random.Generator, max_steps: float = math.inf
) -> None:
    """Put a robot at the layout's start. Call `observe` next."""
    if layout.time_limit is not None:
        max_steps = min(max_steps, math.ceil(layout.time_limit / dt - 1e-9))
    bounds, noise_key = layout.bounds or _UNBOUNDED, int(rng.random() * 2**52)
    discs = layout.index[1], len(layout.index[0])
    row[:] = 0.0
    slot = slots_in(row[None])[0]
    slot["state"] = layout.start
    slot["task"] = (*layout.goal, layout.goal_tolerance, *bounds, max_steps, *discs, noise_key)


def noise_key(row: Array) -> tuple[int, int]:
    """A seed that is fixed by the episode and the step."""
    slot: Slot = records_in(row, _SLOT)[0]
    return int(slot.task.noise_key), int(slot.sent.steps)


@kernel
def uniform(slot: Slot, channel: float) -> float:
    """A number in [0, 1) fixed by episode, step and channel (the SplitMix64 mixer), so that
    noise is the same however robots are batched."""
    counter = np.uint64(4.0 * slot.sent.steps + channel + 1.0)
    z = np.uint64(slot.task.noise_key) + counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@kernel
def _delayed(pending: Records, a: float, w: float) -> tuple[float, float]:
    """Put a command at the end of those under way, and take out the one that is due."""
    for i in range(len(pending) - 1, -1, -1):
        command: Command = pending[i]
        a, w, command.a, command.w = command.a, command.w, a, w
    return a, w


@kernel
def _least_gap(near: Records, x: float, y: float, theta: float, length: float, but: float) -> float:
    """From a path to the obstacles, `but` those of that kind."""
    cos, sin = (math.cos(theta), math.sin(theta)) if length else (1.0, 0.0)
    least = math.inf
    for i in range(len(near)):
        if near[i].kind == but:
            continue
        squared = squared_distance_to_path(near[i], x, y, cos, sin, length)
        least = min(least, math.sqrt(squared) - near[i].radius)
    return least


@kernel
def _look_around(
    discs: Array, largest_radius: float, pose: Pose, reach: float, near: Records
) -> tuple[int, float]:
    """Find those within `reach`, and the nearest however far it is: their count, and its distance."""
    while True:
        count = find_near(discs, largest_radius, pose, reach, near)
        least = _least_gap(near[:count], pose[0], pose[1], pose[2], 0.0, math.nan)
        found = count > 0 and not (least > reach)  # people are found at any distance
        if found or len(discs) == 0:
            return count, least
        reach *= 2.0


@entry
def observe(flat_rules: Array, row: Array, discs: Array, scratch: Records, out: Observation) -> int:
    """Measure the state, then write the observation and the clearance.

    Returns how many near obstacles it leaves in `scratch`: at least all within one step's travel.
    """
    rules: Rules = records_in(flat_rules, _RULES)[0]
    slot: Slot = records_in(row, _SLOT)[0]
    model, near = rules.model, scratch
    x, y, theta, v = slot.state[0], slot.state[1], slot.state[2], slot.state[3]
    reach = rules.sensor_range + model.radius + rules.position_noise + model.v_max * model.dt
    reach += rules.overreach
    count, least = _look_around(discs, slot.task.largest_radius, (x, y, theta, v), reach, near)
    near = near[:count]
    slot.outcome.clearance = least - model.radius

    if rules.position_noise > 0.0:
        error = rules.position_noise * math.sqrt(uniform(slot, 0.0))
        angle = 2.0 * math.pi * uniform(slot, 1.0)
        x, y = x + error * math.cos(angle), y + error * math.sin(angle)
    pose = (x, y, theta, v)
    slot.measured[0], slot.measured[1], slot.measured[2], slot.measured[3] = pose
    sense_goal(pose, slot.task.goal_x, slot.task.goal_y, model.v_max, out)
    sense_obstacles(near, rules, pose, out[4:])
    return count


@kernel
def settle(
    rules: Rules, slot: Slot, start: Pair, collision: bool, moved: bool, cost: float
) -> None:
    """The outcome of the step from `start`, which was or was not a `collision` with what is fixed."""
    weights, task, outcome, status = rules.reward, slot.task, slot.outcome, slot.people_status
    (x0, y0), x, y = start, slot.state[0], slot.state[1]
    if collision and moved:
        status.moving = 1.0
    elif collision:
        status.standing = 1.0
    if status.gap < 0.0:
        collision, outcome.clearance = True, min(outcome.clearance, status.gap)
    crashed = collision and rules.stop_on_hit > 0.0
    dx0, dy0, dx, dy = task.goal_x - x0, task.goal_y - y0, task.goal_x - x, task.goal_y - y
    before, after = math.sqrt(dx0 * dx0 + dy0 * dy0), math.sqrt(dx * dx + dy * dy)
    success = after <= task.tolerance and not crashed
    inside = task.x_min <= x <= task.x_max and task.y_min <= y <= task.y_max
    outside = not (inside or success or crashed)

    events = (
        weights.goal * success - weights.collision * collision - weights.out_of_bounds * outside
    )
    outcome.reward = weights.progress * (before - after) + events - cost
    outcome.collision, outcome.success, outcome.outside = collision, success, outside
    outcome.terminated = crashed or success or outside
    outcome.truncated = slot.sent.steps >= task.max_steps


@entry
def step(
    flat_rules: Array,
    row: Array,
    a: float,
    w: float,
    discs: Array,
    scratch: Records,
    out: Observation,
) -> None:
    """Apply the action (a, w), given as shares of the limits. Any people have moved already."""
    rules: Rules = records_in(flat_rules, _RULES)[0]
    slot: Slot = records_in(row, _SLOT)[0]
    model, weights, outcome = rules.model, rules.reward, slot.outcome
    slot.sent.a, slot.sent.w = a, w
    a, w = clip(a, -1.0, 1.0), clip(w, -1.0, 1.0)
    cost = (weights.time + weights.effort * (a * a + w * w)) * model.dt
    a, w = _delayed(records_in(row[_SLOT_SIZE:], _COMMAND), a, w)
    if rules.actuator_noise > 0.0:
        a = clip(a + rules.actuator_noise * (2.0 * uniform(slot, 2.0) - 1.0), -1.0, 1.0)
        w = clip(w + rules.actuator_noise * (2.0 * uniform(slot, 3.0) - 1.0), -1.0, 1.0)

    state = slot.state
    x0, y0, theta0, v0 = state[0], state[1], state[2], state[3]
    x, y, state[2], state[3] = advance(
        model, (x0, y0, theta0, v0), a * model.a_max, w * model.w_max
    )
    state[0], state[1] = x, y
    slot.sent.steps += 1.0
    count = observe(flat_rules, row, discs, scratch, out)

    collision, travel, status = False, abs(v0) * model.dt, slot.people_status
    near, people = scratch[:count], MOVER if status.count else math.nan
    if outcome.clearance <= travel:
        course = theta0 if v0 >= 0.0 else theta0 + math.pi
        swept = _least_gap(near, x0, y0, course, travel, people) - model.radius
        if swept < 0.0:
            collision, outcome.clearance = True, swept
    # The way into a polygon is through its side, so only a robot that collides can be inside one.
    if (collision or outcome.collision) and depth_at(discs, x, y) > 0.0:
        depth = _least_gap(near, x, y, 0.0, 0.0, people)
        collision, outcome.clearance = True, min(outcome.clearance, -abs(depth) - model.radius)
    settle(rules, slot, (x0, y0), collision, abs(v0) > STILL, cost)


@entry
def step_batch(
    rules: Array,
    rows: Array,
    actions: Array,
    worlds: Array,
    skip: NDArray[np.bool_],
    scratch: Records,
    out: Observation,
    first: int,
    last: int,
) -> None:
    """`step` for rows first to last. `worlds` has one plane for all, or one per row."""
    for i in range(first, last):
        if not skip[i]:
            count = int(records_in(rows[i], _SLOT)[0].task.obstacle_count)
            discs = worlds[i if len(worlds) > 1 else 0, :count]
            step(rules, rows[i], actions[i, 0], actions[i, 1], discs, scratch, out[i])
