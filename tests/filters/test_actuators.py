"""Delays that are only bounded, commands from before, old scans and odometry that lies."""

import cmath
import copy
import math

import numpy as np
import pytest

from dacbf_gym import Reason, Robot, SafetyFilter, Scan, VelocityFilter
from dacbf_gym.filters.tracking import motion_in, open_history

DT, HALF = 0.05, 1.5
ROBOT = Robot(radius=0.22, a_max=0.8, w_max=4.0, v_max=0.7)
ANGLES = np.radians(np.arange(-180, 180, 2))


def scan_of_room(place, heading):
    rays = np.exp(1j * (heading + ANGLES)) + 1e-12 + 1e-12j
    across = (np.sign(rays.real) * HALF - place.real) / rays.real
    along = (np.sign(rays.imag) * HALF - place.imag) / rays.imag
    return Scan(np.minimum(across, along), ANGLES[0], math.radians(2), 0.05, 12.0)


def drive(guard, seed=0, delay=0, age=0, odometry=1.0, place=0j, speed=0.0, queued=None, steps=250):
    """The model base, driven in swerves at the walls of a square room. `odometry` scales its readings.

    Returns the least gap since the first promise, the way that it made, and each step's reason.
    """
    rng, velocity = np.random.default_rng(seed), isinstance(guard, VelocityFilter)
    queue = [queued or (speed * velocity, 0.0)] * delay
    heading, v, w, turn, way, least, scans, reasons = 0.0, speed, 0.0, 0.0, 0.0, math.inf, [], []
    for step in range(steps):
        turn = rng.choice([0, 0, -4, 4]) if seed and rng.random() < 0.15 else turn
        scans.append(scan_of_room(place, heading))
        if velocity:
            old = min(age, step)
            result = guard((0.7, turn), (odometry * v, odometry * w), scans[-1 - old], old * DT)
        else:
            result = guard((place.real, place.imag, heading, v), (0.8, turn), scans[-1])
        queue.append(result.command if velocity else result.control)
        place, way = place + cmath.rect(v * DT, heading), way + v * DT
        first, w = queue.pop(0)
        v, heading = first if velocity else min(max(v + first * DT, 0), 0.7), heading + w * DT
        reasons.append(result.reason)
        if None in reasons:
            least = min(least, HALF - max(abs(place.real), abs(place.imag)) - ROBOT.radius)
    return least, way, reasons


def new(kind, **options):
    return kind(ROBOT, gamma=1000.0, steer_assist=False, **options)


KINDS = pytest.mark.parametrize("kind", [SafetyFilter.fixed, VelocityFilter])


@KINDS
@pytest.mark.parametrize("delay", [0, 2, 4])
def test_the_promise_holds_for_any_delay_up_to_the_bound(kind, delay):
    least, ways, reasons = zip(
        *(drive(new(kind, delay=4), s, delay) for s in range(8)), strict=True
    )
    assert 0 < min(least) < 0.02 and np.median(ways) > 1.5
    assert {reason for each in reasons for reason in each} == {None}


@pytest.mark.parametrize("delay", [0, 1, 5])
def test_a_safety_filter_finds_the_delay(delay):
    drive(safety := new(SafetyFilter.fixed, delay=5), 3, delay, steps=40)
    assert (
        safety._buffer.work.memory.least_early == safety._buffer.work.memory.most_early == 5 - delay
    )


@KINDS
@pytest.mark.parametrize("gap", [0.002, 0.02, 0.06])
def test_nothing_is_promised_near_a_wall_while_throttle_from_before_may_be_queued(kind, gap):
    start = complex(HALF - ROBOT.radius - gap)
    least, _, reasons = drive(new(kind, delay=4), 0, 4, place=start, queued=(0.7, 0.0), steps=30)
    assert least > 0 and reasons[0] is not None
    reasons = drive(new(kind, delay=4), 0, 4, place=-start, steps=30)[2]
    assert None not in reasons[:4] and reasons[5:] == [None] * 25
    assert gap < 0.01 or "from before" in reasons[0]


@pytest.mark.parametrize("delay", [0, 2])
def test_a_first_speed_within_the_jitter_may_be_real(delay):
    start = complex(HALF - ROBOT.radius - 0.0019)
    assert drive(new(VelocityFilter, delay=delay), 0, delay, place=start, speed=0.04)[0] > 0


@pytest.mark.parametrize("age", [2, 6])
def test_moving_an_old_scan_along_takes_no_margin(age):
    runs = [drive(new(VelocityFilter, delay=2), seed, 2, age) for seed in range(10)]
    assert 0 < min(run[0] for run in runs) < 0.02 and np.median([run[1] for run in runs]) > 1


