"""A stream's reports on the model's clock: when they fall due, and what each one covers."""

import dataclasses
import datetime
from typing import Any

import numpy as np

from fitting._base.clock import origin, to_clock, to_dates
from fitting._base.errors import InputError
from fitting._base.words import counted
from fitting._studies.data import Observation, StudyData
from fitting.cases import CaseSeries
from fitting.cases._intervals import (
    days_of_month,
    ends_months,
    lengths_of,
    part_of,
    usual_length,
    usual_step,
)

MAX_DUE = 5_000
#: Times that differ by this share of a step are one time, as when a file gives 1/7 to six digits.
ROUNDING = 1e-4


def lengths_at(start: datetime.date | float, data: CaseSeries, times: Any) -> np.ndarray:
    """What a count at each of these times covers: a datum's own interval, or else the usual one.

    NaN stands for all the time since the start.
    """
    times, known = np.atleast_1d(to_clock(start, times)), to_clock(start, data.times)
    usual: Any = usual_length(data)
    if ends_months(data):
        usual = days_of_month(to_dates(start, np.round(times)).astype("datetime64[D]"))
    nearest = np.minimum(np.searchsorted(known, times), len(known) - 1)
    return np.where(known[nearest] == times, lengths_of(data)[nearest], usual)


def due_times(
    start: datetime.date | float, observation: Observation, since: float, end: float
) -> np.ndarray:
    """The stream's own times after `since`, then those at which its next reports fall due."""
    data = observation.data
    known, step = to_clock(start, data.times), usual_step(data)
    count = (end - known[-1]) / step + ROUNDING
    if count > MAX_DUE:
        raise InputError(f"horizon: would give {observation.label} over {MAX_DUE:,} times.")
    ahead = step * np.arange(1, int(count) + 1)
    if data.times.dtype.kind != "M":
        return np.concatenate([data.times[known > since], known[-1] + ahead])
    due = data.times[-1] + ahead.astype("timedelta64[D]")
    if ends_months(data):
        months = np.arange(2, (end - known[-1]) // 28 + 2, dtype=int)
        following = data.times[-1].astype("datetime64[M]") + months.astype("timedelta64[M]")
        due = following.astype("datetime64[D]") - np.timedelta64(1, "D")
    return np.concatenate([data.times[known > since], due[to_clock(start, due) <= end]])


def last_time(study: StudyData) -> float:
    """The clock's reading at the last datum of any stream."""
    return max(float(to_clock(study.start, each.data.times[-1])) for each in study.observations)


def latest_start(start: datetime.date | float, observation: Observation) -> float:
    """The latest that an outbreak can begin and still explain this stream."""
    data = observation.data
    times = to_clock(start, data.times)
    if observation.incidence is None:
        return float(times[0])
    first = int(np.argmax(data.values != 0))
    # The first cases need some time in which to arise.
    return float(times[first] - 0.01 * np.fmin(lengths_of(data)[first], usual_length(data)))


def begins_too_early(start: datetime.date | float, data: CaseSeries) -> bool:
    """Whether the first count covers time before the start."""
    elapsed = float(to_clock(start, data.times[0])) - origin(start)
    return elapsed <= 0 or bool(elapsed < lengths_of(data)[0] * (1 - ROUNDING))


def with_usable_counts(study: StudyData, observation: Observation) -> Observation:
    """The stream without those longer counts, across gaps, that it cannot set against the model."""
    data = observation.data
    if data.lengths is None or len(data) < 2:
        return observation
    kept, note = np.ones(len(data), dtype=bool), ""
    if observation.incidence is None:
        if data.interval is not None and (usual := data.lengths == usual_length(data)).any():
            kept = usual
            note = (
                f"Left out {counted(int((~kept).sum()), 'count')} of another length than the rest, "
                "since a `level` covers no interval. `incidence` would keep them."
            )
    elif study.fitted_start is None and begins_too_early(study.start, data):
        elapsed = float(to_clock(study.start, data.times[0])) - origin(study.start)
        kept[0] = elapsed <= 0 or elapsed < (data.interval or 0)
        note = f"Left out the count at {data.times[0]}, which covers time before the study's start."
    if kept.all():
        return observation
    return dataclasses.replace(observation, data=part_of(data, kept, note))


def reporting_days(start: datetime.date, observation: Observation) -> list[int]:
    """For each weekday from Monday, the one whose report holds its cases.

    A day that is always counted with a later one, as a weekend is with Monday, is told apart from
    it by nothing in the data.
    """
    days = list(range(7))
    if observation.incidence is not None:
        ends = start.weekday() + np.ceil(to_clock(start, observation.data.times)).astype(int)
        reported = set((ends % 7).tolist())
        for end, length in zip(ends.tolist(), lengths_of(observation.data), strict=True):
            for back in range(1, min(int(length), 7)):
                if (day := (end - back) % 7) not in reported:
                    days[day] = min(reported, key=lambda later: (later - day) % 7)
    return days


def completeness(start: datetime.date | float, observation: Observation, times: Any) -> np.ndarray:
    """The share reported so far of a value at each time: 1, but for the last of the data."""
    times, shares = np.atleast_1d(to_clock(start, times)), np.ones(np.size(times))
    known = to_clock(start, observation.data.times)[::-1]
    for time, share in zip(known, observation.complete, strict=False):
        shares[times == time] = share
    return shares
