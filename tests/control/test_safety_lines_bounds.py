"""What the shield holds ready, and that its shortcuts leave out nothing which can matter."""

import math

import numpy as np
import pytest
from stages import DT, RIGID, ROBOT, Stages, end_of_stop, mover, point, side, sides, wall

from dacbf_gym import Reason, SafetyFilter
from dacbf_gym.control import escapes
from dacbf_gym.control.drive import Path
from dacbf_gym.control.footprint import Disc
from dacbf_gym.control.forecast import forecast, stopping_time
from dacbf_gym.control.polygon import polygon_of
from dacbf_gym.control.promise import held_blocker
from dacbf_gym.control.reasons import CODES
from dacbf_gym.control.stops import is_a_stand, is_safe
from dacbf_gym.control.straying import watch
from dacbf_gym.geometry.polygon import outline_of
from dacbf_gym.geometry.shapes import DARK, FRONTIER

each, CREEP = pytest.mark.parametrize, -1e-9  # m/s: it counts as moving, and gets nowhere
NEEDED = 0.1 + 0.55 + 0.3 + 1e-4  # one more step, the stop, the radius, and rounding


def test_a_swerve_that_has_begun_is_the_stop_that_goes_on():
    """Straight braking would graze the person on the left, and a left turn the wall."""
    stages = Stages(velocity_error=0.01, withdrawn=CODES.OFF_MODEL)
    rows = [mover(0.55, 0.3), side(0.305)]
    begun, _ = stages.step(rows, (1.0, 1.0))
    held = stages.memory.escape
    assert begun[0] == -1.0 and held < 0.0
    assert stages.step(rows, (math.nan, 0.0))[0] == (-1.0, held)


@each(
    ("strict", "speed", "kept"),
    [(1.0, 0.0, True), (1.0, 0.09, True), (1.0, 0.11, False), (0.0, 0.0, False)],
)
def test_a_strict_shield_takes_no_new_stop_into_someone_who_may_be_standing(strict, speed, kept):
    """Every stop hits. No escape turns at 0.25 rad/s but the one that is held ready."""
    stages = Stages(velocity_error=0.1, ever_promised=strict, escape=0.25)
    assert (stages.step([mover(0.7, vx=-speed)])[0] == (-1.0, 0.25)) == kept


@each(("strict", "x", "kept"), [(1.0, 1.4, True), (1.0, 1.2, False), (0.0, 1.4, False)])
def test_without_a_promise_a_strict_shield_keeps_its_escape_while_that_may_be_safe(strict, x, kept):
    """Contact is sure within about 0.55 + 0.3 + 0.5 m, and the margin is lost within 0.2 m more."""
    stages = Stages(velocity_error=0.01, margin=0.2, ever_promised=strict, escape=0.25)
    sent, reason = stages.step([mover(x, vx=-0.5)])
    assert reason is Reason.MAY_BE_REACHED and (sent == (-1.0, 0.25)) == kept


def test_an_escape_that_begins_in_contact_cannot_be_safe():
    def blocker(behind):
        stages = Stages(escape=1.0)
        return held_blocker(stages.work, *stages.look([point(-behind)]))

    assert sides(blocker, 0.3) == (0, -1)


@each("delay", [0, 2])
def test_the_last_step_that_cannot_be_changed_must_stay_in_sight(delay):
    def passes(y):  # the point is abeam half way through that step
        return Stages(delay=delay).passes([point(0.1 * delay + 0.05, y, FRONTIER)])

    assert sides(passes, 0.3001) == (False, True)


def test_the_steps_under_way_need_room_for_the_error_of_the_position():
    def reason(y):
        return Stages(delay=8, position_error=0.05).reason([point(0.35, y)])

    assert sides(reason, 0.35) == (Reason.INSIDE_MARGIN, None)


def test_a_robot_that_turns_on_the_spot_does_not_set_off_in_the_dark():
    stages = Stages(alpha_max=2.0, turning=1.0)
    assert stages.step([point(-5.0, kind=DARK)], (1.0, 1.0), speed=0.0)[0][0] <= 0.0


@each("left", [1.0, -1.0])
@each(
    ("given", "angle"),
    [
        ({"margin": 0.1, "alpha_max": 2.0}, 0.0),
        ({"margin": 0.1, "alpha_max": 2.0, "ever_promised": 1.0}, math.pi / 6),
        ({"heading_error": 0.2, "reserved": 0.1}, math.atan(0.2 / 0.8)),
    ],
)
def test_the_way_out_of_the_margin_is_the_same_for_an_escape_and_on_each_side(given, angle, left):
    def passes(behind):  # by so many radians behind abeam
        rows = [point(-0.35 * math.sin(behind), left * 0.35 * math.cos(behind))]
        return Stages(**given).passes(rows, (1.0, 0.0), speed=0.0)

    assert sides(passes, angle) == (False, True)


