"""`velocity_step` for an omnidirectional base, which has two histories: of (vx, ω), and of (vy, ω)."""

import cmath
import math

from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.drive import JITTER
from dacbf_gym.control.records import unpack
from dacbf_gym.control.steer import AIM
from dacbf_gym.filters import velocity_step
from dacbf_gym.filters.scans import widest_reach
from dacbf_gym.filters.tracking import open_history
from dacbf_gym.jit.kernel import entry, kernel

Twist = tuple[float, float, float]
Past = tuple[Array, Array]
"""A flat `Head` and its calls."""


@kernel
def _on_its_way(ahead: Past, across: Past, wanted: Twist, elapsed: float, dt: float) -> Twist:
    """For `keep_path`: scale the twist into the limits, and change all its parts in proportion."""
    x, y = open_history(ahead[0], ahead[1]).head, open_history(across[0], across[1]).head
    over = max(abs(wanted[0]) / x.v.high, abs(wanted[1]) / y.v.high, abs(wanted[2]) / x.w.high, 1.0)
    last = x.v.origin, y.v.origin, x.w.origin
    dx, dy, dw = wanted[0] / over - last[0], wanted[1] / over - last[1], wanted[2] / over - last[2]
    takes = max(max(abs(dx), abs(dy)) / x.v.rate, abs(dw) / x.w.rate * max(elapsed / dt, 1.0))
    share = min(elapsed / takes, 1.0) if takes else 1.0
    return last[0] + share * dx, last[1] + share * dy, last[2] + share * dw


@entry
def request(
    ahead: Past,
    across: Past,
    buffer: Array,
    wanted: Twist,
    age: float,
    elapsed: float,
    state: Array,
) -> tuple[Twist, Twist, Pair, float]:
    """The way that each axis has made adds up, and so do the errors."""
    work = unpack(buffer)
    memory, own, model = work.memory, work.settings.tracking, work.settings.model
    if work.settings.keep_path:
        wanted = _on_its_way(ahead, across, wanted, elapsed, model.dt)
    (ay, _), (vy, _), then_y, _ = velocity_step.request(
        across[0], across[1], buffer, wanted[1:], age, elapsed, state, 1
    )
    x, y, state[4] = -state[1], state[0], state[3]
    errors, known = (
        (own.position_error, own.speed_error),
        (own.jitter, own.mismatch, memory.most_early),
    )
    limits = model.v_min, model.v_max
    (ax, turn), (vx, w), then_x, _ = velocity_step.request(
        ahead[0], ahead[1], buffer, (wanted[0], wanted[2]), age, elapsed, state, 0
    )
    memory.x, memory.y = state[0], state[1] = state[0] + x, state[1] + y
    # To the look-ahead, a change of the direction of travel is a turn.
    going = complex(then_x, then_y)
    veer = cmath.phase(complex(*wanted[:2]) * going.conjugate()) if abs(going) > JITTER else 0.0
    own.wanted_speed, own.wanted_turn = math.hypot(*wanted[:2]), wanted[2] + veer / AIM
    own.position_error += errors[0]
    own.speed_error = math.hypot(own.speed_error, errors[1])
    own.jitter, own.mismatch = max(own.jitter, known[0]), own.mismatch or known[1]
    memory.most_early = max(memory.most_early, known[2])
    model.v_min, model.v_max = min(model.v_min, limits[0]), max(model.v_max, limits[1])
    fastest = max(abs(state[3]), abs(state[4]), abs(then_x), abs(then_y))
    reach = widest_reach(work.settings, fastest, memory.foreign) + math.hypot(state[0], state[1])
    return (ax, ay, turn), (vx, vy, w), (then_x, then_y), reach


def command(
    ahead: Past, across: Past, buffer: Array, wanted: Twist, then: Pair, elapsed: float
) -> tuple[float, float, float, bool]:
    """vy, vx, ω, and whether the base has outrun the plan."""
    vy, _, too_fast = velocity_step.command(*across, buffer, wanted[1:], then[1], elapsed, 1)
    vx, w, outran = velocity_step.command(*ahead, buffer, wanted[::2], then[0], elapsed, 0)
    return vy, vx, w, outran or too_fast
