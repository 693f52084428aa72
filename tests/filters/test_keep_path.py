"""`keep_path=True`: the filter only slows the robot down, along the arc that it was asked for."""

import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dacbf_gym import Layout, Obstacles, Robot, SafetyFilter, Scan, VelocityFilter, wrappers
from dacbf_gym.control.robot import DEFAULT_DT as DT

ROBOT = Robot(radius=0.25, a_max=0.8, w_max=1.0, v_max=1.0, v_min=-0.4)
MARGIN = 0.03


def in_frame(points, place, heading):
    return (np.asarray(points, complex) - place) * np.exp(-1j * heading)


def discs(*rows):
    def seen(place, heading):
        centres = in_frame([complex(x, y) for x, y, _ in rows], place, heading)
        return np.column_stack([centres.real, centres.imag, [row[2] for row in rows]])

    return seen


def wall(start, end):
    def seen(place, heading):
        a, b = in_frame([start, end], place, heading)
        return Obstacles(walls=[(a.real, a.imag, b.real, b.imag)])

    return seen


def scanned_line(point, normal):
    """A lidar's view of an endless wall."""
    angles = np.linspace(-math.pi, math.pi, 720, endpoint=False)

    def seen(place, heading):
        closing = (np.exp(1j * (angles + heading)) / normal).real
        ranges = ((point - place) / normal).real / np.where(closing > 1e-6, closing, np.nan)
        return Scan(
            np.where(ranges < 10, ranges, np.inf), angles[0], angles[1] - angles[0], 0.05, 10
        )

    return seen


def drive(guard, wanted, seen, seconds, moving=False, period=DT):
    """A base that does as told at once, along true arcs. Returns its places, and the results."""
    place, heading, measured = 0j, 0.0, wanted if moving else (0.0, 0.0)
    places, results = [], []
    for _ in range(round(seconds / period)):
        results.append(guard(wanted, measured, seen(place, heading), elapsed=period))
        v, w = measured = results[-1].command
        chord = v * period * np.sinc(w * period / math.tau)
        place, heading = (
            place + chord * np.exp(1j * (heading + w * period / 2)),
            heading + w * period,
        )
        places.append(place)
    return np.array(places), results


def off_arc(places, v, w):
    return np.abs(np.abs(places - 1j * v / w) - abs(v / w) if w else places.imag).max()


def guard(**options):
    return VelocityFilter(ROBOT, keep_path=True, **{"margin": MARGIN} | options)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    v=st.sampled_from([-0.4, 0.3, 0.7, 1.0, 1.6]),
    curvature=st.sampled_from([0.0, 0.2, -0.5, 0.9, -1.3]),
    way=st.floats(1.2, 2.2),
    aside=st.floats(-0.3, 0.3),
    options=st.sampled_from([{}, {"alpha_max": 1.5}, {"delay": 2}, {"gamma": 20.0}]),
    period=st.sampled_from([DT, DT / 3]),
)
def test_it_stops_on_the_commanded_arc(v, curvature, way, aside, options, period):
    way, w = math.copysign(way, v), v * curvature
    turned = np.exp(1j * curvature * way)
    centre = ((turned - 1) / (1j * curvature) if curvature else way) + 1j * aside * turned
    seen = discs((centre.real, centre.imag, 0.15))
    places, results = drive(guard(**options), (v, w), seen, 12, period=period)
    assert off_arc(places, v, w) < 0.03
    assert 0.0 < np.abs(places - centre).min() - 0.4 < MARGIN + 0.05
    assert np.abs(results[-1].command).max() < 0.01
    assert results[-1].guaranteed


def test_the_default_does_leave_the_arc():
    places, _ = drive(VelocityFilter(ROBOT), (0.7, 0.0), discs((2.0, 0.1, 0.15)), 8)
    assert off_arc(places, 0.7, 0.0) > 0.25 and places[-1].real > 4


