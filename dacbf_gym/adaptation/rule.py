"""`GainRule`: a hand-written rule for each obstacle's gains, as a baseline with nothing learnt."""

import math
from dataclasses import dataclass

from dacbf_gym.adaptation.gate import pass_gate
from dacbf_gym.adaptation.sources import GainSource
from dacbf_gym.control.barrier import least_admissible_gain
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Workspace
from dacbf_gym.files.errors import number, positive
from dacbf_gym.geometry.outlines import as_disc
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records


@kernel
def rule_gains(data: tuple[float, ...], work: Workspace, now: Estimate, near: Records) -> None:
    (base, slope, bonus, onset), top = data, 1.0 / now.drive.dt
    work.memory.gamma0 = work.memory.gamma1 = min(base, top)
    for i in range(len(near)):
        near[i].gamma0 = near[i].gamma1 = min(base, top)
        near[i].fell_back = 0.0
        if near[i].steers:
            ahead, left, speed, contact = as_disc(near[i], now.speed)
            miss = (abs(left) / contact - onset) / (1.0 - onset) if ahead > 0.0 else 1.0
            nearness = contact / max(math.sqrt(ahead * ahead + left * left), contact)
            gate = min(least_admissible_gain(ahead, left, speed, contact), top)
            gamma = min(
                (base + slope * gate) * (1.0 + bonus * nearness * clip(miss, 0.0, 1.0)), top
            )
            near[i].gamma0 = near[i].gamma1 = gamma
    pass_gate(work, now, near, top)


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
    per_obstacle, choose = True, staticmethod(rule_gains)

    def __post_init__(self) -> None:
        positive("base", self.base)
        number("slope", self.slope, 0.0)
        number("bonus", self.bonus, 0.0)
        number("onset", self.onset, 0.0, 0.999)

    def extent(self, dt: float) -> tuple[float, float, float]:
        return min(self.base, 1.0 / dt), min(self.base, 1.0 / dt), 0.0

    def new_data(self) -> tuple[float, ...]:
        return float(self.base), float(self.slope), float(self.bonus), float(self.onset)
