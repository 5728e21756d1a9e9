"""The error for bad input, and a way to gather several before raising."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class StudyError(ValueError):
    """Input that cannot be used. `problems` holds one message for each cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class Problems(list[str]):
    """Messages gathered so that the user can mend everything in one pass."""

    @contextmanager
    def gather(self) -> Iterator[None]:
        try:
            yield
        except StudyError as error:
            self.extend(error.problems)

    def raise_any(self) -> None:
        if self:
            raise StudyError(*dict.fromkeys(self))


def listed(items: Iterable[object], most: int = 20) -> str:
    """The items for a message, with the end of a long list only counted."""
    texts = list(map(str, items))
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def expected(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: its likely spelling, or the choices."""
    known = list(choices)
    close = get_close_matches(word, known, n=1, cutoff=0.7)
    if close:
        return f"did you mean '{close[0]}'?"
    return f"use one of: {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}"
