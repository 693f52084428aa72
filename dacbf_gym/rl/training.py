"""Training PPO or SAC behind a filter, with checkpoints and a count of collisions."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from dacbf_gym.control.robot import Robot
from dacbf_gym.envs.vector import DynamicUnicycle2DVectorEnv
from dacbf_gym.files.errors import InputError, one_of, whole
from dacbf_gym.files.figures import figure_file
from dacbf_gym.files.storage import PathLike, atomic_path, check_version, naming, write_json
from dacbf_gym.files.table import write_csv
from dacbf_gym.harness.filters import NamedFilter
from dacbf_gym.harness.store import claim_folder, exclusive, provenance
from dacbf_gym.learning.training import pick_device
from dacbf_gym.policies.saved import MlpPolicy, Sb3Policy
from dacbf_gym.wrappers.sb3 import SB3VecEnv

FORMAT_VERSION = 1
OUTPUTS = (
    "model.zip",
    "policy.safetensors",
    "training.json",
    "episodes.csv",
    "curves.png",
    "checkpoints",
)
_EPISODE_COLUMNS = ("step", "return", "length", "success", "collision")
_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC}
_HYPERPARAMETERS: dict[str, dict[str, Any]] = {
    "ppo": {
        "n_steps": 128,
        "batch_size": 512,
        "n_epochs": 6,
        "learning_rate": 1e-3,
        "gamma": 0.995,
    },
    "sac": {
        "gradient_steps": 2,
        "ent_coef": "auto_0.01",  # SB3 starts at 1, which drowns rewards of 0.05 a step
        "n_steps": 5,
        "learning_starts": 5000,
        "learning_rate": 1e-3,
        "gamma": 0.99,
        "tau": 0.02,
        "buffer_size": 500_000,
        "policy_kwargs": {"net_arch": [64, 64]},
    },
}


@dataclass(frozen=True)
class RLSettings:
    """What is trained. The options of `dacbf train-rl` explain the fields."""

    algorithm: str = "ppo"
    filter: str = "da-cbf"
    shield: bool = True
    layout: str = "random-16"
    robot: str = "default"
    seed: int = 0
    envs: int = 64
    correction_penalty: float = 0.0
    observe_filter: bool = False

    def __post_init__(self) -> None:
        one_of("algorithm", self.algorithm, _ALGORITHMS)
        whole("seed", self.seed, 0, 2**31)
        if self.filter == "none" and (self.correction_penalty or self.observe_filter):
            raise InputError("a correction penalty or an observed filter needs a filter")


def make_envs(settings: RLSettings) -> VecEnv:
    """The batched, filtered and monitored env."""
    envs = DynamicUnicycle2DVectorEnv(
        settings.envs, settings.layout, robot=Robot.parse(settings.robot)
    )
    options = {
        "correction_penalty": settings.correction_penalty,
        "observe_filter": settings.observe_filter,
    }
    return VecMonitor(
        SB3VecEnv(NamedFilter.parse(settings.filter).wrap(envs, settings.shield, **options))
    )


def make_model(settings: RLSettings, envs: VecEnv, device: str = "cpu") -> Any:
    """A new, silent model with our hyperparameters."""
    options = json.loads(json.dumps(_HYPERPARAMETERS[settings.algorithm]))  # SB3 edits them
    model = _ALGORITHMS[settings.algorithm](
        "MlpPolicy", envs, seed=settings.seed, device=device, **options
    )
    model.set_logger(Logger(None, []))
    return model


class _Recorder(BaseCallback):
    """Notes every ended episode, and saves now and then."""

    def __init__(
        self,
        episodes: list[Any],
        every: int,
        save: Callable[[], object],
        tick: Callable[[int], object],
    ) -> None:
        super().__init__()
        self.episodes, self._every, self._save, self._tick = episodes, every, save, tick

    def _on_training_start(self) -> None:
        self._saved_at = self.model.num_timesteps

    def _on_rollout_start(self) -> None:  # between updates, where a resumed run picks up
        if self.model.num_timesteps - self._saved_at >= self._every:
            self._saved_at = self.model.num_timesteps
            self._save()

    def _on_step(self) -> bool:
        for i in np.flatnonzero(self.locals["dones"]):
            info = self.locals["infos"][i]
            totals = round(float(info["episode"]["r"]), 3), int(info["episode"]["l"])
            self.episodes.append(
                [self.num_timesteps, *totals, int(info["is_success"]), int(info["collision"])]
            )
        self._tick(self.num_timesteps)
        return True


def plot_curves(runs: dict[str, list[Any]], path: PathLike) -> None:
    """Return, success and collisions so far, for each run's ended episodes."""
    with figure_file(path, 1, 3, (3.6, 2.8)) as axes:
        labels = ("return", "success (%)", "collisions so far")
        for name, episodes in runs.items():
            step, returns, _, success, collision = np.reshape(episodes, (-1, 5)).T
            ends = np.arange(1, len(step) + 1)
            starts = np.maximum(ends - 100, 0)
            for ax, values in zip(axes[0], (returns, 100.0 * success), strict=False):
                sums = np.append(0.0, values.cumsum())
                ax.plot(step / 1000, (sums[ends] - sums[starts]) / (ends - starts))
            axes[0, 2].plot(step / 1000, collision.cumsum(), label=name)
        for ax, label in zip(axes[0], labels, strict=True):
            ax.set(
                xlabel="thousand steps",
                ylabel=label,
                title="" if "far" in label else "last 100 episodes",
            )
        axes[0, 2].set_ylim(-0.5, max(axes[0, 2].get_ylim()[1], 5))
        axes[0, 2].legend()


