"""`VelocityFilter`, on bases that are written here and share nothing with the filter's model."""

import cmath
import collections
import math
import pickle

import numpy as np
import pytest

from dacbf_gym import InputError, Obstacles, Robot, SafetyFilter, Scan, VelocityFilter

DT = 0.05
ROBOT = Robot(radius=0.25, a_max=1.0, w_max=2.0, v_max=1.0, v_min=-0.4)
WALL = [(3, -9, 3, 9)]
DEAD_END = [(-1, 0.35, 3, 0.35), (3, 0.35, 3, -0.35), (3, -0.35, -1, -0.35)]
ROOM = [(-2, -2, 3, -2), (3, -2, 3, 2), (3, 2, -2, 2), (-2, 2, -2, -2)]
ROOM += [(1, 0.3, 1.6, 0.3), (1.6, 0.3, 1.6, 1), (1.6, 1, 1, 1), (1, 1, 1, 0.3)]


class Base:
    """It gets each command `late` periods late, and follows `gain` times it with a first-order lag."""

    def __init__(self, walls, lag=0.0, late=0, gain=1.0, jitter=0.0, fov=math.tau, seed=0):
        ends = np.array(walls, float).view(complex)
        self.starts, self.sides = ends[:, 0], ends[:, 1] - ends[:, 0]
        self.lag, self.gain, self.jitter = lag, gain, jitter
        self.queue, self.rng = collections.deque([(0, 0)] * late), np.random.default_rng(seed)
        self.fov = fov
        self.place, self.heading, self.v, self.w, self.least = 0j, 0.0, 0.0, 0.0, math.inf

    def odometry(self):
        return np.array((self.v, self.w)) + self.rng.uniform(-self.jitter, self.jitter, 2)

    def scan(self, beams=360, noise=0.0):
        angles = np.linspace(-self.fov / 2, self.fov / 2, beams, endpoint=False)
        rays, offsets = np.exp(1j * (self.heading + angles))[:, None], self.starts - self.place
        with np.errstate(all="ignore"):
            across = (rays.conj() * self.sides).imag
            far, along = (offsets.conj() * self.sides).imag, (offsets.conj() * rays).imag
            hits = np.where(
                (far / across > 0) & (abs(along / across - 0.5) <= 0.5), far / across, np.inf
            )
        ranges = hits.min(axis=1) + (noise and self.rng.uniform(-noise, noise, beams))
        return Scan(ranges, angles[0], angles[1] - angles[0], 0.05, 12.0)

    def drive(self, command, seconds=DT):
        self.queue.append(command)
        (v, w), step = self.queue.popleft(), seconds / 5
        share = 1 - math.exp(-step / self.lag) if self.lag else 1
        for _ in range(5):
            self.v += share * (self.gain * v - self.v)
            self.w += share * (w - self.w)
            self.place += cmath.rect(self.v * step, self.heading + self.w * step / 2)
            self.heading += self.w * step
        along = ((self.place - self.starts) / self.sides).real.clip(0, 1)
        self.least = min(
            self.least, abs(self.starts + along * self.sides - self.place).min() - ROBOT.radius
        )


def run(guard, base, wanted, steps):
    results = []
    for _ in range(steps):
        results.append(guard(wanted, base.odometry(), base.scan()))
        base.drive(results[-1].command)
    return results


def test_a_safe_command_passes_exactly_but_for_the_limits():
    guard = VelocityFilter(ROBOT, alpha_max=4.0, delay=2)
    base = Base([(50, 0, 51, 0)], lag=0.1, late=1, gain=1.04, jitter=0.02)
    last = np.zeros(2)
    for wanted in [(0.7, 0.3), (5.0, -9.0), (-0.13, 0.011), (-3.0, 0.0), (0.0, 0.0)]:
        results = run(guard, base, wanted, 40)
        commands = np.array([last, *(result.command for result in results)])
        assert (abs(np.diff(commands, axis=0)).max(axis=0) <= np.array((0.05, 0.2)) + 1e-9).all()
        assert (commands[-5:] == np.clip(wanted, (-0.4, -2), (1, 2))).all()
        assert not any(result.intervened for result in results)
        last = commands[-1]


