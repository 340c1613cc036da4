"""What the reader returns."""

import datetime
from dataclasses import dataclass

import numpy as np

from fitting.cases._errors import CaseFileError


@dataclass(frozen=True, eq=False)
class CaseSeries:
    """One series of observations, oldest first.

    A count covers the reporting interval that ends at its time, so a week or a month is dated by
    its last day. Missing values are left out, never zero.

    Attributes:
        name: The column that the values came from.
        times: Strictly ascending, as `datetime64[D]` or float. Read-only.
        values: One finite float for each time. Read-only.
        interval: The regular step between reports, in days or in the units of `times`. `None`
            where the times keep no regular step, as months do not.
        notes: All that was done to the data, in plain sentences.
        lengths: How long an interval each count covers; a first of NaN reaches back to the study's
            start. If `None`, each covers `interval`, so that a longer step is missing data; or
            without that its month, or else the time since the count before. Read-only.
        periods: Whether the source says that each value stands for such an interval, as a week's
            or a month's does. A rate that is read from the series then holds over it.
        versions: The series as it stood on each date of publication, oldest first.
    """

    name: str
    times: np.ndarray
    values: np.ndarray
    interval: float | None = None
    notes: tuple[str, ...] = ()
    lengths: np.ndarray | None = None
    periods: bool = False
    versions: tuple["Version", ...] = ()

    def __post_init__(self) -> None:
        try:
            dated = np.asarray(self.times).dtype.kind in "MOU"
            times = np.array(self.times, dtype="datetime64[D]" if dated else float)
            values = np.array(self.values, dtype=float)
            lengths = None if self.lengths is None else np.array(self.lengths, dtype=float)
        except (TypeError, ValueError) as error:
            raise CaseFileError(f"A series holds dates or numbers, and numbers: {error}") from None
        if times.ndim != 1 or times.shape != values.shape:
            raise CaseFileError(
                f"A series needs one value for each time, but times has the shape {times.shape} "
                f"and values {values.shape}."
            )
        if not (np.isfinite(times).all() and np.isfinite(values).all()):
            raise CaseFileError("A series holds no missing or infinite entry; use `read_cases`.")
        if (times[1:] <= times[:-1]).any():
            raise CaseFileError("The times of a series must ascend; `read_cases` sorts them.")
        if lengths is not None:
            known = lengths.ravel()[int(np.isnan(lengths.ravel()[:1]).any()) :]
            if lengths.shape != times.shape or not ((known > 0) & (known < np.inf)).all():
                raise CaseFileError("`lengths` needs a positive number for each time of a series.")
            lengths.flags.writeable = False
        times.flags.writeable = values.flags.writeable = False
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "lengths", lengths)
        object.__setattr__(self, "notes", tuple(self.notes))

    def __len__(self) -> int:
        return len(self.times)


@dataclass(frozen=True, eq=False)
class Version:
    """A series as it was known on one day."""

    published: datetime.date | float
    data: CaseSeries
