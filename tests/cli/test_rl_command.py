import json
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import A2C, PPO, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from support import make, read_rows

from dacbf_gym import Layout, save_layout
from dacbf_gym.policies.saved import MlpPolicy, Sb3Policy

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
