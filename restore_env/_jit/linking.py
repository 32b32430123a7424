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
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}


class Named(NamedTuple):
    module: str
    name: str
    load: Callable[[], None]
    """Makes its machine code known by name."""
    is_stored: Callable[[], bool]


_shared: dict[Callable[..., Any], Named] = {}
on_demand: dict[str, list[Named]] = defaultdict(list)
"""Those that only some cases need, by feature. Callers find them through a pointer that is set then."""
_pointers: list[ctypes.c_void_p] = []


def load_feature(feature: str) -> None:
    """Must come before any compiled call that could reach the feature's functions."""
    for named in on_demand[feature]:
        named.load()


def stub_callees() -> None:
    """For a process that only fills the cache. What it compiles after this cannot be run."""
    for named in _shared.values():
        llvmlite.binding.add_symbol(f"{named.module}.{named.name}", ctypes.addressof(_pointers[0]))
    _shared.clear()


def _named_by(function: Any) -> list[Any]:
    """What a function's code names: in its closure, in its module, and in the modules that it names."""
    values, spaces = [cell.cell_contents for cell in function.__closure__ or ()], [function.__globals__]
    for space in spaces:
        own = [space[name] for name in function.__code__.co_names if name in space]
        spaces += [vars(x) for x in own if isinstance(x, ModuleType) and all(vars(x) is not seen for seen in spaces)]
        values += own
    return values


def _shared_callees(compiled: Any) -> Iterator[Named]:
    """Its own, and those of the compiled functions of which it holds a copy."""
    copied = [compiled]
    for caller in copied:
        for value in _named_by(caller.py_func):
            if isinstance(value, Dispatcher) and value not in copied:
                copied.append(value)
            elif isinstance(value, FunctionType) and value in _shared:
                yield _shared[value]


def load_callees_first(compiled: Any) -> None:
    build = compiled.compile

    def compile_after_callees(signature: Any) -> Any:
        # Under the lock, a caller is being compiled, and it has loaded what its callees need.
        if global_compiler_lock.is_locked():
            return build(signature)
        for named in _shared_callees(compiled):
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
    if feature is None:
        _shared[call] = named
    else:
        on_demand[feature].append(named)
    return call
