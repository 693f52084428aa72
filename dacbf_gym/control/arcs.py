"""The steer stage of `keep_path`, which never steers: the robot keeps to the arc that it was asked for.

The arc is unrolled for the later stages. They see the first obstacle on it as a disc dead ahead, at
the distance along the arc, and they see no other.
"""

import math

from dacbf_gym.arrays import Pair
from dacbf_gym.control.barrier import INFLATION
from dacbf_gym.control.drive import STILL, Path
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.problem import allowed_inputs
from dacbf_gym.control.records import Workspace
from dacbf_gym.control.stops import ROUNDING_MARGIN
from dacbf_gym.geometry.near import NearShape
from dacbf_gym.geometry.roles import is_steered_round
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

_EXACT = 2e-4  # m; a chord that is this close to its arc stands for it
_SHORT_OF = 1e-3  # m; the barrier stops the robot so far before the shield would
_MOST_CHORDS = 200


@kernel
def within_limits(wanted: Pair, last: Pair, speeds: Pair, w_max: float, turn_step: float) -> Pair:
    """The (v, ω) on the wanted one's arc that is nearest to it, of those that can follow the `last`.

    `speeds` are the least and the largest that can. A robot that has yet to stop before it can turn
    on the spot, stand or drive the other way does so along its last arc.
    """
    (v, w), reached = wanted, clip(wanted[0], speeds[0], speeds[1])
    if v * reached <= 0.0:
        on_last_arc = last[1] * reached / last[0] if reached * last[0] > 0.0 else 0.0
        return reached, on_last_arc if reached else clip(w, -w_max, w_max) * (v == 0.0)
    most = min(w_max, max(math.copysign(1.0, w) * last[1], 0.0) + turn_step)
    if abs(w) > most:
        reached = clip(v * most / abs(w), speeds[0], speeds[1])
    too_fast = abs(w * reached / v) > w_max  # for the arc; it then turns no faster than it is asked
    most = min(w_max, max(abs(w), abs(last[1]))) if too_fast else w_max
    return reached, w if reached == v and abs(w) <= most else clip(w * reached / v, -most, most)


@kernel
def _chord(now: Estimate, curvature: float, way: float, length: float) -> Path:
    """Of the part of the arc that begins after `way`."""
    (x, y, heading), turned, bend = now.forecast.state[:3], curvature * way, curvature * length
    so_far = 2.0 * math.sin(0.5 * turned) / curvature if turned else way
    length = 2.0 * math.sin(0.5 * bend) / curvature if bend else length
    x += now.gear * so_far * math.cos(heading + 0.5 * turned)
    y += now.gear * so_far * math.sin(heading + 0.5 * turned)
    heading += turned + 0.5 * bend
    cos, sin = now.gear * math.cos(heading), now.gear * math.sin(heading)
    return Path(x, y, heading, 0.5 * bend, cos, sin, length, 0.0, 0.0, 0.0, (0.0, 0.0))


@kernel
def _first_on_arc(
    now: Estimate, near: Records, curvature: float, reach: float
) -> tuple[int, float]:
    """The first obstacle that the arc leads into within `reach` or half a turn, and the way to it; or −1.

    A chord that clears everything by more than its distance from the arc is passed over. Any other is halved.
    """
    reach = min(reach, math.pi / abs(curvature)) if curvature else reach
    way, length, speed = 0.0, reach, max(now.speed, 0.25 * now.drive.v_max)
    for _ in range(_MOST_CHORDS):
        length = min(length, reach - way)
        chord, astray = _chord(now, curvature, way, length), abs(curvature) * length * length / 8.0
        time, exact = now.forecast.time + way / speed, astray <= _EXACT
        first, least = -1, math.inf
        for i in range(len(near)):
            obstacle: NearShape = near[i]
            if is_steered_round(obstacle):
                margin = max(obstacle.contact - obstacle.radius, now.radius) + ROUNDING_MARGIN
                margin += astray * (not exact) - now.footprint.radii()[0]
                gap, share = now.footprint.approach(
                    obstacle, chord, time, length / speed, margin, 0.0
                )
                if gap < 0.0 and share < least:
                    first, least = i, share
        if first >= 0 and exact:
            return first, way + least * length
        # Inside its margin an obstacle counts only if the chord nears it, which a long one may hide.
        if first >= 0 or (way == 0.0 and not exact):
            length *= 0.5
        elif way + length < reach:
            way, length = way + length, 3.0 * length
        else:
            break
    return -1, math.inf


@kernel
def keep_to_arc(work: Workspace, now: Estimate, near: Records, asked: Pair) -> Pair:
    """The QP's target. The request's arc has the curvature ω / v, for the v that its a leads to."""
    drive, v, (low, high, w_max) = now.drive, now.speed, allowed_inputs(now)
    a = now.gear * asked[0]
    a = clip(a, low, high) if abs(a) <= drive.a_max or a < 0.0 else a
    speeds, last = (v + low * drive.dt, v + high * drive.dt), (v, now.turning)
    wanted = v + a * drive.dt
    wanted = wanted if wanted > STILL else 0.0
    speed, w = within_limits((wanted, asked[1]), last, speeds, w_max, drive.turn_step)
    first, way = -1, math.inf
    if speed > STILL:
        first, way = _first_on_arc(now, near, w / speed, work.settings.look)
    for i in range(len(near)):
        near[i].steers = i == first
    if first >= 0:
        obstacle: NearShape = near[first]
        obstacle.ahead = math.sqrt(INFLATION) * obstacle.contact + max(way - _SHORT_OF, 1e-6)
        obstacle.left = obstacle.v_ahead = obstacle.v_left = obstacle.passing = 0.0
        obstacle.on_face = 0.0
    return a if speed == wanted else (speed - v) / drive.dt, w
