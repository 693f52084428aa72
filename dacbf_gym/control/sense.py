"""The sense stage: from rows of obstacles to those that can matter now, in the robot's frame.

`filters/scans.py` turns scans and clouds into such rows first.
"""

import math

from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import INFLATION, barrier_reach
from dacbf_gym.control.footprint import lever
from dacbf_gym.control.forecast import Estimate, Exact, forecast_for, has_errors
from dacbf_gym.control.promise import follows_on
from dacbf_gym.control.records import Workspace
from dacbf_gym.control.stops import plan_reach, unsure_reach
from dacbf_gym.control.straying import watch
from dacbf_gym.geometry import near as nearby
from dacbf_gym.geometry.near import Near, NearShape
from dacbf_gym.geometry.outlines import trace
from dacbf_gym.geometry.shapes import DISC
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.seams import overrides, seam

_SWELL = math.sqrt(INFLATION)


@kernel
def _reach(work: Workspace, now: Estimate, largest_radius: float) -> float:
    """How far from the forecast an obstacle's surface can matter to the gains, the barrier or the shield."""
    settings, drive, x, y = work.settings, now.drive, now.forecast.state[0], now.forecast.state[1]
    w_max = drive.w_max * drive.turn_rate(now.forecast)
    reach = barrier_reach(
        now.speed, drive.a_max * settings.overspeed, w_max, settings.least0, settings.least1
    )
    reach += _SWELL * (now.radius + largest_radius) - largest_radius
    reach = max(
        reach,
        max(settings.sight, settings.look + settings.berth + lever(now.footprint)) + now.radius,
    )
    for early in range(now.first, now.last):
        start = forecast_for(now, work, early)
        apart = abs(start.state[0] - x) + abs(start.state[1] - y)
        reach = max(reach, apart + plan_reach(settings, drive, now.footprint, start))
    if now.unsure:
        speed = drive.speed(now.measured)
        way, lasts = unsure_reach(settings, now.footprint, speed, work.memory.foreign)
        way += abs(now.measured[0] - x) + abs(now.measured[1] - y)
        reach = max(reach, way + settings.velocity_error * lasts)
    return reach + now.tube


@seam(Exact)
def _compare(now: Estimate, work: Workspace, rows: Array, largest: float, watched: int) -> None:
    """A promise that leans on the past does not pass to obstacles or velocities that were never judged."""


@overrides(_compare, Estimate)
def _compare_scenes(
    now: Estimate, work: Workspace, rows: Array, largest: float, watched: int
) -> None:
    if work.settings.margin > 0.0 or has_errors(work.settings) or now.last > now.first + 1:
        scene = nearby.fingerprint(rows, largest, watched)
        work.memory.promised *= scene == work.memory.scene
        work.memory.scene = scene


@seam(Near)
def _describe(
    near: Records, work: Workspace, now: Estimate, rows: Array, largest: float, heading: float
) -> None:
    """Complete the obstacles that were found, and compare the rows with the last call's."""
    _compare(now, work, rows, largest, 0)
    for i in range(len(near)):
        disc: Near = near[i]
        disc.kind, disc.moving, disc.steers, disc.contact = DISC, 0.0, 1.0, disc.radius + now.radius


@overrides(_describe, NearShape)
def _describe_shapes(
    near: Records, work: Workspace, now: Estimate, rows: Array, largest: float, heading: float
) -> None:
    _compare(now, work, rows, largest, watch(work, rows, largest))
    if work.settings.shield and (largest < 0.0 or not follows_on(work, now)):
        work.memory.walled_in = (
            nearby.depth_at(rows, *now.footprint.anchor(*now.measured[:3])) > 0.0
        )
    x, y = now.forecast.state[:2]
    trace(near, (x, y, heading, 0.0), now.radius, now.tube, now.forecast.time)


@kernel
def sense(work: Workspace, now: Estimate, rows: Array, largest_radius: float, near: Records) -> int:
    """Fill the start of `near`, and return how many there are. Rows with no index are all taken."""
    (x, y), heading = now.forecast.state[:2], now.course
    reach = math.inf if largest_radius < 0.0 else _reach(work, now, largest_radius)
    count = nearby.find_near(rows, largest_radius, (x, y, heading, 0.0), reach, near)
    _describe(near[:count], work, now, rows, largest_radius, heading)
    return count
