"""What was recorded of the first release, 130e65b. Its golden numbers depend on every line."""

import gymnasium as gym
import numpy as np

from dacbf_gym import Reward, Robot, wrappers
from recording import ENV, V1


def seek(observation):
    return np.clip([2.0 * (observation[1] - observation[3]), 4.0 * observation[2]], -0.95, 1.0)


def drive(env, seed, steps=400):
    """Every 20th step of an episode, and its last: state, reward, observation and decision."""
    observation, _ = env.reset(seed=seed)
    rows = []
    for step in range(steps):
        observation, reward, terminated, truncated, info = env.step(seek(observation))
        report = info.get("filter", {})
        decision = [report[key] for key in ("action", "gamma", "correction", "feasible") if report]
        if step % 20 == 0 or terminated or truncated:
            state = env.unwrapped.state
            rows.append(np.hstack([state, reward, info["clearance"], observation, *decision]))
        if terminated or truncated:
            break
    return np.array(rows)


def scenarios():
    """Envs whose episodes must never change, by name."""
    fixed, adaptive = wrappers.FixedCBFFilter, wrappers.AdaptiveCBFFilter
    fast, predictor = Robot(0.25, 2.0, 1.5, 2.0), V1 / "curated.safetensors"
    noisy = {"position_noise": 0.02, "actuator_noise": 0.05, "delay": 2}
    return {
        "env": lambda: gym.make(ENV, reward=Reward(effort=0.3)),
        "env, noise and lidar": lambda: gym.make(ENV, observation="lidar", **noisy),
        "env, forest": lambda: gym.make(ENV, layout="forest:0.9", terminate_on_collision=False),
        "fixed": lambda: fixed(gym.make(ENV)),
        "fixed, high": lambda: fixed(gym.make(ENV), gamma=(5, 7)),
        "fixed, no shield": lambda: fixed(gym.make(ENV), gamma=5, shield=False),
        "fixed, fast": lambda: fixed(gym.make(ENV, robot=fast, dt=0.1, layout="corridor"), 3),
        "fixed, delay": lambda: fixed(gym.make(ENV, delay=3), gamma=4, delay=3),
        "version 1": lambda: adaptive(gym.make(ENV), predictor),
        "version 1, hard": lambda: adaptive(gym.make(ENV), predictor, selector="hard"),
        "version 1, paper": lambda: adaptive(gym.make(ENV), predictor, selector="paper"),
    }


def episodes(name):
    env = scenarios()[name]()
    return np.vstack([drive(env, seed) for seed in range(3)])


def go_on(env):
    """Where 60 more steps at full throttle lead."""
    for _ in range(60):
        env.step(np.zeros(env.action_space.shape) + np.array([1.0, 0.1]))
    return env.unwrapped.state
