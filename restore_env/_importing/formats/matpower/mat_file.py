"""The numbers, text and structs in a MATLAB `.mat` file of level 5, which is what -v6 and -v7 write.

scipy reads these too, but a damaged file can crash the interpreter there: 16 of 300 did, with three bytes changed.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from restore_env._basics.errors import InputError
from restore_env.files.text import MAX_FILE_BYTES

_HEADER_BYTES = 128
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_LETTERS = _NUMBERS | {17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800


def read_variables(data: bytes) -> dict[str, Any]:
    """By name: matrices, text, dicts for structs, lists by row for cells and rows of text, and None for all else."""
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None or data.startswith(b"MATLAB 7.3"):
        cause = "a MAT-file of version 7.3" if order else "not a MAT-file of version 5 to 7"
        raise InputError(f"this is {cause}. Save it again with save('case.mat', 'mpc', '-v7').")
    variables, room = {}, 4 * MAX_FILE_BYTES
    try:
        for kind, body in _elements(memoryview(data)[_HEADER_BYTES:], order):
            if kind == _COMPRESSED:
                unpacker = zlib.decompressobj()
                unpacked = unpacker.decompress(body, room + 1)
                if (room := room - len(unpacked)) < 0:
                    raise InputError(f"it unpacks to more than {MAX_FILE_BYTES // 2**18} MiB. Save the case alone.")
                if not unpacker.eof:
                    raise ValueError
                kind, body = next(_elements(memoryview(unpacked), order))
            if kind == _MATRIX:
                name, value = _array(body, order)
                variables[name] = value
    except InputError:
        raise
    except (ValueError, LookupError, StopIteration, RecursionError, OverflowError, struct.error, zlib.error):
        raise InputError("this MAT-file is damaged or cut short. Save it again.") from None
    return variables


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Each element's type and contents. One of up to four bytes shares eight with its tag."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            size = 0
        elif at + 8 + size > len(data):
            raise ValueError
        else:
            yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _letters(kind: int, data: memoryview, order: str) -> str:
    if kind == _UTF8:
        return bytes(data).decode(errors="replace")
    return "".join(map(chr, np.frombuffer(data, order + _LETTERS[kind]).tolist()))


def _array(body: memoryview, order: str) -> tuple[str, Any]:
    if not body:
        return "", np.zeros((0, 0))
    (_, flags), (_, sizes), (_, label), *parts = _elements(body, order)
    (traits,), shape = struct.unpack_from(f"{order}I", flags), np.frombuffer(sizes, f"{order}i4").tolist()
    name, kind = bytes(label).decode("latin-1"), traits & 0xFF
    if kind in _NUMERIC and len(shape) == 2 and not traits & _COMPLEX:
        with np.errstate(invalid="ignore"):
            return name, np.frombuffer(parts[0][1], order + _NUMBERS[parts[0][0]]).astype(float).reshape(
                shape, order="F"
            )
    if kind == _CHAR:
        letters = _letters(*parts[0], order)
        rows = min(shape[0], len(letters))
        return name, [letters[row::rows] for row in range(rows)] if rows > 1 else letters
    if kind == _CELL:
        cells = [_array(part, order)[1] for _, part in parts]
        rows = min(shape[0], len(cells))
        return name, [cell for row in range(rows) for cell in cells[row::rows]]  # they are stored by column
    if kind == _STRUCT and math.prod(shape) == 1:
        (width,), names = struct.unpack_from(f"{order}i", parts[0][1]), bytes(parts[1][1])
        keys = [names[at : at + width].split(b"\0")[0].decode("latin-1") for at in range(0, len(names), max(width, 1))]
        return name, {key: _array(part, order)[1] for key, (_, part) in zip(keys, parts[2:], strict=True)}
    return name, None
