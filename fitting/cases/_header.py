"""Which row of a case file names its columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, option
from fitting.cases._layout import BLANK, DATE, NUMBER, ONE_COLUMN, TEXT, cell_kind, time_headers
from fitting.cases._options import ReadOptions, names_in
from fitting.cases._table import Cell, Table, clean, fold, text_of
from fitting.cases._years import lacks_year

_HEADER_SEARCH = 200


def find_header(
    table: Table,
    options: ReadOptions,
    notes: list[str],
    search: Callable[[Table, ReadOptions], int] | None = None,
) -> Table:
    """Name the columns, and take off the header and all above it.

    `search` finds the header's row in a table that is not one of cases.
    """
    if not len(table):
        raise CaseFileError("There is nothing in it.")
    if options.header_line is None:
        header = (search or _search_header)(table, options)
    elif options.header_line == 0:
        header = -1
    elif options.header_line in table.lines:
        header = int(np.argmax(table.lines == options.header_line))
    else:
        raise CaseFileError(
            f"{option('header_line')} is {options.header_line}, but that {table.unit} is empty."
        )
    cells = table.row(header) if header >= 0 else [""] * table.codes.shape[1]
    names = [text_of(cell) or f"column {index}" for index, cell in enumerate(cells, 1)]
    if header < 0:
        notes.append("The table has no header; its columns are 'column 1', 'column 2' and so on.")
    if header > 0:
        notes.append(f"Left out {table.places(np.arange(header))}, above the header.")
    body = replace(table.take(slice(header + 1, None)), names=names)
    if not len(body):
        raise CaseFileError("There are no rows below the header.")
    length = 0 if table.lengths is None else int(table.lengths[max(header, 0)])
    return replace(body, header_line=int(table.lines[max(header, 0)]), header_length=length)


def _search_header(table: Table, options: ReadOptions) -> int:
    wanted = {fold(clean(name)) for name in names_in(options)}
    rows: list[list[Cell]] = []
    kinds: list[list[str]] = []
    if options.combine == "count" or options.first_time is not None:
        return _search_above_data(table, wanted, DATE if options.combine == "count" else NUMBER)
    for index in range(min(len(table), _HEADER_SEARCH)):
        rows.append(table.row(index))
        kinds.append(kind := list(map(cell_kind, rows[-1])))
        if NUMBER in kind and kind.count(NUMBER) + kind.count(DATE) > 1:
            break
    else:
        # No row has both a time and a number. A later step can say why, given the header.
        named = [index for index, row in enumerate(rows) if wanted & set(map(fold, row))]
        dated = [index for index, kind in enumerate(kinds) if DATE in kind and kind[0] != TEXT]
        if sum(table.codes[(named or [0])[0]] > 0) > 1 and (named or dated or NUMBER in kinds[-1]):
            return (named or [0])[0]
        if table.codes.shape[1] > 1 and any(DATE in kind for kind in kinds[1:]):
            return _search_above_data(table, wanted, DATE)
        raise CaseFileError(
            "Found no rows of data, with a time and a number in separate columns. If there are "
            f"some, set {option('header_line')} or {option('separator')}. {ONE_COLUMN}"
        )
    first, used = index, table.codes[index] > 0

    def merit(row: int) -> tuple[bool, int, bool, int, int]:
        names = {text_of(cell) for cell in rows[row]} - {""}
        dated = sum(
            a == DATE and b == NUMBER for a, b in zip(kinds[row], kinds[first], strict=True)
        )
        timed = any(_words.words(name) & _words.TIME for name in names)
        return dated > 1, len(wanted & set(map(fold, names))), timed, len(names), row

    def may_name(row: int) -> bool:
        filled = table.codes[row] > 0
        # A date above a date is an early row whose values are missing.
        early = any(
            a == b != TEXT for a, b in zip(kinds[row], kinds[first], strict=True) if a != BLANK
        )
        return not early and filled[1:].any() and 2 * (filled & used).sum() >= used.sum()

    above = [row for row in range(first) if may_name(row)]
    second = table.row(min(first + 1, len(table) - 1))
    below = list(map(cell_kind, second))
    # A header may itself hold numbers: years, ages, or the times of a wide table.
    heads = [
        text_of(cell)
        for cell, a, b, under in zip(rows[first], kinds[first], below, second, strict=True)
        if a == TEXT and (b in (NUMBER, DATE) or (lacks_year(under) and not lacks_year(cell)))
    ]
    if heads and (not above or any(fold(name) in wanted | _words.TIME for name in heads)):
        return first
    if above:
        return max(above, key=merit)
    return first if time_headers(list(map(text_of, rows[first]))) and DATE not in below else -1


def _search_above_data(table: Table, wanted: set[str], data: str) -> int:
    """The header of a table whose rows have a time or a number, but need not have both."""
    rows = [table.row(index) for index in range(min(len(table), _HEADER_SEARCH))]
    kinds = [list(map(cell_kind, row)) for row in rows]
    widths = [len(kind) - kind.count(BLANK) for kind in kinds]

    def opens_data(row: int) -> bool:
        # A title may hold a date or a number too, but then the header's text stands below it.
        below = kinds[row + 1] if row + 1 < len(rows) else kinds[row]
        pairs = zip(kinds[row], below, strict=True)
        followed = any(kind in (data, NUMBER) and under != TEXT for kind, under in pairs)
        return followed and not wanted & set(map(fold, rows[row]))

    first = next(filter(opens_data, range(len(rows))), len(rows))

    def merit(row: int) -> tuple[int, int, int]:
        return len(wanted & set(map(fold, rows[row]))), widths[row], row

    return max(range(first), key=merit, default=-1)
