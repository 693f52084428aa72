"""Training PPO or SAC behind a filter, with checkpoints and a count of collisions."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from dacbf_gym.files.errors import InputError, require, whole
from dacbf_gym.files.storage import PathLike, atomic_path, check_version, naming, write_json
from dacbf_gym.files.table import write_csv
from dacbf_gym.harness.store import claim_folder, exclusive, provenance
from dacbf_gym.learning.training import pick_device
from dacbf_gym.policies.needs import Needs
from dacbf_gym.policies.saved import Sb3Policy
from dacbf_gym.rl.envs import EPISODE_COLUMNS
from dacbf_gym.rl.lagrangian import LagrangianReward
from dacbf_gym.rl.models import MODELS, TrainingEnv, export, make_envs, make_model
from dacbf_gym.rl.progress import EVALUATION_COLUMNS, Progress, plot_curves
from dacbf_gym.rl.settings import RLSettings

FORMAT_VERSION = 2
OUTPUTS = (
    "model.zip",
    "policy.safetensors",
    "training.json",
    "episodes.csv",
    "evaluations.csv",
    "curves.png",
    "checkpoints",
    "tensorboard",
)
_LEFT_BY_A_RUN = (
    "checkpoints/step-*.zip",
    "checkpoints/replay_buffer.npz",
    "policy.safetensors",
    "tensorboard/events.out.tfevents.*",
)
_FORMER_DEFAULTS: dict[str, Any] = {"envs": 64, "hold": 1, "time_penalty": 0.1}
"""Those of version 1, where they differ from today's."""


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


def _begun_in(stored: dict[str, Any]) -> Any:
    return stored.get("begun_in", stored.get("version", FORMAT_VERSION))


def default_steps(out: PathLike, resume: bool) -> int:
    """The length of a run for which none is given. One that was begun in version 1 keeps its own."""
    latest = Path(out, "model.zip")
    old = resume and latest.exists() and _begun_in(Sb3Policy.load(latest).record) == 1
    return 1_000_000 if old else 500_000


def _resumed(settings: RLSettings, stored: dict[str, Any]) -> RLSettings:
    """The settings to go on with, which must be the stored ones. A run keeps the defaults of the
    version that it was begun in."""
    check_version("training", stored.get("version"), FORMAT_VERSION)
    defaults = asdict(RLSettings())
    if _begun_in(stored) == 1:
        left_alone = [key for key in _FORMER_DEFAULTS if getattr(settings, key) == defaults[key]]
        stored = _FORMER_DEFAULTS | stored
        settings = replace(settings, **{key: stored[key] for key in left_alone})
    for key, value in asdict(settings).items():
        if (before := stored.get(key, defaults[key])) != value:
            raise InputError(f"it was trained with {key}={before!r}")
    return settings


def _load(
    settings: RLSettings, envs: TrainingEnv, folder: Path, stored: dict[str, Any], device: str
) -> Any:
    """The stored model, with all that `_save` kept of the env."""
    model = MODELS[settings.algorithm].load(folder / "model.zip", envs, device=device)
    model.set_random_seed((settings.seed + model.num_timesteps) % 2**32)  # new layouts
    envs.log.episodes, envs.log.decisions = stored["log"], model.num_timesteps
    envs.reward_scale = stored.get("reward_scale", 1.0)
    if isinstance(envs.envs, LagrangianReward):
        envs.envs.multiplier = stored["multiplier"]
    buffer = folder / "checkpoints" / "replay_buffer.npz"
    if settings.algorithm == "sac" and buffer.exists():
        _load_buffer(model, buffer)
    return model


def _save(
    settings: RLSettings, envs: TrainingEnv, model: Any, folder: Path, **more: Any
) -> dict[str, Any]:
    """Write all outputs, and return their record, which takes in `more`."""
    episodes, evaluations = envs.log.episodes, more["evaluations"]
    record = {
        "version": FORMAT_VERSION,
        **asdict(settings),
        **provenance(),
        "needs": asdict(Needs.of(envs.envs, settings.hold)),
        "reward_scale": envs.reward_scale,
        "multiplier": getattr(envs.envs, "multiplier", None),
        "steps": model.num_timesteps,
        "episodes": len(episodes),
        "collisions": sum(row[4] for row in episodes),
        "recent_success": float(np.mean([row[3] for row in episodes[-100:]] or [0.0])),
        **more,
    }
    if settings.algorithm == "sac":
        _save_buffer(model, folder / "checkpoints" / "replay_buffer.npz")
    else:
        export(model, record).save(folder / "policy.safetensors")
    for path in (folder / "checkpoints" / f"step-{model.num_timesteps}.zip", folder / "model.zip"):
        with atomic_path(path) as temporary:  # the log travels with the weights it belongs to
            model.save(temporary)
            Sb3Policy.attach(temporary, record | {"log": episodes})
    write_csv(folder / "episodes.csv", EPISODE_COLUMNS, episodes)
    write_csv(folder / "evaluations.csv", EVALUATION_COLUMNS, evaluations)
    write_json(folder / "training.json", record)
    name = f"{settings.algorithm}, {settings.filter}"
    plot_curves({name: episodes}, folder / "curves.png", evaluations)
    return record


def train_rl(
    settings: RLSettings,
    steps: int,
    out: PathLike,
    *,
    checkpoint_every: int = 100_000,
    evaluate_every: int = 50_000,
    tensorboard: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    device: str = "cpu",
    progress: Callable[[int], object] = lambda done: None,
) -> dict[str, Any]:
    """Train until the policy has taken `steps` decisions in all, write the results into `out` and
    return their record.

    Like all SB3 training, this seeds the global random generators.
    """
    steps, every = whole("steps", steps, 1), whole("checkpoint_every", checkpoint_every, 1)
    evaluate_every = whole("evaluate_every", evaluate_every, 0)
    if tensorboard:
        require("tensorboard", "tensorboard")
    latest, device, stored = Path(out, "model.zip"), str(pick_device(device)), {}
    if resume := resume and latest.exists():
        stored = Sb3Policy.load(latest).record
        with naming(latest):
            settings = _resumed(settings, stored)
    began = time.process_time() - stored.get("seconds", 0.0)
    envs, evaluations = make_envs(settings), stored.get("evaluations", [])
    folder = claim_folder(out, OUTPUTS, overwrite or resume, "pass --resume to continue it, ")
    with exclusive(folder):
        if resume:
            model = _load(settings, envs, folder, stored, device)
        else:
            for old in [path for pattern in _LEFT_BY_A_RUN for path in folder.glob(pattern)]:
                old.unlink()
            model = make_model(settings, envs, device)
        writers = [TensorBoardOutputFormat(str(folder / "tensorboard"))] if tensorboard else []
        model.set_logger(Logger(None, [*writers]))

        def save() -> dict[str, Any]:
            more = {
                "begun_in": _begun_in(stored),
                "seconds": round(time.process_time() - began, 1),
                "evaluations": evaluations,
            }
            return _save(settings, envs, model, folder, **more)

        try:
            if steps > model.num_timesteps:
                model.learn(
                    steps - model.num_timesteps,
                    Progress(settings, envs, evaluations, evaluate_every, every, save, progress),
                    log_interval=None,
                    reset_num_timesteps=not resume,
                )
        except KeyboardInterrupt:
            save()
            raise
        finally:
            model.logger.close()
        return save()
