"""A table of years by months or weeks, either way round, as a long one."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fitting.cases import _words
from fitting.cases._dates import date_readings, with_year
from fitting.cases._errors import CaseFileError, option, quote
from fitting.cases._names import matches
from fitting.cases._numbers import is_number
from fitting.cases._options import ReadOptions
from fitting.cases._row_times import check_lengths
from fitting.cases._table import Cell, Table, check_size, fold, text_of
from fitting.cases._years import FULL_YEAR, period_named, weeks_or_months


def _year(cell: Cell) -> int | None:
    digits = re.fullmatch(r"([12]\d{3})(?:[.,]0+)?\*?", text_of(cell))
    return int(digits[1]) if digits else None


def _period(cell: Cell, numbers: str | None) -> str | None:
    """Whether a cell names a week or a month. `numbers` is what a bare number stands for."""
    if text_of(cell).isdigit():
        return numbers if len(text_of(cell)) <= 2 else None
    readings = {} if date_readings(cell) else date_readings(with_year(cell, FULL_YEAR)) or {}
    return "month" if "month" in readings else "week" if "iso_week" in readings else None


def _layout(table: Table) -> tuple[int, list[int], str] | None:
    """The column with one part of the time, those that the other part heads, and the period."""
    counted = [int(name) for name in table.names if name.isdigit() and len(name) <= 2]
    numbers = {12: "month", 52: "week", 53: "week"}.get(len(counted))
    numbers = numbers if counted == [*range(1, len(counted) + 1)] else None
    periods = {k: found for k, name in enumerate(table.names) if (found := _period(name, numbers))}
    years = [k for k, name in enumerate(table.names) if _year(name)]
    for index, name in enumerate(table.names):
        if index in periods or index in years or max(len(periods), len(years)) < 2:
            continue
        cells = table.cells[table.codes[:200, index]]
        if len(periods) > 1 and _words.words(name) & _words.YEAR and any(map(_year, cells)):
            return (
                (index, [*periods], min(periods.values()))
                if len({*periods.values()}) == 1
                else None
            )
        down = [_period(cell, period_named(name)) for cell in cells] if len(years) > 1 else []
        if 2 * sum(map(bool, down)) > len(cells):
            return index, years, min(filter(None, down))
    return None


def as_long(table: Table, options: ReadOptions, notes: list[str]) -> tuple[Table, ReadOptions]:
    """Other tables are as they were, and so is one of which the options choose a single column."""
    single = options.column is not None and matches(options.column, np.array(table.names, object))
    if single or options.time or options.year or options.first_time or options.combine == "count":
        return table, options
    if (layout := _layout(table)) is None:
        return table, options
    index, columns, period = layout
    across = _year(table.names[columns[0]]) is not None
    parts = table.cells[table.codes[:, index]]
    timed = np.array([bool(_period(x, period) if across else _year(x)) for x in parts])
    check_lengths(table, timed)
    for row in np.flatnonzero(~timed):
        cells = table.row(row)
        if any(is_number(cells[k]) for k in columns) and not any(map(_words.is_total, cells)):
            raise CaseFileError(
                f"{quote(text_of(parts[row]))} on {table.places(np.array([row]))} is not a "
                f"{period if across else 'year'}. Correct it, or choose one {option('column')}."
            )
    if not timed.all():
        notes.append(f"Left out {table.places(np.flatnonzero(~timed))}: a total or a note.")
    table, heads = table.take(timed), [table.names[k] for k in columns]
    others = set(range(len(table.names))) - {*columns}
    labels = sorted(k for k in others if not _words.is_total(table.names[k]))
    check_size(len(table) * len(columns), len(labels) + 2)
    pairs = ((x, head) if across else (head, x) for x in parts[timed] for head in heads)
    times, distinct = pd.factorize(
        np.array([with_year(x, _year(y) or 0) for x, y in pairs], object)
    )
    rows = np.repeat(np.arange(len(table)), len(columns))
    codes = [
        table.codes[rows][:, labels],
        len(table.cells) + times,
        table.codes[:, columns].ravel(),
    ]
    name = options.column or "value"
    names = [*(table.names[k] for k in labels), time := f"{period} of the year", name]
    notes.append(f"Took the times from {quote(table.names[index])} and the header.")
    naming = " ".join(map(fold, [table.names[index], *heads[:1]]))
    options = weeks_or_months(period, replace(options, column=name, time=time), naming, notes)
    every, lines = np.append(table.cells, distinct), table.lines[rows]
    return Table(
        every, np.column_stack(codes), lines, table.unit, names, epoch=table.epoch
    ), options
