"""The decorators that compile a function: `@entry` and `@kernel`.

Compiled code cannot allocate, so callers pass scratch arrays. With `NUMBA_DISABLE_JIT=1`, the
decorators leave plain Python, for debuggers and coverage.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

from dacbf_gym.jit import internals

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "forceinline": True, "nogil": True}
_OPTIONS |= {"no_cfunc_wrapper": True} | internals.lean_options()  # nothing calls them from C
_ENTRY, _PART = internals.entry_options(), internals.part_options()


DECORATORS: dict[Callable[..., Any], Callable[[Any], Any]] = {}
"""Each kernel, and what made it one."""


def _part(function: _Function, **options: Any) -> _Function:
    """One that prints needs Python, and so cannot do without machine code of its own."""
    part = {} if "print" in function.__code__.co_names else _PART
    return cast(_Function, register_jitable(**_OPTIONS | part | options)(function))


def kernel(function: _Function) -> _Function:
    """A part of an entry. It is compiled into the entries that use it, and only once one is called.

    Called from Python, it runs as Python.
    """
    DECORATORS[function] = kernel
    return _part(function)


def called_kernel(function: _Function) -> _Function:
    """A large kernel with several callers. It is not copied into each, which would take long."""
    DECORATORS[function] = called_kernel
    return _part(function, forceinline=False)


def pasted_kernel(function: _Function) -> _Function:
    """A kernel that returns records inside a tuple, which Numba allows only if it pastes it in."""
    DECORATORS[function] = pasted_kernel
    return _part(function, inline="always")


def entry(function: _Function, name: str | None = None) -> _Function:
    """A function that Python calls. It compiles on first use, is cached, and releases the GIL.

    Entries that are made from one closure each need a `name`, which their machine code goes by.
    """
    if name is not None:
        function.__qualname__ = name
    compiled = numba.njit(**_OPTIONS | _ENTRY)(function)
    if is_jitted(compiled):
        internals.cache_on_disk(compiled)
    else:  # compiled code wraps integers and divides by zero without a word
        compiled = np.errstate(all="ignore")(compiled)
    return cast(_Function, compiled)


def strict(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """An entry that takes only arguments like these, and raises a TypeError for any others.

    That spares a hot call its checks in Python, and a compilation for each type of array.
    A read-only array in `like` also admits writable ones.
    """
    if is_jitted(function):
        return internals.for_types_only(function, tuple(map(numba.typeof, like)))

    def kind(value: Any) -> Any:
        return (value.dtype, value.ndim) if isinstance(value, np.ndarray) else np.ndim(value)

    def checked(*arguments: Any) -> Any:
        for given, wanted in zip(arguments, like, strict=True):
            if not isinstance(wanted, tuple) and kind(given) != kind(wanted):
                raise TypeError("an argument has another type than the entry takes")
        return function(*arguments)

    return checked
