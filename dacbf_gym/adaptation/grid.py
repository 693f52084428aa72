"""A table of chosen gains over one obstacle's situation, and the kernel that reads it.

The axes are dense where the choice changes fast, and a look-up needs no trigonometry:

- √(gap / max_gap);
- v / v_max;
- the aim, tan Δθ / (tan Δθ + R / d): 0 head-on, about a half where the heading grazes, 1 abeam;
- 1 / √R, for the sum of radii R.

It has two layers: the gains nearest to the schedule that survive the cuts, and the boldest that do.
"""

import math
from typing import Any

import numpy as np

from dacbf_gym.adaptation.pinches import find_pinch, turn_out
from dacbf_gym.adaptation.predictor import Domain
from dacbf_gym.adaptation.scales import steady_gain
from dacbf_gym.adaptation.table import cell
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.barrier import braking_gain, least_admissible_gain, passing_gain
from dacbf_gym.control.moment import Moment, contact_with
from dacbf_gym.control.qp import Pair
from dacbf_gym.control.records import Gains, Model, Workspace
from dacbf_gym.control.step import look
from dacbf_gym.geometry.near import Near, has_velocity, is_segment
from dacbf_gym.geometry.outlines import as_disc, relative
from dacbf_gym.geometry.roles import is_wall, may_frame_a_door
from dacbf_gym.jit.builds import GENERAL
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Flag, Record, Records, records_in

AsDisc = tuple[float, float, float, float]
"""An obstacle's place ahead and to the left, the speed towards it, and the sum of radii."""
GAPS, SPEEDS, AIMS, SIZES = 16, 6, 13, 5
_LAYER = GAPS * SPEEDS * AIMS * SIZES


class Axes(Record, number=np.float32):
    """The head of a table."""

    max_gap: float  # m
    max_speed: float  # m/s
    flattest: float  # 1 / √R of the largest obstacle, and of the smallest
    sharpest: float
    top: float  # the largest gain, 1/s, which obstacles behind or out of sight get
    gate: Flag
    in_context: Flag  # pinches and people change the gains; see `PerObstacle.in_context`


class Node(Record, number=np.float32):
    """The choice in one situation. Times are interpolated, not gains: that errs towards caution."""

    time0: float  # 1 / γ0, s
    time1: float
    fell_back: Flag


_AXES, _AXES_SIZE, _NODE = Axes.dtype, Axes.size, Node.dtype


def _curvatures(domain: Domain) -> Array:
    return (np.array(domain.radius[::-1]) + domain.robot.radius) ** -0.5


def node_queries(domain: Domain) -> Array:
    """Each node's gap, v, bearing and obstacle radius, in the table's order."""
    flattest, sharpest = _curvatures(domain)
    gap, v, aim, contact = np.meshgrid(
        domain.max_gap * np.linspace(0.0, 1.0, GAPS) ** 2,
        np.linspace(0.0, domain.robot.v_max, SPEEDS),
        np.linspace(0.0, 1.0, AIMS),
        np.linspace(flattest, sharpest, SIZES) ** -2.0,
        indexing="ij",
    )
    bearing = np.arctan2(aim * contact, (1.0 - aim) * (gap + contact))
    return np.stack([gap, v, bearing, contact - domain.robot.radius], axis=-1).reshape(-1, 4)


def new_table(domain: Domain, top: float, gate: bool, in_context: bool) -> tuple[Floats32, Records]:
    """A table whose nodes are yet to be filled in, and a view of its two layers of those."""
    flattest, sharpest = _curvatures(domain)
    axes = Axes.of(
        max_gap=domain.max_gap,
        max_speed=domain.robot.v_max,
        flattest=flattest,
        sharpest=sharpest,
        top=top,
        gate=gate,
        in_context=in_context,
    )
    table = np.append(axes.view(np.float32), Node.zeros(2 * _LAYER).view(np.float32))
    return table, records_in(table[_AXES_SIZE:], _NODE).reshape(2, -1)


@kernel
def _interpolate(
    axes: Axes, nodes: Records, disc: AsDisc, boldest: bool
) -> tuple[float, float, bool]:
    """The `Gains` for an obstacle `as_disc`. Situations beyond an axis are taken for its end."""
    ahead, left, v, contact = disc
    distance = math.sqrt(ahead * ahead + left * left)
    aside = abs(left) * distance
    size = (1.0 / math.sqrt(contact) - axes.flattest) / max(axes.sharpest - axes.flattest, 1e-9)
    i, fi = cell(math.sqrt(min(max((distance - contact) / axes.max_gap, 0.0), 1.0)), GAPS)
    j, fj = cell(min(v / axes.max_speed, 1.0), SPEEDS)
    k, fk = cell(aside / (aside + ahead * contact) if ahead > 0.0 else 1.0, AIMS)
    m, fm = cell(min(max(size, 0.0), 1.0), SIZES)
    m += _LAYER * boldest
    time0 = time1 = fell_back = 0.0
    for di in range(2):
        for dj in range(2):
            share = (fi if di else 1.0 - fi) * (fj if dj else 1.0 - fj)
            for dk in range(2):
                weight = share * (fk if dk else 1.0 - fk)
                place = np.uint64((((i + di) * SPEEDS + j + dj) * AIMS + k + dk) * SIZES + m)
                flat: Node = nodes[place]
                sharp: Node = nodes[place + np.uint64(1)]
                below, above = weight * (1.0 - fm), weight * fm
                time0 += below * flat.time0 + above * sharp.time0
                time1 += below * flat.time1 + above * sharp.time1
                fell_back += below * flat.fell_back + above * sharp.fell_back
    return 1.0 / time0, 1.0 / time1, fell_back > 0.5


