"""The formats of grid files. A new one is a reader that gives a `GridData`, and a line in `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from restore_env._basics.errors import InputError
from restore_env._importing.formats.grid_data import GridData
from restore_env._importing.formats.matpower.reader import read_m, read_mat
from restore_env._importing.formats.psse.reader import read_raw
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike


@dataclass(frozen=True)
class Format:
    maker: str
    read: Callable[[PathLike, Notes], GridData]


FORMATS = {
    ".m": Format("MATPOWER", read_m),
    ".mat": Format("MATPOWER", read_mat),
    ".raw": Format("PSS/E", read_raw),
}


def read_grid(path: PathLike, notes: Notes) -> GridData:
    if (known := FORMATS.get(Path(path).suffix.lower())) is None:
        listed = ", ".join(f"{x.maker} {suffix}" for suffix, x in FORMATS.items())
        raise InputError(f"not a grid file that can be read. Give one of: {listed}.")
    return known.read(path, notes)
