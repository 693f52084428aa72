"""Making a filter for our own env, which knows its noise and delay."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dacbf_gym.control.margins import MAX_ACTUATOR_NOISE, required_margin
from dacbf_gym.control.reasons import Reason
from dacbf_gym.envs.lidar import Lidar
from dacbf_gym.envs.settings import EnvSettings
from dacbf_gym.files.errors import InputError, brief, number
from dacbf_gym.filters.safety_filter import SafetyFilter

VELOCITY_ERROR = 0.5
"""The default among people, m/s."""
TOP_SPEED = 2.0
"""The same for a filter that sees a scan, and so no velocities."""


def _margin_is_enough(env: EnvSettings, margin: float) -> bool:
    noise = env.position_noise, env.actuator_noise
    try:
        return not any(noise) or margin >= required_margin(env.robot, env.dt, *noise, env.delay)
    except InputError:  # no constant margin is
        return False


def _shortfall(env: EnvSettings, safety: SafetyFilter, people: bool = False) -> Reason | None:
    """Why the filter, as it was made, can promise nothing in this env; or None."""
    options = safety.options
    if (safety.robot, safety.dt) != (env.robot, env.dt):
        return Reason.OFF_MODEL
    if options.delay != env.delay:
        return Reason.WRONG_DELAY
    if env.actuator_noise > MAX_ACTUATOR_NOISE:
        return Reason.TOO_NOISY
    knows = options.position_noise >= env.position_noise
    knows &= options.actuator_noise >= env.actuator_noise
    # Weak brakes make a stop last longer, and no constant margin covers how far a tube grows then.
    timed = options.actuator_noise >= env.actuator_noise or not (people or options.velocity_error)
    enough = knows or (timed and _margin_is_enough(env, options.margin))
    return None if enough else Reason.MARGIN_TOO_SMALL


def check_maker(make_filter: Any) -> None:
    """A wrapper makes its own filter, as only then does that know the env's robot, noise and delay."""
    if isinstance(make_filter, SafetyFilter) or not callable(make_filter):
        given = "a finished filter" if isinstance(make_filter, SafetyFilter) else brief(make_filter)
        raise InputError(
            f"make_filter must be a function that makes a filter for the env's robot, not {given}. "
            "Write CBFFilter(env, SafetyFilter.fixed, gamma=2.0), with the filter's options last"
        )


def filter_for(
    env: EnvSettings,
    make_filter: Callable[..., SafetyFilter],
    options: dict[str, Any],
    lidar: Lidar | None = None,
) -> SafetyFilter:
    """A filter that takes over the env's noise and delay, unless `options` say otherwise.

    A `margin` that is too small for the noise is all that the filter keeps. If what it is given
    falls short of the env, it promises nothing. A lidar's noise counts as noise in the position.
    """
    check_maker(make_filter)
    if lidar is not None:
        env = replace(env, position_noise=max(env.position_noise, lidar.noise))
    offered: dict[str, Any] = {"delay": env.delay}
    if "margin" not in options or _margin_is_enough(env, number("margin", options["margin"], 0.0)):
        offered["position_noise"] = env.position_noise
        offered["actuator_noise"] = min(env.actuator_noise, MAX_ACTUATOR_NOISE)
    parameters = inspect.signature(make_filter).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    bound = getattr(make_filter, "keywords", {})  # of a functools.partial
    taken = {
        name: value
        for name, value in offered.items()
        if value and name not in bound and (takes_any or name in parameters)
    }
    safety = make_filter(robot=env.robot, dt=env.dt, **taken | options)
    safety._trust_actuator()
    if reason := _shortfall(env, safety):
        safety.withdraw(reason)
    return safety


def leaves_open(
    safety: SafetyFilter, make_filter: Callable[..., SafetyFilter], options: dict[str, Any]
) -> bool:
    """Whether the user has left `velocity_error` to the wrapper."""
    given = "velocity_error" in getattr(make_filter, "keywords", {}) | options
    return not (given or safety.options.velocity_error)


def fit_to_people(
    safety: SafetyFilter, env: EnvSettings, people: bool, lidar: Lidar | None, is_open: bool
) -> None:
    """Between episodes: give `velocity_error` its default if it `is_open`, and check the noise."""
    default = people * (VELOCITY_ERROR if lidar is None else TOP_SPEED)
    if is_open and safety.options.velocity_error != default:
        safety.allow_for(default)
    if people and env.actuator_noise and (reason := _shortfall(env, safety, people)):
        safety.withdraw(reason)


def broke_bound(safety: SafetyFilter, people_status: Any, lidar: Lidar | None) -> Any:
    """Whether someone did in the step just taken, by the env's `PeopleStatus`. The filter itself would
    learn of it a step later or, from a scan, never."""
    off = people_status["strayed" if lidar is None else "fastest"]
    return off > safety.options.velocity_error + 1e-6
