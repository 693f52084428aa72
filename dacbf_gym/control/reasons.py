"""`Reason`: why a decision is not guaranteed."""

import collections
import enum
from typing import Any


class Reason(enum.StrEnum):
    """Branch on a member, as in `result.reason is Reason.CANNOT_STOP`. Each is also its sentence."""

    SHIELD_OFF = "the shield is off"
    CANNOT_STOP = "the robot touches an obstacle, or cannot stop short of one"
    INSIDE_MARGIN = "the robot is inside its margin, or cannot stop outside it"
    TOO_COARSE = "the coordinates are too coarse for their size; use float64 and a nearer origin"
    MARGIN_TOO_SMALL = "the given margin or noise bound is smaller than the env's noise calls for"
    WRONG_DELAY = "the given delay is not the env's"
    TOO_NOISY = "the env's actuator noise is above half of the robot's limits"
    OFF_MODEL = "the simulator strays from the model by more than the margin covers"
    UNSEEN = "the robot cannot stop inside the space that the scan shows to be free"
    NOTHING_SEEN = "the scan has nothing valid in it"
    MAY_BE_REACHED = "something that moves may reach the robot before it stands"
    BROKE_BOUND = "an obstacle strayed from its stated velocity by more than velocity_error"
    CANNOT_HOLD = "with actuator noise, no input holds a robot still that can reverse"
    BLIND_SIDE = "something that moves may come from where the lidar does not see"
    TOO_FAST = "the base is faster than its commands; check a_max, alpha_max and delay"
    TOO_SLOW = "the odometry shows less motion than was commanded; check it, and the base"
    ENGAGING = "commands from before the filter was engaged may still be under way"
    UNFINISHED = "the filter could not finish its step, and brakes"
    UNEXPLAINED = "the robot's motion fits no constant delay up to the given one"
    BLIND_TURN = "a turn may swing the body into space that the lidar does not see"
    NOISY_BODY = "actuator noise is covered only for a disc on a differential drive"


REASONS: dict[float, Reason] = {float(code): reason for code, reason in enumerate(Reason, 1)}
"""By the code that records hold. Stored results keep these, so a new reason goes last."""
_Codes = collections.namedtuple("_Codes", ["NONE", *Reason.__members__])  # type: ignore[misc]
CODES: Any = _Codes._make([0.0, *REASONS])
"""Each reason's code by its name, for kernels; see `dacbf_gym.jit`. `NONE` stands for a promise."""