def _export(model: Any, record: dict[str, Any]) -> MlpPolicy:
    """PPO's deterministic actor."""
    linear = [*model.policy.mlp_extractor.policy_net[::2], model.policy.action_net]
    return MlpPolicy(
        [(m.weight.detach().cpu().numpy(), m.bias.detach().cpu().numpy()) for m in linear], record
    )


def _save_buffer(model: Any, path: Path) -> None:
    """SAC's replay buffer, as plain arrays: SB3's own form is a pickle."""
    buffer = model.replay_buffer
    arrays: dict[str, Any] = {
        k: v[: buffer.size()] for k, v in vars(buffer).items() if isinstance(v, np.ndarray)
    }
    with atomic_path(path) as temporary:
        np.savez(temporary, position=buffer.pos, **arrays)


def _load_buffer(model: Any, path: Path) -> None:
    buffer = model.replay_buffer
    with np.load(path, allow_pickle=False) as stored:
        for name in set(stored) - {"position"}:
            values = stored[name]
            getattr(buffer, name)[: len(values)] = values
        buffer.pos, buffer.full = int(stored["position"]), len(values) == buffer.buffer_size


def train_rl(
    settings: RLSettings,
    steps: int,
    out: PathLike,
    *,
    checkpoint_every: int = 100_000,
    resume: bool = False,
    overwrite: bool = False,
    device: str = "cpu",
    progress: Callable[[int], object] = lambda done: None,
) -> dict[str, Any]:
    """Train until `steps` env steps in all, write the results into `out` and return their record.

    Like all SB3 training, this seeds the global random generators.
    """
    steps, every = whole("steps", steps, 1), whole("checkpoint_every", checkpoint_every, 1)
    device, envs = str(pick_device(device)), make_envs(settings)
    latest, buffer = Path(out, "model.zip"), Path(out, "checkpoints", "replay_buffer.npz")
    resume = resume and latest.exists()
    folder = claim_folder(out, OUTPUTS, overwrite or resume, "pass --resume to continue it, ")
    with exclusive(folder):
        episodes: list[Any] = []
        if resume:
            stored = Sb3Policy.load(latest).record
            with naming(latest):
                check_version("training", stored.get("version"), FORMAT_VERSION)
                if changed := [k for k, v in asdict(settings).items() if stored.get(k, v) != v]:
                    raise InputError(f"it was trained with {changed[0]}={stored[changed[0]]!r}")
            model, episodes = (
                _ALGORITHMS[settings.algorithm].load(latest, envs, device=device),
                stored["log"],
            )
            model.set_logger(Logger(None, []))
            model.set_random_seed((settings.seed + model.num_timesteps) % 2**32)  # new layouts
            if settings.algorithm == "sac" and buffer.exists():
                _load_buffer(model, buffer)
        else:
            for old in (
                *folder.glob("checkpoints/step-*.zip"),
                buffer,
                folder / "policy.safetensors",
            ):
                old.unlink(missing_ok=True)
            model = make_model(settings, envs, device)

        def save() -> dict[str, Any]:
            record = {
                "version": FORMAT_VERSION,
                **asdict(settings),
                **provenance(),
                "steps": model.num_timesteps,
            }
            record |= {"episodes": len(episodes), "collisions": sum(row[4] for row in episodes)}
            record["recent_success"] = float(np.mean([row[3] for row in episodes[-100:]] or [0.0]))
            if settings.algorithm == "sac":
                _save_buffer(model, buffer)
            else:
                _export(model, record).save(folder / "policy.safetensors")
            for path in (folder / "checkpoints" / f"step-{model.num_timesteps}.zip", latest):
                with atomic_path(
                    path
                ) as temporary:  # the log travels with the weights it belongs to
                    model.save(temporary)
                    Sb3Policy.attach(temporary, record | {"log": episodes})
            write_csv(folder / "episodes.csv", _EPISODE_COLUMNS, episodes)
            write_json(folder / "training.json", record)
            plot_curves(
                {f"{settings.algorithm}, {settings.filter}": episodes}, folder / "curves.png"
            )
            return record

        try:
            if steps > model.num_timesteps:
                recorder = _Recorder(episodes, every, save, progress)
                model.learn(
                    steps - model.num_timesteps,
                    recorder,
                    log_interval=None,
                    reset_num_timesteps=not resume,
                )
        except KeyboardInterrupt:
            save()
            raise
        return save()
