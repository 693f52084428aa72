"""Two builds of one source: a general one, and a plain one that is quicker to compile and to run.

Code that only walls, scans, moving obstacles, reversing, noise or delay need stands behind
`if GENERAL`. Numba takes a global for a constant and drops the branch that it rules out, so a twin
of an entry whose kernels see `GENERAL = False` holds none of that code.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

from numba.extending import is_jitted

from dacbf_gym.jit.kernel import DECORATORS, entry

GENERAL: bool = True


def _twin(value: Any) -> Any:
    if is_jitted(value):
        return _twin_of(value, value.py_func, entry)
    if isinstance(value, types.FunctionType) and value in DECORATORS:
        return _twin_of(value, value, DECORATORS[value])
    return value


@functools.cache
def _twin_of(compiled: Any, function: Any, decorate: Callable[[Any], Any]) -> Any:
    """Kernels that reach no `GENERAL` are their own twins, and compile once for both builds."""
    code, scope = function.__code__, function.__globals__
    used = {name: scope[name] for name in code.co_names if name in scope}
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    if "GENERAL" not in used and all(_twin(x) is x for x in (*used.values(), *enclosed)):
        return compiled
    scope = scope | {name: _twin(value) for name, value in used.items()} | {"GENERAL": False}
    cells = tuple(types.CellType(_twin(value)) for value in enclosed)
    twin = types.FunctionType(code, scope, None, function.__defaults__, cells)
    twin.__qualname__ = f"plain_{function.__qualname__}"
    if decorate is not entry:  # the cache's key pickles enclosed kernels, which is stable by name
        function.__globals__[twin.__qualname__] = twin
    return decorate(twin)


@functools.cache
def plain(function: Any, suffices: bool = True) -> Callable[..., Any]:
    """The entry without its general code, if that `suffices`; otherwise the entry as it is.

    Its kernels must be called by name, not as `module.name`.
    """
    return _twin(function) if suffices else function
