"""Control loops around a filter or an env, which can be pickled between any two steps.

A loop's progress is a plain dict, so its pickle names no class of the tests. Each step gives a row
of numbers, and the reason for which nothing was promised.
"""

import math

import numpy as np

from dacbf_gym import Obstacles, Scan

DISCS = np.array([(3.0, 0.15, 0.4), (5.0, -0.9, 0.3), (6.0, 1.2, 0.5), (-1.5, 0.1, 0.3)])
WALLS = np.array([(-3, -2, 8, -2), (8, -2, 8, 2.5), (8, 2.5, -3, 2.5), (-3, 2.5, -3, -2)], float)
ROOM = Obstacles(DISCS[1:], WALLS, [[(3, -0.2), (4, -0.6), (4, 0.6), (3.5, 0.3), (3, 0.6)]])
WALKERS = np.array([(7.0, 0.2, 0.25, -0.7, 0.0), (4.0, -4.0, 0.25, 0.0, 0.6)])
PAUSE = 50
"""The step before which loops are pickled."""
FLAGS = ("feasible", "intervened", "shielded", "guaranteed", "fell_back")


def scan_from(state, beams=240):
    """The discs and walls, as a lidar at the robot's centre sees them."""
    here, step = complex(*state[:2]), math.tau / beams
    back = np.exp(-1j * (state[2] - math.pi + step * np.arange(beams)))[:, None]
    centres = (DISCS[:, 0] + 1j * DISCS[:, 1] - here) * back  # each beam is now the real axis
    a, b = ((WALLS[:, i] + 1j * WALLS[:, i + 1] - here) * back for i in (0, 2))
    with np.errstate(all="ignore"):
        to_discs = centres.real - np.sqrt(DISCS[:, 2] ** 2 - centres.imag**2)
        to_walls = (a.real * b.imag - b.real * a.imag) / (b.imag - a.imag)
    hits = np.hstack([to_discs, np.where(a.imag * b.imag <= 0, to_walls, np.nan)])
    return Scan(np.where(hits > 0, hits, np.inf).min(axis=1), -math.pi, step, 0.05, 10.0)


def walkers(time):
    rows = WALKERS.copy()
    rows[:, :2] += time * rows[:, 3:]
    return rows


def seen(world, state, step, dt):
    match world:
        case "discs":
            return DISCS
        case "room":
            return ROOM
        case "scan":
            return scan_from(state)
        case "cloud":
            return scan_from(state).points(state)
        case "walkers":
            return walkers(step * dt)
        case "jumpers":  # only a filter that remembers the last rows notices this
            return walkers(step * dt) + (step >= PAUSE) * np.array((0, 0.3, 0, 0, 0))
    raise ValueError(world)


def filter_loop(safety, world, throttle=1.0):
    """A `SafetyFilter` on an exact unicycle that is asked to head east, with this throttle."""
    loop = {"safety": safety, "world": world, "throttle": throttle, "step": 0}
    return loop | {"state": (0.0, 0.0, 0.0, 0.0), "under way": [(0.0, 0.0)] * safety.options.delay}


def _step_filter(loop):
    safety, state = loop["safety"], loop["state"]
    (x, y, theta, v), robot, dt = state, safety.robot, safety.dt
    asked = loop["throttle"] * robot.a_max, -theta
    result = safety(state, asked, seen(loop["world"], state, loop["step"], dt))
    loop["under way"].append(tuple(result.control.tolist()))
    a, w = loop["under way"].pop(0)
    speed = min(max(v + a * dt, robot.v_min), robot.v_max)
    loop["state"] = (
        x + v * math.cos(theta) * dt,
        y + v * math.sin(theta) * dt,
        theta + w * dt,
        speed,
    )
    flags = [getattr(result, name) for name in FLAGS]
    return [*state, *result.control, *result.gamma, result.correction, *flags], result.reason


def env_loop(env, seed=0, backs=False):
    """A single or batched env, with a goal seeker. One that `backs` does so for part of the time."""
    return {"env": env, "observation": env.reset(seed=seed)[0], "backs": backs, "step": 0}


def _step_env(loop):
    env, (cos, sin) = loop["env"], np.moveaxis(loop["observation"][..., 1:3].astype(float), -1, 0)
    backing = loop["backs"] and 30 <= loop["step"] % 160 < 110
    action = np.stack([0.0 * cos - 1.0 if backing else 0.4 + 0.6 * cos, 3.0 * sin], axis=-1)
    loop["observation"], reward, terminated, truncated, info = env.step(action)
    # A batch in which every robot has just been reset reports no decision.
    blank = dict.fromkeys(("correction", *FLAGS), 0.0 * cos)
    report = blank | {"action": 0.0 * action, "gamma": 0.0 * action} | info["filter"]
    decision = [report[key] for key in ("action", "gamma", "correction", *FLAGS)]
    parts = env.unwrapped.state, reward, info["clearance"], terminated, truncated, *decision
    if np.ndim(reward) == 0 and (terminated or truncated):
        loop["observation"] = env.reset()[0]
    reasons = [str(reason) for reason in np.ravel(report.get("reason")) if reason]
    return np.concatenate([np.ravel(part) for part in parts]), "; ".join(reasons)


def run(loop, steps, every=1):
    """Go on. Returns the mean of the rows of each `every` steps, and the reason of each step."""
    rows, reasons = [], []
    for _ in range(steps):
        row, reason = _step_env(loop) if "env" in loop else _step_filter(loop)
        loop["step"] += 1
        rows.append(row)
        reasons.append(str(reason or ""))
    return np.reshape(rows, (steps // every, every, -1)).mean(axis=1), np.array(reasons)


def velocity_loop(guard, world):
    """A `VelocityFilter` on a base that does as it is told, `delay` periods late."""
    loop = {"guard": guard, "world": world, "pose": (0.0, 0.0, 0.0), "measured": (0.0, 0.0)}
    return loop | {"under way": [(0.0, 0.0)] * guard.options.delay}


def drive_base(loop, steps):
    """Ask for full speed eastwards. Returns x, the gap to the discs and the command of each step."""
    guard, rows = loop["guard"], []
    for _ in range(steps):
        x, y, theta = loop["pose"]
        centres = (DISCS[:, 0] - x + 1j * (DISCS[:, 1] - y)) * np.exp(-1j * theta)
        discs = np.column_stack([centres.real, centres.imag, DISCS[:, 2]])
        sees = scan_from(loop["pose"]) if loop["world"] == "scan" else discs
        command = guard((guard.robot.v_max, -theta), loop["measured"], sees).command
        loop["under way"].append(command)
        travel = loop["measured"][0] * guard.dt
        loop["measured"] = loop["under way"].pop(0)
        turned = theta + loop["measured"][1] * guard.dt
        loop["pose"] = x + travel * math.cos(theta), y + travel * math.sin(theta), turned
        rows.append([x, (abs(centres) - DISCS[:, 2]).min() - guard.robot.radius, *command])
    return np.array(rows)
