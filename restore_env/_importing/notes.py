"""The record of every default, dropped element and mapping of an import."""


class Notes:
    """Sentences, each with the elements that it applies to."""

    def __init__(self) -> None:
        self._subjects: dict[str, list[str]] = {}
        self.synthetic: dict[str, None] = {}
        """The kinds of data that are made up, in the order in which they were."""

    def add(self, sentence: str, *subjects: object) -> None:
        self._subjects.setdefault(sentence, []).extend(map(str, subjects))

    def assume(self, kind: str, sentence: str, *subjects: object) -> None:
        """As `add`, for a figure that no file gave. `kind` names it in the case's list of synthetic data."""
        self.synthetic[kind] = None
        self.add(sentence, *subjects)

    def extend(self, other: "Notes") -> None:
        self.synthetic |= other.synthetic
        for sentence, subjects in other._subjects.items():
            self.add(sentence, *subjects)

    def withdraw(self, sentence: str) -> None:
        self._subjects.pop(sentence, None)

    def lines(self) -> tuple[str, ...]:
        return tuple(
            f"{sentence} [{len(names)}]: {', '.join(names)}." if names else f"{sentence}."
            for sentence, names in self._subjects.items()
        )


def power(value: complex, unsure: complex = 0j) -> str:
    """Its real part in MW, and its imaginary part in Mvar, each with its leeway where that is a tenth of it."""

    def figure(size: float, leeway: float) -> str:
        return f"{round(size, 6) + 0.0:.5g}" + f" ± {leeway:.3g}" * bool(leeway > 0.1 * abs(value))

    mvar = f" and {figure(value.imag, unsure.imag)} Mvar" * bool(value.imag or unsure.imag)
    return f"{figure(value.real, unsure.real)} MW{mvar}"
