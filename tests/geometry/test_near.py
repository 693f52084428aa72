import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dacbf_gym.geometry.index import build_index
from dacbf_gym.geometry.near import Near, find_near

f = st.floats


@given(st.integers(0, 999), f(-60, 60), f(-60, 60), f(-4, 4), f(0, 40))
def test_index_finds_what_a_scan_finds(seed, x, y, theta, reach):
    discs = np.random.default_rng(seed).uniform((-50, -50, 0.1), (50, 50, 3), (100, 3))
    discs[:30, :2] = 4 * (discs[:30, :2] / 4).round()  # on the strips' edges, and tied in x
    near = Near.zeros(101)
    near = near[: find_near(*build_index(discs), (x, y, theta, 0.0), reach, near)]
    expected = discs[np.hypot(discs[:, 0] - x, discs[:, 1] - y) - discs[:, 2] <= reach + 1e-6]
    assert sorted(near[["x", "y", "radius"]].tolist()) == sorted(map(tuple, expected))
    seen = (near["x"] - x + 1j * (near["y"] - y)) * np.exp(-1j * theta)
    assert near["ahead"] + 1j * near["left"] == pytest.approx(seen)
