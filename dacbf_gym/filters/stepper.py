"""`Stepper`: runs a filter's step on valid inputs, in one compiled call or with Python in between."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dacbf_gym.adaptation.sources import GainSource
from dacbf_gym.arrays import Array, read_only
from dacbf_gym.control.arcs import keep_to_arc
from dacbf_gym.control.drive import Input
from dacbf_gym.control.forecast import Estimate, as_measured, forecast, has_errors
from dacbf_gym.control.problem import Problem
from dacbf_gym.control.qp import Box, Solution
from dacbf_gym.control.records import Settings, unpack
from dacbf_gym.control.steer import look_ahead
from dacbf_gym.filters import pipeline
from dacbf_gym.filters.builds import PLAIN, Build
from dacbf_gym.geometry.near import NEAR, NEAR_SHAPE
from dacbf_gym.jit.kernel import strict
from dacbf_gym.jit.records import records_in


class Stepper:
    """It solves the QP with `compiled_solve` or, if that is None, with `solve` in Python."""

    def __init__(
        self,
        settings: Settings,
        source: GainSource,
        compiled_solve: Any,
        solve: Callable[..., Solution],
    ) -> None:
        self.source, self.data = source, source.new_data()
        self._compiled_solve, self._solve = source.compiled and compiled_solve, solve
        inexact = settings.delay + settings.margin + settings.takes_velocity - settings.model.v_min
        self.steer = keep_to_arc if settings.keep_path else look_ahead
        self.build = Build.of(settings)
        self.parts = pipeline.parts(self.build)
        self._exact = not (inexact or has_errors(settings))
        self.among_shapes = bool(
            settings.velocity_error
            or settings.turn_step < math.inf
            or settings.keep_path
            or self.build != PLAIN
        )
        """It has met more than fixed discs, its stops may be curved, or it is no plain disc. This never
        turns False again, so no step can miss what an earlier one has left in the memory."""
        self.entry: Callable[..., int] | None = None
        """The compiled step, once one has run. It checks its own inputs."""

    def pipeline_for(self, rows: Array) -> pipeline.Pipeline | None:
        """The compiled step for rows of this width, or None if Python has a part in it."""
        if rows.shape[-1] != 3 and not self.among_shapes:
            self.among_shapes, self.entry = True, None
        if not self._compiled_solve:
            return None
        first = as_measured if self._exact and not self.among_shapes else forecast
        kind = NEAR_SHAPE if self.among_shapes else NEAR
        return pipeline.pipeline(
            first, kind, self.steer, self.source.choose, self._compiled_solve, self.build
        )

    def run(
        self,
        buffer: Array,
        state: Array,
        asked: Input,
        rows: Array,
        largest: float,
        trial: bool = False,
        source: GainSource | None = None,
    ) -> tuple[Estimate, int, Problem] | None:
        """The decision is left in the buffer, and is to brake if the step was refused.

        Of a `trial`, only the promise counts. No gains or solver have a say in that, so it runs none
        of the user's Python. With a `source` for its gains, the step runs in parts. Such a step returns
        its estimate, its count of near obstacles and its QP.
        """
        state, rows, largest = read_only(state), read_only(rows), float(largest)
        if (compiled := self.pipeline_for(rows)) and source is None:
            push = asked[0] if len(asked) == 2 else asked[:2]
            arguments = self.data, buffer, state, push, asked[-1], rows, largest
            self.entry = self.entry or strict(compiled.single, *arguments)
            self.entry(*arguments)
            return None
        source = source or self.source
        now, count = self.parts.until_gains(buffer, state, asked, rows, largest)
        problem, solution = (
            Problem(0, asked[-2:], Box(0.0, 0.0, 0.0), False),
            (asked[-2], asked[-1], True),
        )
        if not trial:
            data, work = source.prepare(self.data, buffer, now, count), unpack(buffer)
            pose = self.parts.until_solver(self.steer, source.choose)
            problem = pose(data, buffer, now, count, asked)
            found, posed = records_in(work.near, NEAR_SHAPE)[:count], work.rows[: problem.row_count]
            near = np.column_stack([found[name] for name in ("x", "y", "radius", "ahead")])
            posed = np.column_stack([posed[name] for name in ("ca", "cw", "offset", "obstacle")])
            a, w, feasible = self._solve(
                now.forecast.state, near, posed, problem.target, problem.box
            )
            solution = float(a), float(w), bool(feasible)
        self.parts.until_end(buffer, now, count, asked, (problem, solution))
        return now, count, problem