@pytest.mark.parametrize("wanted", [(2.0, 1.0), (0.9, -2.5), (-1.0, 0.8), (1.0, 0.9)])
@pytest.mark.parametrize("alpha_max", [None, 0.5])
def test_its_own_limits_keep_the_arc_too(wanted, alpha_max):
    places, results = drive(guard(alpha_max=alpha_max), wanted, discs((30, 0, 1)), 5)
    assert off_arc(places, *wanted) < 0.03
    v, w = results[-1].command
    assert max(v / ROBOT.v_max, v / ROBOT.v_min, abs(w) / ROBOT.w_max) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("wanted", "seen", "margin"),
    [
        ((1.0, 0.0), wall(-1 + 0.256j, 9 + 0.256j), 0.0),
        ((1.0, 0.0), wall(-1 + 0.29j, 9 + 0.29j), MARGIN),
        ((1.0, 0.0), scanned_line(0.3j, 1j), MARGIN),
        ((0.8, 0.8), wall(1.3 - 3j, 1.3 + 5j), MARGIN),  # straight on, it would hit
        ((0.8, 0.8), discs((0.0, 1.0, 0.7)), MARGIN),
        ((0.0, 1.0), wall(0.29 - 3j, 0.29 + 3j), MARGIN),
    ],
)
def test_a_free_arc_passes_unchanged(wanted, seen, margin):
    results = drive(guard(margin=margin), wanted, seen, 6)[1]
    alone = drive(guard(margin=margin), wanted, discs((30, 0, 1)), 6)[1]
    assert [result.command for result in results] == [result.command for result in alone]
    assert results[-1].command == wanted and not any(result.intervened for result in results)


def test_a_first_stop_keeps_to_the_arc_that_the_robot_is_on():
    places, results = drive(guard(), (0.8, 0.8), discs((0.0, 1.0, 0.719)), 2, moving=True)
    assert results[0].shielded and off_arc(places, 0.8, 0.8) < 0.01


@pytest.mark.parametrize("slant", [0.0, 0.5])
@pytest.mark.parametrize("scanned", [False, True])
def test_it_docks_smoothly_within_a_centimetre_of_its_margin(slant, scanned):
    normal = np.exp(1j * slant)
    seen = scanned_line(3.0, normal) if scanned else wall(3 - 4j * normal, 3 + 4j * normal)
    places, results = drive(guard(), (0.6, 0.0), seen, 14)
    gap = ((3.0 - places[-1]) / normal).real - ROBOT.radius
    assert MARGIN <= gap < MARGIN + 0.01 and off_arc(places, 0.6, 0.0) == 0.0
    speeds = np.array([result.command[0] for result in results])
    assert np.diff(speeds[speeds.argmax() :]).max() < 1e-3
    assert not any(result.shielded for result in results if result.command[0] > 0.05)
    assert len({result.gamma for result in results}) > 10


def test_a_safety_filter_scales_the_turn_with_the_speed_that_it_allows():
    safety = SafetyFilter.adaptive(ROBOT, keep_path=True)
    a, w = safety((0, 0, 0, 0.9), (0.0, 0.45), [(1.04, 0.28, 0.2)]).control
    assert a < 0.0 and w / (0.9 + a * DT) == pytest.approx(0.5)
    assert safety.manoeuvre is None


@pytest.mark.parametrize("batched", [False, True])
def test_the_wrappers_take_it(batched):
    layout = Layout([(3, 0.1, 0.4)], (0, 0), (8, 0))
    make, kinds = (gym.make_vec, wrappers.vector) if batched else (gym.make, wrappers)
    env = kinds.AdaptiveCBFFilter(make("DynamicUnicycle2D-v0", layout=layout), keep_path=True)
    env.reset(seed=0)
    for _ in range(200):
        env.step(np.array([[1.0, 0.0]] if batched else [1.0, 0.0]))
    x, y, heading, v = np.ravel(env.unwrapped.state)
    assert (y, heading) == (0.0, 0.0) and 2.28 < x < 2.31 and v < 0.01


def test_it_cannot_give_way():
    with pytest.raises(ValueError, match=r"give_way.*keep_path"):
        SafetyFilter.fixed(keep_path=True, give_way=True)


@pytest.mark.parametrize("then", [(0.3, 0.3), (0.4, -0.2)])
def test_it_takes_up_a_slower_arc_at_once(then):
    own, far = guard(), discs((30, 0, 1))
    own((1.0, 0.0), (1.0, 0.0), far(0j, 0.0))
    measured = own((1.0, 0.0), (1.0, 0.0), far(0j, 0.0)).command
    for _ in range(30):
        v, w = measured = own(then, measured, far(0j, 0.0)).command
        assert w / v == pytest.approx(then[1] / then[0])
    assert measured == pytest.approx(then)


def test_the_shield_alone_stops_it_on_the_arc():
    """A straight stop would be clear of this disc until it is too late."""
    own = VelocityFilter(ROBOT, gamma=1000.0, keep_path=True, margin=MARGIN)
    places, results = drive(own, (1.0, 1.0), discs((0.72, 1.26, 0.05)), 4, moving=True)
    assert np.abs(places - (0.72 + 1.26j)).min() > 0.3 and off_arc(places, 1.0, 1.0) < 0.01
    assert any(result.shielded for result in results) and results[-1].command[0] < 0.05