@kernel
def is_judged(ahead: Any, left: Any, contact: Any, max_gap: float) -> Any:
    """Whether it is in sight, and not so far behind that one step cannot turn the robot into it."""
    within = contact + max_gap
    return (ahead > -0.5 * contact) & (ahead * ahead + left * left <= within * within)


@kernel
def is_sidestepped(work: Workspace, obstacle: Near) -> bool:
    """Whether the steer assist looks for a way round it. Its barrier would then only get in the way."""
    return GENERAL and work.settings.steer_assist > 0.0 and has_velocity(obstacle)


@kernel
def _wall_bounds(model: Model, obstacle: Near, disc: AsDisc, top: float) -> Pair:
    """The least and the most gain for a piece of a wall.

    Among discs a late swerve pays. At a wall it ends against the face, so the gains of one ahead
    are at most the `steady_gain`. But they rise until a face holds the robot back only where it
    must brake, and until anything else that the heading misses lets it pass. Below half of the
    `steady_gain`, a crawling robot would turn away from a narrow doorway.
    """
    ahead, left, speed, contact = disc
    if obstacle.on_face:
        missed = obstacle.passing > 1.1 * contact
        least = braking_gain(ahead, left, speed, contact, model.a_max, model.dt, missed)
    else:
        aside = obstacle.passing if is_segment(obstacle) else abs(left)
        least = passing_gain(aside, speed, contact, model.a_max)
    steady = steady_gain(model.a_max, model.w_max, model.v_max, model.dt)
    most = steady if ahead > 0.0 and is_wall(obstacle) else math.inf
    return min(max(least, 0.5 * steady), top), most


@kernel
def pass_gate(work: Workspace, now: Moment, near_count: int, top: float) -> None:
    """Bound the walls' gains. Then raise each γ1 until ḣ + γ1 h ≥ 0, but not above `top`,
    and remember the most urgent one's gains."""
    memory, most = work.memory, -math.inf
    for i in range(near_count):
        obstacle: Near = work.near[i]
        gains: Gains = work.gains[i]
        if GENERAL and not obstacle.steers:
            continue
        # The gate's gain is proportional to the speed. At unit speed it ranks a standing robot's too.
        (ahead, left, speed), contact = relative(obstacle, now.speed), contact_with(obstacle, now)
        urgency = least_admissible_gain(ahead, left, 1.0, contact)
        if speed > 0.0:
            if GENERAL and may_frame_a_door(obstacle):
                disc = ahead, left, speed, contact
                least, cap = _wall_bounds(work.settings.model, obstacle, disc, top)
                gains.gamma0 = max(min(gains.gamma0, cap), least)
                gains.gamma1 = max(min(gains.gamma1, cap), least)
            gains.gamma1 = max(gains.gamma1, min(urgency * speed, top))
        if urgency > most:
            most, memory.fell_back = urgency, gains.fell_back
            memory.gamma0, memory.gamma1 = gains.gamma0, gains.gamma1


@kernel
def own_gains(table: Floats32, work: Workspace, now: Moment, discs: Array, largest: float) -> int:
    """Each obstacle gets its own gains from the table. A pinch may change two, and the gate any."""
    axes: Axes = records_in(table, _AXES)[0]
    nodes, in_context = records_in(table[_AXES_SIZE:], _NODE), axes.in_context > 0.0
    top, max_gap = np.float64(axes.top), np.float64(axes.max_gap)
    work.memory.gamma0, work.memory.gamma1, work.memory.fell_back = top, top, 0.0
    count = look(work, now, discs, largest, (top, top), max_gap)
    for i in range(count):
        obstacle: Near = work.near[i]
        gains: Gains = work.gains[i]
        if GENERAL and not obstacle.steers:
            continue
        disc = as_disc(obstacle, now.speed, contact_with(obstacle, now))
        if is_judged(disc[0], disc[1], disc[3], max_gap):
            bold = in_context and is_sidestepped(work, obstacle)
            gains.gamma0, gains.gamma1, gains.fell_back = _interpolate(axes, nodes, disc, bold)
    pinch = find_pinch(work, now, count * in_context)
    if pinch.crossed >= 0:
        obstacle = work.near[pinch.crossed]
        disc = as_disc(obstacle, now.speed, contact_with(obstacle, now))
        gamma0, gamma1, _ = _interpolate(axes, nodes, disc, True)
        turn_out(work, now, pinch, (gamma0, gamma1))
    pass_gate(work, now, count, top * axes.gate)
    return count
