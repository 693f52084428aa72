"""A run's folder: `run.json`, which says what it is, and one file per finished chunk."""

import contextlib
import datetime
import importlib.metadata
import json
import platform
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dacbf_gym.files.document import parse_document
from dacbf_gym.files.errors import InputError
from dacbf_gym.files.storage import PathLike, check_version, naming, write_json
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.suite import Suite
from dacbf_gym.jit.threads import core_count
from dacbf_gym.layouts.layout import Layout

FORMAT_VERSION = 1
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
    f"{name}.{kind}" for name in ("trajectories", "tradeoff", "timeline") for kind in ("png", "pdf")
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
        """The contents of run.json."""
        with naming(self.path / "run.json"):
            record = parse_document(read_text(self.path / "run.json", 1024 * MEGABYTE), "json")
            check_version("results", record.get("version"), FORMAT_VERSION)
            if not {"identity", "folder", "gains", "provenance"} <= set(record):
                raise InputError("not written by `dacbf bench`")
        return record

    def load_job(self) -> Job:
        """The job that ran here. Layouts are stored; models and predictors must be unchanged."""
        record = self.record()
        identity = record["identity"]
        layouts = {
            k: v if isinstance(v, str) else Layout(**v) for k, v in identity["layouts"].items()
        }
        job = Job(Suite(**identity["suite"], folder=record["folder"]), layouts, record["gains"])
        now = job.identity()["inputs"]
        if changed := [
            name for name, digest in identity["inputs"].items() if now.get(name) != digest
        ]:
            raise InputError(f"{changed[0]} has changed since the run in {self.path}")
        return job

    def begin(self, job: Job, resume: bool) -> None:
        """Start afresh or, with `resume`, check that what is here belongs to `job`."""
        if resume:
            record, new = self.record(), job.identity()
            old = record["identity"]
            changed = [key for key, value in old["suite"].items() if new["suite"][key] != value]
            if changed := changed or [key for key in ("layouts", "inputs") if old[key] != new[key]]:
                raise InputError(f"{self.path} holds another run (different {', '.join(changed)})")
            job.gains |= record["gains"]
        job.prepare()
        if not resume:
            shutil.rmtree(self.path / "chunks", ignore_errors=True)
            for name in OUTPUTS:
                (self.path / name).unlink(missing_ok=True)
            record = {
                "version": FORMAT_VERSION,
                "provenance": provenance(),
                "folder": job.suite.folder,
            }
            write_json(
                self.path / "run.json", record | {"gains": job.gains, "identity": job.identity()}
            )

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
