"""PSS/E dynamics files: records of a bus, a model, a machine id and values, each closed by a slash."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from restore_env._basics.errors import InputError

VALUE_COUNTS = {
    "GENROU": (14,),
    "GENROE": (14,),
    "GENSAL": (12,),
    "GENSAE": (12,),
    "GENCLS": (2,),
    "IEEEG1": (22, 20),
    "WSIEG1": (36, 34),
    "TGOV1": (7,),
    "IEESGO": (11,),
    "HYGOV": (12,),
    "GAST": (9,),
    "GGOV1": (35,),
}
"""The models whose values are read. IEEEG1 and WSIEG1 come with and without the second shaft's bus and id."""

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|//|/|[^\s,/'"]+|['"]""")
_MODEL = re.compile(r"[A-Z][A-Z0-9_]*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class DyrRecord:
    line: int
    model: str
    key: tuple[str, str]
    """The bus and the machine id."""
    values: tuple[float, ...] = ()
    """Empty for a model that is not in `VALUE_COUNTS`. IEEEG1's start at K."""
    second_shaft: tuple[str, str] | None = None


def parse_dyr(text: str) -> list[DyrRecord]:
    records = [_record(line, tokens) for line, tokens in _split(text)]
    if not records:
        raise InputError("no records found. A record looks like: 1 'GENCLS' 1 5.0 0.0 /")
    return records


def _bare(token: str) -> str:
    return token.strip("'\"").strip().upper()


def _opens_record(tokens: list[str], models_read_only: bool) -> bool:
    if len(tokens) < 2 or not _bare(tokens[0]).isdecimal():
        return False
    model = _bare(tokens[1])
    return model in VALUE_COUNTS or (not models_read_only and len(model) > 3 and bool(_MODEL.fullmatch(model)))


def _split(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line and tokens. What follows a slash on its line is a comment."""
    pending: list[str] = []
    first, commented = 0, False
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith(("//", "@!", "#")):
            continue
        tokens = _TOKEN.findall(line)
        end = next((at for at, token in enumerate(tokens) if token in ("/", "//")), len(tokens))
        own, rest = tokens[:end], tokens[end:]
        if "'" in own or '"' in own:
            raise InputError(f"line {number}: a quote is not closed. Close it on the same line.")
        if pending and _opens_record(own, models_read_only=_opens_record(pending, False) and not _is_read(pending)):
            if not commented:
                raise InputError(
                    f"line {first}: no / before line {number}. End a record with /, or start a comment with //."
                )
            yield first, pending
            pending = []
        if own:
            first, pending, commented = first if pending else number, pending + own, rest[:1] == ["//"]
        if rest[:1] == ["/"] and pending:
            if own and _opens_record(rest[1:], True):
                raise InputError(f"line {number}: a record follows the /, where it is a comment. Give it its own line.")
            yield first, pending
            pending = []
    if pending and not commented and _bare(pending[0]) not in ("Q", "END"):
        raise InputError(f"line {first}: the last record has no closing /. The file may be cut short; complete it.")
    if pending and commented:
        yield first, pending


def _is_read(tokens: list[str]) -> bool:
    return _bare(tokens[1]) in VALUE_COUNTS


def _record(line: int, tokens: list[str]) -> DyrRecord:
    words = [_bare(token) for token in tokens]
    if len(words) < 2 or not _MODEL.fullmatch(words[1]) or not (words[0].isdecimal() or tokens[1][0] in "'\""):
        raise InputError(
            f"line {line}: {' '.join(tokens[:3])[:40]!r} does not start a record. Write the bus number, the model in "
            "straight quotes and the machine id, parted by spaces or commas; start a comment with //."
        )
    bus, model, rest = words[0].lstrip("0"), words[1], words[3:]
    key = bus, "".join(words[2:3])
    if model not in VALUE_COUNTS:
        return DyrRecord(line, rest[0] if model == "USRMDL" and rest else model, key)
    place = f"line {line}, {model} at bus {bus[:20]!r}"
    if not bus.isdecimal():
        raise InputError(f"{place}: that is not a bus number. Give the number, not the name.")
    if len(rest) not in VALUE_COUNTS[model]:
        raise InputError(
            f"{place}: {len(rest)} values follow the machine id, and the model has {VALUE_COUNTS[model][0]}. "
            "Check for a missing or extra value, and write decimals with a point."
        )
    shaft = None
    if len(rest) in (22, 36):
        shaft, rest = (rest[0].lstrip("0"), rest[1]) if _value(place, rest[0]) else None, rest[2:]
    return DyrRecord(line, model, key, tuple(_value(place, word) for word in rest), shaft)


def _value(place: str, word: str) -> float:
    if not _NUMBER.fullmatch(word) or not math.isfinite(value := float(word.replace("D", "E"))):
        raise InputError(f"{place}: {word[:40]!r} is not a number. Write one such as 0.5 or 0.5E-01.")
    return value
