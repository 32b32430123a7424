"""Compiled code on disk, in place of numba's own cache.

numba's checks only a function's own file, so it keeps running old code after a change to a callee or a constant,
and a damaged index ends the program. Here a file is named after everything that went into it, and one that
cannot be read is compiled again. Loading takes 1 s.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import logging
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

_log = logging.getLogger(__name__)
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_PACKAGES = ("restore_env", "planners")
_CHECKSUM_BYTES = 32
_IMPORT = re.compile(r"^(?:from [\w.]+ )?import (?:\([^)]*\)|[\w.*]+(?: as \w+|, [\w.]+)*(?= *(?:#|$)))", re.MULTILINE)
"""Parsing whole files would add a tenth of a second to every start."""


class CodeCache(NullCache):
    """One function's machine code, a file per signature."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__.strip('<>')}-{function.__code__.co_firstlineno}"
        self._sources = sources_digest(function.__module__)

    def _path(self, signature: Any, context: Any) -> Path:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        settings = [repr(getattr(numba.config, key)) for key in _SETTINGS]
        machine = _digest(repr((versions, settings, context.codegen().magic_tuple())))
        home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return Path(home, "restore-env", machine, f"{self._name}-{_digest(f'{self._sources} {signature}')}")

    def has(self, signature: Any, context: Any) -> bool:
        return os.path.exists(self._path(signature, context))

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(OSError):
            data = self._path(signature, context).read_bytes()
            checksum, payload = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return CompileResult._rebuild(context, *pickle.loads(payload))
        _log.info("compiling code, as only the first run has to; it takes about a minute")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        path, payload = self._path(signature, compiled.target_context), serialize.dumps(compiled._reduce())
        scratch = path.with_name(f".{uuid.uuid4().hex}.part")
        with contextlib.suppress(OSError):  # a read-only home or a full disk costs only time
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
                scratch.replace(path)
            finally:
                scratch.unlink(missing_ok=True)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]


@functools.cache
def sources_digest(module: str) -> str:
    """Of a module's source, and of all that it imports from its own package and from ours, however indirectly."""
    packages, seen = {*_PACKAGES, module.partition(".")[0]}, [module]
    for name in seen:
        seen += [other for other in _read(name)[1] if other.partition(".")[0] in packages and other not in seen]
    return _digest(repr(sorted((name, _read(name)[0]) for name in seen)))


@functools.cache
def _read(module: str) -> tuple[str, list[str]]:
    """A loaded module's digest, and the modules that its import statements take something from."""
    loaded = sys.modules[module]
    source = Path(loaded.__file__).read_text("utf-8") if getattr(loaded, "__file__", None) else ""  # type: ignore[arg-type]
    imported = []
    for node in ast.parse("\n".join(_IMPORT.findall(source))).body:
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = importlib.util.resolve_name("." * node.level + (node.module or ""), loaded.__package__)
            imported += [name if (name := f"{parent}.{x.name}") in sys.modules else parent for x in node.names]
    return _digest(source), [name for name in dict.fromkeys(imported) if name in sys.modules]
