"""From a source to a series."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.cases import _counts, _transform
from fitting.cases._calendar import as_long
from fitting.cases._combine import combine
from fitting.cases._errors import CaseFileError, option, quote
from fitting.cases._header import find_header
from fitting.cases._intervals import with_lengths
from fitting.cases._names import find_column
from fitting.cases._options import ReadOptions
from fitting.cases._select import select, window_bounds
from fitting.cases._series import CaseSeries, Version
from fitting.cases._sources import load_file, load_object
from fitting.cases._table import Table
from fitting.cases._times import as_dates, read_times
from fitting.cases._where import chosen_rows

MAX_VERSIONS = 2_000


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
        source: The path of a CSV, TSV or xlsx file, which may be packed with gzip or zip; a pandas
            frame, or a series indexed by time; a dictionary of columns; a tuple
            `(times, values)`; or values alone, timed 1, 2, ...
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
        return _with_versions(*load_object(source, chosen, notes), notes)
    try:
        return _with_versions(load_file(source, chosen, notes, find_header), chosen, notes)
    except CaseFileError as error:
        name = os.fsdecode(source)[:300]
        shown = name if name.isprintable() else repr(name)
        raise CaseFileError(f"{shown}: {error}") from error.__cause__


def _with_versions(table: Table, options: ReadOptions, notes: list[str]) -> CaseSeries:
    if options.versions is None:
        return _series(table, options, notes)
    index, each = find_column(table, options.versions, "versions"), list[Version]()
    dates, clock = read_times(
        table.column(index), [index], table, replace(options, time_format=None), []
    )[:2]
    chosen = chosen_rows(table, options, [])
    if (undated := np.flatnonzero(np.isnan(dates) & chosen)).size:
        raise CaseFileError(
            f"{quote(table.names[index])} has no date on {table.places(undated[:1])}."
        )
    days = np.unique(dates[chosen])
    if len(days) > MAX_VERSIONS:
        raise CaseFileError(
            f"{option('versions')} takes at most {MAX_VERSIONS:,}, got {len(days):,}."
        )
    for day in days[::-1]:
        rows = np.flatnonzero(dates <= day)
        own = replace(options, versions=None, combine="latest")
        try:
            series = _series(table.take(rows), own, list(notes))
        except CaseFileError:
            # An early version may hold too little to read, as before `since`.
            if not each:
                raise
            break
        published = as_dates(day[None])[0].item() if clock.dated else float(day)
        each.append(Version(published, series))
    bare = [replace(x, data=replace(x.data, notes=())) for x in reversed(each)]
    return replace(each[0].data, versions=tuple(bare))


# Values near the largest float may overflow on the way; the result is checked for that.
@np.errstate(over="ignore", invalid="ignore")
def _series(table: Table, options: ReadOptions, notes: list[str]) -> CaseSeries:
    table, options = as_long(table, options, notes)
    found = select(table, options, notes)
    clock = found.clock
    counting = options.combine == "count"
    times, values = _counts.count_rows(found, notes) if counting else combine(found, options, notes)
    filled = options.absent == "zero" and not counting and found.lengths is None
    if filled:
        times, values = _counts.with_absent_times(found, times, values, notes)
    elif options.absent == "zero" and not counting:
        notes.append("The rows give their own intervals, so none was added between them.")
    since, until = window_bounds(clock, options)
    within = (times >= since) & (times <= until)
    if options.since is not None or options.until is not None:
        first, last = map(clock.show, times[within][[0, -1]])
        notes.append(f"Kept the times from {first} to {last}.")
    interval = _transform.find_interval(times[within] if within.sum() > 1 else times, clock)
    interval = 1.0 if counting and not clock.period else interval
    stated = options.covers is not None or found.lengths is not None
    _counts.note_gaps(times[within], values[within], interval, clock, options, stated, notes)
    lengths = _counts.count_lengths(found, times, values, interval, options)
    if options.cumulative:
        values = _counts.new_counts(times, values, clock, notes)
    times, values, lengths = times[within], values[within], lengths[within]
    values = _transform.treat_negatives(times, values, clock, options.negatives, notes)
    if not (known := ~np.isnan(values)).any():
        raise CaseFileError(f"{quote(found.name)} has no values. {' '.join(notes)}".strip())
    times, values, lengths = times[known], values[known], lengths[known]
    if options.weekly and not (clock.dated and interval == 7):
        if not clock.dated or not (lengths <= 7).any():
            raise CaseFileError(
                f"{option('weekly')} needs dates that are a day apart, or at most a week."
            )
        times, values, lengths = _counts.weekly_sums(
            times, values, lengths, options.week_ends, notes
        )
        interval = 7.0
    if not np.isfinite(values).all():
        raise CaseFileError(f"The values of {quote(found.name)} are too large to add up.")
    dates = as_dates(times) if clock.dated else times
    # Adding zero turns -0 into 0.
    stated |= options.weekly
    periods = stated or (clock.period is not None and clock.stated)
    series = CaseSeries(found.name, dates, values + 0.0, interval, periods=periods)
    series = with_lengths(series, lengths)
    if series.lengths is not None and (options.cumulative or stated):
        _counts.note_lengths(times, lengths, interval, clock, notes)
    return replace(series, notes=tuple(dict.fromkeys(notes)))
