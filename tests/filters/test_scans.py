from types import SimpleNamespace

import numpy as np
import pytest
from support import make, rollout

from dacbf_gym import BlindSpotWarning, InputError, Layout, Lidar, Robot, SafetyFilter, Scan
from dacbf_gym.geometry.free_space import Optics, bridge_dropped, new_beams, read_beams
from dacbf_gym.wrappers import Adapter, AdaptiveCBFFilter

BURGER = Robot(radius=0.105, v_max=0.22, w_max=2.84, a_max=2.5)
DEGREE = np.pi / 180


def circle(ranges=np.inf, range_max=10.0, **mount):
    """360 beams from straight behind; beam 180 points ahead."""
    return Scan(np.broadcast_to(ranges, 360), -np.pi, DEGREE, 0.1, range_max, **mount)


def drive(scan, control=(0.5, 0.0), robot=None, steps=100, **options):
    """The speeds that the shield alone allows a robot that always gets this scan."""
    safety, speeds = SafetyFilter.fixed(robot, 1000.0, **options), [0.0]
    for _ in range(steps):
        result = safety((0, 0, 0, speeds[-1]), control, scan)
        speeds.append(speeds[-1] + 0.05 * result.control[0])
    return np.array(speeds), result


@pytest.mark.parametrize("nothing", [np.inf, 10.0])
def test_beams_that_meet_nothing_are_an_empty_road(nothing):
    speeds, result = drive(circle(nothing))
    assert speeds[-1] == pytest.approx(1.0) and result.guaranteed and not result.intervened


@pytest.mark.parametrize("ranges", [np.nan, 0.0, -np.inf, 0.05, -1.0, 65.535, []])
def test_a_scan_with_nothing_valid_is_not_an_empty_road(ranges):
    scan = circle(ranges) if np.size(ranges) else Scan([], 0.0, DEGREE, 0.1, 10.0)
    speeds, result = drive(scan, steps=5)
    assert not speeds.any() and result.reason == "the scan has nothing valid in it"
    assert SafetyFilter.fixed()((0, 0, 0, 1), (0.5, 0.5), scan).control.tolist() == [-0.5, 0]


def test_the_robot_can_stop_within_the_lidars_range_and_keeps_its_speed():
    speeds, result = drive(circle(range_max=0.8))
    stop = speeds[-1] ** 2 / (2 * 0.5) + 1.5 * 0.05 * speeds[-1]
    assert 0.44 < stop < 0.5 and result.guaranteed and (np.diff(speeds) >= 0).all()


@pytest.mark.parametrize("bad", [np.nan, 0.0, 0.01])
@pytest.mark.parametrize(("run", "least", "most"), [(2, 1, 1), (4, 0.3, 0.6), (12, 0, 0)])
def test_what_dropped_beams_ahead_cost(bad, run, least, most):
    ranges = np.full(360, np.inf)
    ranges[179 : 179 + run] = bad
    assert least - 1e-9 <= drive(circle(ranges))[0][-1] <= most + 1e-9


@pytest.mark.parametrize(("dt", "delay"), [(0.1, 1), (0.05, 2), (0.2, 0)])
def test_a_fast_robot_does_not_jump_into_a_sector_that_fails(dt, delay):
    """The steps under way are longer than its radius, so its next plan would begin beyond the border."""
    ranges = np.full(360, np.inf)
    safety = SafetyFilter.fixed(Robot(0.267, 2, 1.57, 2), 1000.0, dt, delay=delay)
    for _ in range(5):
        assert not safety((0, 0, 0, 2), (2, 0), circle(ranges)).shielded
    ranges[120:240] = np.nan
    assert safety((0, 0, 0, 2), (2, 0), circle(ranges)).control[0] == -2


@pytest.mark.parametrize("degrees", [270, 360])
def test_among_things_that_move_a_promise_takes_a_full_circle(degrees):
    scan = Scan(np.full(degrees, np.inf), -degrees / 2 * DEGREE, DEGREE, 0.1, 10.0)
    speeds, result = drive(scan, velocity_error=1.0, steps=50)
    assert speeds[-1] == pytest.approx(1.0) and result.guaranteed == (degrees == 360)


def test_what_is_too_near_to_measure_may_already_touch_the_robot():
    ranges = np.full(360, np.inf)
    ranges[:5] = -np.inf
    scan = Scan(ranges, -np.pi, DEGREE, 0.5, 10.0)
    assert drive(scan, steps=5)[0].any() and not drive(scan, steps=5, velocity_error=0.2)[0].any()


def test_half_a_circle_of_beams_lets_the_robot_turn_on_the_spot():
    scan = Scan(np.full(512, np.inf), -np.pi / 2, np.pi / 512, 0.02, 5.6)
    assert SafetyFilter.fixed(BURGER, dt=0.1)((0, 0, 0, 0), (0.1, 2.84), scan).control.tolist() == [
        0,
        2.84,
    ]
    with pytest.warns(BlindSpotWarning, match="actuator noise"):
        SafetyFilter.fixed(BURGER, dt=0.1, actuator_noise=0.1)((0, 0, 0, 0), (1, 0), scan)


def test_one_beam_that_is_too_near_blocks_only_the_way_to_it():
    ranges = np.full(360, np.inf)
    ranges[150] = -np.inf
    assert not drive(circle(ranges))[0].any()
    assert drive(circle(ranges[::-1], mount=(0, 0, np.pi)))[0][-1] == pytest.approx(1.0)


