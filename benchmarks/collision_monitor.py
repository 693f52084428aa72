"""The approach mode of Nav2's collision monitor, written anew from its documented behaviour.

The commanded twist is followed in steps of `step` seconds. If, after t < `horizon` seconds, the next pose has
`min_points` of the scan's returns inside the padded footprint, the whole twist is scaled by t / horizon.
The defaults are those of Nav2's bring-up file, and the padding is the costmap's.
"""

import numba
import numpy as np


@numba.njit
def _count_inside(corners, points):
    count = 0
    for point in points:
        inside = False
        for i in range(len(corners)):
            p, q = corners[i - 1], corners[i]
            if (p.imag > point.imag) != (q.imag > point.imag):
                inside ^= p.real + (q - p).real * (point - p).imag / (q - p).imag > point.real
        count += inside
    return count


@numba.njit
def _time_to_collision(corners, points, velocity, w, horizon, step, min_points):
    place, heading = 0j, 0.0
    if _count_inside(corners, points) >= min_points:
        return 0.0
    for k in range(int(horizon / step + 1e-9) + 1):
        place, heading = place + velocity * np.exp(1j * heading) * step, heading + w * step
        if _count_inside(corners, (points - place) * np.exp(-1j * heading)) >= min_points:
            return min(k * step, horizon)
    return horizon


class CollisionMonitor:
    def __init__(self, robot, padding=0.01, horizon=1.2, step=0.1, min_points=6):
        corners = np.array(robot.footprint)
        self.corners = (corners + padding * np.sign(corners)) @ (1, 1j)
        self.horizon, self.step, self.min_points = horizon, step, min_points

    def __call__(self, wanted, scan):
        """The twist to send, for (v, ω) or (vx, vy, ω)."""
        velocity, points = complex(*wanted[:-1]), scan.points() @ (1, 1j)
        points = points[
            np.abs(points) < np.abs(self.corners).max() + abs(velocity) * (self.horizon + self.step)
        ]
        numbers = self.horizon, self.step, self.min_points
        seconds = _time_to_collision(self.corners, points, velocity, float(wanted[-1]), *numbers)
        return tuple(value * seconds / self.horizon for value in wanted)
