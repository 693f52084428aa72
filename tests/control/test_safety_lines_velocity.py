"""What `VelocityFilter` and the node make of a base's commands and odometry, and the locks."""

import cmath
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
from stages import DT, ROBOT, sides

from dacbf_gym import Obstacles, Reason, SafetyFilter, VelocityFilter
from dacbf_gym.ros.logic import NodeLogic
from dacbf_gym.ros.settings import NodeSettings

each, approx, FAR = pytest.mark.parametrize, pytest.approx, [(-50.0, 0.0, 0.1)]


def cruising(v, w=0.0, calls=5, robot=ROBOT, **options):
    guard = VelocityFilter(robot, DT, gamma=1000.0, steer_assist=False, **options)
    for _ in range(calls):
        assert guard((v, w), (v, w), FAR).command == approx((v, w))
    return guard


def told(guard):
    """What the shield was last told of the base."""
    return guard._core._buffer.work.settings.tracking


def wall(x):
    return Obstacles(walls=[(x, -9, x, 9)])


@each(
    ("options", "age", "extra"),
    [
        ({}, 0.0, 0.0),
        ({}, 0.2, 0.2),
        ({"delay": 2}, 0.0, 0.2),
        ({"calls": 0}, 0.0, 0.01),  # the first reading may be off by 0.05 m/s, for two periods
        ({"calls": 0, "margin": 0.1}, 0.0, 0.11),
    ],
)
def test_a_command_passes_only_with_room_for_a_stop_after_it(options, age, extra):
    def speed(x):
        return cruising(1.0, **options)((1.0, 0.0), (1.0, 0.0), wall(x), age).command[0]

    assert sides(speed, 0.9501 + extra) == approx((0.9, 1.0))


def test_a_base_that_outruns_its_commands_is_planned_for_as_it_is():
    def shielded(x):
        guard = cruising(0.9, robot=replace(ROBOT, v_max=0.9))
        return guard((0.9, 0.0), (1.0, 0.0), wall(x)).shielded

    assert sides(shielded, 0.9501 + 0.1 * DT) == (True, False)
    assert cruising(0.9)((0.9, 0.0), (1.0, 0.0), wall(0.9)).command[0] == 0.0


@each("off", [-0.1, 0.1])
def test_a_reading_beyond_the_commands_blurs_two_periods(off):
    guard, errors = cruising(1.0), []
    for measured in (1.0 + off, 1.0, 1.0):
        guard((1.0, 0.0), (measured, 0.0), FAR, DT)
        errors.append(float(told(guard).position_error))
    assert errors == approx([0.005, 0.005, 0.0])


def test_any_command_that_may_have_been_acting_blurs_an_old_scan():
    guard, errors = cruising(0.5, delay=1), []
    for measured in (0.5, 0.5, 0.6, 0.6):
        guard((0.6, 0.0), (measured, 0.0), FAR, DT)
        errors.append(float(told(guard).position_error))
    assert errors == approx([0.0, 0.005, 0.005, 0.0])


def test_a_turn_blurs_an_old_scan():
    """The turn rate lay between 0.5 and 0.6, and the turn may have come at any time in the period."""
    guard = cruising(1.0, 0.5)
    guard((1.0, 0.5), (1.0, 0.6), FAR, DT)
    end = 0.1 * cmath.exp(0.0275j)
    assert guard._state[:3] == approx([end.real, end.imag, 0.055])
    assert (told(guard).heading_error, told(guard).age) == approx((0.005, DT))
    assert told(guard).position_error == approx(0.1 * (0.005 + 0.0275))


@each("calls", [0, 1])
def test_before_its_own_commands_act_the_base_may_have_done_anything(calls):
    guard = cruising(0.0, calls=calls, delay=1)
    guard((0.0, 0.0), (0.0, 0.0), FAR, 0.3)
    assert (told(guard).position_error, told(guard).heading_error) == approx((0.6 + 0.005, 0.3))


def test_a_scan_that_is_older_than_the_history_may_be_from_anywhere():
    guard = cruising(0.0, calls=130)
    guard((0.0, 0.0), (0.0, 0.0), FAR, 10.0)
    assert told(guard).position_error > 2.0 * 7.0


def test_the_turn_under_way_is_planned_with():
    guard = cruising(1.0, 0.5, delay=2)
    assert guard._core._buffer.work.queue[:4] == approx([0.0, 0.5, 0.0, 0.5])
    assert guard._core._buffer.work.memory.most_early == 2


def test_a_base_that_was_told_to_stop_at_once_may_still_be_slowing():
    guard = cruising(1.0)
    guard.stop((1.0, 0.0))
    guard((0.0, 0.0), (0.9, 0.0), FAR)
    assert (guard._state[3], told(guard).speed_error) == approx((0.9, 0.9))


def test_a_limited_turn_is_blurred_by_a_small_surplus_and_by_an_early_call():
    guard = cruising(1.0, 0.5, alpha_max=2.0)
    guard((1.0, 0.5), (1.0, 0.6), FAR)
    assert told(guard).heading_error == approx(0.1 * (DT + 0.6 / 2.0))
    guard = cruising(1.0, 0.5, alpha_max=2.0)
    guard((1.0, 0.5), (1.0, 0.5), FAR, elapsed=0.04)
    assert told(guard).heading_error == approx((0.5 + 0.2) * 0.06)
    assert guard._state[3] == approx(1.06)


