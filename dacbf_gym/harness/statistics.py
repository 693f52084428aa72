"""A run's episodes summed up: rates and means per group, and who wins each paired comparison."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from dacbf_gym.arrays import Array
from dacbf_gym.harness.episodes import CONTACT_KINDS, KEYS, METRICS, OUTCOMES
from dacbf_gym.harness.focus import Focus
from dacbf_gym.harness.inference import (
    FEWEST_PAIRS,
    compare_rates,
    compare_times,
    holm,
    mean_of_clusters,
    median_of_clusters,
    paired_ratio,
)
from dacbf_gym.harness.inference import paired_difference as paired_difference
from dacbf_gym.harness.job import Cell, Job
from dacbf_gym.harness.store import RunFolder

RATES = dict(zip(("success", *OUTCOMES[1:]), range(len(OUTCOMES)), strict=True))
POOLED = "all layouts"
FALSE_WINNERS = 0.05
"""The chance, at most, that a run names any winner between filters that are equally good."""
MEASURES = ("success", "collision", "time")
_TIME, _TIME_LOST = 1 + METRICS.index("time"), 1 + METRICS.index("time_lost")
_CLEARANCE = 1 + METRICS.index("min_clearance")
_CONTACTS = {kind: code for code, kind in enumerate((*CONTACT_KINDS, "none"))}


def rate(count: int, total: int) -> dict[str, float]:
    """A share with its exact (Clopper-Pearson) 95% interval."""
    interval = stats.binomtest(count, total).proportion_ci(0.95, "exact")
    return {"count": count, "rate": count / total, "low": interval.low, "high": interval.high}


def mean_interval(values: Iterable[float]) -> dict[str, Any]:
    """The mean over independent runs, with Student's 95% interval."""
    sample = np.array(list(values), np.float64)
    half = stats.t.ppf(0.975, len(sample) - 1) * stats.sem(sample) if len(sample) > 1 else np.nan
    return {"mean": sample.mean(), "low": sample.mean() - half, "high": sample.mean() + half}


def arrivals(table: Array, clusters: NDArray[np.intp] | None = None) -> dict[str, Any]:
    """Of the episodes that reached the goal: the mean `time_to_goal` and `time_lost`, and the
    median of the least `clearance`, each with its interval. Rows that are not independent share a
    number in `clusters`."""
    clusters = np.arange(len(table)) if clusters is None else clusters
    result = {}
    for name, column, centre in (
        ("time_to_goal", _TIME, mean_of_clusters),
        ("time_lost", _TIME_LOST, mean_of_clusters),
        ("clearance", _CLEARANCE, median_of_clusters),
    ):
        known = (table[:, 0] == RATES["success"]) & np.isfinite(table[:, column])
        result[name] = centre(table[known, column], clusters[known])
    return result


def describe(table: Array) -> dict[str, Any]:
    """Rates and means of a table whose rows are an outcome's number, the `METRICS` and, among
    people, the number of the kind of contact."""
    outcome = table[:, 0]
    result: dict[str, Any] = {"episodes": len(table)}
    result |= {name: rate(int((outcome == code).sum()), len(table)) for name, code in RATES.items()}
    columns = dict(zip(METRICS, table[:, 1:].T, strict=False))
    kinds = table[:, 1 + len(METRICS) :]
    if among_people := int(np.isfinite(kinds).sum()):
        counts = {kind: int((kinds == _CONTACTS[kind]).sum()) for kind in CONTACT_KINDS}
        result["contact"] = {kind: rate(count, among_people) for kind, count in counts.items()}
    columns["time_to_goal"] = table[outcome == RATES["success"], _TIME]
    for name, column in columns.items():
        known = column[np.isfinite(column)]
        result[name] = float(known.mean()) if len(known) else None
        if name == "time_lost":
            result["time_lost_episodes"] = len(known)
        if name == "min_clearance":
            result["least_clearance"] = float(known.min()) if len(known) else None
    return result | {"arrivals": arrivals(table)}


def name_winners(comparisons: Sequence[dict[str, Any]], level: float = FALSE_WINNERS) -> None:
    """Set each measure's `winner`, allowing for the number of tests among `comparisons`."""
    # How many pairs arrive depends on the results, and the number of tests must not.
    testable = [entry for entry in comparisons if entry["success"]["pairs"] >= FEWEST_PAIRS]
    tests = list(itertools.product(testable, MEASURES))
    found = holm([entry[measure]["p"] for entry, measure in tests], level)
    for (entry, measure), significant in zip(tests, found, strict=True):
        test = entry[measure]
        first_wins = significant and (test["difference"] > 0.0) == (measure == "success")
        test["winner"] = entry["first" if first_wins else "second"] if significant else None


