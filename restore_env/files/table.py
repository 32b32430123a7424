"""Tables as spreadsheets save them, CSV or xlsx, and CSV that is safe to open in one."""

import csv
import io
import itertools
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from restore_env._basics.errors import InputError
from restore_env.files.text import MAX_FILE_BYTES, PathLike, decode, is_unicode, read_bytes

MAX_ROWS = 200_000
NOT_GIVEN = ("-", "–", "—", "n/a", "na")
"""What people write in a cell that they leave empty, in small letters."""
_HEADER_WITHIN_ROWS = 30
_FORMULA_MARKS = ("=", "+", "-", "@", "'")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)

Cells = list[str]


@dataclass(frozen=True)
class Table:
    """A header, and the rows under it with their numbers in the file. Cells are trimmed text."""

    header: Cells
    rows: list[tuple[int, Cells]]
    decimal_marks: str
    """The decimal marks that the file shows it uses: ".", ",", or neither or both when in doubt."""
    windows_1252: bool = False
    """Whether the file was not Unicode, and was read in the code page that Excel uses in the West."""

    def number(self, cell: str) -> float:
        """A cell's value. A mark that could as well group thousands, as in 1,234, is an error."""
        text = cell.replace("−", "-")
        if not _NUMBER.fullmatch(text):
            raise InputError(f"{cell!r} is not a number. Write it with no unit or thousands mark, such as 1250.5.")
        if _GROUPED.fullmatch(text) and text[-4] != self.decimal_marks:
            raise InputError(
                f"{cell!r} could be {text[:-4]}{text[-3:]} or {text[:-4]} and a fraction. "
                "Remove the thousands mark, or add a 0 after the decimals."
            )
        return float(text.replace(",", "."))


def header_key(cell: str) -> str:
    """A header without its letter case, spaces and punctuation: "Cranking (MW)" gives "cranking_mw"."""
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


def read_table(path: PathLike, is_header: Callable[[Cells], bool], wanted: str) -> Table:
    """The table under the first row that `is_header` accepts; rows above it are titles.

    `wanted` describes that row for the error. Errors do not name the file: read inside `naming(path)`.
    """
    data, windows_1252 = read_bytes(path), False
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        readings = [(rows, ",") for rows in _sheets(data)]
    else:
        text = decode(data, fallback="cp1252")
        windows_1252 = not is_unicode(data)
        readings = [(_split(text, delimiter), delimiter) for delimiter in ",;\t|"]
    found = []
    for rows, delimiter in readings:
        numbered = enumerate(map(_trim, rows), 1)
        for _, cells in itertools.islice(numbered, _HEADER_WITHIN_ROWS):
            if is_header(cells):
                found.append((cells, numbered, delimiter))
                break
    if not found:
        raise InputError(f"no header row found. Put a row with {wanted} above the data.")
    header, numbered, delimiter = max(found, key=lambda reading: len(reading[0]))
    body = _body(header, numbered)
    return Table(header, body, _decimal_marks(body, delimiter), windows_1252)


def _body(header: Cells, numbered: Iterable[tuple[int, Cells]]) -> list[tuple[int, Cells]]:
    body = []
    for number, cells in numbered:
        if number > MAX_ROWS:
            raise InputError(f"more than the limit of {MAX_ROWS} rows. Give a smaller table.")
        if len(cells) > len(header):
            raise InputError(
                f"row {number} has {len(cells)} cells under {len(header)} headers. "
                "Put quotes around a cell that holds a comma, or add the missing header."
            )
        if cells and cells != header:
            body.append((number, cells + [""] * (len(header) - len(cells))))
    return body


def _decimal_marks(body: list[tuple[int, Cells]], delimiter: str) -> str:
    telling = [c for _, cells in body for c in cells if _NUMBER.fullmatch(c) and not _GROUPED.fullmatch(c)]
    marks = "".join(mark for mark in ".," if any(mark in cell for cell in telling))
    return marks or ("." if delimiter == "," else "")


def _trim(row: Sequence[str]) -> Cells:
    cells = [_unguard(unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split(text: str, delimiter: str) -> Iterable[Sequence[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Check its quotes.") from None


def _sheets(data: bytes) -> list[Iterable[Sequence[str]]]:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_FILE_BYTES:
            raise InputError(f"unpacks to more than {MAX_FILE_BYTES // 2**20} MiB. Give a smaller workbook.")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
        )
        sheets: list[Iterable[Sequence[str]]] = []
        for shown, typed in zip(values.worksheets, formulas.worksheets, strict=True):
            if shown.sheet_state != "visible":
                continue
            shown.reset_dimensions()
            typed.reset_dimensions()
            rows = itertools.islice(zip(shown.iter_rows(), typed.iter_rows(), strict=True), MAX_ROWS + 1)
            sheets.append([[_cell_text(*pair) for pair in zip(*row, strict=True)] for row in rows])
        return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many kinds for a damaged file
        raise InputError(f"not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV.") from None


def _cell_text(shown: Any, typed: Any) -> str:
    if shown.value is None:
        # A formula that was never calculated must not pass for an empty cell.
        uncalculated = typed.data_type == "f" and shown.data_type == "n"
        return str(typed.value) if uncalculated else ""
    if isinstance(shown.value, int | float) and "%" in (shown.number_format or ""):
        return f"{shown.value * 100:g}%"
    if isinstance(shown.value, float):
        return number_text(shown.value).removesuffix(".0")
    return str(shown.value)


def number_text(value: float) -> str:
    """A number in full, in a form that no reader can take for grouped thousands."""
    text = repr(float(value))
    return text + "0" if _GROUPED.fullmatch(text) else text


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_MARKS) else cell


def csv_line(row: Iterable[object]) -> str:
    """One CSV row. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerow(map(_guard, row))
    return out.getvalue()


def _guard(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return number_text(value)
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_MARKS):
        return "'" + value
    return value
