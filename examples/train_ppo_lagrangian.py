"""PPO-Lagrangian behind the filter, as one plain loop in the manner of CleanRL.

It maximises the return while the filter corrects at most `COST_LIMIT` decisions of an episode.

python examples/train_ppo_lagrangian.py [DECISIONS]
"""

import sys
from dataclasses import asdict

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from dacbf_gym.policies.needs import Needs
from dacbf_gym.policies.room import Room
from dacbf_gym.policies.saved import MlpPolicy
from dacbf_gym.wrappers import VectorSafetyCost, VectorSixValueStep
from dacbf_gym.wrappers.hold import VectorHoldAction
from dacbf_gym.wrappers.vector import AdaptiveCBFFilter

STEPS, HOLD, COST_LIMIT = 300_000, 5, 5.0
ENVS, ROLLOUT, EPOCHS, MINIBATCH = 256, 16, 8, 1024
DISCOUNT, GAE_LAMBDA, CLIP, ENTROPY = 0.98, 0.9, 0.2, 0.01
LEARNING_RATE, MULTIPLIER_RATE = 3e-3, 0.002
SCALE = 0.1  # brings returns near 1, where a new critic starts


def make_envs():
    # With resets in the same step, every step of every env is a real transition.
    envs = gym.make_vec(
        "DynamicUnicycle2D-v0",
        num_envs=ENVS,
        layout="random-16",
        autoreset_mode=gym.vector.AutoresetMode.SAME_STEP,
    )
    # The policy is to learn to steer. The look-ahead's early corrections would all count as costs.
    envs = VectorHoldAction(AdaptiveCBFFilter(envs, steer_assist=False), HOLD)
    return VectorSixValueStep(VectorSafetyCost(envs, intervention=1.0))


def network(inputs):
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 2)
    )


def learn(envs, steps, seed, cost_limit=COST_LIMIT, log=print):
    """Returns the deterministic policy."""
    torch.manual_seed(seed)
    room = Room.of(envs)
    seen = torch.from_numpy(room(envs.reset(seed=seed)[0]))
    actor, critic = network(seen.shape[1]), network(seen.shape[1])  # values of reward and of cost
    log_std = nn.Parameter(torch.zeros(2))
    parameters = [*actor.parameters(), *critic.parameters(), log_std]
    optimizer = torch.optim.Adam(parameters, eps=1e-5, fused=True)
    multiplier, sums, updates = 0.0, np.zeros((ENVS, 2)), max(steps // (ENVS * ROLLOUT), 1)

    def policy(features):
        return torch.distributions.Normal(actor(features), log_std.exp(), validate_args=False)

    for update in range(updates):
        rollout, episodes = [], []
        with torch.no_grad():
            for _ in range(ROLLOUT):
                action = (normal := policy(seen)).sample()
                # The learner keeps the action that it asked for; the filter is part of the env.
                after, reward, cost, terminated, truncated, info = envs.step(
                    action.clamp(-1.0, 1.0).numpy()
                )
                signal, done = np.column_stack([reward, cost]), terminated | truncated
                sums, last = sums + signal, after.copy()
                for i in np.flatnonzero(done):
                    episodes.append((*sums[i], info["final_info"]["is_success"][i]))
                    sums[i], last[i] = 0.0, info["final_obs"][i]
                # An episode that only ran out of time would have gone on from its last observation.
                ahead = critic(torch.from_numpy(room(last))) * torch.tensor(~terminated)[:, None]
                target = SCALE * torch.tensor(signal).float() + DISCOUNT * ahead
                log_prob, goes_on = normal.log_prob(action).sum(1), torch.tensor(~done)[:, None]
                rollout.append((seen, action, log_prob, critic(seen), target, goes_on))
                seen = torch.from_numpy(room(after))

        features, actions, log_probs, values, targets, goes_on = map(
            torch.stack, zip(*rollout, strict=True)
        )
        advantages = targets - values
        for t in reversed(range(ROLLOUT - 1)):
            advantages[t] += DISCOUNT * GAE_LAMBDA * goes_on[t] * advantages[t + 1]
        features, actions, log_probs, advantages, returns = (
            x.flatten(0, 1) for x in (features, actions, log_probs, advantages, advantages + values)
        )

        if episodes:
            mean_return, mean_cost, goals = np.mean(episodes, axis=0)
            multiplier = max(multiplier + MULTIPLIER_RATE * (mean_cost - cost_limit), 0.0)
            log(
                f"decisions {(update + 1) * ENVS * ROLLOUT:7}  goals {goals:4.0%}  "
                f"return {mean_return:5.1f}  cost {mean_cost:5.1f}  multiplier {multiplier:.3f}"
            )
        advantage = advantages[:, 0] - multiplier * advantages[:, 1]
        advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)

        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1.0 - update / updates)
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(features)).split(MINIBATCH):
                normal, own = policy(features[rows]), advantage[rows]
                ratio = (normal.log_prob(actions[rows]).sum(1) - log_probs[rows]).exp()
                surrogate = torch.min(own * ratio, own * ratio.clamp(1.0 - CLIP, 1.0 + CLIP))
                value_loss = (critic(features[rows]) - returns[rows]).square().mean()
                optimizer.zero_grad()
                (value_loss - surrogate.mean() - ENTROPY * log_std.sum()).backward()
                nn.utils.clip_grad_norm_(parameters, 0.5, foreach=True)
                optimizer.step()

    layers = [(m.weight.detach().numpy(), m.bias.detach().numpy()) for m in actor[::2]]
    return MlpPolicy(layers, {"needs": asdict(Needs.of(envs, hold=HOLD))}, room)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else STEPS
    learn(make_envs(), steps, seed=1_000_000).save("lagrangian.safetensors")
    print("Next: dacbf bench --policy lagrangian.safetensors")
