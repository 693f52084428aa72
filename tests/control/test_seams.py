"""The stages run alone."""

import numpy as np
import pytest

from dacbf_gym import FilterOptions, Reason, Robot
from dacbf_gym.control.footprint import disc_of
from dacbf_gym.control.forecast import forecast, remember
from dacbf_gym.control.reasons import REASONS
from dacbf_gym.control.records import Header, new_buffer, unpack
from dacbf_gym.control.sense import sense
from dacbf_gym.control.shield import shield
from dacbf_gym.control.unicycle import unicycle_of
from dacbf_gym.geometry.near import NEAR, Near
from dacbf_gym.geometry.outlines import relative
from dacbf_gym.jit.records import Record, records_in

DT = 0.05


def shield_alone(work, drive, footprint, state, wanted, discs, kind):
    now, near = forecast(work, drive, footprint, state, wanted), records_in(work.near, kind)
    verdict = shield(work, now, near[: sense(work, now, discs, -1.0, near)], wanted)
    remember(work, now, verdict[0])
    return verdict


def workspace(**options):
    header = Header.of(settings=FilterOptions(**options).settings(Robot(), DT))
    header["memory"]["foreign"] = 1.0
    return unpack(new_buffer(header, 20))


@pytest.mark.parametrize(
    ("ahead", "passes", "reason"),
    [(2.0, True, None), (1.65, False, None), (1.5, False, Reason.CANNOT_STOP)],
)
def test_the_shield_alone_on_the_unicycle(ahead, passes, reason):
    """A stop from 1 m/s takes 1.025 m, and the two touch at 0.6 m."""
    work, discs = workspace(), np.array([(ahead, 0.0, 0.3)])
    parts = unicycle_of(work.settings), disc_of(work.settings)
    sent, shielded, code = shield_alone(work, *parts, (0.0, 0.0, 0.0, 1.0), (0.0, 0.0), discs, NEAR)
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
