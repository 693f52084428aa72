"""What surrounds the shield: the pipeline, a base's history and commands, the locks and the border.

The numbers are those of `stages`: a stop from 1 m/s takes 0.55 m, and the body 0.3001 m more.
"""

import cmath
import math
import threading
from dataclasses import replace

import numpy as np
import pytest
from stages import DT, ROBOT, sides

from dacbf_gym import Obstacles, Reason, SafetyFilter, Scan, VelocityFilter
from dacbf_gym.control.reasons import CODES
from dacbf_gym.geometry import free_space
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.geometry.shapes import RETURN, Shape, as_shapes

each, approx = pytest.mark.parametrize, pytest.approx
FAR, MOVING = np.array([(-50.0, 0.0, 0.1)]), np.array((0.0, 0.0, 0.0, 1.0))
REVERSING = replace(ROBOT, v_min=-2.0)


class Solved(SafetyFilter):
    """Its step runs in three parts, with Python in between."""

    def _solve(self, pose, near, rows, target, box):
        if target[1] > 0.5:
            raise KeyboardInterrupt
        return *target, True


def cruising(v, w=0.0, calls=5, robot=ROBOT, **options):
    guard = VelocityFilter(robot, DT, gamma=1000.0, steer_assist=False, **options)
    for _ in range(calls):
        assert guard((v, w), (v, w), FAR).command == approx((v, w))
    return guard


def work(guard):
    return guard._core._buffer.work


def wall(x):
    return Obstacles(walls=[(x, -9, x, 9)])


def test_the_call_that_gives_up_the_planned_stop_promises_nothing():
    result = cruising(0.9, 1.0, velocity_error=0.1)((0.9, 1.0), (1.0, 1.0), wall(0.9))
    assert result.command[0] == 0.0 and result.reason is Reason.TOO_FAST and not result.guaranteed


def assert_brakes(safety):
    left = safety._buffer.work.decision
    assert (left.a, left.w, left.guaranteed, left.reason) == (-1.0, 0.0, 0.0, CODES.UNFINISHED)


@each(
    ("state", "asked", "rows"),
    [
        (MOVING * (math.nan, 1, 1, 1), (1.0, 0.0), FAR),
        (MOVING, (math.nan, 0.0), FAR),
        (MOVING, (1.0, math.inf), FAR),
        (MOVING, (1.0, 0.0), -FAR),
        (MOVING, (1.0, 0.0), FAR.repeat(100, axis=0)),  # more than its scratch holds
    ],
)
def test_a_step_that_is_refused_brakes_and_leaves_the_memory_alone(state, asked, rows):
    safety = SafetyFilter.fixed(ROBOT, 1000.0, DT)
    assert safety(MOVING, (1.0, 0.2), FAR).guaranteed
    before = safety._buffer.lasting.tolist()
    safety._stepper.run(safety._buffer.flat, state, asked, rows, UNINDEXED)
    assert_brakes(safety)
    assert safety._buffer.lasting.tolist() == before


def test_a_step_that_is_interrupted_leaves_a_brake_behind():
    safety = Solved.fixed(ROBOT, 1000.0, DT)
    assert safety(MOVING, (1.0, 0.2), FAR).guaranteed
    with pytest.raises(KeyboardInterrupt):
        safety(MOVING, (1.0, 1.0), FAR)
    assert_brakes(safety)


@each("kind", [SafetyFilter, Solved])
def test_a_delayed_robot_is_forecast_from_what_was_sent_and_not_from_what_was_asked(kind):
    safety, x, v, under_way = kind.fixed(ROBOT, 1000.0, DT, delay=1, steer_assist=False), 0, 1, 0
    for _ in range(18):
        result = safety((x, 0.0, 0.0, v), (1.0, 0.0), [(2.0, 0.0, 0.2)])
        assert result.guaranteed
        x, v, under_way = x + v * DT, max(v + under_way * DT, 0.0), result.control[0]
    assert 1.4 < x < 1.5


def test_a_faster_command_that_is_under_way_needs_its_room():
    """One period at 0.9 m/s and one at 1 m/s come before the stop."""

    def speed(x):
        guard = cruising(0.9, delay=1)
        guard((1.0, 0.0), (0.9, 0.0), FAR)
        return guard((1.0, 0.0), (0.9, 0.0), wall(x)).command[0]

    assert sides(speed, 0.09 + 0.1 + 0.8501) == approx((0.9, 1.0))


@each("sign", [1, -1])
def test_a_command_that_drops_after_a_late_call_slows_the_base_by_no_more_than_it_can(sign):
    guard = cruising(sign * 1.0, robot=REVERSING, delay=1)
    assert guard((0.0, 0.0), (sign, 0.0), FAR, elapsed=0.3).command[0] == approx(sign * 0.7)
    guard((0.0, 0.0), (sign, 0.0), FAR)
    assert (guard._state[3], work(guard).queue[0]) == approx((sign, -sign * ROBOT.a_max))


