"""From a table to the observations that the options select."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, option, quote, quoted
from fitting.cases._layout import find_column, long_columns, matches, suggest, wide_columns
from fitting.cases._numbers import declared_missing, is_number, read_numbers
from fitting.cases._options import ReadOptions
from fitting.cases._table import Column, Table, text_of
from fitting.cases._times import Clock, read_times
from fitting.cases._transform import date_by_last_day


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


def select(table: Table, options: ReadOptions, notes: list[str]) -> Observations:
    if not len(table) or len(table.names) < 2:
        raise CaseFileError("There are no rows of data, with a time and a number.")
    if columns := wide_columns(table, options):
        return _select_wide(table, columns, options, notes)
    return _select_long(table, options, notes)


def _select_long(table: Table, options: ReadOptions, notes: list[str]) -> Observations:
    time, value = long_columns(table, options, notes)
    cells = _time_cells(table, time)
    times, clock = read_times(cells, time, table, options, notes)
    timed = ~np.isnan(times)
    _check_lengths(table, timed)
    chosen = _filter(table, options, notes)
    _check_labels_repeat(table, options)
    _explain_untimed(table, cells, value, chosen, timed, options, notes)
    rows = np.flatnonzero(chosen & timed)
    times, clock = date_by_last_day(times[rows], clock, cells.name, options, notes)
    within = _window(times, clock, options)
    part = table.take(rows[within])
    _note_short_lines(part, notes)
    values = read_numbers(part.column(value), [value], table, options, notes)
    labels = [index for index in range(len(table.names)) if index not in [*time, value]]
    rows = np.arange(len(part))
    return Observations(table.names[value], times[within], values, clock, part, rows, labels)


def _select_wide(
    table: Table, columns: list[int], options: ReadOptions, notes: list[str]
) -> Observations:
    labels = sorted(set(range(len(table.names))) - set(columns))
    headers = np.array([table.names[index] for index in columns], dtype=object)
    lines = np.full(len(columns), table.header_line)
    cells = Column("the header", headers, np.arange(len(columns)), lines, table.unit)
    times, clock = read_times(cells, columns, table, options, notes)
    if np.isnan(times).any():
        raise CaseFileError(
            f"{quote(headers[np.isnan(times)][0])} in the header is not a valid time. Correct it, "
            f"or set {option('time_format')}."
        )
    block = table.block(columns, "")
    numeric = np.fromiter(map(is_number, block.cells), bool)[block.codes].reshape(len(table), -1)
    data = numeric.any(axis=1)
    _check_lengths(table, data)
    # Between rows of numbers, a row without any is missing data; elsewhere it is a footnote.
    data = np.logical_or.accumulate(data) & np.logical_or.accumulate(data[::-1])[::-1]
    chosen = _filter(table, options, notes)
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
    within = _window(times, clock, options)
    _note_short_lines(part, notes)
    name = name or "value"
    block = part.block(np.array(columns)[within].tolist(), name)
    values = read_numbers(block, columns, table, options, notes)
    rows = np.repeat(np.arange(len(part)), within.sum())
    return Observations(name, np.tile(times[within], len(part)), values, clock, part, rows, labels)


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
            f"labelled {quote(name)}. {suggest(name, block.cells)}"
        )
    notes.append(f"No row is labelled {quote(name)}, so that only names the series.")
    return np.ones(len(table), dtype=bool)


def _time_cells(table: Table, columns: list[int]) -> Column:
    """The column of times, with a year, month and day, or a year and week, joined by dashes."""
    if len(columns) == 1:
        return table.column(columns[0])
    codes = joint_codes([table.codes[:, index] for index in columns])
    first = np.unique(codes, return_index=True)[1]
    parts = table.cells[table.codes[first][:, columns]]
    cells = ["-".join(text_of(part).removesuffix(".0") for part in row) for row in parts]
    name = " ".join(table.names[index] for index in columns)
    return Column(name, np.array(cells, dtype=object), codes, table.lines, table.unit)


def joint_codes(keys: list[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of several arrays of codes, in order of appearance."""
    joint = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        joint = pd.factorize(joint * (int(key.max()) + 1) + key)[0]
    return joint


def _filter(table: Table, options: ReadOptions, notes: list[str]) -> np.ndarray:
    chosen = np.ones(len(table), dtype=bool)
    conditions: list[str] = []
    for name, wanted in (options.where or {}).items():
        column = table.column(find_column(table, name, "where"))
        codes: list[int] = []
        for value in [wanted] if isinstance(wanted, str) else wanted:
            found = matches(value, column.cells)
            present = pd.unique(column.codes[chosen])
            if not np.isin(found, present).any():
                among = f" among those where {' and '.join(conditions)}" if conditions else ""
                raise CaseFileError(
                    f"No row{among} has {quote(value)} in {quote(column.name)}, as "
                    f"{option('where')} asks. {suggest(value, column.cells[present])}"
                )
            if others := _look_alikes(column, found):
                notes.append(
                    f"Left out the rows with {quoted(column.cells[others].tolist())}, which is "
                    f"not spelled as {quote(value)} is."
                )
            codes += found
        chosen &= np.isin(column.codes, codes)
        shown = " or ".join(quote(text_of(cell)) for cell in column.cells[codes[:20]])
        conditions.append(f"{quote(column.name)} is {shown}")
    if conditions:
        notes.append(f"Kept the rows where {' and '.join(conditions)}.")
    return chosen


