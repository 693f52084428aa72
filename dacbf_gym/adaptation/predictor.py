"""A trained PENN, evaluated with NumPy, and its file format."""

import abc
import functools
import hashlib
import math
import os
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dacbf_gym.adaptation import schedule
from dacbf_gym.adaptation.features import FEATURE_COUNTS, network_inputs
from dacbf_gym.adaptation.scales import (
    OLD_RESTRAINT,
    ROBOT_COLUMNS,
    RobotRange,
    gain_range,
    robot_row,
    sight,
)
from dacbf_gym.adaptation.uncertainty import jensen_renyi_divergence, worst_cvar
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import InputError, finite_array, number, one_of, positive
from dacbf_gym.files.storage import PathLike, naming
from dacbf_gym.files.tensors import read_safetensors, write_safetensors
from dacbf_gym.jit.records import Record

FORMAT, FORMAT_VERSION = "dacbf-gym predictor", 4
SHIPPED = ("curated", "uncurated")
_BLOCK = 32
"""Queries at a time, which stay in the processor's cache. Matrix products round differently in
blocks of another size, and stored predictors would then no longer drive exactly as they did."""
LOG_STD_RANGE = (-3.0, 1.0)
"""ln σ is squashed into this range, in units of the labels' standard deviation."""


class Channels(Record, number=np.float32):
    """What an assessor says of one candidate, in the order of `Assessor.assess`."""

    risk: float  # the mean Φ
    delay: float  # the mean T_d, s
    cvar: float  # of Φ
    jrd: float


@dataclass(frozen=True)
class Domain:
    """What a predictor was fitted for. Queries are clamped to it.

    Attributes:
        robot, dt: the model behind the labels.
        max_gap: obstacles farther than this, surface to surface, are not judged; m.
        radius: the least and largest obstacle radius, m.
        gamma: the least and largest gain, 1/s.
        max_cvar, max_jrd: the default thresholds of the two cuts.
        schedule: the weights of `adaptation.schedule`. With them, each obstacle gets its own gains.
        robots: the robots that it serves, if not `robot` alone. See `for_robot`.
        anchors: with `robots`, those whose schedules were searched for; see `schedule.blended`.
        restraint: that of the `gain_range` which the network was trained on.
    """

    robot: Robot
    dt: float
    max_gap: float
    radius: tuple[float, float]
    gamma: tuple[float, float]
    max_cvar: float
    max_jrd: float = 1.0
    schedule: tuple[float, ...] | None = field(default=None, repr=False)
    robots: RobotRange | None = field(default=None, repr=False)
    anchors: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    restraint: float = field(default=OLD_RESTRAINT, repr=False)

    def __post_init__(self) -> None:
        for name in ("dt", "max_gap", "max_cvar", "max_jrd"):
            positive(name, getattr(self, name))
        for name in ("radius", "gamma"):
            low, high = getattr(self, name)
            object.__setattr__(self, name, (positive(name, low), number(name, high, low)))
        number("restraint", self.restraint, 0.0, 0.99)
        size = schedule.SIZE
        if self.schedule is not None:
            size = next((n for n in schedule.SIZES if np.shape(self.schedule) == (n,)), size)
            weights = finite_array("schedule", self.schedule, (size,))
            object.__setattr__(self, "schedule", tuple(weights.tolist()))
        if len(self.anchors):
            rows = finite_array(
                "anchors", self.anchors, (len(self.anchors), len(ROBOT_COLUMNS) + size)
            )
            positive("an anchor's limits", rows[:, : len(ROBOT_COLUMNS)].min())
        object.__setattr__(self, "anchors", tuple(map(tuple, self.anchors)))

    @property
    def robot_row(self) -> Array:
        """The `ROBOT_COLUMNS`."""
        return robot_row(self.robot, self.dt)

    def for_robot(self, robot: Robot, dt: float) -> "Domain":
        """With a range of `robots`, the domain as this one sees it. Otherwise it is unchanged."""
        if self.robots is None:
            return self
        gamma = gain_range(robot, dt, self.restraint)
        own = replace(self, robot=robot, dt=dt, max_gap=sight(robot), gamma=gamma)
        if not self.anchors or own == self:
            return own
        return replace(own, schedule=tuple(schedule.blended(np.array(self.anchors), own.robot_row)))