def test_a_limited_turn_is_unwound_from_the_rate_that_the_base_has():
    def shielded(y):
        guard = cruising(1.0, 1.0, alpha_max=2.0)
        return guard((1.0, -1.0), (1.0, 1.0), Obstacles(walls=[(-9, y, 9, y)])).shielded

    assert shielded(0.35) and not shielded(0.45)


def test_only_a_reading_that_is_too_high_rules_out_a_delay():
    def after(*readings):
        guard = cruising(0.5, 0.5, delay=2)
        for wanted, measured in readings:
            guard((0.5, wanted), (0.5, measured), FAR)
        return guard._core._buffer.work.memory.most_early, told(guard).jitter

    assert after((0.4, 0.5), (0.4, 0.5)) == (1, 0.0)
    assert after((0.6, 0.5), (0.6, 0.5)) == (2, 0.0)
    assert after((0.4, 0.5), (0.4, 0.5), (0.6, 0.4), (0.6, 0.6)) == (2, DT)
    assert after((0.4, 0.5), (0.4, 0.5), (0.4, -0.9))[0] == 2


@each(
    ("axis", "sign", "reason"),
    [
        (0, 1, Reason.TOO_FAST),
        (0, -1, Reason.TOO_SLOW),
        (1, 1, Reason.TOO_FAST),
        (1, -1, Reason.TOO_SLOW),
    ],
)
def test_odometry_that_strays_withdraws_the_promise(axis, sign, reason):
    """Beyond the jitter, the speed may be off by one step of throttle, the turn by a tenth of its limit."""

    def why(off):
        measured = [0.5, 0.5]
        measured[axis] += sign * off
        return cruising(0.5, 0.5)((0.5, 0.5), measured, FAR).reason

    assert sides(why, 0.15) == (None, reason)


def test_the_promise_returns_after_the_time_of_a_full_stop():
    guard = cruising(0.0)
    guard((0.0, 0.0), (0.0, 0.5), FAR)
    promised = [guard((0.0, 0.0), (0.0, 0.0), FAR).guaranteed for _ in range(22)]
    assert not any(promised[:20]) and promised[21]


def test_old_odometry_prolongs_the_engaging():
    def reasons(age):
        guard, rows = cruising(0.0, calls=0, delay=1), [(-1.0, 0.0, 0.1)]
        return [guard((0, 0), (0, 0), rows, measured_age=age).reason for _ in range(4)]

    assert reasons(0.0) == [Reason.ENGAGING] + [None] * 3
    assert reasons(0.2) == [Reason.ENGAGING] * 3 + [None]


def test_a_late_call_makes_the_promise_begin_anew():
    def reason(elapsed):
        guard = cruising(0.0, margin=0.1)
        guard((0.0, 0.0), (0.0, 0.0), wall(0.35))
        guard._core._buffer.work.memory.promised = 1.0
        return guard((0.0, 0.0), (0.0, 0.0), wall(0.35), elapsed=elapsed).reason

    assert sides(reason, 0.15) == (None, Reason.INSIDE_MARGIN)


def test_a_late_call_gets_no_more_speed_than_the_shield_has_checked():
    assert cruising(0.5)((2.0, 0.0), (0.5, 0.0), FAR, elapsed=0.3).command[0] == approx(0.6)


def test_among_people_a_base_that_lags_is_not_slowed_sooner_than_planned():
    assert cruising(1.0)((0.0, 0.0), (0.5, 0.0), FAR).command[0] == approx(0.4)
    guard = cruising(1.0, velocity_error=0.1)
    assert guard((0.0, 0.0), (0.5, 0.0), FAR).command[0] == approx(0.9)


@each("kind", ["safety", "velocity"])
def test_a_second_thread_waits_its_turn(kind):
    safety = cruising(0.0) if kind == "velocity" else SafetyFilter.fixed(ROBOT, 1000.0, DT)
    calls = [lambda: safety((0, 0) if kind == "velocity" else (0, 0, 0, 0), (0, 0), FAR)]
    calls += [safety.reset]
    if kind == "safety":
        calls += [lambda: safety.why_not((0, 0, 0, 0), FAR)]
    for call in calls:
        call()
        thread = threading.Thread(target=call)
        with safety._lock:
            thread.start()
            thread.join(0.05)
            assert thread.is_alive()
        thread.join()


@each(
    ("readings", "w", "refused"),
    [
        ([0.29], 0.0, False),
        ([-0.31], 0.0, True),
        ([0.11] * 2, 0.0, False),
        ([0.11] * 3, 0.0, True),
        ([0.11, 0.11, 0.0, 0.11], 0.0, False),
        ([0.34] * 9, -1.0, False),
        ([0.36] * 6, -1.0, True),
    ],
)
def test_the_node_refuses_odometry_that_moves_sideways(readings, w, refused):
    """Readings in a row may add up to six times 0.05 m/s and what a turn gives at the rim."""
    logic, of = NodeLogic(NodeSettings(gamma=1000.0)), SimpleNamespace
    for y in readings:
        twist = of(linear=of(x=0.0, y=y, z=0.0), angular=of(x=0.0, y=0.0, z=w))
        logic.odometry.take(of(twist=of(twist=twist)), 1.0)
    assert ("sideways" in (logic.odometry.fault or "")) == refused
