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
from dacbf_gym.learning.curation import RANKED_SHARES, Curated, Curator, divide_trusted
from dacbf_gym.learning.dataset import Dataset, generate, true_outcomes
from dacbf_gym.learning.evaluation import cross_evaluate, evaluate
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.search import Search, searched_pair
from dacbf_gym.learning.sweep import Sweep

SAMPLES, RANGE_SAMPLES = 60_000, 250_000
"""Rows to simulate for one robot, and for a range of them."""
TRAIN_SHARE, VALIDATION_SHARE = 0.7, 0.15
FIT_CURATION = Curation()
OUTPUTS = (*(f"{name}.safetensors" for name in SHIPPED), "data.csv", "curation.png")


def domain_of(data: Dataset, sweep: Sweep) -> Domain:
    """The sweep's domain if it made the data; otherwise the ranges that the data covers."""
    if data.sweep is not None:
        return data.sweep.as_drawn(data.situations).domain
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
    """Two predictors from the same data, seed and budget, and the training rows they came from.

    Attributes:
        trusted: whether curation had trusted rows, without which it cannot see systematic faults.
    """

    curated: Predictor
    uncurated: Predictor
    rows: Dataset
    curation: Curated
    trusted: bool = True

    def searched(
        self, settings: Search, seed: int = 0, on_generation: Callable[[], object] | None = None
    ) -> "Fit":
        """With a schedule that was searched for under the curated predictor. Both get it."""
        pair = searched_pair(self.curated, self.uncurated, settings, seed, on_generation)
        return replace(self, curated=pair[0], uncurated=pair[1])

    def save(self, folder: PathLike) -> None:
        """The folder then serves as `predictor=`."""
        self.uncurated.save(Path(folder, "uncurated.safetensors"))
        self.curated.save(Path(folder, "curated.safetensors"))


def _digest(data: Dataset) -> str:
    """Of the rounded values, so that the last bits of another machine's maths rarely matter."""
    return sha256(np.hstack([data.situations, data.labels]).round(4).tobytes()).hexdigest()


def _simulated(data: Dataset) -> bool:
    """Whether the simulator gives these very labels, as far as a sample of the rows shows."""
    if data.sweep is None:
        return False
    sample = data[:2000]
    truth = true_outcomes(sample.situations, data.sweep)[:, :2]
    # On another machine, a rollout on the brink may tip the other way.
    return bool(np.isclose(truth, sample.labels, atol=1e-3).all(axis=1).mean() > 0.998)


def _check_alike(data: Dataset, trusted: Dataset) -> None:
    if trusted.kim_units != data.kim_units:
        raise InputError(
            "one of the two files is in the units of Kim et al.'s generator and the other is not"
        )
    if data.sweep and trusted.sweep and data.sweep != trusted.sweep:
        raise InputError(
            "the data and the trusted rows were simulated with different robots, Δt or sweeps, "
            "so their labels cannot be compared"
        )


