"""Large compiled functions that their callers reach by name.

numba would optimise a copy of such a function anew inside every caller, and inside each of theirs,
and the first compile would take 89 s.
"""

import contextlib
import ctypes
import functools
import gc
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

from restore_env._compiling.code_cache import may_import

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}


class Named(NamedTuple):
    module: str
    name: str
    load: Callable[[], None]
    """Makes its machine code known by name."""
    is_stored: Callable[[], bool]


_shared: list[Named] = []
on_demand: dict[str, list[Named]] = defaultdict(list)
"""Those that only some cases need, by feature. Callers find them through a pointer that is set then."""
_pointers: list[ctypes.c_void_p] = []


def load_feature(feature: str) -> None:
    """Must come before any compiled call that could reach the feature's functions."""
    for named in on_demand[feature]:
        named.load()


def stub_callees() -> None:
    """For a process that only fills the cache. What it compiles after this cannot be run."""
    for named in _shared:
        llvmlite.binding.add_symbol(f"{named.module}.{named.name}", ctypes.addressof(_pointers[0]))
    _shared.clear()


def load_callees_first(compiled: Any) -> None:
    """A function can only call those that were defined before it, so those in its reach are loaded before it is."""
    build, earlier, module = compiled.compile, len(_shared), compiled.py_func.__module__

    def compile_after_callees(signature: Any) -> Any:
        # Under the lock, a caller is being compiled, and it has loaded what its callees need.
        if global_compiler_lock.is_locked():
            return build(signature)
        for named in _shared[:earlier]:
            if may_import(module, named.module):
                named.load()
        with _no_collecting():
            return build(signature)

    compiled.compile = compile_after_callees


@contextlib.contextmanager
def _no_collecting() -> Iterator[None]:
    """Python's collector would take a tenth of the compile time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def called_by_name(function: Callable[..., Any], compiled: Any, feature: str | None) -> Callable[..., Any]:
    *arguments, result = (
        _SCALARS.get(kind) or getattr(kind, "_numba_type_", numba.float64[::1])
        for kind in function.__annotations__.values()
    )
    signature, symbol = result(*arguments), f"{function.__module__}.{function.__name__}"
    pointer = ctypes.c_void_p()
    _pointers.append(pointer)
    llvmlite.binding.add_symbol(f"{symbol}.pointer", ctypes.addressof(pointer))

    @functools.cache
    def load() -> None:
        compiled.compile(signature)
        code = compiled.overloads[signature.args]
        pointer.value = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(symbol, pointer.value)

    @functools.wraps(function)
    def call(*values: Any) -> Any:
        load()
        return compiled(*values)

    @lower_builtin(call, *arguments)
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = context.call_conv.get_function_type(result, arguments)
        if feature is None:
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        else:
            name, module = f"{symbol}.pointer", builder.module
            callee = builder.load(module.globals.get(name) or ir.GlobalVariable(module, kind.as_pointer(), name))
        status, value = context.call_conv.call_function(builder, callee, result, arguments, values)
        if numba.config.BOUNDSCHECK:  # nothing else raises in the kernel
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
        return value

    template = type(symbol, (ConcreteTemplate,), {"key": call, "cases": [signature], "unsafe_casting": False})
    infer_global(call, numba.types.Function(template))
    named = Named(
        function.__module__, function.__name__, load, lambda: compiled._cache.has(signature, compiled.targetctx)
    )
    (_shared if feature is None else on_demand[feature]).append(named)
    return call
