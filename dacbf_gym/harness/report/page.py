"""The self-contained HTML report, with its tables and figures as files too."""

import base64
import itertools
import json
import shlex
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2

from dacbf_gym.files.storage import write_file
from dacbf_gym.harness.episodes import CONTACT_KINDS, KEYS
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.report import episode_plots, plots, tables
from dacbf_gym.harness.report.verdict import paper_table, verdict_table
from dacbf_gym.harness.store import RunFolder

MOST_FAILURES_LISTED = 5000
_KINDS = {kind: f"({kind})" for kind in CONTACT_KINDS}


def _failure_table(
    folder: RunFolder, summary: dict[str, Any], rows: Iterable[dict[str, Any]]
) -> tuple[tables.TextTable, int]:
    failed = (row for row in rows if row["outcome"] != "goal")
    listed = list(itertools.islice(failed, MOST_FAILURES_LISTED))
    listed.sort(key=lambda row: ("error", "collision", row["outcome"]).index(row["outcome"]))
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    command = join(["dacbf", "play", "--replay", str(folder.path), "--episode"])
    keys = [*KEYS, "seed"]
    lines = [
        [
            *tables.labels(summary, row, keys),
            f"{row['outcome']} {row.get('error') or _KINDS.get(row.get('contact', ''), '')}",
            f"{command} {row['episode']}",
        ]
        for row in listed
    ]
    return tables.TextTable([*keys, "outcome", "replay"], lines, len(keys) + 2), sum(
        1 for _ in failed
    )


def write_report(
    job: Job, folder: RunFolder, summary: dict[str, Any], rows: Iterable[dict[str, Any]]
) -> None:
    """Write report.html, table.md, table.tex and the figures into the run's folder."""
    path, headline = folder.path, tables.headline_table(summary)
    write_file(path / "table.md", headline.markdown())
    write_file(path / "table.tex", paper_table(summary))

    firsts = (
        (cell, folder.read_chunk((index, 0))["trace"]) for index, cell in enumerate(job.cells)
    )
    traces = [(cell, trace) for cell, trace in firsts if trace and not cell.in_sweep]
    plots.plot_verdict(summary, path / "verdict.png")
    plots.plot_tradeoff(job, summary, path / "tradeoff.png")
    if traces:
        episode_plots.plot_trajectories(job, summary, traces, path / "trajectories.png")
        episode_plots.plot_timeline(job, summary, traces, path / "timeline.png")
    names = ("verdict", "tradeoff", *("trajectories", "timeline") * bool(traces))
    images = {
        name: base64.b64encode((path / f"{name}.png").read_bytes()).decode() for name in names
    }

    failures, unlisted = _failure_table(folder, summary, rows)
    recorded = {
        key: value
        for key, value in summary.items()
        if key not in ("groups", "comparisons", "verdict", "judged")
    }
    source = (Path(__file__).parent / "report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        summary=summary,
        verdict=verdict_table(summary),
        headline=headline,
        details=tables.detail_table(summary),
        comparisons=tables.comparison_table(summary),
        failures=failures,
        unlisted=unlisted,
        images=images,
        settings=json.dumps(recorded, indent=1, ensure_ascii=False),
    )
    write_file(path / "report.html", page)
