"""`GainRule`: a hand-written rule for each obstacle's gains, as a baseline with nothing learnt."""

import math
from dataclasses import asdict, dataclass

from dacbf_gym.adaptation.grid import pass_gate
from dacbf_gym.adaptation.pinches import find_pinch, turn_out
from dacbf_gym.adaptation.sources import Choose, GainSource
from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import least_admissible_gain
from dacbf_gym.control.dynamics import clip
from dacbf_gym.control.moment import Moment, contact_with
from dacbf_gym.control.records import Gains, Workspace
from dacbf_gym.control.step import look
from dacbf_gym.files.errors import number, positive
from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.outlines import as_disc
from dacbf_gym.jit.builds import GENERAL
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Record, records_in


class _Numbers(Record):
    base: float
    slope: float
    bonus: float
    onset: float


_NUMBERS = _Numbers.dtype


@kernel
def rule_gains(data: Array, work: Workspace, now: Moment, discs: Array, largest: float) -> int:
    rule: _Numbers = records_in(data, _NUMBERS)[0]
    top = 1.0 / work.settings.model.dt
    least = work.memory.gamma0 = work.memory.gamma1 = min(rule.base, top)
    count = look(work, now, discs, largest, (least, least), 0.0)
    for i in range(count):
        obstacle: Near = work.near[i]
        gains: Gains = work.gains[i]
        if GENERAL and not obstacle.steers:
            continue
        ahead, left, speed, contact = as_disc(obstacle, now.speed, contact_with(obstacle, now))
        miss = (abs(left) / contact - rule.onset) / (1.0 - rule.onset) if ahead > 0.0 else 1.0
        nearness = contact / max(math.sqrt(ahead * ahead + left * left), contact)
        gate = min(least_admissible_gain(ahead, left, speed, contact), top)
        gamma = (rule.base + rule.slope * gate) * (
            1.0 + rule.bonus * nearness * clip(miss, 0.0, 1.0)
        )
        gains.gamma0 = gains.gamma1 = min(gamma, top)
    pinch = find_pinch(work, now, count)
    if pinch.crossed >= 0:
        boldest = top if work.settings.shield else 0.0  # nothing else makes bolder gains safe
        turn_out(work, now, pinch, (boldest, boldest))
    pass_gate(work, now, count, top)
    return count


@dataclass(frozen=True)
class GainRule(GainSource):
    """γ0 = γ1 = (base + slope · (−ḣ / h)⁺) · (1 + bonus · miss · R / d), and then the gate.

    d is the distance between the centres, and R the sum of radii. `miss` rises from 0 to 1 as the
    heading comes to miss the obstacle.

    Attributes:
        base: the gain, 1/s, for an obstacle that the robot does not approach.
        slope: how much of the gate's least gain is added.
        bonus: the rise for a near obstacle that the heading misses.
        onset: `miss` begins to rise where the heading passes the centre at this share of R.
    """

    base: float = 1.4
    slope: float = 0.35
    bonus: float = 1.2
    onset: float = 0.8
    per_obstacle = True

    def __post_init__(self) -> None:
        positive("base", self.base)
        number("slope", self.slope, 0.0)
        number("bonus", self.bonus, 0.0)
        number("onset", self.onset, 0.0, 0.999)

    @property
    def choose(self) -> Choose:
        return rule_gains

    def new_data(self) -> Array:
        return _Numbers.flat(**asdict(self))
