"""The one error for bad input, and the wording that its messages share."""

import difflib
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """A file, name or option that cannot be used. The message gives the place and the mend."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or lists them when none is near."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    typed = word.casefold().strip()
    near = difflib.get_close_matches(typed, folded, n=1) or [n for n in folded if typed and n.startswith(typed)]
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    if not names:
        return "There are none to choose from; remove it."
    return f"Use one of: {some_of(names, 20)}."


def some_of(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
