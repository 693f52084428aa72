"""`delay` is a bound. This finds out which delays the robot may have, and forecasts for each.

A command that acts `early` steps sooner than the bound says has that many fewer ahead of it.
"""

from dacbf_gym.arrays import Pose
from dacbf_gym.control.dynamics import next_speed, wrap_angle
from dacbf_gym.control.forecast import Forecast, after_delay, measured
from dacbf_gym.control.records import MAX_ACTUATOR_NOISE, Workspace
from dacbf_gym.jit.kernel import called_kernel, kernel

_ROUNDING = 1e-5  # of a speed or heading that went through float32, relative to its size


@kernel
def _explains(work: Workspace, pose: Pose, early: int) -> bool:
    """Whether a command that acted so early can have led from the last call's state to this one."""
    model, memory, noise = work.settings.model, work.memory, work.settings.actuator_noise
    if early < memory.foreign:
        return True
    if work.settings.margin > 0.0 and noise == 0.0 and model.v_min == 0.0:
        noise = MAX_ACTUATOR_NOISE  # which the margin may be there for
    a, w = memory.due_a, memory.due_w
    if early:
        a, w = work.pending[early - 1].a, work.pending[early - 1].w
    turned = abs(wrap_angle(pose[2] - memory.heading - w * model.dt))
    slowest = next_speed(model, memory.v, a - noise * model.a_max) - _ROUNDING * model.v_max
    fastest = next_speed(model, memory.v, a + noise * model.a_max) + _ROUNDING * model.v_max
    allowed = noise * model.w_max * model.dt + _ROUNDING * (1.0 + abs(pose[2]))
    return slowest <= pose[3] <= fastest and turned <= allowed


@kernel
def narrow_delay(work: Workspace, pose: Pose) -> None:
    """Move each end of the range inwards, to the first delay that explains the last step.

    Neither passes a constant delay. If the delay varies they cross, and span what has been seen.
    """
    memory = work.memory
    for early in range(int(memory.most_early), -1, -1):
        if _explains(work, pose, early):
            memory.most_early = early
            break
    for early in range(int(memory.least_early), len(work.pending) + 1):
        if _explains(work, pose, early):
            memory.least_early = early
            break


@kernel
def earliness(work: Workspace) -> tuple[int, int]:
    """The arguments of a `range` over the steps by which commands may be early."""
    one, other = int(work.memory.least_early), int(work.memory.most_early)
    return min(one, other), max(one, other) + 1


@kernel
def start_for(work: Workspace, pose: Pose, early: int) -> Forecast:
    """The robot now. The speed of a base that takes velocities is that of its latest command."""
    x, y, theta, v = pose
    for i in range(early if work.settings.takes_velocity else 0):
        v = next_speed(work.settings.model, v, work.pending[i].a)
    return measured(work.settings, (x, y, theta, v))


@called_kernel
def forecast_for(work: Workspace, pose: Pose, early: int) -> Forecast:
    """The robot when a command that is sent now takes effect."""
    return after_delay(work.settings, work.pending[early:], start_for(work, pose, early))
