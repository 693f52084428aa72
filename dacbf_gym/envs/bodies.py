"""One env step for a robot with a footprint, a car or an omnidirectional base.

As a disc does, it goes straight for one period, and then turns by ω Δt. Both parts are tested for contact.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.control.drive import STILL
from dacbf_gym.control.unicycle import next_speed
from dacbf_gym.envs import stepping
from dacbf_gym.envs.records import Extras, Rules, Slot
from dacbf_gym.envs.sensors import Observation
from dacbf_gym.geometry.near import NearShape, depth_at
from dacbf_gym.geometry.polygon import body_in
from dacbf_gym.geometry.scalars import clip, wrap_angle
from dacbf_gym.geometry.shapes import MOVER
from dacbf_gym.geometry.sweeps import (
    Motion,
    Segment,
    core_of,
    distance_between,
    overlap,
    swept_distance,
)
from dacbf_gym.jit.kernel import called_kernel, entry, kernel
from dacbf_gym.jit.records import Records, records_in

Triple = tuple[float, float, float]
_RULES, _SLOT, _EXTRAS = Rules.dtype, Slot.dtype, Extras.dtype
_SLOT_SIZE, _QUEUE = Slot.size, Slot.size + Extras.size
_WIDEST = 0.002  # rad; a chord of this angle is within a micrometre of a corner's arc


def new_rows(count: int, delay: int) -> Array:
    """A flat row for each robot: its `Slot`, its `Extras`, and three numbers for each action under way."""
    return np.zeros((count, _QUEUE + 3 * delay))


def extras_in(rows: Array) -> Records:
    """A view of the `Extras` in each row."""
    return np.ndarray(len(rows), _EXTRAS, rows, 8 * _SLOT_SIZE, rows.strides[:1])


@called_kernel
def gap_over(rules: Rules, core: Segment, motion: Motion, within: float) -> float:
    """From the body to a core, m; negative if that gets inside. It may be any length from `within` on."""
    if not rules.outline.count:
        return distance_between((0.0, 0.0, motion.dx, motion.dy), core) - rules.model.radius
    body = body_in(rules.outline)
    distance = swept_distance(body, core, motion, max(within, 1e-3), _WIDEST)
    return distance or -overlap(body, core, motion)


@called_kernel
def _least_gap(
    rules: Rules, near: Records, pose: Triple, motion: Motion, within: float, but: float
) -> float:
    """To the obstacles, `but` those of that kind."""
    least, cos, sin = within, math.cos(pose[2]), math.sin(pose[2])
    for i in range(len(near)):
        obstacle: NearShape = near[i]
        if obstacle.kind != but:
            core, radius = core_of(obstacle, pose[0], pose[1], cos, sin), obstacle.radius
            least = min(least, gap_over(rules, core, motion, least + radius) - radius)
    return least


@kernel
def _noisy(rules: Rules, slot: Slot, share: float, channel: float) -> float:
    error = rules.actuator_noise * (2.0 * stepping.uniform(slot, channel) - 1.0)
    return clip(clip(share, -1.0, 1.0) + error, -1.0, 1.0)


@called_kernel
def coming_turn(rules: Rules, row: Array, turn: float) -> tuple[float, float]:
    """The angle by which the robot turns in the step that is sent this action, and its steering angle."""
    slot: Slot = records_in(row, _SLOT)[0]
    extras: Extras = records_in(row[_SLOT_SIZE:], _EXTRAS)[0]
    share, dt = _noisy(rules, slot, row[_QUEUE + 2] if rules.delay else turn, 3.0), rules.model.dt
    if not rules.wheelbase:
        return share * rules.model.w_max * dt, 0.0
    before, most = extras.steering, rules.steer_rate * dt
    steering = clip(share * rules.steer_max, before - most, before + most)
    return slot.state[3] * math.tan(steering) / rules.wheelbase * dt, steering


@kernel
def _delayed(queue: Array, action: Triple) -> Triple:
    """Put an action at the end of those under way, and take out the one that is due."""
    due = (queue[0], queue[1], queue[2]) if len(queue) else action
    for i in range(len(queue)):
        queue[i] = queue[i + 3] if i + 3 < len(queue) else action[i + 3 - len(queue)]
    return due


@entry
def observe(flat_rules: Array, row: Array, discs: Array, scratch: Records, out: Observation) -> int:
    """`stepping.observe`. A car's steering or an omnidirectional base's sideways speed comes last."""
    rules: Rules = records_in(flat_rules, _RULES)[0]
    slot: Slot = records_in(row, _SLOT)[0]
    extras: Extras = records_in(row[_SLOT_SIZE:], _EXTRAS)[0]
    size = len(out) - (len(out) > 4 and rules.wheelbase + rules.omni > 0.0)
    count = stepping.observe(flat_rules, row, discs, scratch, out[:size])
    if size < len(out):
        sideways = extras.sideways / rules.model.v_max
        out[size] = sideways if rules.omni else extras.steering / rules.steer_max
    pose, still = (slot.state[0], slot.state[1], slot.state[2]), Motion(0.0, 0.0, 0.0, 0.0, 0.0)
    slot.outcome.clearance = _least_gap(rules, scratch[:count], pose, still, math.inf, math.nan)
    return count


@entry
def step(
    flat_rules: Array, row: Array, action: Triple, discs: Array, scratch: Records, out: Observation
) -> None:
    """Apply the shares of the forward, sideways and turning limits. Any people have moved already."""
    rules: Rules = records_in(flat_rules, _RULES)[0]
    slot: Slot = records_in(row, _SLOT)[0]
    extras: Extras = records_in(row[_SLOT_SIZE:], _EXTRAS)[0]
    model, state, outcome, status = rules.model, slot.state, slot.outcome, slot.people_status
    slot.sent.a, extras.sent, slot.sent.w = action
    effort = min(action[0] ** 2, 1.0) + min(action[1] ** 2, 1.0) + min(action[2] ** 2, 1.0)
    turned, extras.steering = coming_turn(rules, row, action[2])
    a, across, _ = _delayed(row[_QUEUE:], action)

    before, (cos, sin) = (state[0], state[1], state[2]), (math.cos(state[2]), math.sin(state[2]))
    slide = Motion(0.0, 0.0, 0.0, state[3] * model.dt, extras.sideways * model.dt)
    state[0] += slide.dx * cos - slide.dy * sin
    state[1] += slide.dx * sin + slide.dy * cos
    state[2] = wrap_angle(state[2] + turned)
    state[3] = next_speed(model, state[3], _noisy(rules, slot, a, 2.0) * model.a_max)
    if rules.omni:  # its noise takes a channel of a step that never comes
        across = _noisy(rules, slot, across, 2.0**40) * model.a_max
        extras.sideways = next_speed(model, extras.sideways, across)
    slot.sent.steps += 1.0
    near = scratch[: observe(flat_rules, row, discs, scratch, out)]

    after, people = (state[0], state[1], state[2]), MOVER if status.count else math.nan
    swing = Motion(0.0, 0.0, turned, 0.0, 0.0)
    swept = _least_gap(rules, near, before, slide, 0.0, people)
    swept = min(swept, _least_gap(rules, near, after, swing, 0.0, people))
    if outcome.collision and swept >= 0.0:  # it may have passed into a polygon
        inside = complex(rules.outline.inside_x, rules.outline.inside_y)
        inside = complex(*after[:2]) + inside * complex(math.cos(after[2]), math.sin(after[2]))
        if depth_at(discs, inside.real, inside.imag) > 0.0:
            swept = -abs(outcome.clearance) - 2.0 * model.radius
    if swept < 0.0:
        outcome.clearance = min(outcome.clearance, swept)
    travel = abs(slide.dx) + abs(slide.dy) + abs(turned) * rules.outline.reach
    cost = (rules.reward.time + rules.reward.effort * effort) * model.dt
    stepping.settle(rules, slot, before[:2], swept < 0.0, travel > STILL * model.dt, cost)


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
    """As `stepping.step_batch`. The actions have two columns or three."""
    for i in range(first, last):
        if not skip[i]:
            count = int(records_in(rows[i], _SLOT)[0].task.obstacle_count)
            action = actions[i, 0], actions[i, 1] * (actions.shape[1] - 2.0), actions[i, -1]
            step(rules, rows[i], action, worlds[i * (len(worlds) > 1), :count], scratch, out[i])
