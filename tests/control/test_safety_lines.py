"""What the shield passes and promises, on each side of thresholds that are worked out on paper."""

import math

import pytest
from stages import RIGID, Stages, end_of_stop, mover, point, side, sides, wall

from dacbf_gym import Obstacles, Reason
from dacbf_gym.control.forecast import as_measured
from dacbf_gym.control.promise import judge
from dacbf_gym.control.reasons import CODES
from dacbf_gym.geometry.shapes import BLIND, DARK, FRONTIER, RETURN

each, BRAKE = pytest.mark.parametrize, (-1.0, 0.0)
NEEDED = 0.1 + 0.55 + 0.3 + 1e-4  # one more step, the stop, the radius, and rounding
EXTRAS = [
    ({}, 0.0),
    ({"margin": 0.1}, 0.1),
    ({"position_noise": 0.05}, 0.05),
    ({"position_error": 0.05, "margin": 0.02, "reserved": 0.02}, 0.07),
    ({"heading_error": 0.1}, 0.065),
    ({"speed_error": 0.2}, 0.02),
    ({"delay": 2}, 0.2),
    ({"queue": [BRAKE]}, -0.01),
    ({"queue": [BRAKE], "early": 1}, 0.0),
    ({"delay": 1, "early": 1}, 0.1),
]


@each(("given", "extra"), EXTRAS)
@each("world", ["disc", "wall", "curved", "indexed"])
def test_an_input_passes_only_with_room_for_a_stop_after_it(given, extra, world):
    more = {"curved": {"alpha_max": 2.0}, "indexed": {"largest": 0.0, "v_max": 1.0}}.get(world, {})

    def passes(x):
        return Stages(**given, **more).passes([(x + 0.2, 0, 0.2) if world == "disc" else wall(x)])

    assert sides(passes, NEEDED + extra) == (False, True)


def test_throttle_and_reverse_need_their_own_room():
    def throttles(x):  # from 0.9 to 1 m/s
        return Stages(largest=0.0, v_max=1.0).passes([wall(x)], (1.0, 0.0), speed=0.9)

    def reverses(x):
        return Stages(v_min=-1.0).passes([wall(-x)], speed=-1.0)

    assert sides(throttles, NEEDED - 0.01) == sides(reverses, NEEDED) == (False, True)


def test_actuator_noise_lengthens_and_widens_the_stop():
    """It starts from 1.01 m/s, loses 0.09 a step, and its heading is off by 0.01 more at each."""
    steps = [0.1 * (1.01 - 0.09 * k) for k in range(12)]
    needed = 0.4001 + sum(step * (1 + 0.01 * (k + 1)) for k, step in enumerate(steps))
    assert sides(lambda x: Stages(actuator_noise=0.1).passes([wall(x)]), needed) == (False, True)


def test_a_varying_delay_blurs_a_turn_that_begins():
    def passes(x):
        return Stages(jitter=0.1).passes([wall(x)], (0.0, 0.5))

    assert sides(passes, 0.4001 + 0.55 * (math.cos(0.05) + 0.1 * 0.5)) == (False, True)


def test_a_turn_that_cannot_end_at_once_bends_the_stop():
    def passes(y):
        return Stages(alpha_max=2.0, turning=1.0).passes([side(y)], (-1.0, 1.0))

    def reason(y):
        return Stages(alpha_max=2.0, turning=1.0).reason([side(y)])

    assert sides(passes, 0.3001 + end_of_stop([1, 0.8, 0.6, 0.4, 0.2]).imag) == (False, True)
    bent = end_of_stop([0.8, 0.6, 0.4, 0.2]).imag
    assert sides(reason, 0.3001 + bent) == (Reason.CANNOT_STOP, None)
    sent, _ = Stages(alpha_max=2.0, turning=1.0).step([side(0.301 + bent)], (0.0, 1.0))
    assert sent == pytest.approx((-1.0, 0.8))


