"""The steer stage. It changes the QP's target where the QP alone would only brake, and promises nothing."""

import math

from dacbf_gym.arrays import Pair
from dacbf_gym.control.drive import JITTER, STILL
from dacbf_gym.control.forecast import Estimate, has_errors
from dacbf_gym.control.problem import HALTED, Problem, allowed_inputs, is_resting
from dacbf_gym.control.records import Memory, Workspace
from dacbf_gym.control.shield import is_strict
from dacbf_gym.control.sidestep import sidestep
from dacbf_gym.geometry.near import Near, NearShape
from dacbf_gym.geometry.roles import is_fitted, is_surface
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam

HEAD_ON_CONE = 0.1
"""Half-angle, rad, within which an approach counts as head-on."""
CRAWL = 0.15
"""Share of v_max below which the robot counts as crawling."""
WELL_OUT = 0.75
"""Inside a margin, the robot turns until the cosine to straight out reaches this."""
_WIDER = 8.0  # the cone, and the speeds at which it leans, for a robot that must begin sooner
_PAST_ABEAM = 0.03  # rad


@kernel
def steer(work: Workspace, now: Estimate, near: Records, asked: Pair) -> Pair:
    """The QP's target: the request within the drive's limits, or a course that misses those who move."""
    a_max, w_max = now.drive.a_max, now.drive.w_max
    target = clip(now.gear * asked[0], -a_max, a_max), clip(asked[1], -w_max, w_max)
    return _among_people(near, work, now, target)


@seam(Near)
def _among_people(near: Records, work: Workspace, now: Estimate, asked: Pair) -> Pair:
    return asked


@overrides(_among_people, NearShape)
def _make_way(near: Records, work: Workspace, now: Estimate, asked: Pair) -> Pair:
    """A request to stop or to stand is left alone, but for the option `give_way`. A robot that has
    given way comes to a stand again by itself."""
    settings, memory, drive, v, (a, w) = work.settings, work.memory, now.drive, now.speed, asked
    stands, free = a <= 0.0 and (v <= JITTER or memory.giving_way > 0.0), True
    top = drive.v_max if now.gear > 0.0 else -drive.v_min
    speed = fastest = clip(v + a * drive.v_max / drive.a_max, 0.0, top)
    if stands and settings.give_way:
        speed, fastest, asked = 0.0, top, (-drive.a_max if memory.giving_way else a, w)
    elif stands or a <= allowed_inputs(now).a_low or not settings.steer_assist:
        free = False
    if free:
        asked = sidestep(settings, near, now.radius, v, memory.turning, asked, speed, fastest)
    memory.giving_way = stands and (asked[0] > 0.0 or (memory.giving_way > 0.0 and v > STILL))
    return asked


@kernel
def lean(work: Workspace, now: Estimate, near: Records, problem: Problem) -> Problem:
    """The problem, with a target that turns away from the obstacle whose row blocks it most."""
    (a, w), worst, blocker, outwards = problem.target, 0.0, -1, False
    if a <= 0.0 or now.speed >= CRAWL * now.drive.v_max:
        work.memory.assisting = 0.0
    # Where the shield lets a robot leave a margin only outwards, it must be turned that far.
    strict = is_strict(work) or has_errors(work.settings)
    for n in range(problem.row_count if work.settings.steer_assist else 0):
        row, i = work.rows[n], int(work.rows[n].obstacle)
        ahead, left = near[i].ahead, near[i].left
        if row.at_target < worst and ahead > 0.0:
            worst, blocker = row.at_target, i
        if row.inside:
            held = strict and not is_fitted(near[i])  # which the shield ignores
            outwards, in_the_way = outwards or held, held or ahead > 0.0 or w * left > 0.0
            if blocker < 0 and in_the_way and -ahead < WELL_OUT * math.sqrt(ahead**2 + left**2):
                blocker = i
    if blocker >= 0 and not is_resting(now, a):
        w = _turn_away(work.memory, now, near[blocker], w, outwards)
    return Problem(problem.row_count, (a, w), problem.box, problem.eased)


@kernel
def _turn_away(memory: Memory, now: Estimate, blocker: Near, w: float, outwards: bool) -> float:
    """ω enters a row as −2 v · left · ω. Head-on or at a crawl it drops out, and the QP can only
    brake, for ever. There the target leans away from the obstacle, to the left on an exact tie.
    At a crawl the lean waits until the request has stopped turning the other way, so a stopped robot
    is free to turn, and then holds until the robot is under way.

    Unless the robot must turn `outwards`, a coarse step of the lean ends just past abeam. Beyond that
    a goal seeker takes its throttle off, and turns back. A robot that turns within its own size would
    do its turning in the last centimetre, so where that is uncertain, it begins sooner.
    """
    drive, v, rate, radius = now.drive, now.speed, now.drive.w_max, now.footprint.radii()[0]
    uncertain = now.radius > radius or is_fitted(blocker)
    wide = _WIDER if uncertain and drive.v_max < drive.w_max * radius else 1.0
    side = -1.0 if blocker.left > 0.0 else 1.0
    if is_surface(blocker) and memory.assisting * side < 0.0 and v < HALTED * drive.v_max:
        side = -side  # in a corner the two walls take turns to block, and the robot must turn on
    elif rate * drive.dt > HEAD_ON_CONE and not outwards:
        to_abeam = math.atan2(blocker.ahead, abs(blocker.left))
        rate = clip((to_abeam + _PAST_ABEAM) / drive.dt, 0.0, rate)
    away, turning = side * rate, abs(w) / drive.w_max
    pace, share, head_on = v / (CRAWL * drive.v_max), 0.0, 0.0
    if pace < 1.0 and (memory.assisting or turning < 0.2 or v * w * away > 0.0):
        memory.assisting = side
    if pace >= 1.0 or memory.assisting:
        if blocker.ahead > 0.0:
            head_on = 1.0 - abs(blocker.left) / (wide * HEAD_ON_CONE * blocker.ahead)
        share = clip(max(head_on * (1.0 - turning), 2.0 - 2.0 * pace / wide), 0.0, 1.0)
    return w + share * (away - w)
