"""Every command on every kind of study. Each must agree with what `simulate` gives.

The kinds of data share one model, and so its compiled programs. Sampling is slow, so by default
only one study is sampled; FRACJAX_TEST_EVERY_STUDY=1 samples all, and compares each with order 1.
"""

import os
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import fitting

EVERYTHING = os.environ.get("FRACJAX_TEST_EVERY_STUDY") == "1"
MONDAY = pd.Timestamp("2021-03-01")
BETA, LAST = 0.5, 39
IRREGULAR = [2, 5, 6, 10, 13, 18, 20, 25, 27, 30, 34, 36, LAST]


class Kind(NamedTuple):
    days: list[int] = IRREGULAR
    dated: bool = True
    #: Whether the case file has dates, and not days since the start.
    dated_rows: bool = True
    reading: str = ""
    #: Two regions, a rate that changes, a fitted start and Caputo's operator.
    towns: bool = False
    model: str = ""
    parameters: str = ""


ORDER = "order = 0.9"
KINDS = {
    "dates": Kind(towns=True),
    "no dates": Kind(dated=False, dated_rows=False, towns=True),
    "weekly, numbered": Kind([4, 11, 18, 25, 32, LAST], dated_rows=False, towns=True),
    "weekly from weekdays": Kind(
        [day for day in range(4, LAST + 1) if day % 7 < 5], reading="weekly = true", towns=True
    ),
    "atangana_baleanu": Kind(model='operator = "atangana_baleanu"', parameters=ORDER),
    "caputo_fabrizio": Kind(model='operator = "caputo_fabrizio"', parameters=ORDER),
    "prabhakar": Kind(
        model='operator = "prabhakar"',
        parameters=f"{ORDER}\noperator_rho = 0.8\noperator_gamma = 0.2\noperator_omega = -0.1",
    ),
    "distributed_order": Kind(model='operator = "distributed_order"\nweight = "9 * order^8"'),
    "multi_term": Kind(
        model='operator = "multi_term"',
        parameters="order_1 = 1\norder_2 = 0.6\ncoefficient_2 = 0.1",
    ),
}
if EVERYTHING:
    KINDS["fitted order"] = Kind(parameters="order = { start = 0.9, min = 0.5, max = 1 }")


def study_text(kind, observed):
    def time(day):
        return (MONDAY + pd.Timedelta(days=day)).date() if kind.dated else day

    start, beta, regions = time(0), f"{{ start = {BETA} }}", ""
    if kind.towns:
        start = f"{{ start = {start}, min = {time(-5)} }}"
        beta = f"{{ values = [{beta}, 0.3], breaks = [{time(15)}] }}"
        regions = f"{ORDER}\n[regions.north]\n[regions.south]\ninitial.I = 80"
    streams = f"""
        [[observe]]
        file = "cases.csv"
        column = "total"
        cumulative = true
        {kind.reading}
        incidence = "infection"
        name = "cases"
        likelihood = "poisson"
        {kind.towns * 'region = "north"'}
        [[observe]]
        file = "cases.csv"
        column = "level"
        level = "I + infection.total / 10"
        name = "level"
        sigma = 20
        {kind.towns * 'region = "south"'}
    """
    return f"""format = 1
        [model]
        name = "sir"
        start = {start}
        rtol = 1e-5
        {kind.model}
        [initial]
        S = "N"
        I = 50
        [parameters]
        N = 50_000
        gamma = 0.2
        beta = {beta}
        {kind.parameters}
        {regions}
        {streams * observed}
        [fit]
        starts = 1
        intervals = "hessian"
        draws = 40
        compare = {str(EVERYTHING).lower()}
        [simulate]
        until = {time(LAST + 14)}
        step = 1
        outputs = ["I", "infection"]
        [sweep.grid]
        gamma = [0.2, 0.3]
    """


class Folder:
    """A study with data that it explains, fitted, and simulated at its estimates."""

    def __init__(self, run, path, kind):
        self.path, self.kind, self.study = path, kind, path / "study.toml"
        self.study.write_text(study_text(kind, observed=False))
        run("simulate", self.study, "--out", path, "--quiet")
        truth = self.simulated().loc[kind.days].round()
        times = MONDAY + pd.to_timedelta(truth.index, "D") if kind.dated_rows else truth.index
        truth.set_axis(times).rename_axis("time").to_csv(path / "cases.csv")
        self.study.write_text(study_text(kind, observed=True))
        run("fit", self.study, "--out", path, "--quiet")
        run("simulate", self.study, "--fit", path, "--out", path, "--quiet")

    def simulated(self):
        table = pd.read_csv(self.path / "trajectories.csv", index_col="time")
        north, south = ("north.", "south.") if self.kind.towns else ("", "")
        level = table[f"{south}I"] + table[f"{south}infection.total"] / 10
        return pd.DataFrame({"total": table[f"{north}infection.total"], "level": level})

    def check(self, table, column, rtol):
        """Each row of a table of ours is the model over just that row's interval."""
        days, model = table["time"], self.simulated()
        if self.kind.dated_rows:
            days = (pd.to_datetime(days) - MONDAY).dt.days
        assert set(table["stream"]) == {"cases", "level"}
        expected = [
            model["level"][day]
            if stream == "level"
            else model["total"][[day - length, day]].diff()[day]
            for stream, day, length in zip(table["stream"], days, table["length"], strict=True)
        ]
        np.testing.assert_allclose(table[column], expected, rtol=rtol)


@pytest.fixture(scope="module", params=KINDS)
def folder(request, run, tmp_path_factory):
    return Folder(run, tmp_path_factory.mktemp("study"), KINDS[request.param])


def test_fit(folder):
    result = fitting.load_result(folder.path)
    beta = result.values["beta[0]" if folder.kind.towns else "beta"]
    assert beta == pytest.approx(BETA, rel=5e-3) and abs(result.values.get("start", 0)) < 0.05
    table = pd.read_csv(folder.path / "fit.csv")
    folder.check(table, "fitted", 1e-3)
    totals = pd.read_csv(folder.path / "cases.csv")["total"]
    assert table["observed"][table["stream"] == "cases"].sum() == np.ptp(totals)


def test_forecast(run, folder):
    printed = run("forecast", folder.path, "--horizon", 14, "--quiet").stdout
    assert ("2021-04-2" in printed) == folder.kind.dated
    folder.check(pd.read_csv(folder.path / "forecast.csv"), "expected", 1e-3)


def test_backtest(run, folder):
    run("backtest", folder.study, "--horizon", 7, "--out", folder.path, "--quiet")
    table = pd.read_csv(folder.path / "backtest.csv").query("forecaster == 'model'")
    folder.check(table, "median", 0.03)


def test_sweep(run, folder):
    run("sweep", folder.study, "--fit", folder.path, "--out", folder.path, "--quiet")
    name = f"{'north.' * folder.kind.towns}infection.total.final"
    same, faster = pd.read_csv(folder.path / "sweep.csv")[name]
    assert faster < same == pytest.approx(folder.simulated()["total"].iloc[-1], rel=1e-3)


def test_sample(run, folder):
    pytest.importorskip("blackjax")
    if not EVERYTHING and folder.kind != KINDS["dates"]:
        pytest.skip("set FRACJAX_TEST_EVERY_STUDY=1")
    # So few draws cannot converge, and the status says so.
    run("sample", folder.path, "--draws", 10, "--warmup", 20, "--chains", 2, "--quiet", status=3)
    means = pd.read_csv(folder.path / "posterior.csv", index_col="name")["mean"]
    assert means["beta[0]" if folder.kind.towns else "beta"] == pytest.approx(BETA, rel=0.05)
