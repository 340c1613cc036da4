"""The model's clock: days since `start` if that is a date, and otherwise the data's own numbers."""

import datetime
from typing import Any

import numpy as np


def origin(start: datetime.date | float) -> float:
    """The clock's reading at `start`."""
    return 0.0 if isinstance(start, datetime.date) else float(start)


def to_clock(start: datetime.date | float, times: Any) -> np.ndarray:
    """Dates or numbers as readings of the clock. Dates need a dated `start`."""
    times = np.asarray(times)
    if times.dtype.kind not in "MO":
        return times.astype(float)
    if not isinstance(start, datetime.date):
        raise ValueError("Dates need a study whose `start` is a date.")
    return (times.astype("datetime64[D]") - np.datetime64(start, "D")).astype(float)


def to_dates(start: datetime.date | float, times: Any) -> np.ndarray:
    """Readings of the clock as `datetime64[s]`; unchanged if `start` is a number."""
    times = np.asarray(times, dtype=float)
    if not isinstance(start, datetime.date):
        return times
    return np.datetime64(start, "s") + np.round(times * 86400).astype("timedelta64[s]")
