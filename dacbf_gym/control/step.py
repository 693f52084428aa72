"""One filter step with given gains: delay, QP, shield. Every caller goes through these kernels."""

import math

import numpy as np

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control import parameters as at
from dacbf_gym.control.barrier import INFLATION, barrier_reach, constraint
from dacbf_gym.control.dynamics import Box, advance, clip, input_box
from dacbf_gym.control.qp import Pair, solve
from dacbf_gym.control.shield import shield, shield_reach
from dacbf_gym.geometry.index import gather
from dacbf_gym.jit.kernel import kernel

HEAD_ON_CONE = 0.1
"""Half-angle, rad, within which an approach counts as head-on."""
CRAWL = 0.15
"""Share of v_max below which the robot counts as crawling."""
LARGEST_VALUE = 1e12
"""States and obstacles beyond this are refused like infinite ones: their squares lose all sense."""
_SWELL = math.sqrt(INFLATION)


def scratch(obstacle_count: int) -> Array:
    """Room for the near obstacles (plane 0) and the QP's rows (plane 1)."""
    return np.empty((2, obstacle_count + 1, 4))


@kernel
def inputs_are_valid(state: Array, a: float, w: float, obstacles: Array) -> bool:
    """Whether shapes are right, numbers finite, radii positive and the speed not negative."""
    if len(state) != 4 or obstacles.shape[1] != 3:
        return False
    size = abs(state[0]) + abs(state[1]) + abs(state[2]) + abs(state[3])
    valid = state[3] >= -1e-9 and math.isfinite(a) and math.isfinite(w) and size < LARGEST_VALUE
    for i in range(len(obstacles)):
        size = abs(obstacles[i, 0]) + abs(obstacles[i, 1]) + obstacles[i, 2]
        valid &= (size < LARGEST_VALUE) & (obstacles[i, 2] > 0.0)
    return valid


@kernel
def pose_after_delay(p: Array, memory: Array, state: Array) -> Pose:
    """Where the robot will be when a command sent now takes effect."""
    pose = (state[0], state[1], state[2], max(state[3], 0.0))
    for i in range(at.PENDING, at.PENDING + 2 * int(p[at.DELAY]), 2):
        pose = advance(p, pose, memory[i], memory[i + 1])
    return pose


@kernel
def _assisted_turn(p: Array, memory: Array, v: float, w: float, ahead: float, left: float) -> float:
    """The turn to aim for when the obstacle at (ahead, left) blocks the request.

    ω enters a row as −2 v · left · ω. Head-on or at a crawl it drops out, and the QP can only
    brake, for ever. There the target leans away from the obstacle, to the left on an exact tie.
    The rows stay exact. At a crawl the lean waits until the request has stopped turning the other
    way, so a stopped robot is free to turn, and then holds until the robot is under way.
    """
    away = -p[at.W_MAX] if left > 0.0 else p[at.W_MAX]
    turning = abs(w) / p[at.W_MAX]
    pace, lean = v / (CRAWL * p[at.V_MAX]), 0.0
    if pace < 1.0 and (turning < 0.2 or v * w * away > 0.0):
        memory[at.ASSISTING] = True
    if pace >= 1.0 or memory[at.ASSISTING]:
        head_on = (1.0 - abs(left) / (HEAD_ON_CONE * ahead)) * (1.0 - turning)
        lean = clip(max(head_on, 2.0 - 2.0 * pace), 0.0, 1.0)
    return w + lean * (away - w)


