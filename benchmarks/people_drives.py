"""Crossings among people in the batched env, and ORCA as a rival driver. `people.py` uses them."""

import functools
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pyrvo

from dacbf_gym import Crowd, Layout, Robot, SafetyFilter, wrappers
from dacbf_gym.harness.batches import seek_in_batch
from dacbf_gym.layouts.catalogue import draw_layout, resolve_layout

LIMIT = 40.0  # s
PRICE = 20.0  # s; what tuning adds for a crossing that is not untouched
_BATCH = 250


@functools.cache
def scenes(layout: str, first: int, count: int) -> list[Layout]:
    """The layouts of these seeds. A crowd that ignores the robot is simulated once, for all drivers."""
    source = resolve_layout(layout)
    drawn = [draw_layout(source, np.random.default_rng(first + i)) for i in range(count)]
    return [
        scene.with_people(scene.people.recorded(LIMIT))
        if isinstance(scene.people, Crowd) and not scene.people.polite
        else scene
        for scene in drawn
    ]


@dataclass
class Orca:
    """pyrvo's velocity for a disc, ten times a second, which the unicycle follows as best it can.

    Attributes:
        horizon: ORCA's, s.
        margin: added to the robot's radius, m.
        response: the time in which it means to take up the heading and the speed, s.
    """

    horizon: float
    margin: float
    response: float

    def velocity(self, robot, state, goal, people):
        # A new one each time: pyrvo 0.4.3 can hang once it has been through `clear_agents`.
        (x, y, theta, v), orca = state, pyrvo.RVOSimulator()
        way = complex(goal[0] - x, goal[1] - y)
        way *= min(robot.v_max / abs(way), 1.0 / self.response)
        own = v * np.exp(1j * theta)
        times, size = (self.horizon,) * 2, robot.radius + self.margin
        orca.set_time_step(0.1)
        orca.add_agent((x, y), 10.0, 12, *times, size, robot.v_max, (own.real, own.imag))
        orca.set_agent_pref_velocity(0, (way.real, way.imag))
        for px, py, radius, vx, vy in people:
            orca.add_agent((px, py), 0.0, 0, *times, radius, 0.0, (vx, vy))
        orca.do_step()
        chosen = orca.get_agent_velocity(0)
        return complex(chosen.x, chosen.y)

    def actions(self, base, running, step):
        robot, states = base.robot, base.state
        if step == 0:
            self.wanted = np.zeros(base.num_envs, complex)
        if step % round(0.1 / base.dt) == 0:
            counts = base.records["people_status"]["count"].astype(int).tolist()
            for i in np.flatnonzero(running).tolist():
                people = base.worlds[i, : counts[i], :5].tolist()
                self.wanted[i] = self.velocity(
                    robot, states[i].tolist(), base.layouts[i].goal, people
                )
        ahead = self.wanted * np.exp(-1j * states[:, 2])
        a, w = np.maximum(ahead.real, 0.0) - states[:, 3], np.angle(ahead)
        return np.column_stack([a / robot.a_max, w / robot.w_max]) / self.response


def _batch(layouts, robot, make_filter, orca, options):
    queue = iter(layouts)
    envs = gym.make_vec(
        "DynamicUnicycle2D-v0",
        len(layouts),
        layout=lambda rng: next(queue),
        robot=robot,
        nearest=0,
        terminate_on_collision=False,
    )
    base = envs.unwrapped
    envs = wrappers.vector.CBFFilter(envs, make_filter, **options) if make_filter else envs
    envs.reset(seed=0)
    running, records = np.ones(len(layouts), bool), base.records
    names = "time", "arrived", "moving", "standing", "sudden", "promised", "unwarned"
    found = {name: np.zeros(len(layouts)) for name in names}
    for step in range(round(LIMIT / base.dt)):
        asked = (
            orca.actions(base, running, step) if orca else seek_in_batch(base.observations, robot)
        )
        if make_filter:
            asked = envs.decide(asked, ~running).astype(np.float64)
        base.advance(asked, ~running)
        found["time"] += running * base.dt
        if make_filter:
            promised = running * envs.decisions["guaranteed"]
            found["promised"] += promised * base.dt
            found["unwarned"] += promised * records["people_status"]["moving"]
        for kind in ("moving", "standing", "sudden"):
            found[kind] = np.maximum(found[kind], records["people_status"][kind])
        running &= records["outcome"]["terminated"] == 0.0
        if not running.any():
            break
    return found | {"arrived": records["outcome"]["success"].copy()}


def drive(layouts, robot: Robot, make_filter=SafetyFilter.adaptive, orca=None, **options) -> dict:
    """Arrays with a number for each crossing. A contact does not end one, so none hides another."""
    parts = [
        _batch(layouts[first : first + _BATCH], robot, make_filter, orca, options)
        for first in range(0, len(layouts), _BATCH)
    ]
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    touched = found["moving"] + found["standing"] + found["sudden"] > 0.0
    return found | {"untouched": found["arrived"] * ~touched}


def cost(found: dict) -> float:
    """What tuning minimises, s."""
    return float((found["time"] + PRICE * (1.0 - found["untouched"])).mean())
