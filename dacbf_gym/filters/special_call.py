"""A filter call that brings its own gains, or asks for each obstacle's barrier. It runs the step in parts."""

import contextlib
from collections.abc import Iterator
from typing import Any

from dacbf_gym.adaptation.given import GainFunction, ListedGains, NoBarrier, checked_gains
from dacbf_gym.adaptation.sources import GainSource
from dacbf_gym.arrays import Array
from dacbf_gym.control.records import Workspace
from dacbf_gym.control.robot import require_differential
from dacbf_gym.files.errors import InputError, finite_array, floats
from dacbf_gym.files.gradients import warn_of_gradients
from dacbf_gym.filters.barriers import barriers_in
from dacbf_gym.filters.result import ExplainedResult, FilterResult, OmniResult
from dacbf_gym.filters.scans import holds_a_cloud
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import Obstacles, checked_rows


@contextlib.contextmanager
def _lent_to(source: GainSource, work: Workspace) -> Iterator[None]:
    """The step looks as far as this source needs, and the filter's own finds its gains as it left them."""
    settings, memory = work.settings, work.memory
    extent = settings.least0, settings.least1, settings.sight
    gains = memory.gamma0, memory.gamma1, memory.fell_back
    settings.least0, settings.least1, settings.sight = source.extent(settings.model.dt)
    try:
        yield
    finally:
        settings.least0, settings.least1, settings.sight = extent
        memory.gamma0, memory.gamma1, memory.fell_back = gains


def _gains_by_row(gamma: Array, obstacles: Any, largest: float) -> Array:
    if not isinstance(obstacles, Scan):
        rows = obstacles.rows if isinstance(obstacles, Obstacles) else checked_rows(obstacles)
        if largest >= 0.0 or not holds_a_cloud(rows):
            return checked_gains("gamma", gamma, len(rows))
    raise InputError(
        "a scan or a cloud of points is turned into other shapes, so gamma cannot have a pair for "
        "each row; give one pair, or a function of (state, near)"
    )


def special_call(
    safety: Any, state: Any, control: Any, obstacles: Any, largest: float, gamma: Any, explain: bool
) -> FilterResult:
    """See `SafetyFilter.__call__`. The caller holds the filter's lock."""
    warn_of_gradients(state, control, obstacles, gamma, stacklevel=4)
    asked, clouds = (
        tuple(finite_array("control", control, (len(safety._rest),)).tolist()),
        largest < 0.0,
    )
    if explain:
        require_differential(safety.robot, "explain=True")
    if gamma is None:
        source = safety.source
    elif isinstance(safety.source, NoBarrier):
        raise InputError("the shield alone has no barrier, and so takes no gamma")
    elif callable(gamma):
        source = GainFunction(gamma)
    elif (gamma := floats("gamma", gamma)).shape in ((), (2,)):
        source = ListedGains(checked_gains("gamma", gamma, 1))
    else:  # without an index, every row is near and keeps its place
        source, largest = ListedGains(_gains_by_row(gamma, obstacles, largest)), UNINDEXED
    scene, buffer = safety._scene(state, obstacles, clouds), safety._buffer
    with contextlib.nullcontext() if gamma is None else _lent_to(source, buffer.work):
        parts = safety._run(None, asked, largest, *scene, source)
    if explain:
        return ExplainedResult(buffer.decision, barriers_in(buffer.flat, *parts))
    return OmniResult.of(buffer, asked) if len(asked) > 2 else FilterResult(buffer.decision)
