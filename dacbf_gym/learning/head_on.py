"""How the robot of a label steers: by the barrier alone, but for a lean where that cannot.

A label asks what the gains do, so the look-ahead, which would drive round the obstacle, has no part in it.
"""

import math

from dacbf_gym.arrays import Pair
from dacbf_gym.control.barrier import constraint
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.problem import allowed_inputs, is_resting
from dacbf_gym.control.records import Memory, Workspace
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

_CONE = 0.1  # the half-angle, rad, within which an approach is head-on
_CRAWL = 0.15  # of v_max
_WELL_OUT = 0.75  # inside its margin, the robot turns until the cosine to straight out reaches this
_PAST_ABEAM = 0.03  # rad


@kernel
def lean_from_disc(work: Workspace, now: Estimate, near: Records, asked: Pair) -> Pair:
    """The steer stage before one fixed disc, whose gains are the remembered ones."""
    drive, memory, (low, high, _) = now.drive, work.memory, allowed_inputs(now)
    a, w = clip(asked[0], -drive.a_max, drive.a_max), clip(asked[1], -drive.w_max, drive.w_max)
    if a <= 0.0 or now.speed >= _CRAWL * drive.v_max:
        memory.steering = 0.0
    if not (work.settings.steer_assist and len(near)) or is_resting(now, a):
        return a, w
    ahead, left, contact = near[0].ahead, near[0].left, near[0].contact
    ca, cw, offset = constraint(ahead, left, now.speed, contact, memory.gamma0, memory.gamma1)
    distance = math.sqrt(ahead**2 + left**2)
    blocks = ahead > 0.0 and ca * clip(a, low, high) + cw * w + offset < 0.0
    inside = (
        distance < contact and (ahead > 0.0 or w * left > 0.0) and -ahead < _WELL_OUT * distance
    )
    return a, _turn_away(memory, now, ahead, left, w) if blocks or inside else w


@kernel
def _turn_away(memory: Memory, now: Estimate, ahead: float, left: float, w: float) -> float:
    """ω enters a row as −2 v · left · ω. Head-on or at a crawl it drops out, and the QP can only
    brake, for ever. There the target leans away from the disc, to the left on an exact tie. At a crawl
    the lean waits until the request has stopped turning the other way, and then holds until the robot
    is under way. A coarse step of it ends just past abeam."""
    drive, v, rate = now.drive, now.speed, now.drive.w_max
    side = -1.0 if left > 0.0 else 1.0
    if rate * drive.dt > _CONE:
        rate = clip((math.atan2(ahead, abs(left)) + _PAST_ABEAM) / drive.dt, 0.0, rate)
    away, turning = side * rate, abs(w) / drive.w_max
    pace, share = v / (_CRAWL * drive.v_max), 0.0
    if pace < 1.0 and (memory.steering or turning < 0.2 or v * w * away > 0.0):
        memory.steering = 1.0
    if pace >= 1.0 or memory.steering:
        head_on = 1.0 - abs(left) / (_CONE * ahead) if ahead > 0.0 else 0.0
        share = clip(max(head_on * (1.0 - turning), 2.0 - 2.0 * pace), 0.0, 1.0)
    return w + share * (away - w)
