"""The smaller builds answer as the whole one does."""

import copy
import math

import gymnasium as gym
import numpy as np
import pytest

from dacbf_gym import Layout, Obstacles, Robot, SafetyFilter
from dacbf_gym.envs.settings import EnvSettings
from dacbf_gym.filters.options import FilterOptions
from dacbf_gym.geometry.shapes import DISC, widened
from dacbf_gym.jit.builds import Build

NOISE = {"position_noise": 0.03, "actuator_noise": 0.2}
DOUBTS = [{}, {"delay": 3}, {"margin": 0.1}, {"position_noise": 0.03}, {"actuator_noise": 0.2}]
DOUBTS += [NOISE | {"delay": 2}, NOISE | {"delay": 1, "margin": 0.05}]
KINDS = [SafetyFilter.fixed, SafetyFilter.adaptive]
NIMBLE = Robot(w_max=4.0, a_max=2.0)  # it turns within its own size, where the steer assist is keen


@pytest.mark.parametrize("doubts", DOUBTS, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_filters_in_unrelated_scenes(kind, doubts):
    rng, small, whole, shielded = np.random.default_rng(0), kind(**doubts), kind(**doubts), 0
    for step in range(2000):
        if step > 1000:  # a filter that has promised nothing yet is less strict
            small.reset(), whole.reset()
        discs, state = rng.uniform((-3, -3, 0), (3, 3, 0.5), (6, 3)), rng.uniform(0, (0, 0, 6, 1))
        control = rng.uniform(-0.6, 0.6, 2)
        result = small(state, control, discs)
        assert result == whole(state, control, widened(discs, DISC))
        shielded += result.shielded
    assert small._entry is not whole._entry and shielded > 100


@pytest.mark.parametrize("robot", [Robot(), NIMBLE], ids=["default", "nimble"])
@pytest.mark.parametrize("doubts", DOUBTS, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_filters_along_episodes(kind, doubts, robot):
    """What a filter remembers counts too: its promise, its assist and the commands under way."""
    real = {key: value for key, value in doubts.items() if key != "margin"}
    envs = gym.make_vec("DynamicUnicycle2D-v0", 1, robot=robot, **real)
    small, whole, intervened = kind(robot, **doubts), kind(robot, **doubts), 0
    limits = np.array([robot.a_max, robot.w_max])
    envs.reset(seed=0)
    for step in range(1500):
        state, discs = envs.records["measured"][0].copy(), envs.layouts[0].obstacles
        dx, dy = discs[step // 150, :2] - state[:2]
        bearing = math.remainder(math.atan2(dy, dx) - state[2], math.tau)
        asked = robot.a_max * (1.0 if step % 100 < 85 else -1.0), 4.0 * bearing
        result = small(state, asked, discs)
        assert result == whole(state, asked, widened(discs, DISC))
        intervened += result.intervened
        envs.step([result.control / limits])
    assert small._entry is not whole._entry and intervened > 100


@pytest.mark.parametrize("doubts", [{}, {"delay": 1, "margin": 0.02}], ids=str)
def test_the_memory_outlasts_a_change_of_build(doubts, monkeypatch):
    """An empty list from a tracker chooses the build anew, and so does a copy's first call."""
    box = Obstacles(polygons=[[(-2, -2), (2, -2), (2, 2), (-2, 2)]])
    far = Layout(start=(0, 0), goal=(5, 0), walls=[(-9, -9, 9, -9)]).index

    def run():
        rng, safety, results = np.random.default_rng(0), SafetyFilter.fixed(**options), []
        for _ in range(600):
            state = rng.uniform(0, (0, 0, 6, 1)) * (1, 1, 1, rng.integers(2))
            asked = rng.uniform(-0.6, 0.6, 2)
            movers = rng.uniform((-2, -2, 0.2, -1, -1), (2, 2, 0.3, 1, 1), (3, 5))
            scenes = (movers,), (movers,), (movers[:, :3],), ([],), (box,), far
            for choice in rng.integers(len(scenes), size=8):
                safety = copy.deepcopy(safety)
                results.append(safety(state, asked, *scenes[choice]))
        return results

    options = doubts | {"give_way": True}
    least = run()
    monkeypatch.setattr(FilterOptions, "build_for", lambda *_: Build.WHOLE)
    assert least == run()


@pytest.mark.parametrize("doubts", [each for each in DOUBTS if "margin" not in each], ids=str)
def test_envs(doubts, monkeypatch):
    def run():
        env = gym.wrappers.Autoreset(gym.make("DynamicUnicycle2D-v0", **doubts))
        env.reset(seed=0)
        return [env.step((1.0, np.sin(step / 30.0))) for step in range(600)]

    small = run()
    monkeypatch.setattr(EnvSettings, "build_for", lambda *_: Build.WHOLE)
    np.testing.assert_equal(small, run())
    assert any(step[-1]["collision"] for step in small)
