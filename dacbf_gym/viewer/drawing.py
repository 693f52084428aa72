"""The pygame picture of one moment: the world on the left, the filter's reasoning on the right."""

import functools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.scales import sight
from dacbf_gym.adaptation.selector import Assessment
from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import INFLATION
from dacbf_gym.control.robot import Robot
from dacbf_gym.control.unicycle import stopping_distance
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.geometry.polygon import gaps_from, placed
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import as_shapes, gaps_to
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.viewer import walls

_quiet = "PYGAME_HIDE_SUPPORT_PROMPT" not in os.environ
os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame  # noqa: E402

if _quiet:
    del os.environ["PYGAME_HIDE_SUPPORT_PROMPT"]

Colour = tuple[int, int, int]
WORLD_SIZE, PANEL_WIDTH = (752, 560), 272
SIZE = (WORLD_SIZE[0] + PANEL_WIDTH, WORLD_SIZE[1])
# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, SKY, GREEN, ORANGE, RED = (
    (0, 114, 178),
    (86, 180, 233),
    (0, 158, 115),
    (230, 159, 0),
    (213, 94, 0),
)
WHITE, PAPER, PALE, GREY, INK = (
    (255,) * 3,
    (244, 245, 247),
    (220, 223, 228),
    (120, 126, 136),
    (30, 33, 38),
)
PURPLE, SEEN = (204, 121, 167), (255, 248, 214)
BROWN, TUBE = (150, 104, 66), (243, 222, 200)
_MOST_LABELS = 12
_WIDEST_VIEW = 30.0  # m; in larger worlds the view follows the robot
_WIDEST_INDOORS = 16.0  # m; among walls, doors must stay large enough to see
_WALL_COLOURS = {
    walls.FREE: WHITE,
    walls.MARGIN: PALE,
    walls.SOLID: (150, 156, 166),
    walls.OUTLINE: GREY,
}


@dataclass(frozen=True)
class Scene:
    """Everything that one frame shows."""

    layout: Layout
    robot: Robot
    state: Array
    trail: Sequence[tuple[float, float]] = ()
    decision: tuple[SafetyFilter, FilterResult] | None = None
    title: str = ""
    status: str = ""
    footer: str = ""
    scan: tuple[Scan, Array] | None = None  # and the state at which it was taken
    people: Array = field(default_factory=lambda: np.empty((0, 5)))  # x, y, radius, vx, vy

    @property
    def gap(self) -> float:
        """From the robot to the nearest obstacle or person, m."""
        robot, (x, y) = self.robot, self.state[:2]
        if robot.footprint is None:
            to_people = gaps_to(self.people, x, y) - robot.radius
        else:
            to_people = gaps_from(robot.footprint, self.state, self.people)
        return float(to_people.min(initial=self.layout.gap_of(robot, self.state)))


@functools.cache
def _font(size: int) -> pygame.font.Font:
    pygame.font.init()
    pygame.register_quit(_font.cache_clear)
    return pygame.font.Font(None, size)


def _write(
    surface: pygame.Surface, text: str, size: int = 20, colour: Sequence[int] = INK, **place: object
) -> None:
    image = _font(size).render(text.replace("\0", ""), True, colour)
    surface.blit(image, image.get_rect(**place))


def _label(
    surface: pygame.Surface, gamma: Array, disc: pygame.Rect, size: int, taken: list[pygame.Rect]
) -> None:
    """An obstacle's gains: one number if the two are about equal. It stands on the first side of
    the `disc` where it covers nothing that is `taken`, and is left out if there is none."""
    low, high = sorted(gamma)
    text = f"{math.sqrt(low * high):.1f}" if high < 1.5 * low else f"{low:.1f}, {high:.1f}"
    image = _font(size).render(text, True, INK)
    image = image.subsurface(image.get_bounding_rect())
    around, view = disc.inflate(2, 2), surface.get_rect().inflate(0, -52)
    sides = ("midbottom", "midtop", "midleft", "midright")
    for side, point in zip(
        sides, (around.midtop, around.midbottom, around.midright, around.midleft), strict=True
    ):
        box = image.get_rect(**{side: point})
        if view.contains(box) and box.collidelist(taken) < 0:
            taken.append(surface.blit(image, box).inflate(4, 2))
            return


