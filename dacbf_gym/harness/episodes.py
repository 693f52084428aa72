"""Running episodes and measuring them."""

import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from dacbf_gym.files.errors import PredictorMismatchWarning
from dacbf_gym.harness.empty_road import empty_road_time
from dacbf_gym.harness.job import CHUNK, Cell, Job
from dacbf_gym.harness.rivals.planning import Planned
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.people import People
from dacbf_gym.policies.scripted import Policy

KEYS = ("layout", "policy", "filter", "shield", "robot", "condition")
METRICS = (
    "time",
    "min_clearance",
    "path_length",
    "intervention_rate",
    "intervention_size",
    "infeasible_steps",
    "shield_activations",
    "control_roughness",
    "gamma_variation",
    "contacts",
    "latency_us",
    "time_lost",
)
COLUMNS = ("episode", *KEYS, "seed", "outcome", *METRICS[:-1], "error", METRICS[-1], "contact")
"""Of episodes.csv. New columns go last, so that the others keep their places."""
OUTCOMES = ("goal", "collision", "timeout", "out_of_bounds", "error")
CONTACT_KINDS = ("moving", "sudden", "standing")
"""An episode among people has the first of these that happened in it as its `contact`, or "none"."""
TRACED_LAYOUTS = 4
"""The first episode of each cell is kept step by step, on this many layouts."""


class _Tap(gym.Wrapper[Any, Any, Any, Any]):
    """Sits below the filter, so that any filter's action and time can be measured alike."""

    seconds = 0.0

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        result = self.env.step(action)
        self.seconds = time.perf_counter() - start
        return result


class Episode:
    """One cell's env, filter and policy. Benchmarks and replays both step through `run`."""

    def __init__(self, job: Job, cell: Cell, render_mode: str | None = None) -> None:
        self.job, self.cell = job, cell
        self._tap = _Tap(job.make_env(cell, render_mode))
        self.env = job.add_filter(cell, self._tap)
        self.base: Any = self.env.unwrapped
        self.outcome = ""
        self._log: list[tuple[float, ...]] = []
        self._contacts: set[str] = set()

    def switch(self, cell: Cell) -> None:
        """Put another filter on the robot, in mid-episode."""
        self.cell, self.env = cell, self.job.add_filter(cell, self._tap)
        self.base.overlay = self.base.last_scan = None

    def run(self, seed: int, policy: Policy | None = None) -> Iterator[None]:
        """Yields after the reset and after every step. `outcome` is set before the last yield."""
        self.job.seed_users_code(self.cell, seed)
        self.outcome, self._log, base = "", [], self.base
        self._contacts = set()
        observation, info = self.env.reset(seed=seed)
        self._start = (*base.state[:2].tolist(), info["clearance"])
        policy = policy or self.job.make_policy(self.cell, self.env, seed)
        yield
        while not self.outcome:
            action = policy(observation)
            start = time.perf_counter()
            observation, _, terminated, truncated, info = self.env.step(action)
            latency = time.perf_counter() - start - self._tap.seconds
            _, *sent = base.last_command
            a, w = sent[0], sent[-1]
            report = info.get("filter", {})
            if "correction" not in report:  # someone else's filter, or none
                change = math.dist(np.clip(sent, -1, 1), np.clip(action, -1, 1))
                report = {"correction": change, "intervened": change > 1e-6} | report
            gamma0, gamma1 = report.get("gamma", (math.nan, math.nan))
            flags = (
                report.get("intervened", False),
                report.get("feasible", True),
                report.get("shielded", False),
            )
            measures = info["clearance"], gamma0, gamma1, a, w, report["correction"], latency
            self._log.append((*base.state[:2].tolist(), *measures, *flags, info["collision"]))
            if info["collision"]:
                self._contacts |= {kind for kind in CONTACT_KINDS if info.get(f"contact_{kind}")}
            if terminated or truncated:
                events = (
                    ("is_success", "goal"),
                    ("collision", "collision"),
                    ("out_of_bounds", "out_of_bounds"),
                )
                self.outcome = next((name for key, name in events if info[key]), "timeout")
            yield

    def measure(self) -> dict[str, Any]:
        """The finished episode's outcome and `METRICS`, but for `time_lost`, which takes a second
        drive. docs/benchmarks.md defines them."""
        log, dt = np.array(self._log), self.base.dt
        clearance, gamma, actions = log[:, 2], log[:, 3:5], log[:, 5:7].clip(-1.0, 1.0)
        correction, latency, intervened, feasible, shielded, touching = log[:, 7:].T
        path = np.diff(log[:, :2], axis=0, prepend=[self._start[:2]])
        duration, changes = len(log) * dt, max(len(log) - 1, 1)
        contacts = int((np.diff(touching, prepend=0.0) > 0.0).sum())
        kind = next((kind for kind in CONTACT_KINDS if kind in self._contacts), "none")
        if isinstance(self.env, Planned):  # a plan's cost is shared by the steps that it serves
            starts = np.arange(0, len(log), self.env.planner.period)
            latency = np.add.reduceat(latency, starts) / np.diff(starts, append=len(log))
        return ({"contact": kind} if self.base.has_people else {}) | {
            "outcome": "collision" if contacts else self.outcome,
            "time": round(duration, 9),
            "min_clearance": min(float(clearance.min()), self._start[2]),
            "path_length": float(np.hypot(*path.T).sum()),
            "intervention_rate": float(intervened.mean()),
            "intervention_size": float(correction @ intervened / max(intervened.sum(), 1.0)),
            "infeasible_steps": int((feasible == 0.0).sum()),
            "shield_activations": int(shielded.sum()),
            "control_roughness": math.sqrt((np.diff(actions, axis=0) ** 2).sum() / changes),
            "gamma_variation": float(
                np.abs(np.diff(np.log(gamma), axis=0)).sum() / (2.0 * duration)
            )
            if np.isfinite(gamma).all()
            else None,
            "contacts": contacts,
            "latency_us": None
            if self.env is self._tap
            else round(float(np.median(latency)) * 1e6, 2),
        }

    def time_lost(self, seed: int) -> float | None:
        """The finished episode's time less that on an empty road, if both end at the goal."""
        if self.outcome != "goal" or any(step[-1] for step in self._log) or self.job.version < 2:
            return None
        least = empty_road_time(self.job, self.cell, self.base.layout, seed)
        return None if least is None else round(len(self._log) * self.base.dt - least, 9)

    def trace(self) -> dict[str, Any]:
        """The path, clearance and gains, step by step; the layout; and any people at the end."""
        x, y, clearance, gamma0, gamma1 = np.array(self._log)[:, :5].round(4).T
        columns = {"x": x, "y": y, "clearance": clearance, "gamma0": gamma0, "gamma1": gamma1}
        if self.base.has_people:
            columns["people"] = self.base.people[:, :3].round(4)
        return columns | {"dt": self.base.dt, "layout": self.base.layout.to_dict()}


