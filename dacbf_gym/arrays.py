"""The types of arrays and tuples that every package uses."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Pair = tuple[float, float]
Pose = tuple[float, float, float, float]
"""x and y in m, the heading θ in rad, and the speed v in m/s."""


def read_only(array: Array) -> Array:
    """A view that cannot be written. Kernels are compiled anew for arrays that can."""
    view = array.view()
    view.flags.writeable = False
    return view
