"""What the readers of the import's tables share."""

from restore_env._basics.errors import InputError
from restore_env.files.table import Cells, Table


def refuse_stray_cells(table: Table, cells: Cells) -> None:
    if stray := [cell for title, cell in zip(table.header, cells, strict=True) if cell and not title]:
        raise InputError(f"{stray[0]!r} stands under no header. Name the column, or remove it.")
