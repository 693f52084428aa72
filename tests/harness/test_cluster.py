"""Dask clusters that are unfit or threaded. Everything listens on loopback only."""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
import threading
import warnings

import pytest
from support import ROOT

from dacbf_gym.harness import software, workers
from dacbf_gym.harness.episodes import run_chunk
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.suite import Suite
from dacbf_gym.harness.workers import WorkerError, Workers

distributed = pytest.importorskip("distributed")
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}


@pytest.fixture
def cluster():
    """A scheduler without workers. Those that `scale` adds are threads of this process."""
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=4,
        processes=False,
        protocol="tcp://",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **LOOPBACK,
    ) as made:
        yield made


def copy_of_the_package(folder):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "dacbf_gym", folder / "dacbf_gym", ignore=ignored)


@contextlib.contextmanager
def worker_in(folder, address):
    """A worker process that finds its dacbf_gym in `folder`."""
    flags = (
        "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --nthreads 1 --no-nanny"
    )
    command = [sys.executable, "-m", "dask", "worker", address, *flags.split()]
    process = subprocess.Popen(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)})
    try:
        yield
    finally:
        process.kill()
        process.wait()


def test_the_digest_sees_code_and_predictors_but_not_line_ends(tmp_path):
    package = copy_of_the_package(tmp_path)
    source = package / "harness/job.py"
    source.write_bytes(source.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    digests = [software.package_digest(package)]
    assert digests == [software.package_digest()]
    for path in (source, next(package.rglob("*.safetensors"))):
        path.write_bytes(path.read_bytes() + b" ")
        digests.append(software.package_digest(package))
    assert len(set(digests)) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "has another dacbf-gym"),
        ("__version__ = '0.1.0'", "code of an earlier release"),
        ("raise ModuleNotFoundError('No module named dacbf_gym')", "cannot import dacbf-gym"),
    ],
)
@pytest.mark.filterwarnings("ignore:the Dask cluster has no workers")
def test_an_unfit_worker_is_refused_whenever_it_joins(cluster, tmp_path, content, message):
    if content is None:
        with (copy_of_the_package(tmp_path) / "harness/job.py").open("a") as file:
            file.write("CHUNK = 26\n")
    else:
        (tmp_path / "dacbf_gym.py").write_text(content)
    address = cluster.scheduler_address
    with worker_in(tmp_path, address):  # it takes a second to start, so the first run is under way
        for where in ("Dask worker", "worker at tcp://127.0.0.1"):
            with pytest.raises(WorkerError, match=f"{where}.*{message}"):
                list(Workers(scheduler=address).run(abs, [(-1,)]))


def test_a_cluster_without_workers_says_so_and_goes_on_when_one_comes(cluster):
    said = []

    def answer(message, *_):
        said.append(str(message))
        threading.Thread(target=cluster.scale, args=(1,)).start()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", "the Dask cluster")
        warnings.showwarning = answer
        results = list(Workers(scheduler=cluster.scheduler_address).run(abs, [(-1,)]))
    assert results == [((-1,), 1)]
    assert sum(f"`dask worker {cluster.scheduler_address}" in text for text in said) == 1


@pytest.mark.filterwarnings("ignore:the Dask cluster has no workers")
def test_threads_give_the_rows_of_one_process(cluster, tmp_path):
    (tmp_path / "dicey.py").write_text(
        "import random, time\nimport numpy as np\n"
        "def act(observation):\n    time.sleep(0)\n    return np.random.rand(), random.random()\n"
    )
    suite = Suite(
        policies=("dicey:act",), filters=("none",), episodes=100, max_steps=20, folder=str(tmp_path)
    )
    chunks = [(0, first) for first in range(0, 100, 25)]
    run = functools.partial(run_chunk, Job(suite))
    expected = {chunk: run(*chunk)["rows"] for chunk in chunks}
    assert len({row["path_length"] for rows in expected.values() for row in rows}) == 100
    cluster.scale(
        1
    )  # the scheduler's, the client's and four tasks' threads are all in this process
    found = Workers(scheduler=cluster.scheduler_address).run(run, chunks)
    assert {chunk: result["rows"] for chunk, result in found} == expected


def test_windows_gets_at_most_61_processes(monkeypatch):
    monkeypatch.setattr(Workers, "_in_processes", lambda self, function, tasks, count: count)
    assert Workers(128).run(abs, [(1,)] * 200) == (61 if os.name == "nt" else 128)
    monkeypatch.setattr(workers.sys, "platform", "win32")
    assert Workers(128).run(abs, [(1,)] * 200) == 61