@each(("jitter", "stop"), [(0.0, end_of_stop([1.0] * 10).real), (0.1, 0.55)])
def test_a_varying_delay_blurs_a_swerve_by_more_than_it_gains(jitter, stop):
    """The hardest swerve ends 0.04 m sooner, but may then be off by 0.1 rad over 0.55 m."""

    def passes(x):
        return Stages(jitter=jitter).passes([wall(x), mover(-50.0, vx=CREEP)])

    assert sides(passes, 0.4001 + stop) == (False, True)


@each(
    ("given", "extra"),
    [
        ({"heading_error": 1.5}, 1.5 * 0.65),
        ({"speed_error": 0.8}, 0.8 * 1.0),
        ({"actuator_noise": 0.1}, sum(0.1 * (1.01 - 0.09 * k) for k in range(12)) - 0.55),
    ],
)
def test_an_escape_needs_room_for_its_errors_up_to_its_last_step(given, extra):
    def passes(x):
        return Stages(**RIGID, **given).passes([mover(x, vx=CREEP)])

    assert sides(passes, NEEDED + extra) == (False, True)


def test_under_actuator_noise_an_escape_is_as_unsafe_as_its_worst_step():
    stages = Stages(actuator_noise=0.5, w_max=20.0)
    settings, drive, test = stages.settings, stages.drive, escapes.Test(True, True, False, False)
    now, near = stages.look([mover(9.0, vx=CREEP)])
    at, spare = now.forecast, math.inf
    while at.fastest > 1e-6:
        path = drive.step_path(at)
        spare = min(spare, escapes.step_clearance(settings, stages.body, near[0], at, path, test))
        at = drive.after(at, (-1.0, 0.0))
    now, near = stages.look([mover(9.0 - spare - 0.001, vx=CREEP)])
    straight = escapes.Escape(0.0, math.inf)
    assert escapes.follow(settings, now, now.forecast, 0.0, straight, near, test).clearance < 0.0


def test_a_stop_on_half_the_brakes_lasts_twice_as_long():
    stages = Stages(actuator_noise=0.5)
    assert stopping_time(stages.settings, stages.look([wall(9)])[0].forecast) >= 2.0


@each(
    ("given", "speed", "a", "needed"),
    [
        ({"v_max": 1.0, "v_min": -1.0}, -0.9, -1.0, NEEDED - 0.01),
        ({"v_max": 1.0, "actuator_noise": 0.5, **RIGID}, 1.0, 0.0, 0.4001 + 1.05),
        # It turns about in the first step, unless that command is already over. Then it drives
        # ten steps of 0.2 m the other way, and takes 2.1 m to stop.
        ({"queue": [(0, math.pi / DT)] + [(0, 0)] * 9, "early": 1, "w_max": 32}, 2.0, 0.0, 4.4001),
    ],
)
def test_an_index_hides_no_wall_that_a_stop_can_reach(given, speed, a, needed):
    def passes(x):
        rows = [wall(math.copysign(x, speed))]
        return Stages(largest=0.0, **given).passes(rows, (a, 0.0), speed=speed)

    assert sides(passes, needed) == (False, True)


@each("largest", [-1.0, 0.0])
def test_unknown_commands_may_reach_as_far_behind_the_robot_as_ahead(largest):
    """Three are under way, and the next four may be chosen without knowing the delay. Seven periods
    of throttle lead to 1.7 m/s, and the stop from that lasts at most 1.9 s."""

    def reason(x):
        return Stages(delay=3, foreign=2.0, largest=largest).reason([point(-x)])

    assert sides(reason, 1.7 * (0.7 + 1.9 / 2) + 0.3001) == (Reason.ENGAGING, None)


def test_a_promise_does_not_pass_to_other_discs():
    stages = Stages(margin=0.1, v=1.0)
    assert stages.reason([(5.0, 0.0, 0.2)]) is None
    assert stages.reason([(1.1, 0.0, 0.2)]) is Reason.INSIDE_MARGIN


def strays(stages, *calls):
    for row in calls:
        watch(stages.work, np.array([row]), -1.0)
    return bool(stages.memory.strayed)


