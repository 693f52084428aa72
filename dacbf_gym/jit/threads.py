"""Running a kernel's batch on all cores."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

_SMALLEST_SHARE = 128  # below this many items, waking a thread costs more than it saves
_HEAD_START = 192  # light items that the caller gets through while the other threads wake


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(core_count(), thread_name_prefix="dacbf")


def in_parallel(work: Callable[[int, int], object], count: int, light: bool = False) -> None:
    """Call `work(first, last)` on disjoint shares of range(count), one per core.

    Plain threads, because Numba's own OpenMP layer aborts in a forked child. Items are `light` if
    each takes a fraction of a microsecond. The caller then takes more than its share.
    """
    start = _HEAD_START * light
    most = (count - start) // _SMALLEST_SHARE
    shares = min(core_count(), most) if most > 1 else 1
    if shares == 1:
        work(0, count)
        return
    ends = (start + (count - start) * (share + 1) // shares for share in range(shares))
    own, *others = pairwise((0, *ends))
    jobs = [_pool(os.getpid()).submit(work, *share) for share in others]
    work(*own)
    for job in jobs:
        job.result()
