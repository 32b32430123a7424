"""How kernel functions are compiled and where the machine code is kept."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}
_loaders: list[Callable[[], None]] = []
"""For each shared function so far, what makes its machine code known by name."""


@functools.cache
def _cache_folder(package: Path) -> str | None:
    """A writable folder named after the compiled sources of the kernel and of `package`.

    numba checks only a function's own file, so it would keep running old code after a change to a
    function that it calls. Keeping the folder outside the package also suits a read-only install.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    kernel = Path(__file__).parent
    for path in sorted({*kernel.glob("*.py"), *package.glob("*.py")}):
        source = path.read_bytes()
        if path.parent == kernel or b"@jit" in source:
            digest.update(source)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache) / "restore-env" / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


def _compile(function: _Function, **options: Any) -> _Function:
    folder = _cache_folder(Path(str(sys.modules[function.__module__].__file__)).parent)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder or ""
    try:
        # Without numba's runtime there is no reference counting, and no allocation: scratch space is passed in.
        compiled = numba.njit(
            cache=folder is not None, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options
        )(function)
    finally:
        numba.config.CACHE_DIR = previous
    if not numba.config.DISABLE_JIT:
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
        return context.call_conv.call_function(builder, callee, result, arguments, values)[1]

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
