"""Everything that relies on Numba's private API.

Each function first checks that what it needs is still there. If a Numba release has changed it,
the function falls back on the public API, which is slower and gives the same answers.
"""

import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_CHANGED = (ImportError, AttributeError, TypeError)
_compiling = threading.Lock()


@functools.cache
def source_stamp() -> str:
    """A digest of every file that holds a kernel or a record."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source or b"@entry" in source or b"(Record)" in source:
            digest.update(source)
    return digest.hexdigest()


def lean_options() -> dict[str, bool]:
    """Options that leave out what kernels do not need.

    They never allocate, so they can do without reference counting, which would cost more than
    their arithmetic. Nothing calls them from C, so they need no C wrapper either.
    """
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    wanted = {"_nrt": False, "no_cfunc_wrapper": True}
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}


def cache_on_disk(dispatcher: Any) -> None:
    """Keep the compiled code beside the source, or else in the user's cache folder.

    Numba's own cache watches only a function's own file, so after an edit it would keep a stale
    shield inside the shield's callers. This one is keyed on `source_stamp`. Where it cannot be
    had, or nowhere is writable, every process compiles for itself.
    """
    try:
        from numba.core.caching import FunctionCache

        numbas_key = FunctionCache._index_key

        class StampedCache(FunctionCache):
            def _index_key(self, *arguments: Any, **keywords: Any) -> Any:
                return numbas_key(self, *arguments, **keywords), source_stamp()

        if hasattr(dispatcher, "_cache"):
            dispatcher._cache = StampedCache(dispatcher.py_func)
    except (*_CHANGED, RuntimeError):
        pass


def for_types_only(dispatcher: Any, types: tuple[Any, ...]) -> Callable[..., Any]:
    """The dispatcher, compiled for `types` alone: any others raise a TypeError.

    It keeps the GIL, as releasing it would take a tenth of a filter call. Safe from any thread.
    """
    with _compiling:
        try:
            if not dispatcher.signatures:
                dispatcher.targetoptions["nogil"] = False
                dispatcher.compile(types)
                dispatcher.disable_compile()
            return dispatcher
        except _CHANGED:
            return _publicly_for_types_only(dispatcher.py_func, types)


@functools.cache
def _publicly_for_types_only(function: Callable[..., Any], types: tuple[Any, ...]) -> Any:
    return numba.njit([types], error_model="numpy")(function)
