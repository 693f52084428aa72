"""The last word on each obstacle's own gains: the bounds at walls, and the admissibility gate."""

import math

from dacbf_gym.adaptation.scales import steady_gain
from dacbf_gym.control.barrier import barrier, braking_gain, least_admissible_gain, passing_gain
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Workspace
from dacbf_gym.geometry.near import Near, NearShape, is_segment
from dacbf_gym.geometry.outlines import relative
from dacbf_gym.geometry.roles import is_wall, may_frame_a_door
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam


@seam(Near)
def _suit_wall(obstacle: Near, now: Estimate, top: float) -> None:
    pass


@overrides(_suit_wall, NearShape)
def _bound_at_wall(obstacle: NearShape, now: Estimate, top: float) -> None:
    """Among discs a late swerve pays. At a wall it ends against the face, so the gains of one ahead
    are at most the `steady_gain`. But they rise until a face holds the robot back only where it
    must brake, and until anything else that the heading misses lets it pass. Below half of the
    `steady_gain`, a crawling robot would turn away from a narrow doorway.
    """
    if not may_frame_a_door(obstacle):
        return
    (ahead, left, speed), contact, drive = (
        relative(obstacle, now.speed),
        obstacle.contact,
        now.drive,
    )
    if obstacle.on_face:
        missed = obstacle.passing > 1.1 * contact
        least = braking_gain(ahead, left, speed, contact, drive.a_max, drive.dt, missed)
    else:
        aside = obstacle.passing if is_segment(obstacle) else abs(left)
        least = passing_gain(aside, speed, contact, drive.a_max)
    steady = steady_gain(drive.a_max, drive.w_max, drive.v_max, drive.dt)
    least, most = (
        min(max(least, 0.5 * steady), top),
        steady if ahead > 0.0 and is_wall(obstacle) else math.inf,
    )
    obstacle.gamma0 = max(min(obstacle.gamma0, most), least)
    obstacle.gamma1 = max(min(obstacle.gamma1, most), least)


@kernel
def pass_gate(work: Workspace, now: Estimate, near: Records, top: float) -> None:
    """Bound the walls' gains. Then raise each γ1 until ḣ + γ1 h ≥ 0, but not above `top`,
    and remember the most urgent one's gains."""
    memory, most = work.memory, -math.inf
    for i in range(len(near)):
        obstacle: Near = near[i]
        if not obstacle.steers:
            continue
        # The gate's gain is proportional to the speed. At unit speed it ranks a standing robot's too.
        ahead, left, speed = relative(obstacle, now.speed)
        urgency = least_admissible_gain(ahead, left, 1.0, obstacle.contact)
        if speed > 0.0:
            _suit_wall(obstacle, now, top)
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
