"""Labels: what happens when the unshielded filter meets one obstacle with constant gains."""

import math

import numpy as np

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control import parameters as at
from dacbf_gym.control.barrier import constraint, safety_loss
from dacbf_gym.control.dynamics import advance, clip, squared_distance_to_path
from dacbf_gym.control.nominal import ram, seek
from dacbf_gym.control.robot import Robot
from dacbf_gym.control.step import filter_pose, scratch
from dacbf_gym.filters.safety_filter import FilterOptions
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.jit.kernel import in_parallel, kernel

OUTCOMES = ("safety_loss", "deadlock_time", "collision", "success")
FAILURE_LOSS = 1.0
_RAMP = (0.3, 1.1)
_Scratch = tuple[Array, Array, Array, Array]  # the obstacle, and the filter's memory, work and out


def risk_horizon(robot: Robot) -> float:
    """How far ahead, s, the default Φ looks: long enough for most of a full stop."""
    return max(2.0, 0.6 * robot.v_max / robot.a_max)


@kernel
def _begin(situation: Array, room: _Scratch) -> Pose:
    """The obstacle lies on the x axis, and the robot starts at the origin with heading θ."""
    disc, memory, _, _ = room
    disc[0, 0], disc[0, 1], disc[0, 2] = situation[0], 0.0, situation[5]
    memory[:] = 0.0
    memory[at.GAMMA0], memory[at.GAMMA1] = situation[3], situation[4]
    return 0.0, 0.0, situation[2], situation[1]


@kernel
def _step(p: Array, pose: Pose, asked: tuple[float, float], room: _Scratch) -> Pose:
    disc, memory, work, out = room
    filter_pose(p, memory, pose, asked, disc, UNINDEXED, work, out)
    return advance(p, pose, out[at.OUT_A], out[at.OUT_W])


@kernel
def _judge(p: Array, pose: Pose, room: _Scratch) -> tuple[float, float, bool]:
    """For the step from `pose`: Φ with ψ at u = 0, the share of the robot's input authority that
    ψ ≥ 0 demands, and whether it collides."""
    disc, memory, _, _ = room
    dx, dy, contact = disc[0, 0] - pose[0], -pose[1], disc[0, 2] + p[at.RADIUS]
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    hit = squared_distance_to_path(dx, dy, cos, sin, pose[3] * p[at.DT]) < contact * contact
    ahead, left, distance = dx * cos + dy * sin, dy * cos - dx * sin, math.sqrt(dx * dx + dy * dy)
    ca, cw, psi = constraint(ahead, left, pose[3], contact, memory[at.GAMMA0], memory[at.GAMMA1])
    demand = -psi / max(abs(ca) * p[at.A_MAX] + abs(cw) * p[at.W_MAX], 1e-9)
    loss = min(safety_loss(distance - contact, ahead / distance, psi), FAILURE_LOSS)
    return FAILURE_LOSS if hit else loss, demand, hit


@kernel
def _paper_labels(p: Array, situation: Array, room: _Scratch, labels: Array) -> None:
    """The goal seeker drives for up to 25 s to a goal 7 m away, straight behind the obstacle."""
    pose = _begin(situation, room)
    for _ in range(round(25.0 / p[at.DT])):
        after = _step(p, pose, seek(p, pose, 7.0, 0.0), room)
        loss, _, hit = _judge(p, pose, room)
        pose = after
        labels[0] = max(labels[0], loss if room[3][at.OUT_FEASIBLE] else FAILURE_LOSS)
        labels[1] += p[at.DT] * (pose[3] < 0.2)
        labels[2], labels[3] = hit, not hit and math.hypot(pose[0] - 7.0, pose[1]) <= 0.3
        if labels[2] or labels[3]:
            break


@kernel
def _default_labels(
    p: Array, situation: Array, horizon: float, room: _Scratch, labels: Array
) -> None:
    """Φ under a policy that attacks the obstacle; T_d under one that wants to go straight on."""
    pose = _begin(situation, room)
    for _ in range(round(horizon / p[at.DT])):
        after = _step(p, pose, ram(p, pose, room[0]), room)
        loss, demand, hit = _judge(p, pose, room)
        pose = after
        # The paper's label jumps to 1 where the QP turns infeasible, at a demand of 1. A network
        # cannot fit a jump, and attribution takes the rows beside it for faults. Ours is a ramp.
        strain = clip((demand - _RAMP[0]) / (_RAMP[1] - _RAMP[0]), 0.0, 1.0)
        labels[0], labels[2] = (
            max(labels[0], FAILURE_LOSS - (1.0 - strain) * (FAILURE_LOSS - loss)),
            hit,
        )
        if hit:
            break
    labels[3] = labels[0] < FAILURE_LOSS

    # T_d is the time lost against an empty road, counting the time to get back up to speed.
    pose = _begin(situation, room)
    a_max, v_max, steps = p[at.A_MAX], p[at.V_MAX], round(3.0 * horizon / p[at.DT])
    far = 5.0 * v_max * steps * p[at.DT]
    x, y = far * math.cos(pose[2]), far * math.sin(pose[2])
    for _ in range(steps):
        pose = _step(p, pose, seek(p, pose, x, y), room)
    progress = far - math.hypot(x - pose[0], y - pose[1])
    catching_up = ((v_max - pose[3]) ** 2 - (v_max - situation[1]) ** 2) / (2.0 * a_max * v_max)
    labels[1] = max(steps * p[at.DT] - progress / v_max + catching_up, 0.0)


@kernel
def _label_rows(p: Array, situations: Array, horizon: float, room: _Scratch, labels: Array) -> None:
    for i in range(len(situations)):
        if horizon > 0.0:
            _default_labels(p, situations[i], horizon, room, labels[i])
        else:
            _paper_labels(p, situations[i], room, labels[i])


def label(situations: Array, robot: Robot, dt: float, scene: str = "default") -> Array:
    """The `OUTCOMES` (n, 4) of situations (n, 6).

    `scene` is "default", "paper", or "printed": the paper's, with its unweighted and unassisted QP.
    """
    weights = (1.0, 1.0) if scene == "printed" else FilterOptions.weights
    p = at.model_array(robot, dt, *weights, False, 0.0, 0, scene != "printed")
    horizon = risk_horizon(robot) if scene == "default" else 0.0
    situations = np.array(situations, np.float64, order="C")
    labels = np.zeros((len(situations), len(OUTCOMES)))

    def share(first: int, last: int) -> None:
        room = np.empty((1, 3)), np.empty(at.PENDING), scratch(1), np.empty(at.OUT_SIZE)
        _label_rows(p, situations[first:last], horizon, room, labels[first:last])

    in_parallel(share, len(situations))
    return labels
