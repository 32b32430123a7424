"""Calling a library on a user's file: its complaints become notes, and its failures one error."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from restore_env._basics.errors import InputError
from restore_env._importing.notes import Notes

_LONGEST_MESSAGE = 240


def one_line(message: object) -> str:
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in str(message)).split()).rstrip(".")
    return text if len(text) <= _LONGEST_MESSAGE else text[:_LONGEST_MESSAGE] + "..."


class _Listener(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.messages[one_line(record.getMessage())] = None


@contextmanager
def listening(logger: str, maker: str, notes: Notes, *, but: tuple[str, ...] = ()) -> Iterator[None]:
    """What the library logs as a warning is noted and not printed. Its Python warnings are for its own authors.

    Messages that hold one of `but` are not about the grid.
    """
    log, listener = logging.getLogger(logger), _Listener()
    before = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [listener], False
    log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        log.handlers, log.propagate = before[:2]
        log.setLevel(before[2])
    for message in (x for x in listener.messages if not any(words in x for words in but)):
        notes.add(f"{maker} remarked", message)


@contextmanager
def reading_with(maker: str, mend: str) -> Iterator[None]:
    """A library may raise anything on a file that is broken."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{maker} cannot read it ({type(error).__name__}: {one_line(error)}). {mend}") from None
