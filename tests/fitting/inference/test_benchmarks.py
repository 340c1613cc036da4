"""The coverage benchmark resumes where it stopped, and counts as it says."""

import json

from benchmarks import coverage
from benchmarks._script import Run


def test_coverage_resumes_after_half_a_line_and_counts_misses(monkeypatch, tmp_path):
    def made_up(expected, order, number):
        truth = coverage.TRUTH | {"order": order}
        intervals = {name: [0, 2] if number else None for name in truth}
        return {"converged": True, "memory": number < 2, "estimates": truth, "intervals": intervals}

    fitted = []
    monkeypatch.setattr(coverage, "OUTBREAKS", 4)
    monkeypatch.setattr(coverage, "expected_cases", lambda order: None)
    monkeypatch.setattr(coverage, "fit_outbreak", lambda *at: fitted.append(at[2]) or made_up(*at))
    (tmp_path / "coverage-0.85.jsonl").write_text(json.dumps(made_up(None, 0.85, 0)) + '\n{"conv')
    text = coverage.fractional(Run(quick=False, out=tmp_path))
    assert fitted == [1, 2, 3]
    assert "| beta | 0.6 | 0.6 | 75.0% " in text
    assert "Memory is claimed in 50.0% " in text
