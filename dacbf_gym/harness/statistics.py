"""Rates with exact intervals, and paired differences with bootstrap intervals."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from dacbf_gym.arrays import Array
from dacbf_gym.harness.episodes import KEYS, METRICS, OUTCOMES
from dacbf_gym.harness.job import Cell, Job
from dacbf_gym.harness.store import RunFolder

RATES = dict(zip(("success", *OUTCOMES[1:]), range(len(OUTCOMES)), strict=True))
POOLED = "all layouts"
FEWEST_PAIRS = 5
"""With fewer pairs than this, a bootstrap interval is too crude to name a winner."""
_RESAMPLES = 2000
_TIME = 1 + METRICS.index("time")


def rate(count: int, total: int) -> dict[str, float]:
    """A share with its exact (Clopper-Pearson) 95% interval."""
    interval = stats.binomtest(count, total).proportion_ci(0.95, "exact")
    return {"count": count, "rate": count / total, "low": interval.low, "high": interval.high}


def mean_interval(values: Iterable[float]) -> dict[str, Any]:
    """The mean over independent runs, with Student's 95% interval."""
    sample = np.array(list(values), np.float64)
    half = stats.t.ppf(0.975, len(sample) - 1) * stats.sem(sample) if len(sample) > 1 else np.nan
    return {"mean": sample.mean(), "low": sample.mean() - half, "high": sample.mean() + half}


def paired_difference(differences: Array) -> dict[str, Any]:
    """The mean of paired differences, with a percentile-bootstrap 95% interval."""
    count = len(differences)
    mean = low = high = float(differences.mean()) if count else None
    if count < 2:
        low = high = None
    elif np.ptp(differences) > 0.0:
        low, high = stats.bootstrap(
            (differences,),
            np.mean,
            n_resamples=_RESAMPLES,
            batch=max(200_000 // count, 1),
            method="percentile",
            rng=np.random.default_rng(0),
        ).confidence_interval
    return {"pairs": count, "difference": mean, "low": low, "high": high}


def describe(table: Array) -> dict[str, Any]:
    """Rates and means of a table whose rows are an outcome's number and then the `METRICS`."""
    outcome = table[:, 0]
    result: dict[str, Any] = {"episodes": len(table)}
    result |= {name: rate(int((outcome == code).sum()), len(table)) for name, code in RATES.items()}
    columns = dict(zip(METRICS, table[:, 1:].T, strict=True))
    columns["time_to_goal"] = table[outcome == RATES["success"], _TIME]
    for name, column in columns.items():
        known = column[np.isfinite(column)]
        result[name] = float(known.mean()) if len(known) else None
        if name == "min_clearance":
            result["least_clearance"] = float(known.min()) if len(known) else None
    return result


def compare(names: Sequence[str], first: Array, second: Array) -> dict[str, Any]:
    """First minus second, seed by seed. Times count only where both reached the goal."""
    ran = (first[:, 0] != RATES["error"]) & (second[:, 0] != RATES["error"])
    one, two = first[ran, 0], second[ran, 0]
    differences = {
        name: 1.0 * (one == RATES[name]) - (two == RATES[name]) for name in ("success", "collision")
    }
    both = (first[:, 0] == RATES["success"]) & (second[:, 0] == RATES["success"])
    differences["time"] = first[both, _TIME] - second[both, _TIME]
    result: dict[str, Any] = {"first": names[0], "second": names[1]}
    for name, values in differences.items():
        entry: dict[str, Any] = paired_difference(values) | {"winner": None}
        if entry["pairs"] >= FEWEST_PAIRS and (entry["low"] > 0.0 or entry["high"] < 0.0):
            entry["winner"] = names[int((entry["low"] > 0.0) != (name == "success"))]
        result[name] = entry
    result["time"]["ratio"] = (
        first[both, _TIME].sum() / second[both, _TIME].sum() if both.any() else None
    )
    return result


def _table(job: Job, folder: RunFolder, index: int) -> Array:
    """A cell's episodes. Repeats of a deterministic one add no evidence, and count once."""
    rows = itertools.islice(folder.rows(job, index), 1 if job.cells[index].deterministic else None)
    values = ((OUTCOMES.index(row["outcome"]), *map(row.get, METRICS)) for row in rows)
    return np.fromiter(values, np.dtype((np.float64, 1 + len(METRICS))))


def _key(cell: Cell) -> dict[str, Any]:
    return {key: getattr(cell, key) for key in KEYS}


def summarise(job: Job, folder: RunFolder) -> dict[str, list[dict[str, Any]]]:
    """Per layout and, with several layouts, pooled: `groups` of episodes and `comparisons`."""
    peers: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for index, cell in enumerate(job.cells):
        peers[cell.robot, cell.condition, cell.policy, cell.shield].append(index)
    groups, comparisons = [], []
    for indices in peers.values():
        tables: dict[bool | str, dict[str, list[Array]]] = defaultdict(lambda: defaultdict(list))
        for index in indices:
            cell, table = job.cells[index], _table(job, folder, index)
            for scope in (cell.layout, True) if len(job.layouts) > 1 else (cell.layout,):
                tables[scope][cell.filter].append(table)
        for scope, by_filter in tables.items():
            key = _key(cell) | {
                "layout": POOLED if scope is True else scope,
                "pooled": scope is True,
            }
            joined = {
                name: parts[0] if len(parts) == 1 else np.vstack(parts)
                for name, parts in by_filter.items()
            }
            for name, table in joined.items():
                in_sweep = name not in job.suite.filters
                groups.append(key | {"filter": name, "in_sweep": in_sweep} | describe(table))
            del key["filter"]
            for pair in itertools.combinations(
                [name for name in joined if name in job.suite.filters], 2
            ):
                if len(joined[pair[0]]) == len(joined[pair[1]]):
                    comparisons.append(key | compare(pair, joined[pair[0]], joined[pair[1]]))

    suite = job.suite
    orders = {"layout": [*job.layouts, POOLED], "robot": suite.robots}
    orders |= {
        "condition": [c.name for c in suite.conditions],
        "policy": suite.policies,
        "filter": list(job.filters),
    }
    groups.sort(
        key=lambda group: [
            *(order.index(group[key]) for key, order in orders.items()),
            not group["shield"],
        ]
    )
    return {"groups": groups, "comparisons": comparisons}
