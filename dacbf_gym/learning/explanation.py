"""What curation removed and why, as rows of a table and as a figure."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.features import INPUT_COLUMNS
from dacbf_gym.files.figures import COLOURS, figure_file
from dacbf_gym.files.storage import PathLike
from dacbf_gym.files.table import write_csv
from dacbf_gym.learning.curation import Curated, score_parts
from dacbf_gym.learning.dataset import LABEL_COLUMNS, Dataset
from dacbf_gym.learning.diagnosis import named_inputs, region
from dacbf_gym.learning.recipes import Curation


def reasons(result: Curated, settings: Curation) -> NDArray[np.str_]:
    """Per row: why it is harmful, "redundant", or nothing."""
    if result.systematic is None:  # a ranking: which of the two influences speaks more against it
        harm, own = score_parts(result.influence, settings)
        alone = own >= harm
    else:
        alone = ~result.systematic
    cause = np.where(alone, "disagrees with similar rows", "raises the validation error")
    if settings.sign == "printed":
        cause = np.where(alone, cause, "lowers the validation error")
    return np.where(result.harmful, cause, np.where(result.redundant, "redundant", ""))


def write_scores(path: PathLike, rows: Dataset, result: Curated, settings: Curation) -> None:
    """A row per input row, in order."""
    columns = {
        "row": np.arange(len(rows)),
        "score": result.score,
        "removed": result.removed.astype(int),
        "reason": reasons(result, settings),
        "safety_influence": result.influence.safety,
        "self_influence": result.influence.own,
        "predicted_safety_loss": result.curated.predict(rows.situations)[0][:, 0],
    }
    columns |= dict(
        zip(
            (*INPUT_COLUMNS, *LABEL_COLUMNS),
            np.hstack([rows.situations[:, : len(INPUT_COLUMNS)], rows.labels]).T,
            strict=True,
        )
    )
    columns |= rows.sources
    write_csv(path, columns, zip(*(column.tolist() for column in columns.values()), strict=True))


def plot_curation(path: Path, rows: Dataset, result: Curated) -> None:
    """Labels against predictions, where the removed rows lie, and how their share was found."""
    predicted = result.curated.predict(rows.situations)[0][:, 0]
    inputs = named_inputs(rows)
    telling = [condition.name for condition in region(rows, result.harmful)]
    across, up = list(dict.fromkeys([*telling, *inputs]))[:2]
    groups = (
        ("kept", ~result.removed, 0),
        ("redundant", result.redundant, 7),
        ("harmful", result.harmful, 1),
    )
    with figure_file(path, 1, 3, (3.8, 3.2)) as axes:
        fitted, placed, tried = axes[0]
        for name, mask, colour in groups:
            style = {
                "s": 7,
                "color": COLOURS[colour],
                "alpha": 0.6,
                "linewidths": 0,
                "rasterized": True,
            }
            fitted.scatter(predicted[mask], rows.labels[mask, 0], **style)
            label = f"{name} ({mask.sum():,})"
            if mask.any() or name != "redundant":
                placed.scatter(inputs[across][mask], inputs[up][mask], label=label, **style)
        fitted.set(xlabel="Φ predicted after curation", ylabel="Φ as labelled")
        placed.set(xlabel=across, ylabel=up)
        placed.legend(markerscale=2, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1.0))
        if result.shares:
            tried.bar(range(1, len(result.shares) + 1), 100 * np.array(result.shares))
            tried.set(
                xlabel="round",
                ylabel="rows taken for faulty (%)",
                xticks=range(1, len(result.shares) + 1),
            )
            return
        trials = np.array(result.trials)
        for prune in np.unique(trials[:, 1]):
            rho, _, error = trials[trials[:, 1] == prune].T
            tried.plot(100 * rho, error, "o-", label=f"{prune:.0%} pruned as redundant")
        tried.set(
            xlabel="removed as harmful (%)",
            ylabel="validation error of Φ",
            ylim=(0, 1.15 * trials[:, 2].max()),
        )
        tried.legend()
