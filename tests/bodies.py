"""Robots that several test files use, and their geometry by Shapely."""

import numpy as np
import shapely

from dacbf_gym import Robot


def box(back, nose, half):
    return [(nose, half), (-back, half), (-back, -half), (nose, -half)]


LIMITS = {"a_max": 1.0, "w_max": 1.0, "v_min": -0.5}
HUSKY = Robot(footprint=box(0.495, 0.495, 0.335), **LIMITS)
FORKS = Robot(  # its turning point is in the gap between them
    footprint=[
        *[(0.5, 0.3), (-0.5, 0.3), (-0.5, -0.25), (0.4, -0.25)],
        *[(0.4, -0.15), (-0.2, -0.15), (-0.2, 0.2), (0.5, 0.2)],
    ],
    **LIMITS,
)


def body_at(corners, x, y, theta):
    points = complex(x, y) + (np.array(corners) @ (1, 1j)) * np.exp(1j * theta)
    return shapely.Polygon(np.column_stack([points.real, points.imag]))


def gap_at(robot, pose, layout, people=()):
    """0 or less at a contact."""
    body = body_at(robot.footprint, *pose[:3]) if robot.footprint else shapely.Point(pose[:2])
    gaps = [body.distance(shapely.Point(x, y)) - r for x, y, r, *_ in (*layout.obstacles, *people)]
    gaps += [body.distance(shapely.LineString(wall.reshape(2, 2))) for wall in layout.walls]
    gaps += [body.distance(shapely.Polygon(corners)) for corners in layout.polygons]
    return min(gaps) - (0.0 if robot.footprint else robot.radius)
