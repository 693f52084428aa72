"""Gains that the user gives, as numbers or as a Python function; and none, for the shield alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dacbf_gym.adaptation.gate import next_most_urgent
from dacbf_gym.adaptation.sources import GainSource
from dacbf_gym.arrays import Array
from dacbf_gym.control.forecast import Estimate
from dacbf_gym.control.records import Workspace, unpack
from dacbf_gym.files.errors import InputError, brief, floats
from dacbf_gym.files.gradients import warn_of_gradients
from dacbf_gym.geometry.near import NEAR_SHAPE
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records, records_in

GainsOf = Callable[[Array, Array], ArrayLike]
"""(state, near obstacles) -> (γ0, γ1) for each of them, or one pair for all."""
SIGHT = 10.0
"""From a layout's index, a user's function gets at least the obstacles within this gap, m."""
LOW_GAIN = 0.5
"""It also gets every one whose row could bind with gains of this or more, 1/s."""
_UNBOUNDED = 1e9  # 1/s; with such gains, the barrier asks the sense stage for no obstacle


def checked_gains(name: str, value: Any, count: int) -> Array:
    """Positive gains of shape (count, 2), from so many pairs, one pair or one number."""
    gains = floats(name, value)
    gains = gains.reshape(0, 2) if gains.shape == (0,) else gains
    if gains.shape not in ((), (2,), (count, 2)):
        raise InputError(
            f"{name} must be a pair, or a pair for each obstacle with shape ({count}, 2); "
            f"got shape {gains.shape}"
        )
    if not ((gains > 0.0) & (gains < np.inf)).all():
        raise InputError(f"{name} must be positive and finite, got {brief(gains.tolist())}")
    return gains * np.ones((count, 2))


def heeded(buffer: Array, count: int) -> tuple[Any, Array]:
    """Which near obstacles the barrier heeds, and a row of x, y, radius, vx, vy for each of those."""
    near = records_in(unpack(buffer).near, NEAR_SHAPE)[:count].view(np.ndarray)
    mask = near["steers"] > 0.0
    return mask, np.column_stack([near[name] for name in ("x", "y", "radius", "vx", "vy")])[mask]


@kernel
def listed_gains(data: Array, work: Workspace, now: Estimate, near: Records) -> None:
    """`data` has a pair for each near obstacle. A last one is reported if no obstacle is ahead."""
    for i in range(len(near)):
        near[i].gamma0, near[i].gamma1, near[i].fell_back = data[i, 0], data[i, 1], 0.0
    urgent = next_most_urgent(near, now, -1)
    work.memory.gamma0, work.memory.gamma1 = data[urgent, 0], data[urgent, 1]
    work.memory.fell_back = 0.0


class ListedGains(GainSource):
    """For one call: a pair (1, 2) for all obstacles, or one for each row, where all rows are near."""

    compiled, per_obstacle, choose = False, True, staticmethod(listed_gains)

    def __init__(self, gains: Array) -> None:
        self.gains = gains if len(gains) else np.full((1, 2), LOW_GAIN)

    def extent(self, dt: float) -> tuple[float, float, float]:
        least0, least1 = self.gains.min(axis=0).tolist()
        return least0, least1, 0.0

    def prepare(self, data: Any, buffer: Array, now: Estimate, count: int) -> Array:
        gains = np.empty((count + 1, 2))
        gains[:count], gains[count] = self.gains, self.gains[0]
        return gains


class GainFunction(GainSource):
    """The gains that a `GainsOf` returns. It is not called while no obstacle is near."""

    compiled, per_obstacle, choose = False, True, staticmethod(listed_gains)
    first_gains = LOW_GAIN, LOW_GAIN

    def __init__(self, function: GainsOf) -> None:
        self.function = function

    def extent(self, dt: float) -> tuple[float, float, float]:
        return LOW_GAIN, LOW_GAIN, SIGHT

    def prepare(self, data: Any, buffer: Array, now: Estimate, count: int) -> Array:
        (mask, near), gains = heeded(buffer, count), np.full((count + 1, 2), LOW_GAIN)
        if len(near):
            answer = self.function(np.array(now.forecast.state), near)
            warn_of_gradients(answer)
            own = checked_gains("the gains that the function returns", answer, len(near))
            gains[:count][mask], gains[count] = own, own[0]
        return gains


@kernel
def no_gains(data: Any, work: Workspace, now: Estimate, near: Records) -> None:
    """The barrier heeds no obstacle, so the QP has no rows."""
    for i in range(len(near)):
        near[i].steers = near[i].gamma0 = near[i].gamma1 = near[i].fell_back = 0.0


class NoBarrier(GainSource):
    """For the shield alone."""

    choose = staticmethod(no_gains)

    def extent(self, dt: float) -> tuple[float, float, float]:
        return _UNBOUNDED, _UNBOUNDED, 0.0


class NotedScene(NoBarrier):
    """No barrier either. It notes in its data what a user's method needs to take the QP's place."""

    compiled = False

    def extent(self, dt: float) -> tuple[float, float, float]:
        return LOW_GAIN, LOW_GAIN, SIGHT

    def new_data(self) -> dict[str, Any]:
        return {}

    def prepare(self, data: dict[str, Any], buffer: Array, now: Estimate, count: int) -> None:
        data["gear"], data["near"] = now.gear, heeded(buffer, count)[1]
