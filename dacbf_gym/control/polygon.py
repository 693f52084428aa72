"""`Polygon`: a `Footprint` of any simple outline, and when a stretch of a plan is safe for it."""

import math
from typing import Any, NamedTuple

from dacbf_gym.arrays import Pair
from dacbf_gym.control.drive import Path
from dacbf_gym.control.footprint import Disc
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.promise import left_behind
from dacbf_gym.control.records import Settings
from dacbf_gym.control.stops import ABEAM, ROUNDING_MARGIN, is_a_stand, keeps_off, margin_for
from dacbf_gym.geometry import roles, sweeps
from dacbf_gym.geometry.near import NearShape, gap_over_time, squared_distance_to_path
from dacbf_gym.geometry.passing import Leg, passing
from dacbf_gym.geometry.polygon import body_in
from dacbf_gym.geometry.sweeps import Body, Motion, Segment
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.seams import overrides, with_methods

SPARE = 1e-3
"""What a body that nears an obstacle keeps beyond its margin, m, so that it can leave again."""
_WIDEST = 0.06  # rad; a chord of this angle is within 0.45 mm of its arc for each metre of radius
_AMPLE = 0.05  # m; a gap that exceeds all that is needed by this may be given as less
_NO_WAY = 1e-13  # m


@kernel
def _in_frame(obstacle: NearShape, path: Path) -> tuple[Segment, Motion, Pair]:
    """The obstacle's core, the path and the obstacle's velocity, as the body sees them at its start."""
    cos, sin = math.cos(path.heading), math.sin(path.heading)
    length = path.length if path.length > _NO_WAY else 0.0
    ways = (-path.came[0], -path.came[1], length * path.cos, length * path.sin)
    back_x, back_y, dx, dy = sweeps.turned_by(ways, cos, -sin)
    velocity = obstacle.vx * cos + obstacle.vy * sin, obstacle.vy * cos - obstacle.vx * sin
    core = sweeps.core_of(obstacle, path.x, path.y, cos, sin)
    return core, Motion(back_x, back_y, path.turned, dx, dy), velocity


@called_kernel
def _signed_distance(body: Body, core: Segment, motion: Motion, within: float, deep: bool) -> float:
    """Negative inside the body. How `deep` that is may be left out."""
    distance = sweeps.swept_distance(body, core, motion, max(within, sweeps.TOUCHING), _WIDEST)
    return distance or -(sweeps.overlap(body, core, motion) if deep else sweeps.TOUCHING)


@with_methods
class Polygon(NamedTuple):
    """An error of the heading moves its corners, so each of its distances is less by what a path's
    `swing` can make of that. Its obstacles are `NearShape`s."""

    body: Body
    inner: float  # the radius of the barrier's disc, m
    inside: Pair  # a point inside it
    slack: float  # `SPARE`, and as much as noise can take of a gap from one call to the next, m
    period: float  # s
    velocity_error: float  # m/s
    askew: float  # its heading less that of the look-ahead's legs, rad
    held: float  # or the heading that it keeps along all of them; else NaN

    def radii(self) -> tuple[float, float]:
        return self.inner, self.body.reach

    def spare(self) -> float:
        return self.slack

    def anchor(self, x: float, y: float, heading: float) -> Pair:
        dx, dy, _, _ = sweeps.turned_by(
            (*self.inside, 0.0, 0.0), math.cos(heading), math.sin(heading)
        )
        return x + dx, y + dy

    def facing(self, askew: float, held: float) -> Any:
        return Polygon(*self[:6], askew, held)

    def clears(self, obstacle: NearShape, path: Path, margin: float) -> bool:
        needed = obstacle.radius + margin + self.body.reach * min(path.swing, 2.0)
        around = max(needed, 0.0) + self.body.reach + abs(path.came[0]) + abs(path.came[1])
        line = path.x, path.y, path.cos, path.sin, path.length
        if squared_distance_to_path(obstacle, *line) > around * around:
            return True
        core, motion, _ = _in_frame(obstacle, path)
        return _signed_distance(self.body, core, motion, needed, needed < 0.0) >= needed

    def gap_while(
        self, obstacle: NearShape, path: Path, time: float, dt: float, margin: float
    ) -> float:
        """The swing is in the period before `time`, and is held against all of the obstacle's way in that."""
        needed = obstacle.radius + margin + self.body.reach * min(path.swing, 2.0)
        within = max(needed, 0.0) + _AMPLE + self.slack + self.velocity_error * (time + dt)
        if not obstacle.moving:
            line = path.x, path.y, path.cos, path.sin, path.length
            around = self.body.reach + abs(path.came[0]) + abs(path.came[1])
            rough = math.sqrt(squared_distance_to_path(obstacle, *line)) - around
            if rough >= within:
                return rough - needed
        core, motion, (vx, vy) = _in_frame(obstacle, path)
        if not obstacle.moving:
            return _signed_distance(self.body, core, motion, within, True) - needed
        core = sweeps.shifted(core, vx * time, vy * time)
        slide = Motion(0.0, 0.0, 0.0, motion.dx - vx * dt, motion.dy - vy * dt)
        least = _signed_distance(self.body, core, slide, math.inf, True)
        if path.turned:
            way = core[0] - vx * self.period * (dt > 0.0), core[1] - vy * self.period * (dt > 0.0)
            swing = Motion(*motion[:3], 0.0, 0.0)
            least = min(least, _signed_distance(self.body, (*way, *core[2:]), swing, least, True))
        return least - needed

    def approach(
        self,
        obstacle: NearShape,
        path: Path,
        time: float,
        lasts: float,
        margin: float,
        within: float,
    ) -> tuple[float, float]:
        """The path is the chord of an arc, along which the body turns by twice `turned`."""
        dx, dy, bulge = path.length * path.cos, path.length * path.sin, 0.25 * abs(path.turned)
        around = self.body.reach + margin + within + bulge * path.length
        if gap_over_time(obstacle, path.x, path.y, dx, dy, time, lasts) >= around:
            return math.inf, 0.0
        turns = math.isnan(self.held)
        heading, turned = (path.heading + self.askew, path.turned) if turns else (self.held, 0.0)
        start = path.x - obstacle.vx * time, path.y - obstacle.vy * time
        way = dx - obstacle.vx * lasts, dy - obstacle.vy * lasts
        leg = Leg(*start, *way, path.turned * dy, -path.turned * dx, heading, turned)
        return passing(self.body, obstacle, leg, margin + obstacle.radius, within)

    def bearing(self, obstacle: NearShape, path: Path) -> tuple[float, float, float]:
        return Disc(self.inner).bearing(obstacle, path)


