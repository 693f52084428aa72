"""Three builds of one source. The smaller ones are quicker to compile and to run.

Code that only a delay, a margin or noise needs stands behind `if DOUBTS`. Code that only walls,
scans, moving obstacles, reversing or a limit on turning need stands behind `if GENERAL`. Numba takes
a global for a constant and drops the branch that it rules out, so a twin of an entry whose kernels
see a switch as False holds none of its code.
"""

import enum
import functools
import types
from collections.abc import Callable
from typing import Any

from numba.extending import is_jitted

from dacbf_gym.jit.kernel import DECORATORS, entry

DOUBTS: bool = True
GENERAL: bool = True


class Build(enum.Enum):
    """Each value names the switches that are off."""

    PLAIN = ("DOUBTS", "GENERAL")
    DOUBTING = ("GENERAL",)
    WHOLE = ()

    @classmethod
    def least(cls, doubts: object, general: object) -> "Build":
        """The smallest that has the switches whose argument is true."""
        return cls.WHOLE if general else cls.DOUBTING if doubts else cls.PLAIN


def _twin(value: Any, build: Build) -> Any:
    if is_jitted(value):
        return _twin_of(value, value.py_func, entry, build)
    if isinstance(value, types.FunctionType) and value in DECORATORS:
        return _twin_of(value, value, DECORATORS[value], build)
    return value


@functools.cache
def _twin_of(compiled: Any, function: Any, decorate: Callable[[Any], Any], build: Build) -> Any:
    """Kernels that reach no switch that is off are their own twins, and compile once."""
    code, scope = function.__code__, function.__globals__
    used = {name: scope[name] for name in code.co_names if name in scope}
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    same = all(_twin(value, build) is value for value in (*used.values(), *enclosed))
    if same and used.keys().isdisjoint(build.value):
        return compiled
    scope = scope | {name: _twin(value, build) for name, value in used.items()}
    scope |= dict.fromkeys(build.value, False)
    cells = tuple(types.CellType(_twin(value, build)) for value in enclosed)
    twin = types.FunctionType(code, scope, None, function.__defaults__, cells)
    twin.__qualname__ = f"{build.name.lower()}_{function.__qualname__}"
    if decorate is not entry:  # the cache's key pickles enclosed kernels, which is stable by name
        function.__globals__[twin.__qualname__] = twin
    return decorate(twin)


@functools.cache
def built(function: Any, build: Build) -> Callable[..., Any]:
    """That build of an entry. Its kernels must be called by name, not as `module.name`."""
    return function if build is Build.WHOLE else _twin(function, build)


def plain(function: Any) -> Callable[..., Any]:
    """A decorator for an entry that needs no other build."""
    return built(function, Build.PLAIN)
