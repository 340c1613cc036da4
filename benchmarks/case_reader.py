"""Time and peak memory of the case reader, up to a million rows.

python -m benchmarks.case_reader [--quick]
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fitting.cases import read_cases

DAYS = 1000
TARGET_SECONDS = 10


def write_regions(path: Path, rows: int, **csv_options: Any) -> pd.DataFrame:
    """An agency's long file: eight columns, and a row for each day and region."""
    random = np.random.default_rng(0)
    region = np.arange(rows) // DAYS
    frame = pd.DataFrame(
        {
            "date": np.datetime64("2020-01-01") + np.arange(rows) % DAYS,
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small files, as a smoke test")
    sizes = (5_000, 10_000) if parser.parse_args().quick else (250_000, 500_000, 1_000_000)
    print("| File | Rows | MB | Seconds | µs a row | Peak MB | Peak bytes a row |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.csv"
        for write in (one_region, summed_regions, distinct_cells):
            for rows in sizes:
                options, total = write(path, rows)
                start = time.perf_counter()
                series = read_cases(path, "cases", **options)
                seconds = time.perf_counter() - start
                np.testing.assert_allclose(series.values.sum(), total, rtol=1e-12)
                # Tracing slows the reader, so memory is measured in a run of its own.
                tracemalloc.start()
                read_cases(path, "cases", **options)
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                print(
                    f"| {write.__name__.replace('_', ' ')} | {rows:,} "
                    f"| {path.stat().st_size / 1e6:.1f} | {seconds:.2f} "
                    f"| {1e6 * seconds / rows:.1f} | {peak / 1e6:.0f} | {peak / rows:.0f} |",
                    flush=True,
                )
    print(f"\nTarget: a million rows in {TARGET_SECONDS} s, at a steady cost for each row.")


if __name__ == "__main__":
    main()
