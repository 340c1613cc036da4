"""Which columns hold the times and the values."""

import numpy as np

from fitting.cases import _words
from fitting.cases._dates import date_readings
from fitting.cases._errors import CaseFileError, option, quote, quoted
from fitting.cases._names import find_column
from fitting.cases._numbers import is_missing, is_number, readings
from fitting.cases._options import SINCE_LAST, ReadOptions
from fitting.cases._table import Cell, Table, fold
from fitting.cases._times import DAY_NUMBERS
from fitting.cases._years import ask_for_year, lacks_year, season_year

_SAMPLE = 200
BLANK, NUMBER, DATE, TEXT = "blank", "number", "date", "text"
COUNT_ROWS = f"If each row is one case, count the rows with {option('combine', 'count')}."
_NO_TIMES = f"If there are no times, give {option('first_time')} and {option('time_step')}."
ONE_COLUMN = f"{_NO_TIMES} {COUNT_ROWS}"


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


def time_headers(names: list[str]) -> list[int]:
    kinds = list(map(cell_kind, names))
    if kinds.count(DATE) > 1:
        return [index for index, kind in enumerate(kinds) if kind == DATE]
    if len(periods := [index for index, name in enumerate(names) if lacks_year(name)]) > 2:
        return periods
    numbered = [index for index, kind in enumerate(kinds) if kind == NUMBER]
    times = [float(np.fmax(*readings(names[index]))) for index in numbered]
    ordered = len(times) > 2 and sorted(set(times)) in (times, times[::-1])
    return numbered if ordered and numbered[0] > 0 else []


def wide_columns(table: Table, options: ReadOptions) -> list[int]:
    """The columns that are headed by times; none if the times run down the table."""
    columns = time_headers(table.names)
    # Age groups such as 10/14 or 5-9 head columns too, beside a column of times.
    if columns and not date_readings(table.names[columns[0]]):
        labels = sorted(set(range(len(table.names))) - set(columns))
        if options.time or any(
            column_kind(table, index) == DATE or fold(table.names[index]) in _words.TIME
            for index in labels
        ):
            return []
    if columns and options.time:
        raise CaseFileError(f"The times run along the header. Leave out {option('time')}.")
    return columns


def long_columns(
    table: Table, options: ReadOptions, notes: list[str]
) -> tuple[list[int], int | None]:
    """The columns that make up the time, and that of the values; None where rows are counted."""
    value = None if options.column is None else find_column(table, options.column, "column")
    filtered = [find_column(table, name, "where") for name in options.where or {}]
    counting = options.combine == "count"
    free = [index for index in range(len(table.names)) if index != value or counting]
    if isinstance(options.covers, str) and options.covers != SINCE_LAST:
        lengths = find_column(table, options.covers, "covers")
        free = [index for index in free if index != lengths]
    if options.time is not None:
        names = [options.time] if isinstance(options.time, str) else options.time
        time = [find_column(table, name, "time") for name in names]
        seasonal = _words.words(table.names[time[0]]) & _words.SEASON
        if len(time) == 1 and seasonal and holds_seasons(table, time[0]):
            raise _only_seasons(table.names[time[0]])
    elif options.first_time is not None:
        time = []
        if dated := [index for index in free if column_kind(table, index) == DATE]:
            notes.append(f"Did not use the dates in {quote(table.names[dated[0]])}.")
    elif counting and value is not None and column_kind(table, value) == DATE:
        time = [value]
    else:
        time = _find_time(table, free, filtered, options, notes)
    if counting:
        return time, None
    if value is None:
        value = _find_values(table, [i for i in free if i not in time + filtered], time)
    if value in time:
        raise CaseFileError(f"{option('column')} and {option('time')} name the same column.")
    return time, value


def _find_values(table: Table, free: list[int], time: list[int]) -> int:
    # Cells past the header's end are a fault, which a later step names.
    free = [index for index in free if index < (table.header_length or len(table.names))]
    numeric = [index for index in free if column_kind(table, index) == NUMBER]
    counts = [index for index in numeric if not describes_patients(table.names[index])]
    if numeric and not counts:
        raise CaseFileError(
            f"The numbers in {quoted([table.names[index] for index in numeric])} seem to count "
            f"nothing. {COUNT_ROWS} To read them anyway, name them with {option('column')}."
        )
    texts = not numeric and any(column_kind(table, index) in (TEXT, DATE) for index in free)
    worded = texts and not any(is_number(cell) for cell in table.block(free, "").cells)
    if len(numeric or free) != 1 or worded:
        choices = quoted([table.names[index] for index in numeric or free], 30) or "none"
        listed = f" {COUNT_ROWS}" * (len(counts) < len(numeric) or not numeric)
        raise CaseFileError(
            f"Choose the values with {option('column')}. There are {choices}.{listed}"
        )
    return (numeric or free)[0]


def describes_patients(name: str) -> bool:
    """Whether a column's name is that of a patient's number or age, and of nothing more."""
    said = _words.words(name)
    plain = said - {"case", "patient", "person", "no", "number", "years", "in"} - _words.PATIENT
    numbered = bool(said & {"patient", "person"}) or {"case", "no"} <= said
    return (
        fold(name) in ("#", "no.", "nr.") or (numbered or bool(said & _words.PATIENT)) and not plain
    )


def holds_seasons(table: Table, index: int) -> bool:
    """Whether most of a column is seasons such as 2019/20. Months such as 2011/12 are not."""
    cells = table.column(index).cells[:_SAMPLE]
    seasons = sum(season_year(cell) is not None for cell in cells)
    return seasons > 0 and seasons >= sum(cell_kind(cell) != TEXT for cell in cells if cell != "")


