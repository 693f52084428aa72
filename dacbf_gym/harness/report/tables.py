"""Tables of text, and their Markdown and LaTeX forms. Users' names stay text in both."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

MOST_LAYOUTS_SHOWN = 4
"""With more layouts than this, the headline pools them."""
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "γ": r"$\gamma$",
    "µ": r"$\mu$",
}
_MARKDOWN = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}


@dataclass(frozen=True)
class TextTable:
    """A header and rows. The first `labels` columns are names, and the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def _aligned(self, left: str, right: str) -> list[str]:
        return [left] * self.labels + [right] * (len(self.header) - self.labels)

    def markdown(self) -> str:
        def escape(text: str) -> str:
            text = re.sub(r"[\\`*_|~$]|\](?=\s*[(\[])", r"\\\g<0>", " ".join(text.split()))
            return "".join(_MARKDOWN.get(c, c) for c in text)

        lines = [[*map(escape, row)] for row in (self.header, *self.rows)]
        lines.insert(1, self._aligned("---", "---:"))
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def latex(self) -> str:
        def line(row: Sequence[str]) -> str:
            cells = ("".join(_LATEX.get(c, c) for c in " ".join(cell.split())) for cell in row)
            return " & ".join(cells) + " \\\\\n"

        return (
            f"% needs \\usepackage{{booktabs}}\n\\begin{{tabular}}{{{''.join(self._aligned('l', 'r'))}}}\n"
            f"\\toprule\n{line(self.header)}\\midrule\n{''.join(map(line, self.rows))}"
            "\\bottomrule\n\\end{tabular}\n"
        )


def figure(value: float | None, digits: int = 2, scale: float = 1.0) -> str:
    """A number for a table, or a dash where there is none."""
    return "-" if value is None or value != value else f"{value * scale:.{digits}f}"


def with_interval(entry: dict[str, Any], key: str, digits: int = 1, scale: float = 100.0) -> str:
    """`entry[key]`, followed by its `low` and `high`."""
    centre, low, high = (figure(entry[name], digits, scale) for name in (key, "low", "high"))
    return centre if low == "-" else f"{centre} [{low}, {high}]"


def shown(summary: dict[str, Any], kind: str = "groups") -> list[dict[str, Any]]:
    """The groups or comparisons that belong in the headline."""
    pooled = len(summary["suite"]["layouts"]) > MOST_LAYOUTS_SHOWN
    return [
        entry for entry in summary[kind] if entry["pooled"] == pooled and not entry.get("in_sweep")
    ]


def _label_keys(summary: dict[str, Any]) -> list[str]:
    suite = summary["suite"]
    varying = [key for key in ("robot", "condition") if len(suite[f"{key}s"]) > 1]
    return ["layout", *varying, "policy", "filter", "shield"]


def labels(entry: dict[str, Any], keys: Sequence[str]) -> list[str]:
    return [("on" if entry[key] else "off") if key == "shield" else str(entry[key]) for key in keys]


def _lost_ratio(group: dict[str, Any], interval: bool) -> str:
    if (entry := group["time_lost_ratio"]) is None:
        return "-"
    return with_interval(entry, "ratio", 2, 1.0) if interval else figure(entry["ratio"])


def headline_table(summary: dict[str, Any], intervals: bool = True) -> TextTable:
    """The full table: a row per layout, robot, condition, policy, filter and shield setting."""
    keys, reference = _label_keys(summary), summary.get("focus", {}).get("reference")
    rates = ["success", "collision", "timeout", "out_of_bounds"] + ["error"] * bool(
        summary["errors"]
    )
    rows = [
        [
            *labels(group, keys),
            str(group["episodes"]),
            *(
                with_interval(group[r], "rate") if intervals else figure(group[r]["rate"], 1, 100)
                for r in rates
            ),
            figure(group["time_to_goal"]),
            figure(group.get("time_lost")),
            *(
                [_lost_ratio(group, intervals and group["filter"] != reference)]
                if reference
                else []
            ),
            figure(group["least_clearance"], 3),
        ]
        for group in shown(summary)
    ]
    return TextTable(
        [
            *keys,
            "n",
            *(f"{r.replace('out_of_bounds', 'outside')} %" for r in rates),
            "time s",
            "lost s",
            *([f"lost / {reference}'s"] if reference else []),
            "gap m",
        ],
        rows,
        len(keys),
    )


def detail_table(summary: dict[str, Any]) -> TextTable:
    keys = _label_keys(summary)
    columns = {
        "path m": ("path_length", 2, 1),
        "intervened %": ("intervention_rate", 1, 100),
        "intervention size": ("intervention_size", 2, 1),
        "infeasible steps": ("infeasible_steps", 1, 1),
        "shield steps": ("shield_activations", 1, 1),
        "control roughness": ("control_roughness", 3, 1),
        "γ variation /s": ("gamma_variation", 2, 1),
        "latency µs": ("latency_us", 1, 1),
    }
    rows = [
        [*labels(group, keys), *(figure(group[name], *form) for name, *form in columns.values())]
        for group in shown(summary)
    ]
    return TextTable([*keys, *columns], rows, len(keys))


def comparison_table(summary: dict[str, Any]) -> TextTable:
    keys = [key for key in _label_keys(summary) if key != "filter"] + ["first", "second"]
    rows = []
    for entry in shown(summary, "comparisons"):
        if entry["success"]["pairs"] > 1:
            row = labels(entry, keys)
            for name, digits, scale in (
                ("success", 1, 100.0),
                ("collision", 1, 100.0),
                ("time", 2, 1.0),
            ):
                row += [
                    with_interval(entry[name], "difference", digits, scale),
                    entry[name]["winner"] or "-",
                ]
            rows.append([*row, str(entry["time"]["pairs"])])
    measures = [
        "success points",
        "better",
        "collision points",
        "safer",
        "time s",
        "faster",
        "both arrived",
    ]
    return TextTable([*keys, *measures], rows, len(keys))


def verdicts(summary: dict[str, Any]) -> list[str]:
    """The sentences that the run opens with."""
    return summary.get("verdict", {}).get("sentences", [])