def test_a_first_reading_within_the_jitter_may_be_real_but_starts_no_ramp():
    guard = cruising(0.0, calls=0)
    assert guard((2.0, 0.0), (0.04, 0.0), FAR).command[0] == approx(ROBOT.a_max * DT)
    assert guard._state[3] == approx(0.04)


@each("measured", [0.0, 0.9])
def test_after_a_stop_from_outside_the_base_may_stand_or_brake(measured):
    """Whatever the odometry says: it may have stood at once, or taken a period to reach 0.9 m/s."""
    guard = cruising(1.0)
    guard.stop((1.0, 0.0))
    assert guard((0.0, 0.0), (measured, 0.0), FAR, DT).reason is None
    x, error = guard._state[0], work(guard).settings.tracking.position_error
    assert (x - error, x + error, guard._state[3]) == approx((0.0, 0.1, 0.9))


def test_after_a_stop_from_outside_the_commands_ramp_up_from_rest():
    guard = cruising(1.0, 1.0, alpha_max=2.0)
    guard.stop((1.0, 1.0))
    assert guard((1.0, 1.0), (0.9, 0.8), FAR).command == approx((0.1, 0.2))


def test_after_a_stop_from_outside_a_limited_turn_may_end_at_once_or_unwind():
    """Unwinding from 0.8 rad/s at 2 rad/s² adds 0.16 rad."""
    guard = cruising(0.0, 1.0, alpha_max=2.0)
    guard.stop((0.0, 1.0))
    guard((0.0, 0.0), (0.0, 0.8), FAR)
    assert work(guard).settings.tracking.heading_error >= 0.16


def test_an_old_reading_is_held_to_the_commands_of_its_own_time():
    def reason(measured):
        guard = cruising(0.5)
        for v in (0.5, 0.6, 0.7, 0.8, 0.9):
            guard((2.0, 0.0), (v, 0.0), FAR)
        return guard((1.0, 0.0), (measured, 0.0), FAR, measured_age=0.5).reason

    assert (reason(0.5), reason(1.0)) == (None, Reason.TOO_FAST)


def test_what_was_sent_before_the_first_call_says_nothing_about_the_delay():
    """The base always follows two periods late. Its first change of turn was someone else's."""
    guard = cruising(0.0, calls=0, delay=2)
    for wanted, measured in ((0.6, 0.5), (0.4, 0.6), (0.4, 0.6), (0.4, 0.6), (0.4, 0.4)):
        guard((0.0, wanted), (0.0, measured), FAR)
    assert (work(guard).memory.most_early, work(guard).settings.tracking.jitter) == (0, 0.0)


def test_a_base_that_turns_faster_than_told_does_so_with_the_commands_under_way_too():
    guard = cruising(1.0, 0.5, alpha_max=2.0, delay=2)
    guard((1.0, 0.5), (1.0, 0.6), FAR)
    assert work(guard).queue[:4] == approx([0.0, 0.6, 0.0, 0.6])


@each("sign", [1, -1])
def test_a_base_that_outruns_its_commands_may_pass_its_top_speed_by_as_much(sign):
    """It is told 0.8 m/s and does 0.9, so at 0.9 it will do 1. The surplus blurs a period."""

    def shielded(x):
        guard = cruising(sign * 0.8, robot=replace(ROBOT, v_min=-0.9, v_max=0.9))
        return guard((sign * 0.9, 0.0), (sign * 0.9, 0.0), wall(sign * x)).shielded

    assert sides(shielded, 0.09 + 0.8501 + 0.1 * DT) == (True, False)


def test_an_old_scan_is_outlined_as_far_as_a_base_that_ran_away_may_have_come():
    """It has gone 1.9 to 2 m since, at five times its top speed, so its rim may be at the wall."""
    guard = cruising(0.2, robot=replace(ROBOT, v_max=0.2))
    for _ in range(20):
        guard((0.2, 0.0), (1.0, 0.0), FAR)
    guard((0.2, 0.0), (0.2, 0.0), Scan(np.full(60, 2.3), -math.pi, math.tau / 60, 0.1, 9.0), 2.0)
    shapes = as_shapes(guard._outlined[2])
    assert shapes["x"][shapes["kind"] == RETURN].max(initial=0.0) == approx(2.3)


def test_in_a_limited_turn_a_base_that_lags_is_not_slowed_sooner_than_planned():
    """It would leave the curve that was checked for a tighter one."""
    guard = cruising(1.0, 1.0, alpha_max=2.0)
    assert guard((0.0, 1.0), (0.5, 1.0), FAR).command[0] == approx(0.9)


