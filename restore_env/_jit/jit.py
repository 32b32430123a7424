"""How functions are compiled.

The figures in this folder were measured by taking one measure out. Those in seconds are from a first compile of 33 s.
`tests/test_numba_patches.py` says which one a new numba has broken.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np

from restore_env._jit import linking
from restore_env._jit.code_cache import CodeCache
from restore_env._jit.inner import InnerCompiler

Array = np.ndarray[Any, Any]
Row = Any
"""One record of a structured array."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def record(whole: str = "", real: str = "", paired: str = "") -> np.dtype[Any]:
    """A record type from the names of its integer, its float and its complex fields."""
    fields = [(name, kind) for names, kind in ((whole, "i8"), (real, "f8"), (paired, "c16")) for name in names.split()]
    return np.dtype(fields, align=True)


def _compile(function: _Function, **options: Any) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    # Left unsaid, these two would be taken over from whichever caller happened to be compiled first.
    options = {"fastmath": False, "forceinline": False} | options
    options |= {"pipeline_class": InnerCompiler} if options.get("no_cpython_wrapper") else {}
    # Without numba's runtime nothing is allocated and no reference is counted.
    # With it the first compile takes 38 s, and a search a tenth longer.
    compiled = numba.njit(error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)(function)
    if not function.__closure__:  # whose source does not tell what it does. It is stored within its callers
        compiled._cache = CodeCache(function)
    if options.get("no_cpython_wrapper"):
        _refuse_calls_from_python(compiled)
    _ignore_constants(compiled)
    linking.load_callees_first(compiled)
    return cast(_Function, compiled)


def _ignore_constants(compiled: Any) -> None:
    """numba would compile one more copy of a function for each constant that a caller passes: a tenth longer."""
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)


def _refuse_calls_from_python(compiled: Any) -> None:
    """numba would jump to the wrapper that is not there."""

    def refuse(*_: Any) -> None:
        raise TypeError(f"{compiled.__name__} can only be called from compiled code")

    compiled._insert, compiled._compile_for_args = lambda *_: None, refuse


def jit(function: _Function) -> _Function:
    """Compile a function that Python may call. It releases the GIL, so threads need a `Work` each."""
    return _compile(function, nogil=True)


def jit_shared(function: _Function) -> _Function:
    """As `jit`, for a large function with many callers. Its annotations give its types; an `Array` is of floats."""
    return (
        function if numba.config.DISABLE_JIT else cast(_Function, linking.called_by_name(function, jit(function), None))
    )


def jit_on_demand(feature: str) -> Callable[[_Function], _Function]:
    """As `jit_shared`, for a function that is compiled only once a case has the feature. Voltage takes 15 s."""

    def decorate(function: _Function) -> _Function:
        if numba.config.DISABLE_JIT:
            return function
        return cast(_Function, linking.called_by_name(function, jit(function), feature))

    return decorate


def jit_inner(function: _Function) -> _Function:
    """Compile a function that only compiled code may call. With wrappers for all, the first compile takes 41 s."""
    return _compile(function, no_cpython_wrapper=True)


def jit_inline(function: _Function) -> _Function:
    """As `jit_inner`, for a small function in a hot loop that the compiler would not inline by itself."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def jit_numeric(function: _Function) -> _Function:
    """As `jit_inner`, for the simulator's loop: inlined, and for finite values only."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True, fastmath={"nnan", "ninf", "nsz", "contract"})


def by_index(functions: Sequence[Callable[..., Any]], name: str) -> Callable[..., Any]:
    """A compiled `call(index, *arguments)` that hands over to one of `functions`, all of the same types."""
    first = functions[0]
    rest: Any = by_index(functions[1:], f"{name}_rest") if functions[1:] else None

    def last(index: int, *arguments: Any) -> Any:
        return first(*arguments)

    def choose(index: int, *arguments: Any) -> Any:
        return first(*arguments) if index == 0 else rest(index - 1, *arguments)

    call = choose if rest else last
    call.__qualname__ = name  # machine code is linked by name
    return _compile(call, no_cpython_wrapper=True, forceinline=True)


def without_dispatch(compiled: _Function) -> _Function:
    """For a function that is always called with the same types. numba would find them anew, at 0.2 µs an argument."""
    entry: Any = compiled if numba.config.DISABLE_JIT else None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        entry = entry or compiled.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[attr-defined]
        return entry(*arguments)

    return cast(_Function, call)
