"""What holds while an entry compiles, by way of Numba's documented events and settings."""

import contextlib
import functools
import gc
import sys
import weakref
from typing import Any

import numba
from numba.core import event

from dacbf_gym.jit.internals import remembering_types

ENTRIES: weakref.WeakSet[Any] = weakref.WeakSet()
"""Our dispatchers. Those of other libraries compile as they would without us."""
NOTICE = "dacbf-gym: compiling for first use; `dacbf warm-up` does this ahead of time"

_config: Any = numba.config


@functools.cache
def _announce() -> None:
    """Once in a process, and only to a person."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no stderr, or a closed one
        if sys.stderr.isatty():
            print(NOTICE, file=sys.stderr, flush=True)


class _WhileCompiling(event.Listener):
    """The notice, and two savings of about a twentieth of the time each.

    LLVM optimises each kernel alone and again in every caller, but only the entry's code runs: so
    kernels get its lightest level. And Python's cycle collector is paused, as it would walk the
    compiler's many objects over and over.

    Numba compiles under one lock, so the events of different threads do not interleave.
    """

    def __init__(self) -> None:
        self._before: list[tuple[Any, bool]] = []  # the level and the collector, outermost first
        self._outermost = contextlib.ExitStack()

    def on_start(self, started: Any) -> None:
        is_entry = started.data["dispatcher"] in ENTRIES
        if is_entry or self._before:
            _announce()
            if not self._before:
                self._outermost.enter_context(remembering_types(started.data["dispatcher"]))
            self._before.append((_config.OPT, gc.isenabled()))
            full = self._before[0][0]
            _config.OPT = full if is_entry else type(full)(min(full, 1))
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if self._before:
            _config.OPT, collecting = self._before.pop()
            if collecting:
                gc.enable()
            if not self._before:
                self._outermost.close()


event.register("numba:compile", _WhileCompiling())
