"""The filter with a footprint, and on each drive. Contact is judged by Shapely, or by the soak.

One kind of filter is compiled for each drive. What needs another runs as Python, in bodies_uncompiled.py.
"""

import math
import pickle
import warnings

import footprints
import numpy as np
import pytest
import soak_bodies
from bodies import FORKS, HUSKY, gap_at
from support import ROOT, python

from dacbf_gym import (
    BlindSpotWarning,
    InputError,
    Layout,
    Lidar,
    ModelMismatchWarning,
    Reason,
    Robot,
    SafetyFilter,
    Scan,
    ShieldFilter,
    VelocityFilter,
    required_margin,
)
from dacbf_gym.envs.drives import ENVS, MECANUM, SMALL_CAR
from dacbf_gym.ros.settings import NodeSettings
from dacbf_gym.wrappers import Adapter, FixedCBFFilter

EACH_DRIVE = pytest.mark.parametrize("robot", [HUSKY, SMALL_CAR, MECANUM], ids=lambda r: r.drive)
ALL_ROUND = Lidar(360, math.tau)


def drive(robot, layout, action, steps, env=None, **options):
    """Returns the env, and whether every step was guaranteed. It checks for contact between samples."""
    env = FixedCBFFilter(ENVS[robot.drive](layout, robot=robot, **env or {}), 8.0, **options)
    env.reset(seed=0)
    promised, own = True, env.unwrapped
    for _ in range(steps):
        before = own.state
        *_, ended, _, info = env.step(np.array(action, float))
        change = own.state[:3] - before[:3]
        change[2] = math.remainder(change[2], math.tau)
        assert not info["collision"]
        assert min(gap_at(robot, before[:3] + s * change, own.layout) for s in (0.5, 1.0)) > 0.0
        promised &= info["filter"]["guaranteed"]
        if ended:
            break
    return own, promised


def beside(robot, gap):
    y = robot.box[2] - gap
    return Layout((), (0, 0), (0, 9), walls=[(-3, y, 9, y)])


@pytest.mark.parametrize("options", [{}, {"alpha_max": 3.0}, {"sensing": ALL_ROUND}])
@pytest.mark.parametrize("way", [1, -1])
def test_turning_on_the_spot_stops_before_a_corner_meets_the_wall(options, way):
    env, promised = drive(HUSKY, beside(HUSKY, 0.1), (0, way), 40, **options)
    assert promised and gap_at(HUSKY, env.state, env.layout) < 0.03


def test_it_does_not_swing_into_someone_who_stands():
    layout = Layout([], (0, 0), (9, 0), people=[(0.2, 0.65, 0.2, 0, 0)])
    env = FixedCBFFilter(ENVS["differential"](layout, robot=HUSKY), velocity_error=0.1)
    env.reset()
    assert not any(env.step([0, 1])[-1]["collision"] for _ in range(40))
    assert 0.05 < env.unwrapped.state[2] < 0.6


def test_a_spin_that_cannot_end_in_time_is_not_promised():
    """From 1 rad/s at 1 rad/s², it turns by half a radian more."""
    for ahead, promised in ((3.0, True), (0.3, False)):
        guard = VelocityFilter(HUSKY, gamma=2.0, alpha_max=1.0)
        assert guard((0.0, 0.0), (0.0, 1.0), [(ahead, 0.6, 0.1)]).guaranteed == promised


def test_someone_who_arrives_while_a_spin_runs_out_is_heeded():
    guard = VelocityFilter(HUSKY, gamma=2.0, alpha_max=1.0)
    assert not guard((0.0, 0.0), (0.0, 1.0), [(2.2, 0.0, 0.1, -3.0, 0.0)]).guaranteed


@pytest.mark.parametrize("robot", [HUSKY, SMALL_CAR], ids=lambda r: r.drive)
@pytest.mark.parametrize("env", [{}, {"delay": 2, "position_noise": 0.005}])
def test_it_leaves_a_place_beside_a_wall(robot, env):
    own, promised = drive(robot, beside(robot, 0.03), (1, 1), 60, env)
    assert promised and own.state[1] > 0.3


