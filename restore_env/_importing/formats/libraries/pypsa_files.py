"""Opening PyPSA's folders of CSV files and its netCDF files."""

import tempfile
from pathlib import Path
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._basics.extras import require_extra
from restore_env._importing.formats.grid_data import GridData
from restore_env._importing.formats.libraries.calling import listening, reading_with
from restore_env._importing.formats.libraries.pypsa_network import IDLE_TALK, MEND, read_network
from restore_env._importing.formats.libraries.pypsa_tables import Tables
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike, naming, read_bytes, read_text

MAX_BYTES = 512 * 2**20
"""Of a netCDF file, or of a folder's files together."""


def read_folder(path: PathLike, notes: Notes) -> GridData:
    """PyPSA gets a copy in UTF-8, as it reads nothing else rightly."""
    require_extra("pypsa")
    files = [file for file in Path(path).iterdir() if file.suffix.lower() in (".csv", ".json") and file.is_file()]
    if sum(file.stat().st_size for file in files) > MAX_BYTES:
        raise InputError(f"larger than the limit of {MAX_BYTES // 2**20} MiB. Save it with fewer snapshots.")
    with tempfile.TemporaryDirectory() as copy:
        tables = Tables(notes)
        for file in sorted((x for x in files if not x.name.startswith(".")), key=lambda x: x.stem.lower() != "buses"):
            with naming(file.name):
                text = read_text(file, limit=MAX_BYTES)
                if file.suffix.lower() == ".csv":
                    text = tables.tidy(file.stem.lower(), text)
            Path(copy, file.name.lower()).write_text(text, "utf-8")
        return read_network(_opened(copy, notes), notes)


def read_netcdf(path: PathLike, notes: Notes) -> GridData:
    require_extra("pypsa")
    if not read_bytes(path, limit=MAX_BYTES).startswith((b"CDF", b"\x89HDF")):
        raise InputError(f"not a netCDF file. {MEND}")
    return read_network(_opened(str(Path(path).resolve()), notes), notes)  # or PyPSA might take it for an address


def _opened(path: str, notes: Notes) -> Any:
    with listening("pypsa", "PyPSA", notes, but=IDLE_TALK), reading_with("PyPSA", MEND):
        import pypsa

        with pypsa.option_context("general.allow_network_requests", False):  # it would look for a newer release
            return pypsa.Network(path)