def test_a_turn_that_the_shield_refuses_is_not_sent():
    """The wall is 1 cm from the robot's side, and a full turn would swing its stop 4 cm that way."""
    result = cruising(1.0)((1.0, 1.0), (1.0, 0.0), Obstacles(walls=[(-9, 0.31, 9, 0.31)]))
    assert result.guaranteed and 0.45 * math.sin(result.command[1] * DT) < 0.01


@each(
    ("commanded", "x", "sent"),
    [
        (0.9, 0.93, 0.0),  # 0.1 m/s too fast: a ramp may never slow it
        (0.97, 0.93, 0.87),  # within the jitter, and with room for a stop
        (0.97, 0.8, 0.0),  # and with none
    ],
)
def test_a_base_that_is_too_fast_for_a_ramp_is_told_to_stand(commanded, x, sent):
    assert cruising(commanded)((commanded, 0.0), (1.0, 0.0), wall(x)).command[0] == approx(sent)


def test_a_base_that_had_to_be_told_to_stand_loses_the_promise():
    guard = cruising(0.9)
    guard((0.9, 0.0), (1.0, 0.0), wall(0.93))
    assert guard((0.0, 0.0), (0.0, 0.0), FAR).reason is Reason.TOO_FAST


@each("name", ["gains", "stop", "outline"])
def test_a_second_thread_waits_to_ask_or_to_stop(name):
    owner = SafetyFilter.fixed(ROBOT, 1000.0, DT) if name == "gains" else cruising(0.0)
    scan = Scan(np.full(12, 5.0), -math.pi, math.tau / 12, 0.1, 9.0)
    given = {"gains": (MOVING, FAR), "stop": ((0.0, 0.0),), "outline": (scan,)}[name]
    getattr(owner, name)(*given)
    thread = threading.Thread(target=getattr(owner, name), args=given)
    with owner._lock:
        thread.start()
        thread.join(0.05)
        assert thread.is_alive()
    thread.join()


def border(ranges, mount=0j, reach=99.0, aside=99.0, behind=99.0):
    """The two ends of each piece, for a lidar that sweeps the full circle. A return has no length."""
    step = math.tau / len(ranges)
    lidar = {"range_min": 0.1, "range_max": 9.0, "mount_x": mount.real, "mount_y": mount.imag}
    optics = free_space.Optics.of(step=step, reach=reach, aside=aside, behind=behind, **lidar)[0]
    beams = free_space.new_beams(np.arange(len(ranges)) * step, mount, 0.3)
    free_space.bridge_dropped(optics, beams, free_space.read_beams(optics, np.array(ranges), beams))
    out = Shape.zeros(2 * len(ranges))
    out = out[: free_space.write_border(optics, beams, out, 0)]
    middles, halves = out["x"] + 1j * out["y"], out["half_x"] + 1j * out["half_y"]
    return list(zip(middles - halves, middles + halves, strict=True))


ROUND, JAGGED = [2.0] * 24, ([1.0] * 2 + [4.0] * 4) * 4
CORNER = 2.0 * (1.0 - math.tau / 24)  # the range of the round border's corners


@each(
    ("ranges", "mount", "field"),
    [
        (ROUND, cmath.rect(0.25, 1.0), (CORNER - 0.2, 99.0, 99.0)),
        (ROUND, 0j, (CORNER * 0.995, 99.0, 99.0)),  # only the middles of the pieces are in reach
        (JAGGED, 0j, (1.5, 99.0, 99.0)),
        (JAGGED, 0j, (99.0, 1.5, 99.0)),
        (JAGGED, 0j, (99.0, 99.0, 1.5)),
    ],
)
def test_all_of_the_border_that_a_plan_can_reach_is_kept(ranges, mount, field):
    def matters(start, end):
        points, (reach, aside, behind) = np.linspace(start, end, 101), field
        return any((abs(points) <= reach) & (abs(points.imag) <= aside) & (points.real >= -behind))

    needed = {piece for piece in border(ranges, mount) if matters(*piece)}
    assert needed and needed <= set(border(ranges, mount, *field))


def test_the_border_is_closed_wherever_it_leaves_the_rim():
    """Even beside something that is too near to measure."""
    pieces = [(a, b) for a, b in border([5.0] * 20 + [-math.inf] * 5 + [5.0] * 35) if a != b]
    starts, ends = ([p for p in side if abs(p) > 0.301] for side in zip(*pieces, strict=True))
    assert len(ends) == 60 - 5 - 2  # the blind beams and their two neighbours end on the rim
    assert all(min(abs(end - start) for start in starts) < 1e-9 for end in ends)
    assert len(starts) == len(ends)
