"""The answer that a run opens with: a row per filter, and a few sentences."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from dacbf_gym.harness.focus import Focus
from dacbf_gym.harness.report.sentences import contacts, listed, sentences
from dacbf_gym.harness.report.tables import (
    FILTER_KEYS,
    TextTable,
    centimetres,
    display_name,
    figure,
    latex_text,
    plus_minus,
    subject_rows,
)

Entry = dict[str, Any]


def _mean(values: Iterable[tuple[float | None, int]]) -> float | None:
    """The mean over episodes, from groups' means and their sizes."""
    known = [(mean, count) for mean, count in values if mean is not None and count]
    total = sum(count for _, count in known)
    return sum(mean * count for mean, count in known) / total if known else None


def _share(groups: Sequence[Entry], outcome: str) -> Entry | None:
    """An episode that raised an exception missed the goal, but says nothing about collisions."""
    total = sum(g["episodes"] - g["error"]["count"] * (outcome == "collision") for g in groups)
    return {"count": sum(g[outcome]["count"] for g in groups), "of": total} if total else None


def _row(name: str, groups: Sequence[Entry], focus: Focus, overall: Entry) -> Entry:
    shield = overall["shield"]
    judged = [g for g in groups if (g["policy"], g["shield"]) == (focus.policy, shield)]
    paired = [g["time_lost_ratio"] for g in judged if g["time_lost_ratio"]]
    own, theirs = (_mean((p[key], p["pairs"]) for p in paired) for key in ("own", "reference"))
    ratio = None
    if shield == focus.shield and own is not None and theirs is not None and theirs > 0.0:
        ratio = own / theirs
    kinds = {
        f"contacts_shield_{word}": counts
        for word in ("on", "off")
        if (counts := contacts([g for g in groups if g["shield"] == (word == "on")]))
    }
    return kinds | {
        "filter": name,
        "shield": shield,
        "goals": _share(judged, "success"),
        "collisions_shield_on": _share([g for g in groups if g["shield"]], "collision"),
        "collisions_shield_off": _share([g for g in groups if not g["shield"]], "collision"),
        "time_to_goal": overall["time_to_goal"]["mean"],
        "time_lost": overall["time_lost"]["mean"],
        "clearance": overall["clearance"]["median"],
        "time_lost_ratio": ratio,
        "latency_us": _mean((g["latency_us"], g["episodes"] - g["error"]["count"]) for g in judged),
        "errors": sum(group["error"]["count"] for group in groups),
    }


def _rivals(summary: Entry) -> str:
    """What must be known to read the built-in rivals' rows."""
    told = {
        display_name(summary, name): each["told_goal"]
        for name, each in summary["judged"].items()
        if "told_goal" in each
    }
    text = ""
    if knowing := [name for name in told if told[name]]:
        text = f" Told the goal, and deaf to the policy: {', '.join(knowing)}."
    if told:
        text += f" Tuned only for the default robot on random-16: {', '.join(told)}."
    return text


def _not_given(summary: Entry) -> str:
    """The filters that ran on other terms than the rest."""
    names = defaultdict(list)
    for name, each in summary["judged"].items():
        if keys := each.get("not_given"):
            names[", ".join(keys)].append(display_name(summary, name))
    return "".join(f" Not given {keys}: {', '.join(each)}." for keys, each in names.items())


def _scope(summary: Entry, focus: Focus, rows: Sequence[Entry]) -> str:
    """What the table's figures are taken over."""
    suite = summary["suite"]
    layouts = list(dict.fromkeys(g["layout"] for g in summary["groups"] if not g["pooled"]))
    where = [listed(layouts) if len(layouts) <= 2 else f"{len(layouts)} layouts"]
    where += [f"{n} {key}" for key in ("robots", "conditions") if (n := len(suite[key])) > 1]
    shield = f"shield {'on' if focus.shield else 'off'}"
    if others := [row["filter"] for row in rows if row["shield"] != focus.shield]:
        shield += f" ({'off' if focus.shield else 'on'} for {listed(others)})"
    count = len(suite["policies"])
    seen = ""
    if isinstance(lidar := suite.get("sensing"), dict):
        seen = (
            f" The filters see only a lidar's scan: {lidar['beams']} beams over "
            f"{math.degrees(lidar['fov']):.0f}°, to {lidar['range_max']:g} m."
        )
    return (
        f"On {', '.join(where)}. Goals, time, clearance and latency: policy {focus.policy}, {shield}."
        + f" Collisions: all {count} policies." * (count > 1)
        + seen
        + _rivals(summary)
        + _not_given(summary)
        + " In brackets: while moving + while standing + with someone who appeared too near."
        * any("contact" in group for group in summary["groups"])
    )