def _look_alikes(column: Column, found: list[int]) -> list[int]:
    """Labels that may be the one found, typed otherwise: "NORTH", or now and then "North*"."""
    spelling = text_of(column.cells[found[0]]).casefold()
    within = re.compile(rf"(?<!\w){re.escape(spelling)}(?!\w)").search
    rows = np.bincount(column.codes)
    rare = (2 * rows < rows[found].sum()) & any(map(str.isalpha, spelling))
    labels = (text_of(cell).casefold() for cell in column.cells)
    return [
        code
        for code, label in enumerate(labels)
        if (label == spelling or (rare[code] and within(label))) and code not in found
    ]


def _check_labels_repeat(table: Table, options: ReadOptions) -> None:
    """Merged cells leave a label on the first row of its group alone, and `where` the rest out."""
    for name in options.where or {}:
        codes = table.codes[:, find_column(table, name, "where")]
        labelled = np.flatnonzero(codes)
        each_once = 1 < len(labelled) == len(pd.unique(codes[labelled]))
        if each_once and codes[0] and not codes[1] and 2 * len(labelled) <= len(codes):
            raise CaseFileError(
                f"{quote(name)} is filled on the first row of each group only, as merged cells "
                f"are: see {table.places(np.array([1]))}. Repeat the label on every row."
            )


def _check_lengths(table: Table, data: np.ndarray) -> None:
    """A line with a cell too many has shifted its columns, as a bare 1,234 does."""
    if table.lengths is None or not data.any():
        return
    usual = max(table.header_length, int(table.lengths[data].min()))
    beyond = table.codes[:, table.header_length :].any(axis=1)
    shifted = (table.lengths > usual) & (table.codes[:, usual - 1] > 0)
    # Spare separators do no harm where the last column is filled on every line.
    if table.codes[data, usual - 1].all():
        shifted[:] = False
    if len(rows := np.flatnonzero(data & (beyond | shifted))):
        raise CaseFileError(
            f"There are {table.lengths[rows[0]]} cells on {table.places(rows[:1])}, but "
            f"{table.header_length} on line {table.header_line}, which opens the table. Put quotes "
            f"round a cell that holds the separator, or set {option('separator')} or "
            f"{option('header_line')}."
        )


def _note_short_lines(table: Table, notes: list[str]) -> None:
    if table.lengths is not None:
        usual = min(table.header_length, int(table.lengths.max()))
        if len(rows := np.flatnonzero(table.lengths < usual)):
            notes.append(
                f"There are too few cells on {table.places(rows)}. Took the last ones to be "
                "empty; check that nothing was cut off."
            )


def _explain_untimed(
    table: Table,
    cells: Column,
    value: int,
    chosen: np.ndarray,
    timed: np.ndarray,
    options: ReadOptions,
    notes: list[str],
) -> None:
    """Note each chosen row without a time, and refuse one that holds an observation."""
    rows = np.flatnonzero(chosen & ~timed)
    last = np.flatnonzero(timed).max(initial=-1)
    declared = declared_missing(cells.cells, options) if len(rows) else np.zeros(0, dtype=bool)
    reasons: dict[str, list[int]] = {}
    for row in rows.tolist():
        text, number = text_of(cells[row]), table.cells[table.codes[row, value]]
        undated = not any(letter.isdigit() for letter in text)
        if not is_number(number) and last >= 0:
            reason = "with neither a time nor a number"
        elif declared[cells.codes[row]]:
            reason = "whose time is missing"
        elif _words.is_total(text) or undated and any(map(_words.is_total, table.row(row))):
            reason = "with a total"
        elif undated and row > last >= 0:
            reason = "below the table and without a time"
        else:
            raise CaseFileError(
                f"{quote(text)} on {cells.place(row)} in {quote(cells.name)} is not a valid time "
                f"like the others. Correct it (a date needs its year), set {option('time')} or "
                f"{option('time_format')}, or add it to {option('missing')} to leave the row out."
            )
        reasons.setdefault(reason, []).append(row)
    notes += [f"Left out {table.places(np.array(rows))}, {why}." for why, rows in reasons.items()]
    if not (chosen & timed).any():
        raise CaseFileError(f"None of the rows chosen has a time in {quote(cells.name)}.")


def window_bounds(clock: Clock, options: ReadOptions) -> tuple[float, float]:
    bounds = []
    for name, default in (("since", -np.inf), ("until", np.inf)):
        bound = getattr(options, name)
        if bound is not None and isinstance(bound, datetime.date) != clock.dated:
            kind = "a date as YYYY-MM-DD" if clock.dated else "a number"
            raise CaseFileError(f"{option(name)} must be {kind}, as the times are.")
        bounds.append(default if bound is None else bound.toordinal() if clock.dated else bound)
    return bounds[0], bounds[1]


def _window(times: np.ndarray, clock: Clock, options: ReadOptions) -> np.ndarray:
    """Cut early, so that a fault outside the window stops nobody."""
    since, until = window_bounds(clock, options)
    if not ((times >= since) & (times <= until)).any():
        raise CaseFileError(
            f"No time lies between {option('since')} and {option('until')}: the data run from "
            f"{clock.show(times.min())} to {clock.show(times.max())}."
        )
    if options.cumulative and (times < since).any():
        since = times[times < since].max()  # The first new count needs the total before it.
    return (times >= since) & (times <= until)
