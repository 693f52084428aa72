"""`GainSource`: where a filter's gains come from. The simplest is a constant."""

import abc
import functools
from collections.abc import Callable
from typing import Any

from dacbf_gym.adaptation.selector import Assessment
from dacbf_gym.arrays import Array
from dacbf_gym.control.moment import Moment, foresee
from dacbf_gym.control.qp import Pair
from dacbf_gym.control.records import Workspace, unpack
from dacbf_gym.control.step import look
from dacbf_gym.jit.kernel import entry, kernel

Choose = Callable[[Any, Workspace, Moment, Array, float], int]
"""A kernel (data, work, now, discs, largest radius) that finds the near obstacles, writes the
gains of each into the workspace, and returns their count."""


class GainSource(abc.ABC):
    """The part of a filter that gives the gains. It never changes, so all robots can share it."""

    compiled = True
    """Whether `choose` does the whole job. If not, `pick` must."""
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

    def new_data(self) -> Any:
        """The first argument of `choose`, for one thread."""
        return None

    def pick(self, data: Any, buffer: Array, state: Array, discs: Array, largest: float) -> int:
        """`choose`, from Python."""
        return picker(self.choose)(data, buffer, state, discs, largest)

    def assess(self, buffer: Array, state: Array, discs: Array) -> Assessment | None:
        """What a predictor says of each candidate, if there is one."""
        return None


@functools.cache
def picker(choose: Choose) -> Callable[[Any, Array, Array, Array, float], int]:
    """An entry that runs `choose` alone."""

    def pick(data: Any, buffer: Array, state: Array, discs: Array, largest: float) -> int:
        work = unpack(buffer)
        return choose(data, work, foresee(work, state), discs, largest)

    return entry(pick, f"pick_{choose.__name__}")


@kernel
def remembered_gains(data: None, work: Workspace, now: Moment, discs: Array, largest: float) -> int:
    """Every obstacle gets the gains that are in the filter's memory."""
    return look(work, now, discs, largest, (work.memory.gamma0, work.memory.gamma1), 0.0)


class ConstantGains(GainSource):
    """One pair for all obstacles, at all times."""

    def __init__(self, gamma: Pair) -> None:
        self.first_gains = gamma

    @property
    def choose(self) -> Choose:
        return remembered_gains
