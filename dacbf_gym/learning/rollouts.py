"""Labels: what happens when the unshielded filter meets one obstacle with given gains."""

import math
from typing import NamedTuple

import numpy as np

from dacbf_gym.adaptation.scales import natural_rate
from dacbf_gym.adaptation.sources import remembered_gains
from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.control.barrier import constraint, safety_loss
from dacbf_gym.control.forecast import as_measured
from dacbf_gym.control.nominal import ram, seek
from dacbf_gym.control.records import Header, Model, Workspace, new_buffer, unpack
from dacbf_gym.control.robot import Robot
from dacbf_gym.control.unicycle import advance
from dacbf_gym.filters.options import FilterOptions
from dacbf_gym.filters.pipeline import pipeline
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.geometry.near import NEAR, squared_distance_to_path
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import entry, kernel
from dacbf_gym.jit.records import Flag, Record, Records, records_in
from dacbf_gym.jit.threads import in_parallel
from dacbf_gym.learning.head_on import lean_from_disc

FAILURE_LOSS = 1.0
_RAMP = (0.3, 1.1)
_USUAL_CONTACT = 0.65  # the sum of radii, m, at which the default robot's own units are SI
_filter_step = pipeline(as_measured, NEAR, lean_from_disc, remembered_gains).step


class Situation(Record):
    """A row of `INPUT_COLUMNS`."""

    distance: float  # centre to centre, m
    velocity: float  # m/s
    theta: float  # the heading relative to the obstacle, rad
    gamma0: float  # 1/s
    gamma1: float
    obstacle_radius: float  # m


class Labels(Record):
    """docs/learning.md defines them."""

    safety_loss: float
    deadlock_time: float  # s
    collision: Flag
    success: Flag


OUTCOMES: tuple[str, ...] = Labels.dtype.names or ()


class _Rig(NamedTuple):
    """A filter, and the one disc that it faces."""

    work: Workspace
    disc: Array  # shape (1, 3)
    state: Array  # scratch for the pose


class _Verdict(NamedTuple):
    """On the step from a pose."""

    loss: float  # Φ, with ψ at u = 0
    demand: float  # the share of the robot's input authority that ψ ≥ 0 demands
    hit: bool


@kernel
def _begin(rig: _Rig, situation: Situation) -> Pose:
    """The obstacle lies on the x axis, and the robot starts at the origin with heading θ."""
    disc, memory = rig.disc, rig.work.memory
    disc[0, 0], disc[0, 1], disc[0, 2] = situation.distance, 0.0, situation.obstacle_radius
    memory.gamma0, memory.gamma1, memory.steering = situation.gamma0, situation.gamma1, 0.0
    return 0.0, 0.0, situation.theta, situation.velocity


@kernel
def _step(rig: _Rig, pose: Pose, asked: Pair) -> Pose:
    work, state = rig.work, rig.state
    state[0], state[1], state[2], state[3] = pose
    _filter_step(None, work, state, *asked, rig.disc, UNINDEXED)
    return advance(work.settings.model, pose, work.decision.a, work.decision.w)


@kernel
def _judge(rig: _Rig, pose: Pose) -> _Verdict:
    """Call it after `_step` from the same pose, which leaves the obstacle in the workspace."""
    model, memory, obstacle = (
        rig.work.settings.model,
        rig.work.memory,
        records_in(rig.work.near, NEAR)[0],
    )
    x, y, theta, v = pose
    ahead, left, contact = obstacle.ahead, obstacle.left, obstacle.radius + model.radius
    path = x, y, math.cos(theta), math.sin(theta), v * model.dt
    hit = squared_distance_to_path(obstacle, *path) < contact * contact
    distance = math.sqrt(ahead * ahead + left * left)
    ca, cw, psi = constraint(ahead, left, v, contact, memory.gamma0, memory.gamma1)
    demand = -psi / max(abs(ca) * model.a_max + abs(cw) * model.w_max, 1e-9)
    loss = min(safety_loss(distance - contact, ahead / distance, psi), FAILURE_LOSS)
    return _Verdict(FAILURE_LOSS if hit else loss, demand, hit)


@kernel
def _with_strain(loss: float, share: float) -> float:
    """Φ, raised towards 1 as `share` of the robot's inputs is needed.

    The paper's label jumps to 1 where the QP turns infeasible, at a share of 1. A network cannot
    fit a jump, and attribution takes the rows beside it for faults. This is a ramp.
    """
    strain = clip((share - _RAMP[0]) / (_RAMP[1] - _RAMP[0]), 0.0, 1.0)
    return FAILURE_LOSS - (1.0 - strain) * (FAILURE_LOSS - loss)


@kernel
def _time_lost(rig: _Rig, situation: Situation, seconds: float) -> float:
    """Against an empty road, for a robot that wants to go straight on for so long. It counts the
    time to get back up to speed."""
    model, pose = rig.work.settings.model, _begin(rig, situation)
    a_max, v_max, steps = model.a_max, model.v_max, round(seconds / model.dt)
    far = 5.0 * v_max * steps * model.dt
    x, y = far * math.cos(pose[2]), far * math.sin(pose[2])
    for _ in range(steps):
        pose = _step(rig, pose, seek(model, pose, x, y))
    progress = far - math.hypot(x - pose[0], y - pose[1])
    catching_up = ((v_max - pose[3]) ** 2 - (v_max - situation.velocity) ** 2) / (2 * a_max * v_max)
    return max(steps * model.dt - progress / v_max + catching_up, 0.0)


