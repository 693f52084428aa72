"""PPO behind the filter, on 64 robots at once. Pass the number of steps; 600000 learns the task."""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

from dacbf_gym.wrappers.sb3 import SB3VecEnv
from dacbf_gym.wrappers.vector import AdaptiveCBFFilter

envs = AdaptiveCBFFilter(gym.make_vec("DynamicUnicycle2D-v0", num_envs=64, layout="random-16"))
model = PPO(
    "MlpPolicy",
    VecMonitor(SB3VecEnv(envs)),
    n_steps=128,
    batch_size=512,
    learning_rate=1e-3,
    gamma=0.995,
    verbose=1,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 8192)
model.save("ppo.zip")
print("Next: dacbf bench --policy ppo.zip")
