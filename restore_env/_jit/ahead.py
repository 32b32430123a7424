"""Filling the cache on a second core, while this process compiles something else."""

import contextlib
import importlib
import os
import subprocess
import sys
from collections.abc import Iterator

from restore_env._basics.cores import cores
from restore_env._jit import linking

_helpers: list["subprocess.Popen[bytes]"] = []


@contextlib.contextmanager
def compiling_ahead(*features: str) -> Iterator[None]:
    """What the helper leaves undone, for whatever cause, is compiled when it is needed, as ever."""
    missing = [f"{x.module}:{x.name}" for feature in features for x in linking.on_demand[feature] if not x.is_stored()]
    if missing and not _helpers and cores() > 1:
        with contextlib.suppress(OSError):
            command, silent = [sys.executable, "-P", "-m", __name__, *missing], subprocess.DEVNULL
            settings = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
            _helpers.append(subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent, env=settings))
    try:
        yield
        for helper in _helpers:
            helper.wait()
    finally:
        for helper in _helpers:
            helper.kill()
            helper.wait()
        _helpers.clear()


def _compile(places: list[str]) -> None:
    for place in places:
        importlib.import_module(place.partition(":")[0])
    linking.stub_callees()
    named = {f"{x.module}:{x.name}": x for own in linking.on_demand.values() for x in own}
    for place in places:
        named[place].load()


if __name__ == "__main__":
    _compile(sys.argv[1:])
    os._exit(0)  # tidying up would keep the waiting process a second longer
