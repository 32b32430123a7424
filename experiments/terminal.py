"""What people see while a command runs: tables on stdout, progress and messages on stderr."""

import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

_LINE_SECONDS = 5.0
_USUAL_COLUMNS, _LEAST_COLUMNS, _GAP = 120, 80, 2


@dataclass(frozen=True)
class Table:
    """Cells as text. The first `labels` columns are names, and the rest figures."""

    header: list[str]
    rows: list[list[str]]
    labels: int = 1


def plain(text: str) -> str:
    """Without control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


def say(text: str) -> None:
    print(plain(text), flush=True)


def tell(text: str) -> None:
    print(plain(text), file=sys.stderr, flush=True)


def show(table: Table) -> None:
    """One that is wider than the terminal comes in parts, each with its first columns. No cell is ever cut short."""
    room = max(shutil.get_terminal_size((_USUAL_COLUMNS, 0)).columns, _LEAST_COLUMNS)
    widths = [
        max(min(len(title), 9), *(cell_len(cell) for cell in (*title.split(), *(row[at] for row in table.rows))))
        for at, title in enumerate(table.header)
    ]
    keys = list(range(min(table.labels, 2)))
    parts = [keys.copy()]
    if sum(widths) + _GAP * (len(widths) - 1) > room:  # long cells are folded
        widths[: len(keys)] = (min(widths[at], room // 3) for at in keys)
        widths[len(keys) :] = (min(x, room - sum(widths[at] + _GAP for at in keys)) for x in widths[len(keys) :])
    for at in range(len(keys), len(widths)):
        if sum(widths[own] + _GAP for own in parts[-1]) + widths[at] > room:
            parts.append(keys.copy())
        parts[-1].append(at)
    for part in parts:
        drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for at in part:
            justify: Literal["left", "right"] = "left" if at < table.labels else "right"
            drawn.add_column(Text(table.header[at]), justify=justify, max_width=widths[at], overflow="fold")
        for row in table.rows:
            drawn.add_row(*(Text(plain(row[at])) for at in part))
        Console(width=10_000).print(*["\n"] * (part is not parts[0]), drawn, end="")


class Status(logging.Handler):
    """The state of some long work. Planners' log messages go into it too."""

    def __init__(self, title: str, total: float | None) -> None:
        super().__init__(logging.INFO)
        self.title, self.total, self.done, self.detail = title, total, 0.0, ""

    def emit(self, record: logging.LogRecord) -> None:
        self.detail = record.getMessage()

    def text(self) -> str:
        count = f" {self.done:.0f}/{self.total:.0f}" if self.total else ""
        return plain(f"{self.title}{count}{': ' * bool(self.detail)}{self.detail}")


class Pace:
    """An estimate of the time left, from the pace since the first piece of some work was done."""

    def __init__(self, whole: float) -> None:
        self._left, self._done, self._since = whole, 0.0, 0.0

    def after(self, more: float) -> str:
        self._left, self._done = self._left - more, self._done + more * bool(self._since)
        self._since = self._since or time.perf_counter()
        seconds = time.perf_counter() - self._since
        return f", about {seconds * max(self._left, 0) / self._done:.0f} s to go" if self._done and seconds > 1 else ""


@contextmanager
def progress(title: str, total: float | None = None, *, heeds: str = "planners") -> Iterator[Status]:
    """A bar on a terminal, and elsewhere a line every few seconds. It shows what `heeds` or the engine last logged."""
    status, over = Status(title, total), threading.Event()
    loggers = [logging.getLogger(name) for name in (heeds, "restore_env")]
    started = time.perf_counter()
    # A copy of stderr, since Pyomo takes over the original while a solver runs.
    with open(os.dup(2), "w", errors="replace") as stream:
        console = Console(file=stream)
        columns = SpinnerColumn(), BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)

        def draw() -> None:
            with bar:
                task = bar.add_task(status.text(), total=total)
                while not over.wait(0.2):
                    bar.update(task, description=status.text(), completed=status.done, total=status.total)

        def write() -> None:
            print(status.text(), file=stream, flush=True)
            while not over.wait(_LINE_SECONDS):
                print(f"[{time.perf_counter() - started:4.0f} s] {status.text()}", file=stream, flush=True)

        painter = threading.Thread(target=draw if console.is_terminal else write, daemon=True)
        for logger in loggers:
            logger.addHandler(status)
            logger.setLevel(logging.INFO)
        painter.start()
        try:
            yield status
        finally:
            over.set()
            painter.join()
            for logger in loggers:
                logger.removeHandler(status)
