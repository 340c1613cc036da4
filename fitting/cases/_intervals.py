"""The interval that each count of a series covers. Lengths are in days, or units of time."""

from dataclasses import replace

import numpy as np

from fitting.cases._series import CaseSeries


def lengths_of(series: CaseSeries) -> np.ndarray:
    """Each count's length. A first of NaN reaches back to the study's start."""
    if series.lengths is not None:
        return series.lengths
    if series.interval is not None:
        return np.full(len(series), float(series.interval))
    if ends_months(series):
        return days_of_month(series.times)
    return np.diff(series.times.astype(float), prepend=np.nan)


def with_lengths(series: CaseSeries, lengths: np.ndarray) -> CaseSeries:
    """The series with these lengths, which it holds only if its times do not imply them."""
    implied = replace(series, lengths=None)
    same = np.allclose(lengths_of(implied), lengths, rtol=1e-12, atol=0, equal_nan=True)
    return implied if same else replace(series, lengths=lengths)


def part_of(series: CaseSeries, kept: np.ndarray, *notes: str) -> CaseSeries:
    """Some of the counts, each with the interval that it had."""
    times, values = series.times[kept], series.values[kept]
    part = replace(series, times=times, values=values, notes=(*series.notes, *notes), lengths=None)
    return with_lengths(part, lengths_of(series)[kept])


def ends_months(series: CaseSeries) -> bool:
    """Whether the reports fall due at the end of each month."""
    if series.interval is not None or series.times.dtype.kind != "M":
        return False
    return bool((days_of_month(series.times + np.timedelta64(1, "D")) == 1).all())


def days_of_month(dates: np.ndarray) -> np.ndarray:
    return (dates - dates.astype("datetime64[M]")).astype(float) + 1


def usual_step(series: CaseSeries) -> float:
    """The time from one report to the next."""
    if series.interval is not None:
        return series.interval
    steps = np.sort(np.diff(series.times.astype(float)))
    return float(steps[len(steps) // 2]) if len(steps) else 1.0


def usual_length(series: CaseSeries) -> float:
    """What a further count would cover."""
    lengths = lengths_of(series)
    return float(lengths[0]) if (lengths == lengths[0]).all() else usual_step(series)


def common_length(series: CaseSeries) -> float | None:
    """The length to which counts of unequal intervals are scaled, to be read side by side.

    None if they can be compared as they are, as those of calendar months can.
    """
    lengths = lengths_of(series)
    if (lengths == lengths[0]).all() or (series.lengths is None and ends_months(series)):
        return None
    return series.interval or min(1.0, usual_step(series))
