"""`Adaptation`: a predictor and a selector, made ready for the kernels."""

import itertools
import shlex
import sys
import traceback
import warnings
from typing import Any

import numpy as np

from dacbf_gym.adaptation import selection
from dacbf_gym.adaptation.predictor import CHANNELS, Assessor, load_predictor
from dacbf_gym.adaptation.selector import Assessment, Selector, SelectorLike, aggressiveness
from dacbf_gym.adaptation.table import span_of, table_for
from dacbf_gym.arrays import Array, Floats32, Pose
from dacbf_gym.control import parameters as at
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.files.errors import InputError, PredictorMismatchWarning, finite_array, positive
from dacbf_gym.files.storage import PathLike

PredictorLike = PathLike | Assessor
_warned: set[str] = set()


def warn_if_unfitted(predictor: Assessor, robot: Robot, dt: float) -> None:
    """Say, once per process and mismatch, that the predictor belongs to another robot or Δt."""
    fitted = predictor.domain
    if (fitted.robot, fitted.dt) == (robot, dt):
        return
    period = "" if dt == DEFAULT_DT else f" --dt {dt:g}"
    message = (
        f"the predictor was fitted for robot '{fitted.robot.describe()}' and dt={fitted.dt:g}, not "
        f"'{robot.describe()}' and dt={dt:g}, so its gains may be poor (the shield is unaffected). "
        f"Run `dacbf fit --robot {shlex.quote(robot.describe())}{period} --out DIR` and use DIR "
        "as the predictor."
    )
    if message not in _warned:
        modules = (
            frame.f_globals.get("__package__") for frame, _ in traceback.walk_stack(sys._getframe())
        )
        inside = itertools.takewhile(lambda name: str(name).startswith("dacbf_gym."), modules)
        warnings.warn(message, PredictorMismatchWarning, stacklevel=1 + len(list(inside)))
        _warned.add(message)


class Adaptation:
    """The part of an adaptive filter that never changes, shared by all of its robots."""

    def __init__(
        self, predictor: PredictorLike, selector: SelectorLike, dt: float, tabulate: bool
    ) -> None:
        self.predictor = predictor if isinstance(predictor, Assessor) else load_predictor(predictor)
        self.custom = selector if callable(selector) else None
        if isinstance(selector, str):
            selector = Selector.named(selector)
        elif not isinstance(selector, Selector) and self.custom is None:
            raise InputError("selector must be a name, a Selector or a function of an Assessment")
        self.selector = selector if isinstance(selector, Selector) else Selector()
        self.tabulate = tabulate
        self.compiled = tabulate and self.custom is None
        """Whether the whole choice runs in `selection.adapt`."""
        domain = self.predictor.domain
        self.rule = np.array([*span_of(self.predictor), *self.selector.to_values(domain, dt)])
        self.pairs = self.selector.candidates(domain)
        preference = aggressiveness(self.pairs) / self.selector.temperature
        self.candidates = np.column_stack([self.pairs, preference])
        self._load_table()

    def _load_table(self) -> None:
        empty = np.empty((0, 0), np.float32)
        self.table = table_for(self.predictor, self.pairs) if self.tabulate else empty

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"table": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._load_table()

    def new_notes(self) -> Floats32:
        """Scratch for one thread."""
        return np.zeros((3, CHANNELS * len(self.pairs)), np.float32)

    def judge(
        self, p: Array, pose: Pose, obstacles: Array, largest: float, work: Array, notes: Floats32
    ) -> float:
        """Total the assessments into `notes`, and return the least admissible gain."""
        count, needed = selection.find_queries(p, self.rule, pose, obstacles, largest, work)
        selection.look_up(self.rule, self.table, work[1, : count * self.tabulate], notes)
        if count and not self.tabulate:
            for channels in self.predictor.assess_candidates(work[1, :count], self.pairs):
                notes[selection.ONE] = channels.ravel()
                selection.add_obstacle(notes)
        return needed

    def describe(self, notes: Floats32, needed: float) -> Assessment:
        """The total in `notes`, for people and for custom selectors."""
        risk, delay, cvar, jrd = notes[selection.TOTAL].astype(np.float64).reshape(CHANNELS, -1)
        admissible = self.pairs[:, 1] >= min(needed, self.pairs[-1, 1])
        cuts = jrd <= self.rule[selection.MAX_JRD], cvar <= self.rule[selection.MAX_CVAR]
        return Assessment(self.pairs.copy(), risk, delay, cvar, jrd, admissible, *cuts)

    def choose(self, notes: Floats32, needed: float, memory: Array) -> None:
        """Write the gains into `memory`."""
        if self.custom is None:
            selection.choose(self.rule, self.candidates, notes, needed, memory)
            return
        gamma = finite_array(
            "the selector's gains", self.custom(self.describe(notes, needed)), (2,)
        )
        memory[[at.GAMMA0, at.GAMMA1]] = [positive("the selector's gains", g) for g in gamma]
