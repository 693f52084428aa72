"""The braking test of docs/robot.md: the filter's settings, from stops on an empty floor.

It takes any base that has `send(v, w)`, which lets one period pass, and a `pose` that does not come
from the wheels.
"""

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

RESERVE = 2 / 3
"""The share of the measured strength that the filter may count on. Braking and turning share the
motors, and floors and loads vary."""


def drive(base: Any, commands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places x + iy and the headings, before each command and after the last."""
    poses = [base.pose]
    for v, w in commands.tolist():
        base.send(v, w)
        poses.append(base.pose)
    x, y, heading = np.transpose(poses)
    return x + 1j * y, np.unwrap(heading)


def ramp(start: Any, end: Any, rates: Any, dt: float, seconds: float) -> np.ndarray:
    """Commands that go from one (v, ω) to another at these rates, and then stay there."""
    reach = np.outer(np.arange(1, round(seconds / dt) + 1), rates) * dt
    return start + np.clip(np.subtract(end, start), -reach, reach)


def strength(base: Any, top: tuple[float, float], dt: float) -> float:
    """Step 1: from full speed, send zero. The slope from 80% to 20% of that speed."""
    drive(base, ramp((0, 0), top, (max(top), max(top)), dt, 3.0))
    places, headings = drive(base, np.zeros((round(3.0 / dt), 2)))
    speeds = abs(np.diff(places if top[0] else headings)) / dt / max(top)
    slowing = np.minimum.accumulate(speeds)[::-1]
    early, late = np.interp((0.8, 0.2), slowing, dt * np.arange(len(speeds))[::-1])
    return float(0.6 * max(top) / (late - early))


def lag(base: Any, v: float, a_max: float, dt: float) -> float:
    """Step 2: ramp down from full speed. How much farther it goes than told, in seconds at that speed."""
    seconds = v / a_max + 1.5
    drive(base, ramp((0, 0), (v, 0), (a_max, 1), dt, seconds))
    commands = ramp((v, 0), (0, 0), (a_max, 1), dt, seconds)
    places, _ = drive(base, commands)
    return float((abs(places[-1] - places[0]) - commands[:, 0].sum() * dt) / v)


def stop_after(base: Any, before: np.ndarray, rates: Any, dt: float) -> tuple[np.ndarray, ...]:
    """Step 3: ramp to a stop after these commands. The commands before and during it, and its poses."""
    drive(base, before)
    during = ramp(before[-1], (0, 0), rates, dt, max(abs(before[-1]) / rates) + 1.0)
    return before, during, *drive(base, during)


def stray(
    before: np.ndarray,
    during: np.ndarray,
    places: np.ndarray,
    headings: np.ndarray,
    delay: int,
    dt: float,
) -> float:
    """How far a stop got from the path that the filter would plan with this delay, m."""
    told = np.vstack([before[-delay - 1 :], during])
    plan, heading = [places[0]], headings[0]
    for v, w in zip(told[:, 0], told[1:, 1], strict=False):
        plan.append(plan[-1] + cmath.rect(v * dt, heading))
        heading += w * dt
    path = shapely.linestrings(np.real(plan), np.imag(plan))
    return float(shapely.distance(shapely.points(places.real, places.imag), path).max())


def braking_test(
    new_base: Callable[[], Any],
    v_max: float,
    v_min: float,
    w_max: float,
    dt: float,
    range_error: float,
) -> dict[str, float]:
    """What was measured, and the `a_max`, `alpha_max`, `delay` and `margin` that follow."""
    braking, spinning = strength(new_base(), (v_max, 0), dt), strength(new_base(), (0, w_max), dt)
    rates = np.array([math.floor(10 * RESERVE * value) / 10 for value in (braking, spinning)])
    late = lag(new_base(), v_max, rates[0], dt)
    approaches = []
    for v in filter(None, (v_max, v_min)):
        straight = ramp((0, 0), (v, 0), rates, dt, abs(v) / rates[0] + 1.0)
        for seconds in (0.0, w_max / rates[1], w_max / rates[1] + 1.0):  # straight, swerve, circle
            approaches.append(np.vstack([straight, ramp((v, 0), (v, w_max), rates, dt, seconds)]))
    stops = [stop_after(new_base(), before, rates, dt) for before in approaches]
    least = max(math.ceil(late / dt) - 1, 0)
    # Turns may lag more than the speed does, so a longer delay can fit better.
    worst, delay = min(
        (max(stray(*stop, n, dt) for stop in stops), n) for n in range(least, least + 4)
    )
    margin = math.ceil(200 * (worst + range_error)) / 200
    measured = {"braking": braking, "spinning": spinning, "lag": late, "stray": worst}
    return measured | {
        "a_max": float(rates[0]),
        "alpha_max": float(rates[1]),
        "delay": delay,
        "margin": margin,
    }
