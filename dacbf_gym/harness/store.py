"""A run's folder: `run.json`, which says what it is, and one file per finished chunk."""

import contextlib
import datetime
import importlib.metadata
import json
import platform
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dacbf_gym.files.document import parse_document
from dacbf_gym.files.errors import InputError
from dacbf_gym.files.storage import PathLike, check_version, naming, write_json
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.harness.job import RESULTS_VERSION, Job
from dacbf_gym.harness.replays import changed_inputs
from dacbf_gym.harness.software import DIGEST
from dacbf_gym.harness.suite import Suite
from dacbf_gym.jit.threads import core_count
from dacbf_gym.layouts.layout import Layout

FORMAT_VERSION = RESULTS_VERSION
OUTPUTS: tuple[str, ...] = (
    "run.json",
    "chunks",
    "episodes.csv",
    "summary.json",
    "report.html",
    "table.md",
    "table.tex",
)
OUTPUTS += tuple(
    f"{name}.{kind}"
    for name in ("verdict", "trajectories", "tradeoff", "timeline")
    for kind in ("png", "pdf")
)
_PACKAGES = ("dacbf-gym", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


def provenance() -> dict[str, Any]:
    """The date, the versions and the kind of machine."""
    return {
        "date": datetime.date.today().isoformat(),
        "versions": {"python": platform.python_version()}
        | {p: importlib.metadata.version(p) for p in _PACKAGES},
        "machine": f"{platform.system()} {platform.machine()}, {core_count()} cores",
    }


def software() -> dict[str, str]:
    """What the episodes' results depend on: our own code, and the libraries' versions."""
    return provenance()["versions"] | {"dacbf-gym": DIGEST}


def claim_folder(
    folder: PathLike, outputs: Sequence[str], overwrite: bool, advice: str = ""
) -> Path:
    """Make the folder. If it already has any of `outputs`, refuse unless told to overwrite."""
    path = Path(folder)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file; a folder is needed")
    if not overwrite and (taken := [name for name in outputs if (path / name).exists()]):
        raise InputError(
            f"{path / taken[0]} already exists, from another run; choose another --out, {advice}"
            "or pass --overwrite"
        )
    path.mkdir(parents=True, exist_ok=True)
    return path


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep a second process out of the folder."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {folder}") from None
    try:
        yield
    finally:
        lock.release()


class RunFolder:
    """Where a benchmark keeps its work."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    def record(self) -> dict[str, Any]:
        """The contents of run.json. Version 1 did not note its `software`, which is then None."""
        with naming(self.path / "run.json"):
            record = parse_document(read_text(self.path / "run.json", 1024 * MEGABYTE), "json")
            check_version("results", record.get("version"), FORMAT_VERSION)
            if not {"identity", "folder", "gains", "provenance"} <= set(record):
                raise InputError("not written by `dacbf bench`")
        return {"software": None} | record

    def load_job(self) -> Job:
        """The job that ran here. Layouts are stored; models and predictors are read anew."""
        record = self.record()
        identity = record["identity"]
        layouts = {
            k: v if isinstance(v, str) else Layout(**v) for k, v in identity["layouts"].items()
        }
        suite = Suite(
            **identity["suite"], **record.get("presentation", {}), folder=record["folder"]
        )
        job = Job(suite, layouts, record["gains"])
        job.version = record["version"]
        return job

    def begin(self, job: Job, resume: bool) -> None:
        """Start afresh or, with `resume`, check that what is here belongs to `job`."""
        if resume:
            self._adopt(job)
            return
        job.prepare()
        shutil.rmtree(self.path / "chunks", ignore_errors=True)
        for name in OUTPUTS:
            (self.path / name).unlink(missing_ok=True)
        record = {"version": job.version, "provenance": provenance(), "software": software()}
        record |= {"folder": job.suite.folder, "gains": job.gains, "identity": job.identity()}
        write_json(self.path / "run.json", record | {"presentation": job.suite.presentation})

    def _adopt(self, job: Job) -> None:
        """Give `job` the run's gains and rules. A finished run opens whatever has changed since."""
        record = self.record()
        old = record["identity"]
        job.follow(record["version"], old["suite"]["conditions"])
        new = job.identity()
        stored = {"sensing": "map"} | old["suite"]
        changed = [key for key, value in stored.items() if new["suite"][key] != value]
        if changed := changed or ["layouts"] * (old["layouts"] != new["layouts"]):
            raise InputError(f"{self.path} holds another run (different {', '.join(changed)})")
        job.gains |= record["gains"]
        causes = "; ".join(changed_inputs(record, job).values())
        chunks = (chunk for index in range(len(job.cells)) for chunk in job.chunks(index))
        if not all(map(self.read_chunk, chunks)):
            if causes:
                raise self.cannot_resume(causes)
            job.prepare()
        elif causes:
            warnings.warn(f"these are the results as they were stored; {causes}", stacklevel=1)
        wanted = job.suite.presentation
        if wanted != record.get("presentation", Suite().presentation):
            write_json(self.path / "run.json", record | {"presentation": wanted})

    def cannot_resume(self, cause: str) -> InputError:
        return InputError(
            f"{self.path} cannot be resumed, as old and new results would be mixed: {cause}. "
            "Finish it with what it was started with, or run the suite afresh in another --out"
        )

    def note_software(self) -> None:
        """Record that the present software gives the stored episodes."""
        write_json(self.path / "run.json", self.record() | {"software": software()})

    def _chunk_path(self, chunk: tuple[int, ...]) -> Path:
        return self.path / "chunks" / f"{chunk[0]}-{chunk[1]}.json"

    def write_chunk(self, chunk: tuple[int, ...], result: dict[str, Any]) -> None:
        write_json(self._chunk_path(chunk), result)

    def read_chunk(self, chunk: tuple[int, ...]) -> Any:
        """The chunk's result, or None if it is missing or damaged."""
        try:
            return json.loads(self._chunk_path(chunk).read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def rows(self, job: Job, index: int) -> Iterator[dict[str, Any]]:
        """One cell's rows, in seed order."""
        for chunk in job.chunks(index):
            yield from self.read_chunk(chunk)["rows"]
