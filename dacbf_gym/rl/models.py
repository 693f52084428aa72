"""Our stable-baselines3 models: their view of the env, their networks and their hyperparameters."""

import collections
import time
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from dacbf_gym.policies.room import Room
from dacbf_gym.policies.saved import MlpPolicy
from dacbf_gym.rl.envs import EpisodeLog, training_envs
from dacbf_gym.rl.settings import RLSettings
from dacbf_gym.wrappers.sb3 import SB3VecEnv

REWARD_SCALE = 0.1
"""Brings returns near 1, where a new critic starts."""
_LONGEST_ROLLOUT = 128
_ENDING = ("is_success", "collision", "out_of_bounds", "cost", "clearance")


class RoomExtractor(BaseFeaturesExtractor):
    """`Room` as the features extractor of any SB3 policy. It takes the arguments of `Room`.

    Stored models name this class by its path.
    """

    def __init__(self, observation_space: Any, **room: Any) -> None:
        self.room = Room(**room)
        super().__init__(observation_space, observation_space.shape[0] + self.room.added)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(self.room(observations.cpu().numpy())).to(observations.device)


class TrainingEnv(SB3VecEnv):
    """`SB3VecEnv` with scaled rewards, whose infos are empty until an episode ends.

    They then have the env's keys, and `episode` as `VecMonitor` gives it.

    Attributes:
        log: the ended episodes.
        changes: for the latest steps, the applied action less the requested one, or zero where
            the filter did not intervene.
    """

    def __init__(self, envs: VectorEnv, log: EpisodeLog, reward_scale: float) -> None:
        super().__init__(envs)
        self.log, self.reward_scale = log, reward_scale
        self.changes: collections.deque[Any] = collections.deque(maxlen=_LONGEST_ROLLOUT)

    def seed(self, seed: int | None = None) -> Any:
        """Slot i draws its layouts from a seed s + i. This moves s far from any other run's, and
        from the seeds of benchmarks."""
        return super().seed(None if seed is None else (seed + 1) << 32)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        if report := info.get("filter"):
            self.changes.append((report["action"] - self._actions) * report["intervened"][:, None])
        done = terminated | truncated
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        if done.any():
            places = np.flatnonzero(done).tolist()
            for i, row in zip(places, self.log.episodes[-len(places) :], strict=True):
                infos[i] = {key: info[key][i].item() for key in _ENDING} | {
                    "episode": {"r": row[1], "l": row[2], "t": time.time() - self._made},
                    "terminal_observation": observations[i],
                    "TimeLimit.truncated": not terminated[i],
                }
            first, _ = self.envs.reset(options={"reset_mask": done.copy()})
            observations = np.where(done[:, None], first, observations)
        return observations, (rewards * self.reward_scale).astype(np.float32), done, infos


