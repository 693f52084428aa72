import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, PPO, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from support import ENV, make, read_rows

from dacbf_gym import Layout, save_layout
from dacbf_gym.policies.saved import MlpPolicy, Sb3Policy
from dacbf_gym.rl.training import default_steps
from dacbf_gym.wrappers.sb3 import SB3VecEnv

BENCH = (
    "bench --layout single --filter da-cbf --shield --max-steps 20 --workers 1 --out run --policy"
)


def record():
    return json.loads(Path("rl/training.json").read_text())


@pytest.mark.parametrize(("algorithm", "steps"), [("ppo", 2048), ("sac", 2560)])
def test_train_resume_and_bench(dacbf, algorithm, steps):
    save_layout(Layout([(0.9, 0, 0.3)], (0, 0, 0, 0.4), (3, 0), time_limit=4), "a.toml")
    train = f"train-rl --algorithm {algorithm} --layout a.toml --envs 16 --observe-filter --out rl --steps"
    assert dacbf(train, steps)[0] == 0
    first = read_rows("rl/episodes.csv")
    assert (
        "already exists" in dacbf(train, steps)[1]
        and "seed=0" in dacbf(train, steps, "--resume", "--seed", 1)[1]
    )
    assert dacbf(train, 2 * steps, "--resume")[0] == 0
    assert (
        record()["steps"] == 2 * steps
        and record()["collisions"] == 0
        and record()["episodes"] > len(first) > 0
    )
    assert (
        read_rows("rl/episodes.csv")[: len(first)] == first
        and len(list(Path("rl/checkpoints").glob("*.zip"))) == 2
    )
    assert dacbf(BENCH, "rl/model.zip")[0] == 0
    if algorithm == "sac":
        assert (
            np.load("rl/checkpoints/replay_buffer.npz")["observations"][: steps // 16]
            .any(axis=2)
            .all()
        )
    else:
        observation = np.linspace(-1, 1, 28, dtype="f")
        assert MlpPolicy.load("rl/policy.safetensors")(observation) == pytest.approx(
            Sb3Policy.load("rl/model.zip")(observation), abs=1e-6
        )


def test_collisions_are_counted_without_a_filter(dacbf):
    save_layout(Layout([(0.9, 0, 0.3)], (0, 0, 0, 0.5), (3, 0)), "a.toml")
    assert dacbf("train-rl --filter none --layout a.toml --envs 4 --steps 512 --out rl")[0] == 0
    assert record()["collisions"] == record()["episodes"] > 10


@pytest.mark.parametrize("algorithm", [A2C, TD3])
def test_any_sb3_model_with_its_normalisation(algorithm, tmp_path):
    envs = VecNormalize(DummyVecEnv([make]))
    model = algorithm("MlpPolicy", envs).learn(20)
    model.save(tmp_path / "m.zip"), envs.save(tmp_path / "vecnormalize.pkl")
    observation = make().reset(seed=0)[0]
    expected = model.predict(envs.normalize_obs(observation), deterministic=True)[0]
    assert Sb3Policy.load(tmp_path / "m.zip")(observation) == pytest.approx(expected)
    assert expected != pytest.approx(model.predict(observation, deterministic=True)[0])


def test_a_mismatch_of_spaces_is_named(dacbf):
    PPO("MlpPolicy", make(observation="lidar")).save("lidar.zip")
    status, output = dacbf(BENCH, "lidar.zip")
    assert status == 2 and "observation space" in output and "(36,)" in output and "(24,)" in output


def test_logs_evaluations_and_a_resumed_multiplier(dacbf):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    save_layout(Layout([(0.9, 0, 0.3)], (0, 0, 0, 0.9), (3, 0)), "a.toml")
    train = (
        "train-rl --filter none --layout a.toml --envs 256 --lagrangian 2 --tensorboard --out rl"
    )
    status, output = dacbf(train, "--steps", 8192, "--evaluate-every", 4096)
    assert status == 0 and "0.0% goals, 100.0% collisions" in output
    assert [row["step"] for row in read_rows("rl/evaluations.csv")] == ["4096", "8192"]
    assert dacbf(train, "--steps", 12288, "--resume")[0] == 0
    assert record()["multiplier"] == pytest.approx(3 * 2 * 0.99)
    logs = events.EventAccumulator("rl/tensorboard").Reload()
    assert [event.step for event in logs.Scalars("unseen/collision")] == [4096, 8192, 12288]
    assert logs.Scalars("rollout/collisions_so_far")[-1].value == record()["collisions"]


def test_a_lidar_policy_among_walls_behind_a_filter_that_scans(dacbf):
    walls = [(1.2, -2, 1.2, 2)]
    save_layout(Layout([], (0, 0, 0, 0.3), (3, 0), time_limit=2, walls=walls), "a.toml")
    options = "--layout a.toml --filter fixed:2,2 --sensing lidar"
    train = f"train-rl {options} --observation lidar --pull 1 --hold 2 --envs 1 --evaluate-every 0"
    assert dacbf(f"{train} --steps 128 --out rl")[0] == 0
    assert (record()["sensing"], record()["collisions"], record()["episodes"]) == ("lidar", 0, 6)
    bench = f"bench {options} --shield --episodes 1 --workers 1 --policy rl/policy.safetensors"
    assert dacbf(bench)[0] == 0


def test_a_training_of_version_1_goes_on_as_it_was(dacbf):
    """That version saved a plain PPO, which acted at every step, and a record without `needs`."""
    envs = SB3VecEnv(gym.make_vec(ENV, 64))
    Path("rl").mkdir()
    PPO("MlpPolicy", envs, n_steps=4, n_epochs=1).learn(256).save("rl/model.zip")
    old = {"version": 1, "filter": "none", "envs": 64, "log": [[128, -3.0, 2, 0, 1]]}
    Sb3Policy.attach("rl/model.zip", old)
    train = "train-rl --filter none --steps 512 --evaluate-every 0 --out rl --resume"
    assert "hold=1" in dacbf(train, "--hold", 3)[1]
    assert dacbf(train)[0] == 0
    expected = {"steps": 512, "envs": 64, "hold": 1, "reward_scale": 1.0, "collisions": 1}
    assert expected.items() <= record().items()
    assert dacbf(train.replace("512", "768"))[0] == 0 and record()["hold"] == 1
    assert (default_steps("rl", True), default_steps("rl", False)) == (1_000_000, 500_000)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--filter none --pull 1", "need a filter"),
        ("--algorithm sac --lagrangian 1", "for PPO"),
        ("--hold 0", "hold"),
        ("--pull nan", "pull"),
        ("--observation sonar", "sonar"),
        ("--filter fixed:1 --sensing radar", "radar"),
    ],
)
def test_bad_options_are_named_and_leave_no_folder(dacbf, options, cause):
    status, output = dacbf(f"train-rl --out rl {options}")
    assert status == 2 and cause in output and not Path("rl").exists()
