"""The XML files of a CGMES model, from a zip or a folder, as one zip that is safe to hand on."""

import io
import lzma
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from restore_env._basics.errors import InputError
from restore_env._importing.formats.libraries.calling import one_line
from restore_env._importing.formats.libraries.cgmes_facts import Facts
from restore_env.files.text import PathLike, naming, read_bytes

MAX_XML_BYTES, MAX_FILES = 512 * 2**20, 1000
"""These hold for all XML files together once they are unpacked, and again for all zips."""
MAX_NESTING = 8
"""A merged model's zip holds one for each operator, with one for each profile. This leaves room, and ends a loop."""
_DAMAGED_ZIP = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, EOFError, OSError, ValueError)


def bundle(path: PathLike) -> tuple[io.BytesIO, Facts]:
    """Operators exchange each profile zipped by itself, so a zip or a folder may hold zips."""
    buffer, facts, count = io.BytesIO(), Facts(), 0
    with zipfile.ZipFile(buffer, "w") as whole:
        for count, (name, data) in enumerate(_Unpacker().files(Path(path)), 1):
            with naming(one_line(name)):
                facts.read(data)
            own = f"{PurePosixPath(name).stem}.xml"
            whole.writestr(f"{count}_{own}" if own in whole.namelist() else own, data)
    if not count:
        raise InputError("it holds no XML files. Give the EQ, SSH, TP and SV files of a CGMES model, and its boundary.")
    buffer.seek(0)
    return buffer, facts


def _is_wanted(name: str) -> bool:
    path = PurePosixPath(name)
    return path.suffix.lower() in (".xml", ".zip") and not path.name.startswith(".")  # macOS adds ._ files


def _kind(name: str) -> str:
    return "XML" if name.lower().endswith(".xml") else "zips"


class _Unpacker:
    """It counts each file against the limits before it unpacks it."""

    def __init__(self) -> None:
        self._files = Counter[str]()
        self._bytes = Counter[str]()

    def files(self, path: Path) -> Iterator[tuple[str, bytes]]:
        found = sorted(x for x in path.iterdir() if _is_wanted(x.name) and x.is_file()) if path.is_dir() else [path]
        for file in found:
            data = read_bytes(file, limit=MAX_XML_BYTES)
            self._count(file.name, len(data))
            yield from self._unpacked(file.name, data, depth=1)

    def _count(self, name: str, size: int) -> None:
        kind = _kind(name)
        self._files[kind] += 1
        self._bytes[kind] += size
        if self._files[kind] > MAX_FILES:
            raise InputError(f"past the limit of {MAX_FILES} files of {kind}. Give the files of one model only.")
        if self._bytes[kind] > MAX_XML_BYTES:
            raise InputError(f"past the limit of {MAX_XML_BYTES // 2**20} MiB of {kind}. Cut out an area.")

    def _unpacked(self, name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if _kind(name) == "XML":
            yield name, data
            return
        if depth > MAX_NESTING:
            raise InputError(f"its zips are nested more than {MAX_NESTING} deep. Unzip them into one folder.")
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                for member in archive.infolist():
                    if _is_wanted(member.filename):
                        self._count(member.filename, member.file_size)
                        yield from self._unpacked(member.filename, archive.read(member), depth + 1)
        except InputError:
            raise
        except _DAMAGED_ZIP as error:
            raise InputError(f"{one_line(name)} cannot be unzipped ({one_line(error)}). Zip the files again.") from None
