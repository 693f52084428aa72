"""`FilterBatch`: one filter for many robots, each with a memory of its own."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.control.records import Decision, Track
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.threads import in_parallel

World = tuple[Array, NDArray[np.int64], Array]
"""Obstacle rows (1 or n, m, width); how many of them each robot sees; and the largest radius of each
robot's indexed rows, or `UNINDEXED`."""


class FilterBatch:
    """It takes inputs that are known to be valid, and runs on all cores."""

    def __init__(self, safety: SafetyFilter, count: int) -> None:
        self.safety, self.tracks = safety, Track.zeros(count, 0)
        self.lasting = np.tile(safety._buffer.blank, (count, 1))
        """Each robot's memory and queue."""

    def reset(self, places: Any) -> None:
        self.lasting[places] = self.safety._buffer.blank

    @property
    def sideways(self) -> Array:
        """Each omnidirectional robot's latest ay, which a `Decision` does not hold."""
        return self.lasting[:, -2]

    def watch(self, movers: int) -> None:
        """Hold up to so many discs of each robot to their `velocity_error`. Any more are not."""
        if (lacking := movers - self.tracks.shape[1]) > 0:
            self.tracks = np.hstack([self.tracks, Track.zeros(len(self.tracks), lacking + 4)])
            self.tracks = self.tracks.view(Track.dtype)

    def step(
        self,
        states: Array,
        controls: Array,
        world: World,
        skip: NDArray[np.bool_],
        trial: bool = False,
    ) -> Records:
        """A `Decision` for each state (n, 4) and control (n, 2); zeros for the robots to `skip`."""
        buffer, stepper = self.safety._buffer, self.safety._stepper
        worlds, counts, largest = world
        decisions, lasting, tracks = Decision.zeros(len(states)), self.lasting, self.tracks
        buffer.reserve(max(worlds.shape[1], watched := tracks.shape[1]))
        if compiled := stepper.pipeline_for(worlds):
            arrays = (lasting, tracks, decisions), (states, controls, *world, skip)

            def share(first: int, last: int) -> None:
                data = stepper.source.new_data() if first else stepper.data
                compiled.batch(data, buffer.fresh() if first else buffer.flat, *arrays, first, last)

            in_parallel(share, len(states), light=stepper.source.light and not stepper.among_shapes)
            return decisions
        for i in np.flatnonzero(~skip):
            buffer.lasting[:], buffer.work.tracks[:watched] = lasting[i], tracks[i]
            rows = worlds[i if len(worlds) > 1 else 0, : counts[i]]
            stepper.run(
                buffer.flat, states[i], tuple(controls[i].tolist()), rows, largest[i], trial
            )
            buffer.work.memory.watched *= buffer.work.memory.watched <= watched
            lasting[i], tracks[i] = buffer.lasting, buffer.work.tracks[:watched]
            decisions[i] = buffer.work.decision
        return decisions

    def judge_starts(self, states: Array, world: World) -> Records:
        """Decisions that tell whether episodes which start here are promised."""
        count = len(states)
        still, skip = np.zeros((count, len(self.safety.robot.input_limits))), np.zeros(count, bool)
        return FilterBatch(self.safety, count).step(states, still, world, skip, trial=True)
