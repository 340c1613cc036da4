"""The benchmarks run in their quick mode, and are as accurate as they ask. Nothing is timed."""

import re
import runpy
import sys

import numpy as np
import pytest

from benchmarks.__main__ import scripts
from benchmarks._problems import SEQIR, largest_error
from benchmarks._reference import reference
from tests.reference import CASES

SLOW = {
    "batches",
    "coverage",
    "dwell",
    "fuzzy",
    "gpu",
    "jacobians",
    "large_fits",
    "refit",
    "scale",
    "release",
    "rivals",
    "transmission",
}


# The most that a column may hold, in any table.
LIMITS = dict.fromkeys(["Failed", "Passed wrongly", "NaN", "Above 1e-12"], 0)
LIMITS |= {"Worst": 1, "Values / rtol: median, worst": 1, "Difference": 1e-12}
OURS = re.compile(r"fracjax|`solve`|`Caputo|`AtanganaBaleanu")


def rows_of(text):
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        header, _, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
        yield from (dict(zip(header, row, strict=True)) for row in rows)


def check_accuracy(row):
    for column in row.keys() & LIMITS.keys():
        assert float(row[column].split()[-1]) <= LIMITS[column], row
    if "Error" in row and OURS.match(name := next(iter(row.values()))):
        asked = re.match(r"rtol ([\d.e-]+)", row.get("Setting", ""))
        default = 1e-4 if "32-bit" in name else 1e-8
        assert float(row["Error"]) <= (float(asked[1]) if asked else default), row


def test_the_benchmarks_reference_matches_the_independent_one():
    case = CASES["seqir-benchmark"]
    rows = np.searchsorted(SEQIR.ts, case["ts"])
    assert largest_error(reference(SEQIR)[rows], np.array(case["ys"])) < 1e-12


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * (x in SLOW)) for x in scripts()]
)
def test_quick_mode_is_accurate(name, tmp_path, monkeypatch):
    sections = ["independent"] if name == "coverage" else []
    monkeypatch.setattr(sys, "argv", [name, *sections, "--quick", "--out", str(tmp_path)])
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)
    rows = [row for path in tmp_path.glob("*.md") for row in rows_of(path.read_text("utf-8"))]
    assert rows
    for row in rows:
        check_accuracy(row)
