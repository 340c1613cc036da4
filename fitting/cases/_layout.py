"""Where the header is, and which columns hold the times and the values."""

import difflib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fitting.cases import _words
from fitting.cases._dates import date_readings
from fitting.cases._errors import CaseFileError, option, quote, quoted
from fitting.cases._numbers import is_missing, is_number, readings
from fitting.cases._options import ReadOptions, names_in
from fitting.cases._table import Cell, Table, clean, fold, text_of
from fitting.cases._times import DAY_NUMBERS

_HEADER_SEARCH = 200
_SAMPLE = 200
BLANK, NUMBER, DATE, TEXT = "blank", "number", "date", "text"


def cell_kind(cell: Cell) -> str:
    if is_number(cell):
        return NUMBER
    if is_missing(cell):
        return BLANK
    return TEXT if date_readings(cell) is None else DATE


def column_kind(table: Table, index: int) -> str:
    """What most of a column's filled cells are, judged on an even sample."""
    codes = table.codes[:, index]
    codes = codes[codes > 0]
    kinds = [cell_kind(cell) for cell in table.cells[codes[:: len(codes) // _SAMPLE + 1]]]
    filled = [kind for kind in kinds if kind != BLANK]
    return max((DATE, NUMBER, TEXT), key=filled.count) if filled else BLANK


def find_header(table: Table, options: ReadOptions, notes: list[str]) -> Table:
    """Name the columns, and take off the header and all above it."""
    if not len(table):
        raise CaseFileError("There is nothing in it.")
    if options.header_line is None:
        header = _search_header(table, options)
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
        raise CaseFileError(
            "Found no rows of data, with a time and a number in separate columns. If there are "
            f"some, set {option('header_line')} or {option('separator')}."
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
    below = list(map(cell_kind, table.row(min(first + 1, len(table) - 1))))
    # A header may itself hold numbers: years, ages, or the times of a wide table.
    heads = [
        text_of(cell)
        for cell, a, b in zip(rows[first], kinds[first], below, strict=True)
        if a == TEXT and b in (NUMBER, DATE)
    ]
    if heads and (not above or any(fold(name) in wanted | _words.TIME for name in heads)):
        return first
    if above:
        return max(above, key=merit)
    return first if _time_headers(list(map(text_of, rows[first]))) and DATE not in below else -1


def _time_headers(names: list[str]) -> list[int]:
    kinds = list(map(cell_kind, names))
    if kinds.count(DATE) > 1:
        return [index for index, kind in enumerate(kinds) if kind == DATE]
    numbered = [index for index, kind in enumerate(kinds) if kind == NUMBER]
    times = [float(np.fmax(*readings(names[index]))) for index in numbered]
    ordered = len(times) > 2 and sorted(set(times)) in (times, times[::-1])
    return numbered if ordered and numbered[0] > 0 else []


def wide_columns(table: Table, options: ReadOptions) -> list[int]:
    """The columns that are headed by times; none if the times run down the table."""
    columns = _time_headers(table.names)
    if columns and is_number(table.names[columns[0]]):
        labels = sorted(set(range(len(table.names))) - set(columns))
        if options.time or any(
            column_kind(table, index) == DATE or fold(table.names[index]) in _words.TIME
            for index in labels
        ):
            return []
    if columns and options.time:
        raise CaseFileError(f"The times run along the header. Leave out {option('time')}.")
    return columns


def matches(wanted: str, cells: Sequence[Cell] | np.ndarray) -> list[int]:
    """The cells that are `wanted`: exactly, or else in any case, without accents, or as numbers."""
    name = text_of(clean(wanted))
    for key in (text_of, lambda cell: text_of(cell).casefold(), fold, lambda c: readings(c)[0]):
        target = key(name)
        if target == target and (found := [i for i, c in enumerate(cells) if key(c) == target]):
            return found
    return []


def suggest(wanted: str, choices: Sequence[Cell] | np.ndarray) -> str:
    names = [text_of(choice) for choice in choices[:2000]]
    folded = {fold(name[:80]): name for name in names}
    close = difflib.get_close_matches(fold(wanted[:80]), folded, 1)
    hint = f"Did you mean {quote(folded[close[0]])}? " if close else ""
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


def long_columns(table: Table, options: ReadOptions, notes: list[str]) -> tuple[list[int], int]:
    """The columns that make up the time, and the column of values."""
    value = None if options.column is None else find_column(table, options.column, "column")
    filtered = [find_column(table, name, "where") for name in options.where or {}]
    free = [index for index in range(len(table.names)) if index != value]
    if options.time is None:
        time = _find_time(table, free, filtered, notes)
    else:
        names = [options.time] if isinstance(options.time, str) else options.time
        time = [find_column(table, name, "time") for name in names]
    if value is None:
        # Cells past the header's end are a fault, which a later step names.
        width = table.header_length or len(table.names)
        free = [index for index in free if index < width and index not in time + filtered]
        numeric = [index for index in free if column_kind(table, index) == NUMBER] or free
        if len(numeric) != 1:
            choices = quoted([table.names[index] for index in numeric], 30) or "none"
            raise CaseFileError(f"Choose the values with {option('column')}. There are {choices}.")
        value = numeric[0]
    if value in time:
        raise CaseFileError(f"{option('column')} and {option('time')} name the same column.")
    return time, value


def _find_time(table: Table, free: list[int], filtered: list[int], notes: list[str]) -> list[int]:
    kinds = {index: column_kind(table, index) for index in free}
    said = {index: _words.words(table.names[index]) for index in free}
    numeric = [index for index in free if kinds[index] == NUMBER]

    def named(vocabulary: frozenset[str]) -> list[int]:
        # "cases per day" and "7-day mean" are not times.
        allowed = vocabulary | {"mmwr", "iso", "epi", "number", "no", "of", "report", "index"}
        parts = {index: set(fold(table.names[index]).split()) for index in numeric}
        return [
            index
            for index in numeric
            if said[index] & vocabulary and (parts[index] <= allowed or said[index] <= allowed)
        ]

    found = [index for index in free if kinds[index] == DATE] or [
        index for index in numeric if said[index] & _words.DATE and _numbers_dates(table, index)
    ]
    if not found:
        year, month, week, day = map(named, (_words.YEAR, _words.MONTH, _words.WEEK, _words.DAY))
        for parts in ((year, month, day), (year, week), (year, month)):
            if all(len(part) == 1 for part in parts) and len({p[0] for p in parts}) == len(parts):
                names = quoted([table.names[part[0]] for part in parts])
                notes.append(f"Took the times from the columns {names}.")
                return [part[0] for part in parts]
        found = named(_words.TIME) or [i for i in free if fold(table.names[i]) in _words.TIME]
    if len(found) > 1:
        # A date that never changes, or that `where` fixes, is the date of the export.
        changing = [i for i in found if i not in filtered and np.ptp(table.codes[:, i])]
        found = changing or found
        if len(found) == 1:
            notes.append(f"Took the times from {quote(table.names[found[0]])}.")
    if not found and numeric[:1] == [0] and _counts_up(table):
        notes.append(f"Took the times from {quote(table.names[0])}, whose numbers keep rising.")
        return [0]
    if len(found) == 1:
        return found
    choices = quoted([table.names[index] for index in found or free], 30) or "no other columns"
    cause = "Several columns hold times" if found else "No column clearly holds the times"
    raise CaseFileError(f"{cause}. Choose one with {option('time')}. There are {choices}.")


def _first_numbers(table: Table, index: int) -> np.ndarray:
    cells = table.cells[table.codes[:_SAMPLE, index]]
    return np.array([np.fmax(*readings(cell)) for cell in cells if is_number(cell)])


def _numbers_dates(table: Table, index: int) -> bool:
    """Whether a column's numbers are of the size of a spreadsheet's days, or of 20200305."""
    numbers = _first_numbers(table, index)
    sizes = (DAY_NUMBERS, (18_000_000, 22_000_000))
    return any(((low <= numbers) & (numbers <= high)).all() for low, high in sizes)


def _counts_up(table: Table) -> bool:
    """Whether the first column rises, by even steps unless there is just one other column."""
    steps = np.diff(_first_numbers(table, 0))
    return bool((steps > 0).all()) and (len(table.names) == 2 or np.allclose(steps, steps[:1]))