@entry
def _paper_labels(buffer: Array, disc: Array, state: Array, rows: Records, out: Records) -> None:
    """The goal seeker drives for up to 25 s to a goal 7 m away, straight behind the obstacle."""
    rig = _Rig(unpack(buffer), disc, state)
    model = rig.work.settings.model
    for i in range(len(rows)):
        labels: Labels = out[i]
        pose = _begin(rig, rows[i])
        for _ in range(round(25.0 / model.dt)):
            after = _step(rig, pose, seek(model, pose, 7.0, 0.0))
            loss, _, hit = _judge(rig, pose)
            pose, loss = after, loss if rig.work.decision.feasible else FAILURE_LOSS
            labels.safety_loss = max(labels.safety_loss, loss)
            labels.deadlock_time += model.dt * (pose[3] < 0.2)
            labels.collision = hit
            labels.success = not hit and math.hypot(pose[0] - 7.0, pose[1]) <= 0.3
            if labels.collision or labels.success:
                break


@entry
def _constant_labels(buffer: Array, disc: Array, state: Array, rows: Records, out: Records) -> None:
    """Φ of gains that stay, under a policy that attacks the obstacle for most of a stop's time."""
    rig = _Rig(unpack(buffer), disc, state)
    model = rig.work.settings.model
    horizon = max(2.0, 0.6 * model.v_max / model.a_max)
    for i in range(len(rows)):
        labels: Labels = out[i]
        pose = _begin(rig, rows[i])
        for _ in range(round(horizon / model.dt)):
            after = _step(rig, pose, ram(model, pose, disc))
            loss, demand, labels.collision = _judge(rig, pose)
            pose, labels.safety_loss = after, max(labels.safety_loss, _with_strain(loss, demand))
            if labels.collision:
                break
        labels.success = labels.safety_loss < FAILURE_LOSS
        labels.deadlock_time = _time_lost(rig, rows[i], 3.0 * horizon)


@kernel
def _need(model: Model, pose: Pose, ahead: float, left: float, contact: float) -> float:
    """The share of its turn rate, or else of its brakes, that the robot needs to miss the disc."""
    v, room = pose[3], max(ahead * ahead + left * left - contact * contact, 1e-12)
    if ahead <= 0.0 or abs(left) >= contact:
        return 0.0
    curvature = 2.0 * (contact - abs(left)) / room  # of the arc that grazes it
    free = room / (ahead + math.sqrt(contact * contact - left * left))  # straight on, m
    return min(curvature * v / model.w_max, v * v / (2.0 * model.a_max * free))


@entry
def _brief_labels(buffer: Array, disc: Array, state: Array, rows: Records, out: Records) -> None:
    """Φ of gains that are held for one of the robot's own units of time, under an attacker.

    The filter picks new gains at every step, so the question is not whether these would do for
    ever, but whether they leave a way out. The paper's Φ is taken in the robot's own units.
    """
    rig = _Rig(unpack(buffer), disc, state)
    model = rig.work.settings.model
    for i in range(len(rows)):
        labels: Labels = out[i]
        situation: Situation = rows[i]
        pose, contact = _begin(rig, situation), situation.obstacle_radius + model.radius
        rate = natural_rate(model.a_max, model.w_max, model.v_max, contact)
        length, push = contact / _USUAL_CONTACT, model.a_max + model.v_max * model.w_max
        for _ in range(max(round(1.0 / (rate * model.dt)), 2) + 1):
            after = _step(rig, pose, ram(model, pose, disc))
            ahead, left = (
                records_in(rig.work.near, NEAR)[0].ahead,
                records_in(rig.work.near, NEAR)[0].left,
            )
            distance = math.sqrt(ahead * ahead + left * left)
            psi = constraint(ahead, left, pose[3], contact, situation.gamma0, situation.gamma1)[2]
            loss = safety_loss(
                (distance - contact) / length, ahead / distance, psi / (length * push)
            )
            labels.collision = _judge(rig, pose).hit
            need = math.inf if labels.collision else _need(model, pose, ahead, left, contact)
            loss = _with_strain(min(loss, FAILURE_LOSS), need)
            pose, labels.safety_loss = after, max(labels.safety_loss, loss)
            if labels.collision:
                break
        labels.success = labels.safety_loss < FAILURE_LOSS
        labels.deadlock_time = _time_lost(rig, situation, 8.0 / rate)


def label(situations: Array, robot: Robot, dt: float, scene: str = "default") -> Array:
    """The `OUTCOMES` (n, 4) of situations (n, 6), by the labels of `scene`; see `Sweep`.

    Situations that carry their own `ROBOT_COLUMNS` are labelled with those.
    """
    situations, robots = np.split(np.asarray(situations, np.float64), [Situation.size], axis=1)
    if robots.shape[1]:
        result = np.empty((len(robots), Labels.size))
        kinds, kind_of = np.unique(robots, axis=0, return_inverse=True)
        for kind, (*limits, period) in enumerate(kinds.tolist()):
            own = kind_of.ravel() == kind
            result[own] = label(situations[own], Robot(*limits), period, scene)
        return result
    options = FilterOptions(shield=False)
    if scene == "printed":
        options = FilterOptions(shield=False, weights=(1.0, 1.0), steer_assist=False)
    header = Header.of(settings=options.settings(robot, dt))
    rows = np.array(situations, order="C").view(Situation.dtype)[:, 0]
    labels = Labels.zeros(len(rows))
    run = {"default": _brief_labels, "constant": _constant_labels}.get(scene, _paper_labels)

    def share(first: int, last: int) -> None:
        rig = new_buffer(header, 1), np.empty((1, 3)), np.empty(4)
        run(*rig, rows[first:last], labels[first:last])

    in_parallel(share, len(rows))
    return labels.view(np.float64).reshape(-1, Labels.size)
