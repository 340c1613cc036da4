"""From a source to a series."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fitting.cases._errors import CaseFileError
from fitting.cases._options import ReadOptions
from fitting.cases._series import CaseSeries


def read_cases(
    source: Any,
    column: str | None = None,
    *,
    time: str | tuple[str, ...] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> CaseSeries:
    """Read one series from a path, a pandas frame or series, or a pair `(times, values)`."""
    ReadOptions._from_keywords({"column": column, "time": time, "where": where, **options})
    try:
        if isinstance(source, str | os.PathLike):
            source = pd.read_csv(source)
        elif isinstance(source, pd.Series):
            source = source.reset_index()
        elif isinstance(source, tuple):
            source = {"time": source[0], column or "value": source[1]}
        frame = pd.DataFrame(source)
        for key, value in (where or {}).items():
            frame = frame[frame[key].astype(str) == str(value)]
        column = column or frame.columns[-1]
        frame = frame.dropna(subset=column)
        cells = frame[time or frame.columns[0]]
        if cells.dtype.kind in "iuf":
            times = cells.to_numpy(float)
        else:
            times = pd.to_datetime(cells, format="ISO8601").to_numpy().astype("datetime64[D]")
        order = np.argsort(times)
        interval = float(np.diff(times[order]).astype(float).min())
        return CaseSeries(column, times[order], frame[column].to_numpy(float)[order], interval)
    except (OSError, KeyError, ValueError) as error:
        raise CaseFileError(f"Cannot read the cases: {error}") from error
