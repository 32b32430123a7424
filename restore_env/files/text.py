"""The one place where files become text."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from charset_normalizer import from_bytes

from restore_env._basics.errors import InputError
from restore_env._basics.schema import MAX_NAME_LENGTH

PathLike = str | os.PathLike[str]
MAX_FILE_BYTES = 64 * 2**20
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place` (a file, a row) in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def name_from(path: PathLike) -> str:
    """A file's name without its suffix, as a name that any file of ours can hold, whatever its encoding or length."""
    stem = "".join(letter if letter.isprintable() else "_" for letter in Path(path).stem)
    return stem.strip()[:MAX_NAME_LENGTH] or "_"


def read_bytes(path: PathLike, *, limit: int = MAX_FILE_BYTES) -> bytes:
    """A file's contents. Errors do not name the file: read inside `naming(path)`."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError("no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Give the path of a readable file.") from None
    if len(data) > limit:
        raise InputError(f"larger than the limit of {limit // 2**20} MiB. Give a smaller file.")
    return data


def decode(data: bytes) -> str:
    """Text with `\\n` line ends, from UTF-8, UTF-16 with its byte-order mark, or Windows-1252."""
    # Every reading that decodes is kept, and Unicode goes first. By the library's own ranking, 14 of 228 short UTF-8
    # files with one unusual name were read as Windows-1252.
    readings = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    reading = min(readings, key=lambda reading: reading.encoding == "cp1252", default=None)
    if reading is None or "\0" in (text := str(reading)):
        raise InputError(
            "this is a binary file, or text in another encoding than UTF-8, Windows-1252 or UTF-16 with a byte-order "
            "mark. Save it as UTF-8 text."
        )
    # \x1a is the end-of-file mark that DOS programs leave, and \r\r\n what Windows makes of \r\n in text mode.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, *, limit: int = MAX_FILE_BYTES) -> str:
    """A file as text. Errors do not name the file: read inside `naming(path)`."""
    return decode(read_bytes(path, limit=limit))
