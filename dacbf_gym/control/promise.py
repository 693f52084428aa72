"""Whether the shield's guarantee holds at this step and, if it does not, why."""

import math

from dacbf_gym.arrays import Pose
from dacbf_gym.control.forecast import after, braking_path, exact_stop, measured, step_path
from dacbf_gym.control.records import Memory, Settings
from dacbf_gym.control.shield import ROUNDING_MARGIN, is_inexact, margin_for, passes
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records

KEPT, SHIELD_OFF, CANNOT_STOP, INSIDE_MARGIN, TOO_COARSE = 0.0, 1.0, 2.0, 3.0, 4.0
MARGIN_TOO_SMALL, WRONG_DELAY, TOO_NOISY, OFF_MODEL = 5.0, 6.0, 7.0, 8.0
REASONS = {
    SHIELD_OFF: "the shield is off",
    CANNOT_STOP: "the robot touches an obstacle, or cannot stop short of one",
    INSIDE_MARGIN: "the robot is inside its margin, or cannot stop outside it",
    TOO_COARSE: "the coordinates are too coarse for their size; use float64 and a nearer origin",
    MARGIN_TOO_SMALL: "the given margin or noise bound is smaller than the env's noise calls for",
    WRONG_DELAY: "the given delay is not the env's",
    TOO_NOISY: "the env's actuator noise is above half of the robot's limits",
    OFF_MODEL: "the simulator strays from the model by more than the margin covers",
}
MOST_ROUNDING = ROUNDING_MARGIN / 2.0
"""How far, in m, number types may move the robot and an obstacle. Margins are for other errors."""
_FARTHEST = MOST_ROUNDING * 2.0**46  # m; float64 has 52 bits, and a stop adds up many roundings


@kernel
def _follows_on(settings: Settings, memory: Memory, pose: Pose) -> bool:
    """Whether this state can be one step after the last."""
    model, dx, dy = settings.model, pose[0] - memory.x, pose[1] - memory.y
    doubt = max(settings.margin, 2.0 * settings.position_noise) + ROUNDING_MARGIN
    near_enough = math.sqrt(dx * dx + dy * dy) <= memory.v * model.dt + doubt
    return near_enough and pose[3] <= memory.v + 1.5 * model.a_max * model.dt


@kernel
def judge(settings: Settings, memory: Memory, pending: Records, pose: Pose, near: Records) -> float:
    """`KEPT`, or a key of `REASONS`, for the measured `pose`.

    A promise begins where the commands under way, and a stop after them, keep the margin. It then
    lasts, as the shield only ever swaps one such plan for another, although noise may carry the
    robot into the margin: that is what the margin is for. It ends if the plan is seen to fail, and
    must begin anew if the state jumps or the obstacles change.
    """
    if not settings.shield:
        return SHIELD_OFF
    if memory.withdrawn:
        return memory.withdrawn
    if abs(pose[0]) + abs(pose[1]) > _FARTHEST:
        return TOO_COARSE
    radius, forecast = settings.model.radius, measured(settings, pose)
    verdict = KEPT
    must_begin = is_inexact(settings) and not (
        memory.promised and _follows_on(settings, memory, pose)
    )
    for k in range(len(pending) + 1):
        if k < len(pending):
            planned = step_path(settings, measured(settings, forecast.pose))
            possible = step_path(settings, forecast)
            forecast = after(settings, forecast, pending[k].a, pending[k].w)
        else:
            planned = exact_stop(settings, forecast.pose)
            possible = braking_path(settings, forecast) if must_begin else planned
        for i in range(len(near)):
            if not passes(near[i], planned, radius - settings.position_noise):
                return CANNOT_STOP
            if must_begin and not passes(
                near[i], possible, radius + margin_for(settings, possible)
            ):
                verdict = INSIDE_MARGIN
    return verdict
