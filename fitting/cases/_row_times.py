"""The time of each row of a long table, from one column, from several, or from its place."""

import datetime
from dataclasses import replace

import numpy as np

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, count, option, quote
from fitting.cases._layout import TEXT, column_kind, holds_seasons
from fitting.cases._numbers import declared_missing, is_missing, is_number
from fitting.cases._options import ReadOptions
from fitting.cases._table import Column, Table, joint_codes, text_of
from fitting.cases._times import UNIX_EPOCH, Clock, as_dates, read_times
from fitting.cases._years import (
    add_seasons,
    add_years,
    ask_for_year,
    check_no_wrap,
    lacks_year,
)

_LAST_DAY = datetime.date(9000, 1, 1).toordinal()


def row_times(
    table: Table,
    columns: list[int],
    value: int | None,
    chosen: np.ndarray,
    options: ReadOptions,
    notes: list[str],
) -> tuple[np.ndarray, Clock, str]:
    """Each row's time or NaN, what those times mean, and the name that they stand under."""
    if options.first_time is not None:
        return *_by_place(table, chosen, options, notes), ""
    cells, timing = _joined(table, columns), options
    if len(columns) == 2 and holds_seasons(table, columns[0]):
        seasons, periods = map(table.column, columns)
        cells, timing = add_seasons(seasons, periods, options, notes)
    elif options.year is not None:
        others = set(range(len(table.names))) - {*columns, value}
        labels = [table.codes[:, index] for index in others if column_kind(table, index) == TEXT]
        groups = joint_codes(labels) if labels else np.zeros(len(table))
        # Two columns are those of month and day.
        timing = replace(options, time_format="mdy") if len(columns) == 2 else options
        cells, timing = add_years(cells, np.flatnonzero(chosen), groups, timing, notes)
    times, clock = read_times(cells, columns, table, timing, notes)
    timed = ~np.isnan(times)
    check_lengths(table, timed)
    _explain_untimed(table, cells, value, chosen, timed, options, notes)
    if not clock.dated and options.time_format is None and options.combine != "count":
        check_no_wrap(cells, np.flatnonzero(chosen & timed), times[chosen & timed])
    return times, clock, cells.name


def _by_place(
    table: Table, chosen: np.ndarray, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, Clock]:
    """Times for the rows of a table that has none: `first_time`, and a `time_step` for each."""
    totals = np.fromiter(map(_words.is_total, table.cells), bool)[table.codes].any(axis=1)
    filled = np.fromiter((is_number(c) or is_missing(c) for c in table.cells), bool)
    data = (filled[table.codes] & (table.codes > 0)).any(axis=1) & ~totals
    data[: np.flatnonzero(data).max(initial=0)] = ~totals[: np.flatnonzero(data).max(initial=0)]
    check_lengths(table, data)
    if (chosen & ~data).any():
        notes.append(f"Left out {table.places(np.flatnonzero(chosen & ~data))}: a total or a note.")
    rows = np.flatnonzero(chosen & data)
    if not len(rows):
        raise CaseFileError("The rows chosen hold no numbers.")
    if not any(map(is_number, table.row(rows[0]))):
        raise CaseFileError(
            f"There is no number on {table.places(rows[:1])}, which may hold units or missing "
            f"values. Remove it, and give the time of the first numbers as {option('first_time')}."
        )
    skips = np.diff(table.lines[data])
    if len(skips) and not options.where and skips.max() > skips.min():
        place = table.places(np.flatnonzero(data)[1:][skips > skips.min()][:1])
        raise CaseFileError(
            f"There is an empty {table.unit} before {place}, and without times it may or may not "
            "stand for a missing value. Write NA there, or remove it."
        )
    first, step = options.first_time, options.time_step or 1.0
    clock = Clock(dated=isinstance(first, datetime.date))
    days = {"day": 1.0, "week": 7.0}.get(step, step) if isinstance(step, str) else step
    start = first.toordinal() if isinstance(first, datetime.date) else first or 0.0
    places, times = np.arange(len(rows)), np.full(len(table), np.nan)
    if not isinstance(days, str) and not (clock.dated and days % 1):
        times[rows] = start + days * places
    elif isinstance(first, datetime.date) and days == "month":
        months = as_dates(np.array(start)).astype("datetime64[M]").astype(int) + places + 1
        times[rows] = months.astype("datetime64[M]").astype("datetime64[D]").astype(int)
        times, clock = times + UNIX_EPOCH - 1, Clock(dated=True, period="month")
    else:
        raise CaseFileError(
            f"{option('time_step')} must be whole days after a date, and a number after a number."
        )
    if clock.dated and not times[rows[-1]] < _LAST_DAY:
        raise CaseFileError(f"{option('time_step')} takes the last row past the year 9000.")
    first_shown, last_shown = map(clock.show, times[rows[[0, -1]]])
    notes.append(f"Timed the rows by their places, from {first_shown} to {last_shown}.")
    return times, clock


def _joined(table: Table, columns: list[int]) -> Column:
    """The column of times, with a year, month and day, or a year and week, joined by dashes."""
    if len(columns) == 1:
        return table.column(columns[0])
    codes = joint_codes([table.codes[:, index] for index in columns])
    first = np.unique(codes, return_index=True)[1]
    parts = table.cells[table.codes[first][:, columns]]
    cells = ["-".join(text_of(part).removesuffix(".0") for part in row) for row in parts]
    name = " ".join(table.names[index] for index in columns)
    return Column(name, np.array(cells, dtype=object), codes, table.lines, table.unit)


def check_lengths(table: Table, data: np.ndarray) -> None:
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


def _explain_untimed(
    table: Table,
    cells: Column,
    value: int | None,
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
        text = text_of(cells[row])
        undated = not any(letter.isdigit() for letter in text)
        vague = undated or (row > last >= 0 and is_number(text))
        # A footnote of a line list has no number to miss, but stands alone on its row.
        alone = value is None and 1 == np.count_nonzero(table.codes[row]) < len(table.names)
        if value is not None and not is_number(table.cells[table.codes[row, value]]) and last >= 0:
            reason = "with neither a time nor a number"
        elif declared[cells.codes[row]]:
            reason = "whose time is missing"
        elif _words.is_total(text) or vague and any(map(_words.is_total, table.row(row))):
            reason = "with a total"
        elif value is None and is_missing(cells[row]) and row < last:
            reason = "whose time is missing"
        elif (undated or (alone and len(text.split()) > 3)) and row > last >= 0:
            reason = "below the table and without a time"
        elif options.year is None and last < 0 and lacks_year(cells[row]):
            raise ask_for_year(f"{quote(text)} on {cells.place(row)} in {quote(cells.name)}")
        else:
            raise CaseFileError(
                f"{quote(text)} on {cells.place(row)} in {quote(cells.name)} is not a valid time "
                f"like the others. Correct it (a date needs its year), set {option('time')} or "
                f"{option('time_format')}, or add it to {option('missing')} to leave the row out."
            )
        reasons.setdefault(reason, []).append(row)
    notes += [f"Left out {table.places(np.array(rows))}, {why}." for why, rows in reasons.items()]
    if value is None and (uncounted := len(reasons.get("whose time is missing", ()))):
        notes.append(f"So the counts lack {count(uncounted, 'row')}.")
    if not (chosen & timed).any():
        raise CaseFileError(f"None of the rows chosen has a time in {quote(cells.name)}.")
