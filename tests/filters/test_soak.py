"""The quick version of `benchmarks/soak.py`."""

import collections

import pytest
import soak
import soak_plants

from dacbf_gym import SafetyFilter, VelocityFilter


def totals(path, world, groups, count):
    runs = [soak.run_group(seed, path, world, count, 80, learnt=False) for seed in range(groups)]
    keys = ("episodes", "promised", "broken", "unpromised hits", "never moved", "metres")
    keys += ("steps after a promise", "of those, guaranteed")
    return collections.Counter({key: sum(run[key] for run in runs) for key in keys})


@pytest.mark.parametrize(("path", "world"), soak.SHARES)
def test_no_promise_is_broken(path, world):
    share, count = soak.SHARES[path, world]
    total = totals(path, world, min(6 + share // 4, 40), count // 4)
    episodes = total["episodes"]
    assert total["broken"] == 0 and total["promised"] > episodes / 2
    assert total["metres"] > episodes / 10 and total["never moved"] < episodes / 3
    assert total["of those, guaranteed"] > 0.6 * total["steps after a promise"]
    assert total["unpromised hits"] > 0  # the scenes are hard, and the judge sees contacts


@pytest.mark.parametrize("path", soak_plants.PLANTS)
def test_it_catches_a_filter_that_takes_the_robot_for_a_little_smaller(path, monkeypatch):
    def shrunk(make):
        def made(self, robot, *others, **options):
            smaller = type(robot)(**vars(robot) | {"radius": 0.7 * robot.radius})
            make(self, smaller, *others, **options)

        return made

    kind = SafetyFilter if path in ("batched", "SafetyFilter") else VelocityFilter
    monkeypatch.setattr(kind, "__init__", shrunk(kind.__init__))
    assert totals(path, "discs" if path != "node" else "scans", 8, 6)["broken"] > 0
