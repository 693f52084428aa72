"""The steer stage: a look-ahead that gives the QP a way round what blocks the request. It promises nothing."""

import math

from dacbf_gym.arrays import Pair
from dacbf_gym.control.drive import JITTER, STILL, Manoeuvre
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.manoeuvres import Wish, appraise
from dacbf_gym.control.problem import allowed_inputs
from dacbf_gym.control.records import Memory, Settings, Workspace
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

_AIM = 0.5
_SWERVES = (0.0, 0.06, 0.14, 0.25, 0.4, 0.6, 0.85, 1.2, 1.57, 2.1)


@kernel
def _wanted_course(settings: Settings, memory: Memory, now: Estimate, w: float) -> float:
    course, before = _AIM * w, memory.aim - memory.turning * now.drive.dt
    before += settings.tune[26] * now.speed * now.drive.dt * math.sin(before) / max(settings.look, 1.0)
    at_limit = abs(w) >= 0.999 * now.drive.w_max
    memory.aim = before if at_limit and before * w > course * w else course
    return memory.aim


@kernel
def _wish(settings: Settings, now: Estimate, near: Records, course: float, speed: float) -> Wish:
    T, drive = settings.tune, now.drive
    lasts, foresight = settings.look / drive.v_max, 0.0
    for i in range(len(near)):
        if near[i].moving:
            foresight = T[21] + drive.v_max / drive.a_max
    stuck = speed * (T[4] * lasts + T[5] / drive.w_max)
    return Wish(course, speed, speed * lasts, lasts, stuck, foresight)


@kernel
def _best(
    settings: Settings, now: Estimate, wish: Wish, near: Records, held: Manoeuvre, top: float, least: float, holds: bool
) -> tuple[Manoeuvre, float]:
    T, drive = settings.tune, now.drive
    best = held
    keep = T[10] + T[22] * (wish.foresight > 0.0)
    for n in range(3 * holds):
        nudge = T[11] * (0.0, 1.0, -1.0)[n]
        plan = Manoeuvre(held.course + nudge, held.speed, held.hold, held.then + nudge * (held.then == held.course), math.inf)
        cost = appraise(settings, now, wish, near, plan, least / T[12]).cost * T[12] + keep * abs(nudge)
        if cost < least:
            best, least = plan, cost
    for n in range(1, 2 * len(_SWERVES)):
        swerve = _SWERVES[n // 2] * (-1.0 if n % 2 else 1.0)
        course = wish.course + swerve
        turning = abs(course) / drive.w_max
        price = keep * abs(course - held.course)
        for kind in range(8):
            if kind == 0:
                plan = Manoeuvre(course, top, 0.0 if top == wish.speed else wish.foresight, course, math.inf)
            elif kind < 3:
                plan = Manoeuvre(course, top, turning + wish.lasts * T[12 + kind], wish.course, math.inf)
            elif kind < 5:
                plan = Manoeuvre(course, top * (T[15] if kind == 3 else 0.0), turning, course, math.inf)
            elif wish.foresight > 0.0:
                plan = Manoeuvre(course, top * (0.65, 0.3, 0.0)[kind - 5], wish.foresight * T[23 if kind < 7 else 24], course, math.inf)
            else:
                break
            if price < least:
                cost = price + appraise(settings, now, wish, near, plan, least - price).cost
                if cost < least:
                    best, least = plan, cost
    return best, least


@kernel
def look_ahead(work: Workspace, now: Estimate, near: Records, asked: Pair) -> Pair:
    """The QP's target."""
    settings, memory, drive, v = work.settings, work.memory, now.drive, now.speed
    T = settings.tune
    a, w = clip(now.gear * asked[0], -drive.a_max, drive.a_max), clip(asked[1], -drive.w_max, drive.w_max)
    course = _wanted_course(settings, memory, now, w)
    stands = a <= 0.0 and (v <= JITTER or memory.giving_way > 0.0)
    limit = drive.v_max if now.gear > 0.0 else -drive.v_min
    top = speed = clip(v + a * drive.v_max / drive.a_max, 0.0, limit)
    turned = memory.turning * drive.dt
    holds, memory.steering = memory.steering > 0.0, 0.0
    memory.review -= drive.dt
    memory.clear = 0.0
    if stands and settings.give_way:
        speed, top, a = 0.0, limit, -drive.a_max if memory.giving_way else a
    elif stands or a <= allowed_inputs(now).a_low or not settings.steer_assist or speed <= 0.0:
        memory.giving_way = 0.0
        return a, w
    wish = _wish(settings, now, near, course, speed)
    own = Manoeuvre(course, speed, 0.0, course, math.inf)
    cost, trouble = appraise(settings, now, wish, near, own, math.inf)
    if trouble > 0.0 and not holds and w != 0.0 and T[32] > 0.0 and memory.review <= 0.0:
        turn = clip(w * max(wish.lasts, wish.foresight), -math.pi, math.pi)
        trouble = appraise(settings, now, wish, near, Manoeuvre(turn, speed, 0.0, turn, abs(w)), math.inf).trouble
    plan = own
    if trouble > 0.0:
        if holds:
            plan = Manoeuvre(memory.course - turned, min(memory.speed, top), max(memory.hold - drive.dt, 0.0), memory.then - turned, math.inf)
            if plan.hold == 0.0:
                plan = Manoeuvre(plan.then, speed, 0.0, plan.then, math.inf)
        if memory.review <= 0.0:
            memory.review = T[27]
            found, least = _best(settings, now, wish, near, plan, top, cost, holds)
            plan = found if least < cost else own
            memory.blocked = appraise(settings, now, wish, near, plan, math.inf).trouble > T[28]
        memory.clear = 1.0 - memory.blocked
    else:
        memory.review = 0.0
        memory.clear = 1.0
    if plan != own:
        memory.steering = 1.0
        memory.course, memory.speed, memory.hold, memory.then = plan[:4]
        w = drive.turn_towards(plan.course, T[29])
        if plan.speed != speed:
            throttle = clip((plan.speed - v) / max(T[29], drive.dt), -drive.a_max, drive.a_max)
            a = min(throttle, a) if plan.speed < speed else throttle
    memory.giving_way = stands and (a > 0.0 or (memory.giving_way > 0.0 and v > STILL))
    return a, w
