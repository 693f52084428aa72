"""The steer assist. It changes the QP's target where the QP alone would only brake, and never a row."""

import math

from dacbf_gym.control.dynamics import JITTER, clip
from dacbf_gym.control.moment import Moment, allowed_inputs
from dacbf_gym.control.qp import Pair
from dacbf_gym.control.records import Memory, Model, Workspace
from dacbf_gym.control.sidestep import sidestep
from dacbf_gym.control.stops import STILL
from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.roles import (
    is_fitted,
    is_surface,
)
from dacbf_gym.jit.builds import DOUBTS, GENERAL
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

HEAD_ON_CONE = 0.1
"""Half-angle, rad, within which an approach counts as head-on."""
CRAWL = 0.15
"""Share of v_max below which the robot counts as crawling."""
HALTED = 0.01
"""And below which it counts as halted."""
_KEEN = 8.0
_PAST_ABEAM = 0.03  # rad


@kernel
def _keenness(model: Model, now: Moment, blocker: Near) -> float:
    """By how much the steer assist widens its cone, and the speeds at which it leans.

    A robot that turns within its own size brakes late, and would do its turning in the last
    centimetre. Where that is in doubt, it must begin sooner.
    """
    doubted = (DOUBTS and now.body > model.radius) or (GENERAL and is_fitted(blocker))
    return _KEEN if doubted and model.v_max < model.w_max * model.radius else 1.0


@kernel
def assisted_turn(
    model: Model, memory: Memory, now: Moment, w: float, blocker: Near, outwards: bool
) -> float:
    """The turn to aim for when an obstacle blocks the request.

    ω enters a row as −2 v · left · ω. Head-on or at a crawl it drops out, and the QP can only
    brake, for ever. There the target leans away from the obstacle, to the left on an exact tie.
    The rows stay exact. At a crawl the lean waits until the request has stopped turning the other
    way, so a stopped robot is free to turn, and then holds until the robot is under way.

    Unless the robot must turn `outwards`, a coarse step of the lean ends just past abeam.
    Beyond that a goal seeker takes its throttle off, and turns back.
    """
    v, rate, keen = now.speed, model.w_max, _keenness(model, now, blocker)
    side = -1.0 if blocker.left > 0.0 else 1.0
    if (
        GENERAL
        and is_surface(blocker)
        and memory.assisting * side < 0.0
        and v < HALTED * model.v_max
    ):
        side = -side  # in a corner the two walls take turns to block, and the robot must turn on
    elif rate * model.dt > HEAD_ON_CONE and not outwards:
        to_abeam = math.atan2(blocker.ahead, abs(blocker.left))
        rate = clip((to_abeam + _PAST_ABEAM) / model.dt, 0.0, rate)
    away = side * rate
    turning = abs(w) / model.w_max
    pace, lean = v / (CRAWL * model.v_max), 0.0
    if pace < 1.0 and (memory.assisting or turning < 0.2 or v * w * away > 0.0):
        memory.assisting = side
    if pace >= 1.0 or memory.assisting:
        head_on = 0.0
        if blocker.ahead > 0.0:
            head_on = (1.0 - abs(blocker.left) / (keen * HEAD_ON_CONE * blocker.ahead)) * (
                1.0 - turning
            )
        lean = clip(max(head_on, 2.0 - 2.0 * pace / keen), 0.0, 1.0)
    return w + lean * (away - w)


@kernel
def among_people(work: Workspace, now: Moment, near: Records, asked: Pair) -> Pair:
    """The request, or another that keeps out of the way of those who move.

    A request to stop or to stand is left alone, but for the option `give_way`. A robot that has
    given way comes to a stand again by itself.
    """
    settings, memory, model, v = work.settings, work.memory, work.settings.model, now.speed
    a, w = asked
    free = True
    stands = a <= 0.0 and (v <= JITTER or memory.giving_way > 0.0)
    top = model.v_max if now.gear > 0.0 else -model.v_min
    speed = fastest = clip(v + a * model.v_max / model.a_max, 0.0, top)
    if stands and settings.give_way:
        speed, fastest, asked = 0.0, top, (-model.a_max if memory.giving_way else a, w)
    elif stands or a <= allowed_inputs(model, now).a_low or not settings.steer_assist:
        free = False
    if free:
        asked = sidestep(settings, near, now.body, v, memory.turning, asked, speed, fastest)
    memory.giving_way = stands and (asked[0] > 0.0 or (memory.giving_way > 0.0 and v > STILL))
    return asked
