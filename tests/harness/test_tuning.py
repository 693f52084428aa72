import numpy as np
import pytest

from dacbf_gym import Robot
from dacbf_gym.harness import tuning
from dacbf_gym.layouts.catalogue import random_16
from dacbf_gym.learning.driving import Courses, Yardstick

ROBOT = Robot(radius=0.29)


@pytest.fixture(autouse=True)
def few_layouts(monkeypatch):
    monkeypatch.setattr(tuning, "TUNING_EPISODES", 48)


def cost(name, numbers):
    courses = Courses.of([random_16(np.random.default_rng(seed)) for seed in range(200)])
    safety = tuning.BASELINES[name].make(numbers, ROBOT, 0.05, shield=False)
    return Yardstick.of(ROBOT, 0.05, courses).costs(safety, np.arange(200)).mean()


def test_fixed_best_is_neither_slow_nor_reckless():
    best = tuning.best_gains(ROBOT, shield=False)
    assert cost("fixed-best", best) < min(cost("fixed-best", (g, g)) for g in (1.25, 3.5, 8.0))


def test_the_rule_is_tuned_as_well_as_fixed_gains():
    rule, fixed = (cost(name, tuning.tuned(name, ROBOT, False)) for name in ("rule", "fixed-best"))
    assert rule < 1.1 * fixed
