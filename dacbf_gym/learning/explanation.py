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
from dacbf_gym.learning.recipes import Curation


def reasons(result: Curated, settings: Curation) -> NDArray[np.str_]:
    """Per row: the larger term of a harmful row's score, "redundant", or nothing."""
    harm, own = score_parts(result.influence, settings)
    cause = np.where(own >= harm, "disagrees with similar rows", "raises the validation error")
    if settings.sign == "printed":
        cause = np.where(own >= harm, cause, "lowers the validation error")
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
            np.hstack([rows.situations, rows.labels]).T,
            strict=True,
        )
    )
    write_csv(path, columns, zip(*(column.tolist() for column in columns.values()), strict=True))


def plot_curation(path: Path, rows: Dataset, result: Curated) -> None:
    """Labels against predictions, the scores in order, and the removals that were tried."""
    predicted = result.curated.predict(rows.situations)[0][:, 0]
    rank = 100.0 * (np.argsort(np.argsort(-result.score)) + 0.5) / len(rows)
    groups = (
        ("kept", ~result.removed, 0),
        ("redundant", result.redundant, 7),
        ("harmful", result.harmful, 1),
    )
    with figure_file(path, 1, 3, (3.8, 3.2)) as axes:
        fitted, ordered, tried = axes[0]
        for name, mask, colour in groups:
            style = {
                "s": 7,
                "color": COLOURS[colour],
                "alpha": 0.6,
                "linewidths": 0,
                "rasterized": True,
            }
            fitted.scatter(predicted[mask], rows.labels[mask, 0], **style)
            ordered.scatter(
                rank[mask], result.score[mask], label=f"{name} ({mask.sum():,})", **style
            )
        fitted.set(xlabel="Φ predicted after curation", ylabel="Φ as labelled")
        ordered.set(xlabel="rank by score (% of rows)", ylabel="score")
        ordered.legend(markerscale=2)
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
