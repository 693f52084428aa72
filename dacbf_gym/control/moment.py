"""`Moment`: the robot as one filter step sees it, with its delay, margin and gear taken into account."""

from typing import NamedTuple

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control.delay import earliness, forecast_for, narrow_delay
from dacbf_gym.control.dynamics import Box, clip, input_box
from dacbf_gym.control.forecast import Forecast, braking_path, measured
from dacbf_gym.control.records import Model, Workspace
from dacbf_gym.control.stops import STILL, is_noisy, stopping_time
from dacbf_gym.geometry.near import Near
from dacbf_gym.geometry.roles import (
    is_mover,
)
from dacbf_gym.jit.builds import DOUBTS, GENERAL
from dacbf_gym.jit.kernel import kernel

_TUBE_SHARE = 0.25  # of the shield's tube at the end of a stop; the whole would wall off a crowd


class Moment(NamedTuple):
    """The robot now, and when the command that is being decided will take effect."""

    measured: Pose
    forecast: Forecast  # for the longest delay that it may have
    body: float  # the robot's radius and the margin that the barrier keeps, m
    tube: float  # what it keeps on top of that from a disc that may move, m
    gear: float  # 1, or −1 in reverse. The QP and the near obstacles take the way of travel for ahead.
    speed: float  # in that direction, at the forecast, m/s


@kernel
def foresee(work: Workspace, state: Array) -> Moment:
    """Under noise the barrier keeps the shield's margin, which shrinks with the speed.

    The gear is that of the speed to which the request, in `work.decision`, would lead.
    """
    settings, model, v = work.settings, work.settings.model, state[3]
    pose = (state[0], state[1], state[2], max(v, 0.0))
    if not DOUBTS:
        return Moment(pose, measured(settings, pose), model.radius, 0.0, 1.0, pose[3])
    if GENERAL and model.v_min < 0.0:
        pose = (state[0], state[1], state[2], v if abs(v) > STILL else 0.0)
    if len(work.pending) and not settings.takes_velocity:
        narrow_delay(work, pose)
    forecast, margin = forecast_for(work, pose, earliness(work)[0]), settings.margin
    if is_noisy(settings):
        error = braking_path(settings, forecast).error + settings.position_noise
        margin = max(margin, settings.reserved + error)
    v, gear = forecast.pose[3], 1.0
    if GENERAL and model.v_min < 0.0:
        wanted = v + clip(work.decision.asked_a, -model.a_max, model.a_max) * model.dt
        gear = -1.0 if (wanted if abs(wanted) > STILL else v) < 0.0 else 1.0
    tube = (
        _TUBE_SHARE * settings.velocity_error * stopping_time(settings, forecast)
        if GENERAL
        else 0.0
    )
    return Moment(pose, forecast, model.radius + margin, tube, gear, max(gear * v, 0.0))


@kernel
def contact_with(obstacle: Near, now: Moment) -> float:
    """How near the barrier lets the robot's centre come to the obstacle's core, m."""
    if GENERAL and is_mover(obstacle):
        return obstacle.radius + now.body + now.tube
    return obstacle.radius + now.body


@kernel
def allowed_inputs(model: Model, now: Moment) -> Box:
    """With a positive a in the way of travel."""
    top = model.v_max if now.gear > 0.0 else -model.v_min
    return input_box(model, now.gear * now.forecast.pose[3], top)
