"""What the barrier and the gains make of a near obstacle.

A barrier on a point slows the robot that passes it; one on a face does not. So of segments that
are joined into a wall, only the faces and the corners that stick out count.
"""

import math

from dacbf_gym.arrays import Pose
from dacbf_gym.geometry.near import Near, NearShape, ends_from, is_segment, towards
from dacbf_gym.geometry.segments import squared_distance_to_axis
from dacbf_gym.geometry.shapes import EDGE, MOVER, OUTLINE
from dacbf_gym.jit.kernel import called_kernel, kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam

JOINED = 0.08
"""Segments this close count as joined, m. That smooths over the steps of a map's slanted wall."""
FLAT_RADIUS = 1.2
"""To the gains, a face is a disc of this radius, m: the largest that the predictor knows."""
_SHORT = 0.15  # m; the direction of a shorter segment says little about its wall's
_FAR = 1e3  # m


@called_kernel
def joins_a_nearer(near: Records, place: int) -> bool:
    """Whether this segment's nearest point lies on one that is nearer to the robot.

    The search runs outwards from `place`, as neighbours in space are mostly neighbours in the list.
    """
    own: NearShape = near[place]
    squared = own.ahead * own.ahead + own.left * own.left - 1e-9
    for n in range(2, 2 * max(place + 1, len(near) - place)):
        i = place + (n // 2 if n % 2 else -(n // 2))
        if 0 <= i < len(near):
            other: NearShape = near[i]
            nearer = other.ahead * other.ahead + other.left * other.left < squared
            if nearer and other.kind <= OUTLINE and is_segment(other):
                dx, dy = towards(other, own.x, own.y)
                if dx * dx + dy * dy <= JOINED * JOINED:
                    return True
    return False


@kernel
def trace(near: Records, pose: Pose, body: float, tube: float, lead: float) -> None:
    """Complete each obstacle for a robot of radius `body` that is at the pose in `lead` seconds.
    It keeps `tube` more from a disc that may move.

    Where a wall bends into the robot's way, the barrier takes the line of the piece beyond the
    bend. Its end is hidden, and its face would come into sight too late.
    """
    x, y, cos, sin = pose[0], pose[1], math.cos(pose[2]), math.sin(pose[2])
    for i in range(len(near)):
        obstacle: NearShape = near[i]
        obstacle.contact = obstacle.radius + body + (tube if obstacle.kind == MOVER else 0.0)
        obstacle.steers, obstacle.on_face = obstacle.kind <= OUTLINE, 0.0
        obstacle.v_ahead = obstacle.vx * cos + obstacle.vy * sin
        obstacle.v_left = obstacle.vy * cos - obstacle.vx * sin
        obstacle.ahead += lead * obstacle.v_ahead
        obstacle.left += lead * obstacle.v_left
        if not (obstacle.steers and is_segment(obstacle)):
            continue
        ahead, left, half_ahead, half_left = ends_from(obstacle, x, y, cos, sin)
        side = ahead * half_left - left * half_ahead  # positive if the robot is to its left
        if obstacle.kind == EDGE and side > 0.0:
            obstacle.steers = 0.0
            continue
        squared = half_ahead * half_ahead + half_left * half_left
        obstacle.on_face = abs(ahead * half_ahead + left * half_left) <= squared * (1.0 + 1e-9)
        passing = squared_distance_to_axis(ahead, left, half_ahead, half_left, _FAR)
        obstacle.passing, contact = math.sqrt(passing), obstacle.contact
        if obstacle.on_face or obstacle.passing >= contact or 4.0 * squared < _SHORT * _SHORT:
            continue
        if side * side > contact * contact * squared and joins_a_nearer(near, i):
            obstacle.ahead, obstacle.left = side * half_left / squared, -side * half_ahead / squared
            obstacle.on_face = 1.0


@seam(Near)
def is_hidden(near: Records, place: int) -> bool:
    """Whether this is an end that does not stick out of its wall, and is not in the robot's way."""
    return False


@overrides(is_hidden, NearShape)
def _is_hidden_end(near: Records, place: int) -> bool:
    obstacle: NearShape = near[place]
    missed = is_segment(obstacle) and not obstacle.on_face and obstacle.passing >= obstacle.contact
    return missed and joins_a_nearer(near, place)


@seam(Near)
def relative(obstacle: Near, v: float) -> tuple[float, float, float]:
    """(ahead, left, speed) in the frame in which the obstacle stands, and the robot drives ahead."""
    return obstacle.ahead, obstacle.left, v


@overrides(relative, NearShape)
def _relative_to_shape(obstacle: NearShape, v: float) -> tuple[float, float, float]:
    if obstacle.moving:
        on, across = v - obstacle.v_ahead, -obstacle.v_left
        speed = math.sqrt(on * on + across * across)
        if speed == 0.0:
            return obstacle.ahead, obstacle.left, 0.0
        ahead = (obstacle.ahead * on + obstacle.left * across) / speed
        return ahead, (obstacle.left * on - obstacle.ahead * across) / speed, speed
    return obstacle.ahead, obstacle.left, v


@seam(Near)
def as_disc(obstacle: Near, v: float) -> tuple[float, float, float, float]:
    """(ahead, left, speed, sum of radii) of a fixed disc that calls for the same gains."""
    return obstacle.ahead, obstacle.left, v, obstacle.contact


@overrides(as_disc, NearShape)
def _shape_as_disc(obstacle: NearShape, v: float) -> tuple[float, float, float, float]:
    """For a face it is a large disc at the same gap, which the heading misses as widely. No swerve
    passes a face that is in the way, so that one is met head-on at the speed at which it nears."""
    contact = obstacle.contact
    if obstacle.on_face and obstacle.ahead > 0.0:
        distance = math.sqrt(obstacle.ahead * obstacle.ahead + obstacle.left * obstacle.left)
        miss, centre = obstacle.passing / contact, distance + FLAT_RADIUS
        left, nearing = min(miss * (contact + FLAT_RADIUS), centre), obstacle.ahead / distance
        speed = v * (nearing + (1.0 - nearing) * min(miss, 1.0))
        return math.sqrt(centre * centre - left * left), left, speed, contact + FLAT_RADIUS
    ahead, left, speed = relative(obstacle, v)
    return ahead, left, speed, contact
