"""What a filter call returns."""

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control import parameters as at


class FilterResult(bytes):
    """One decision of a `SafetyFilter`. Read it through its properties.

    It is an immutable copy of the kernel's output, since building a frozen dataclass would take
    longer than the whole filter does.
    """

    __slots__ = ()

    @property
    def values(self) -> Array:
        """The raw output, with the columns that `control.parameters` names."""
        return np.frombuffer(self)

    @property
    def control(self) -> Array:
        """The input to apply: a in m/s², ω in rad/s."""
        return self.values[: at.OUT_W + 1].copy()

    @property
    def requested(self) -> Array:
        """The input that was asked for."""
        return self.values[at.OUT_ASKED_A : at.OUT_ASKED_W + 1].copy()

    @property
    def gamma(self) -> tuple[float, float]:
        """The gains used, 1/s."""
        return self.values.item(at.OUT_GAMMA0), self.values.item(at.OUT_GAMMA1)

    @property
    def feasible(self) -> bool:
        """False if no input met every barrier constraint; the least-violating one was taken."""
        return self.values.item(at.OUT_FEASIBLE) > 0.0

    @property
    def intervened(self) -> bool:
        """Whether an obstacle changed the input. Clipping to the robot's limits does not count."""
        return self.values.item(at.OUT_INTERVENED) > 0.0

    @property
    def shielded(self) -> bool:
        """Whether the shield replaced the QP's input by braking."""
        return self.values.item(at.OUT_SHIELDED) > 0.0

    @property
    def guaranteed(self) -> bool:
        """Whether the shield is on and the robot can still stop short of every obstacle."""
        return self.values.item(at.OUT_GUARANTEED) > 0.0

    @property
    def fell_back(self) -> bool:
        """Whether no candidate survived the gate and the cuts."""
        return self.values.item(at.OUT_FELL_BACK) > 0.0

    @property
    def correction(self) -> float:
        """The size of the change: ‖(Δa / a_max, Δω / w_max)‖."""
        return self.values.item(at.OUT_CORRECTION)

    @property
    def binding(self) -> Array | None:
        """x, y, radius of the obstacle whose constraint is tightest, if one is active."""
        disc = self.values[at.OUT_BINDING : at.OUT_BINDING + 3]
        return disc.copy() if disc[2] > 0.0 else None

    def __repr__(self) -> str:
        names = ("control", "gamma", "feasible", "intervened", "shielded", "guaranteed")
        return f"FilterResult({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    __str__ = __repr__
