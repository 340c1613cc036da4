"""Time and peak memory of the case reader, up to a million rows."""

import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks._measure import timed
from benchmarks._script import Run, duration, megabytes, run_script, table
from fitting.cases import read_cases

DAYS = 1000
TARGET_SECONDS = 10


def write_regions(path: Path, rows: int, **csv_options: Any) -> pd.DataFrame:
    """An agency's long file: eight columns, and a row for each day and region."""
    random = np.random.default_rng(0)
    region = np.arange(rows) // DAYS
    frame = pd.DataFrame(
        {
            "date": np.datetime64("2020-01-01") + (np.arange(rows) % DAYS).astype("timedelta64[D]"),
            "country": "Österreich",
            "region": [f"Region {number}" for number in region],
            "code": region,
            "cases": random.poisson(300, rows),
            "deaths": random.poisson(3, rows),
            "tests": random.poisson(30_000, rows),
            "rate": random.gamma(2, 50, rows).round(2),
        }
    )
    frame.to_csv(path, index=False, **csv_options)
    return frame


def one_region(path: Path, rows: int) -> tuple[dict[str, Any], float]:
    frame = write_regions(path, rows)
    return {"where": {"region": "Region 1"}}, frame["cases"][frame["code"] == 1].sum()


def summed_regions(path: Path, rows: int) -> tuple[dict[str, Any], float]:
    local = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "encoding": "cp1252"}
    return {"combine": "sum"}, write_regions(path, rows, **local)["cases"].sum()


def distinct_cells(path: Path, rows: int) -> tuple[dict[str, Any], float]:
    """The worst case for a reader that parses each distinct cell once."""
    values = np.random.default_rng(0).gamma(2, 50, rows)
    pd.DataFrame({"t": np.arange(rows) / 4, "cases": values}).to_csv(path, index=False)
    return {}, values.sum()


def reading(run: Run) -> str:
    sizes = (5_000, 10_000) if run.quick else (250_000, 500_000, 1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            _measure(write, Path(folder) / "cases.csv", size)
            for write in (one_region, summed_regions, distinct_cells)
            for size in sizes
        ]
    header = ["File", "Rows", "Size", "Time", "Time a row", "Peak memory", "Bytes a row"]
    target = f"Target: a million rows in {TARGET_SECONDS} s, at a steady cost for each row."
    return f"{table(header, rows)}\n\n{target} Memory is what the reader allocates."


def _measure(write: Callable[..., Any], path: Path, rows: int) -> list[str]:
    options, total = write(path, rows)
    series, seconds = timed(lambda: read_cases(path, "cases", **options))
    np.testing.assert_allclose(series.values.sum(), total, rtol=1e-12)
    # Tracing slows the reader, so memory is measured in a run of its own.
    tracemalloc.start()
    read_cases(path, "cases", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    file = [write.__name__.replace("_", " "), f"{rows:,}", megabytes(path.stat().st_size)]
    cost = [duration(seconds), duration(seconds / rows), megabytes(peak), f"{peak / rows:.0f}"]
    return file + cost


if __name__ == "__main__":
    run_script("case_reader", __doc__, {"reading": reading})