def compare(names: Sequence[str], first: Array, second: Array) -> dict[str, Any]:
    """First minus second, seed by seed. Times count only where both reached the goal, and so the
    difference in time is also that in time lost. Winners are as if nothing else were compared."""
    ran = (first[:, 0] != RATES["error"]) & (second[:, 0] != RATES["error"])
    result: dict[str, Any] = {"first": names[0], "second": names[1]}
    for name in ("success", "collision"):
        result[name] = compare_rates(first[ran, 0] == RATES[name], second[ran, 0] == RATES[name])
    both = (first[:, 0] == RATES["success"]) & (second[:, 0] == RATES["success"])
    ours, theirs = first[both, _TIME], second[both, _TIME]
    ratio = ours.sum() / theirs.sum() if both.any() else None
    result["time"] = compare_times(ours - theirs) | {"ratio": ratio}
    for name in MEASURES:
        result[name]["winner"] = None
    name_winners([result])
    return result


def _time_lost_ratio(table: Array, reference: Array | None) -> dict[str, Any] | None:
    if reference is None or len(reference) != len(table):
        return None
    both = np.isfinite(table[:, _TIME_LOST] + reference[:, _TIME_LOST])
    return paired_ratio(table[both, _TIME_LOST], reference[both, _TIME_LOST])


def _table(job: Job, folder: RunFolder, index: int) -> Array:
    """A cell's episodes. Repeats of a deterministic one add no evidence, and count once."""
    rows = itertools.islice(folder.rows(job, index), 1 if job.cells[index].deterministic else None)
    values = (
        (
            OUTCOMES.index(row["outcome"]),
            *map(row.get, METRICS),
            _CONTACTS.get(row.get("contact", "")),
        )
        for row in rows
    )
    return np.fromiter(values, np.dtype((np.float64, 2 + len(METRICS))))


def _key(cell: Cell) -> dict[str, Any]:
    return {key: getattr(cell, key) for key in KEYS}


def _judged(job: Job, folder: RunFolder, focus: Focus) -> dict[str, dict[str, Any]]:
    """Each filter in the verdict's setting, over all layouts, robots and conditions. One that did
    not run with that shield setting is taken with the other."""
    result, layouts = {}, {name: place for place, name in enumerate(job.layouts)}
    most = max(len(cell.seeds) for cell in job.cells)
    for name in job.filters:
        cells = {
            index: cell
            for index, cell in enumerate(job.cells)
            if (cell.filter, cell.policy) == (name, focus.policy)
        }
        if not cells:  # the sweep runs under the first policy only
            continue
        shield = min({cell.shield for cell in cells.values()}, key=lambda on: on != focus.shield)
        tables = {i: _table(job, folder, i) for i, cell in cells.items() if cell.shield == shield}
        # All robots and conditions meet the same draw of a layout.
        draws = [layouts[cells[i].layout] * most + np.arange(len(t)) for i, t in tables.items()]
        table = np.vstack(list(tables.values()))
        goals = rate(int((table[:, 0] == RATES["success"]).sum()), len(table))
        result[name] = {"shield": shield, "success": goals} | arrivals(table, np.concatenate(draws))
        if rival := job.filters[name].rival:
            result[name]["told_goal"] = rival.told_goal
        if keys := job.not_given(name):
            result[name]["not_given"] = keys
    return result


def summarise(job: Job, folder: RunFolder) -> dict[str, Any]:
    """Per layout and, with several layouts, pooled: `groups` of episodes and `comparisons`. The
    `focus` names the filter that each group's `time_lost_ratio` refers to, and `judged` holds each
    filter's `arrivals` in its setting."""
    focus = Focus.of(job)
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
                ratio = _time_lost_ratio(table, joined.get(focus.reference or ""))
                own = {"filter": name, "in_sweep": in_sweep, "time_lost_ratio": ratio}
                groups.append(key | own | describe(table))
            del key["filter"]
            for pair in itertools.combinations(
                [name for name in joined if name in job.suite.filters], 2
            ):
                if len(joined[pair[0]]) == len(joined[pair[1]]):
                    comparisons.append(key | compare(pair, joined[pair[0]], joined[pair[1]]))

    # The verdict's few tests get half of the allowance, or the table's many would drown them.
    families = [[c for c in comparisons if focus.covers(c) == wanted] for wanted in (True, False)]
    for family in families:
        name_winners(family, FALSE_WINNERS / (2 if all(families) else 1))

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
    return {
        "focus": asdict(focus),
        "names": suite.names,
        "judged": _judged(job, folder, focus),
        "groups": groups,
        "comparisons": comparisons,
    }
