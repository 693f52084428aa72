"""Running tasks on a Dask cluster, with the same results as in this process."""

import contextlib
import functools
import importlib.util
import inspect
import pickle
import random
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from dacbf_gym.files.errors import InputError, require
from dacbf_gym.harness import software

_PATIENCE = 2.0
"""Seconds without a result, after which we look whether the cluster has any worker."""
_one_at_a_time = threading.Lock()
_load_function = functools.lru_cache(maxsize=1)(pickle.loads)


class WorkerError(RuntimeError):
    """The workers were lost, or are unfit. What they had finished is not lost."""


@functools.cache
def _give_dask_its_own_generator() -> None:
    """Dask draws from the global `random` in its own threads, for one to estimate the size of each
    heartbeat. That would take numbers out of the sequence that an episode has seeded for a plug-in,
    so Dask's modules get a second copy of the `random` module."""
    spec: Any = importlib.util.find_spec("random")
    copy = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(copy)
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in ("dask", "distributed"):
            for key, value in list(vars(module).items()):
                if value is random:
                    setattr(module, key, copy)
                elif inspect.isroutine(value) and value is getattr(random, key, None):
                    setattr(module, key, getattr(copy, key))


def run_pickled(function: bytes, task: bytes) -> bytes:
    """Run one task on a worker. Its threads share the global random generators, which episodes
    seed for plug-ins, so tasks take turns."""
    with _one_at_a_time:
        _give_dask_its_own_generator()
        return pickle.dumps(_load_function(function)(*pickle.loads(task)))


def _guarded_call(wanted: str) -> Callable[..., Any]:
    """A function that returns what is wrong with its worker, as text, or else runs its task.

    It is nested and uses no global, so Dask sends its code and not its name. It therefore also
    runs where the package is missing or old, and the scheduler never needs the package.
    """

    def call(*pickled: bytes) -> str | bytes | None:
        from importlib import import_module

        try:
            package = import_module("dacbf_gym")
        except ImportError as error:
            return f"cannot import dacbf-gym ({error})"
        try:
            found = import_module("dacbf_gym.harness.software").DIGEST
        except ImportError:
            found = "of an earlier release"
        if found != wanted:
            version = getattr(package, "__version__", "unknown")
            return f"has another dacbf-gym (version {version}, code {found}; here, code {wanted})"
        return import_module("dacbf_gym.harness.cluster").run_pickled(*pickled) if pickled else None

    return call


def _refuse(worker: str, problem: str) -> WorkerError:
    return WorkerError(
        f"{worker} {problem}; install this copy of dacbf-gym on every worker, and restart them"
    )


class Cluster:
    """A connection that runs `function`. Every task checks its worker, as they may join late."""

    def __init__(self, client: Any, function: Callable[..., Any], modules: Sequence[Path]) -> None:
        self._client, self._call = client, _guarded_call(software.DIGEST)
        self._waiting = False
        for address, problem in client.run(self._call).items():
            if problem:
                raise _refuse(f"the Dask worker at {address}", problem)
        for module in modules:
            client.upload_file(str(module))
        # A task, not scattered data: the scheduler can make it again if its worker dies.
        self._function = client.submit(bytes, pickle.dumps(function), pure=False)

    @property
    def threads(self) -> int:
        return sum(self._client.nthreads().values())

    def submit(self, *task: Any) -> Any:
        return self._client.submit(self._call, self._function, pickle.dumps(task), pure=False)

    def next_done(self, futures: Sequence[Any]) -> Any:
        """Wait for some of `futures`. Workers may be queued for hours, so only warn of none."""
        distributed = require("distributed", "cluster")
        while True:
            with contextlib.suppress(TimeoutError), self._client.as_current():
                return distributed.wait(futures, _PATIENCE, "FIRST_COMPLETED").done
            was_waiting, self._waiting = self._waiting, not self.threads
            if self._waiting and not was_waiting:
                address = self._client.scheduler.address
                warnings.warn(
                    f"the Dask cluster has no workers, so this waits for one; start it with "
                    f"`dask worker {address} --nthreads 1`, or press Ctrl-C",
                    stacklevel=1,
                )

    @staticmethod
    def result(future: Any) -> Any:
        if isinstance(answer := future.result(), str):
            raise _refuse("a Dask worker that joined the run", answer)
        return pickle.loads(answer)


@contextlib.contextmanager
def connect(
    scheduler: str, function: Callable[..., Any], modules: Sequence[Path]
) -> Iterator[Cluster]:
    """The cluster at an address, with `modules` uploaded to it."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        try:
            yield Cluster(client, function, modules)
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            raise WorkerError(f"the cluster was lost ({type(error).__name__})") from None
