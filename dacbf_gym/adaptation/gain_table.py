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

from dacbf_gym.adaptation.gate import pass_gate
from dacbf_gym.adaptation.predictor import Domain
from dacbf_gym.adaptation.risk_table import cell
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Workspace
from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.outlines import as_disc
from dacbf_gym.jit.kernel import kernel, pasted_kernel
from dacbf_gym.jit.records import Flag, Four, Record, Records, records_in
from dacbf_gym.jit.seams import overrides, seam

AsDisc = tuple[float, float, float, float]
"""An obstacle's place ahead and to the left, the speed towards it, and the sum of radii."""
Choice = tuple[float, float, bool]
"""γ0, γ1, and whether no candidate survived."""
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
    in_context: Flag  # people get bolder gains; see `PerObstacle.in_context`


class Node(Record, number=np.float32):
    """The choice in one situation. Times are interpolated, not gains: that errs towards caution."""

    time0: float  # 1 / γ0, s
    time1: float
    fell_back: Flag


class Answer(Record):
    """In place of a table: the choices that the network itself gave for one near obstacle."""

    gains: Four  # γ0 and γ1 of the first layer, and of the second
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


def new_axes(domain: Domain, top: float, gate: bool, in_context: bool) -> Records:
    flattest, sharpest = _curvatures(domain)
    return Axes.of(
        max_gap=domain.max_gap,
        max_speed=domain.robot.v_max,
        flattest=flattest,
        sharpest=sharpest,
        top=top,
        gate=gate,
        in_context=in_context,
    )


def new_table(axes: Records) -> tuple[Floats32, Records]:
    """A table whose nodes are yet to be filled in, and a view of its two layers of those."""
    table = np.append(axes.view(np.float32), Node.zeros(2 * _LAYER).view(np.float32))
    return table, records_in(table[Axes.size :], _NODE).reshape(2, -1)


@seam(Node)
def _look_up(nodes: Records, axes: Axes, place: int, disc: AsDisc, boldest: bool) -> Choice:
    """For the near obstacle at `place`, `as_disc`. Situations beyond an axis are taken for its end."""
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
                node = np.uint64((((i + di) * SPEEDS + j + dj) * AIMS + k + dk) * SIZES + m)
                flat: Node = nodes[node]
                sharp: Node = nodes[node + np.uint64(1)]
                below, above = weight * (1.0 - fm), weight * fm
                time0 += below * flat.time0 + above * sharp.time0
                time1 += below * flat.time1 + above * sharp.time1
                fell_back += below * flat.fell_back + above * sharp.fell_back
    return 1.0 / time0, 1.0 / time1, fell_back > 0.5


@overrides(_look_up, Answer)
def _recall(nodes: Records, axes: Axes, place: int, disc: AsDisc, boldest: bool) -> Choice:
    answer: Answer = nodes[place]
    return answer.gains[2 * boldest], answer.gains[2 * boldest + 1], answer.fell_back > 0.0


@kernel
def is_judged(ahead: Any, left: Any, contact: Any, max_gap: float) -> Any:
    """Whether it is in sight, and not so far behind that one step cannot turn the robot into it."""
    within = contact + max_gap
    return (ahead > -0.5 * contact) & (ahead * ahead + left * left <= within * within)


def _gains_from(opened: Any, name: str) -> Any:
    def choose(data: Any, work: Workspace, now: Estimate, near: Records) -> None:
        """Each obstacle gets its own gains, from the `Axes` and their `Node`s or `Answer`s.

        One who moves gets the boldest, or the barrier would get in the look-ahead's way.
        """
        heads, nodes = opened(data)
        axes, memory = heads[0], work.memory
        top, max_gap, in_context = (
            np.float64(axes.top),
            np.float64(axes.max_gap),
            axes.in_context > 0.0,
        )
        memory.gamma0, memory.gamma1, memory.fell_back = top, top, 0.0
        for i in range(len(near)):
            obstacle: Near = near[i]
            choice: Choice = top, top, False
            disc = as_disc(obstacle, now.speed)
            if obstacle.steers and is_judged(disc[0], disc[1], disc[3], max_gap):
                bold = in_context and obstacle.moving * work.settings.steer_assist > 0.0
                choice = _look_up(nodes, axes, i, disc, bold)
            obstacle.gamma0, obstacle.gamma1, obstacle.fell_back = choice
        pass_gate(work, now, near, top * axes.gate)

    choose.__name__ = choose.__qualname__ = name
    return kernel(choose)


@pasted_kernel
def _open_table(table: Floats32) -> tuple[Records, Records]:
    return records_in(table, _AXES), records_in(table[_AXES_SIZE:], _NODE)


tabled_gains = _gains_from(_open_table, "tabled_gains")
"""From a flat table, which Python passes faster than records."""
answered_gains = _gains_from(pasted_kernel(lambda data: data), "answered_gains")
