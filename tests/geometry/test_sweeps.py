"""The distances from a moving polygon, against Shapely at many poses."""

import numpy as np
import pytest
import shapely
from bodies import body_at
from hypothesis import given, settings
from hypothesis import strategies as st

from dacbf_gym.geometry import sweeps
from dacbf_gym.geometry.polygon import body_of, checked_footprint, outline_of
from dacbf_gym.geometry.sweeps import Motion


def scene(seed):
    """A star that may leave out its origin, a point or a segment near it, and a motion."""
    rng = np.random.default_rng(seed)
    count = rng.integers(4, 9)
    spokes = np.exp(2j * np.pi * (np.arange(count) + rng.uniform(0, 0.9, count)) / count)
    points = rng.uniform(0.1, 0.7, count) * spokes + complex(*rng.uniform(-0.3, 0.3, 2))
    corners = checked_footprint([(p.real, p.imag) for p in points[:: rng.choice([-1, 1])]])
    end = rng.uniform(-0.9, 0.9, 2)
    core = (*end, *(end + rng.choice([0.0, 0.05, 2.0]) * rng.normal(size=2)))
    back, slide = (rng.choice([0.0, size]) * rng.normal(size=2) for size in (0.08, 0.4))
    turned = rng.choice([0.0, 0.05, 0.6]) * rng.uniform(-1, 1)
    return corners, core, Motion(*back, turned, *slide)


def shape(core):
    return (
        shapely.Point(core[:2])
        if core[:2] == core[2:]
        else shapely.LineString(np.reshape(core, (2, 2)))
    )


def sampled(corners, core, motion, places):
    """The least distance at many poses, and the most by which they can have missed the true one."""
    poses = [(s * motion.dx, s * motion.dy, 0.0) for s in np.linspace(0, 1, 201)]
    for s in places if motion.turned else ():
        turns = np.linspace(0, -motion.turned, 41)
        poses += [(s * motion.back_x, s * motion.back_y, turn) for turn in turns]
    x, y, theta = np.array(poses).T[:, :, None]
    points = x + 1j * y + (np.array(corners) @ (1, 1j)) * np.exp(1j * theta)
    least = shapely.distance(
        shapely.polygons(np.dstack([points.real, points.imag])), shape(core)
    ).min()
    return least, np.hypot(*motion[3:]) / 400 + abs(motion.turned) / 70 + np.hypot(*motion[:2]) / 40


@settings(max_examples=200)
@given(st.integers(0, 10**9))
def test_a_swept_distance_is_never_too_long_and_hardly_too_short(seed):
    corners, core, motion = scene(seed)
    truth, missed = sampled(corners, core, motion, np.linspace(0, 1, 21))
    found = sweeps.swept_distance(body_of(corners), core, motion, np.inf, 0.05)
    assert truth - missed - 1e-3 <= found <= truth + 1e-12
    assert min(found, 0.1) - 1e-12 <= sweeps.swept_distance(
        body_of(corners), core, motion, 0.1, 0.05
    )
    assert sweeps.swept_distance(body_of(corners), core, motion, 0.1, 0.05) <= truth + 1e-12


@settings(max_examples=200)
@given(st.integers(0, 10**9))
def test_a_body_that_is_clear_stays_so_if_what_advances_does(seed):
    corners, core, motion = scene(seed)
    if not motion.turned:
        motion = motion._replace(back_x=0.0, back_y=0.0)
    came = [(s * motion.back_x, s * motion.back_y, -motion.turned) for s in np.linspace(0, 1, 99)]
    if min(body_at(corners, *pose).distance(shape(core)) for pose in came) > 0.003:
        truth, missed = sampled(corners, core, motion, np.linspace(0, 1, 21))
        passes = sweeps.advances_clear(body_of(corners), core, motion, 0.05, 0.002, 0.05)
        assert truth > 0.0 if passes else truth < 0.051 + missed


def test_a_corner_that_passes_over_a_point_between_four_clear_poses_is_found():
    spike = checked_footprint([(1.0, 0.0), (0.0, 0.001), (0.0, -0.001)])
    motion = Motion(-0.1, 0.0, 0.04, 0.0, 0.0)
    assert sweeps.swept_distance(body_of(spike), (0.95, -0.02) * 2, motion, 1.0, 0.05) == 0.0


@given(st.integers(0, 10**9))
def test_the_point_inside_is_inside_and_an_overlap_is_not_overstated(seed):
    corners, core, _ = scene(seed)
    outline, body = outline_of(corners)[0], shapely.Polygon(corners)
    assert body.contains(shapely.Point(outline.inside_x, outline.inside_y))
    if body.contains(point := shapely.Point(core[:2])):
        depth = sweeps.overlap(body_of(corners), core[:2] * 2, Motion(*[0.0] * 5))
        assert depth == pytest.approx(body.exterior.distance(point))
