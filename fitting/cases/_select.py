"""From a table to the observations that the options select."""

import datetime
from dataclasses import dataclass, replace

import numpy as np

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, option, quote
from fitting.cases._layout import ONE_COLUMN, long_columns, wide_columns
from fitting.cases._names import find_column, matches, suggest
from fitting.cases._numbers import declared_missing, is_number, read_numbers
from fitting.cases._options import SINCE_LAST, ReadOptions
from fitting.cases._row_times import check_lengths, row_times
from fitting.cases._spans import span_columns, spans
from fitting.cases._table import Column, Table
from fitting.cases._times import Clock, read_times
from fitting.cases._transform import date_by_last_day
from fitting.cases._where import check_labels_repeat, chosen_rows
from fitting.cases._years import add_years, ask_for_year, lacks_year

# So many dates of a line list fall on one weekday by chance once in 2,400 lists.
_WEEKLY_BY_DESIGN = 5


@dataclass(frozen=True)
class Observations:
    """Values in file order, NaN where missing, each with its time and its row of `table`."""

    name: str
    times: np.ndarray
    values: np.ndarray
    clock: Clock
    table: Table
    rows: np.ndarray
    # The columns that hold neither times nor values, and so may tell rows apart.
    labels: list[int]
    # The last time before these, which `since` cut off; NaN if there is none.
    previous: float
    time_name: str = ""
    # From the column that `covers` names, or from one of first days.
    lengths: np.ndarray | None = None
    # The first time after these, which `until` cut off; NaN if there is none.
    following: float = np.nan


def select(table: Table, options: ReadOptions, notes: list[str]) -> Observations:
    one_will_do = options.combine == "count" or options.first_time is not None
    if not len(table) or len(table.names) < 2 - one_will_do:
        raise CaseFileError(f"There are no rows of data, with a time and a number. {ONE_COLUMN}")
    if not one_will_do and (columns := wide_columns(table, options)):
        return _select_wide(table, columns, options, notes)
    return _select_long(table, options, notes)


def _select_long(table: Table, options: ReadOptions, notes: list[str]) -> Observations:
    time, value = long_columns(table, options, notes)
    if pair := span_columns(table, time, options):
        time = [pair[1]]
    chosen = chosen_rows(table, options, selection := list[str]())
    times, clock, time_name = row_times(table, time, value, chosen, options, notes)
    notes += selection
    check_labels_repeat(table, options)
    rows = np.flatnonzero(chosen & ~np.isnan(times))
    times, table_rows = times[rows], table.take(rows)
    lengths = None
    if pair and clock.dated:
        times, lengths = spans(table, pair, rows, times, options, notes)
    elif value is not None or options.dated_by or len(np.unique(times)) >= _WEEKLY_BY_DESIGN:
        times, clock = date_by_last_day(times, clock, time_name, options, notes)
    if value is None:
        _window(times, np.ones(len(rows), dtype=bool), clock, options)
        ones = np.ones(len(rows))
        return Observations("count", times, ones, clock, table, rows, [], np.nan, time_name)
    within, previous = _window(times, _numeric(table_rows.column(value), options), clock, options)
    part = table_rows.take(np.flatnonzero(within))
    _note_short_lines(part, notes)
    values = read_numbers(_with_zeros(part.column(value), options), [value], table, options, notes)
    labels = [index for index in range(len(table.names)) if index not in [*time, value]]
    rows, name = np.arange(len(part)), table.names[value]
    found = Observations(
        name, times[within], values, clock, part, rows, labels, previous, time_name
    )
    found = replace(found, following=min(times[times > found.times.max()], default=np.nan))
    if lengths is not None:
        return replace(found, lengths=lengths[within])
    if not isinstance(options.covers, str) or options.covers == SINCE_LAST:
        return found
    index = find_column(table, options.covers, "covers")
    return replace(found, lengths=read_numbers(part.column(index), [index], table, options, notes))


def _with_zeros(column: Column, options: ReadOptions) -> Column:
    if options.absent != "zero":
        return column
    absent = np.array([cell in _words.ABSENT for cell in column.cells], bool)
    absent &= ~declared_missing(column.cells, options)
    return replace(column, cells=np.where(absent, 0.0, column.cells))


def _numeric(column: Column, options: ReadOptions) -> np.ndarray:
    """Which cells hold a total from which a first count could rise."""
    if not options.cumulative or options.since is None:
        return np.ones(len(column.codes), dtype=bool)
    numbers = np.fromiter(map(is_number, column.cells), bool)
    return (numbers & ~declared_missing(column.cells, options))[column.codes]