@each("disc", [False, True])
def test_braking_keeps_the_turn_only_if_that_is_harmless(disc):
    def turn(y):
        rows = [(0.9, 0, 0), (end.real, y, 0)] if disc else [wall(0.9), side(y)]
        return Stages().step(rows, (0.0, 1.0))[0]

    end = end_of_stop([1.0])
    assert turn(end.imag + 0.298) == BRAKE and turn(end.imag + 0.3002) == (-1.0, 1.0)


@each(
    ("given", "x", "kind", "turn"),
    [
        ({}, 0.84, None, 1.0),
        ({}, 0.84, FRONTIER, 0.0),
        ({"position_noise": 0.02}, 0.84, None, 0.0),
        ({"margin": 0.04}, 0.84, None, 0.0),
        ({"heading_error": 0.04}, 0.84, None, 0.0),
    ],
)
def test_only_an_obstacle_that_is_surely_hit_has_no_say_in_the_turn(given, x, kind, turn):
    rows = [wall(x, kind) if kind else wall(x)]
    assert Stages(**given).step(rows, (0.0, 1.0))[0] == (-1.0, turn)


def test_the_brake_suits_the_fastest_delay_and_is_full_under_a_margin():
    def sent(**given):
        return Stages(**given).step([wall(0.301)], (1.0, 0.0), speed=0.05)[0]

    assert sent(queue=[BRAKE], early=1) == sent() == (-0.5, 0.0)
    assert sent(margin=0.01) == sent(actuator_noise=0.1) == BRAKE
    assert sent(margin=0.01, v_min=-1.0) == (-0.5, 0.0)
    assert Stages(margin=0.01, alpha_max=2.0).step([wall(5)], speed=0.0)[0] == BRAKE


@each("wanted", [(math.nan, 0.0), (0.0, math.inf)])
def test_an_input_that_is_no_number_goes_on_with_the_stop(wanted):
    assert Stages(escape=0.5).step([wall(9)], wanted) == ((-1.0, 0.5), Reason.UNFINISHED)


@each(
    ("given", "speed", "extra"),
    [
        ({}, 0.5, 0.0),
        ({"velocity_error": 0.2}, 0.0, 0.0),
        ({"velocity_error": 0.2, "margin": 0.1}, 0.5, 0.1),
        ({"velocity_error": 0.2, "age": 0.3}, 0.5, 0.7 * 0.3),
        ({"velocity_error": 0.2, "delay": 3}, 0.5, 1.7 * 0.3),
        ({"takes_velocity": 1.0}, 0.5, 0.05),
        ({"velocity_error": 0.5, "largest": 0.0, "v_max": 1.0}, 0.0, 0.0),
    ],
)
def test_a_tube_must_stay_clear_for_as_long_as_the_robot_moves(given, speed, extra):
    pace = speed + given.get("velocity_error", 0.0)

    def step(x):
        return Stages(**RIGID, **given).step([mover(x, vx=-speed)])

    assert sides(lambda x: step(x)[0][0], NEEDED + 1.1 * pace + extra) == (-1.0, 0.0)
    assert sides(lambda x: step(x)[1], 0.8501 + pace + extra) == (Reason.MAY_BE_REACHED, None)


def test_an_error_of_speed_adds_up_over_an_escape():
    def passes(x):
        return Stages(**RIGID, speed_error=0.5).passes([mover(x, vx=-0.1)])

    assert sides(passes, NEEDED + 1.1 * 0.1 + 1.0 * 0.5) == (False, True)


def test_the_border_of_a_scan_grows_like_a_tube():
    def passes(x):
        return Stages(**RIGID, velocity_error=0.2).passes([wall(x, FRONTIER)])

    assert sides(passes, NEEDED + 1.1 * 0.2) == (False, True)


def test_the_escape_that_made_an_input_safe_is_held_ready():
    """Only a swerve to the right keeps the tube, of 0.011 m, off the robot."""
    rows = [mover(0.65, 0.3), side(0.32)]
    stages = Stages(velocity_error=0.01)
    assert stages.passes(rows) and stages.memory.escape < 0.0
    stages = Stages(velocity_error=0.01)
    now, near = stages.look([mover(0.55, 0.3), side(0.32)])
    assert judge(stages.work, now, near) == CODES.NONE and stages.memory.escape < 0.0
    stages = Stages(velocity_error=0.01)
    sent, _ = stages.step([mover(0.55, 0.3), side(0.305)], (1.0, 1.0))
    assert sent[1] < 1.0 and stages.memory.escape < 0.0


