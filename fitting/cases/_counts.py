"""Counts and the intervals that they cover: from rows, from running totals, and by the week."""

import numpy as np

from fitting.cases._errors import CaseFileError, count, listing, option, quote
from fitting.cases._options import SINCE_LAST, WEEKDAYS, ReadOptions
from fitting.cases._select import Observations
from fitting.cases._table import MAX_ROWS
from fitting.cases._times import UNIX_EPOCH, Clock, as_dates
from fitting.cases._transform import find_interval, listed_times, months_of, skipped_steps

# A line list that is silent for this many steps may hold a mistyped date.
_LONG_SILENCE = 90


def count_rows(found: Observations, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows at each time, from the first to the last, with 0 for the times that have none."""
    times, clock = found.times, found.clock
    if (times % 1).any() or np.ptp(times) > MAX_ROWS:
        raise CaseFileError(
            f"{option('combine', 'count')} needs dates, or whole numbers within {MAX_ROWS:,} of "
            f"each other, in {quote(found.time_name)}."
        )
    every = _every_time(times, clock, 7 if clock.period == "week" else 1)
    times, counts = every, np.bincount(np.searchsorted(every, times), minlength=len(every))
    notes.append(f"Counted {count(len(found.times), 'row')}, with 0 for the times that have none.")
    seen = np.flatnonzero(counts)
    if len(seen) > 1 and (silences := np.diff(seen)).max() > _LONG_SILENCE:
        ends = times[seen[silences.argmax() :][:2]]
        notes.append(f"There is no row between {listed_times(ends, clock)}. Check those two.")
    return times, counts.astype(float)


def _every_time(times: np.ndarray, clock: Clock, step: float) -> np.ndarray:
    """From the first of these to the last."""
    if clock.period != "month":
        return times.min() + step * np.arange(round(np.ptp(times) / step) + 1)
    months = months_of(times)
    following = np.arange(months.min() + 1, months.max() + 2).astype("datetime64[M]")
    return following.astype("datetime64[D]").astype(float) + UNIX_EPOCH - 1


def with_absent_times(
    found: Observations, times: np.ndarray, values: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """With 0 at each step that has no row. Rows beyond `since` and `until` count as ends."""
    clock, beyond = found.clock, np.array([found.previous, found.following])
    known = np.union1d(times, beyond[~np.isnan(beyond)])
    step: float | None = 1.0
    if (known % 1).any():
        step = find_interval(known, clock)
    elif len(known) > 1:
        # A few sparse rows may be an even number of days apart by chance.
        common = int(np.gcd.reduce(np.diff(known).astype(np.int64)))
        step = (
            7
            if common % 7 == 0
            else common
            if find_interval(known, clock) and not clock.dated
            else 1
        )
    if step is None or np.ptp(known) > MAX_ROWS * step:
        raise CaseFileError(f"{option('absent', 'zero')} needs times that keep a regular step.")
    every = _every_time(known, clock, step)
    places = np.searchsorted(every, times - step / 2)
    filled = np.zeros(len(every))
    every[places], filled[places] = times, values
    unit = "month" if clock.period == "month" else f"step of {step:g}" + " days" * clock.dated
    notes.append(
        "Took empty cells and dashes for 0, and so too each "
        f"{unit.replace('step of 1 days', 'day')} without a row, between the first and the last."
    )
    return every, filled


def note_gaps(
    times: np.ndarray,
    values: np.ndarray,
    interval: float | None,
    clock: Clock,
    options: ReadOptions,
    stated: bool,
    notes: list[str],
) -> None:
    """`stated` is whether each count's interval is given."""
    if (missing := np.isnan(values)).any():
        when = listed_times(times[missing], clock)
        notes.append(f"Left out {count(missing.sum(), 'missing value')}, at {when}.")
    if options.cumulative or stated:
        return
    if (skipped := skipped_steps(times, interval, clock)).any():
        notes.append(
            f"There is no row for {count(int(skipped.sum()), 'reporting interval')}, after "
            f"{listed_times(times[:-1][skipped > 0], clock)}: missing, not zero. If the next count "
            f"takes in such a gap, set {option('covers', SINCE_LAST)}. If it had no cases, set "
            f"{option('absent', 'zero')}."
        )
    if interval is None and len(times) > 1 and clock.period is None:
        notes.append(
            "The times keep no regular interval. A count covers the time since the row before, or "
            f"else since a study's start, unless {option('covers')} is set."
        )


def count_lengths(
    found: Observations,
    times: np.ndarray,
    values: np.ndarray,
    interval: float | None,
    options: ReadOptions,
) -> np.ndarray:
    """How long an interval the count at each time covers; NaN if it is the first and unknown."""
    if isinstance(options.covers, float):
        return np.full(len(times), options.covers)
    if found.lengths is not None:
        return _stated_lengths(found, found.lengths, values)
    lengths = np.diff(times, prepend=found.previous)
    usual = np.full(len(times), interval or np.nan)
    if found.clock.period == "month":
        # The month that ends with a date is as long as the calendar month that it mostly lies in.
        months = as_dates(times - 15).astype("datetime64[M]")
        usual = (months + np.timedelta64(1, "M") - months.astype("datetime64[D]")).astype(float)
    if not options.cumulative and options.covers != SINCE_LAST:
        return np.where(np.isnan(usual), lengths, usual)
    known = ~np.isnan(values)
    lengths[known] = np.diff(times[known], prepend=found.previous)
    if interval is not None and not found.clock.dated:
        lengths = np.maximum(np.round(lengths / interval), 1) * interval
    return np.where(np.isnan(lengths), usual, lengths)


def _stated_lengths(found: Observations, stated: np.ndarray, values: np.ndarray) -> np.ndarray:
    times, first, slots = np.unique(found.times, return_index=True, return_inverse=True)
    lengths = stated[first]
    wrong = ~(lengths > 0) & ~np.isnan(values)
    wrong[0] &= not np.isnan(lengths[0])
    wrong[slots[(stated != lengths[slots]) & ~np.isnan(stated)]] = True
    if wrong.any():
        raise CaseFileError(
            f"The column that {option('covers')} names needs one positive number at "
            f"{listed_times(times[wrong], found.clock)}."
        )
    return lengths


def new_counts(times: np.ndarray, totals: np.ndarray, clock: Clock, notes: list[str]) -> np.ndarray:
    """The rise of each running total over the last one known, so that no rise is lost."""
    known, counts = ~np.isnan(totals), np.full(len(totals), np.nan)
    counts[known] = np.diff(totals[known], prepend=np.nan)
    notes.append(
        "Turned running totals into new counts. The first total, at "
        f"{clock.show(times[np.argmax(known)])}, has none before it and gives no count."
    )
    return counts


def note_lengths(
    times: np.ndarray, lengths: np.ndarray, interval: float | None, clock: Clock, notes: list[str]
) -> None:
    """Say which counts cover more or less than the rest do."""
    known = lengths[~np.isnan(lengths)]
    if not len(known) or not np.ptp(known):
        return
    unit = "days" if clock.dated else "units of time"
    if interval is None:
        notes.append(
            f"Each count has its own interval, of {known.min():g} to {known.max():g} {unit}."
        )
        return
    odd = np.flatnonzero((lengths != interval) & ~np.isnan(lengths))
    shown = [f"{lengths[index]:g} at {clock.show(times[index])}" for index in odd[:6]]
    usual = f"{interval:g} {unit}" if interval != 1 else f"one {unit.replace('s', '', 1)}"
    notes.append(f"Some counts cover other than {usual}: {listing(shown, total=len(odd))}.")


def weekly_sums(
    times: np.ndarray, values: np.ndarray, lengths: np.ndarray, last_day: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, sums and lengths of the weeks that the counts cover without a gap.

    No count is split. Where one runs across a week's end, as Monday's does in totals that are
    reported on weekdays only, that week ends with its last report.
    """
    # Day 1 of the ordinals is a Monday.
    closes, weeks = np.unique(
        times + (WEEKDAYS.index(last_day) + 1 - times) % 7, return_inverse=True
    )
    first = np.searchsorted(weeks, np.arange(len(closes)))
    last = np.append(first[1:], len(times)) - 1
    begins, ends = (times - lengths)[first], times[last]
    joined = np.append(times[1:] - lengths[1:] == times[:-1], False)
    unbroken = np.bincount(weeks, ~joined) - ~joined[last] == 0
    closed = (ends == closes) | joined[last] | (ends - begins >= 7)
    whole = unbroken & closed & (begins <= closes - 7)
    if not whole.any():
        raise CaseFileError(f"No week has all seven days, which {option('weekly')} needs.")
    if (ends == closes)[whole].all():
        notes.append(
            f"Summed the days into weeks, each dated by the {last_day.title()} that ends it."
        )
    else:
        notes.append(
            "Summed the counts into weeks. Each ends with its last report up to "
            f"{last_day.title()}, and is dated by it."
        )
    if not whole.all():
        notes.append(
            f"Left out {count((~whole).sum(), 'week')} with fewer than seven days of counts, "
            f"ending {listed_times(closes[~whole], Clock(dated=True))}."
        )
    return ends[whole], np.bincount(weeks, values)[whole], (ends - begins)[whole]
