"""How kernel functions are compiled and where the machine code is kept."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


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
        resolve = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)
    return cast(_Function, compiled)


def jit(function: _Function) -> _Function:
    """Compile a function that Python may call. It releases the GIL, so threads need a `Work` each."""
    return _compile(function, nogil=True)


def jit_inner(function: _Function) -> _Function:
    """Compile a function that only compiled code may call, which is quicker to do."""
    return _compile(function, no_cpython_wrapper=True)


def jit_numeric(function: _Function) -> _Function:
    """As `jit_inner`, for the simulator's loop: inlined, and for finite values only."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True, fastmath={"nnan", "ninf", "nsz", "contract"})