def _select_wide(
    table: Table, columns: list[int], options: ReadOptions, notes: list[str]
) -> Observations:
    labels = sorted(set(range(len(table.names))) - set(columns))
    headers = np.array([table.names[index] for index in columns], dtype=object)
    lines = np.full(len(columns), table.header_line)
    cells = Column("the header", headers, np.arange(len(columns)), lines, table.unit)
    if isinstance(options.covers, str) and options.covers != SINCE_LAST:
        raise CaseFileError(f"The times run along the header, so {option('covers')} is no column.")
    timing, places = options, np.arange(len(columns))
    if options.year is not None:
        cells, timing = add_years(cells, places, np.zeros(len(places)), options, notes)
    times, clock = read_times(cells, columns, table, timing, notes)
    if np.isnan(times).all() and lacks_year(headers[0]):
        raise ask_for_year(f"{quote(headers[0])} in the header")
    if np.isnan(times).any():
        raise CaseFileError(
            f"{quote(headers[np.isnan(times)][0])} in the header is not a valid time. Correct it, "
            f"or set {option('time_format')}."
        )
    block = table.block(columns, "")
    # A row of dashes is data if they are zeros, but an empty one is still a footnote.
    cells_read = np.where(block.cells == "", "", _with_zeros(block, options).cells)
    numeric = np.fromiter(map(is_number, cells_read), bool)[block.codes].reshape(len(table), -1)
    data = numeric.any(axis=1)
    check_lengths(table, data)
    # Between rows of numbers, a row without any is missing data; elsewhere it is a footnote.
    data = np.logical_or.accumulate(data) & np.logical_or.accumulate(data[::-1])[::-1]
    chosen = chosen_rows(table, options, notes)
    name = options.column or ", ".join(v for v in (options.where or {}).values() if type(v) is str)
    if options.column is not None:
        chosen &= _rows_labelled(table, labels, options, notes)
    if (chosen & ~data).any():
        notes.append(f"Left out {table.places(np.flatnonzero(chosen & ~data))}, without numbers.")
    part = table.take(chosen & data)
    if not len(part):
        raise CaseFileError("The rows chosen hold no numbers.")
    notes.append("Took the times from the header.")
    times, clock = date_by_last_day(times, clock, "", options, notes)
    filled = _numeric(part.block(columns, name), options).reshape(len(part), -1).min(axis=0)
    within, previous = _window(times, filled, clock, options)
    _note_short_lines(part, notes)
    name = name or "value"
    block = part.block(np.array(columns)[within].tolist(), name)
    values = read_numbers(_with_zeros(block, options), columns, table, options, notes)
    rows = np.repeat(np.arange(len(part)), within.sum())
    times = np.tile(times[within], len(part))
    return Observations(name, times, values, clock, part, rows, labels, previous)


def _rows_labelled(
    table: Table, labels: list[int], options: ReadOptions, notes: list[str]
) -> np.ndarray:
    """In a wide table, `column` names rows by their label."""
    name = str(options.column)
    block = table.block(labels, "")
    if found := matches(name, block.cells):
        notes.append(f"Kept the rows labelled {quote(name)}.")
        return np.count_nonzero(np.isin(block.codes, found).reshape(len(table), -1), axis=1) > 0
    if not options.where and len(table) > 1:
        raise CaseFileError(
            f"The times run along the header, so {option('column')} names a row, and none is "
            f"labelled {quote(name)}. {suggest(name, block.cells, label=True)}"
        )
    notes.append(f"No row is labelled {quote(name)}, so that only names the series.")
    return np.ones(len(table), dtype=bool)


def _note_short_lines(table: Table, notes: list[str]) -> None:
    if table.lengths is not None:
        usual = min(table.header_length, int(table.lengths.max()))
        if len(rows := np.flatnonzero(table.lengths < usual)):
            notes.append(
                f"There are too few cells on {table.places(rows)}. Took the last ones to be "
                "empty; check that nothing was cut off."
            )


def window_bounds(clock: Clock, options: ReadOptions) -> tuple[float, float]:
    bounds = []
    for name, default in (("since", -np.inf), ("until", np.inf)):
        bound = getattr(options, name)
        if bound is not None and isinstance(bound, datetime.date) != clock.dated:
            kind = "a date as YYYY-MM-DD" if clock.dated else "a number"
            raise CaseFileError(f"{option(name)} must be {kind}, as the times are.")
        bounds.append(default if bound is None else bound.toordinal() if clock.dated else bound)
    return bounds[0], bounds[1]


def _window(
    times: np.ndarray, filled: np.ndarray, clock: Clock, options: ReadOptions
) -> tuple[np.ndarray, float]:
    """Which times to read, and the last before them. A fault outside the window stops nobody."""
    since, until = window_bounds(clock, options)
    if not ((times >= since) & (times <= until)).any():
        raise CaseFileError(
            f"No time lies between {option('since')} and {option('until')}: the data run from "
            f"{clock.show(times.min())} to {clock.show(times.max())}."
        )
    earlier = np.unique(times[times < since])
    if options.cumulative and len(earlier):
        # The first new count needs the last whole total before it.
        since = max(np.setdiff1d(earlier, times[~filled]), default=earlier[-1])
    return (times >= since) & (times <= until), max(earlier[earlier < since], default=np.nan)