@kernel
def pose_problem(
    p: Array,
    memory: Array,
    pose: Pose,
    asked: Pair,
    obstacles: Array,
    largest_radius: float,
    work: Array,
) -> tuple[int, int, Pair, Box]:
    """Fill `work` with the near obstacles and the rows (c_a, c_ω, ψ₀, obstacle) of the QP.

    Only rows that every allowed input satisfies are left out. Returns the two counts, the QP's
    target and its box.
    """
    x, y, theta, v = pose
    gamma0, gamma1 = memory[at.GAMMA0], memory[at.GAMMA1]
    body = p[at.RADIUS] + p[at.MARGIN]
    reach = math.inf
    if largest_radius >= 0.0:
        reach = barrier_reach(v, p[at.A_MAX], p[at.W_MAX], gamma0, gamma1)
        reach += _SWELL * (body + largest_radius) - largest_radius
        reach = max(reach, shield_reach(p, v))
    near, rows = work[0], work[1]
    near_count = gather(obstacles, largest_radius, x, y, reach, near)

    box = input_box(p, v)
    a, w = clip(asked[0], -p[at.A_MAX], p[at.A_MAX]), clip(asked[1], -box[2], box[2])
    cos, sin = math.cos(theta), math.sin(theta)
    count, worst, blocker_ahead, blocker_left = 0, 0.0, 0.0, 0.0
    for i in range(near_count):
        dx, dy = near[i, 0] - x, near[i, 1] - y
        ahead, left = dx * cos + dy * sin, dy * cos - dx * sin
        ca, cw, offset = constraint(ahead, left, v, near[i, 2] + body, gamma0, gamma1)
        if min(ca * box[0], ca * box[1]) - abs(cw) * box[2] + offset >= 0.0:
            continue
        rows[count, 0], rows[count, 1], rows[count, 2], rows[count, 3] = ca, cw, offset, i
        count += 1
        psi = ca * clip(a, box[0], box[1]) + cw * w + offset
        if psi < worst and ahead > 0.0:
            worst, blocker_ahead, blocker_left = psi, ahead, left
    if a <= 0.0 or v >= CRAWL * p[at.V_MAX]:
        memory[at.ASSISTING] = False
    if p[at.STEER_ASSIST] and worst < 0.0:
        w = _assisted_turn(p, memory, v, w, blocker_ahead, blocker_left)
    return near_count, count, (a, w), box


@kernel
def conclude(
    p: Array,
    memory: Array,
    pose: Pose,
    asked: Pair,
    solution: tuple[float, float, bool],
    near: Array,
    rows: Array,
    out: Array,
) -> None:
    """Pass the QP's solution through the shield, queue it and write the result."""
    a, w, feasible = solution
    out[at.OUT_BINDING] = out[at.OUT_BINDING + 1] = out[at.OUT_BINDING + 2] = 0.0
    tightest = 1e-6
    for i in range(len(rows)):
        psi = rows[i, 0] * a + rows[i, 1] * w + rows[i, 2]
        if psi < tightest:
            tightest = psi
            for k in range(3):
                out[at.OUT_BINDING + k] = near[int(rows[i, 3]), k]

    shielded = guaranteed = False
    if p[at.SHIELD]:
        a, w, shielded, guaranteed = shield(p, pose, a, w, near)

    last = at.PENDING + 2 * int(p[at.DELAY]) - 2
    if last >= at.PENDING:
        for i in range(at.PENDING, last):
            memory[i] = memory[i + 2]
        memory[last], memory[last + 1] = a, w

    low, high, w_max = input_box(p, pose[3])
    change_a = (clip(a, low, high) - clip(asked[0], low, high)) / p[at.A_MAX]
    change_w = (w - clip(asked[1], -w_max, w_max)) / w_max
    correction = math.sqrt(change_a * change_a + change_w * change_w)
    out[at.OUT_A], out[at.OUT_W] = a, w
    out[at.OUT_GAMMA0], out[at.OUT_GAMMA1] = memory[at.GAMMA0], memory[at.GAMMA1]
    out[at.OUT_ASKED_A], out[at.OUT_ASKED_W] = asked
    out[at.OUT_CORRECTION], out[at.OUT_INTERVENED] = correction, shielded or correction > 1e-9
    out[at.OUT_FEASIBLE], out[at.OUT_SHIELDED] = feasible, shielded
    out[at.OUT_GUARANTEED], out[at.OUT_FELL_BACK] = guaranteed, memory[at.FELL_BACK]


@kernel
def filter_pose(
    p: Array,
    memory: Array,
    pose: Pose,
    asked: Pair,
    obstacles: Array,
    largest_radius: float,
    work: Array,
    out: Array,
) -> None:
    """Filter `asked` at `pose`, with the gains in `memory`."""
    near, count, target, box = pose_problem(p, memory, pose, asked, obstacles, largest_radius, work)
    rows = work[1, :count]
    solution = solve(rows, target, (p[at.WEIGHT_A], p[at.WEIGHT_W]), box)
    conclude(p, memory, pose, asked, solution, work[0, :near], rows, out)
