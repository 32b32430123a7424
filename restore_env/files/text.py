"""The one place where files become text."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from restore_env._basics.errors import InputError
from restore_env._basics.schema import MAX_NAME_LENGTH

PathLike = str | os.PathLike[str]
MAX_FILE_BYTES = 64 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def _encoding(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:200]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def is_unicode(data: bytes) -> bool:
    try:
        data.decode(_encoding(data))
    except UnicodeDecodeError:
        return False
    return True


def decode(data: bytes, *, fallback: str | None = None) -> str:
    """Text with `\\n` line ends, from UTF-8, UTF-16 or UTF-32.

    Other bytes are an error, since a code page cannot be told from the bytes, unless the caller
    names a `fallback` because a wrong letter cannot lead it to a wrong number.
    """
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None or encoding != "utf-8":
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"line {line}: the byte 0x{data[error.start]:02x} is not {encoding.upper()} text. "
                "Save the file with the UTF-8 encoding."
            ) from None
        text = data.removeprefix(codecs.BOM_UTF8).decode(fallback, errors="replace")
    if "\0" in text:
        raise InputError("this is a binary file, not text. Save it as UTF-8 text.")
    # \x1a is the end-of-file mark that DOS programs leave, and \r\r\n what Windows makes of \r\n in text mode.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, *, fallback: str | None = None, limit: int = MAX_FILE_BYTES) -> str:
    """A file as text, whichever Unicode it is in. Other bytes are an error, unless `fallback` names a code page."""
    return decode(read_bytes(path, limit=limit), fallback=fallback)
