"""The stages run alone, and with a drive and a footprint that the package has never heard of."""

import math
from typing import NamedTuple

import numpy as np
import pytest
import shapely

from dacbf_gym import FilterOptions, Reason, Robot
from dacbf_gym.control.drive import Forecast, Path
from dacbf_gym.control.footprint import disc_of
from dacbf_gym.control.forecast import forecast, remember
from dacbf_gym.control.reasons import REASONS
from dacbf_gym.control.records import Header, new_buffer, unpack
from dacbf_gym.control.sense import sense
from dacbf_gym.control.shield import shield
from dacbf_gym.control.unicycle import stopping_distance, unicycle_of
from dacbf_gym.geometry.near import NEAR, NEAR_SHAPE, Near, squared_distance_to_path
from dacbf_gym.geometry.outlines import relative
from dacbf_gym.jit.kernel import entry, kernel
from dacbf_gym.jit.records import Record, records_in
from dacbf_gym.jit.seams import with_methods

DT, BEADS, WIDTH = 0.05, (-0.4, -0.2, 0.0, 0.2, 0.4), 0.15


@with_methods
class Omni(NamedTuple):
    """Its state is x, y, θ, vx, vy, and its input is ax, ay, ω. It never turns."""

    a_max: float = 1.0
    w_max: float = 0.0
    v_max: float = 9.0
    v_min: float = 0.0
    dt: float = DT
    turn_step: float = math.inf

    def input_in(self, queue, place):
        return queue[3 * place], queue[3 * place + 1], queue[3 * place + 2]

    def speed(self, state):
        return math.hypot(state[3], state[4])

    def after(self, now, command):
        x, y, theta, vx, vy = now.state
        state = x + vx * DT, y + vy * DT, theta, vx + command[0] * DT, vy + command[1] * DT
        v = self.speed(state)
        return Forecast(state, now.cos, now.sin, v, v, 0.0, 0.0, now.time + DT, 0.0)

    def explains(self, before, command, state, noise):
        return True

    def brake(self, now, turn):
        share = min(self.a_max / max(now.fastest, 1e-12), 1.0 / DT)
        return -share * now.state[3], -share * now.state[4], turn

    def throttle(self, now):
        ax, ay, _ = self.brake(now, 0.0)
        return -ax, -ay, 0.0

    def step_path(self, now):
        x, y, theta, vx, vy = now.state
        v = max(now.fastest, 1e-12)
        return Path(x, y, theta, 0.0, vx / v, vy / v, now.fastest * DT, 0.0, 0.0, 0.0)

    def stop_path(self, now, noise):
        length = stopping_distance(now.fastest, self.a_max, DT)
        return Path(*self.step_path(now)[:6], length, 0.0, 0.0, 0.0)


@with_methods
class Rod(NamedTuple):
    """A row of discs along the heading."""

    radius: float = WIDTH

    def radii(self):
        return self.radius, self.radius + BEADS[-1]

    def gap_while(self, obstacle, path, time, dt, margin):
        """Halfway through the swing, and then along the path. `swing` covers the rest of the swing."""
        least = math.inf
        for heading, length in ((path.heading - path.turned / 2, 0.0), (path.heading, path.length)):
            for along in BEADS:
                x, y = path.x + along * math.cos(heading), path.y + along * math.sin(heading)
                least = min(
                    least, squared_distance_to_path(obstacle, x, y, path.cos, path.sin, length)
                )
        swing = BEADS[-1] * abs(path.turned) / 4
        return math.sqrt(least) - obstacle.radius - self.radius - swing - margin

    def clears(self, obstacle, path, margin):
        return self.gap_while(obstacle, path, 0.0, 0.0, margin) >= 0.0

    def bearing(self, obstacle, path):
        return -1.0, 0.0, 1.0  # it never counts as leaving


@kernel
def shield_alone(work, drive, footprint, state, wanted, discs, kind):
    now, near = forecast(work, drive, footprint, state, wanted), records_in(work.near, kind)
    verdict = shield(work, now, near[: sense(work, now, discs, -1.0, near)], wanted)
    remember(work, now, verdict[0])
    return verdict


@entry
def among_discs(work, drive, footprint, state, wanted, discs):
    return shield_alone(work, drive, footprint, state, wanted, discs, NEAR)


def workspace(inputs=2, robot=None, **options):
    header = Header.of(settings=FilterOptions(**options).settings(robot or Robot(), DT))
    header["memory"]["foreign"] = 1.0
    work = unpack(new_buffer(header, 20))
    return work._replace(queue=np.zeros(inputs * (options.get("delay", 0) + 1)))


