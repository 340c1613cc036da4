"""One real fit, of the simulated outbreak, and the commands that build on it."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

from tests.fitting.cli.folders import contents


@pytest.fixture(scope="module")
def fitted(run, tmp_path_factory):
    """The example's folder, and what its fit printed."""
    folder = tmp_path_factory.mktemp("outbreak")
    run("example", "simulated-outbreak", folder)
    return folder, run("fit", folder / "study.toml", "--out", folder / "fit").stdout


@pytest.mark.optimised
def test_the_simulated_outbreak_gives_back_its_order(fitted):
    folder, printed = fitted
    result = json.loads((folder / "fit/result.json").read_text())
    assert result["converged"]
    for name, truth in {"order": 0.85, "beta": 0.4, "gamma": 0.25}.items():
        found = result["parameters"][name]
        assert found["interval"][0] < truth < found["interval"][1]
        assert abs(found["estimate"] - truth) + 1.96 * found["stderr"] < 0.2 * truth
        assert f"\n{name} " in printed
    assert result["memory_test"]["outcome"] == "memory"
    assert len(pd.read_csv(folder / "fit/fit.csv")) == 90
    assert "A simulated outbreak" in (folder / "fit/report.html").read_text()


def test_simulate_takes_the_estimates_and_totals_a_flow(run, fitted):
    folder = fitted[0]
    study = folder / "totals.toml"
    more = '[simulate]\nstep = 1\noutputs = ["infection"]'
    study.write_text((folder / "study.toml").read_text() + more)
    run("simulate", study, "--fit", folder / "fit")
    totals = pd.read_csv(folder / "results/trajectories.csv")["infection.total"]
    expected = pd.read_csv(folder / "fit/fit.csv")["fitted"]
    np.testing.assert_allclose(np.diff(totals), expected, rtol=1e-5)


def test_forecast_with_scenarios(run, fitted):
    folder = fitted[0]
    file = folder / "what-if.toml"
    file.write_text("format = 1\n[scenarios.pause]\nchanges = { beta = 0 }\nend = 92")
    flags = "--horizon", 4, "--scenarios", file, "--change", "beta=2*beta", "--out", folder
    run("forecast", folder / "fit", *flags)
    medians = pd.read_csv(folder / "forecast.csv").groupby("scenario")["median"].apply(np.array)
    assert (medians["pause"] == 0).tolist() == [True, True, False, False]
    assert (medians["beta=2*beta"] > 1.5 * medians["baseline"]).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--horizon soon", "--horizon takes"),
        ("--change beta", "NAME=VALUE"),
        ("--change bta=1", "Did you mean"),
        ("--scenarios absent.toml", "no such file"),
    ],
)
def test_mistakes_in_a_forecast(run, fitted, flags, message):
    assert message in run("forecast", fitted[0] / "fit", *flags.split(), status=1).stderr


def test_a_backtest_that_leaves_no_data_is_refused(run, fitted):
    result = run("backtest", fitted[0] / "study.toml", "--horizon", 50, "--folds", 2, status=1)
    assert "horizon" in result.stderr


def test_sampling_names_its_extra(run, fitted, monkeypatch):
    before = contents(fitted[0] / "fit")
    monkeypatch.setitem(sys.modules, "blackjax", None)
    assert "`bayes` extra" in run("sample", fitted[0] / "fit", status=1).stderr
    assert contents(fitted[0] / "fit") == before