def _stored_trace(episode: Episode) -> dict[str, Any]:
    """A layout from a file is stored with the job, so its trace keeps only the task."""
    trace, job = episode.trace(), episode.job
    if job.version > 2 and isinstance(job.layouts[episode.cell.layout], Layout):
        layout = trace.pop("layout")
        trace["task"] = layout["start"], layout["goal"]
        if isinstance(people := episode.base.layout.people, People):
            trace["begin"] = people.begin
    return trace


def traced_layout(job: Job, cell: Cell, trace: dict[str, Any]) -> Layout:
    """The layout of a cell's stored trace."""
    world = job.layouts[cell.layout]
    if "task" in trace and isinstance(world, Layout):
        layout = world.with_task(*trace["task"])
        if "begin" in trace:
            return layout.with_people(world.people.from_time(trace["begin"]))
        return layout
    return Layout(**trace["layout"])


def run_chunk(job: Job, index: int, first: int) -> dict[str, Any]:
    """The rows of one chunk. An exception ends its own episode only."""
    cell, rows, trace, episode = job.cells[index], [], None, None
    for place, seed in enumerate(cell.seeds[first : first + CHUNK], first):
        row: dict[str, Any] = {"episode": cell.first_episode + place, "seed": seed}
        try:
            with warnings.catch_warnings():  # `Job.prepare` has said it once
                warnings.simplefilter("ignore", PredictorMismatchWarning)
                episode = episode or Episode(job, cell)
            for _ in episode.run(seed):
                pass
            row |= episode.measure() | {"time_lost": episode.time_lost(seed)}
            if place == 0 and cell.layout in list(job.layouts)[:TRACED_LAYOUTS]:
                trace = _stored_trace(episode)
        except (Exception, SystemExit) as error:
            row |= {"outcome": "error", "error": f"{type(error).__name__}: {error}"[:500]}
            episode = None
        rows.append(row)
    return {"rows": rows, "trace": trace}