@each("standing", [side(-0.31), mover(0.5, -0.33)])
@each("strict", [0.0, 1.0])
def test_a_stop_that_clears_what_stands_is_not_traded_for_one_that_suits_a_person(standing, strict):
    """The person comes at the left half of the robot, and the wall is at its right."""
    stages = Stages(velocity_error=0.01, ever_promised=strict, w_max=0.5)
    sent, reason = stages.step([mover(1.2, 0.2, vx=-1.0), standing], (0.0, -0.5))
    assert reason is not None and sent[0] == -1.0 and stages.memory.escape >= 0.0


def test_with_no_safe_stop_left_a_strict_shield_keeps_to_its_own():
    stages = Stages(velocity_error=0.01, ever_promised=1.0, escape=0.25)
    assert stages.step([mover(5), wall(0.5)])[0] == (-1.0, 0.25)


def test_a_promised_escape_is_kept_to_when_no_other_is_sure():
    stages = Stages(velocity_error=0.01, margin=0.2, escape=0.25)
    assert stages.step([mover(1.4, vx=-0.5)], lasting=True) == ((-1.0, 0.25), None)


def test_a_curved_stop_that_is_held_ready_is_judged_after_the_people_have_gone():
    def reason(y):
        return Stages(escape=1.0).reason([side(y)])

    assert sides(reason, 0.3001 + end_of_stop([1.0] * 10).imag) == (Reason.CANNOT_STOP, None)
    stages = Stages(escape=1.0)
    assert stages.passes([side(5)]) and stages.memory.escape == 0.0


@each(
    ("given", "threshold", "reason"),
    [
        ({}, 0.85, Reason.CANNOT_STOP),
        ({"margin": 0.1}, 0.95, Reason.INSIDE_MARGIN),
        ({"position_noise": 0.05}, 0.9, Reason.INSIDE_MARGIN),
        ({"delay": 1, "early": 1}, 0.95, Reason.CANNOT_STOP),
        ({"queue": [(1.0, 0.0)]}, 1.06, Reason.CANNOT_STOP),
        ({"queue": [(-1.0, 1.0)], "early": 1}, 0.85, Reason.CANNOT_STOP),
        (
            {"actuator_noise": 0.1},
            0.3 + sum(0.1 * (1 - 0.09 * k) * (1 + 0.01 * k) for k in range(12)),
            Reason.INSIDE_MARGIN,
        ),
    ],
)
def test_a_promise_begins_only_with_room_for_a_stop(given, threshold, reason):
    assert sides(lambda x: Stages(**given).reason([wall(x)]), threshold) == (reason, None)


def test_an_exact_robot_is_promised_just_when_it_can_stop():
    def code(x):
        stages = Stages()
        now = as_measured(stages.work, stages.drive, stages.body, (0.0, 0.0, 0.0, 1.0), (0, 0))
        return judge(stages.work, now, stages.look([(x, 0, 0)])[1])

    assert sides(code, 0.85) == (CODES.CANNOT_STOP, CODES.NONE)


def test_an_escape_is_promised_only_if_it_is_safe_for_every_delay():
    def reason(y):  # the turn under way leads away from the wall, unless it is already over
        return Stages(queue=[(0.0, -1.0)], early=1, escape=1.0).reason([side(y)])

    assert sides(reason, 0.3001 + end_of_stop([1.0] * 10).imag) == (Reason.CANNOT_STOP, None)


def test_the_steps_under_way_must_be_clear_too():
    def reason(rows):
        return Stages(delay=8).reason(rows)

    assert sides(lambda y: reason([point(0.35, y)]), 0.3) == (Reason.CANNOT_STOP, None)
    assert sides(lambda y: reason([mover(0.4, y, vx=-0.1)]), 0.3001) == (
        Reason.MAY_BE_REACHED,
        None,
    )


