"""What a filter call returns."""

import struct
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.reasons import REASONS, Reason
from dacbf_gym.control.records import Decision
from dacbf_gym.filters.barriers import Barriers

FIELDS: tuple[str, ...] = Decision.dtype.names or ()
_PLACES = {name: 8 * place for place, name in enumerate(FIELDS)}
_read = struct.Struct("d").unpack_from


def _flag(name: str, meaning: str) -> Any:
    return property(lambda result: result._get(name) > 0.0, doc=meaning)


class FilterResult:
    """One decision of a `SafetyFilter`. Read it through its properties.

    It keeps a copy of the kernel's `Decision`, since building a frozen dataclass would take longer
    than the whole filter does.
    """

    __slots__ = ("_raw",)
    _raw: bytes

    def __new__(cls, raw: Any) -> Any:
        result = object.__new__(cls)
        result._raw = bytes(raw)
        return result

    def __reduce__(self) -> Any:
        return type(self), (self._raw,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FilterResult) and self._raw == other._raw

    def __hash__(self) -> int:
        return hash(self._raw)

    def _get(self, name: str) -> float:
        if _PLACES[name] >= len(self._raw):  # pickled by the first release, which had fewer fields
            return self._get("binding_radius") if name == "binds" else 0.0
        return _read(self._raw, _PLACES[name])[0]

    feasible = _flag(
        "feasible", "False if no input met every barrier; the least-violating was taken."
    )
    intervened = _flag(
        "intervened", "Whether an obstacle changed the input. Clipping does not count."
    )
    shielded = _flag("shielded", "Whether the shield replaced the QP's input.")
    fell_back = _flag("fell_back", "Whether no candidate survived the gate and the cuts.")

    @property
    def guaranteed(self) -> bool:
        """Whether the shield promises that the robot will not collide. If not, see `reason`."""
        return self._get("guaranteed") > 0.0 and self.reason is None

    @property
    def reason(self) -> Reason | None:
        """Why nothing is guaranteed, or None if it is."""
        return REASONS.get(self._get("reason"))

    @property
    def values(self) -> Array:
        """The raw output: the fields of `control.records.Decision`, in order."""
        return np.frombuffer(self._raw)

    def as_dict(self) -> dict[str, Any]:
        """The raw output by name."""
        return dict(zip(FIELDS, self.values.tolist(), strict=False))

    @property
    def control(self) -> Array:
        """The input to apply: a in m/s², and ω in rad/s or a car's steering angle in rad."""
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
    def correction(self) -> float:
        """The size of the change: ‖(Δa / a_max, Δω / w_max)‖."""
        return self._get("correction")

    @property
    def binding(self) -> Array | None:
        """x, y, radius of the obstacle whose constraint is tightest, if one is active."""
        disc = [self._get(f"binding_{name}") for name in ("x", "y", "radius")]
        return np.array(disc) if self._get("binds") else None

    @property
    def barriers(self) -> Barriers | None:
        """Each obstacle's h, ψ, QP row and gains, if the call had `explain=True`."""
        return None

    def __repr__(self) -> str:
        names = ["command"] * hasattr(self, "command") + ["control", "gamma", "feasible"]
        shown = [
            f"{n}={getattr(self, n)}" for n in (*names, "intervened", "shielded", "guaranteed")
        ]
        shown += [f"reason={self.reason.value!r}"] if self.reason else []
        return f"{type(self).__name__}({', '.join(shown)})"


class OmniResult(FilterResult):
    """One for an omnidirectional base. The applied and the requested ay follow its `Decision`."""

    __slots__ = ()

    @classmethod
    def of(cls, buffer: Any, asked: tuple[float, ...]) -> "OmniResult":
        """Of the step that has just run in this `Buffer`."""
        return cls(bytes(buffer.decision) + struct.pack("2d", buffer.work.queue[-2], asked[1]))

    def _with_sideways(self, name: str, place: int) -> Array:
        ay = _read(self._raw, 8 * (len(FIELDS) + place))[0]
        return np.array((self._get(f"{name}a"), ay, self._get(f"{name}w")))

    @property
    def control(self) -> Array:
        """The input to apply: ax and ay in m/s², ω in rad/s."""
        return self._with_sideways("", 0)

    @property
    def requested(self) -> Array:
        return self._with_sideways("asked_", 1)

    @property
    def values(self) -> Array:
        return np.frombuffer(self._raw)[: len(FIELDS)]


class ExplainedResult(FilterResult):
    """A `FilterResult` that has its `barriers`."""

    __slots__ = ("_barriers",)
    _barriers: Barriers

    def __new__(cls, raw: Any, barriers: Barriers) -> Any:
        result = super().__new__(cls, raw)
        result._barriers = barriers
        return result

    def __reduce__(self) -> Any:
        return type(self), (self._raw, self._barriers)

    @property
    def barriers(self) -> Barriers:
        return self._barriers
