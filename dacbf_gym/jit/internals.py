"""Everything that relies on Numba's private API.

Each function first checks that what it needs is still there. If a Numba release has changed it,
the function falls back on the public API, which is slower and gives the same answers.
"""

import contextlib
import functools
import operator
import pickle
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import lower_builtin, overload, type_callable
from numba.np.numpy_support import as_dtype

from dacbf_gym.jit import cache
from dacbf_gym.jit.cache import source_stamp as source_stamp

_CHANGED = (ImportError, AttributeError, TypeError)
_CACHE_METHODS = ("load_overload", "save_overload")
_TESTED = ((0, 68),)  # add a release once tests/jit passes with it
_IDLE_PASSES = {
    # For closures, `with`, array expressions, literal values and errors with a computed message.
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "Rewrite dynamic raises",
    "nopython_rewrites",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    # For a variable that changes its type. No kernel may have one; a test checks those of an episode.
    "reconstruct_ssa",
    "strip_phis",
    # For marking where references end, which kernels do not count.
    "ir_legalization",
}
_compiling = threading.Lock()


def lean_options() -> dict[str, bool]:
    """Kernels never allocate, so they can do without reference counting, which would cost more
    than their arithmetic."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def _inline_extreme(beats: Callable[[Any, Any], Any]) -> Callable[[], None]:
    """A stand-in for `min` or `max` of two numbers that compiles to a comparison, and not to a call."""
    from numba.cpython.builtins import do_minmax

    def extreme() -> None:
        raise NotImplementedError("only compiled code calls this")

    type_callable(extreme)(lambda context: lambda a, b: context.unify_types(a, b))
    lower_builtin(extreme, numba.types.Any, numba.types.Any)(
        lambda context, builder, call, values: do_minmax(context, builder, call.args, values, beats)
    )
    return extreme


@functools.cache
class _Remembering:
    """A typing context that works out the type of each call and attribute once.

    Numba tries every template anew at each use, as the answer may depend on the caller's options.
    Those of kernels differ only in how they are inlined, which changes no type.
    """

    def __init__(self, context: Any) -> None:
        self._context, self.resolve_getattr = context, functools.cache(context.resolve_getattr)
        self._resolve = functools.cache(lambda *call: context.resolve_function_type(*call, {}))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return self._context.resolve_function_type(function, arguments, keywords)
        return self._resolve(function, tuple(arguments))


@functools.cache
def _short_compiler() -> Any:
    """Numba's compiler, less the work that kernels do not need."""
    from numba.core import ir
    from numba.core.compiler import Compiler
    from numba.core.compiler_machinery import FunctionPass, register_pass
    from numba.core.typed_passes import NopythonTypeInference

    stand_ins = {min: _inline_extreme(operator.lt), max: _inline_extreme(operator.gt)}

    @register_pass(mutates_CFG=False, analysis_only=False)
    class InlineExtremes(FunctionPass):
        _name = "dacbf_inline_extremes"

        def __init__(self) -> None:
            super().__init__()

        def run_pass(self, state: Any) -> bool:
            for block in state.func_ir.blocks.values():
                pairs = {call.func.name for call in block.find_exprs("call") if len(call.args) == 2}
                for line in block.find_insts(ir.Assign):
                    called = isinstance(line.value, ir.Global) and line.target.name in pairs
                    if called and line.value.value in (min, max):
                        line.value = ir.Global("extreme", stand_ins[line.value.value], line.loc)
            return True

    class Short(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.typingctx = _Remembering(self.state.typingctx)
            return super().compile_extra(function)

        def define_pipelines(self) -> list[Any]:
            (pipeline,) = super().define_pipelines()
            kept = [each for each in pipeline.passes if each[0].name() not in _IDLE_PASSES]
            typing = [kind for kind, _ in kept].index(NopythonTypeInference)
            pipeline.passes[:] = [*kept[:typing], (InlineExtremes, "min and max"), *kept[typing:]]
            return [pipeline]

    return Short


def entry_options() -> dict[str, Any]:
    """For a function that Python calls.

    This and `part_options` reach so far into Numba that a change there could crash it, so only the
    tested releases get them.
    """
    return {"pipeline_class": _short_compiler()} if numba.version_info.short in _TESTED else {}


def part_options() -> dict[str, Any]:
    """For a function that only other compiled functions call.

    Numba optimises each function and makes machine code of it, and then does both again inside
    every caller. A part skips that, and leaves it to the entry that it ends up in.
    """
    if numba.version_info.short not in _TESTED:
        return {}
    from numba.core.codegen import JITCodeLibrary

    class Unrunnable:
        """The code generator, for code that has no address to store an environment at."""

        def __init__(self, codegen: Any) -> None:
            self._codegen = codegen

        def __getattr__(self, name: str) -> Any:
            return (lambda *_: None) if name == "set_env" else getattr(self._codegen, name)

    class Library(JITCodeLibrary):
        codegen = property(lambda self: Unrunnable(self._codegen))

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout
            for function in module.functions:
                if not function.is_declaration:  # Numba builds its optimiser anew for these too
                    passes, builder = self._codegen._function_pass_manager()
                    passes.run(function, builder)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class Part(_short_compiler()):  # type: ignore[misc]
        def compile_extra(self, function: Any) -> Any:
            self.state.library = Library(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    return {"pipeline_class": Part}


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
    if all(hasattr(getattr(dispatcher, "_cache", None), name) for name in _CACHE_METHODS):
        dispatcher._cache = _DiskCache(dispatcher)
    else:
        cache.failures.append(f"Numba {numba.__version__} does not let its cache be replaced")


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
    """Let kernels call `view(flat, dtype)`, which sees a vector as whole items of another type.

    NumPy's `.view` does that too, but Numba takes a third of a second to compile each use of it.
    """
    try:
        from numba.core.base import BaseContext
        from numba.core.cgutils import _StructProxy

        _ = BaseContext.make_array, BaseContext.populate_array, _StructProxy._getvalue
    except _CHANGED:

        @overload(view)
        def _by_view(flat: Any, dtype: Any) -> Any:
            size = as_dtype(dtype.dtype).itemsize

            def cast(flat: Any, dtype: Any) -> Any:
                return flat[: flat.nbytes // size * size // flat.itemsize].view(dtype)

            return cast
    else:
        type_callable(view)(_type_of_view)
        lower_builtin(view, numba.types.Array, numba.types.DTypeSpec)(_lower_view)
