"""What each kind of `Shape` is to the barrier and the shield, which ask here and know no kinds."""

from dacbf_gym.geometry.near import Near, NearShape, is_segment
from dacbf_gym.geometry.shapes import BLIND, DARK, FRONTIER, MOVER, OUTLINE, WALL
from dacbf_gym.jit.kernel import kernel

# m; a smaller disc that was fitted to a scan stands for a corner, or may be a door's frame
_CORNER, _JAMB = 0.05, 0.15


@kernel
def is_loose(obstacle: Near) -> bool:
    """`velocity_error` applies to it. In a scan anything may move, or come out of a shadow."""
    return obstacle.kind == MOVER or OUTLINE < obstacle.kind < BLIND


@kernel
def is_surface(obstacle: Near) -> bool:
    """A piece of something larger, with which it may form a corner."""
    return obstacle.kind >= WALL


@kernel
def _is_flat_or_below(obstacle: NearShape, radius: float) -> bool:
    flat = obstacle.on_face > 0.0 or is_segment(obstacle)
    return is_surface(obstacle) and (flat or obstacle.radius < radius)


@kernel
def is_wall(obstacle: NearShape) -> bool:
    """A face or a corner, as against a disc that a robot can swerve round."""
    return _is_flat_or_below(obstacle, _CORNER)


@kernel
def may_frame_a_door(obstacle: NearShape) -> bool:
    """A wall, or a fitted disc that is thin enough to be a jamb."""
    return _is_flat_or_below(obstacle, _JAMB)


@kernel
def is_from_scan(obstacle: Near) -> bool:
    """Or from a cloud. It is either fitted or raw."""
    return obstacle.kind >= OUTLINE


@kernel
def is_fitted(obstacle: Near) -> bool:
    """For the barrier alone."""
    return obstacle.kind == OUTLINE


@kernel
def is_raw(obstacle: Near) -> bool:
    """For the shield alone."""
    return obstacle.kind > OUTLINE


@kernel
def is_border(obstacle: Near) -> bool:
    """Nothing need be there: it is where the space that is seen to be free ends."""
    return obstacle.kind >= FRONTIER


@kernel
def is_blind(obstacle: Near) -> bool:
    """A border on the robot's own rim."""
    return obstacle.kind == BLIND


@kernel
def is_dark(obstacle: Near) -> bool:
    """A border that allows no motion at all."""
    return obstacle.kind == DARK
