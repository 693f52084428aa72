"""The `@kernel` decorator, and a way to run a kernel's batch on all cores."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SMALLEST_SHARE = 128  # below this many items, waking a thread costs more than it saves


@functools.cache
def source_stamp() -> str:
    """A digest of every file that holds a kernel."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source or path.name == "parameters.py":
            digest.update(source)
    return digest.hexdigest()


class _StampedCache(FunctionCache):
    """Numba watches only a function's own file, so it would keep a stale copy of the shield
    inside its callers after an edit. This cache is keyed on every file that holds a kernel."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (super()._index_key(sig, codegen), source_stamp())


def kernel(function: _Function) -> _Function:
    """Compile on first use, and cache beside the source or else in the user's cache folder.

    Kernels release the GIL and cannot allocate: callers pass scratch arrays. That rids them of
    reference counting, which would cost more than their arithmetic.
    """
    options: Any = {"nogil": True, "error_model": "numpy", "forceinline": True, "_nrt": False}
    compiled: Any = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # nowhere is writable: compile in every process
        compiled._cache = _StampedCache(function)
    return cast(_Function, compiled)


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(core_count(), thread_name_prefix="dacbf")


def in_parallel(work: Callable[[int, int], object], count: int) -> None:
    """Call `work(first, last)` on disjoint shares of range(count), one per core.

    Plain threads, because Numba's own OpenMP layer aborts in a forked child.
    """
    shares = min(core_count(), count // _SMALLEST_SHARE) if count >= 2 * _SMALLEST_SHARE else 1
    if shares == 1:
        work(0, count)
        return
    own, *others = pairwise(count * share // shares for share in range(shares + 1))
    jobs = [_pool(os.getpid()).submit(work, *share) for share in others]
    work(*own)
    for job in jobs:
        job.result()
