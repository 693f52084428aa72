"""The last word on each obstacle's own gains: the admissibility gate."""

import math

from dacbf_gym.control.barrier import barrier, least_admissible_gain
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Workspace
from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.outlines import relative
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records


@kernel
def pass_gate(work: Workspace, now: Estimate, near: Records, top: float) -> None:
    """Raise each γ1 until ḣ + γ1 h ≥ 0, but not above `top`, and remember the most urgent one's gains."""
    memory, most = work.memory, -math.inf
    for i in range(len(near)):
        obstacle: Near = near[i]
        if not obstacle.steers:
            continue
        # The gate's gain is proportional to the speed. At unit speed it ranks a standing robot's too.
        ahead, left, speed = relative(obstacle, now.speed)
        urgency = least_admissible_gain(ahead, left, 1.0, obstacle.contact)
        if speed > 0.0:
            obstacle.gamma1 = max(obstacle.gamma1, min(urgency * speed, top))
        if urgency > most:
            most, memory.fell_back = urgency, obstacle.fell_back
            memory.gamma0, memory.gamma1 = obstacle.gamma0, obstacle.gamma1


@kernel
def _urgency(obstacle: Near, now: Estimate) -> float:
    """−ḣ / h per unit of speed, up to a factor: how fast the robot uses up this barrier."""
    ahead, left, _ = relative(obstacle, now.speed)
    return obstacle.steers * ahead / max(barrier(ahead, left, 0.0, obstacle.contact)[0], 1e-6)


@kernel
def next_most_urgent(near: Records, now: Estimate, previous: int) -> int:
    """The obstacle ahead that follows `previous` in urgency, the first after −1; or −1."""
    limit = _urgency(near[previous], now) if previous >= 0 else math.inf
    best, most = -1, 0.0
    for i in range(len(near)):
        here = _urgency(near[i], now)
        if here > most and (here < limit or (here == limit and i > previous)):
            best, most = i, here
    return best
