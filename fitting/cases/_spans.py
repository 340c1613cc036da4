"""Rows that give both the first and the last day of what they count."""

from dataclasses import replace

import numpy as np

from fitting.cases import _words
from fitting.cases._errors import CaseFileError, option, quote
from fitting.cases._layout import DATE, column_kind, first_and_last
from fitting.cases._names import find_column
from fitting.cases._options import SINCE_LAST, ReadOptions
from fitting.cases._table import Table
from fitting.cases._times import read_times


def span_columns(table: Table, time: list[int], options: ReadOptions) -> tuple[int, int] | None:
    """The columns of first and of last days, if the times are one of them."""
    if len(time) != 1 or options.cumulative or options.combine == "count":
        return None
    if isinstance(options.covers, str) and options.covers != SINCE_LAST:
        named = find_column(table, options.covers, "covers")
        return (named, time[0]) if column_kind(table, named) == DATE else None
    if options.covers is not None or options.year is not None:
        return None
    said = [k for k, name in enumerate(table.names) if _words.words(name) & _words.ENDS]
    pair = first_and_last(table, [k for k in said if column_kind(table, k) == DATE])
    return pair if pair and time[0] in pair else None


def spans(
    table: Table,
    pair: tuple[int, int],
    rows: np.ndarray,
    ends: np.ndarray,
    options: ReadOptions,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The last day of each of these rows, and how many days it covers."""
    column = table.column(pair[0])
    starts = read_times(column, [*pair], table, replace(options, dated_by=None), [])[0][rows]
    order = np.unique(np.column_stack([ends, starts]), axis=0)
    # Some publishers give the day after the last, on which the next row begins.
    touching = len(order) > 1 and 2 * np.sum(order[1:, 1] == order[:-1, 0]) > len(order) - 1
    ends = ends - bool(touching and (starts < ends).all())
    if (wrong := ~(starts <= ends)).any():
        raise CaseFileError(
            f"{quote(column.name)} on {table.places(rows[wrong][:1])} must be a date that is not "
            f"after the one in {quote(table.names[pair[1]])}. Correct it, or set "
            f"{option('covers')}."
        )
    last = "the day before " * bool(touching)
    notes.append(
        f"Each value covers the days from {quote(column.name)} to {last}"
        f"{quote(table.names[pair[1]])}, and is dated by the last of them."
    )
    if (order[1:, 1] < order[:-1, 0]).any():
        notes.append("Some of those intervals overlap, so their counts share cases.")
    return ends, ends - starts + 1
