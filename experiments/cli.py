"""The entry point of `restore-env`: whatever ends a command early ends it with one message.

It imports nothing slow at its top, so that a Ctrl-C is caught from the first moment.
"""

import contextlib
import os
import signal
import sys
from typing import NoReturn

_BAD_INPUT, _INTERRUPTED = 2, 130


def _end_at_once(*_: object) -> NoReturn:
    """While libraries load there is nothing to lose, and some would turn the interrupt into an error of their own."""
    os.write(2, b"Interrupted.\n")
    os._exit(_INTERRUPTED)


def main() -> None:
    """Exit status: 0 done; 1 a plan is incomplete, or a replay illegal or insecure; 2 bad input; 130 interrupted."""
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, _end_at_once)
    from experiments.app import app
    from experiments.terminal import tell
    from restore_env import InputError

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        signal.signal(signal.SIGINT, usual)
        app()
    except InputError as error:
        tell(f"error: {error}")
        sys.exit(_BAD_INPUT)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        tell(f"error: {place}{error.strerror or error}. Check the path, its permissions and the space on its disk.")
        with contextlib.suppress(OSError):  # or output that could not be written would be tried again at the exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(_BAD_INPUT)
    except KeyboardInterrupt:
        tell("Interrupted.")
        sys.exit(_INTERRUPTED)