def situations_of(queries: Array, candidates: Array, robot: Robot) -> Array:
    """Shape (m · k, 6), for m rows of gap, v, bearing, obstacle radius and k pairs of gains."""
    situations = np.empty((len(queries), len(candidates), 6))
    situations[..., [0, 1, 2, 5]] = queries[:, None]
    situations[..., 0] += situations[..., 5] + robot.radius
    situations[..., 3:5] = candidates
    return situations.reshape(-1, 6)


class Assessor(abc.ABC):
    """Whatever judges gains: a `Predictor`, or the oracle that runs true rollouts."""

    domain: Domain

    @abc.abstractmethod
    def assess(self, situations: Array) -> Array:
        """The `Channels` (n, 4) for situations (n, 6) with columns `INPUT_COLUMNS`."""

    @property
    @abc.abstractmethod
    def fingerprint(self) -> str:
        """Changes whenever `assess` would."""

    def assess_candidates(self, queries: Array, candidates: Array) -> Array:
        """Shape (m, 4, k), for m rows of gap, v, bearing, obstacle radius and k pairs of gains."""
        situations = situations_of(queries, candidates, self.domain.robot)
        rows = _BLOCK * len(candidates)
        blocks = np.split(situations, range(rows, len(situations), rows))
        channels = np.vstack([self.assess(block) for block in blocks])
        return channels.reshape(len(queries), len(candidates), Channels.size).swapaxes(1, 2)

    def for_robot(self, robot: Robot, dt: float) -> Self:
        """The assessor that takes situations to be this robot's, if it serves a range of robots."""
        return self


