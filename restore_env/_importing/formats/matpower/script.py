"""The variables that a MATPOWER `.m` file sets.

Assignments of data and arithmetic are followed, which covers the unit conversions that end many cases. Any other
statement is an error as soon as it could change a variable that is used. None is passed over, and none is run.
"""

import re
from collections.abc import Iterator

import numpy as np

from restore_env._basics.errors import InputError
from restore_env._importing.formats.matpower.values import (
    NAME,
    TEXT,
    NotFollowed,
    Value,
    evaluate,
    matrix_named,
    number,
    selection,
)

_PIECE = re.compile(rf"{TEXT}|[%#].*|\.\.\..*\n?|[\[\](){{}}\n;,]")
_ASSIGNMENT = re.compile(rf"(\[[\w\s,~]*\]|{NAME})\s*([({{][^=]*)?=(?!=)(.*)", re.ASCII | re.DOTALL)
_FUNCTION = re.compile(r"function\b\s*(?:(\w+)\s*=)?")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_HARMLESS = re.compile(r"(clc|close all|format\b.*|(disp|fprintf|warning)\s*\(.*\))", re.DOTALL)


def _numbered(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


_COLUMNS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX "
        "MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN QC1MAX "
        "QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
"""What MATPOWER's index functions return, in their order."""


def read_script(text: str) -> dict[str, Value | InputError]:
    """The fields of the struct that the file returns; in MATPOWER's version 1, which has no struct, its variables."""
    variables: dict[str, Value | InputError] = {}
    struct = "mpc"
    taken: list[bool] = []  # for each open block, whether its statements count
    for count, (line, statement) in enumerate(_statements(text)):
        keyword = re.split(r"\W", statement[:20], maxsplit=1)[0]
        try:
            if keyword == "function" and count == 0:
                struct = ((header := _FUNCTION.match(statement)) and header[1]) or struct
            elif statement in ("end", "endif") and taken:
                taken.pop()
            elif statement == "else" and taken:
                taken[-1] = not taken[-1]
            elif not all(taken) and keyword not in ("else", "elseif"):
                taken += [False] * (keyword in _BLOCKS)
            elif keyword in ("function", "return", "end", "endfunction"):
                break
            elif keyword == "if":
                taken.append(_holds(statement[2:].strip(), variables))
            elif not (statement in ("clear", "clear all") and not variables):
                _follow(statement, line, variables, struct)
        except InputError as error:
            raise _refusal(line, statement, error) from None
    fields = {name[len(struct) + 1 :]: value for name, value in variables.items() if name.startswith(f"{struct}.")}
    return fields or variables


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement with its first line, without comments and continuation marks."""
    text = _without_block_comments(text) + "\n"
    parts: list[str] = []
    depth, start, line, first = 0, 0, 1, 1
    for piece in _PIECE.finditer(text):
        mark = piece[0]
        parts.append(text[start : piece.start()])
        start, line = piece.end(), line + mark.endswith("\n")
        depth += (mark in "[({") - (mark in "])}")
        if depth < 0:
            raise InputError(f"line {line}: this {mark} closes nothing. Check the brackets above it.")
        if depth == 0 and mark in "\n;,":
            if statement := "".join(parts).strip():
                yield first, statement
            parts, first = [], line
        else:
            parts.append(" " if mark.startswith(("%", "#", "...")) else mark)
    if depth:
        raise InputError(f"line {first}: a bracket is never closed. The file may be cut short; give the whole file.")


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for at, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            lines[at], depth = "", depth - (line.strip() in ("%}", "#}"))
    return "\n".join(lines)


def _holds(condition: str, variables: dict[str, Value | InputError]) -> bool:
    value = evaluate(condition, variables)
    if not isinstance(value, np.ndarray) or value.size != 1:
        raise NotFollowed("its condition is not a plain number")
    return bool(value.item())


def _follow(statement: str, line: int, variables: dict[str, Value | InputError], struct: str) -> None:
    if statement == "define_constants":
        variables |= {name: number(at) for columns in _COLUMNS.values() for name, at in columns.items()}
        return
    if "eval" in statement and re.search(r"\beval(c|in)?\b", re.sub(TEXT, "", statement)):
        raise NotFollowed("it runs text as code")
    if _HARMLESS.fullmatch(statement):
        return
    found = _ASSIGNMENT.fullmatch(statement)
    if not found or (found[2] or "").count("(") != (found[2] or "").count(")"):  # as in f(x, name=1)
        raise NotFollowed("it is no assignment, and may change the tables")
    targets, subscripts, source = re.findall(rf"{NAME}|~", found[1]), found[2], found[3].strip()
    if struct in targets and (subscripts or source not in ("struct", "struct()", "[]")):
        raise NotFollowed("it replaces the whole case")
    for name in [name for name in variables if name.partition(".")[0] in targets and "." in name]:
        del variables[name]
    if found[1][0] == "[" and (columns := _COLUMNS.get(source.removesuffix("()"))):
        variables |= dict(zip(targets, map(number, columns.values()), strict=False))
        return
    try:
        if len(targets) != 1:
            raise NotFollowed("it calls a function")
        variables[targets[0]] = (
            _changed(targets[0], subscripts, source, variables) if subscripts else evaluate(source, variables)
        )
    except InputError as error:
        earlier = any(error is value for value in variables.values())
        variables |= dict.fromkeys(targets, error if earlier else _refusal(line, statement, error))


def _changed(name: str, subscripts: str, source: str, variables: dict[str, Value | InputError]) -> Value:
    table = matrix_named(name, variables).copy()
    index, value = selection(subscripts, table, variables), evaluate(source, variables)
    shape = table[index].shape
    if source == "[]" and shape[1] == table.shape[1]:
        return np.delete(table, index[0].ravel(), axis=0)
    if not isinstance(value, np.ndarray) or not (
        value.size == 1 or value.squeeze().shape == table[index].squeeze().shape
    ):
        raise NotFollowed("its two sides differ in size")
    table[index] = value if value.size == 1 else value.reshape(shape)
    return table


def _refusal(line: int, statement: str, error: InputError) -> InputError:
    shown = " ".join(statement[:200].split("\n")[0].split())[:60]
    if not isinstance(error, NotFollowed):
        return InputError(f"line {line}, {shown!r}: {error}")
    return InputError(
        f"line {line}: the MATLAB statement {shown!r} is not run, as {error}. "
        "Correct it, or write a plain file in MATPOWER with savecase('plain.m', loadcase(...))."
    )
