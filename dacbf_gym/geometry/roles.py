"""What each kind of `Shape` is to the barrier and the shield, which ask here and know no kinds."""

from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.shapes import BLIND, DARK, FRONTIER, MOVER, OUTLINE, SKETCH, UNSWEPT, WALL
from dacbf_gym.jit.kernel import kernel


@kernel
def is_loose(obstacle: Near) -> bool:
    """`velocity_error` applies to it. In a scan anything may move, or come out of a shadow."""
    return obstacle.kind == MOVER or SKETCH < obstacle.kind < BLIND


@kernel
def is_surface(obstacle: Near) -> bool:
    """A piece of something larger, with which it may form a corner."""
    return obstacle.kind >= WALL


@kernel
def is_steered_round(obstacle: Near) -> bool:
    """The steer stage takes a scan's sketch in place of what was fitted for the barrier."""
    return obstacle.kind == SKETCH or (obstacle.kind < OUTLINE and obstacle.steers > 0.0)


@kernel
def is_from_scan(obstacle: Near) -> bool:
    """Or from a cloud. It is either fitted or raw."""
    return obstacle.kind >= OUTLINE


@kernel
def is_fitted(obstacle: Near) -> bool:
    """For the barrier or the steer stage. The shield ignores it."""
    return OUTLINE <= obstacle.kind <= SKETCH


@kernel
def is_raw(obstacle: Near) -> bool:
    """For the shield alone."""
    return obstacle.kind > SKETCH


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
    """A border that allows no motion at all or, if it `is_unswept`, no travel in its direction."""
    return obstacle.kind >= DARK


@kernel
def is_unswept(obstacle: Near) -> bool:
    return obstacle.kind == UNSWEPT