def drive_rod(discs, wanted, delay=0):
    """Returns where it ends, and its least gap by Shapely."""
    work, place, velocity = workspace(3, delay=delay), 0j, 0j
    queue, least = [0j] * delay, math.inf
    for step in range(150):
        push = wanted(step, place, velocity)
        state = place.real, place.imag, 0.0, velocity.real, velocity.imag
        sent, _, reason = among_discs(
            work, Omni(), Rod(), state, (push.real, push.imag, 0.0), discs
        )
        assert reason == 0 and len(sent) == 3
        queue.append(complex(*sent[:2]))
        ends = np.add.outer(BEADS, [place, place := place + velocity * DT])
        velocity += queue.pop(0) * DT
        swept = shapely.multilinestrings(np.stack([ends.real, ends.imag], axis=-1))
        least = min(
            least, (shapely.distance(swept, shapely.points(discs[:, :2])) - discs[:, 2]).min()
        )
    return place, least - WIDTH


@pytest.mark.parametrize("delay", [0, 2])
def test_the_shield_guards_a_long_body_on_a_base_with_three_inputs(delay):
    def at(target):
        return lambda step, place, velocity: np.exp(1j * np.angle(target - place - velocity))

    for target in 2.0 * np.exp(1j * np.linspace(0.3, 6, 6)):
        discs = np.array([(target.real, target.imag, 0.5)])
        assert 0 < drive_rod(discs, at(target), delay)[1] < 0.02


def test_that_body_passes_lengthwise_a_gap_that_stops_it_sideways():
    def reach(way):
        posts = way * np.array([2 + 0.37j, 2 - 0.37j])
        discs = np.column_stack([posts.real, posts.imag, [0.2, 0.2]])
        place, gap = drive_rod(discs, lambda step, place, velocity: way - velocity)
        assert gap > 0
        return abs(place)

    assert reach(1 + 0j) > 5 and reach(1j) < 2


@pytest.mark.parametrize(
    ("ahead", "passes", "reason"),
    [(2.0, True, None), (1.65, False, None), (1.5, False, Reason.CANNOT_STOP)],
)
def test_the_shield_alone_on_the_unicycle(ahead, passes, reason):
    """A stop from 1 m/s takes 1.025 m, and the two touch at 0.6 m."""
    work, discs = workspace(), np.array([(ahead, 0.0, 0.3)])
    parts = unicycle_of(work.settings), disc_of(work.settings)
    sent, shielded, code = among_discs.py_func(
        work, *parts, (0.0, 0.0, 0.0, 1.0), (0.0, 0.0), discs
    )
    assert (sent, shielded, REASONS.get(code)) == ((0 if passes else -0.5, 0), not passes, reason)


def test_the_forecast_alone_follows_the_commands_under_way():
    work = workspace(delay=2, position_noise=0.01)
    work.queue[2:] = 0.5, 0.4, -0.5, 0.0
    now = forecast(
        work, unicycle_of(work.settings), disc_of(work.settings), (0.0, 0.0, 0.0, 0.5), (0, 0)
    )
    end = 0.025 + 0.525 * DT * np.exp(0.02j)
    assert now.forecast.state == pytest.approx((end.real, end.imag, 0.02, 0.5))
    assert now.radius == pytest.approx(0.32)


def test_a_kind_that_a_seam_does_not_know_is_an_error_and_no_default():
    class Other(Near):
        extra: float

    assert issubclass(Other, Record) and relative(Near.of(ahead=2.0)[0], 1.0) == (2.0, 0.0, 1.0)
    with pytest.raises(KeyError):
        relative(Other.zeros(1)[0], 1.0)


@pytest.mark.parametrize("options", [{}, {"alpha_max": 3.0}, {"velocity_error": 0.01}])
def test_a_long_body_that_turns_on_the_spot_is_stopped_before_it_swings_into_a_disc(options):
    """Its end would sweep the disc. The stops are straight, curved, or among what may move."""
    work, heading, least = workspace(robot=Robot(w_max=1.5), **options), 0.0, math.inf
    drive, turn = unicycle_of(work.settings), 0.0
    for _ in range(45):
        wanted = 0.0, min(turn + drive.turn_step, 1.5)
        scene = (0.0, 0.0, heading, 0.0), wanted, np.array([(0.0, 0.6, 0.1)]), NEAR_SHAPE
        (_, turn), _, reason = shield_alone(work, drive, Rod(), *scene)
        heading += turn * DT
        least = min(least, abs(BEADS[-1] * np.exp(1j * heading) - 0.6j) - 0.1 - WIDTH)
        assert reason == 0
    assert 0 < least < 0.04
