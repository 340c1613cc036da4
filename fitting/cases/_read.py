"""From a source to a series."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fitting.cases import _transform
from fitting.cases._combine import combine
from fitting.cases._errors import CaseFileError, option, quote
from fitting.cases._options import ReadOptions
from fitting.cases._select import select, window_bounds
from fitting.cases._series import CaseSeries
from fitting.cases._sources import load_file, load_object
from fitting.cases._table import Table


def read_cases(
    source: Any,
    column: str | None = None,
    *,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> CaseSeries:
    """Read one series of observations, as its publisher saved it.

    What the data do not settle is refused, and all that is done to them is in the series' `notes`.

    Args:
        source: The path of a CSV, TSV or xlsx file; a pandas frame, or a series indexed by time;
            a dictionary of columns; a tuple `(times, values)`; or values alone, timed 1, 2, ...
        column: The column of values, if there are several.
        time: The column of times, if that is not plain.
        where: Keeps the rows in which each named column has the value, or one of a list.
        **options: The other fields of `ReadOptions`.

    Raises:
        CaseFileError: The data are faulty or ambiguous. The message names the cause, the line
            and the option that settles it.
    """
    chosen = ReadOptions._from_keywords({"column": column, "time": time, "where": where, **options})
    notes: list[str] = []
    if not isinstance(source, str | os.PathLike):
        return _series(*load_object(source, chosen, notes), notes)
    try:
        return _series(load_file(source, chosen, notes), chosen, notes)
    except CaseFileError as error:
        raise CaseFileError(f"{os.fsdecode(source)[:300]}: {error}") from error.__cause__


# Values near the largest float may overflow on the way; the result is checked for that.
@np.errstate(over="ignore", invalid="ignore")
def _series(table: Table, options: ReadOptions, notes: list[str]) -> CaseSeries:
    found = select(table, options, notes)
    clock = found.clock
    times, values = combine(found, options, notes)
    within = times >= window_bounds(clock, options)[0]
    if options.since is not None or options.until is not None:
        first, last = clock.show(times[within][0]), clock.show(times[-1])
        notes.append(f"Kept the times from {first} to {last}.")
    interval = _transform.find_interval(times[within] if within.sum() > 1 else times, clock)
    _transform.note_gaps(times[within], values[within], interval, clock, notes)
    if options.cumulative:
        values = _transform.new_counts(times, values, interval, clock, notes)
    times, values = times[within], values[within]
    values = _transform.treat_negatives(times, values, clock, options.negatives, notes)
    if options.weekly and not (clock.dated and interval == 7):
        if not clock.dated or interval != 1:
            raise CaseFileError(f"{option('weekly')} needs dates that are a day apart.")
        times, values = _transform.weekly_sums(times, values, options.week_ends, notes)
        interval = 7.0
    known = ~np.isnan(values)
    if not known.any():
        raise CaseFileError(f"{quote(found.name)} has no values. {' '.join(notes)}".strip())
    if np.isinf(values).any():
        raise CaseFileError(f"The values of {quote(found.name)} are too large to add up.")
    times = _transform.as_dates(times) if clock.dated else times
    # Adding zero turns -0 into 0.
    return CaseSeries(
        found.name, times[known], values[known] + 0.0, interval, tuple(dict.fromkeys(notes))
    )
