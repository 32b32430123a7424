"""The rows of an order. Their text keeps names and quantities apart, so that no page breaks one across lines."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

WARNING, BEFOREHAND, SWITCH, ADJUST, NOTE = PARTS = ("warning", "set beforehand", "switch", "then adjust", "note")


class Piece(NamedTuple):
    text: str
    unbroken: bool


@dataclass(frozen=True)
class Phrase:
    pieces: tuple[Piece, ...] = ()

    def __str__(self) -> str:
        return "".join(piece.text for piece in self.pieces)

    def __bool__(self) -> bool:
        return bool(self.pieces)


def phrase(*parts: str | Phrase) -> Phrase:
    groups = (x.pieces if isinstance(x, Phrase) else (Piece(x, False),) for x in parts if x)
    return Phrase(tuple(piece for group in groups for piece in group))


def name(text: str) -> Phrase:
    """Also for a quantity with its unit."""
    return Phrase((Piece(text, True),))


def names(texts: Iterable[str], between: str = ", ") -> Phrase:
    return phrase(*[part for text in texts for part in (between, name(text))][1:])


def place(bus: str, titles: Mapping[str, str]) -> Phrase:
    """A bus, with its name and station where the case has them."""
    return phrase(name(f"bus {bus}"), phrase(" ", name(f"[{titles[bus]}]")) if bus in titles else "")


@dataclass(frozen=True)
class Row:
    """One of `PARTS`, on the sheet of `island`. `expect` is what the operator should see once it is done."""

    island: str
    part: str
    action: Phrase
    expect: str = ""

    @property
    def is_ticked(self) -> bool:
        return self.part not in (WARNING, NOTE)
