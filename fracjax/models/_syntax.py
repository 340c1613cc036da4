"""An expression's names and calls as a tree over its text, which a rewriting keeps as it was."""

from collections.abc import Callable, Iterator
from typing import NamedTuple


class Term(NamedTuple):
    """A name, or a call with its `arguments`, and where it stands in the text."""

    name: str
    start: int
    end: int
    arguments: tuple["Phrase", ...] = ()


class Phrase(NamedTuple):
    """A whole expression or one argument, with the terms that stand in it outside any call."""

    start: int
    end: int
    terms: tuple[Term, ...]

    def walk(self) -> Iterator[Term]:
        """Every term, those within calls too."""
        for term in self.terms:
            yield term
            for argument in term.arguments:
                yield from argument.walk()

    def rewritten(self, text: str, new: Callable[[Term], str | None]) -> str:
        """With each term's `new` text. Where that is None, only its arguments are rewritten."""

        def of_term(term: Term) -> str:
            if (found := new(term)) is not None:
                return found
            return _spliced(text, term, [(x, x.rewritten(text, new)) for x in term.arguments])

        return _spliced(text, self, [(term, of_term(term)) for term in self.terms])


def _spliced(text: str, whole: Term | Phrase, parts: list[tuple[Term | Phrase, str]]) -> str:
    pieces, position = [], whole.start
    for part, new in parts:
        pieces += [text[position : part.start], new]
        position = part.end
    return "".join(pieces) + text[position : whole.end]
