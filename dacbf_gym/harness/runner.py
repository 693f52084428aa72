"""Running a suite into a folder."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

from dacbf_gym.files.storage import PathLike, plain, write_json
from dacbf_gym.files.table import write_csv
from dacbf_gym.harness.episodes import COLUMNS, KEYS, run_chunk
from dacbf_gym.harness.focus import Focus
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.replays import changed_software, difference, same_episode
from dacbf_gym.harness.store import (
    FORMAT_VERSION,
    OUTPUTS,
    RunFolder,
    claim_folder,
    exclusive,
    software,
)
from dacbf_gym.harness.suite import Suite
from dacbf_gym.harness.workers import Workers


def all_rows(job: Job, folder: RunFolder) -> Iterator[dict[str, Any]]:
    """Every episode, in the order of its number, one chunk in memory at a time."""
    for index, cell in enumerate(job.cells):
        key = {name: getattr(cell, name) for name in KEYS}
        yield from (key | row for row in folder.rows(job, index))


def _run_chunks(
    job: Job, workers: Workers, chunks: Sequence[tuple[int, int]]
) -> contextlib.closing[Generator[tuple[Any, Any], None, None]]:
    # Slow and fast cells are mixed, for a fair estimate of the time left.
    ordered = sorted(chunks, key=lambda chunk: chunk[1])
    function = functools.partial(run_chunk, job)
    return contextlib.closing(workers.run(function, ordered, job.plugin_files()))


def _check_stored(
    job: Job,
    folder: RunFolder,
    workers: Workers,
    stored: Sequence[tuple[int, int]],
    progress: Callable[[int, int], object],
) -> None:
    """Before other software adds to a run, it must give the stored episodes too. All of them are
    run again, because a change may show in a rare one only."""
    if cause := changed_software(folder.record(), software()):
        if stored:
            warnings.warn(
                f"{cause}, so its episodes are first run again and compared", stacklevel=1
            )
        done = 0
        with _run_chunks(job, workers, stored) as results:
            for chunk, result in results:
                for old, new in zip(folder.read_chunk(chunk)["rows"], result["rows"], strict=True):
                    if old["outcome"] != "error" and not same_episode(old, new):
                        raise folder.cannot_resume(f"{cause}, and {difference(old, new)}")
                done += len(result["rows"])
                progress(done, job.episodes)
        folder.note_software()


def run_suite(
    suite: Suite | Job,
    out: PathLike,
    workers: Workers | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> dict[str, Any]:
    """Run every episode, write the results and the report into `out`, and return the summary.

    Args:
        workers: where episodes run. By default, in this process.
        resume: keep the chunks that an interrupted run of the same suite finished.
        overwrite: replace another run in `out`.
        progress: called with the episodes done and their total.
    """
    from dacbf_gym.harness.report.page import write_report
    from dacbf_gym.harness.report.verdict import verdict
    from dacbf_gym.harness.statistics import summarise

    job = suite if isinstance(suite, Job) else Job(suite)
    Focus.of(job)  # a question that cannot be answered is refused before any episode runs
    resume = resume and Path(out, "run.json").exists()
    folder = RunFolder(
        claim_folder(out, OUTPUTS, overwrite or resume, "pass --resume to continue it, ")
    )
    with exclusive(folder.path):
        folder.begin(job, resume)
        workers, kept, todo, done = workers or Workers(1), [], [], 0
        for index in range(len(job.cells)):
            for chunk in job.chunks(index):
                if stored := folder.read_chunk(chunk):
                    kept.append(chunk)
                    done += len(stored["rows"])
                else:
                    todo.append(chunk)
        if todo:
            _check_stored(job, folder, workers, kept, progress)
        progress(done, job.episodes)
        with _run_chunks(job, workers, todo) as results:
            for finished, result in results:
                folder.write_chunk(finished, result)
                done += len(result["rows"])
                progress(done, job.episodes)

        rows = ([row.get(name) for name in COLUMNS] for row in all_rows(job, folder))
        write_csv(folder.path / "episodes.csv", COLUMNS, rows)
        record = folder.record()
        errors = [row["error"] for row in all_rows(job, folder) if row["outcome"] == "error"]
        summary = {
            "version": FORMAT_VERSION,
            **record["provenance"],
            "suite": record["identity"]["suite"],
        }
        summary |= {
            "inputs": record["identity"]["inputs"],
            "fixed_best": job.gains,
            "episodes": job.episodes,
        }
        summary |= {"errors": len(errors), "first_error": errors[0] if errors else None}
        summary = plain(summary | summarise(job, folder))
        summary["verdict"] = verdict(summary)
        write_json(folder.path / "summary.json", summary)
        write_report(job, folder, summary, all_rows(job, folder))
    return summary
