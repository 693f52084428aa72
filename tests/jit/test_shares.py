"""How a batch is split among the cores."""

import pytest

from dacbf_gym.jit import threads


@pytest.mark.parametrize("light", [False, True])
@pytest.mark.parametrize("cores", [1, 2, 7])
@pytest.mark.parametrize("count", [0, 255, 256, 447, 448, 1025])
def test_the_shares_cover_each_item_once(monkeypatch, count, cores, light):
    monkeypatch.setattr(threads, "core_count", lambda: cores)
    done = []
    threads.in_parallel(lambda first, last: done.extend(range(first, last)), count, light)
    assert sorted(done) == list(range(count))