def _renamed(summary: Entry, value: Any, key: str = "") -> Any:
    """A part of the summary, with each filter under its display name."""
    if isinstance(value, dict):
        return {key: _renamed(summary, item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [_renamed(summary, item) for item in value]
    return display_name(summary, value) if key in FILTER_KEYS and isinstance(value, str) else value


def verdict(summary: Entry) -> Entry:
    """The `scope`, `rows` and `sentences` for a run's summary."""
    focus = Focus(**summary["focus"])
    groups = [g for g in summary["groups"] if g["pooled"] == focus.pooled and not g["in_sweep"]]
    by_filter = defaultdict(list)
    for group in groups:
        by_filter[group["filter"]].append(group)
    rows = [
        _row(name, by_filter[name], focus, summary["judged"][name])
        for name in summary["suite"]["filters"]
    ]
    comparisons = [entry for entry in summary["comparisons"] if focus.covers(entry)]
    told, *named = _renamed(summary, [summary["focus"], rows, groups, comparisons])
    return {
        "scope": _scope(summary, focus, named[0]),
        "rows": rows,
        "sentences": sentences(Focus(**told), *named),
    }


def counted(share: Entry | None) -> str:
    return "-" if share is None else f"{share['count']}/{share['of']}"


def _collided(row: Entry, shield: str) -> str:
    text, kinds = counted(row[f"collisions_shield_{shield}"]), row.get(f"contacts_shield_{shield}")
    return f"{text} ({'+'.join(map(str, kinds.values()))})" if kinds else text


def time_column(rows: Sequence[Entry]) -> tuple[str, str]:
    """The key and name of the time to show. Not every run has a time lost."""
    if all(row["time_lost"] is None for row in rows) and any(row["time_to_goal"] for row in rows):
        return "time_to_goal", "time to goal"
    return "time_lost", "time lost"


def verdict_table(summary: Entry) -> TextTable:
    rows, reference = summary["verdict"]["rows"], summary["focus"]["reference"]
    key, name = time_column(rows)
    overall = [summary["judged"][row["filter"]] for row in rows]
    columns = {
        "filter": [display_name(summary, row["filter"]) for row in rows],
        "goals": [counted(row["goals"]) for row in rows],
        "collided,\nshield on": [_collided(row, "on") for row in rows],
        "collided,\nshield off": [_collided(row, "off") for row in rows],
        f"{name},\ns": [plus_minus(each[key]) for each in overall],
        "median least\nclearance, cm": [centimetres(each["clearance"]) for each in overall],
    }
    if any(row["time_lost_ratio"] is not None for row in rows):
        title = f"time lost /\n{display_name(summary, reference)}'s"
        columns[title] = [figure(row["time_lost_ratio"]) for row in rows]
    columns["latency,\nµs"] = [figure(row["latency_us"], 0) for row in rows]
    if any(row["errors"] for row in rows):
        columns["errors"] = [str(row["errors"]) for row in rows]
    cells = list(zip(*columns.values(), strict=True))
    return TextTable(list(columns), cells, bold=subject_rows(summary, rows))


def paper_table(summary: Entry) -> str:
    """The verdict in LaTeX, for one column of a paper. A comment holds the words for a caption."""
    rows = summary["verdict"]["rows"]
    key, name = time_column(rows)
    shields = [word for word in ("on", "off") if any(r[f"collisions_shield_{word}"] for r in rows)]

    def percent(share: Entry | None) -> str:
        """Nothing is rounded to never or to always."""
        if share is None:
            return "-"
        value = 100 * share["count"] / share["of"]
        return f"{value:.0f}" if value in (0, 100) else f"{min(max(value, 0.1), 99.9):.1f}"

    cells = [
        [
            display_name(summary, row["filter"]),
            percent(row["goals"]),
            "/".join(percent(row[f"collisions_shield_{word}"]) for word in shields),
            plus_minus(summary["judged"][row["filter"]][key]),
            centimetres(summary["judged"][row["filter"]]["clearance"]),
        ]
        for row in rows
    ]
    header = ["Filter", "Goals\n(%)", f"Coll. (%)\n{'/'.join(shields)}"]
    header += [f"{name.capitalize()}\n(s)", "Clearance\n(cm)"]
    caption = (
        f"{summary['verdict']['scope']} Collisions are with the shield {' and '.join(shields)}. "
        "Times are means, and clearance is the median of an episode's least, both over the "
        "episodes that reached the goal, with 95% intervals."
    )
    table = TextTable(header, cells, bold=subject_rows(summary, rows))
    return f"% {latex_text(caption)}\n{table.latex()}"