@pytest.mark.usefixtures("unsteered")
def test_on_the_models_own_base_it_is_the_safety_filter():
    discs = np.array([(2.0, 0.1, 0.4), (3.5, 1.2, 0.3)])
    options = {"delay": 2, "alpha_max": 4.0}
    guard, safety = VelocityFilter(ROBOT, **options), SafetyFilter.adaptive(ROBOT, **options)
    place, heading, v, w, queue, changed = 0j, 0.0, 0.0, 0.0, [(0.0, 0.0)] * 2, 0
    for _ in range(100):
        local = (discs[:, 0] + 1j * discs[:, 1] - place) * cmath.rect(1, -heading)
        result = guard((0.9, 0.0), (v, w), np.column_stack([local.real, local.imag, discs[:, 2]]))
        asked = (
            np.clip((0.9 - queue[-1][0]) / DT, -1, 1),
            np.clip(0, queue[-1][1] - 0.2, queue[-1][1] + 0.2),
        )
        a, turn = safety((place.real, place.imag, heading, v), asked, discs).control
        assert result.command == pytest.approx((queue[-1][0] + a * DT, turn), abs=1e-5)
        assert result.guaranteed
        queue.append(result.command)
        place, (v, w) = place + cmath.rect(v * DT, heading), queue.pop(0)
        heading, changed = heading + w * DT, changed + result.intervened
    assert changed > 3


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ({}, {}),
        ({"lag": 0.2, "late": 1, "jitter": 0.02}, {"delay": 4, "margin": 0.02}),
        ({"gain": 1.25}, {"margin": 0.02}),
        ({"lag": 0.2}, {"margin": 0.02}),
    ],
    ids=["instant", "lagging", "too fast", "lag not stated"],
)
@pytest.mark.parametrize("way", [1, -1])
def test_driven_at_a_wall_it_stops_short(kind, options, way):
    base = Base(np.multiply(WALL, way), **kind)
    guard = VelocityFilter(ROBOT, gamma=20.0, steer_assist=False, **options)
    results = run(guard, base, (way, 0.0), 190)
    assert 0 < base.least < 0.1 and abs(base.v) < 0.05
    if not kind or "delay" in options:
        assert all(result.guaranteed for result in results)
    elif way == 1:
        assert any("faster than its commands" in (result.reason or "") for result in results)


@pytest.mark.parametrize("seed", range(4))
def test_hostile_commands_never_bring_a_lagging_base_into_contact(seed):
    guard = VelocityFilter(ROBOT, delay=2, alpha_max=6.0, margin=0.03)
    base, rng = Base(ROOM, lag=0.1, late=1, jitter=0.02, seed=seed), np.random.default_rng(seed)
    for _ in range(20):
        run(guard, base, (rng.choice([1, 1, -1]), rng.choice([0, 0, -2, 2])), rng.integers(5, 60))
    assert 0 < base.least < 0.15


def test_it_passes_a_gap_10_cm_wider_than_itself():
    base = Base([(2, 0.3, 2, 5), (2, -0.3, 2, -5)], lag=0.1, jitter=0.02)
    run(VelocityFilter(ROBOT, delay=1, alpha_max=6.0, margin=0.03), base, (1, 0), 110)
    assert base.place.real > 3 and base.least > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_robot_passes_a_doorway_that_it_sees_through_noise(seed):
    robot = Robot(radius=0.25, a_max=1.0, w_max=2.0, v_max=0.3)
    jambs = [(1, y, 1.15, y) for y in (0.3, -0.3)]
    base = Base([(x, y, x, 20 * y) for x in (1, 1.15) for y in (0.3, -0.3)] + jambs, seed=seed)
    guard = VelocityFilter(robot, delay=2, margin=0.02)
    for _ in range(180):
        scan = base.scan(beams=720, noise=0.01)
        base.drive(guard((0.3, 0), base.odometry(), scan).command)
    assert base.place.real > 1.4 and base.least > 0