@each("width", [5, 8])
@each(("vx", "vy"), [(1.0, 0.0), (0.0, 1.0)])
def test_a_stated_velocity_must_be_kept_even_if_no_error_is_allowed(width, vx, vy):
    def after(seconds):
        rows = [mover(9.0 + vx * t, vy * t, vx, vy)[:width] for t in (0.0, seconds)]
        return strays(Stages(), *rows)

    assert (after(0.0), after(DT)) == (True, False)


def test_a_disc_with_no_stated_velocity_is_held_to_the_error():
    def moved(by):
        return strays(Stages(velocity_error=0.2), (9.0, 0.0, 0.1), (9.0, by, 0.1))

    assert sides(moved, 0.0201) == (False, True)


def test_a_drift_along_x_within_the_noise_adds_up():
    """Each step is 0.015 m too long, and the noise accounts for 0.02 m in all."""
    stages = Stages(velocity_error=0.2, position_noise=0.01)
    assert [strays(stages, mover(9.0 + 0.035 * k)) for k in range(3)] == [False, False, True]


def see(stages, heading, v):
    """The range of delays after a step from 1 m/s along x to this heading and speed."""
    now = forecast(stages.work, stages.drive, stages.body, (0.1, 0.0, heading, v), (0.0, 0.0))
    return now.first, now.last


def test_a_jump_under_equal_commands_ends_the_promise_but_says_nothing_of_the_delay():
    stages = Stages(delay=2, foreign=0.0, least_early=1, most_early=1, v=1.0, promised=1.0)
    assert see(stages, 0.0, 1.0) == (1, 2) and stages.memory.promised
    assert see(stages, 0.5, 1.0) == (1, 2) and not stages.memory.promised
    assert not stages.memory.unexplained


def test_one_command_that_differs_is_enough_to_doubt_the_delay():
    stages = Stages([(1, 0), (0, 0)], foreign=0.0, least_early=1, most_early=1, v=1.0)
    assert see(stages, 0.0, 1.0) == (0, 3) and stages.memory.unexplained > 0.0


@each("known", [0, 2])
def test_a_delay_that_changes_is_trusted_again_only_after_a_full_stop_and_the_delay(known):
    """A stop from top speed takes 20 steps. The three delays lead to 1.0, 1.1 and 1.0 m/s."""
    stages = Stages([(1, 0), (0, 1)], foreign=0.0, least_early=known, most_early=known, v=1.0)
    assert see(stages, 0.0, 1.1) == (0, 3)
    doubts = []
    for _ in range(23):
        doubts.append(stages.memory.unexplained > 0.0)
        assert see(stages, 0.0, 1.1) == (1, 2)
    assert doubts == [True] * 22 + [False]


def test_a_step_that_several_delays_explain_restores_no_trust():
    stages = Stages(delay=1, foreign=0.0, most_early=1, v=1.0, unexplained=1.0)
    assert stages.reason([wall(9)]) is Reason.UNEXPLAINED


def tailed(settings):
    """It reaches as far back as the disc of 0.3 m."""
    settings["outline"] = outline_of(((0.4, 0.2), (-0.3, 0.2), (-0.3, -0.2), (0.4, -0.2)))[0]
    settings.model.radius = 0.2
    return polygon_of(settings)


def straight(length, turned):
    return Path(0.0, 0.0, 0.0, turned, 1.0, 0.0, length, 0.0, 0.0, 0.0)


@each(("body_of", "is_round"), [(lambda settings: Disc(0.3), True), (tailed, False)])
@each("turned", [0.1, -0.1])
def test_only_a_round_body_turns_without_coming_nearer(body_of, is_round, turned):
    stages = Stages(margin=0.1)
    settings, behind = stages.settings, stages.look([point(-0.35)])[1][0]
    body = body_of(settings)
    assert is_a_stand(settings, body, straight(0.0, 0.0))
    assert not is_a_stand(settings, body, straight(1e-6, 0.0))
    assert is_a_stand(settings, body, straight(0.0, turned)) == is_round
    assert is_safe(settings, body, behind, straight(0.1, 0.0), True)
    assert is_safe(settings, body, behind, straight(0.1, turned), True) == is_round


@each(("x", "promised"), [(0.84, False), (0.86, True)])
def test_a_brake_by_the_shield_is_an_intervention_even_if_it_was_asked_for(x, promised):
    safety = SafetyFilter.fixed(ROBOT, 1000.0, DT)
    result = safety((0, 0, 0, 1.0), (-1.0, 0.0), [(x + 0.2, 0.0, 0.2)])
    assert result._get("guaranteed") == promised  # the flag that the batched wrapper reads
    assert promised or (result.shielded and result.intervened)
