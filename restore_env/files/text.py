"""The one place where files become text, and where results become files."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from restore_env._basics.errors import InputError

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


@contextmanager
def _writing(path: Path) -> Iterator[Path]:
    """A scratch path beside `path`, removed afterwards; failures become `InputError`."""
    scratch = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give a file name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another path.") from None


def check_writable(path: PathLike) -> None:
    """Fail before long work whose result could not be stored at `path`."""
    with _writing(Path(path)) as scratch:
        scratch.touch()


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Write a file whole or not at all. Text is written as UTF-8."""
    data = content.encode() if isinstance(content, str) else content
    target = Path(path)
    if target.is_char_device() or target.is_fifo():  # such as /dev/stdout, which must not be replaced
        target.write_bytes(data)
        return
    if target.is_symlink():
        target = target.resolve()
    with _writing(target) as scratch:
        with open(scratch, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
