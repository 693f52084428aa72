"""Real processes: interrupted, killed, and on a Dask cluster on loopback."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import pytest
from support import read_rows, wait_for

from dacbf_gym import Layout, save_layout
from dacbf_gym.harness.runner import run_suite
from dacbf_gym.harness.suite import load_suite

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
SUITE = """
layouts = ["random-16", "mine.toml"]
policies = ["wobbly:act"]
filters = ["da-cbf"]
episodes = 200
max_steps = 30
"""
POLICY = "import numpy as np\ndef act(observation):\n    return np.random.uniform(-0.2, 1, 2)\n"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with a suite, its files, and its results from one process."""
    folder = tmp_path_factory.mktemp("home")
    (folder / "suite.toml").write_text(SUITE)
    (folder / "wobbly.py").write_text(POLICY)
    save_layout(Layout([(1.2, 0.1, 0.3)], (0, 0, 0, 0.5), (5, 0)), folder / "mine.toml")
    run_suite(load_suite(folder / "suite.toml"), folder / "reference")
    return folder


@contextlib.contextmanager
def running(*arguments, cwd):
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)],
        cwd=cwd,
        start_new_session=True,
        stdout=subprocess.DEVNULL,
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def chunks(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("chunks/[0-9]*.json")}


def test_resume_after_ctrl_c_and_a_kill_loses_and_repeats_nothing(home):
    bench, kept = (
        (
            "dacbf_gym",
            "bench",
            "--suite",
            "suite.toml",
            "--workers",
            2,
            "--out",
            "local",
            "--resume",
        ),
        {},
    )
    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        with running(*bench, cwd=home) as process:
            wait_for(lambda known=kept: len(chunks(home / "local")) > len(known) + 1)
            os.killpg(process.pid, stop)
            assert process.wait(60) == status
        assert kept.items() < chunks(home / "local").items()
        kept = chunks(home / "local")
    assert len(kept) < 32
    with running(
        "dacbf_gym", "bench", "--out", home / "local", "--resume", cwd=home.parent
    ) as process:
        assert process.wait(200) == 0
    assert kept.items() < chunks(home / "local").items()
    assert read_rows(home / "local/episodes.csv") == read_rows(home / "reference/episodes.csv")


def test_a_cluster_gives_the_same_rows_though_a_worker_dies(home, tmp_path, dacbf):
    distributed = pytest.importorskip("distributed")
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with contextlib.ExitStack() as stack:
        file = tmp_path / "scheduler.json"
        stack.enter_context(
            running(
                "dask", "scheduler", *loopback, "--port", 0, "--scheduler-file", file, cwd=tmp_path
            )
        )
        address = json.loads(wait_for(lambda: file.exists() and file.read_text()))["address"]
        worker = ("dask", "worker", address, *loopback, "--nthreads", 1, "--no-nanny")
        workers = [stack.enter_context(running(*worker, cwd=tmp_path)) for _ in range(2)]
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=60)
        bench = (
            "dacbf_gym",
            "bench",
            "--suite",
            "suite.toml",
            "--scheduler",
            address,
            "--out",
            "cluster",
        )
        process = stack.enter_context(running(*bench, cwd=home))
        wait_for(lambda: len(chunks(home / "cluster")) > 1)
        (home / "mine.toml").rename(home / "hidden")  # no worker may need the client's disk
        stack.callback((home / "hidden").rename, home / "mine.toml")
        workers[0].kill()
        assert len(chunks(home / "cluster")) < 32 and process.wait(200) == 0
        assert dacbf("generate --samples 4500 --out remote.csv --scheduler", address)[0] == 0
    assert read_rows(home / "cluster/episodes.csv") == read_rows(home / "reference/episodes.csv")
    assert dacbf("generate --samples 4500 --out here.csv")[0] == 0
    assert read_rows("remote.csv") == read_rows("here.csv")