class PulledPPO(PPO):
    """SB3's PPO, whose loss can also pull the policy towards the filtered action.

    Where the filter changed a sampled action by Δ, the loss gains `pull` · ‖μ − (μ_old + Δ)‖² for
    the policy's mean μ. That is the distance from the action to the filtered one, with the
    exploration noise kept as it was drawn. Pulling μ itself to the filtered action would draw a
    safe policy to the edge of the safe set whenever its noise strayed over.

    Without a pull, the update is SB3's own. It computes the fixed features once, not once an epoch.
    """

    pull = 0.0

    def _mean(self, features: torch.Tensor) -> torch.Tensor:
        return self.policy.action_net(self.policy.mlp_extractor.forward_actor(features))

    def _flat(self, values: Any) -> torch.Tensor:
        """(steps, envs, ...) as one row per sample."""
        rows = np.reshape(values, (-1, *np.shape(values)[2:]))
        return torch.as_tensor(rows, dtype=torch.float32, device=self.device)

    def train(self) -> None:
        policy: Any = self.policy
        buffer, env, parameters = self.rollout_buffer, self.env, list(policy.parameters())
        self._update_learning_rate(policy.optimizer)
        clip = self.clip_range(self._current_progress_remaining)  # type: ignore[operator]
        columns = buffer.actions, buffer.log_probs, buffer.advantages, buffer.returns
        actions, old_log_probs, advantages, returns = map(self._flat, columns)
        with torch.no_grad():
            features = policy.extract_features(self._flat(buffer.observations))
            if self.pull:
                assert isinstance(env, TrainingEnv)
                changes = self._flat(np.array(env.changes)[-self.n_steps :])
                targets, pulled = self._mean(features) + changes, changes.any(dim=1)

        for _ in range(self.n_epochs):
            for rows in torch.randperm(len(features), device=self.device).split(self.batch_size):
                x, gain = features[rows], advantages[rows]
                mean, gain = self._mean(x), (gain - gain.mean()) / (gain.std() + 1e-8)
                normal = torch.distributions.Normal(mean, policy.log_std.exp(), validate_args=False)
                ratio = torch.exp(normal.log_prob(actions[rows]).sum(dim=1) - old_log_probs[rows])
                surrogate = torch.min(gain * ratio, gain * ratio.clamp(1.0 - clip, 1.0 + clip))
                values = policy.value_net(policy.mlp_extractor.forward_critic(x))[:, 0]
                value_loss = torch.nn.functional.mse_loss(values, returns[rows])
                # The entropy is the sum of log σ and a constant.
                loss = self.vf_coef * value_loss - surrogate.mean()
                loss = loss - self.ent_coef * policy.log_std.sum()
                if self.pull:
                    distances = (mean - targets[rows]).square().sum(dim=1)
                    loss = loss + self.pull * (distances * pulled[rows]).mean()
                policy.optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(parameters, self.max_grad_norm, foreach=True)
                policy.optimizer.step()

        self._n_updates += self.n_epochs
        self.logger.record("train/value_loss", value_loss.item())
        self.logger.record(
            "train/clip_fraction", ((ratio - 1.0).abs() > clip).float().mean().item()
        )
        self.logger.record("train/std", policy.log_std.exp().mean().item())


MODELS: dict[str, Any] = {"ppo": PulledPPO, "sac": SAC}


def _hyperparameters(settings: RLSettings) -> dict[str, Any]:
    # 0.98 for each decision, but a horizon of at least 12.5 s.
    shared = {"gamma": 0.98 ** min(settings.hold / 5.0, 1.0)}
    if settings.algorithm == "sac":
        return shared | {
            "gradient_steps": max(settings.envs // 32, 2),
            "ent_coef": "auto_0.01",  # SB3 starts at 1, which drowns the rewards
            "n_steps": 5,
            "learning_starts": 5000,
            "learning_rate": 1e-3,
            "tau": 0.02,
            "buffer_size": 500_000,
        }
    # Four minibatches, and 4,096 samples if the number of envs allows.
    quarter = min(max(1024 // settings.envs, 4), _LONGEST_ROLLOUT // 4)
    return shared | {
        "n_steps": 4 * quarter,
        "batch_size": quarter * settings.envs,
        "n_epochs": 8,
        "learning_rate": LinearSchedule(3e-3, 1e-4, 1.0),
        "gae_lambda": 0.9,
        "ent_coef": 0.01,
    }


def make_envs(settings: RLSettings) -> TrainingEnv:
    """The batched, filtered and logged env, for SB3."""
    return TrainingEnv(
        *training_envs(settings), REWARD_SCALE if settings.algorithm == "ppo" else 1.0
    )


def make_model(settings: RLSettings, envs: TrainingEnv, device: str = "cpu") -> Any:
    """A new, silent model with our hyperparameters."""
    network: dict[str, Any] = {
        "net_arch": [64, 64],
        "features_extractor_class": RoomExtractor,
        "features_extractor_kwargs": asdict(Room.of(envs.envs)),
    }
    if settings.algorithm == "ppo":
        network["optimizer_kwargs"] = {"eps": 1e-5, "fused": True}
    options = _hyperparameters(settings) | {"policy_kwargs": network}
    model = MODELS[settings.algorithm](
        "MlpPolicy", envs, seed=settings.seed, device=device, **options
    )
    model.set_logger(Logger(None, []))
    if settings.pull:
        model.pull = settings.pull
    return model


def export(model: PPO, record: dict[str, Any]) -> MlpPolicy:
    """PPO's deterministic actor."""
    policy: Any = model.policy
    linear = [*policy.mlp_extractor.policy_net[::2], policy.action_net]
    layers = [(m.weight.detach().cpu().numpy(), m.bias.detach().cpu().numpy()) for m in linear]
    return MlpPolicy(layers, record, getattr(policy.features_extractor, "room", None))
