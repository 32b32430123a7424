"""The XML files of a CGMES model, from a zip or a folder, as one zip that is safe to hand on."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from xml.parsers import expat

from restore_env._basics.errors import InputError
from restore_env._importing.formats.libraries.calling import one_line
from restore_env.files.text import PathLike, naming, read_bytes

MAX_XML_BYTES, MAX_FILES = 512 * 2**20, 1000
"""Unpacked, and of all files together."""


def bundle(path: PathLike) -> io.BytesIO:
    """Operators exchange each profile zipped by itself, so a zip or a folder may hold zips."""
    buffer, room, count = io.BytesIO(), MAX_XML_BYTES, 0
    with zipfile.ZipFile(buffer, "w") as whole:
        for count, (name, data) in enumerate(_files(Path(path)), 1):
            if (room := room - len(data)) < 0 or count > MAX_FILES:
                raise _too_large()
            with naming(one_line(name)):
                _check(data)
            stem = PurePosixPath(name).stem
            whole.writestr(f"{count}_" * (f"{stem}.xml" in whole.namelist()) + f"{stem}.xml", data)
    if not count:
        raise InputError("it holds no XML files. Give the EQ, SSH, TP and SV files of a CGMES model, and its boundary.")
    buffer.seek(0)
    return buffer


def _too_large() -> InputError:
    return InputError(f"past the limit of {MAX_XML_BYTES // 2**20} MiB or {MAX_FILES} files of XML. Cut out an area.")


def _is_wanted(name: str) -> bool:
    path = PurePosixPath(name)
    return path.suffix.lower() in (".xml", ".zip") and not path.name.startswith(".")  # macOS adds ._ files


def _files(path: Path) -> Iterator[tuple[str, bytes]]:
    for file in sorted(x for x in path.iterdir() if _is_wanted(x.name) and x.is_file()) if path.is_dir() else [path]:
        yield from _unpacked(file.name, read_bytes(file, limit=MAX_XML_BYTES), depth=2)


def _unpacked(name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
    if name.lower().endswith(".xml"):
        yield name, data
        return
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if _is_wanted(member.filename)]
            if not depth or len(members) > MAX_FILES or sum(member.file_size for member in members) > MAX_XML_BYTES:
                raise _too_large()
            for member in members:
                yield from _unpacked(member.filename, archive.read(member), depth - 1)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(f"{one_line(name)} cannot be unzipped ({one_line(error)}). Zip the files again.") from None


def _check(data: bytes) -> None:
    """A document type could name other files and addresses, or swell without end."""

    def refuse(*_: object) -> None:
        raise InputError("it has a DOCTYPE, which CGMES never needs. Remove that.")

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(data, True)
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"not whole XML ({one_line(error)}). Export it again.") from None
