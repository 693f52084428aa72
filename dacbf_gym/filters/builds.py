"""`Build`: the kinds of drive and footprint that a robot's filter is compiled for."""

from typing import Any, NamedTuple

from dacbf_gym.arrays import Array, Pair
from dacbf_gym.control.car import car_of
from dacbf_gym.control.footprint import disc_of
from dacbf_gym.control.omni import omni_of
from dacbf_gym.control.polygon import polygon_of
from dacbf_gym.control.records import Settings
from dacbf_gym.control.unicycle import unicycle_of
from dacbf_gym.jit.kernel import kernel


@kernel
def _one_push(a: float, w: float) -> Pair:
    return a, w


@kernel
def _two_pushes(a: Pair, w: float) -> tuple[float, float, float]:
    return a[0], a[1], w


@kernel
def _first_column(controls: Array, i: int) -> float:
    return controls[i, 0]


@kernel
def _two_columns(controls: Array, i: int) -> Pair:
    return controls[i, 0], controls[i, 1]


class Build(NamedTuple):
    """Kernels. A step takes a request as its acceleration, which is a pair on an omnidirectional base,
    and its turning input."""

    drive_of: Any = unicycle_of
    footprint_of: Any = disc_of
    request_of: Any = _one_push
    push_in: Any = _first_column  # a row of a batch's controls

    @classmethod
    def of(cls, settings: Settings) -> "Build":
        footprint_of = polygon_of if settings.outline.count else disc_of
        if settings.omni:
            return cls(omni_of, footprint_of, _two_pushes, _two_columns)
        return cls(car_of if settings.wheelbase else unicycle_of, footprint_of)

    @property
    def name(self) -> str:
        return f"{self.drive_of.__name__}_{self.footprint_of.__name__}".replace("_of", "")


PLAIN = Build()
"""A disc on a differential drive."""
