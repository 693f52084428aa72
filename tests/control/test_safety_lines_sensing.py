"""The bounds that the shield is given: on the forecast, the delay, the movers and the free space."""

import math

import numpy as np
import pytest
from stages import DT, ROBOT, Stages, mover, sides, wall

from dacbf_gym import Reason, SafetyFilter
from dacbf_gym.control.decision import brake_and_promise_nothing
from dacbf_gym.control.drive import Forecast
from dacbf_gym.control.escapes import Test as Asked
from dacbf_gym.control.escapes import step_clearance
from dacbf_gym.control.forecast import forecast, forecast_after, has_errors, remember
from dacbf_gym.control.reasons import CODES
from dacbf_gym.control.stops import plan_reach
from dacbf_gym.geometry import free_space
from dacbf_gym.geometry.index import UNINDEXED, build_index, trusted_reach
from dacbf_gym.geometry.shapes import BLIND, FRONTIER, RETURN, Shape

each, approx, STEP = pytest.mark.parametrize, pytest.approx, math.tau / 360


@each(("slowest", "fastest"), [(0.8, 1.1), (0.9, 1.2)])
def test_the_errors_of_a_forecast_grow_with_each_step(slowest, fastest):
    before = Forecast((0.0, 0.0, 0.0, 1.0), 1.0, 0.0, slowest, fastest, 0.05, 0.1, 0.3, 0.0)
    after = Stages(actuator_noise=0.1, speed_error=0.4).drive.after(before, (0.0, 0.0))
    error = 0.05 + (0.2 + 1.0 * 0.1 + 0.4) * DT
    assert after[3:8] == approx((slowest - 0.01, fastest + 0.01, error, 0.11, 0.4))


def test_a_noisy_stop_may_swing_by_one_error_for_each_of_its_steps():
    stages = Stages(actuator_noise=0.1, heading_error=0.05)
    assert stages.drive.stop_path(stages.look([wall(9)])[0].forecast, 0.1).swing == approx(0.17)


def test_a_robot_that_is_too_fast_is_not_taken_to_be_slower():
    stages = Stages(v_max=0.5, v_min=-0.5)
    for v in (1.0, -1.0):
        assert stages.drive.after(stages.look([wall(9)], v)[0].forecast, (0, 0)).state[3] == v


def test_a_base_that_takes_velocities_already_has_that_of_an_early_command():
    stages = Stages(queue=[(1.0, 0.0)], takes_velocity=1.0)
    assert forecast_after(stages.work, stages.drive, (0, 0, 0, 1.0), 1, 0).state == (0, 0, 0, 1.1)


@each("name", ["position_error", "heading_error", "speed_error", "jitter", "actuator_noise"])
def test_each_bound_counts_as_an_error(name):
    assert has_errors(Stages(**{name: 0.1}).settings) and not has_errors(Stages().settings)


def test_a_robot_that_may_be_slower_than_planned_leaves_a_mover_more_room():
    stages = Stages(speed_error=0.1)
    _, near = stages.look([mover(2.0, vx=1e-9)])

    def spare(slowest, fastest):
        now = Forecast((0.0, 0.0, 0.0, fastest), 1.0, 0.0, slowest, fastest, 0.0, 0.0, 0.0, 0.0)
        path, asked = stages.drive.step_path(now), Asked(True, True, False, False)
        return step_clearance(stages.settings, stages.body, near[0], now, path, asked)

    assert spare(0.8, 1.0) == approx(2.0 - 0.1 - 0.3001 - 0.02)
    assert spare(0.0, 0.0) == approx(2.0 - 0.3001)  # it may not stand yet


@each(
    ("given", "least"),
    [
        ({"age": 0.5}, 0.5),
        ({"jitter": 0.1}, 2 * 0.1 * 0.55),  # a turn from one limit to the other
        ({"speed_error": 0.5}, 0.5),
        ({"delay": 3}, 0.3),
    ],
)
def test_the_reach_covers_the_longest_plan(given, least):
    stages = Stages(v_max=1.0, **given)
    now = stages.look([wall(9)])[0].forecast
    assert plan_reach(stages.settings, stages.drive, stages.body, now) > 0.95 + least


