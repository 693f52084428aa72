"""Where each quantity sits in the flat float64 arrays that the kernels exchange.

Numba takes a flat array from Python several times faster than a record or a named tuple.
"""

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import positive

# `p`, the settings. Every settings array starts with the model.
RADIUS, A_MAX, W_MAX, V_MAX, DT, MODEL_SIZE = range(6)
WEIGHT_A, WEIGHT_W, SHIELD, MARGIN, DELAY, STEER_ASSIST = range(MODEL_SIZE, MODEL_SIZE + 6)
FILTER_SIZE = STEER_ASSIST + 1

# `memory`, what a filter carries from step to step. Commands under way follow, oldest first.
GAMMA0, GAMMA1, FELL_BACK, ASSISTING, PENDING = range(5)

# `out`, one step's result.
OUT_A, OUT_W, OUT_GAMMA0, OUT_GAMMA1, OUT_ASKED_A, OUT_ASKED_W, OUT_CORRECTION = range(7)
OUT_FEASIBLE, OUT_INTERVENED, OUT_SHIELDED, OUT_GUARANTEED, OUT_FELL_BACK = range(7, 12)
OUT_BINDING = 12  # x, y, r of the obstacle whose constraint binds; r is 0 if none does
OUT_SIZE = 15

MAX_DELAY = 100


def model_array(robot: Robot, dt: float, *more: float) -> Array:
    """A settings array: the model, then `more`."""
    model = (robot.radius, robot.a_max, robot.w_max, robot.v_max, positive("dt", dt))
    return np.array((*model, *more), dtype=np.float64)
