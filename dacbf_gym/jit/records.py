"""Records: named fields at fixed places in memory, which kernels and NumPy both read by name."""

import inspect
from typing import Annotated, Any, ClassVar, get_args

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.jit import internals

Records = NDArray[Any]
"""An array of records. The annotation beside it says of which."""
Flag = float
"""1.0 for yes and 0.0 for no."""
Four = Annotated[Array, 4]
"""Four numbers in a row."""


class Record:
    """Subclass this and annotate the fields, which are floats, `Four`s or other records.

    The class itself is only for reading and for type checking. The values live in arrays of its
    `dtype`. All of them are of one `number` type, so a record can also travel as a flat array of
    `size` numbers, which Numba takes from Python three times faster. Kernels get the record back
    with `records_in`.
    """

    dtype: ClassVar[np.dtype[Any]]
    size: ClassVar[int]

    def __init_subclass__(cls, number: type[np.floating[Any]] = np.float64) -> None:
        fields: list[Any] = []
        owners = cls.__mro__[-3::-1]  # a subclass adds its fields to those of its base
        for name, kind in (
            pair for each in owners for pair in inspect.get_annotations(each).items()
        ):
            if get_args(kind):
                fields.append((name, number, get_args(kind)[1]))
            else:
                fields.append((name, getattr(kind, "dtype", number)))
        cls.dtype = np.dtype((np.record, fields))
        cls.size = cls.dtype.itemsize // np.dtype(number).itemsize

    @classmethod
    def zeros(cls, *shape: int) -> Records:
        return np.zeros(shape, cls.dtype)

    @classmethod
    def of(cls, **values: Any) -> Records:
        """An array of one record. The fields that are not given are zero."""
        array = cls.zeros(1)
        for name, value in values.items():
            array[name] = value
        return array

    @classmethod
    def flat(cls, **values: Any) -> Array:
        """`of`, as a flat float64 array."""
        return cls.of(**values).view(np.float64)


def records_in(flat: NDArray[Any], dtype: np.dtype[Any]) -> Records:
    """The whole records that fit in a contiguous vector, as a view. Kernels can call it."""
    count = flat.nbytes // dtype.itemsize
    return flat[: count * dtype.itemsize // flat.itemsize].view(dtype)


internals.compile_as_cast(records_in)
