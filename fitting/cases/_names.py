"""Columns and labels by the names that users give them."""

import difflib
import re
from collections.abc import Sequence

import numpy as np

from fitting.cases._errors import CaseFileError, option, quote, quoted
from fitting.cases._numbers import readings
from fitting.cases._table import Cell, Table, clean, fold, text_of

# Iran and Iraq are 0.75 alike, and Lombardy and Lombardia 0.82.
_LIKE_A_LABEL, _LIKE_A_COLUMN = 0.8, 0.6


def matches(wanted: str, cells: Sequence[Cell] | np.ndarray) -> list[int]:
    """The cells that are `wanted`: exactly, or else in any case, without accents, or as numbers."""
    name = text_of(clean(wanted))
    for key in (text_of, lambda cell: text_of(cell).casefold(), fold, lambda c: readings(c)[0]):
        target = key(name)
        if target == target and (found := [i for i, c in enumerate(cells) if key(c) == target]):
            return found
    return []


def suggest(wanted: str, choices: Sequence[Cell] | np.ndarray, *, label: bool = False) -> str:
    """What may have been meant. A name that holds the words comes before one that is spelled alike.

    A `label` is often a place, and a place with a similar name is another place.
    """
    names = [text_of(choice) for choice in choices[:20_000]]
    folded = {fold(name[:80]): name for name in names}
    said = set(re.findall(r"[^\W_]+", fold(wanted[:80])))
    close = [key for key in folded if said and said <= set(re.findall(r"[^\W_]+", key))]
    if label and close:
        return f"Did you mean {' or '.join(quote(folded[key]) for key in close[:6])}?"
    cutoff = _LIKE_A_LABEL if label else _LIKE_A_COLUMN
    close = close[:3] or difflib.get_close_matches(fold(wanted[:80]), [*folded][:2000], 1, cutoff)
    hint = f"Did you mean {' or '.join(quote(folded[key]) for key in close)}? " if close else ""
    if not wanted.isascii() and not all(name.isascii() for name in names):
        hint += f"If names look wrong, set {option('encoding')}. "
    return f"{hint}It has {quoted(names, 30)}."


def find_column(table: Table, name: str, key: str) -> int:
    found = matches(name, table.names)
    if not found:
        raise CaseFileError(
            f"The table has no column {quote(name)}, which {option(key)} names. "
            + suggest(name, table.names)
        )
    if any((table.codes[:, index] != table.codes[:, found[0]]).any() for index in found[1:]):
        raise CaseFileError(
            f"Columns {found[0] + 1} and {found[1] + 1} are both named {quote(name)}. Rename one."
        )
    return found[0]
