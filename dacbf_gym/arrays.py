"""Names for the types of arrays that every room uses."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Pose = tuple[float, float, float, float]
"""x and y in m, the heading θ in rad, and the speed v in m/s."""