def test_a_promise_lasts_inside_the_margin_until_the_plan_surely_fails():
    def reason(x):
        return Stages(position_noise=0.05).reason([wall(x)], lasting=True)

    def among_people(x):
        return Stages(**RIGID, position_noise=0.05).reason([mover(x, vx=-0.5)], lasting=True)

    assert sides(reason, 0.8) == (Reason.CANNOT_STOP, None)
    assert sides(among_people, 1.3) == (Reason.MAY_BE_REACHED, None)


def test_a_promise_begins_anew_when_the_state_jumps():
    def moved(at):  # by more than a step and the margin
        return Stages(margin=0.1).reason([wall(at + 0.9)], at=at, lasting=True)

    def sped(v):  # by more than one and a half steps of throttle
        return Stages(margin=0.1, v=v).reason([wall(0.9)], lasting=True)

    assert sides(moved, 0.2001) == (None, Reason.INSIDE_MARGIN)
    assert sides(sped, 0.85) == (Reason.INSIDE_MARGIN, None)


@each("given", [{"margin": 0.1}, {"position_noise": 0.1}, {"delay": 1, "early": 1}])
def test_a_promise_begins_anew_when_the_obstacles_change(given):
    stages = Stages(**given, v=1.0)
    assert stages.reason([wall(5)]) is None and stages.reason([wall(0.9)]) is not None


def test_what_is_known_to_be_wrong_promises_nothing():
    far = [wall(-9)]
    assert Stages(shield=False).reason(far) is Reason.SHIELD_OFF
    assert Stages(withdrawn=CODES.OFF_MODEL).reason(far) is Reason.OFF_MODEL
    assert Stages(mismatch=CODES.TOO_SLOW).reason(far) is Reason.TOO_SLOW
    assert Stages(unexplained=1.0).reason(far) is Reason.UNEXPLAINED
    assert Stages().reason(far, at=1e10) is Reason.TOO_COARSE
    room = Obstacles(polygons=[[(-9, -9), (9, -9), (9, 9), (-9, 9)]]).rows
    assert Stages().reason(room) is Stages(largest=9.0).reason(room) is Reason.CANNOT_STOP
    assert Stages(v=1.0, promised=1.0).reason(room) is Reason.CANNOT_STOP


@each(
    ("given", "speed", "needed"),
    [
        # Four periods of throttle lead to 1.4 m/s, and the stop from that lasts at most 1.6 s.
        ({}, 0.0, 1.4 * (0.4 + 1.6 / 2)),
        ({"margin": 0.1, "position_noise": 0.02, "position_error": 0.03}, 0.0, 1.68 + 0.15),
        ({"velocity_error": 0.2, "age": 0.1}, 0.3, 1.68 + 0.5 * 2.0),
        ({"velocity_error": 0.5, "largest": 0.0, "v_max": 1.4}, 0.0, 1.68 + 0.5 * 1.9),
        ({"actuator_noise": 0.5}, 0.0, 1.6 * (0.4 + 3.4 / 2)),
        ({"takes_velocity": 1.0}, 0.0, 2.0 * (0.4 + 2.2 / 2)),
        ({"v_max": 0.5}, 0.0, 1.0 * (0.4 + 1.2 / 2)),
    ],
)
def test_while_commands_are_unknown_nothing_may_be_within_reach(given, speed, needed):
    def reason(x):
        return Stages(delay=1, foreign=3.0, **given).reason(
            [mover(-x - 0.2, vx=-speed, radius=0.2)]
        )

    assert sides(reason, needed + 0.3001) == (Reason.ENGAGING, None)


def test_no_one_brake_stops_a_robot_that_can_reverse_from_two_speeds():
    given = {"queue": [BRAKE], "v_min": -1.0, "withdrawn": CODES.OFF_MODEL}
    assert Stages(**given, most_early=1).look([wall(9)])[0].unsure
    assert not Stages(**given).look([wall(9)])[0].unsure
    stages = Stages(queue=[(0, 0), BRAKE], v_min=-1.0, most_early=2, v=1.0)
    stages.work.queue[:] = 0.0, 0.0, 0.0, 0.0, -0.0, 0.0
    now, near = stages.look([wall(-1.0)])
    stages.memory.promised = 1.0
    assert judge(stages.work, now._replace(unsure=True), near) == CODES.ENGAGING


