import numpy as np
import pytest

from dacbf_gym.filters.solvers import nearest


def test_qpax_finds_what_daqp_finds():
    pytest.importorskip("qpax")
    import jax

    rng, solved = np.random.default_rng(0), 0
    for _ in range(60):
        box = -np.ones(2), np.ones(2)
        problem = np.array([1, 0.3]), rng.normal(size=2), rng.normal(size=(2, 3)), *box
        found, expected = nearest("qpax", *problem), nearest("daqp", *problem)
        assert found is None if expected is None else found == pytest.approx(expected, abs=1e-5)
        solved += expected is not None
    assert 20 < solved < 60 and not jax.config.jax_enable_x64
