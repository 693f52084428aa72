"""From the arguments of an adaptive filter to its `GainSource`."""

import itertools
import shlex
import sys
import traceback
import warnings
from dataclasses import replace

from dacbf_gym.adaptation.per_obstacle import PerObstacle
from dacbf_gym.adaptation.predictor import Assessor, load_predictor
from dacbf_gym.adaptation.scales import RobotRange
from dacbf_gym.adaptation.selector import Selector, SelectorLike
from dacbf_gym.adaptation.shared import SharedGains
from dacbf_gym.adaptation.sources import GainSource
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.files.errors import InputError, PredictorMismatchWarning, from_fields
from dacbf_gym.files.storage import PathLike

PredictorLike = PathLike | Assessor
_warned: set[str] = set()
_NEEDS_THE_GATE = (
    "this selector has no admissibility gate, and the predictor was fitted for one that has: it offers "
    "gains far above the paper's, and judges them for a moment only. Without the shield the robot will "
    "often collide. For the paper's method, use a predictor from `dacbf fit --sweep paper`."
)


def warn_if_unfitted(predictor: Assessor, robot: Robot, dt: float) -> None:
    """Say, once per process and mismatch, that the predictor does not serve this robot or Δt."""
    fitted = predictor.domain
    if fitted.robots is not None:
        cause = fitted.robots.objection(robot, dt)
    elif (fitted.robot, fitted.dt) != (robot, dt):
        cause = f"robot '{fitted.robot.describe()}' and dt={fitted.dt:g}, not '{robot.describe()}' and dt={dt:g}"
    else:
        cause = None
    if cause is None:
        return
    period = "" if dt == DEFAULT_DT else f" --dt {dt:g}"
    message = (
        f"the predictor was fitted for {cause}, so its gains may be poor (the shield is unaffected). "
        f"Run `dacbf fit --robot {shlex.quote(robot.describe())}{period} --out DIR` and use DIR "
        "as the predictor."
    )
    _warn_once(message)


def _warn_once(message: str, kind: type[Warning] = PredictorMismatchWarning) -> None:
    if message not in _warned:
        modules = (
            frame.f_globals.get("__package__") for frame, _ in traceback.walk_stack(sys._getframe())
        )
        inside = itertools.takewhile(lambda name: str(name).startswith("dacbf_gym."), modules)
        warnings.warn(message, kind, stacklevel=1 + len(list(inside)))
        _warned.add(message)


def as_fitted(robot: Robot) -> Robot:
    """The disc that drives forwards, whose gains this robot gets. The barrier knows only the sum of two
    radii, so what a footprint's disc has outside the usual range is put down to the obstacle."""
    disc, (least, most) = replace(robot.as_disc(), v_min=0.0), RobotRange.radius
    return replace(disc, radius=min(max(disc.radius, least), most)) if robot.footprint else disc


def adaptive_gains(
    robot: Robot, dt: float, predictor: PredictorLike, selector: SelectorLike, tabulate: bool
) -> GainSource:
    """See `SafetyFilter.adaptive`."""
    assessor = predictor if isinstance(predictor, Assessor) else load_predictor(predictor)
    if isinstance(selector, str):
        selector = Selector.named(selector)
    elif isinstance(selector, dict):  # from an env spec's JSON
        selector = from_fields(Selector, "selector", selector)
    elif not isinstance(selector, Selector) and not callable(selector):
        raise InputError("selector must be a name, a Selector or a function of an Assessment")
    warn_if_unfitted(assessor, robot, dt)
    if isinstance(selector, Selector) and not selector.gate and assessor.domain.schedule:
        _warn_once(_NEEDS_THE_GATE)
    assessor = assessor.for_robot(robot, dt)
    if isinstance(selector, Selector) and not selector.shares_gains(assessor.domain):
        return PerObstacle(assessor, selector, tabulate)
    if (
        isinstance(selector, Selector)
        and assessor.domain.schedule
        and (names := selector.unasked_sharing())
    ):
        message = (
            f"only shared gains have {names}, so all obstacles will get one pair, which is slower"
        )
        _warn_once(
            f"{message}. Say so with Selector(per_obstacle=False), or leave that out.", UserWarning
        )
    return SharedGains(assessor, selector, dt, tabulate)