def _draw_walls(
    canvas: pygame.Surface, layout: Layout, scale: float, margin: float, origin: Sequence[float]
) -> None:
    """`origin` is the pixel of the world's (0, 0)."""
    corner, palette = (-round(origin[0]), -round(origin[1])), [*_WALL_COLOURS.values()]
    for pixels, place in walls.tiles_in_view(layout, scale, margin, corner, canvas.get_size()):
        tile = pygame.image.frombuffer(pixels.data, pixels.shape[::-1], "P")
        tile.set_palette(palette)
        tile.set_colorkey(walls.FREE)
        canvas.blit(tile, place)


def _swept(scan: Scan, pose: Array) -> Array:
    """The corners of the area that the beams have crossed, from the lidar on."""
    ranges = np.where(scan.ranges >= scan.range_min, scan.ranges, 0.0)
    ends = np.minimum(ranges, min(scan.range_max, 2 * _WIDEST_VIEW)) * np.exp(1j * scan.angles)
    corners = complex(*pose[:2]) + (complex(*scan.mount[:2]) + np.append(0.0, ends)) * np.exp(
        1j * pose[2]
    )
    return np.column_stack([corners.real, corners.imag])


def _tubes(scene: Scene, safety: SafetyFilter) -> Array:
    """Discs that fill the space which each person may reach before the robot can stand."""
    options, (x, y, radius, vx, vy) = safety.options, scene.people.T
    brake = (1.0 - options.actuator_noise) * scene.robot.a_max
    times = np.linspace(0.0, abs(scene.state[3]) / brake + (options.delay + 1) * safety.dt, 24)
    known = times[:, None] * (scene.scan is None)  # a scan states no velocity
    grown = radius + options.velocity_error * times[:, None]
    return np.stack([x + vx * known, y + vy * known, grown], axis=-1).reshape(-1, 3)


def _point_to_goal(canvas: pygame.Surface, robot: Sequence[float], goal: Sequence[float]) -> None:
    """An arrowhead at the edge of the view, if the goal is beyond it."""
    view = canvas.get_rect().inflate(-40, -130)
    if not canvas.get_rect().collidepoint(goal) and (line := view.clipline(robot, goal)):
        tip, way = pygame.Vector2(line[1]), (pygame.Vector2(*goal) - robot).normalize()
        pygame.draw.polygon(canvas, GREEN, [tip, *(tip - 36 * way.rotate(a) for a in (-25, 25))])