@pytest.mark.parametrize("scale", [0.0, 0.3, -1.0])
def test_odometry_that_is_far_too_slow_is_named_and_does_no_harm(scale):
    for seed in range(4):
        least, way, reasons = drive(new(VelocityFilter, delay=2), seed, 2, 5, scale)
        assert least > 0 and way > 0.5
        assert ("faster than its commands" if scale < 0 else "less motion") in reasons[20]


@pytest.mark.parametrize("arcs", [False, True])
def test_the_motion_since_a_scan_is_within_its_bounds(arcs):
    """Against the poses of a base that is integrated here, over more calls than are kept."""
    guard, rng = VelocityFilter(ROBOT, gamma=1.0, delay=1), np.random.default_rng(0)
    poses, v, w, queue, shares = [(0j, 0.0)], 0.0, 0.0, [(0.0, 0.0)], []
    for step in range(400):
        queue.append(guard((math.sin(step / 9), rng.choice([-4, 0, 1])), (v, w), []).command)
        if step > 10:
            (then, facing), (place, heading) = poses[-7], poses[-1]
            x, y, turned, *errors = motion_in(open_history(guard._head, guard._calls), 6 * DT, DT)
            off = abs(complex(x, y) - (place - then) * cmath.rect(1, -facing))
            shares.append(np.divide((off, abs(turned - heading + facing)), np.add(errors, 1e-12)))
        (place, heading), (after, w) = poses[-1], queue.pop(0)
        speed, course = ((v + after) / 2, heading + w * DT / 2) if arcs else (v, heading)
        poses.append((place + cmath.rect(speed * DT, course), heading + w * DT))
        v = after
    assert (np.max(shares, axis=0) <= 1 + 1e-9).all() and (np.max(shares, axis=0) > 0.3).all()
    assert guard._head[0] < 200


@pytest.mark.parametrize("kind", ["fractional", "varying", "too long"])
def test_a_safety_filter_withdraws_its_promise_if_no_constant_delay_fits(kind):
    safety, sent, heading, v = new(SafetyFilter.fixed, delay=3), [np.zeros(2)] * 6, 0.0, 0.0
    reasons = []
    for step in range(40):
        result = safety((0, 0, heading, v), (0.3, math.sin(step)), [])
        sent.append(result.control)
        delay = {"fractional": 1, "varying": 1 + step // 10 % 2, "too long": 5}[kind]
        a, w = (
            (sent[-1 - delay] + sent[-2 - delay]) / 2 if kind == "fractional" else sent[-1 - delay]
        )
        heading, v, reasons = heading + w * DT, v + a * DT, [*reasons, result.reason]
    assert reasons[0] is None and set(reasons[12:]) == {Reason.UNEXPLAINED}
    safety.reset()
    assert safety((0, 0, 0, 0), (0, 0), []).guaranteed


def test_a_healthy_base_that_lags_keeps_its_promise_under_leaps_of_the_turn_rate():
    guard, rng = VelocityFilter(gamma=2.0, delay=2, margin=0.02), np.random.default_rng(0)
    velocity, share = np.zeros(2), 1 - math.exp(-DT / 0.15)
    for turn in rng.choice([-0.5, 0.0, 0.5], 30).repeat(15):
        result = guard((0.8, turn), velocity + rng.uniform(-0.02, 0.02, 2), [])
        velocity += share * (result.command - velocity)
        assert result.guaranteed


def test_one_correction_of_the_heading_does_not_end_the_promise_for_good():
    for steering in (0.0, 0.3):
        safety, sent, heading, reasons = new(SafetyFilter.fixed, delay=1), [0.0], 0.0, []
        for step in range(60):
            result = safety((0, 0, heading, 0), (0, steering * math.sin(step)), [(70.0, 0.0, 1.0)])
            sent.append(result.control[1])
            heading += sent[-2] * DT + 0.01 * (step == 10)
            reasons.append(result.reason)
        assert reasons[-1] is None and (Reason.UNEXPLAINED in reasons) == bool(steering)


def test_a_copy_distrusts_the_odometry_as_its_original_does():
    guard = new(VelocityFilter)
    guard((0, 0), (0, 0), []), guard((0, 0), (0.6, 0), [])
    for each in (copy.deepcopy(guard), guard):
        assert each((0, 0), (0, 0), []).reason is Reason.TOO_FAST


def test_nothing_is_promised_of_a_first_step_in_which_a_creeping_robot_may_be_run_into():
    def reason(gap):
        return new(VelocityFilter)((0, 0), (0, 0), [(0.0, 0.32 + gap, 0.1, 0.0, -1.0)]).reason

    assert reason(0.04) is Reason.MAY_BE_REACHED and reason(0.2) is None
