"""The ways of training, each against what it should equal."""

from dataclasses import replace

import numpy as np
import pytest
from stable_baselines3 import PPO

from dacbf_gym import Layout, save_layout
from dacbf_gym.harness.episodes import run_chunk
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.suite import Suite
from dacbf_gym.policies.saved import TRAINED, MlpPolicy
from dacbf_gym.rl.envs import training_envs
from dacbf_gym.rl.evaluation import evaluate
from dacbf_gym.rl.models import make_envs, make_model
from dacbf_gym.rl.settings import RLSettings


def before_a_disc(folder, distance, speed):
    path = folder / "a.toml"
    save_layout(Layout([(distance, 0.1, 0.3)], (0, 0, 0, speed), (4, 0), time_limit=1), path)
    return str(path)


def test_without_a_pull_the_update_is_sb3s():
    settings, weights = RLSettings(filter="none", envs=2), []
    for reference in (False, True):
        model = make_model(settings, make_envs(settings))
        model.batch_size, model.n_epochs = 256, 5  # one minibatch, so the order cannot matter
        if reference:
            model.__class__ = PPO
        before = model.policy.parameters_to_vector()
        weights.append(model.learn(256).policy.parameters_to_vector())
    assert np.abs(weights[0] - before).max() > 3e-4
    assert weights[0] == pytest.approx(weights[1], abs=2e-6)


def test_the_pull_moves_the_policy_to_what_the_filter_does(tmp_path):
    """Heading fast for a disc on its left, the filter brakes and turns right."""
    layout, actions = before_a_disc(tmp_path, 1.9, 1.0), {}
    for pull in (0.0, 30.0):
        settings = RLSettings(filter="fixed:1,1", layout=layout, envs=8, pull=pull)
        model = make_model(settings, envs := make_envs(settings)).learn(3072)
        actions[pull] = model.predict(envs.reset()[0], deterministic=True)[0]
    assert (actions[30.0] < np.minimum(actions[0.0], 0.0) - 0.2).all()


def test_the_multiplier_follows_the_cost_and_enters_the_reward(tmp_path):
    layout = before_a_disc(tmp_path, 0.7, 1.0)  # every action ends in a collision
    settings = RLSettings(filter="none", layout=layout, envs=4, lagrangian=2.0, cost_limit=0.25)
    (envs, log), rewards = training_envs(settings), []
    envs.period = 4
    for _ in range(3):
        envs.reset()
        rewards.append(envs.step(np.zeros((4, 2)))[1][0])
    assert np.subtract(rewards, log.episodes[0][1]) == pytest.approx([0, -1.5, -3], abs=1e-3)
    assert [row[1:] for row in log.episodes] == [log.episodes[0][1:]] * 12
    envs.limit = 100.0
    envs.reset(), envs.step(np.zeros((4, 2)))
    assert envs.multiplier == 0.0


def layouts_of(settings):
    envs = make_envs(settings)
    envs.seed(settings.seed), envs.reset()
    return {layout.obstacles.tobytes() for layout in envs.get_attr("layout")}


def test_runs_share_no_layouts_with_each_other_or_with_benchmarks():
    settings = RLSettings(filter="none", envs=32)
    bench, _ = training_envs(settings)
    bench.reset(seed=0)
    seen = [layouts_of(replace(settings, seed=seed)) for seed in (0, 1)]
    seen.append({layout.obstacles.tobytes() for layout in bench.unwrapped.layouts.values()})
    assert len(set.union(*seen)) == 96
    assert len(layouts_of(replace(settings, pool=3))) == 3


@pytest.mark.parametrize("name", ["rl-plain", "rl-safe"])
def test_shipped_policies_need_no_filter_and_evaluation_equals_bench(name):
    policy = MlpPolicy.load(TRAINED[name])
    assert (policy.record["collisions"] == 0) == (name == "rl-safe")
    ended = evaluate(policy, RLSettings(filter="none"), 200, seed=50_000)
    assert ended.success.mean() >= 0.9
    job = Job(Suite(policies=(name,), filters=("none",), episodes=6, seed=50_000))
    rows = run_chunk(job, 0, 0)["rows"]
    assert [row["time"] for row in rows] == pytest.approx(ended.time[:6], abs=0.051)
    assert [row["outcome"] == "goal" for row in rows] == ended.success[:6].tolist()


def test_sb3_is_told_how_each_episode_ended(tmp_path):
    envs = make_envs(RLSettings(filter="none", layout=before_a_disc(tmp_path, 0.7, 1.0), envs=2))
    envs.reset()
    _, rewards, done, infos = envs.step(np.zeros((2, 2)))
    assert done.all() and infos[1]["collision"] is True and infos[1]["is_success"] is False
    assert infos[1]["episode"]["r"] == pytest.approx(rewards[1] / envs.reward_scale, abs=1e-3)
    assert infos[1]["episode"]["l"] == 3