def draw_world(scene: Scene, size: tuple[int, int] = WORLD_SIZE) -> pygame.Surface:
    """The map, drawn at twice the size and scaled down for smooth edges."""
    layout, (x, y, theta, v) = scene.layout, scene.state[:4]
    x_min, x_max, y_min, y_max = layout.extent()
    widest = _WIDEST_INDOORS if layout.has_walls else _WIDEST_VIEW
    tallest = widest * (size[1] - 56) / (size[0] - 16) if layout.has_walls else widest
    span_x, span_y = min(x_max - x_min, widest), min(y_max - y_min, max(tallest, 0.7 * widest))
    centre_x = min(max(x, x_min + span_x / 2), x_max - span_x / 2)
    centre_y = min(max(y, y_min + span_y / 2), y_max - span_y / 2)
    scale = 2 * min((size[0] - 16) / span_x, (size[1] - 56) / span_y)
    canvas = pygame.Surface((2 * size[0], 2 * size[1]))

    def at(px: float, py: float, reach: float = 0.0) -> tuple[float, float]:
        px, py = px + reach * math.cos(theta), py + reach * math.sin(theta)
        return size[0] + (px - centre_x) * scale, size[1] - (py - centre_y) * scale

    def disc(colour: Sequence[int], px: float, py: float, radius: float, width: int = 0) -> None:
        pygame.draw.circle(canvas, colour, at(px, py), max(radius * scale, 2), width)

    canvas.fill(PAPER if layout.bounds else WHITE)
    corner = at(max(x_min, x - 99), min(y_max, y + 99))
    opposite = at(min(x_max, x + 99), max(y_min, y - 99))
    canvas.fill(
        WHITE, pygame.Rect(corner, np.subtract(opposite, corner).tolist()).clip(canvas.get_rect())
    )
    if scene.scan is not None:
        pygame.draw.polygon(canvas, SEEN, [at(*point) for point in _swept(*scene.scan).tolist()])
    safety, result = scene.decision or (None, None)
    body = scene.robot.inner_radius + (safety.options.margin if safety else 0.0)
    visible = layout.obstacles[layout.gaps(x, y) < 2 * _WIDEST_VIEW]
    for ox, oy, r in _tubes(scene, safety).tolist() if safety and safety.options.shield else ():
        disc(TUBE, ox, oy, r)
    for ox, oy, r in visible:  # the robot's centre must stay out of the pale margins
        disc(PALE, ox, oy, math.sqrt(INFLATION) * (r + body))
    if layout.has_walls:
        _draw_walls(canvas, layout, scale, math.sqrt(INFLATION) * body, at(0.0, 0.0))
    for ox, oy, r in visible:
        disc(GREY, ox, oy, r)
    for ox, oy, r, vx, vy in scene.people.tolist():
        disc(BROWN, ox, oy, r)
        pygame.draw.line(canvas, BROWN, at(ox, oy), at(ox + 0.5 * vx, oy + 0.5 * vy), 4)
    if scene.scan is not None:
        for point in scene.scan[0].points(scene.scan[1]).tolist():
            pygame.draw.circle(canvas, PURPLE, at(*point), 4)
    disc(GREEN, layout.goal[0], layout.goal[1], layout.goal_tolerance, 5)
    disc(GREEN, layout.goal[0], layout.goal[1], 0.07)
    _point_to_goal(canvas, at(x, y), at(*layout.goal))
    if len(scene.trail) > 1:
        pygame.draw.lines(canvas, SKY, False, [at(*point) for point in scene.trail], 5)
    if safety is not None and (way := safety.manoeuvre) is not None:
        pygame.draw.lines(canvas, BLUE, False, [at(*point) for point in way.tolist()], 3)
        pygame.draw.circle(canvas, BLUE, at(*way[-1]), 7, 3)
    if result is not None and result.binding is not None:
        ox, oy, r = result.binding
        disc(ORANGE, ox, oy, math.sqrt(INFLATION) * (r + body), 4)
        pygame.draw.line(canvas, ORANGE, at(x, y), at(ox, oy), 3)

    braking = result is not None and result.shielded
    hit = scene.gap < 0.0
    if scene.robot.footprint is None:
        disc(RED if hit else BLUE, x, y, scene.robot.radius)
    else:
        corners = placed(scene.robot.footprint, scene.state).tolist()
        pygame.draw.polygon(canvas, RED if hit else BLUE, [at(*corner) for corner in corners])
    pygame.draw.line(canvas, WHITE, at(x, y), at(x, y, scene.robot.box[1]), 7)
    if safety is not None:
        stop = at(x, y, stopping_distance(v, scene.robot.a_max, safety.dt))
        pygame.draw.line(canvas, RED if braking else INK, at(x, y), stop, 6 if braking else 3)
        pygame.draw.circle(canvas, RED if braking else INK, stop, 6)

    surface = pygame.transform.smoothscale(canvas, size)
    if safety is not None and safety.source.per_obstacle:
        if len(scene.people):
            visible = np.vstack([np.pad(visible, ((0, 0), (0, 2))), scene.people])
        visible = visible[: None if scene.scan is None else 0]  # a scan shows no discs

        def square(px: float, py: float, radius: float) -> pygame.Rect:
            side = math.ceil(radius * scale) + 1
            box = pygame.Rect(0, 0, side, side)
            box.center = np.rint(np.divide(at(px, py), 2.0)).tolist()
            return box

        taken = [square(*row) for row in [*visible[:, :3].tolist(), (x, y, scene.robot.radius)]]
        ahead = visible[(visible[:, :2] - (x, y)) @ (math.cos(theta), math.sin(theta)) > 0.0]
        gaps = np.hypot(ahead[:, 0] - x, ahead[:, 1] - y) - ahead[:, 2] - body
        ahead = ahead[np.argsort(gaps)[: min((gaps <= sight(scene.robot)).sum(), _MOST_LABELS)]]
        for row, gamma in zip(ahead, safety.gains(scene.state, ahead), strict=True):
            _label(surface, gamma, square(*row[:3]), 18 if size[0] > 500 else 15, taken)
        binding = None if result is None else result.binding
        if result is not None and binding is not None and (scene.scan or not binding[2]):
            _label(surface, np.array(result.gamma), square(*binding), 18, taken)
    if layout.has_walls:  # a map may reach under the text
        for top, height in ((0, 28), (size[1] - 24, 24 * bool(scene.footer))):
            surface.fill(PAPER, (0, top, size[0], height))
    _write(surface, scene.title or layout.name, 24, topleft=(10, 7))
    _write(surface, scene.status, 22, RED if hit else INK, topright=(size[0] - 10, 8))
    _write(surface, scene.footer, 19, bottomleft=(10, size[1] - 6))
    return surface


