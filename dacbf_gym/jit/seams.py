"""Seams: one call in a kernel, and one implementation for each kind of thing that it is called on.

Numba picks the implementation by type while it compiles, so a filter holds only the code of the kinds
that it is made of. Called from Python, they pick it as they run.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, overload_method

from dacbf_gym.jit.kernel import KERNEL_OPTIONS

_Thing = TypeVar("_Thing", bound=Callable[..., Any])
_OPTIONS: Any = {"jit_options": KERNEL_OPTIONS, "strict": False}
_KINDS: dict[Any, dict[Any, Any]] = {}  # for a seam or a method's name, each kind's implementation


def seam(kind: Any) -> Callable[[_Thing], _Thing]:
    """Decorates a kernel whose first argument is a `NamedTuple` or a `Record` of this kind, or an array
    of such records.

    Other kinds get theirs from `overrides`. For a kind that has none, a caller does not compile.
    """

    def decorate(implementation: _Thing) -> _Thing:
        @functools.wraps(implementation)
        def call(first: Any, *rest: Any) -> Any:
            return kinds[getattr(first, "dtype", type(first))](first, *rest)

        @overload(call, **_OPTIONS)
        def choose(*types: Any) -> Any:
            first = types[0].dtype if isinstance(types[0], numba.types.Array) else types[0]
            return kinds.get(getattr(first, "instance_class", None) or first.dtype)

        kinds = _KINDS[call] = {getattr(kind, "dtype", kind): implementation}
        return cast(_Thing, call)

    return decorate


def overrides(function: Callable[..., Any], kind: Any) -> Callable[[_Thing], _Thing]:
    """Decorates what a `seam` does for this kind."""
    return lambda implementation: _KINDS[function].setdefault(
        getattr(kind, "dtype", kind), implementation
    )


def with_methods(kind: _Thing) -> _Thing:
    """Decorates a `NamedTuple` class, so that kernels can call its methods. Those of one name must
    have the same parameters in every class."""
    for name, method in vars(kind).items():
        if inspect.isfunction(method) and not name.startswith("_"):
            if (
                name not in _KINDS
            ):  # on the base of all tuples, so that it hides no field of that name
                overload_method(numba.types.BaseTuple, name, **_OPTIONS)(_chooser(method))
            _KINDS.setdefault(name, {})[kind] = method
    return kind


def _chooser(like: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(like)(
        lambda *types: _KINDS[like.__name__].get(getattr(types[0], "instance_class", None))
    )