def _only_seasons(name: str) -> CaseFileError:
    return CaseFileError(
        f"{quote(name)} holds seasons, not weeks or months. Give it and the column of weeks or "
        f"months to {option('time')}, the season first; or, for one count a season, give "
        f"{option('first_time')}."
    )


def _find_time(
    table: Table, free: list[int], filtered: list[int], options: ReadOptions, notes: list[str]
) -> list[int]:
    kinds = {index: column_kind(table, index) for index in free}
    said = {index: _words.words(table.names[index]) for index in free}
    numeric = [index for index in free if kinds[index] == NUMBER]

    def named(vocabulary: frozenset[str]) -> list[int]:
        # "cases per day" and "7-day mean" are not times.
        allowed = vocabulary | _words.QUALIFIERS
        parts = {index: set(fold(table.names[index]).split()) for index in free}
        parts |= {
            i: {"week"} for i in free if {"week", "of", "year"} <= said[i] and len(parts[i]) < 5
        }
        # Weeks and months may be written as W51 or January.
        worded = vocabulary in (_words.WEEK, _words.MONTH)
        return [
            index
            for index in (free if worded else numeric)
            if said[index] & vocabulary and (parts[index] <= allowed or said[index] <= allowed)
        ]

    dating = _words.DATED if options.combine == "count" else _words.DATE
    seasons = [index for index in free if kinds[index] != NUMBER and holds_seasons(table, index)]
    dated = [index for index in free if kinds[index] == DATE and index not in seasons]
    periods = named(_words.WEEK) or named(_words.MONTH)
    if len(seasons) == len(periods) == 1 and seasons != periods and not dated:
        return seasons + periods
    if seasons and not dated and (said[seasons[0]] & _words.SEASON or len(numeric) > 1):
        raise _only_seasons(table.names[seasons[0]])
    found = (
        dated
        or seasons
        or [index for index in numeric if said[index] & dating and _numbers_dates(table, index)]
    )
    if not found:
        year, month, week, day = map(named, (_words.YEAR, _words.MONTH, _words.WEEK, _words.DAY))
        for parts in ((year, month, day), (year, week), (year, month)):
            if all(len(part) == 1 for part in parts) and len({p[0] for p in parts}) == len(parts):
                names = quoted([table.names[part[0]] for part in parts])
                notes.append(f"Took the times from the columns {names}.")
                return [part[0] for part in parts]
        if len(month) == len(day) == 1 and month != day:
            if options.year is None:
                raise ask_for_year(f"The date in {quoted([table.names[i] for i in month + day])}")
            return month + day
        found = named(_words.TIME) or [i for i in free if fold(table.names[i]) in _words.TIME]
    if len(found) > 1 and options.combine != "count":
        found = [k for k in found if not _words.names_versions(table.names[k])] or found
        if len(found) == 2 and (pair := first_and_last(table, found)):
            return [pair[1]]
    if len(found) > 1:
        # A date that never changes, or that `where` fixes, is the date of the export.
        changing = [i for i in found if i not in filtered and np.ptp(table.codes[:, i])]
        found = changing or found
        if len(found) == 1:
            notes.append(f"Took the times from {quote(table.names[found[0]])}.")
    if not found and options.year is not None:
        found = named(_words.WEEK) or named(_words.MONTH)
    numbers_rows = numeric[:1] == [0] and not describes_patients(table.names[0])
    if not found and numbers_rows and options.combine != "count" and _counts_up(table):
        notes.append(f"Took the times from {quote(table.names[0])}, whose numbers keep rising.")
        return [0]
    if len(found) == 1:
        return found
    choices = quoted([table.names[index] for index in found or free], 30) or "no other columns"
    cause = "Several columns hold times" if found else "No column clearly holds the times"
    raise CaseFileError(
        f"{cause}. {'Choose one' if found else 'If one does, name it'} with {option('time')}. "
        f"There are {choices}.{'' if found else f' {_NO_TIMES}'}"
    )


def first_and_last(table: Table, dated: list[int]) -> tuple[int, int] | None:
    """Among columns of dates, the one that is named for first days and the one for last days."""
    said = {index: _words.words(table.names[index]) & _words.ENDS for index in dated}
    firsts = [index for index in dated if said[index] - _words.END]
    lasts = [index for index in dated if said[index] and index not in firsts]
    return (firsts[0], lasts[0]) if len(firsts) == len(lasts) == 1 else None


def _first_numbers(table: Table, index: int) -> np.ndarray:
    cells = table.cells[table.codes[:_SAMPLE, index]]
    return np.array([np.fmax(*readings(cell)) for cell in cells if is_number(cell)])


def _numbers_dates(table: Table, index: int) -> bool:
    """Whether a column's numbers are of the size of a spreadsheet's days, or of 20200305."""
    numbers = _first_numbers(table, index)
    sizes = (DAY_NUMBERS, (18_000_000, 22_000_000))
    return any(((low <= numbers) & (numbers <= high)).all() for low, high in sizes)


def _counts_up(table: Table) -> bool:
    """Whether the first column rises, by even steps unless there is just one other column.

    Counts rise too as an outbreak grows, so they must not be named like counts, or like places.
    """
    steps = np.diff(_first_numbers(table, 0))
    said = _words.words(table.names[0])
    places = all(map(str.istitle, table.names)) and not said & (_words.TIME | _words.ELAPSED)
    uneven = len(table.names) == 2 and not places and not said & _words.MEASURES
    return bool((steps > 0).all()) and (uneven or np.allclose(steps, steps[:1]))