def _draw_actions(panel: pygame.Surface, robot: Robot, result: FilterResult) -> None:
    box = pygame.Rect(16, 96, 104, 104)
    pygame.draw.rect(panel, WHITE, box)
    pygame.draw.line(panel, PALE, box.midleft, box.midright)
    pygame.draw.line(panel, PALE, box.midtop, box.midbottom)
    pygame.draw.rect(panel, GREY, box, 1)
    points = []
    for control in (result.requested, result.control):
        a, *_, w = np.clip(control / robot.input_limits, -1.0, 1.0)
        points.append((box.centerx - 44 * w, box.centery - 44 * a))
    pygame.draw.line(panel, GREY, points[0], points[1], 2)
    for row, (name, colour, radius, width) in enumerate(
        [("requested", ORANGE, 8, 3), ("applied", BLUE, 4, 0)]
    ):
        for centre in (points[row], (142, 112 + 24 * row)):
            pygame.draw.circle(panel, colour, centre, radius, width)
        _write(panel, name, midleft=(158, 112 + 24 * row))
    _write(panel, "up: accelerate", 18, GREY, topleft=(134, 164))
    _write(panel, "left: turn left", 18, GREY, topleft=(134, 182))


def _mark(panel: pygame.Surface, cell: pygame.Rect, rising: bool) -> None:
    box = cell.inflate(-6, -6)
    ends = (box.bottomleft, box.topright) if rising else (box.topleft, box.bottomright)
    pygame.draw.line(panel, INK, *ends, 2)


def _risk_colour(risk: float) -> list[int]:
    stops = np.array([(214, 236, 248), (240, 228, 66), RED])
    return [int(np.interp(risk, (0.0, 0.5, 1.0), channel)) for channel in stops.T]


