"""PSS/E dynamics files: records of a bus, a model, a machine id and values, each closed by a slash."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from restore_env._basics.errors import InputError

_ROUND_ROTOR = "T'do T''do T'qo T''qo H D Xd Xq X'd X'q X''d Xl S(1.0) S(1.2)"
_SALIENT_POLE = "T'do T''do T''qo H D Xd Xq X'd X''d Xl S(1.0) S(1.2)"
_STEAM = "K T1 T2 T3 Uo Uc PMAX PMIN T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8"
FIELDS = {
    model: tuple(names.split())
    for model, names in {
        "GENROU": _ROUND_ROTOR,
        "GENROE": _ROUND_ROTOR,
        "GENSAL": _SALIENT_POLE,
        "GENSAE": _SALIENT_POLE,
        "GENCLS": "H D",
        "IEEEG1": _STEAM,
        "WSIEG1": f"{_STEAM} db1 err db2 GV1 PGV1 GV2 PGV2 GV3 PGV3 GV4 PGV4 GV5 PGV5 IBLOCK",
        "TGOV1": "R T1 VMAX VMIN T2 T3 Dt",
        "IEESGO": "T1 T2 T3 T4 T5 T6 K1 K2 K3 PMAX PMIN",
        "HYGOV": "R r Tr Tf Tg VELM GMAX GMIN TW At Dturb qNL",
        "GAST": "R T1 T2 T3 AT KT VMAX VMIN Dturb",
        "GGOV1": "Rselect Flag R Tpelec maxerr minerr Kpgov Kigov Kdgov Tdgov Vmax Vmin Tact Kturb Wfnl Tb Tc Teng "
        "Tfload Kpload Kiload Ldref Dm Ropen Rclose Kimw Aset Ka Ta Trate db Tsa Tsb Rup Rdown",
    }.items()
}
"""The models whose values are read, with PSS/E's names for those."""
_WITH_SHAFT = ("IEEEG1", "WSIEG1")
"""These come with and without a second shaft's bus and id before their values."""

_FEW_FAULTS = 2
"""More faulty records than this, and than sound ones, tell of a file in another format."""
_MOST_LINES = 40
_DECIMAL_COMMA = re.compile(r"\s[+-]?\d+,\d+(?:[eE][+-]?\d+)?[\s/]")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|//|/|[^\s,/'"]+|['"]""")
_MODEL = re.compile(r"[A-Z][A-Z0-9_]*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class DyrRecord:
    line: int
    model: str
    key: tuple[str, str]
    """The bus and the machine id."""
    values: dict[str, float] = field(default_factory=dict)
    """By their names in `FIELDS`. Empty for another model, and where there is a fault."""
    second_shaft: tuple[str, str] | None = None
    fault: str = ""


def parse_dyr(text: str) -> list[DyrRecord]:
    records = [_record(line, tokens) for line, tokens in _split(text)]
    if not records:
        raise InputError("no records found. A record looks like: 1 'GENCLS' 1 5.0 0.0 /")
    faulty, lines = [record for record in records if record.fault], text.split("\n")
    for record in faulty:
        own = " ".join(lines[record.line - 1 : record.line + _MOST_LINES]).partition("/")[0]
        if comma := _DECIMAL_COMMA.search(own + " "):
            raise InputError(
                f"line {record.line}, {record.model}: {comma[0].strip()[:40]} has a comma. Write decimals with a point."
            )
    if len(faulty) > max(sum(bool(record.values) for record in records), _FEW_FAULTS):
        raise InputError(
            f"line {faulty[0].line}, {faulty[0].model}: {faulty[0].fault}, and most other records cannot be read "
            "either. Give a file in PSS/E's format."
        )
    return records


def _bare(token: str) -> str:
    return token.strip("'\"").strip().upper()


def _opens_record(tokens: list[str], models_read_only: bool) -> bool:
    if len(tokens) < 2 or not _bare(tokens[0]).isdecimal():
        return False
    model = _bare(tokens[1])
    return model in FIELDS or (not models_read_only and len(model) > 3 and bool(_MODEL.fullmatch(model)))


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
    return _bare(tokens[1]) in FIELDS


def _record(line: int, tokens: list[str]) -> DyrRecord:
    words = [_bare(token) for token in tokens]
    if len(words) < 2 or not _MODEL.fullmatch(words[1]) or not (words[0].isdecimal() or tokens[1][0] in "'\""):
        raise InputError(
            f"line {line}: {' '.join(tokens[:3])[:40]!r} does not start a record. Write the bus number, the model in "
            "straight quotes and the machine id, parted by spaces or commas; start a comment with //."
        )
    bus, model, rest = words[0].lstrip("0"), words[1], words[3:]
    key = bus, "".join(words[2:3])
    if model not in FIELDS:
        return DyrRecord(line, rest[0] if model == "USRMDL" and rest else model, key)
    if not bus.isdecimal():
        raise InputError(
            f"line {line}, {model} at bus {bus[:20]!r}: that is not a bus number. Give the number, not the name."
        )
    names, shaft = FIELDS[model], None
    if model in _WITH_SHAFT and len(rest) == len(names) + 2:
        shaft, rest = (rest[0].lstrip("0"), rest[1]) if rest[0].strip("0.") else None, rest[2:]
    if len(rest) != len(names):
        return DyrRecord(
            line, model, key, fault=f"{len(rest)} values follow the machine id where the model has {len(names)}"
        )
    values = dict(zip(names, map(_value, rest), strict=True))
    for name, word in zip(names, rest, strict=True):
        if not math.isfinite(values[name]):
            return DyrRecord(line, model, key, fault=f"{name} is {word[:40]!r} and not a number")
    return DyrRecord(line, model, key, values, shaft)


def _value(word: str) -> float:
    return float(word.replace("D", "E")) if _NUMBER.fullmatch(word) else math.nan
