"""The four uses of Numba's private API, each with what it pays.

Each first checks that what it needs is there. If a Numba release has changed it, the public API
gives the same answers more slowly.
"""

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.extending import lower_builtin, overload, type_callable
from numba.np.numpy_support import as_dtype

from dacbf_gym.jit import cache

_CHANGED = (ImportError, AttributeError)


def lean_options() -> dict[str, bool]:
    """Kernels never allocate, so they can do without reference counting."""
    # Pays an eighth of a filter call.
    with contextlib.suppress(*_CHANGED):
        from numba.core.cpu import CPUTargetOptions

        if hasattr(CPUTargetOptions, "_nrt"):
            return {"_nrt": False}
    return {}


@contextlib.contextmanager
def remembering_types(dispatcher: Any) -> Iterator[None]:
    """Meanwhile, the type of each call is worked out once. Numba tries every template at each use."""
    # Pays an eighth of the first start.
    context, name = dispatcher.typingctx, "resolve_function_type"
    once = functools.cache(
        lambda function, *types: getattr(type(context), name)(context, function, types, {})
    )

    def resolve(function: Any, types: Any, named: Any) -> Any:
        if not named and all(isinstance(each, numba.types.Type) for each in types):
            return once(function, *types)
        return getattr(type(context), name)(context, function, types, named)

    vars(context)[name] = resolve  # if a release has renamed the method, nothing calls this
    try:
        yield
    finally:
        del vars(context)[name]


class _DiskCache:
    """What a dispatcher asks before it compiles, and tells afterwards. It never raises."""

    cache_path = None

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def _key(self, types: Any) -> object:
        dispatcher = self._dispatcher
        cpu = dispatcher.targetctx.codegen().magic_tuple()
        options = sorted(dispatcher.targetoptions.items())
        return cache.kernel_key(dispatcher.py_func, [str(kind) for kind in types], options, cpu)

    def load_overload(self, types: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult

            if stored := cache.kernel_store().read(self._key(types)):
                context.refresh()
                compiled = CompileResult._rebuild(context, *pickle.loads(stored))
                if compiled.signature.args == tuple(types):  # two types may print alike
                    return compiled
        return None

    def save_overload(self, types: Any, compiled: Any) -> None:
        try:
            from numba.core.serialize import dumps

            if compiled.library.has_dynamic_globals:
                raise ValueError("it holds an address that only this process has")
            cache.kernel_store().write(self._key(types), dumps(compiled._reduce()))
        except Exception as error:
            cache.failures.append(f"{self._dispatcher.__name__} cannot be stored: {error}")

    def flush(self) -> None:
        pass


def cache_on_disk(dispatcher: Any) -> None:
    """Keep the compiled code in `cache.kernel_store`. Failing that, each process compiles it.

    Numba's `cache=True` will not do. It watches only a function's own file, so it would keep an
    edited shield inside the shield's callers; it raises on a damaged file; and it writes its index
    before the code, so after a failed write the index points at the code from before an edit.
    """
    # Pays the whole compile time, at every start but the first.
    numbas = getattr(dispatcher, "_cache", None)
    if getattr(numbas, "load_overload", None) and getattr(numbas, "save_overload", None):
        dispatcher._cache = _DiskCache(dispatcher)
    else:
        cache.failures.append(f"Numba {numba.__version__} does not let its cache be replaced")


def _type_of_view(context: Any) -> Any:
    def typer(flat: Any, dtype: Any) -> Any:
        is_vector = isinstance(flat, numba.types.Array) and flat.ndim == 1 and flat.layout == "C"
        return flat.copy(dtype=dtype.dtype) if is_vector else None

    return typer


def _lower_view(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The same address, with another item size and length. It does not own the memory."""
    old = context.make_array(signature.args[0])(context, builder, arguments[0])
    new = context.make_array(signature.return_type)(context, builder)
    item = context.get_data_type(signature.return_type.dtype)
    size = context.get_constant(numba.types.intp, context.get_abi_sizeof(item))
    context.populate_array(
        new,
        data=builder.bitcast(old.data, new.data.type),
        shape=[builder.udiv(builder.mul(old.nitems, old.itemsize), size)],
        strides=[size],
        itemsize=size,
        meminfo=None,
    )
    return new._getvalue()


def compile_as_cast(view: Callable[..., Any]) -> None:
    """Let kernels call `view(flat, dtype)`, which sees a vector as whole items of another type."""
    # Pays a third of the first start and a seventh of a filter call, against NumPy's `.view`.
    try:
        from numba.core.base import BaseContext
        from numba.core.cgutils import _StructProxy

        _ = BaseContext.make_array, BaseContext.populate_array, _StructProxy._getvalue
    except _CHANGED:
        # Only a function that counts references may return an array.
        options: Any = dict.fromkeys(lean_options(), True)

        @overload(view, jit_options=options)
        def _by_view(flat: Any, dtype: Any) -> Any:
            size = as_dtype(dtype.dtype).itemsize

            def cast(flat: Any, dtype: Any) -> Any:
                return flat[: flat.nbytes // size * size // flat.itemsize].view(dtype)

            return cast
    else:
        type_callable(view)(_type_of_view)
        lower_builtin(view, numba.types.Array, numba.types.DTypeSpec)(_lower_view)
