"""The built-in policies. Each is made after a reset, and maps an observation to an action."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array, Pose
from dacbf_gym.control.nominal import heading_error, ram, seek
from dacbf_gym.control.records import MODEL, Model, model_of
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv
from dacbf_gym.geometry.scalars import clip
from dacbf_gym.jit.kernel import entry
from dacbf_gym.jit.records import records_in
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.paths import find_path
from dacbf_gym.layouts.tasks import SPARE
from dacbf_gym.policies.actions import action_for
from dacbf_gym.policies.explorer import explorer_policy

Policy = Callable[[Any], Any]
_SPACING = 0.05  # between the planner's waypoints, m


@entry
def _seek(model: Array, pose: Pose, x: float, y: float) -> tuple[float, float]:
    return seek(records_in(model, MODEL)[0], pose, x, y)


@entry
def _ram(model: Array, pose: Pose, obstacles: Array) -> tuple[float, float]:
    return ram(records_in(model, MODEL)[0], pose, obstacles)


def _steering(
    env: DynamicUnicycle2DEnv, law: Callable[..., tuple[float, float]], *args: Any
) -> Policy:
    model, robot = model_of(env.robot, env.dt).view(np.float64), env.robot

    def act(observation: Any) -> Array:
        state = env.measured_state.tolist()
        return action_for(robot, state, *law(model, tuple(state[:4]), *args))

    return act


def goal_policy(env: DynamicUnicycle2DEnv, seed: int = 0) -> Policy:
    """Straight for the goal, blind to obstacles."""
    return _steering(env, _seek, *env.layout.goal)


def ram_policy(env: DynamicUnicycle2DEnv, seed: int = 0) -> Policy:
    """Full throttle at the nearest obstacle."""
    if env.has_people:
        return _steering(env, lambda model, pose: _ram(model, pose, env.index[0]))
    return _steering(env, _ram, env.layout.index[0])


def random_policy(env: DynamicUnicycle2DEnv, seed: int = 0) -> Policy:
    """Uniform random actions, each held for a second on average so that the robot gets about."""
    rng = np.random.default_rng([seed, 2])
    action = rng.uniform(-1.0, 1.0, len(env.robot.input_limits))

    def act(observation: Any) -> Array:
        if rng.random() < env.dt:
            action[:] = rng.uniform(-1.0, 1.0, len(env.robot.input_limits))
        return action.copy()

    return act


@functools.lru_cache(maxsize=64)
def _route(layout: Layout, radius: float, half_width: float) -> Array | None:
    """Evenly spaced rows of x, y and curvature along a smoothed shortest path."""
    from scipy.ndimage import gaussian_filter1d

    # A map is full of gaps that a robot only just fits through. They are the last resort.
    widths = (radius + SPARE,) * layout.has_walls + (radius + 0.005, half_width + 0.005)
    for width in dict.fromkeys(widths):
        if (path := find_path(layout, width, comfort=0.35)) is not None:
            break
    else:
        return None
    along = np.append(0.0, np.hypot(*np.diff(path, axis=0).T).cumsum())
    marks = np.linspace(0.0, along[-1], math.ceil(along[-1] / _SPACING) + 2)
    points = np.column_stack([np.interp(marks, along, axis) for axis in path.T])
    points = gaussian_filter1d(points, 2.0, axis=0, mode="nearest")
    points[-1] = layout.goal
    dx, dy = np.gradient(points, axis=0).T
    turn = np.gradient(np.unwrap(np.arctan2(dy, dx))) / _SPACING
    return np.column_stack([points, np.abs(gaussian_filter1d(turn, 5.0, mode="nearest"))])


@entry
def _follow(flat: Array, pose: Pose, route: Array, progress: Array) -> tuple[float, float]:
    """Chase a point ahead on the route, no faster than the coming bends allow."""
    model: Model = records_in(flat, MODEL)[0]
    here, nearest = int(progress[0]), math.inf
    for i in range(int(progress[0]), min(here + 20, len(route))):
        distance = math.hypot(route[i, 0] - pose[0], route[i, 1] - pose[1])
        if distance < nearest:
            here, nearest = i, distance
    progress[0] = here
    target = min(here + int((0.25 + 0.5 * pose[3]) / _SPACING), len(route) - 1)
    error = heading_error(pose, route[target, 0], route[target, 1])
    speed = model.v_max
    for i in range(here, min(here + 200, len(route))):
        bend = 0.8 * model.w_max / max(route[i, 2], 1e-6)
        speed = min(speed, math.sqrt(bend * bend + 1.4 * model.a_max * (i - here) * _SPACING))
    speed *= clip(1.25 - abs(error) / 0.5, 0.0, 1.0)
    return 3.0 * (speed - pose[3]), 3.0 * error


def planner_policy(env: DynamicUnicycle2DEnv, seed: int = 0) -> Policy:
    """Follows the shortest path with clearance on the known map; without one, acts like `goal`."""
    route = _route(env.layout, env.robot.radius, env.robot.half_width)
    return goal_policy(env) if route is None else _steering(env, _follow, route, np.zeros(1))


POLICIES: dict[str, Callable[[DynamicUnicycle2DEnv, int], Policy]] = {
    "goal": goal_policy,
    "planner": planner_policy,
    "explorer": explorer_policy,
    "random": random_policy,
    "ram": ram_policy,
}
