"""The one place where results become files."""

import contextlib
import errno
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

from restore_env._basics.errors import InputError
from restore_env.files.text import PathLike

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextlib.contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    """Turn any `OSError` raised inside into an `InputError` that names `path`."""
    try:
        yield
    except OSError as error:
        mend = "Free some space, or choose another path." if error.errno in _NO_SPACE else "Choose another path."
        raise InputError(f"{path}: cannot be written ({error.strerror or error}). {mend}") from None


def _is_stream(path: Path) -> bool:
    """Whether it is something like /dev/stdout, which is written to and must not be replaced."""
    return path.is_char_device() or path.is_fifo()


@contextlib.contextmanager
def _scratch_for(target: Path) -> Iterator[Path]:
    """An empty file beside `target`, with its mode and owner if it exists. It is removed afterwards."""
    if target.is_dir():
        raise InputError(f"{target}: this is a folder. Give a file name.")
    old = target.stat() if target.exists() else None
    # The mode is looked at too, since the superuser has access to every file.
    if old and not (old.st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH) and os.access(target, os.W_OK)):
        raise InputError(f"{target}: it is read-only. Make it writable, or choose another path.")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        scratch.touch(0o600 if old else 0o666, exist_ok=False)
        if old and hasattr(os, "chown"):
            for owner in ((-1, old.st_gid), (old.st_uid, -1)):
                with contextlib.suppress(OSError):  # only the superuser may give a file away
                    os.chown(scratch, *owner)
        if old:
            with contextlib.suppress(OSError):  # some file systems have no modes
                scratch.chmod(stat.S_IMODE(old.st_mode))
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def _followed(path: PathLike) -> Path:
    """A link is written through, and stays a link."""
    return Path(os.path.realpath(path)) if os.path.islink(path) else Path(path)


def check_writable(path: PathLike) -> None:
    """Fail before long work whose result could not be stored at `path`."""
    with writing_to(path):
        if not _is_stream(Path(path)):
            with _scratch_for(_followed(path)):
                pass


def encoded(text: str) -> bytes:
    """`text` as UTF-8. What that cannot hold, such as part of a file name in another encoding, is escaped."""
    return text.encode(errors="backslashreplace")


def write_whole(path: PathLike, content: str | bytes) -> None:
    """Write a file whole or not at all, with text as UTF-8. An old file keeps its mode, and a read-only one stays."""
    data = encoded(content) if isinstance(content, str) else content
    with writing_to(path):
        if _is_stream(Path(path)):
            Path(path).write_bytes(data)
            return
        target = _followed(path)
        with _scratch_for(target) as scratch:
            with open(scratch, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(target)
