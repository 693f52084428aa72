"""From a sweep or a dataset to a pair of predictors."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from dacbf_gym.adaptation.predictor import SHIPPED, Domain, Predictor
from dacbf_gym.files.errors import InputError
from dacbf_gym.files.storage import PathLike
from dacbf_gym.learning.curation import Curated, Curator
from dacbf_gym.learning.dataset import Dataset, generate
from dacbf_gym.learning.evaluation import evaluate
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.sweep import Sweep

SAMPLES = 60_000
TRAIN_SHARE, VALIDATION_SHARE = 0.7, 0.15
FIT_CURATION = Curation(prune=(0.0, 0.7))
"""`fit` trains on a fixed budget, so it also tries dropping rows that teach nothing."""
OUTPUTS = (*(f"{name}.safetensors" for name in SHIPPED), "data.csv", "curation.png")


def domain_of(data: Dataset, sweep: Sweep) -> Domain:
    """The sweep's domain if it made the data; otherwise the ranges that the data covers."""
    if data.sweep is not None:
        return data.sweep.domain
    distance, _, _, *gains, radius = data.situations.T
    max_gap = max(float((distance - radius).max()) - sweep.robot.radius, 0.1)
    ranges = [(float(np.min(x)), float(np.max(x))) for x in (radius, gains)]
    return Domain(
        sweep.robot,
        sweep.dt,
        max_gap,
        ranges[0],
        ranges[1],
        replace(sweep, scene="paper").domain.max_cvar,
    )


@dataclass(frozen=True)
class Fit:
    """Two predictors from the same data, seed and budget, and the training rows they came from."""

    curated: Predictor
    uncurated: Predictor
    rows: Dataset
    curation: Curated

    def save(self, folder: PathLike) -> None:
        """The folder then serves as `predictor=`."""
        self.uncurated.save(Path(folder, "uncurated.safetensors"))
        self.curated.save(Path(folder, "curated.safetensors"))


def _digest(data: Dataset) -> str:
    """Of the rounded values, so that the last bits of another machine's maths rarely matter."""
    return sha256(np.hstack([data.situations, data.labels]).round(4).tobytes()).hexdigest()


def fit(
    data: Dataset,
    training: Training | None = None,
    curation: Curation = FIT_CURATION,
    seed: int = 0,
    sweep: Sweep | None = None,
    device: str = "cpu",
    on_step: Callable[[], object] | None = None,
) -> Fit:
    """Split 70/15/15, train, curate against the validation part, retrain, and score on the test part.

    `sweep` names the robot and Δt of data that does not record its own.
    """
    if data.kim_units:
        raise InputError(
            "this dataset has the columns of Kim et al.'s generator, whose distance and γ are not "
            "in our units; load it with convert_kim=True (--convert-kim) to fit a predictor"
        )
    if data.sweep and sweep and (sweep.robot, sweep.dt) != (data.sweep.robot, data.sweep.dt):
        raise InputError(
            f"the data was simulated for robot '{data.sweep.robot.describe()}' and dt={data.sweep.dt:g}"
        )
    rows, validation, test = data.split(seed, TRAIN_SHARE, VALIDATION_SHARE)
    training = training or Training.for_rows(len(rows))
    domain = domain_of(data, sweep or Sweep())
    result = Curator(rows, domain, training, seed, device, on_step).curate(validation, curation)
    origin = {"rows": len(data), "scene": data.sweep and data.sweep.scene, "sha256": _digest(data)}
    shared = {"data": origin, "seed": seed, "training": asdict(training)}
    removal: dict[str, Any] = {"settings": asdict(curation), "trials": result.trials}
    removal |= {"harmful": int(result.harmful.sum()), "redundant": int(result.redundant.sum())}
    removal["removed"] = np.packbits(result.removed).tobytes().hex()

    def recorded(predictor: Predictor, removed: object) -> Predictor:
        return replace(
            predictor,
            record=shared | {"curation": removed, "test": asdict(evaluate(predictor, test))},
        )

    return Fit(recorded(result.curated, removal), recorded(result.uncurated, None), rows, result)


def recorded_training(predictor: Predictor) -> tuple[Dataset, Training] | None:
    """The rows and settings that `fit` trained this predictor on, if the sweep gives them again."""
    record, domain = predictor.record, predictor.domain
    if not record.get("data", {}).get("scene"):
        return None
    data = generate(
        record["data"]["rows"],
        record["seed"],
        Sweep(record["data"]["scene"], domain.robot, domain.dt),
    )
    if _digest(data) != record["data"]["sha256"]:
        return None
    rows = data.split(record["seed"], TRAIN_SHARE)[0]
    if record["curation"]:
        removed = np.unpackbits(
            np.frombuffer(bytes.fromhex(record["curation"]["removed"]), np.uint8)
        )
        rows = rows[removed[: len(rows)] == 0]
    return rows, Training(**record["training"])


def curate(
    data: Dataset,
    validation: Dataset | None = None,
    training: Training | None = None,
    curation: Curation | None = None,
    seed: int = 0,
    device: str = "cpu",
    on_step: Callable[[], object] | None = None,
) -> Curated:
    """Decide about every row of `data`.

    Without trusted `validation` rows, 15% of the data is held out to choose the shares, and the
    whole is then scored against that part.
    """
    training, curation = training or Training.for_rows(len(data)), curation or Curation()
    if data.kim_units:  # our features would misread its distances
        training = replace(training, features="paper")
    domain, trials = domain_of(data, Sweep()), None
    if validation is None:
        validation, rows = data.split(seed, VALIDATION_SHARE)
        if len(curation.rho) + len(curation.prune) > 2:
            first = Curator(rows, domain, training, seed, device, on_step).curate(
                validation, curation
            )
            rho, prune, _ = min(first.trials, key=lambda trial: trial[2])
            curation, trials = replace(curation, rho=(rho,), prune=(prune,)), first.trials
    elif validation.kim_units != data.kim_units:
        raise InputError(
            "one of the two files is in the units of Kim et al.'s generator and the other is not"
        )
    result = Curator(data, domain, training, seed, device, on_step).curate(validation, curation)
    return replace(result, trials=trials or result.trials)
