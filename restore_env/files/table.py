"""Tables as spreadsheets save them, CSV or xlsx, and CSV that is safe to open in one."""

import contextlib
import csv
import io
import itertools
import json
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from restore_env._basics.errors import InputError
from restore_env.files.text import MAX_FILE_BYTES, PathLike, decode, read_bytes

MAX_ROWS = 200_000
"""Empty ones do not count."""
_MOST_WORKBOOK_CELLS = 20_000_000
"""Up to the last that each row mentions. A few megabytes can describe billions."""
NOT_GIVEN = ("-", "–", "—", "n/a", "na")
"""What people write in a cell that they leave empty, in small letters."""
_HEADER_WITHIN_ROWS = 30
_FORMULA_MARKS = ("=", "+", "-", "@", "'")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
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


def read_table(
    path: PathLike, is_header: Callable[[Cells], bool], wanted: str, *, limit: int = MAX_FILE_BYTES
) -> Table:
    """The table under the first row that `is_header` accepts; rows above it are titles.

    `wanted` describes that row for the error. Errors do not name the file: read inside `naming(path)`.
    """
    data = read_bytes(path, limit=limit)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        readings = [(iter(rows), ",") for rows in _sheets(data)]
    else:
        lines = [line + "\n" for line in decode(data).split("\n")]
        readings = [(_filled(_split(lines, delimiter)), delimiter) for delimiter in ",;\t|"]
    found = []
    for numbered, delimiter in readings:
        for _, cells in itertools.islice(numbered, _HEADER_WITHIN_ROWS):
            if is_header(cells):
                found.append((cells, numbered, delimiter))
                break
    if not found:
        raise InputError(f"no header row found. Put a row with {wanted} above the data.")
    header, numbered, delimiter = max(found, key=lambda reading: len(reading[0]))
    body = _body(header, numbered)
    return Table(header, body, _decimal_marks(body, delimiter))


def _body(header: Cells, numbered: Iterable[tuple[int, Cells]]) -> list[tuple[int, Cells]]:
    body: list[tuple[int, Cells]] = []
    for number, cells in numbered:
        if len(body) >= MAX_ROWS:
            raise InputError(f"more than the limit of {MAX_ROWS} rows. Give a smaller table.")
        if len(cells) > len(header):
            raise InputError(
                f"row {number} has {len(cells)} cells under {len(header)} headers. "
                "Put quotes around a cell that holds a comma, or add the missing header."
            )
        if cells != header:
            body.append((number, cells + [""] * (len(header) - len(cells))))
    return body


def _decimal_marks(body: list[tuple[int, Cells]], delimiter: str) -> str:
    telling = [c for _, cells in body for c in cells if _NUMBER.fullmatch(c) and not _GROUPED.fullmatch(c)]
    marks = "".join(mark for mark in ".," if any(mark in cell for cell in telling))
    return marks or ("." if delimiter == "," else "")


def _filled(rows: Iterable[Sequence[str]]) -> Iterator[tuple[int, Cells]]:
    """The rows that are not empty, with their numbers, and without the empty cells at their ends."""
    for number, row in enumerate(rows, 1):
        cells = [cell and _unguard(_tidied(cell)) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _tidied(cell: str) -> str:
    """Without what pasting leaves in a cell unseen."""
    return unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()


def _split(lines: list[str], delimiter: str) -> Iterable[Sequence[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Check its quotes.") from None


def _sheets(data: bytes) -> list[list[tuple[int, Cells]]]:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_FILE_BYTES:
            raise InputError(f"unpacks to more than {MAX_FILE_BYTES // 2**20} MiB. Give a smaller workbook.")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
        )
        sheets = []
        for shown, typed in zip(values.worksheets, formulas.worksheets, strict=True):
            if shown.sheet_state != "visible":
                continue
            shown.reset_dimensions()
            typed.reset_dimensions()
            enough = _HEADER_WITHIN_ROWS + MAX_ROWS + 1  # for `_body` to tell that there are too many
            sheets.append(list(itertools.islice(_filled(_rows(shown, typed)), enough)))
        return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many kinds for a damaged file
        raise InputError(f"not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV.") from None


def _rows(shown: Any, typed: Any) -> Iterator[Cells]:
    """A sheet's rows, from its values and its formulas."""
    cells = 0
    for values, formulas in zip(shown.iter_rows(), typed.iter_rows(), strict=True):
        cells += max(len(values), 1)
        if cells > _MOST_WORKBOOK_CELLS:
            raise InputError(
                f"sheet {shown.title!r} spans more than the limit of {_MOST_WORKBOOK_CELLS} cells, empty ones "
                "included. Copy the table to a new workbook, or save it as CSV."
            )
        yield [_cell_text(*pair) for pair in zip(values, formulas, strict=True)]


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
    if cell.startswith("'\"") and cell.endswith('"'):
        with contextlib.suppress(ValueError):
            return json.loads(cell[1:])
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_MARKS) else cell


def csv_line(row: Iterable[object]) -> str:
    """One CSV row, which is read back as it is given.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. Text with control characters or unseen
    spaces is written as an apostrophe and a JSON string.
    """
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerow(map(_guard, row))
    return out.getvalue()


def _guard(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return number_text(value)
    if isinstance(value, str) and (_CONTROL.search(value) or _tidied(value) != value):
        return "'" + json.dumps(value)
    if isinstance(value, str) and value.startswith(_FORMULA_MARKS):
        return "'" + value
    return value
