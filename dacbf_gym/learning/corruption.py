"""Known label faults, to measure what curation finds."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.files.errors import one_of
from dacbf_gym.learning.dataset import Dataset
from dacbf_gym.learning.rollouts import FAILURE_LOSS

KINDS = ("flipped", "shuffled", "outliers")
MATERIAL_ERROR = 0.1
"""A corrupted row is materially wrong if its Φ is off by more than this."""


def corrupt(
    data: Dataset, kind: str, rng: np.random.Generator, share: float = 0.1
) -> tuple[Dataset, NDArray[np.bool_]]:
    """The data with `share` of its rows corrupted, and which rows those are.

    "flipped": a safe row is recorded as a failure (Φ = 1), and a failure gets a safe row's Φ.
    "shuffled": the chosen rows swap labels among themselves.
    "outliers": Φ becomes uniform in [1.5, 5]. Only this kind leaves the range of real labels.
    """
    rows = rng.choice(len(data), round(share * len(data)), replace=False)
    outcomes = data.outcomes.copy()
    loss = data.labels[:, 0]
    if one_of("corruption", kind, KINDS) == "flipped":
        safe = rng.choice(loss[loss < FAILURE_LOSS], len(rows))
        outcomes[rows, 0] = np.where(loss[rows] < FAILURE_LOSS, FAILURE_LOSS, safe)
    elif kind == "shuffled":
        outcomes[rows] = outcomes[np.roll(rows, 1)]
    else:
        outcomes[rows, 0] = rng.uniform(1.5, 5.0, len(rows))
    return replace(data, outcomes=outcomes), np.isin(np.arange(len(data)), rows)
