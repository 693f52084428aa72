"""Tables of text, and their Markdown and LaTeX forms. Users' names stay text in both."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

MOST_LAYOUTS_SHOWN = 4
"""With more layouts than this, the headline pools them."""
FILTER_KEYS = ("filter", "first", "second", "winner", "subject", "reference")
"""The keys of a summary whose values name a filter."""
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
    "±": r"$\pm$",
}
_MARKDOWN = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(c, c) for c in " ".join(text.split()))


@dataclass(frozen=True)
class TextTable:
    """A header and rows. The first `labels` columns are names, and the rest numbers. The rows
    whose numbers are in `bold` are set in bold type."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    bold: Collection[int] = ()

    def _aligned(self, left: str, right: str) -> list[str]:
        return [left] * self.labels + [right] * (len(self.header) - self.labels)

    def _body(self, escape: Callable[[str], str], before: str, after: str) -> list[list[str]]:
        return [
            [before + escape(c) + after if place in self.bold and c else escape(c) for c in row]
            for place, row in enumerate(self.rows)
        ]

    def markdown(self) -> str:
        def escape(text: str) -> str:
            text = re.sub(r"[\\`*_|~$]|\](?=\s*[(\[])", r"\\\g<0>", " ".join(text.split()))
            return "".join(_MARKDOWN.get(c, c) for c in text)

        lines = [[*map(escape, self.header)], self._aligned("---", "---:")]
        lines += self._body(escape, "**", "**")
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def latex(self) -> str:
        """As wide as the column that it is put in. Names wrap, and so does a header at a "\\n"."""

        def breakable(text: str) -> str:
            parts = re.split(r"(?<=\w[:/_])(?=[^\W\d])", text)
            return r"\allowbreak{}".join(map(latex_text, parts))

        def stacked(text: str) -> str:
            lines = r"\\".join(map(latex_text, text.splitlines()))
            return rf"\begin{{tabular}}[b]{{@{{}}r@{{}}}}{lines}\end{{tabular}}"

        header = [stacked(text) if "\n" in text else latex_text(text) for text in self.header]
        head, *body = (
            " & ".join(row) + " \\\\\n"
            for row in (header, *self._body(breakable, r"\textbf{", "}"))
        )
        columns = "".join(self._aligned(r">{\raggedright\arraybackslash}X", "r"))
        return (
            "% needs \\usepackage{booktabs,tabularx}\n"
            "{\\footnotesize\\setlength{\\tabcolsep}{3pt}\\noindent\n"
            f"\\begin{{tabularx}}{{\\linewidth}}{{@{{}}{columns}@{{}}}}\n"
            f"\\toprule\n{head}\\midrule\n{''.join(body)}\\bottomrule\n\\end{{tabularx}}}}\n"
        )


def figure(value: float | None, digits: int = 2, scale: float = 1.0) -> str:
    """A number for a table, or a dash where there is none."""
    return "-" if value is None or value != value else f"{value * scale:.{digits}f}"


def with_interval(entry: dict[str, Any], key: str, digits: int = 1, scale: float = 100.0) -> str:
    """`entry[key]`, followed by its `low` and `high`."""
    centre, low, high = (figure(entry[name], digits, scale) for name in (key, "low", "high"))
    return centre if low == "-" else f"{centre} [{low}, {high}]"


def plus_minus(entry: dict[str, Any]) -> str:
    """A `mean` and the half-width of its interval."""
    text = figure(entry["mean"])
    return text if entry["low"] is None else f"{text} ± {figure(entry['high'] - entry['mean'])}"


def centimetres(clearance: dict[str, Any], interval: bool = True) -> str:
    """A median clearance."""
    return with_interval(clearance, "median") if interval else figure(clearance["median"], 1, 100)


def display_name(summary: dict[str, Any], name: str) -> str:
    """What a filter is called in tables, figures and sentences."""
    return summary.get("names", {}).get(name, name)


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


def labels(summary: dict[str, Any], entry: dict[str, Any], keys: Sequence[str]) -> list[str]:
    def label(key: str) -> str:
        if key == "shield":
            return "on" if entry[key] else "off"
        return display_name(summary, entry[key]) if key in FILTER_KEYS else str(entry[key])

    return [*map(label, keys)]


def subject_rows(summary: dict[str, Any], entries: Sequence[dict[str, Any]]) -> list[int]:
    subject = summary.get("focus", {}).get("subject")
    return [place for place, entry in enumerate(entries) if entry["filter"] == subject]


def _arrived(group: dict[str, Any], intervals: bool) -> list[str]:
    """Time, time lost and clearance. A summary of an earlier release has the two means alone."""
    times, found = ("time_to_goal", "time_lost"), group.get("arrivals")
    return [
        *(plus_minus(found[k]) if found and intervals else figure(group.get(k)) for k in times),
        centimetres(found["clearance"], intervals) if found else "-",
    ]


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
            *labels(summary, group, keys),
            str(group["episodes"]),
            *(
                with_interval(group[r], "rate") if intervals else figure(group[r]["rate"], 1, 100)
                for r in rates
            ),
            *_arrived(group, intervals),
            *(
                [_lost_ratio(group, intervals and group["filter"] != reference)]
                if reference
                else []
            ),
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
            "clearance cm",
            *([f"lost / {display_name(summary, reference)}'s"] if reference else []),
        ],
        rows,
        len(keys),
        subject_rows(summary, shown(summary)),
    )


def detail_table(summary: dict[str, Any]) -> TextTable:
    keys = _label_keys(summary)
    columns = {
        "worst clearance cm": ("least_clearance", 1, 100),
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
        [
            *labels(summary, group, keys),
            *(figure(group[name], *form) for name, *form in columns.values()),
        ]
        for group in shown(summary)
    ]
    return TextTable([*keys, *columns], rows, len(keys), subject_rows(summary, shown(summary)))


def comparison_table(summary: dict[str, Any]) -> TextTable:
    keys = [key for key in _label_keys(summary) if key != "filter"] + ["first", "second"]
    rows = []
    for entry in shown(summary, "comparisons"):
        if entry["success"]["pairs"] > 1:
            row = labels(summary, entry, keys)
            for name, digits, scale in (
                ("success", 1, 100.0),
                ("collision", 1, 100.0),
                ("time", 2, 1.0),
            ):
                row += [
                    with_interval(entry[name], "difference", digits, scale),
                    display_name(summary, entry[name]["winner"] or "-"),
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
