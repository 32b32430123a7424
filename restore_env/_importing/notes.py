"""The record of every default, dropped element and mapping of an import."""


class Notes:
    """Sentences, each with the elements that it applies to."""

    def __init__(self) -> None:
        self._subjects: dict[str, list[str]] = {}

    def add(self, sentence: str, *subjects: object) -> None:
        self._subjects.setdefault(sentence, []).extend(map(str, subjects))

    def withdraw(self, sentence: str) -> None:
        self._subjects.pop(sentence, None)

    def lines(self) -> tuple[str, ...]:
        return tuple(
            f"{sentence} [{len(names)}]: {', '.join(names)}." if names else f"{sentence}."
            for sentence, names in self._subjects.items()
        )