def test_a_late_call_speeds_up_by_no_more_than_the_shield_has_checked():
    guard = VelocityFilter(ROBOT)
    guard((0, 0), (0, 0), [])
    assert guard((1, 0), (0, 0), [], elapsed=0.5).command == pytest.approx((ROBOT.a_max * DT, 0))


def test_a_base_that_turns_untold_is_expected_to_go_on_turning():
    def corrected(wall):
        guard, seen = VelocityFilter(ROBOT, alpha_max=1.0), Obstacles(walls=[(-5, wall, 5, wall)])
        return any(guard((1, 0), (1, 0.03 * step), seen).intervened for step in range(38))

    assert corrected(0.4) and not corrected(-0.4)


def test_it_drives_away_at_full_speed():
    base = Base([(-0.27, -5, -0.27, 5)], lag=0.1)
    results = run(VelocityFilter(ROBOT, delay=1, margin=0.03), base, (1, 0), 20)
    assert [result.command[0] for result in results] == pytest.approx(np.arange(1, 21) * 0.05)


@pytest.mark.parametrize("fov", [math.tau, 1.5 * math.pi])
def test_it_backs_out_of_a_dead_end_only_if_it_sees_behind_and_else_turns(fov):
    guard = VelocityFilter(ROBOT, delay=1, alpha_max=6.0, margin=0.03, steer_assist=False)
    base = Base(DEAD_END, lag=0.1, jitter=0.02, fov=fov)
    run(guard, base, (1, 0), 120)
    assert base.place.real > 2.6
    run(guard, base, (-1, 0), 120)
    if fov < math.tau:
        assert base.place.real > 2.6
        for _ in range(150):
            error = math.pi - base.heading
            run(guard, base, (float(abs(error) < 0.05), 3 * error), 1)
    assert base.place.real < 1 and base.least > 0


def test_jitter_neither_moves_a_standing_robot_nor_keeps_it_from_turning():
    guard, base = VelocityFilter(ROBOT), Base([(0.251, -5, 0.251, 5)], jitter=0.04, fov=4.7)
    assert {result.command for result in run(guard, base, (0, 0), 30)} == {(0, 0)}
    assert {result.command for result in run(guard, base, (0, 1), 30)} == {(0, 1)}


@pytest.mark.parametrize(("told", "touches"), [(0.3, False), (0.0, True)])
def test_an_old_scan_is_moved_by_the_odometry(told, touches):
    guard, base = VelocityFilter(ROBOT, gamma=20.0, margin=0.02, steer_assist=False), Base(WALL)
    scans = collections.deque([base.scan()] * 6)
    for _ in range(110):
        scans.append(base.scan())
        base.drive(guard((1, 0), base.odometry(), scans.popleft(), age=told).command)
    assert (base.least < 0) == touches and base.least < 0.1


def test_what_may_move_has_come_nearer_since_it_was_seen():
    def reason(seen, age, **options):
        return VelocityFilter(ROBOT, **options)((0.5, 0), (0.5, 0), seen, age=age).reason

    walker, scan = [(2.5, 0, 0.2, -1.5, 0)], Base([(1.6, -9, 1.6, 9)]).scan()
    assert reason(walker, 0.0) is None and "may reach" in reason(walker, 1.0)
    assert reason(scan, 0.0, velocity_error=1.0) is reason(scan, 0.6) is None
    assert "cannot stop inside" in reason(scan, 0.6, velocity_error=1.0)


