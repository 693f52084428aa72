"""The decorators that compile a function: `@entry` and `@kernel`.

Compiled code cannot allocate, so callers pass scratch arrays. With `NUMBA_DISABLE_JIT=1`, the
decorators leave plain Python, for debuggers and coverage.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

from dacbf_gym.jit import compiling, internals

_Function = TypeVar("_Function", bound=Callable[..., Any])

KERNEL_OPTIONS: Any = {
    "error_model": "numpy",  # dividing by zero gives infinity, with no branch to raise
    "forceinline": True,
    "no_cfunc_wrapper": True,  # nothing calls them from C
    **internals.lean_options(),
}
"""How a kernel is compiled, also for `overload(..., jit_options=KERNEL_OPTIONS)`.

Numba compiles a kernel once more for each caller with other options, so use these unchanged.
"""

_binding = threading.Lock()


def _part(function: _Function, **options: Any) -> _Function:
    return cast(_Function, register_jitable(**KERNEL_OPTIONS | options)(function))


def kernel(function: _Function) -> _Function:
    """A part of an entry. It is compiled into the entries that use it, and only once one is called.

    Called from Python, it runs as Python.
    """
    return _part(function)


def called_kernel(function: _Function) -> _Function:
    """A large kernel with several callers. It is not copied into each, which would take long."""
    return _part(function, forceinline=False)


def pasted_kernel(function: _Function) -> _Function:
    """A kernel that returns records inside a tuple, which Numba allows only if it pastes it in."""
    return _part(function, inline="always")


def _dispatcher(function: Callable[..., Any], nogil: bool) -> Any:
    compiled = numba.njit(nogil=nogil, **KERNEL_OPTIONS)(function)
    if not is_jitted(compiled):  # compiled code wraps integers and divides by zero without a word
        return np.errstate(all="ignore")(compiled)
    internals.cache_on_disk(compiled)
    compiling.ENTRIES.add(compiled)
    return compiled


def entry(function: _Function, name: str | None = None) -> _Function:
    """A function that Python calls. It compiles on first use, is cached, and releases the GIL.

    Entries that are made from one closure each need a `name`, which their machine code goes by.
    """
    if name is not None:
        function.__qualname__ = name
    return cast(_Function, _dispatcher(function, nogil=True))


@functools.cache
def _for_types_only(function: Callable[..., Any], types: tuple[Any, ...]) -> Any:
    compiled = _dispatcher(function, nogil=False)  # releasing it would take a tenth of a call
    compiled.compile(types)
    compiled.disable_compile()
    return compiled


def strict(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """An entry that takes only arguments like these, and raises a TypeError for any others.

    That spares a hot call its checks in Python, and a compilation for each type of array.
    A read-only array in `like` also admits writable ones. It keeps the GIL.
    """
    if is_jitted(function):
        with _binding:
            return _for_types_only(cast(Any, function).py_func, tuple(map(numba.typeof, like)))

    def kind(value: Any) -> Any:
        return (value.dtype, value.ndim) if isinstance(value, np.ndarray) else np.ndim(value)

    def checked(*arguments: Any) -> Any:
        for given, wanted in zip(arguments, like, strict=True):
            if not isinstance(wanted, tuple) and kind(given) != kind(wanted):
                raise TypeError("an argument has another type than the entry takes")
        return function(*arguments)

    return checked
