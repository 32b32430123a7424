"""The formats of grid files. A new one is a reader that gives a `GridData`, and a line in `FORMATS`."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._importing.formats.grid_data import GridData
from restore_env._importing.formats.libraries import cgmes, pandapower_net, pypsa_files, pypsa_network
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
    ".json": Format("pandapower", pandapower_net.read_json),
    ".zip": Format("CGMES", cgmes.read_cgmes),
    ".nc": Format("PyPSA", pypsa_files.read_netcdf),
}
_OBJECTS = {"pandapower.pandapowerNet": pandapower_net.read_net, "pypsa.Network": pypsa_network.read_network}
_MENDS = {
    ".xml": "A CGMES model is several files. Give their folder, or a zip of them.",
    ".csv": "A PyPSA network is several files. Give their folder.",
    ".p": "Opening a pickle could run code. Save the net with pandapower.to_json.",
    ".h5": "Opening PyPSA's HDF5 could run code. Save the network with export_to_netcdf.",
}
_FROM_POWERWORLD = "PowerWorld's files are not read. Save the case from it as a PSS/E .raw, and its dynamics as a .dyr."
_SAVE_AS_PSSE = {
    ".aux": _FROM_POWERWORLD,
    ".pwb": _FROM_POWERWORLD,
    ".epc": "PSLF's files are not read. Save the case from it as a PSS/E .raw, and its dynamics as a .dyr.",
    ".dyd": "PSLF's dynamics are not read. Save them as a PSS/E .dyr, and give that as --dyr beside the case's .raw.",
    ".sav": "saved cases are not read. Save it from PSS/E or PSLF as a PSS/E .raw.",
}


def refuse_unread_format(path: PathLike) -> None:
    """Raise if a grid or dynamics file is in the own format of a tool that can also write PSS/E's text files."""
    if advice := _SAVE_AS_PSSE.get(Path(path).suffix.lower()):
        raise InputError(advice)


def place_of(grid: Any) -> PathLike:
    """What notes and errors call it: a file's path, or a net's name."""
    if isinstance(grid, str | os.PathLike):
        return grid
    name = getattr(grid, "name", None)
    return (re.sub(r"[\s./\\]+", " ", name).strip()[:100] if isinstance(name, str) else "") or type(grid).__name__


def read_grid(grid: Any, notes: Notes) -> GridData:
    if not isinstance(grid, str | os.PathLike):
        for kind in (f"{x.__module__.partition('.')[0]}.{x.__name__}" for x in type(grid).__mro__):
            if kind in _OBJECTS:
                return _OBJECTS[kind](grid, notes)
        raise InputError("not a grid that can be read. Give a path, a pandapower net or a PyPSA network.")
    path = Path(grid)
    if path.is_dir():
        is_pypsa = any(file.name.lower() == "buses.csv" for file in path.iterdir())
        return pypsa_files.read_folder(path, notes) if is_pypsa else cgmes.read_cgmes(path, notes)
    refuse_unread_format(path)
    if (known := FORMATS.get(path.suffix.lower())) is None:
        listed = ", ".join(f"{x.maker} {suffix}" for suffix, x in FORMATS.items())
        mend = _MENDS.get(path.suffix.lower(), f"Give one of: {listed}, or a folder of CGMES or PyPSA files.")
        raise InputError(f"not a grid file that can be read. {mend}")
    return known.read(grid, notes)
