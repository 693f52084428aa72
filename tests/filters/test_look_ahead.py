"""The look-ahead: what it leaves alone, what it finds, and the geometry that it rests on."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stages import Stages
from support import make, rollout

from dacbf_gym import Layout, Obstacles, Robot, SafetyFilter, VelocityFilter
from dacbf_gym.control.drive import Path, Waypoint
from dacbf_gym.geometry.shapes import MOVER, WALL
from dacbf_gym.layouts.catalogue import draw_layout, resolve_layout
from dacbf_gym.learning.driving import Courses, drive, seekers_free_time
from dacbf_gym.wrappers import AdaptiveCBFFilter

STATE, AHEAD = (0, 0, 0, 0.9), [(3.0, 0.05, 0.4)]
f = st.floats


def idle(robot=None, **options):
    """Its barrier hardly acts, so what steers is the look-ahead."""
    return SafetyFilter.fixed(robot, 20.0, **options)


def courses(name, count=60):
    source = resolve_layout(name)
    return Courses.of([draw_layout(source, np.random.default_rng([8, i])) for i in range(count)])


@pytest.mark.parametrize(
    ("asked", "seen"),
    [
        ((0.2, 0.0), [(2.0, 0.85, 0.4), (2.0, -0.85, 0.4)]),
        ((0.2, 0.0), Obstacles(walls=[(-1, 0.45, 9, 0.45)])),
        ((0.0, 0.4), [(3.4, 0.7, 0.3)]),  # it turns off before the disc
        ((-0.5, 0.0), AHEAD),
        ((0.2, 0.0), [(3.0, 0.0, 0.3, 1.5, 0.0)]),  # who walks away
    ],
)
def test_a_request_whose_own_path_is_free_or_that_brakes_passes_untouched(asked, seen):
    safety = idle()
    result = safety(STATE, asked, seen)
    assert tuple(result.control) == asked and safety.manoeuvre is None and not result.intervened


@pytest.mark.parametrize("gear", [1, -1])
def test_the_manoeuvre_that_it_shows_leads_round_the_disc(gear):
    safety, centre = idle(Robot(v_min=-1.0)), (gear * 3.0, 0.05)
    result = safety((0, 0, 0, gear * 0.9), (gear * 0.1, 0.0), [(*centre, 0.4)])
    way = safety.manoeuvre
    assert result.control[1] * gear < 0.0 and result.intervened and not result.shielded
    assert tuple(way[0]) == (0, 0) and way[-1, 0] * gear > 3.0
    points = np.vstack([np.linspace(a, b) for a, b in itertools.pairwise(way)])
    assert np.hypot(*(points - centre).T).min() > 0.7
    safety.reset()
    assert safety.manoeuvre is None


def test_steer_assist_turns_it_off():
    assert not idle(steer_assist=False)(STATE, (0.1, 0.0), AHEAD).intervened


def test_it_drives_round_a_gap_that_is_too_narrow():
    course = Courses.of([Layout([(5, 0.5, 0.15), (5, -0.3, 0.15)], (0, 0), (12, 0))])
    assert drive(SafetyFilter.adaptive(), course, 16.0)["success"][0]
    assert not drive(SafetyFilter.adaptive(steer_assist=False), course, 30.0)["success"][0]


@pytest.mark.parametrize(
    ("name", "least"), [("forest", 0.88), ("narrow-gap", 0.98), ("warehouse", 0.93)]
)
def test_a_goal_seeker_gets_through(name, least):
    ends = drive(SafetyFilter.adaptive(), courses(name), 60.0)
    assert ends["success"].mean() >= least and not ends["collision"].any()


def test_it_loses_little_time_and_keeps_to_a_manoeuvre():
    ends = drive(SafetyFilter.adaptive(), courses("random-16"), 40.0)
    road = resolve_layout("random-16")(np.random.default_rng(0))
    assert ends["time"].mean() - seekers_free_time(Robot(), 0.05, road) < 0.7
    assert ends["dither"].sum() / (ends["time"].sum() / 0.05) < 0.045


def test_a_berth_widens_the_way_round_a_disc_but_closes_no_door():
    disc = Courses.of([Layout([(5, 0.1, 0.4)], (0, 0), (12, 0))])
    gaps = [drive(idle(berth=berth), disc, 20.0)["gap"][0] for berth in (0.0, 0.1, 0.4)]
    assert gaps[0] < 0.05 < gaps[1] < 0.2 < gaps[2]
    walls = [(5, 0.35, 5, 9), (5, -0.35, 5, -9)]
    door = Courses.of([Layout([], (0, 0), (12, 0), walls=walls)])
    assert all(drive(idle(berth=berth), door, 16.0)["success"][0] for berth in (0.4, 1.0))
    assert not drive(idle(margin=0.4), door, 16.0)["success"][0]


def test_someone_who_is_steered_round_gets_bolder_gains():
    """In their frame it is the same encounter as with a fixed disc."""
    state, walker, fixed = (0, 0, 0, 0.3), (2.8, 0.3, 0.25, -0.4, 0), (2.8, 0.3, 0.25)
    usual = SafetyFilter.adaptive().gains((0, 0, 0, 0.7), [fixed])
    assert SafetyFilter.adaptive(steer_assist=False).gains(state, [walker]) == pytest.approx(usual)
    assert math.prod(SafetyFilter.adaptive().gains(state, [walker])[0] / usual[0]) > 1.2


@given(f(0.9, 3), f(-1.5, 1.5), f(-0.5, 0.5), f(-1, 1), f(0.1, 4), st.booleans())
def test_an_approach_agrees_with_dense_samples(x, y, p, q, length, moves):
    stages = Stages()
    row = (x, y, 0.1, p, q, 0, 0, MOVER) if moves else (x, y, 0, 0, 0, p, q, WALL)
    near = stages.look([row])[1][0]
    path = Path(0.0, 0.0, 0.0, 0.0, 1.0, 0.0, length, 0.0, 0.0, 0.0)
    gap, share = stages.body.approach(near, path, 0.0, 2.0, 0.0, 0.5)
    shares = np.linspace(0, 1, 801)
    spread = 2.0 * shares[:, None] if moves else np.linspace(-1, 1, 801)
    core = complex(x, y) + spread * complex(p, q)
    gaps = np.abs(core - length * shares[:, None]).min(axis=1) - 0.3 - row[2]
    if gap == math.inf:
        assert gaps.min() > 0.495 or gaps.argmin() == 0
    else:
        assert gap == pytest.approx(gaps.min(), abs=5e-3)
        if gap < -5e-3:
            assert share == pytest.approx(shares[np.argmax(gaps < 0)], abs=5e-3)


@given(f(0, 2), f(0, 2), f(-2, 2))
def test_legs_follow_the_model(start, speed, course):
    drive, at = Stages().drive, Waypoint(0.0, 0.0, 0.0, 0.0, start, 0.0, 0.0)
    while at.time < 3.0:
        at = drive.leg(at, 1.0, course, speed, math.inf, 3.0)[1]
    time = np.linspace(0, 3, 3001)
    speeds, courses = start + np.clip(speed - start, -time, time), np.clip(course, -time, time)
    end = np.trapezoid(speeds * np.exp(1j * courses), time)
    assert abs(complex(at.x, at.y) - end) < 0.1
    assert (at.course, at.speed) == pytest.approx((course, speed), abs=1e-2)


def test_a_velocity_filter_looks_ahead_at_the_wanted_speed_and_not_at_its_ramp():
    def steers(speed):
        guard = VelocityFilter(gamma=20.0)
        return guard((speed, 0.0), (0.2, 0.0), AHEAD).command[1] != 0.0

    assert steers(1.0) and not steers(0.3)


def test_it_costs_a_planner_next_to_no_time():
    def steps(**options):
        env = AdaptiveCBFFilter(make(), **options)
        return sum(len(rollout(env, "planner", seed)[1]) for seed in range(12))

    assert steps() < 1.004 * steps(steer_assist=False)
