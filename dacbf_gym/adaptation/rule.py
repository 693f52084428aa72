"""`GainRule`: a hand-written rule for each obstacle's gains, as a baseline with nothing learnt."""

import math
from dataclasses import asdict, dataclass, fields

from dacbf_gym.adaptation.grid import pass_gate
from dacbf_gym.adaptation.sources import Choose, GainSource
from dacbf_gym.arrays import Array
from dacbf_gym.control.dynamics import clip
from dacbf_gym.control.records import Gains, Workspace
from dacbf_gym.control.step import Moment, look
from dacbf_gym.files.errors import number, positive
from dacbf_gym.geometry.near import Near
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Record, records_in


class _Numbers(Record):
    on_course: float
    missing: float
    onset: float
    nearness: float


_NUMBERS = _Numbers.dtype


@kernel
def rule_gains(data: Array, work: Workspace, now: Moment, discs: Array, largest: float) -> int:
    rule: _Numbers = records_in(data, _NUMBERS)[0]
    least, top = min(rule.on_course, rule.missing), 1.0 / work.settings.model.dt
    work.memory.gamma0 = work.memory.gamma1 = rule.missing
    count = look(work, now, discs, largest, (min(least, top), min(least, top)), 0.0)
    for i in range(count):
        obstacle: Near = work.near[i]
        gains: Gains = work.gains[i]
        ahead, left, contact = obstacle.ahead, obstacle.left, obstacle.radius + now.body
        miss = (abs(left) / contact - rule.onset) / (1.0 - rule.onset) if ahead > 0.0 else 1.0
        gamma = rule.on_course + (rule.missing - rule.on_course) * clip(miss, 0.0, 1.0)
        gamma *= 1.0 + rule.nearness * contact / max(
            math.sqrt(ahead * ahead + left * left), contact
        )
        gains.gamma0 = gains.gamma1 = min(gamma, top)
    pass_gate(work, now, count, top)
    return count


@dataclass(frozen=True)
class GainRule(GainSource):
    """γ0 = γ1 = blend(on_course, missing) · (1 + nearness · R / d), and then the gate.

    d is the distance between the centres, and R the sum of radii.

    Attributes:
        on_course: the gain, 1/s, for an obstacle that the robot heads into.
        missing: the gain once the heading misses it.
        onset: the blend begins where the heading passes the centre at this share of R.
        nearness: how much the gain rises as the gap closes.
    """

    on_course: float = 1.6
    missing: float = 3.0
    onset: float = 0.5
    nearness: float = 0.0
    per_obstacle = True

    def __post_init__(self) -> None:
        for field in fields(self)[:2]:
            positive(field.name, getattr(self, field.name))
        number("onset", self.onset, 0.0, 0.999)
        number("nearness", self.nearness, 0.0)

    @property
    def choose(self) -> Choose:
        return rule_gains

    def new_data(self) -> Array:
        return _Numbers.flat(**asdict(self))
