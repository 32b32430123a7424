"""How kernel functions are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

from restore_env._kernel.code_cache import CodeCache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}
_loaders: list[Callable[[], None]] = []
"""For each shared function so far, what makes its machine code known by name."""


def _compile(function: _Function, **options: Any) -> _Function:
    # Left unsaid, these two would be taken over from whichever caller happened to be compiled first.
    options = {"fastmath": False, "forceinline": False} | options
    # Without numba's runtime there is no reference counting, and no allocation: scratch space is passed in.
    compiled = numba.njit(error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = CodeCache(function)
        # numba would compile one more copy of the function for each constant that a caller passes.
        resolve, build, earlier = compiled.get_call_template, compiled.compile, tuple(_loaders)
        compiled.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)

        def compile_after_shared(signature: Any) -> Any:
            # Under the lock, a caller is being compiled, and it has loaded what its callees need.
            for load in () if global_compiler_lock.is_locked() else earlier:
                load()
            return build(signature)

        compiled.compile = compile_after_shared
    return cast(_Function, compiled)


def jit(function: _Function) -> _Function:
    """Compile a function that Python may call. It releases the GIL, so threads need a `Work` each."""
    return _compile(function, nogil=True)


def jit_shared(function: _Function) -> _Function:
    """As `jit`, for a large function with many callers, which then call it by name.

    numba would optimise a copy of it anew inside every caller, and inside each of theirs, which
    doubles the time to compile. Its annotations give its types; an `Array` is a float vector.
    """
    if numba.config.DISABLE_JIT:
        return function
    compiled: Any = jit(function)
    *arguments, result = (
        _SCALARS.get(kind) or getattr(kind, "_numba_type_", numba.float64[::1])
        for kind in function.__annotations__.values()
    )
    signature, symbol = result(*arguments), f"{function.__module__}.{function.__name__}"

    @functools.cache
    def load() -> None:
        compiled.compile(signature)
        code = compiled.overloads[signature.args]
        llvmlite.binding.add_symbol(symbol, code.library.get_pointer_to_function(code.fndesc.llvm_func_name))

    @functools.wraps(function)
    def call(*values: Any) -> Any:
        load()
        return compiled(*values)

    @lower_builtin(call, *arguments)
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = context.call_conv.get_function_type(result, arguments)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        status, value = context.call_conv.call_function(builder, callee, result, arguments, values)
        if numba.config.BOUNDSCHECK:  # nothing else raises in the kernel
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
        return value

    template = type(symbol, (ConcreteTemplate,), {"key": call, "cases": [signature], "unsafe_casting": False})
    infer_global(call, numba.types.Function(template))
    _loaders.append(load)
    return cast(_Function, call)


def jit_inner(function: _Function) -> _Function:
    """Compile a function that only compiled code may call, which is quicker to do."""
    return _compile(function, no_cpython_wrapper=True)


def jit_numeric(function: _Function) -> _Function:
    """As `jit_inner`, for the simulator's loop: inlined, and for finite values only."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True, fastmath={"nnan", "ninf", "nsz", "contract"})