@pytest.mark.parametrize(("degrees", "moves"), [(270, True), (180, True), (170, False)])
def test_the_robot_stays_within_the_field_of_view(degrees, moves, recwarn):
    scan = Scan(np.full(degrees, np.inf), -degrees / 2 * DEGREE, DEGREE, 0.1, 10.0)
    assert (drive(scan, (0.5, 0.5))[0][-1] > 0.9) == moves
    assert [w.category for w in recwarn] == [BlindSpotWarning] * (not moves)
    assert not drive(scan, (-0.5, 0.0), Robot(v_min=-0.5))[0].any()


def test_any_sweep_and_mount_of_one_scene_give_one_answer():
    env = make(layout=Layout([(2, 0.3, 0.4)], (0, 0, 0, 0.9), (9, 0), walls=[(0, -1, 4, -0.2)]))
    env.reset(seed=0)
    base, told = env.unwrapped, SafetyFilter.fixed(gamma=2)
    expected = told(base.state, (0.5, 0), base.layout.index[0])
    assert expected.intervened
    for lidar in (
        Lidar(),
        Lidar(mount=(0.1, -0.05, 0.2)),
        Lidar(400, 2 * np.pi, mount=(-0.2, 0, 3)),
    ):
        scan = base.scan(lidar)
        last = scan.angle_min + scan.angle_increment * (lidar.beams - 1)
        message = SimpleNamespace(
            **vars(scan) | {"ranges": scan.ranges[::-1].astype("f4").tolist(), "angle_min": last}
        )
        message.angle_increment *= -1
        for each in (scan, Scan.from_message(message, lidar.mount)):
            result = SafetyFilter.fixed(gamma=2)(base.state, (0.5, 0), each)
            assert result.control == pytest.approx(expected.control, abs=0.06)
        assert max(abs(base.layout.clearance(*point)) for point in scan.points(base.state)) < 1e-9


@pytest.mark.parametrize("y", [0.0, 0.1, 0.3])
def test_noise_neither_stalls_nor_shakes_the_robot(y):
    def run(sensing, **options):
        env = make(layout=Layout([(2, y, 0.5)], (0, 0), (4, 0)), robot=BURGER, dt=0.1)
        _, infos = rollout(AdaptiveCBFFilter(env, sensing=sensing, **options))
        turns = np.array([info["filter"]["action"][1] for info in infos])
        assert infos[-1]["is_success"]
        return len(infos), np.abs(np.diff(turns)).mean()

    steps, _ = run("map")
    noisy, shake = run(Lidar(360, 2 * np.pi, 0.12, 3.5, noise=0.017), position_noise=0.0)
    assert noisy < 1.3 * steps and shake < 0.15


@pytest.mark.parametrize(("y", "margin"), [(0.0, 0.05), (0.1, 0.05), (0.05, 0.0)])
def test_returns_that_come_as_small_discs_are_one_surface(y, margin):
    env = make(layout=Layout([(2, y, 0.5)], (0, 0), (4, 0)), robot=BURGER, dt=0.1)
    lidar = Lidar(360, 2 * np.pi, 0.0, noise=0.017)

    def specks(base):
        return np.insert(base.scan(lidar).points(base.state), 2, 0.01, axis=1)

    adapter = Adapter(BURGER, 0.1, lambda base: base.state, specks)
    _, infos = rollout(AdaptiveCBFFilter(env, adapter=adapter, margin=margin))
    assert infos[-1]["is_success"] and len(infos) < 450
    assert min(info["clearance"] for info in infos) > margin


def test_noise_that_is_declared_does_not_count_twice_at_a_door():
    posts = [[(3, y), (3.1, y), (3.1, 9 * y), (3, 9 * y)] for y in (0.38, -0.38)]
    env = make(layout=Layout(start=(0, 0), goal=(6, 0), polygons=posts))
    _, infos = rollout(AdaptiveCBFFilter(env, sensing=Lidar(noise=0.02)))
    assert infos[-1]["is_success"] and len(infos) < 220


@pytest.mark.usefixtures("unsteered")
def test_a_wrapper_allows_for_its_lidars_noise():
    env = AdaptiveCBFFilter(make(), sensing=Lidar(noise=0.02))
    _, infos = rollout(env, "ram")
    assert all(info["filter"]["guaranteed"] and not info["collision"] for info in infos)
    assert env.safety.options.position_noise == 0.02


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"angle_increment": 0.0}, "angle_increment"),
        ({"angle_increment": 1.0}, "more than a circle; angles are in radians"),
        ({"range_max": 0.05}, "range_max must be above"),
        ({"angle_min": np.nan}, "angle_min must be finite"),
        ({"angle_min": [0.0]}, "must be numbers"),
        ({"ranges": np.ones((2, 9))}, "one number for each beam"),
        ({"mount": (0.0, 0.0)}, "mount"),
        ({"mount": (0.4, 0.0, 0.0)}, "outside the robot's radius"),
    ],
)
def test_a_bad_scan_is_refused(change, cause):
    safety = SafetyFilter.fixed()
    safety((0, 0, 0, 0), (0, 0), circle())
    with pytest.raises(InputError, match=cause):
        safety((0, 0, 0, 0), (0, 0), Scan(**vars(circle()) | change))


@pytest.mark.parametrize("near_side", [178, 181])
def test_dropped_beams_see_no_farther_than_the_nearer_of_their_neighbours(near_side):
    angles = np.arange(360) * DEGREE
    beams, ranges = new_beams(angles, 0j, 0.3), np.full(360, 9.0)
    ranges[179:181], ranges[near_side] = np.nan, 1.0
    optics = Optics.of(step=DEGREE, range_min=0.1, range_max=10.0)[0]
    bridge_dropped(optics, beams, read_beams(optics, ranges, beams))
    assert beams["free"][179:181] == pytest.approx((1 - DEGREE) * (1 - 2 * DEGREE))
