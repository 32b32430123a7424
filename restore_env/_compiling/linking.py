"""Large compiled functions that their callers reach by name.

numba would optimise a copy of such a function anew inside every caller, and inside each of theirs,
and the first compile would take 89 s.
"""

import ctypes
import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}
_loaders: list[Callable[[], None]] = []
"""For each such function so far, what makes its machine code known by name."""
_on_demand: dict[str, list[Callable[[], None]]] = defaultdict(list)
"""The same for those that only some cases need, by feature. Callers find them through a pointer that is set then."""
_pointers: list[ctypes.c_void_p] = []


def load_feature(feature: str) -> None:
    """Must come before any compiled call that could reach the feature's functions."""
    for load in _on_demand[feature]:
        load()


def load_callees_first(compiled: Any) -> None:
    """A function can only call those that were defined before it, so all of them are loaded before it is."""
    build, earlier = compiled.compile, tuple(_loaders)

    def compile_after_callees(signature: Any) -> Any:
        # Under the lock, a caller is being compiled, and it has loaded what its callees need.
        for load in () if global_compiler_lock.is_locked() else earlier:
            load()
        return build(signature)

    compiled.compile = compile_after_callees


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
    (_loaders if feature is None else _on_demand[feature]).append(load)
    return call