def fit(
    data: Dataset,
    training: Training | None = None,
    curation: Curation = FIT_CURATION,
    seed: int = 0,
    sweep: Sweep | None = None,
    device: str = "cpu",
    on_step: Callable[[], object] | None = None,
    trusted: Dataset | None = None,
) -> Fit:
    """Train a curated predictor and its uncurated twin.

    With `trusted` rows, all of `data` is trained on, and the recorded scores are from a third of
    the trusted rows that neither judges nor teaches. Otherwise it is split 70/15/15 to train,
    validate and test, and the validation rows are trusted only if the simulator confirms them.

    `sweep` names the robot and Δt of data that does not record its own.
    """
    if data.kim_units:
        raise InputError(
            "this dataset has the columns of Kim et al.'s generator, whose distance and γ are not "
            "in our units; load it with convert_kim=True (--convert-kim) to fit a predictor"
        )
    if data.sweep and sweep and bool(data.sweep.robots) != bool(sweep.robots):
        raise InputError(f"the data is of {'many robots' if data.sweep.robots else 'one robot'}")
    if sweep and sweep.robots and not data.sweep:
        raise InputError("a predictor for any robot needs data that records each row's robot")
    if data.sweep and sweep and (sweep.robot, sweep.dt) != (data.sweep.robot, data.sweep.dt):
        raise InputError(
            f"the data was simulated for robot '{data.sweep.robot.describe()}' and dt={data.sweep.dt:g}"
        )
    if trusted is None:
        rows, validation, test = data.split(seed, TRAIN_SHARE, VALIDATION_SHARE)
    else:
        _check_alike(data, trusted)
        rows, (judging, test) = data, divide_trusted(trusted, seed)
        # The rounds set that third aside themselves, to calibrate. A ranking uses all that it gets.
        validation = judging if curation.ranking else trusted
    score = cross_evaluate if validation is trusted else evaluate
    sound = trusted is not None or (len(validation) > 0 and _simulated(validation))
    training = training or Training.for_rows(len(rows))
    curator = Curator(rows, domain_of(data, sweep or Sweep()), training, seed, device, on_step)
    result = curator.curate(validation, curation, sound)
    origin: dict[str, Any] = {
        "rows": len(data),
        "scene": data.sweep and data.sweep.scene,
        "sha256": _digest(data),
    }
    origin["trusted"] = "given" if trusted else "split" if sound else None
    origin["trained_on_trusted"] = sound and not curation.ranking
    shared = {"data": origin, "seed": seed, "training": asdict(training)}
    removal: dict[str, Any] = {"settings": asdict(curation), "trials": result.trials}
    removal |= {"harmful": int(result.harmful.sum()), "redundant": int(result.redundant.sum())}
    removal["removed"] = np.packbits(result.removed).tobytes().hex()

    def recorded(predictor: Predictor, removed: object) -> Predictor:
        return replace(
            predictor,
            record=shared | {"curation": removed, "test": asdict(score(predictor, test))},
        )

    return Fit(
        recorded(result.curated, removal), recorded(result.uncurated, None), rows, result, sound
    )


def recorded_training(predictor: Predictor) -> tuple[Dataset, Training] | None:
    """The rows and settings that `fit` trained this predictor on, if the sweep gives them again."""
    record, domain = predictor.record, predictor.domain
    if not record.get("data", {}).get("scene") or record["data"].get("trusted") == "given":
        return None
    data = generate(
        record["data"]["rows"],
        record["seed"],
        Sweep(record["data"]["scene"], domain.robot, domain.dt, domain.robots, domain.restraint),
    )
    if _digest(data) != record["data"]["sha256"]:
        return None
    rows, validation, _ = data.split(record["seed"], TRAIN_SHARE, VALIDATION_SHARE)
    if record["curation"]:
        removed = np.unpackbits(
            np.frombuffer(bytes.fromhex(record["curation"]["removed"]), np.uint8)
        )
        rows = rows[removed[: len(rows)] == 0]
    if record["data"].get("trained_on_trusted"):
        rows = rows.joined(divide_trusted(validation, record["seed"])[0])
    return rows, Training(**{"clip": None} | record["training"])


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

    Without trusted `validation` rows, systematic faults cannot be seen. Shares that are chosen by
    their error are then chosen with 15% of the data held out.
    """
    training, curation = training or Training.for_rows(len(data)), curation or Curation()
    if data.kim_units:  # our features would misread its distances
        training = replace(training, features="paper")
    domain = domain_of(data, Sweep())
    curator = Curator(data, domain, training, seed, device, on_step)
    if validation is not None:
        _check_alike(data, validation)
        return curator.curate(validation, curation)
    validation, rows = data.split(seed, VALIDATION_SHARE)
    if len(curation.prune) == 1 and (len(curation.rho) == 1 or not curation.ranking):
        return curator.curate(validation, curation, trusted=False)
    first = Curator(rows, domain, training, seed, device, on_step).curate(
        validation, curation, False
    )
    harmful, redundant = first.harmful.mean(), first.redundant.mean()
    rho = min(curation.rho or RANKED_SHARES, key=lambda share: abs(share - harmful))
    prune = min(curation.prune, key=lambda share: abs(share - redundant))
    chosen = replace(curation, rho=(rho,) if curation.ranking else curation.rho, prune=(prune,))
    return replace(curator.curate(validation, chosen, trusted=False), trials=first.trials)
