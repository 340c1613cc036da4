"""The peaks and final values of many scenarios."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import fracjax
from fitting._prediction.ensemble import solve_rows
from fitting._scenarios.run import Run

SUMMARIES = ("peak", "peak_time", "final")


def peak_times(run: Run, times: np.ndarray) -> np.ndarray:
    """The outputs that peaks need. The default method finds them between any."""
    return times[-1:] if run.plan.method in (None, "radau") else times


def first_failures(regions: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each member's `status` and `t_reached` in the first region where it failed, if it did."""
    codes = np.array([each.status for each in regions])
    first = np.argmax(codes != 0, axis=0), np.arange(codes.shape[1])
    return codes[first], np.array([each.t_reached for each in regions])[first]


def summarize_rows(
    run: Run,
    places: list[int],
    rows: np.ndarray,
    times: np.ndarray,
    report: Callable[[float], None] = lambda share: None,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's status, and its `SUMMARIES` by region and by column, which are NaN if it failed.

    `report` is told the share that is done.
    """
    values = run.with_rows(places, rows)
    regions = [
        solve_rows(
            fracjax.summarize_batch,
            run.plan,
            region,
            values,
            places,
            times,
            quantiles=(),
            progress=lambda done, total, k=k: report((k + done / total) / len(run.regions)),
            **options,
        )
        for k, region in enumerate(run.regions.values())
    ]
    status, _ = first_failures(regions)
    found = np.array([[getattr(each, name) for name in SUMMARIES] for each in regions], float)
    found = found.transpose(2, 0, 3, 1)
    found[status != 0] = np.nan
    return status, found