@pytest.mark.parametrize(("error", "age"), [(0.5, 0.08), (2.0, 0.001)])
def test_with_an_old_scan_and_a_velocity_error_it_drives_up_to_a_wall_and_stops(error, age):
    guard = VelocityFilter(ROBOT, delay=2, alpha_max=3.0, margin=0.02, velocity_error=error)
    base, results = Base([(6, -99, 6, 99), (6, 1.5, -9, 1.5), (6, -1.5, -9, -1.5)]), []
    for _ in range(300):
        results.append(guard((1, 0), base.odometry(), base.scan(), age=age))
        base.drive(results[-1].command)
    assert base.least > 0 and base.place.real > 3 and any(each.intervened for each in results)


def test_calls_at_any_pace_keep_to_the_limits_and_stop_short():
    guard = VelocityFilter(ROBOT, gamma=20.0, delay=2, margin=0.02, steer_assist=False)
    base, rng, last, elapsed = Base(WALL, lag=0.12), np.random.default_rng(0), 0.0, DT
    for _ in range(400):
        v, w = guard((1, 0), base.odometry(), base.scan(), elapsed=elapsed).command
        assert abs(v - last) <= elapsed + 1e-9
        last, elapsed = v, rng.choice([0.001, 0.01, 0.05])
        base.drive((v, w), elapsed)
    assert 0 < base.least < 0.1


def test_the_ramp_begins_anew_where_the_base_is():
    guard = VelocityFilter(ROBOT)
    assert guard((0.8, 0), (0.8, 0), []).command == (0.8, 0)  # taken over at speed
    assert guard((0.8, 0), (0, 0), []).command == pytest.approx((0.05, 0))  # stopped by force
    for _ in range(30):
        held = guard((0.8, 0), (0, 0), [])
    assert held.command == (0.8, 0) and guard((0, 0), (0, 0), []).command == (0, 0)
    shoved = guard((0, 0), (0.9, 0), [])
    assert shoved.command == (0, 0) and "faster than its commands" in shoved.reason
    guard.stop((0.8, 0))
    assert guard((0.8, 0), (0.7, 0), []).command == pytest.approx((0.05, 0))
    assert VelocityFilter()((0, 0), (-0.3, 0), []).command == (
        0,
        0,
    )  # it cannot reverse, yet rolls back


def test_a_turn_ramps_from_its_last_command_whatever_the_odometry_says():
    """The shield's stop is planned from there."""
    guard = VelocityFilter(ROBOT, alpha_max=2.0)
    turns = [guard((0, 2 if step < 30 else -2), (0, 0), []).command[1] for step in range(40)]
    assert np.diff(turns[29:]) == pytest.approx(-0.1)


def test_rows_obstacles_and_scans_are_in_the_robots_frame():
    blind = Scan([math.nan] * 360, -math.pi, math.tau / 360, 0.1, 10)
    for seen in ([(1.0, 0.0)], [(1.2, 0.0, 0.2)], Obstacles(walls=[(1, -1, 1, 1)]), blind):
        result = VelocityFilter(ROBOT, gamma=1.5)((1, 0), (1, 0), seen)
        assert result.intervened and 0.95 <= result.command[0] < 0.96
    assert "nothing valid" in result.reason and "command=" in repr(result)


def test_bad_input_is_named_and_changes_nothing():
    guard, scan = VelocityFilter(ROBOT, delay=2), Base(WALL).scan()
    guard((1, 1), (0.5, 0), scan)
    twin = pickle.loads(pickle.dumps(guard))
    good = {"wanted": (1, 1), "measured": (0.5, 0), "seen": scan}
    bad = {"wanted": (math.nan, 0), "measured": (1e9, 0), "age": -1.0, "elapsed": "soon"}
    for name, value in bad.items():
        with pytest.raises(InputError, match=name):
            guard(**good | {name: value})
    with pytest.raises(InputError, match="obstacles"):
        guard((1, 1), (0.5, 0), [(math.inf, 0, 1)])
    assert guard(**good) == twin(**good)
    with pytest.raises(InputError, match="did you mean 'margin'"):
        VelocityFilter(margn=0.1)