@each(
    ("heading", "v", "given", "delays"),
    [
        (0.0, 1.0, {}, (0, 1)),
        (0.0, 1.1, {}, (1, 2)),
        (0.1, 1.0, {}, (2, 3)),
        (0.1, 1.1, {}, None),
        (0.0, 1.001, {}, None),
        (0.001, 1.0, {}, None),
        (0.009, 1.009, {"actuator_noise": 0.1}, (0, 1)),
        (0.0, 1.05, {"margin": 0.1}, (0, 2)),
        (0.1, 1.0, {"foreign": 1.0}, (0, 3)),
    ],
)
def test_a_delay_is_ruled_out_only_by_a_step_that_contradicts_it(heading, v, given, delays):
    stages = Stages(queue=[(1, 0), (0, 1)], **{"foreign": 0.0, "most_early": 2, "v": 1.0} | given)
    now = forecast(stages.work, stages.drive, stages.body, (0.1, 0.0, heading, v), (0.0, 0.0))
    assert (now.first, now.last) == (delays or (0, 3))
    assert (stages.memory.unexplained > 0.0) == (delays is None)


def test_a_step_is_remembered():
    stages = Stages(queue=[(1.0, 0.0)], foreign=2.0)
    remember(stages.work, stages.look([wall(9)], 0.7, 3.0)[0], (0.2, 0.4))
    memory = stages.memory
    assert (memory.x, memory.v, memory.turning, memory.foreign) == (3.0, 0.7, 0.4, 1.0)
    assert stages.work.queue.tolist() == [1.0, 0.0, 0.2, 0.4]


@each(("given", "allowed"), [({}, 0.0201), ({"position_noise": 0.01}, 0.0401)])
@each("grows", [False, True])
def test_a_mover_is_held_to_its_stated_velocity(given, allowed, grows):
    def reason(off):
        stages = Stages(velocity_error=0.2, **given)
        assert stages.reason([mover(9.0, vx=1.0)]) is None
        return stages.reason([mover(9.1, 0.0 if grows else off, vx=1.0, radius=off * grows)])

    assert sides(reason, allowed) == (None, Reason.BROKE_BOUND)


def test_a_drift_within_the_noise_adds_up():
    stages = Stages(velocity_error=0.2, position_noise=0.01)
    reasons = [stages.reason([mover(9.0, 0.035 * k)]) for k in range(3)]
    assert reasons == [None, None, Reason.BROKE_BOUND]


def test_a_promise_does_not_pass_to_a_newcomer():
    stages = Stages(velocity_error=0.001, margin=0.1, v=1.0)
    assert stages.reason([mover(9.0)]) is None
    assert stages.reason([mover(0.0, 0.35)]) is Reason.MAY_BE_REACHED


def sweep(ranges, lively=0.0):
    """The beams and the border, for a lidar of 1° in the middle of the robot."""
    wide = {"reach": 20.0, "aside": 20.0, "behind": 20.0, "lively": lively}
    optics = free_space.Optics.of(step=STEP, range_min=0.1, range_max=10.0, **wide)[0]
    beams, out = free_space.new_beams(np.arange(360) * STEP, 0j, 0.3), Shape.zeros(722)
    valid = free_space.read_beams(optics, np.array(ranges), beams)
    if valid < 0:
        return None, None
    free_space.bridge_dropped(optics, beams, valid)
    return beams, out[: free_space.write_border(optics, beams, out, 0)]


@each(
    ("middle", "free"),
    [
        ([2.0], 2.0 * (1 - STEP)),
        ([math.inf], 10.0 * (1 - STEP)),
        ([50.0], 10.0 * (1 - STEP)),
        ([-math.inf], 0.0),
        ([math.nan, 1.0], (1 - STEP) ** 2),
        ([0.05], 5.0 * (1 - STEP) ** 2),
        ([math.nan] * 2 + [9.0], 5.0 * (1 - STEP) * (1 - 2 * STEP)),
        ([math.nan] * 3, 0.05 / (4 * STEP)),
    ],
)
def test_how_far_a_beam_shows_the_way_to_be_free(middle, free):
    beams, _ = sweep([5.0] * 10 + middle + [5.0] * (350 - len(middle)))
    assert beams["free"][10] == approx(free)


def test_a_scan_of_nothing_but_nonsense_is_dark():
    assert sweep([50.0, math.nan, 0.0, -math.inf] * 90) == (None, None)


