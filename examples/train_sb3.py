"""Your own algorithm behind the filter, with stable-baselines3's PPO standing in for it.

python examples/train_sb3.py 500000                                # learns the task
python benchmarks/rl.py --algorithm examples.train_sb3:train       # the whole study, with it
"""

import sys
from dataclasses import asdict

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from dacbf_gym.policies.needs import Needs
from dacbf_gym.policies.room import Room
from dacbf_gym.policies.saved import Sb3Policy
from dacbf_gym.rl.models import RoomExtractor
from dacbf_gym.wrappers.hold import VectorHoldAction
from dacbf_gym.wrappers.sb3 import SB3VecEnv
from dacbf_gym.wrappers.vector import AdaptiveCBFFilter


def learn(envs, steps, seed, verbose=0):
    model = PPO(
        "MlpPolicy",
        VecNormalize(SB3VecEnv(envs), norm_obs=False, gamma=0.98),
        n_steps=32,
        batch_size=1024,
        learning_rate=2e-3,
        gamma=0.98,
        seed=seed,
        verbose=verbose,
        policy_kwargs={
            "features_extractor_class": RoomExtractor,
            "features_extractor_kwargs": asdict(Room.of(envs)),
        },
    )
    return model.learn(steps)


def train(envs, steps, seed):
    """What the study calls: learn from a Gymnasium vector env, and return a batched policy."""
    model = learn(envs, steps, seed)
    return lambda observations: model.predict(observations, deterministic=True)[0]


if __name__ == "__main__":
    envs = gym.make_vec("DynamicUnicycle2D-v0", num_envs=256, layout="random-16")
    envs = VectorHoldAction(AdaptiveCBFFilter(envs, correction_penalty=0.15), steps=5)
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 8192
    learn(envs, steps, seed=1_000_000, verbose=1).save("ppo.zip")
    Sb3Policy.attach("ppo.zip", {}, Needs.of(envs, hold=5))
    print("Next: dacbf bench --policy ppo.zip")
