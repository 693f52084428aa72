"""stable-baselines3's SAC behind the filter.

python examples/train_sac.py [DECISIONS]
"""

import sys
from dataclasses import asdict

import gymnasium as gym
from stable_baselines3 import SAC

from dacbf_gym.policies.needs import Needs
from dacbf_gym.policies.room import Room
from dacbf_gym.policies.saved import Sb3Policy
from dacbf_gym.rl.models import RoomExtractor
from dacbf_gym.wrappers.hold import VectorHoldAction
from dacbf_gym.wrappers.sb3 import SB3VecEnv
from dacbf_gym.wrappers.vector import AdaptiveCBFFilter

STEPS, HOLD = 60_000, 5


def make_envs():
    envs = gym.make_vec("DynamicUnicycle2D-v0", num_envs=32, layout="random-16")
    # The look-ahead corrects a beginner all the time, so a larger penalty would teach it to stand.
    return VectorHoldAction(AdaptiveCBFFilter(envs, correction_penalty=0.03), HOLD)


def learn(envs, steps, seed, verbose=0):
    model = SAC(
        "MlpPolicy",
        SB3VecEnv(envs),
        ent_coef="auto_0.01",  # SB3 starts at 1, which drowns rewards of 0.25 a decision
        gamma=0.98,
        n_steps=5,  # the goal's reward travels back five decisions in an update
        tau=0.02,
        learning_rate=1e-3,
        learning_starts=2000,
        gradient_steps=2,  # for each step of all the envs
        seed=seed,
        verbose=verbose,
        policy_kwargs={
            "net_arch": [64, 64],
            "features_extractor_class": RoomExtractor,
            "features_extractor_kwargs": asdict(Room.of(envs)),
        },
    )
    return model.learn(steps, log_interval=32)


if __name__ == "__main__":
    envs, steps = make_envs(), int(sys.argv[1]) if len(sys.argv) > 1 else STEPS
    learn(envs, steps, seed=1_000_000, verbose=1).save("sac.zip")
    Sb3Policy.attach("sac.zip", {}, Needs.of(envs, hold=HOLD))
    print("Next: dacbf bench --policy sac.zip")