def test_a_stop_must_end_in_space_that_is_seen():
    assert sides(lambda x: Stages().reason([wall(x, FRONTIER)]), 0.8501) == (Reason.UNSEEN, None)
    assert sides(lambda x: Stages().passes([wall(x, FRONTIER)]), NEEDED) == (False, True)
    assert Stages(velocity_error=0.1).reason([wall(-0.3, BLIND)]) is Reason.BLIND_SIDE
    assert Stages().reason([wall(-0.3, BLIND)]) is None


@each("given", [{}, {"alpha_max": 2.0, "turning": 1.0}])
def test_a_dark_scan_allows_no_motion(given):
    sent, reason = Stages(**given).step([point(-5.0, kind=DARK)], (1.0, 0.0))
    assert sent[0] == -1.0 and reason is Reason.NOTHING_SEEN


@each("early", [0, 1])
def test_no_new_plan_begins_beyond_the_border(early):
    def passes(y):  # the point is abeam in the third step, and far behind when the input acts
        return Stages(delay=8, early=early).passes([point(0.25, y, FRONTIER)])

    assert sides(passes, 0.3001) == (False, True)


def test_nor_does_it_for_a_shorter_delay():
    def passes(y):  # the first turn under way leads away from the point, unless it is already over
        queue = [(0.0, -1.0)] + [(0.0, 0.0)] * 7
        return Stages(queue=queue, early=1).passes([point(0.35, y, FRONTIER)])

    assert sides(passes, 0.3001) == (False, True)


def test_a_robot_that_has_crossed_the_border_of_an_old_scan_brakes():
    def step(y):
        return Stages(age=1.0).step([point(0.5, y, FRONTIER)], at=1.0)

    assert sides(step, 0.15) == ((BRAKE, Reason.UNSEEN), ((0.0, 0.0), None))


def test_under_a_margin_only_the_full_brake_stands_at_the_border():
    rows = [wall(0.3, BLIND)]
    assert Stages().passes(rows, speed=0.0) and not Stages(margin=0.01).passes(rows, speed=0.0)


@each(
    ("given", "kind", "angle"),
    [
        ({"margin": 0.1}, 0.0, 0.0),
        ({"margin": 0.1, "ever_promised": 1.0}, 0.0, math.pi / 6),
        ({"margin": 0.1, "ever_promised": 1.0}, RETURN, math.pi / 6),
        ({"margin": 0.1, "withdrawn": CODES.OFF_MODEL}, 0.0, math.pi / 6),
        ({"margin": 0.1, "ever_promised": 1.0, "position_noise": 0.01}, 0.0, math.pi / 6),
        ({"position_noise": 0.1}, 0.0, math.asin(0.1 / 0.35)),
        ({"position_error": 0.1}, 0.0, math.asin(0.1 / 0.35)),
        ({"heading_error": 0.2, "reserved": 0.1}, 0.0, math.atan(0.2 / 0.8)),
        ({"margin": 0.1}, BLIND, -math.atan(0.025)),
        ({"margin": 0.1, "heading_error": 0.2}, BLIND, math.atan(0.175 / 0.8)),
    ],
)
def test_inside_the_margin_the_way_must_lead_out(given, kind, angle):
    def passes(behind):  # by so many radians behind abeam
        rows = [point(-0.35 * math.sin(behind), 0.35 * math.cos(behind), kind)]
        return Stages(**given).passes(rows, (1.0, 0.0), speed=0.0)

    assert sides(passes, angle) == (False, True)


def test_no_way_surely_leads_out_if_the_heading_may_be_off_by_45_degrees():
    def passes(error):
        return Stages(heading_error=error, reserved=0.1).passes([point(-0.35)], (1, 0), speed=0.0)

    assert sides(passes, 0.78) == (True, False)


def test_one_promise_makes_the_shield_strict_for_the_episode():
    stages = Stages(margin=0.1)
    assert stages.reason([wall(9)]) is None
    assert not stages.passes([point(-0.01, 0.35)], (1.0, 0.0), speed=0.0)