def _draw_candidates(panel: pygame.Surface, judged: Assessment, gamma: tuple[float, float]) -> None:
    values = np.unique(judged.candidates)
    side, left, bottom = 208 / len(values), 46, 460
    _write(panel, "candidates (γ0 across, γ1 up)", topleft=(16, 226))
    for n, pair in enumerate(judged.candidates):
        i, j = np.searchsorted(values, pair)
        cell = pygame.Rect(left + i * side, bottom - (j + 1) * side, side - 1, side - 1)
        panel.fill(_risk_colour(judged.safety_loss[n]) if judged.admissible[n] else GREY, cell)
        for passes, rising in ((judged.passes_cvar[n], True), (judged.passes_jrd[n], False)):
            if not passes:
                _mark(panel, cell, rising)
    for i in range(0, len(values), math.ceil(len(values) / 8)):
        _write(panel, f"{values[i]:.2g}", 17, midtop=(left + (i + 0.5) * side, bottom + 3))
        _write(panel, f"{values[i]:.2g}", 17, midright=(left - 4, bottom - (i + 0.5) * side))
    i, j = np.interp(np.log(sorted(gamma)), np.log(values), np.arange(len(values))) + 0.5
    for colour, radius in ((WHITE, 8), (BLUE, 6)):
        pygame.draw.circle(panel, colour, (left + i * side, bottom - j * side), radius)

    for step in range(90):
        panel.fill(_risk_colour(step / 89), (110 + step, 486, 1, 12))
    _write(panel, "risk Φ       0", 18, midright=(106, 492))
    _write(panel, "1", 18, midleft=(204, 492))
    for place, name in enumerate(("CVaR cut", "JRD cut", "not admissible", "chosen")):
        cell = pygame.Rect(16 + 140 * (place % 2), 508 + 22 * (place // 2), 18, 18)
        panel.fill(GREY if place == 2 else WHITE, cell)
        if place < 2:
            _mark(panel, cell, place == 0)
        elif place == 3:
            pygame.draw.circle(panel, BLUE, cell.center, 6)
        _write(panel, name, 18, midleft=(cell.right + 6, cell.centery))


def _around(scene: Scene) -> Array:
    """A scan's returns, or else the discs, the people and the nearest point of each side in sight."""
    if scene.scan is not None:
        return scene.scan[0].points(scene.scan[1])
    (x, y), reach = scene.state[:2], sight(scene.robot) + scene.robot.radius
    sides = as_shapes(scene.layout.sides_in(x - reach, x + reach, y - reach, y + reach))
    middle, half = (np.column_stack([sides[f"{k}x"], sides[f"{k}y"]]) for k in ("", "half_"))
    along = (((x, y) - middle) * half).sum(axis=1) / np.maximum((half**2).sum(axis=1), 1e-300)
    points = middle + along.clip(-1.0, 1.0)[:, None] * half
    fixed = np.vstack([scene.layout.obstacles, np.pad(points, ((0, 0), (0, 1)))])
    return (
        np.vstack([np.pad(fixed, ((0, 0), (0, 2))), scene.people]) if len(scene.people) else fixed
    )


def _with_velocity(scene: Scene, binding: Array) -> Array:
    """The row of the person who binds, who has taken a step since; or else the disc as it is."""
    apart = np.hypot(*(scene.people[:, :2] - binding[:2]).T)
    is_person = scene.scan is None and apart.min(initial=np.inf) < binding[2]
    return scene.people[[apart.argmin()]] if is_person else binding[None]


def draw(scene: Scene) -> pygame.Surface:
    """The map and the panel."""
    surface = pygame.Surface(SIZE)
    surface.blit(draw_world(scene), (0, 0))
    panel = surface.subsurface((WORLD_SIZE[0], 0, PANEL_WIDTH, SIZE[1]))
    panel.fill(PAPER)
    pygame.draw.line(panel, PALE, (0, 0), (0, SIZE[1]), 2)
    _write(panel, f"speed {scene.state[3]:.2f} m/s    gap {scene.gap:.2f} m", topleft=(16, 10))
    if scene.decision is None:
        _write(panel, "no filter decision", colour=GREY, topleft=(16, 36))
        return surface
    safety, result = scene.decision
    gains = "γ = ({:.2f}, {:.2f}) /s".format(*result.gamma)
    _write(panel, f"{gains}    shield {'on' if safety.options.shield else 'off'}", topleft=(16, 36))
    states = (
        (result.shielded, "the shield is braking", RED),
        (not result.feasible, "the QP is infeasible", RED),
        (safety.manoeuvre is not None, "the look-ahead is steering", BLUE),
        (result.intervened, "the barrier is correcting", BLUE),
        (True, "no correction is needed", GREY),
    )
    _, text, colour = next(state for state in states if state[0])
    _write(panel, text, 22, colour, topleft=(16, 62))
    _draw_actions(panel, scene.robot, result)
    binding = result.binding if safety.source.per_obstacle else None
    seen = _around(scene) if binding is None else _with_velocity(scene, binding)
    if judged := safety.assess(scene.state, seen):
        _draw_candidates(panel, judged, result.gamma)
    return surface


def to_array(surface: pygame.Surface) -> NDArray[np.uint8]:
    """Shape (height, width, 3)."""
    return np.ascontiguousarray(pygame.surfarray.array3d(surface).swapaxes(0, 1))
