"""Whole episodes in one compiled call, for searches that need millions of them.

It is the env's model without sensors, rewards or noise, under the `goal` or the `ram` policy.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.scales import typical_rate
from dacbf_gym.arrays import Array
from dacbf_gym.control.nominal import ram, seek
from dacbf_gym.control.records import Header, unpack
from dacbf_gym.control.robot import Robot
from dacbf_gym.control.unicycle import advance
from dacbf_gym.files.errors import InputError
from dacbf_gym.filters.pipeline import Pipeline
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.geometry.near import squared_distance_to_path
from dacbf_gym.jit.kernel import entry
from dacbf_gym.jit.records import Flag, Four, Record, Records, records_in
from dacbf_gym.jit.threads import in_parallel
from dacbf_gym.layouts.layout import Layout


class Course(Record):
    """A layout's task."""

    start: Four
    bounds: Four
    goal_x: float
    goal_y: float
    tolerance: float
    obstacle_count: float
    largest_radius: float


class Finish(Record):
    """How an episode ended."""

    time: float  # s
    success: Flag
    collision: Flag
    gap: float  # the least between the robot and an obstacle, m
    dither: float  # the sum of the changes of ω, rad/s


@dataclass(frozen=True)
class Courses:
    """Layouts as the kernel takes them: a `Course` each, and indexed obstacle rows (n, most, width)."""

    tasks: Records
    worlds: Array

    @classmethod
    def of(cls, layouts: Sequence[Layout]) -> "Courses":
        tasks = Course.zeros(len(layouts))
        worlds = np.zeros((len(layouts), *np.max([x.index[0].shape for x in layouts], axis=0)))
        for i, layout in enumerate(layouts):
            (discs, largest), bounds = layout.index, layout.bounds or (-math.inf, math.inf) * 2
            tasks[i] = (
                layout.start,
                bounds,
                *layout.goal,
                layout.goal_tolerance,
                len(discs),
                largest,
            )
            worlds[i, : len(discs), : discs.shape[1]] = discs
        return cls(tasks, worlds)

    def __len__(self) -> int:
        return len(self.tasks)


@functools.cache
def _driver(compiled: Pipeline) -> Callable[..., None]:
    filter_step, kind = compiled.step, compiled.kind

    def run(
        data: Any,
        buffer: Array,
        blank: Array,
        state: Array,
        tasks: Records,
        worlds: Array,
        chosen: NDArray[np.int64],
        rams: bool,
        max_steps: int,
        out: Records,
    ) -> None:
        work = unpack(buffer)
        model, near = work.settings.model, records_in(work.near, kind)
        for n in range(len(chosen)):
            task: Course = tasks[chosen[n]]
            finish: Finish = out[n]
            for i in range(len(blank)):
                buffer[i] = blank[i]
            discs, bounds = worlds[chosen[n], : int(task.obstacle_count)], task.bounds
            pose = task.start[0], task.start[1], task.start[2], task.start[3]
            finish.gap, turning = math.inf, 0.0
            for _ in range(max_steps):
                state[0], state[1], state[2], state[3] = x, y, theta, v = pose
                asked = (
                    ram(model, pose, discs) if rams else seek(model, pose, task.goal_x, task.goal_y)
                )
                count = filter_step(data, work, state, *asked, discs, task.largest_radius)
                cos, sin = math.cos(theta), math.sin(theta)
                for i in range(count):
                    contact = near[i].radius + model.radius
                    squared = squared_distance_to_path(near[i], x, y, cos, sin, v * model.dt)
                    if squared < (contact + finish.gap) ** 2:
                        finish.gap = math.sqrt(squared) - contact
                finish.collision = finish.gap < 0.0
                finish.dither += abs(work.decision.w - turning)
                turning = work.decision.w
                pose = advance(model, pose, work.decision.a, work.decision.w)
                finish.time += model.dt
                dx, dy = task.goal_x - pose[0], task.goal_y - pose[1]
                arrived = dx * dx + dy * dy <= task.tolerance * task.tolerance
                finish.success = arrived and not finish.collision
                inside = bounds[0] <= pose[0] <= bounds[1] and bounds[2] <= pose[1] <= bounds[3]
                if arrived or finish.collision or not inside:
                    break

    return entry(run, f"drive_{filter_step.__qualname__}")


def drive(
    safety: SafetyFilter,
    courses: Courses,
    seconds: float,
    chosen: NDArray[np.int64] | None = None,
    rams: bool = False,
    data: Any = None,
) -> Records:
    """A `Finish` for each of the `chosen` courses, by default all, driven for up to `seconds`.

    The filter must be a compiled one, with no delay. `data` replaces that of its `GainSource`.
    """
    which = np.arange(len(courses)) if chosen is None else chosen
    out, steps = Finish.zeros(len(which)), math.ceil(seconds / safety.dt - 1e-9)
    if not (compiled := safety._stepper.pipeline_for(courses.worlds)):
        raise InputError("this filter has a part that runs in Python, so no kernel can run it")
    safety._buffer.reserve(courses.worlds.shape[1])

    def share(first: int, last: int) -> None:
        own_data, buffer = (
            safety.source.new_data() if data is None else data,
            safety._buffer.fresh(),
        )
        scene = np.empty(4), courses.tasks, courses.worlds, which[first:last]
        blank = buffer[: Header.size + len(safety._buffer.work.queue)].copy()
        _driver(compiled)(own_data, buffer, blank, *scene, rams, steps, out[first:last])

    in_parallel(share, len(which))
    return out


def seekers_free_time(robot: Robot, dt: float, layout: Layout) -> float:
    """The seconds that `goal` takes from the layout's start to its goal with nothing in the way."""
    road = Courses.of([Layout([], layout.start, layout.goal, None, layout.goal_tolerance)])
    return float(drive(SafetyFilter.fixed(robot, dt=dt), road, 1e4)["time"][0])


@dataclass(frozen=True)
class Yardstick:
    """What the schedule's search and the baselines' tuning both minimise, for one robot.

    Attributes:
        empty: the seconds on an empty road.
        unit: the seconds that a plain constant gain typically loses.
    """

    courses: Courses
    empty: float
    unit: float

    @classmethod
    def of(cls, robot: Robot, dt: float, courses: Courses) -> "Yardstick":
        """All courses must be as long as the first."""
        task: Course = courses.tasks[0]
        road = Layout([], tuple(task.start), (task.goal_x, task.goal_y), None, task.tolerance)
        empty = seekers_free_time(robot, dt, road)
        plain = SafetyFilter.fixed(robot, min(typical_rate(robot), 0.5 / dt), dt)
        times = drive(plain, courses, 3.0 * empty, np.arange(min(32, len(courses))))["time"]
        return cls(courses, empty, max(float(np.quantile(times, 0.6)) - empty, 0.05 * empty))

    def costs(self, safety: SafetyFilter, chosen: NDArray[np.int64], data: Any = None) -> Array:
        """Each episode's time lost under `goal`, in units. Not arriving costs 8, and a collision 24."""
        ends = drive(safety, self.courses, self.empty + 8.0 * self.unit, chosen, data=data)
        lost = np.where(ends["success"], (ends["time"] - self.empty) / self.unit, 8.0)
        return lost + 16.0 * ends["collision"]