def mixture_moments(mean: Array, std: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of the equal mixture over axis 0."""
    return mean.mean(axis=0), np.sqrt((std**2).mean(axis=0) + mean.var(axis=0))


@dataclass(frozen=True, eq=False, repr=False)
class Predictor(Assessor):
    """An ensemble of ReLU networks, each giving a Gaussian over Φ and T_d.

    Attributes:
        tensors: `weight{i}` (members, in, out) and `bias{i}` (members, 1, out) per layer;
            `input_mean`, `input_std`, `label_mean` and `label_std`.
        features: the kind of `network_inputs`.
        domain: what it was fitted for.
        std_scale: the calibration factor on the σ of Φ.
        record: the data, settings and scores behind it.
    """

    tensors: dict[str, Floats32]
    features: str
    domain: Domain
    std_scale: float = 1.0
    record: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        served = "any" if self.domain.robots else self.domain.robot.describe()
        return f"Predictor(robot={served}, id={self.fingerprint[:12]})"

    def __deepcopy__(self, memo: object) -> "Predictor":
        return self

    @property
    def layers(self) -> list[tuple[Floats32, Floats32]]:
        count = sum(name.startswith("weight") for name in self.tensors)
        return [(self.tensors[f"weight{i}"], self.tensors[f"bias{i}"]) for i in range(count)]

    @functools.cached_property
    def fingerprint(self) -> str:
        # Stored runs hold fingerprints from before robots had a `v_min`.
        settings = repr((self.features, self.domain, self.std_scale)).replace(", v_min=0.0", "")
        digest = hashlib.sha256(settings.encode())
        if self.domain.schedule or self.domain.robots:
            digest.update(
                repr((self.domain.schedule, self.domain.robots, self.domain.anchors)).encode()
            )
        if self.domain.restraint != OLD_RESTRAINT:
            digest.update(repr(self.domain.restraint).encode())
        for name in sorted(self.tensors):
            digest.update(self.tensors[name].tobytes())
        return digest.hexdigest()

    def for_robot(self, robot: Robot, dt: float) -> Self:
        domain = self.domain.for_robot(robot, dt)
        return self if domain == self.domain else replace(self, domain=domain)

    def members(self, situations: Array) -> tuple[Array, Array]:
        """Each member's mean and uncalibrated σ of (Φ, T_d), both of shape (members, n, 2)."""
        inputs = network_inputs(self.features, situations, self.domain.robot_row)
        x = ((inputs - self.tensors["input_mean"]) / self.tensors["input_std"]).astype(np.float32)
        *hidden, (last_weight, last_bias) = self.layers
        for weight, bias in hidden:
            x = x @ weight
            x += bias
            np.maximum(x, 0.0, out=x)
        out = (x @ last_weight + last_bias).astype(np.float64)
        low, high = LOG_STD_RANGE
        log_std = low + (high - low) * 0.5 * (1.0 + np.tanh(0.5 * out[..., 2:]))
        scale = self.tensors["label_std"]
        mean = out[..., :2] * scale + self.tensors["label_mean"]
        return mean, np.exp(log_std) * scale

    def predict(self, situations: Array) -> tuple[Array, Array]:
        """The ensemble's mean and σ of (Φ, T_d), both of shape (n, 2)."""
        mean, std = self.members(situations)
        return mixture_moments(mean, std * (self.std_scale, 1.0))

    def assess(self, situations: Array) -> Array:
        mean, std = self.members(situations)
        cvar = worst_cvar(mean[..., 0], std[..., 0] * self.std_scale)
        return np.column_stack([mean.mean(axis=0), cvar, jensen_renyi_divergence(mean, std)])

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, with everything else as JSON in its header."""
        header = {"format": FORMAT, "version": FORMAT_VERSION, "features": self.features}
        header |= {
            "domain": asdict(self.domain) | {"robot": self.domain.robot.to_dict()},
            "std_scale": self.std_scale,
            "record": self.record,
        }
        write_safetensors(path, self.tensors, header)


def _read(path: Path) -> Predictor:
    tensors, header = read_safetensors(path, FORMAT, FORMAT_VERSION)
    try:
        stored = header["domain"] | {"robot": Robot(**header["domain"]["robot"])}
        if stored.get("robots") is not None:
            stored["robots"] = RobotRange(**stored["robots"])
        domain, origin = Domain(**stored), header["record"].get("data") or {}
        if header["version"] == 1 and origin.get("scene") == "default":
            origin["scene"] = "constant"  # that sweep's name, since another became the default
        features = one_of("feature set", header["features"], FEATURE_COUNTS)
        scale = positive("std_scale", header["std_scale"])
        predictor = Predictor(tensors, features, domain, scale, header["record"])
        with np.errstate(all="ignore"):
            probe = predictor.assess(np.ones((2, 6)))
        if probe.shape != (2, Channels.size) or not math.isfinite(probe.sum()):
            raise ValueError("its outputs are not a mean and σ of Φ and T_d")
    except (AttributeError, KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"a damaged {FORMAT} ({type(error).__name__}: {error})") from None
    return predictor


@functools.cache
def _shipped(name: str) -> Predictor:
    return _read(Path(__file__).parent / "predictors" / f"{name}.safetensors")


def load_predictor(source: PathLike = "curated") -> Predictor:
    """Load "curated", "uncurated", a folder written by `dacbf fit`, or one file from it."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"predictor must be a name or a path, got {type(source).__name__}")
    if source in SHIPPED:
        return _shipped(str(source))
    path = Path(source)
    if not path.exists():
        raise InputError(
            f"predictor {str(source)!r} is not {' or '.join(SHIPPED)}, and no such path exists"
        )
    path = path / "curated.safetensors" if path.is_dir() else path
    with naming(path):
        return _read(path)
