"""Spreading tasks over this process, local processes or a Dask cluster."""

import functools
import itertools
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from dacbf_gym.files.errors import whole
from dacbf_gym.harness.cluster import Cluster, WorkerError, connect
from dacbf_gym.jit.threads import core_count

Task = tuple[Any, ...]
Results = Generator[tuple[Task, Any], None, None]
_MOST_PROCESSES_ON_WINDOWS = 61  # `ProcessPoolExecutor` refuses more there
_function: Callable[..., Any]


def _start_worker(function: Callable[..., Any]) -> None:
    global _function
    _function = function
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)

    def die_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


def _call(*task: Any) -> Any:
    return _function(*task)


def _windowed(
    submit: Callable[..., Any],
    next_done: Callable[[Any], Any],
    result: Callable[[Any], Any],
    tasks: Sequence[Task],
    size: int,
) -> Results:
    """Keep at most `size` tasks under way, so that memory does not grow with their number."""
    waiting = iter(tasks)
    running: dict[Any, Task] = {}
    while True:
        for task in itertools.islice(waiting, size - len(running)):
            running[submit(*task)] = task
        if not running:
            return
        for future in next_done(list(running)):
            yield running.pop(future), result(future)


def _on_cluster(connection: AbstractContextManager[Cluster], tasks: Sequence[Task]) -> Results:
    with connection as cluster:
        size = max(256, 4 * cluster.threads)
        yield from _windowed(cluster.submit, cluster.next_done, cluster.result, tasks, size)


@dataclass(frozen=True)
class Workers:
    """Where tasks run.

    Attributes:
        count: local processes. None: one per core. Windows allows 61. More than one needs
            the usual `if __name__ == "__main__"` guard in a script.
        scheduler: the address of a Dask scheduler, to use instead.
    """

    count: int | None = None
    scheduler: str | None = None

    def run(
        self, function: Callable[..., Any], tasks: Sequence[Task], modules: Sequence[Path] = ()
    ) -> Results:
        """Yield each task with `function(*task)` as it finishes. `modules` go to a cluster."""
        count = core_count() if self.count is None else whole("workers", self.count, 1)
        if sys.platform == "win32":
            count = min(count, _MOST_PROCESSES_ON_WINDOWS)
        if self.scheduler and tasks:
            return _on_cluster(connect(self.scheduler, function, modules), tasks)
        if min(count, len(tasks)) <= 1:
            return ((task, function(*task)) for task in tasks)
        return self._in_processes(function, tasks, min(count, len(tasks)))

    def _in_processes(
        self, function: Callable[..., Any], tasks: Sequence[Task], count: int
    ) -> Results:
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(
            count, multiprocessing.get_context("spawn"), _start_worker, (function,)
        )
        try:
            submit = functools.partial(pool.submit, _call)
            yield from _windowed(
                submit,
                lambda fs: wait(fs, None, FIRST_COMPLETED).done,
                Future.result,
                tasks,
                4 * count,
            )
        except BrokenExecutor:
            raise WorkerError(
                "a worker process died (out of memory, or a crash in a plug-in)"
            ) from None
        finally:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            pool.shutdown(cancel_futures=True)
