"""Trained policies: stable-baselines3 zip files, and our own safetensors form."""

import functools
import io
import json
import pickle
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from dacbf_gym.arrays import Floats32
from dacbf_gym.files.errors import InputError
from dacbf_gym.files.storage import PathLike, naming, plain
from dacbf_gym.files.tensors import read_safetensors, write_safetensors
from dacbf_gym.policies.needs import Needs, table_of
from dacbf_gym.policies.room import Room

FORMAT, FORMAT_VERSION = "dacbf-gym policy", 2
SHIPPED = Path(__file__).parent / "trained" / "ppo.safetensors"
TRAINED = {"rl": SHIPPED} | {name: SHIPPED.with_stem(name) for name in ("rl-plain", "rl-safe")}
"""The shipped policies, by the names that `--policy` takes."""
NORMALISATION = "vecnormalize.pkl"
_RECORD = "dacbf.json"  # inside a zip from `dacbf train-rl`
_ADVICE = "; pass the env options that it was trained with (a suite's `env` table)"


@dataclass(frozen=True)
class MlpPolicy:
    """A deterministic tanh network, run with NumPy. Loading one executes nothing.

    Attributes:
        layers: each one's weight and bias.
        record: how it was trained, with its `Needs` under "needs".
        room: what the observation passes through first, if anything.
    """

    layers: list[tuple[Floats32, Floats32]]
    record: dict[str, Any]
    room: Room | None = None

    @classmethod
    def load(cls, path: PathLike) -> "MlpPolicy":
        with naming(path):
            tensors, header = read_safetensors(Path(path), FORMAT, FORMAT_VERSION)
            try:
                layers = [
                    (tensors[f"weight{i}"], tensors[f"bias{i}"]) for i in range(len(tensors) // 2)
                ]
                room = table_of(header["room"], Room) if header.get("room") else None
                policy = cls(layers, dict(header["record"]), room)
                policy(np.zeros(policy._inputs)).reshape(2)
                Needs.in_record(policy.record)
            except (KeyError, ValueError, IndexError, TypeError) as error:
                raise InputError(f"a damaged {FORMAT} ({error})") from None
        return policy

    def save(self, path: PathLike) -> None:
        tensors: dict[str, Floats32] = {}
        for i, (weight, bias) in enumerate(self.layers):
            tensors |= {f"weight{i}": weight, f"bias{i}": bias}
        header = {"format": FORMAT, "version": FORMAT_VERSION, "record": self.record}
        write_safetensors(path, tensors, header | {"room": self.room and asdict(self.room)})

    @property
    def needs(self) -> Needs:
        return Needs.in_record(self.record)

    @property
    def _inputs(self) -> int:
        return self.layers[0][0].shape[1] - (self.room.added if self.room else 0)

    def check_spaces(self, env: gym.Env[Any, Any]) -> None:
        if env.observation_space.shape != (shape := (self._inputs,)):
            raise InputError(
                f"the policy's observation space has shape {shape}, the env's "
                f"{env.observation_space.shape}{_ADVICE}"
            )

    def __call__(self, observation: Any) -> Floats32:
        """For one observation, or for a row each."""
        x = self.room(observation) if self.room else np.asarray(observation)
        for weight, bias in self.layers[:-1]:
            x = np.tanh(x @ weight.T + bias)
        weight, bias = self.layers[-1]
        return np.minimum(np.maximum(x @ weight.T + bias, -1.0), 1.0)


@functools.lru_cache(maxsize=8)
def _load_sb3(archive: bytes, normalisation: bytes | None) -> tuple[Any, Any]:
    import stable_baselines3 as sb3

    try:
        with zipfile.ZipFile(io.BytesIO(archive)) as zipped:
            data = json.loads(zipped.read("data"))
        module = data["policy_class"]["__module__"]
        if not module.startswith("stable_baselines3."):
            module = next(
                (
                    k
                    for k, key in (("sac", "target_entropy"), ("td3", "policy_delay"))
                    if key in data
                ),
                module,
            )
        kinds: dict[str, Any] = {"sac": sb3.SAC, "td3": sb3.TD3, "dqn": sb3.DQN}
        on_policy = sb3.PPO if "clip_range" in data else sb3.A2C
        algorithm = next((kinds[part] for part in module.split(".") if part in kinds), on_policy)
        # No replay buffer is needed, and SB3 warns when it loads one for n-step returns.
        unused: dict[str, Any] = {} if algorithm is on_policy else {"buffer_size": 1, "n_steps": 1}
        model = algorithm.load(io.BytesIO(archive), device="cpu", **unused)
        # SB3 offers no other form of VecNormalize than a pickle.
        return model, pickle.loads(normalisation) if normalisation else None
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"not a readable stable-baselines3 model ({cause})") from error


@dataclass(frozen=True, repr=False)
class Sb3Policy:
    """An SB3 model and its `VecNormalize` statistics. Loading either runs code from the file."""

    archive: bytes
    normalisation: bytes | None = None

    @classmethod
    def load(cls, path: PathLike) -> "Sb3Policy":
        """Statistics are taken from beside the model, under the names that SB3's tools use."""
        path = Path(path)
        with naming(path):
            if not path.is_file():
                raise InputError("no such file")
            stem, _, tail = path.stem.removesuffix("_steps").rpartition("_")
            names = (
                f"{path.stem}_{NORMALISATION}",
                f"{path.stem}.pkl",
                f"{stem}_vecnormalize_{tail}_steps.pkl",
                f"{path.stem}/{NORMALISATION}",
                NORMALISATION,
                "vec_normalize.pkl",
            )
            found = next((p for name in names if (p := path.parent / name).is_file()), None)
            policy = cls(path.read_bytes(), found.read_bytes() if found else None)
            _load_sb3(policy.archive, policy.normalisation)
            Needs.in_record(policy.record)
        return policy

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        """What `attach` stored: the settings of `dacbf train-rl`, if that made the file."""
        with zipfile.ZipFile(io.BytesIO(self.archive)) as zipped:
            try:
                record = json.loads(zipped.read(_RECORD)) if _RECORD in zipped.namelist() else {}
            except (ValueError, RecursionError, zipfile.BadZipFile) as error:
                raise InputError(f"its {_RECORD} is damaged ({error})") from None
        if not isinstance(record, dict):
            raise InputError(f"its {_RECORD} is not a table")
        return record

    @property
    def needs(self) -> Needs:
        return Needs.in_record(self.record)

    @staticmethod
    def attach(archive: PathLike, record: dict[str, Any], needs: Needs | None = None) -> None:
        """Add a record, and what the policy needs, to a zip file that SB3 has just saved."""
        record = record | ({"needs": asdict(needs)} if needs else {})
        with zipfile.ZipFile(archive, "a") as zipped:
            zipped.writestr(_RECORD, json.dumps(plain(record)))

    def check_spaces(self, env: gym.Env[Any, Any]) -> None:
        model, _ = _load_sb3(self.archive, self.normalisation)
        ours, theirs = env.observation_space, model.observation_space
        if ours.shape != theirs.shape:
            raise InputError(
                f"the model's observation space is {theirs}, the env's {ours}{_ADVICE}"
            )
        if env.action_space != model.action_space:
            raise InputError(
                f"the model's action space is {model.action_space}, the env's {env.action_space}"
            )

    def __call__(self, observation: Any) -> Any:
        model, statistics = _load_sb3(self.archive, self.normalisation)
        if statistics is not None:
            observation = statistics.normalize_obs(observation)
        return model.predict(observation, deterministic=True)[0]
