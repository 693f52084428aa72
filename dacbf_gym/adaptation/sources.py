"""`GainSource`: the stage that chooses the gains. The simplest is a constant."""

import abc
from collections.abc import Callable
from typing import Any

from dacbf_gym.adaptation.selector import Assessment
from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Workspace
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

Choose = Callable[[Any, Workspace, Estimate, Records], None]
"""A kernel (data, work, now, near) that writes the gains of each near obstacle."""


class GainSource(abc.ABC):
    """The part of a filter that gives the gains. It never changes, so all robots can share it."""

    compiled = True
    """Whether `choose` does the whole job. If not, `prepare` comes first."""
    per_obstacle = False
    """Whether obstacles can get different gains."""
    light = True
    """Whether `choose` takes no longer than the rest of a step."""
    first_gains: Pair = (0.0, 0.0)
    """What the filter's memory holds at the start of an episode."""

    @property
    @abc.abstractmethod
    def choose(self) -> Choose:
        """The kernel."""

    @abc.abstractmethod
    def extent(self, dt: float) -> tuple[float, float, float]:
        """The least γ0 and γ1 of an obstacle that is far away, and the gap from which on it is, m."""

    def new_data(self) -> Any:
        """The first argument of `choose`, for one thread."""
        return None

    def prepare(self, data: Any, buffer: Array, now: Estimate, count: int) -> Any:
        """Do in Python what `choose` cannot for the buffer's near obstacles, and return its data."""
        return data

    def assess(self, buffer: Array, now: Estimate, count: int) -> Assessment | None:
        """What a predictor says of each candidate, if there is one."""
        return None


@kernel
def remembered_gains(data: Any, work: Workspace, now: Estimate, near: Records) -> None:
    """Every obstacle gets the gains that are in the filter's memory."""
    for i in range(len(near)):
        near[i].gamma0, near[i].gamma1, near[i].fell_back = (
            work.memory.gamma0,
            work.memory.gamma1,
            0.0,
        )


class ConstantGains(GainSource):
    """One pair for all obstacles, at all times."""

    choose = staticmethod(remembered_gains)

    def __init__(self, gamma: Pair) -> None:
        self.first_gains = gamma

    def extent(self, dt: float) -> tuple[float, float, float]:
        return *self.first_gains, 0.0