def test_the_border_comes_in_on_both_neighbours_of_a_short_beam():
    _, shapes = sweep([5.0] * 10 + [1.0] + [5.0] * 349)
    border, returns = shapes[shapes["kind"] == FRONTIER], shapes[shapes["kind"] == RETURN]
    corners = np.hypot(border["x"] + border["half_x"], border["y"] + border["half_y"])
    assert corners[8:13] == approx(np.array([5, 1, 1, 1, 5]) * (1 - STEP))
    assert len(returns) == len(border) == 360


def test_what_the_lidar_does_not_sweep_is_blind():
    _, shapes = sweep([5.0] * 180)
    blind = shapes[(shapes["kind"] == BLIND) & (shapes["y"] < 0.0)]
    assert np.hypot(blind["x"], blind["y"]) == approx(0.3, abs=1e-3)
    angles = np.sort([-math.pi, *np.arctan2(blind["y"], blind["x"]), 0.0])
    assert np.diff(angles).max() < 0.42


def test_among_people_something_too_near_to_measure_is_a_return():
    assert sweep([-math.inf] + [5.0] * 359, lively=1.0)[0]["hit"][0] == approx(0.1, abs=1e-6)


@each(("v_min", "brake"), [(0.0, -1.0), (-1.0, 0.5)])
def test_a_decision_starts_as_a_brake_with_no_promise(v_min, brake):
    work = Stages(v_min=v_min).work
    work.decision.a = work.decision.w = work.decision.guaranteed = 1.0
    brake_and_promise_nothing(work, -0.05)
    start = work.decision
    assert (start.a, start.w, start.guaranteed, start.reason) == (brake, 0, 0, CODES.UNFINISHED)


def test_a_reach_is_trusted_only_with_its_own_rows():
    rows, reach = build_index(np.array([(1.0, 0.0, 0.2), (3.0, 0.0, 0.5)]))
    assert trusted_reach(rows, reach) == 0.5
    assert trusted_reach(rows.copy(), reach) == trusted_reach(rows, 0.5) == UNINDEXED
    assert build_index(np.array([(0, 0, 0, 0, 0, 0.3, 0.4, 2.0)]))[1] == approx(0.5)


def test_rows_of_ones_own_are_all_looked_at():
    rows = np.array([(0.8, 0.0, 0.1)] + [(-50.0, -50.0, 0.1)] * 60)
    safety = SafetyFilter.fixed(ROBOT, 1000.0, DT)
    assert safety((0, 0, 0, 1.0), (0.0, 0.0), rows, 0.1).reason is Reason.CANNOT_STOP


class Solved(SafetyFilter):
    """Its step runs in three parts, with Python in between."""

    def _solve(self, pose, near, rows, target, box):
        return *target, True


@each("kind", [SafetyFilter, Solved])
@pytest.mark.usefixtures("unsteered")
def test_the_filter_sends_and_reports_what_the_shield_says(kind):
    def step(x):
        result = kind.fixed(ROBOT, 1000.0, DT)((0, 0, 0, 1.0), (0.0, 0.0), [(x + 0.2, 0.0, 0.2)])
        return result.control[0], result.shielded, result.guaranteed

    assert sides(step, 0.9501) == ((-1.0, True, True), (0.0, False, True))
    assert not step(0.84)[2]
    safety = kind.fixed(ROBOT, 1000.0, DT, delay=1)
    reasons = [safety((0, 0, 0, 0), (0.0, 0.0), [(-0.55, 0.0, 0.2)]).reason for _ in range(2)]
    assert reasons == [Reason.ENGAGING, None]


@each("state", [(0, 0, 0, -0.06), (0, math.nan, 0, 0), (0, 0, 0, math.inf)])
def test_a_bad_state_or_input_gets_no_stale_answer(state):
    safety, rows = SafetyFilter.fixed(ROBOT, 1000.0, DT), np.array([(9.0, 0.0, 0.1)])
    assert safety(np.zeros(4), (1.0, 0.0), rows).guaranteed
    for given in (
        (np.array(state, float), (1.0, 0.0), rows),
        (np.zeros(4), (math.nan, 0.0), rows),
        (np.zeros(4), (1.0, 0.0), rows * math.nan),
    ):
        with pytest.raises(ValueError):
            safety(*given)