@EACH_DRIVE
def test_doors_that_are_a_little_wider_than_the_body(robot):
    safety = SafetyFilter.fixed(robot, 8.0)
    assert footprints.time_lost(robot, [footprints.door(robot, 0.04)], safety) < 0.3
    aimed = [footprints.door(robot, 0.08, off) for off in (-0.1, 0.05)]
    assert np.isfinite(footprints.time_lost(robot, aimed, safety)).all()
    assert np.isnan(footprints.time_lost(robot, [footprints.door(robot, -0.01)], safety))


def test_forks_drive_around_a_post_that_lies_within_their_hull():
    env, promised = drive(
        FORKS, Layout([(1.5, 0.03, 0.1)], (0, 0), (9, 0)), (1, 0), 80, steer_assist=False
    )
    assert promised and env.state[0] > 1.1  # the post is 0.4 m behind their tips, at the least


def test_a_robot_inside_its_margin_backs_out_but_goes_no_nearer():
    layout = Layout((), (0, 0), (-9, 0), walls=[(0.505, -2, 0.505, 2)])
    assert drive(HUSKY, layout, (1, 1), 20, margin=0.05)[0].state[:3].tolist() == [0, 0, 0]
    assert drive(HUSKY, layout, (-1, 0), 20, margin=0.05)[0].state[0] < -0.2


@EACH_DRIVE
def test_a_request_in_the_open_passes_unchanged_and_survives_a_pickle(robot):
    safety, size = SafetyFilter.fixed(robot), len(robot.input_limits)
    state, asked = (0, 0, 0.3, 0.5, -0.2)[: 2 + size], (-0.4, 0.7, 0.1)[-size:]
    for _ in range(2):
        result, safety = safety(state, asked, [(9, 9, 1)]), pickle.loads(pickle.dumps(safety))
        assert result.control.tolist() == result.requested.tolist() == list(asked)
        assert result.guaranteed and not result.intervened
    guard, wanted = VelocityFilter(robot, gamma=2.0), (0.5, -0.2, 0.3)[:: 4 - size]
    assert guard(wanted, wanted, [(9, 9, 1)]).command == wanted
    assert pickle.loads(pickle.dumps(guard))(wanted, wanted, [(9, 9, 1)]).command == wanted


def test_a_cars_commands_keep_to_its_steering():
    guard, command, angle = VelocityFilter(SMALL_CAR, gamma=2.0), (0.0, 0.0), 0.0
    assert guard((0.0, 1.0), command, []).command == (0.0, 0.0)
    angles = []
    for wanted in [(0.5, 9.0)] * 12 + [(-0.4, 9.0)] * 30:
        command = guard(wanted, command, []).command
        angles.append(angle := math.atan(0.33 * command[1] / command[0]) if command[0] else angle)
    assert np.abs(np.diff(angles)).max() == pytest.approx(0.15)
    assert (max(angles), min(angles)) == pytest.approx((0.4, -0.4))


def test_a_lidar_that_does_not_see_all_round_gets_no_promise_and_no_reverse():
    env = ENVS["differential"](beside(HUSKY, 0.1), robot=HUSKY)
    env.reset()
    safety = SafetyFilter.fixed(HUSKY)
    with pytest.warns(BlindSpotWarning, match="all round"):
        result = safety(env.state, (1.0, 0.0), env.scan())
    assert result.reason is Reason.BLIND_TURN and result.control[0] == 1.0
    assert safety(env.state, (-1.0, 0.0), env.scan()).control[0] == 0.0
    with warnings.catch_warnings(action="ignore"):  # the wall goes on behind what it sees
        drive(HUSKY, env.layout, (0, 1), 40, sensing="lidar")


