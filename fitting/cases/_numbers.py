"""Numbers as people write them, with the decimal mark settled by evidence."""

import math
import re
from collections.abc import Iterator
from itertools import chain, pairwise, product

import numpy as np

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, option, quote
from fitting.cases._options import ReadOptions
from fitting.cases._table import Cell, Column, Table, clean, text_of

_MARKS = {".": "point", ",": "comma"}
_MOST_SUMMED = 2_000_000
_NEITHER = (math.nan, math.nan)
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_NO_GROUPS = str.maketrans("", "", ",' ")
_SWAP = str.maketrans(".,", ",.")
# Most cells: digits, perhaps with a point that cannot mark thousands.
_plain = re.compile(r"-?[0-9]{1,300}(\.(?:[0-9]{1,2}|[0-9]{4,}))?").fullmatch
_with_point = re.compile(
    r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
    r"|(?:[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d+)?)",
    re.ASCII,
).fullmatch


def readings(cell: Cell) -> tuple[float, float]:
    """A cell's value under a decimal point and under a decimal comma; NaN where it has none."""
    if not isinstance(cell, str):
        return (cell, cell) if math.isfinite(cell) else _NEITHER
    if plain := _plain(cell):
        value = float(cell)
        return value, math.nan if plain.lastindex else value
    if len(cell) > 400 or not cell[-1:].isdigit() and cell[-1:] not in ".,":
        return _NEITHER
    if not cell.isascii():
        cell = cell.translate(_SIGNS)
    return _read_with_point(cell), _read_with_point(cell.translate(_SWAP))


def _read_with_point(text: str) -> float:
    value = float(text.translate(_NO_GROUPS)) if _with_point(text) else math.nan
    return value if math.isfinite(value) else math.nan


def is_number(cell: Cell) -> bool:
    point, comma = readings(cell)
    return point == point or comma == comma


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and (
        cell.lower() in _words.MISSING
        or re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|#NV|#+", cell) is not None
    )


def declared_missing(cells: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Which cells the option `missing` names."""
    if not options.missing:
        return np.zeros(len(cells), dtype=bool)
    texts = {text_of(clean(text)).casefold() for text in options.missing}
    texts |= {f"{text}.0" for text in texts if text.lstrip("-").isdigit()}
    return np.array([text_of(cell).casefold() in texts for cell in cells], dtype=bool)


def read_numbers(
    column: Column,
    related: list[int],
    table: Table,
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    """The values of a column, with NaN for missing ones.

    `related` are the columns of the whole `table` that it was selected from. They are asked
    first about the decimal mark, and the rest of the table after them.
    """
    both = np.fromiter(chain.from_iterable(map(readings, column.cells)), float).reshape(-1, 2)
    missing = declared_missing(column.cells, options)
    both[missing] = np.nan
    for code in np.flatnonzero(np.isnan(both).all(axis=1) & ~missing):
        if not is_missing(column.cells[code]):
            raise CaseFileError(
                f"{column.cite(code)} in {quote(column.name)} is not a finite number. Correct "
                f"it or, if it stands for a missing value, add it to {option('missing')}."
            )
        missing[code] = True
    marked = np.flatnonzero((both[:, 0] != both[:, 1]) & ~missing)
    mark = options.decimal or "."
    if options.decimal is None and len(marked):
        mark = _settle_mark(column, both, marked, related, table, notes)
    values = both[:, ".,".index(mark)]
    if len(misfits := np.flatnonzero(np.isnan(values) & ~missing)):
        raise CaseFileError(
            f"{column.cite(misfits[0])} is not a number with a decimal {_MARKS[mark]}. "
            f"Correct it, or change {option('decimal')}."
        )
    return values[column.codes]


def _settle_mark(
    column: Column,
    both: np.ndarray,
    marked: np.ndarray,
    related: list[int],
    table: Table,
    notes: list[str],
) -> str:
    only = {".": marked[np.isnan(both[marked, 1])], ",": marked[np.isnan(both[marked, 0])]}
    found = {mark: column.cite(codes[0]) for mark, codes in only.items() if len(codes)}
    if len(found) == 2:
        raise CaseFileError(
            f"{quote(column.name)} mixes decimal marks: {found['.']} needs a point, and "
            f"{found[',']} a comma. Correct one of them."
        )
    doubtful = marked[~np.isnan(both[marked]).any(axis=1)]
    others = sorted(set(range(len(table.names))) - set(related))
    for columns in (related, others):
        found = found or dict(_evidence(table, columns))
    found = found or dict(_totals_evidence(table))
    if len(found) != 1:
        point, comma = (text_of(float(value)) for value in both[doubtful[0]])
        raise CaseFileError(
            f"{column.cite(doubtful[0])} is {point} with a decimal point and {comma} with a "
            f"decimal comma, and the file {'has both' if found else 'does not show which it has'}. "
            f"Set {option('decimal', '.')} or {option('decimal', ',')}."
        )
    ((mark, witness),) = found.items()
    if len(doubtful):
        value = text_of(float(both[doubtful[0], ".,".index(mark)]))
        notes.append(
            f"Read {column.cite(doubtful[0])} as {value}, and others like it, since "
            f"{witness} shows that the decimal mark is a {_MARKS[mark]}."
        )
    elif mark == ",":
        notes.append(f"Took the comma for the decimal mark, as in {witness}.")
    return mark


def _evidence(table: Table, columns: list[int]) -> Iterator[tuple[str, str]]:
    """For each decimal mark, the first cell that is a number under that mark alone."""
    block = table.block(columns, "")
    wanted = {".", ","}
    for code, cell in enumerate(block.cells):
        # A number that ends in its mark is an ordinal, as in "3.".
        if isinstance(cell, str) and ("." in cell or "," in cell) and cell[-1].isdigit():
            point, comma = map(math.isfinite, readings(cell))
            if point != comma and (mark := "." if point else ",") in wanted:
                wanted.remove(mark)
                yield mark, block.cite(code)


def _totals_evidence(table: Table) -> Iterator[tuple[str, str]]:
    """Totals, of a column or of a row, that are their parts' sum under one decimal mark alone."""
    if table.codes.size > _MOST_SUMMED:
        return
    values = np.nan_to_num(np.array([readings(cell) for cell in table.cells]))[table.codes]
    labelled = np.fromiter(map(_words.is_total, table.cells), bool)[table.codes].any(axis=1)
    sums: list[tuple[int, int, np.ndarray]] = []
    for before, row in pairwise([-1, *np.flatnonzero(labelled)[:100].tolist()]):
        for parts in (values[~labelled].sum(axis=0), values[before + 1 : row].sum(axis=0)):
            sums += [(row, index, part) for index, part in enumerate(parts)]
    for index, name in enumerate(table.names):
        if _words.is_total(name):
            # The first column may number the times.
            for row, first in product(range(min(len(table), 1000)), {0, min(index, 1)}):
                sums.append((row, index, values[row, first:].sum(axis=0) - values[row, index]))
    for row, index, parts in sums:
        total = values[row, index]
        point, comma = (total != 0) & np.isclose(parts, total, rtol=1e-9, atol=0)
        if point != comma:
            cell = quote(text_of(table.row(row)[index]))
            yield ".,"[int(comma)], f"the total {cell} on {table.places(np.array([row]))}"
