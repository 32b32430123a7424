"""What the readers of the import's tables share."""

from collections.abc import Callable

from restore_env._basics.errors import InputError
from restore_env._importing.notes import Notes
from restore_env.files.table import Cells, Table, read_table
from restore_env.files.text import PathLike


def read_noted(path: PathLike, title: str, is_header: Callable[[Cells], bool], wanted: str, notes: Notes) -> Table:
    table = read_table(path, is_header, wanted)
    if table.windows_1252:
        notes.add(f"The {title} is not UTF-8, and was read as Windows-1252")
    return table


def refuse_stray_cells(table: Table, cells: Cells) -> None:
    if stray := [cell for title, cell in zip(table.header, cells, strict=True) if cell and not title]:
        raise InputError(f"{stray[0]!r} stands under no header. Name the column, or remove it.")