def test_a_failed_sector_blocks_only_what_would_enter_it():
    ranges = np.full(360, 5.0)
    ranges[140:220] = np.nan  # ahead
    scan = Scan(ranges, -math.pi, math.tau / 360, 0.1, 10.0)
    for asked, passes in (((1.0, 0.0), False), ((0.0, 1.0), False), ((-1.0, 0.0), True)):
        result = SafetyFilter.fixed(HUSKY)((0, 0, 0, 0), asked, scan)
        assert result.guaranteed and result.control.tolist() == list(asked if passes else (0, 0))


@pytest.mark.parametrize("drive", soak_bodies.DRIVES)
def test_no_promise_is_broken_for_random_outlines(drive):
    groups = [
        soak_bodies.run_group(seed, path, world, drive, 3, plain=True)
        for (path, world), share in soak_bodies.SHARES.items()
        for seed in range(1 + share // 80)
    ]
    episodes, promised, broken, metres = (
        sum(group[key] for group in groups) for key in ("episodes", "promised", "broken", "metres")
    )
    assert broken == 0 and promised > 0.6 * episodes and metres > 0.3 * episodes


@pytest.mark.parametrize("drive", soak_bodies.DRIVES)
def test_the_soak_catches_a_filter_that_takes_the_outline_for_a_little_smaller(drive, monkeypatch):
    def shrunk(self, robot, *others, make=SafetyFilter.__init__, **options):
        smaller = robot.to_dict() | {"footprint": 0.9 * np.array(robot.footprint)}
        make(self, Robot(**smaller), *others, **options)

    monkeypatch.setattr(SafetyFilter, "__init__", shrunk)
    groups = [
        soak_bodies.run_group(seed, "SafetyFilter", "discs", drive, 6, True) for seed in range(6)
    ]
    assert sum(group["broken"] for group in groups) > 0


def test_what_is_not_covered_says_so():
    noisy = SafetyFilter.fixed(HUSKY, actuator_noise=0.1)
    assert noisy.why_not((0, 0, 0, 0), []) is Reason.NOISY_BODY
    for refused, cause in (
        (lambda: required_margin(HUSKY, actuator_noise=0.1), "not a footprint"),
        (lambda: SafetyFilter.fixed(SMALL_CAR, alpha_max=1.0), "steer_rate"),
        (lambda: SafetyFilter.fixed(MECANUM)((0, 0, 0, 0), (0, 0, 0), []), r"shape \(5,\)"),
        (
            lambda: SafetyFilter.fixed(SMALL_CAR)((0, 0, 0, 0), (0, 0), [], explain=True),
            "differential",
        ),
        (lambda: ShieldFilter(MECANUM, method=print), "differential"),
        (lambda: VelocityFilter(MECANUM, gamma=1.0)((0.1, 0.0), (0.0, 0.0), []), "vx, vy"),
        (lambda: NodeSettings(robot=HUSKY.describe(), a_max=2.0).new_filter(), "beside robot"),
    ):
        with pytest.raises(InputError, match=cause):
            refused()


def test_a_car_that_is_taken_for_a_differential_drive_is_named():
    robot = Robot(footprint=SMALL_CAR.footprint, a_max=1.0)
    adapter = Adapter(robot, 0.05, lambda env: env.state, lambda env: [])
    env = FixedCBFFilter(ENVS["car"]("single"), adapter=adapter)
    env.reset()
    with pytest.warns(ModelMismatchWarning, match='w_max .* drive="car"'):
        env.step([1.0, 0.3])


@pytest.mark.parametrize("name", ["diff", "acker", "omni_angular", "parking"])
def test_ramming_in_other_simulators_collides_only_without_the_filter(name, monkeypatch):
    pytest.importorskip("highway_env" if name == "parking" else "irsim")
    monkeypatch.syspath_prepend(ROOT / "examples")
    example = __import__("other_bodies")
    env = example.simulator(name)
    hit, promised, metres = example.ram(example.filtered(env), 0, 10.0)
    assert example.ram(env, 0)[0] and not hit and promised and metres > 1.0


def test_keep_path_the_batch_and_the_command_line(tmp_path):
    python(ROOT / "tests/filters/bodies_uncompiled.py", cwd=tmp_path, NUMBA_DISABLE_JIT="1")
