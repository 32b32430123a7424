"""Opening PyPSA's folders of CSV files and its netCDF files."""

import tempfile
from pathlib import Path
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._basics.extras import require_extra
from restore_env._importing.formats.grid_data import GridData
from restore_env._importing.formats.libraries.calling import listening, reading_with
from restore_env._importing.formats.libraries.pypsa_network import IDLE_TALK, MEND, read_network
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike, naming, read_bytes, read_text

MAX_BYTES = 512 * 2**20
"""Of a netCDF file, or of a folder's files together."""
_NEEDED: dict[str, tuple[str, ...]] = {"buses": (), "lines": ("bus0", "bus1"), "transformers": ("bus0", "bus1")}
_NEEDED |= dict.fromkeys(("generators", "loads", "storage_units", "shunt_impedances"), ("bus",))
_COLUMNS = (
    *("bus", "bus0", "bus1", "v_nom", "v_mag_pu_set", "carrier", "control", "active", "sign", "type", "length"),
    *("r", "x", "g", "b", "s_nom", "s_max_pu", "num_parallel", "tap_ratio", "tap_side", "phase_shift", "model"),
    *("p_set", "q_set", "p_nom", "p_min_pu", "p_max_pu", "max_hours"),
)
"""Those that an import depends on."""


def read_folder(path: PathLike, notes: Notes) -> GridData:
    """PyPSA gets a copy in UTF-8, as it reads nothing else rightly."""
    require_extra("pypsa")
    files = [file for file in Path(path).iterdir() if file.suffix.lower() in (".csv", ".json") and file.is_file()]
    if sum(file.stat().st_size for file in files) > MAX_BYTES:
        raise InputError(f"larger than the limit of {MAX_BYTES // 2**20} MiB. Save it with fewer snapshots.")
    with tempfile.TemporaryDirectory() as copy:
        for file in (file for file in files if not file.name.startswith(".")):
            with naming(file.name):
                text = read_text(file, limit=MAX_BYTES)
                if file.suffix.lower() == ".csv":
                    _check_header(file.stem.lower(), text.lstrip("\n").partition("\n")[0])
            Path(copy, file.name.lower()).write_text(text, "utf-8")
        return read_network(_opened(copy, notes), notes)


def _check_header(table: str, header: str) -> None:
    """PyPSA gives a column that it does not find its default, without a word."""
    if "," not in header and (";" in header or "\t" in header):
        raise InputError("its columns are parted by semicolons or tabs. Save it with commas, and decimal points.")
    if table not in _NEEDED:
        return
    first, *columns = (column.strip('"') for column in header.split(","))
    if any(x not in _COLUMNS and x.strip().lower() in _COLUMNS for x in columns):
        raise InputError("its headers have capitals or spaces, which PyPSA would take for others. Remove those.")
    if not set(_NEEDED[table]) <= set(columns) or (table == "buses" and first.lower() not in ("name", "bus", "")):
        wanted = ", ".join(("name", *_NEEDED[table]))
        raise InputError(f"its first row is not a header with {wanted}. Add that, or remove the rows above it.")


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