@called_kernel
def _advances_safely(
    own: Polygon, settings: Settings, obstacle: NearShape, path: Path, strict: bool
) -> bool:
    """A body that is too near may still move, if what advances keeps its distance or loses none.

    Once the shield is `strict`, that must also keep what its errors can take: those that have a bound,
    and half of a plain margin. The other half is for when the plan is next checked.
    """
    (core, motion, _), body = _in_frame(obstacle, path), own.body
    if roles.is_border(obstacle) and not roles.is_blind(obstacle):
        still = Motion(0.0, 0.0, 0.0, 0.0, 0.0)  # a part of it may have passed that border already
        if _signed_distance(body, core, still, 0.0, False) <= 0.0:
            return False
    extra = obstacle.radius + body.reach * min(path.swing, 2.0) + ROUNDING_MARGIN
    least = extra + max(0.5 * settings.margin, 0.5 * settings.reserved + path.error)
    wanted = extra + margin_for(settings, path) + own.slack
    least = least if strict else obstacle.radius + sweeps.TOUCHING
    return sweeps.advances_clear(body, core, motion, wanted, least, _WIDEST)


@overrides(keeps_off, Polygon)
def _polygon_keeps_off(
    own: Polygon, settings: Settings, obstacle: NearShape, path: Path, strict: bool
) -> bool:
    if roles.is_fitted(obstacle) or is_a_stand(settings, own, path):
        return True
    if roles.is_dark(obstacle):
        towards = path.cos * obstacle.half_x + path.sin * obstacle.half_y
        keeps_out = towards <= (ABEAM + path.swing) * math.hypot(obstacle.half_x, obstacle.half_y)
        return roles.is_unswept(obstacle) and (keeps_out or path.length <= _NO_WAY)
    wanted = margin_for(settings, path) + ROUNDING_MARGIN + own.slack
    return own.clears(obstacle, path, wanted) or _advances_safely(
        own, settings, obstacle, path, strict
    )


@overrides(left_behind, Polygon)
def _polygon_left_behind(own: Polygon, now: Estimate, border: NearShape) -> bool:
    """Its chain of borders is closed, but for sectors that are filled with spokes."""
    (x, y), (to_x, to_y) = own.inside, own.anchor(*now.measured[:3])
    gap = gap_over_time(border, x, y, to_x - x, to_y - y, 0.0, 0.0)
    return gap < sweeps.TOUCHING and not roles.is_unswept(border)


@kernel
def polygon_of(settings: Settings) -> Any:
    outline, slack = settings.outline, SPARE + settings.position_noise
    shape = body_in(outline), settings.model.radius, (outline.inside_x, outline.inside_y)
    return Polygon(*shape, slack, settings.model.dt, settings.velocity_error, 0.0, math.nan)
