"""What a filter call returns."""

import struct
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.promise import REASONS
from dacbf_gym.control.records import Decision

FIELDS: tuple[str, ...] = Decision.dtype.names or ()
_PLACES = {name: 8 * place for place, name in enumerate(FIELDS)}
_read = struct.Struct("d").unpack_from


class FilterResult(bytes):
    """One decision of a `SafetyFilter`. Read it through its properties.

    It is an immutable copy of the kernel's `Decision`, since building a frozen dataclass would
    take longer than the whole filter does.
    """

    __slots__ = ()

    def _get(self, name: str) -> float:
        if _PLACES[name] >= len(self):  # pickled by release 0.1.0, which had fewer fields
            return self._get("binding_radius") if name == "binds" else 0.0
        return _read(self, _PLACES[name])[0]

    @property
    def values(self) -> Array:
        """The raw output: the fields of `control.records.Decision`, in order."""
        return np.frombuffer(self)

    def as_dict(self) -> dict[str, Any]:
        """The raw output by name."""
        return dict(zip(FIELDS, self.values.tolist(), strict=False))

    @property
    def control(self) -> Array:
        """The input to apply: a in m/s², ω in rad/s."""
        return np.array((self._get("a"), self._get("w")))

    @property
    def requested(self) -> Array:
        """The input that was asked for."""
        return np.array((self._get("asked_a"), self._get("asked_w")))

    @property
    def gamma(self) -> tuple[float, float]:
        """The gains, 1/s, of the obstacle that matters most: the binding one, or the most urgent."""
        return self._get("gamma0"), self._get("gamma1")

    @property
    def feasible(self) -> bool:
        """False if no input met every barrier constraint; the least-violating one was taken."""
        return self._get("feasible") > 0.0

    @property
    def intervened(self) -> bool:
        """Whether an obstacle changed the input. Clipping to the robot's limits does not count."""
        return self._get("intervened") > 0.0

    @property
    def shielded(self) -> bool:
        """Whether the shield replaced the QP's input by braking."""
        return self._get("shielded") > 0.0

    @property
    def guaranteed(self) -> bool:
        """Whether the shield promises that the robot will not collide. If not, see `reason`."""
        return self._get("guaranteed") > 0.0

    @property
    def reason(self) -> str | None:
        """Why nothing is guaranteed, or None if it is."""
        return REASONS.get(self._get("reason"))

    @property
    def fell_back(self) -> bool:
        """Whether no candidate survived the gate and the cuts."""
        return self._get("fell_back") > 0.0

    @property
    def correction(self) -> float:
        """The size of the change: ‖(Δa / a_max, Δω / w_max)‖."""
        return self._get("correction")

    @property
    def binding(self) -> Array | None:
        """x, y, radius of the obstacle whose constraint is tightest, if one is active."""
        disc = [self._get(f"binding_{name}") for name in ("x", "y", "radius")]
        return np.array(disc) if self._get("binds") else None

    def __repr__(self) -> str:
        names = ["control", "gamma", "feasible", "intervened", "shielded", "guaranteed"]
        shown = [f"{name}={getattr(self, name)}" for name in names]
        shown += [f"reason={self.reason!r}"] if self.reason else []
        return f"FilterResult({', '.join(shown)})"

    __str__ = __repr__
