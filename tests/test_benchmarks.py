"""The benchmarks run in their quick mode, and their reference is right. Nothing is timed."""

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
    "refit",
    "scale",
    "release",
    "rivals",
}


def test_the_benchmarks_reference_matches_the_independent_one():
    case = CASES["seqir-benchmark"]
    rows = np.searchsorted(SEQIR.ts, case["ts"])
    assert largest_error(reference(SEQIR)[rows], np.array(case["ys"])) < 1e-12


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.thorough] * (x in SLOW)) for x in scripts()]
)
def test_quick_mode_writes_its_tables(name, tmp_path, monkeypatch):
    sections = ["independent"] if name == "coverage" else []
    monkeypatch.setattr(sys, "argv", [name, *sections, "--quick", "--out", str(tmp_path)])
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)
    assert any("| --- |" in path.read_text("utf-8") for path in tmp_path.glob(f"{name}*.md"))
