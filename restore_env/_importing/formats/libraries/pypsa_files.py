"""Opening PyPSA's folders of CSV files and its netCDF files."""

import re
import tempfile
from pathlib import Path
from typing import Any

from restore_env._basics.errors import InputError
from restore_env._basics.extras import require_extra
from restore_env._importing.formats.grid_data import GridData
from restore_env._importing.formats.libraries.calling import listening, reading_with
from restore_env._importing.formats.libraries.pypsa_network import IDLE_TALK, MEND, read_network, refuse_several_futures
from restore_env._importing.formats.libraries.pypsa_tables import BUS_COLUMNS, add_elements, add_series, check_separator
from restore_env._importing.notes import Notes
from restore_env.files.text import PathLike, naming, read_bytes, read_text

MAX_BYTES = 512 * 2**20
"""Of a netCDF file, or of a folder's files together."""
_SETTINGS = ("network", "snapshots", "investment_periods", "scenarios", "line_types", "transformer_types")
_USED_SERIES = re.compile(r"[pq](\d*|_set)|p_m(in|ax)_pu|s_max_pu|v_mag_pu_set|(efficiency|rate)\d*|marginal_cost")
"""The other series hold prices, states and results that no case depends on."""


def read_folder(path: PathLike, notes: Notes) -> GridData:
    """PyPSA opens a copy in UTF-8 of the snapshots and types. The elements and their series are then added to that."""
    require_extra("pypsa")
    found = (x for x in Path(path).iterdir() if x.suffix.lower() == ".csv" and not x.name.startswith("."))
    files = {file.stem.lower(): file for file in sorted(found) if file.is_file()}
    if sum(file.stat().st_size for file in files.values()) > MAX_BYTES:
        raise InputError(f"larger than the limit of {MAX_BYTES // 2**20} MiB. Save it with fewer snapshots.")
    with tempfile.TemporaryDirectory() as copy:
        Path(copy, "buses.csv").write_text("name\n", "utf-8")  # without it PyPSA stops before the types
        for name in files.keys() & _SETTINGS:
            with naming(files[name].name):
                Path(copy, f"{name}.csv").write_text(_text(files[name]), "utf-8")
        network = _opened(copy, notes)
    refuse_several_futures(network)
    with listening("pypsa", "PyPSA", notes, but=IDLE_TALK):
        for table in filter(files.__contains__, BUS_COLUMNS):
            with naming(files[table].name), reading_with("PyPSA", MEND):
                add_elements(network, table, _text(files[table]), notes)
        for name, file in files.items():
            table, _, key = name.partition("-")
            if table in BUS_COLUMNS and _USED_SERIES.fullmatch(key):
                with naming(file.name), reading_with("PyPSA", MEND):
                    add_series(network, table, key, _text(file), notes)
    return read_network(network, notes)


def _text(file: Path) -> str:
    text = read_text(file, limit=MAX_BYTES)
    check_separator(text)
    return text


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
