"""Forecasts and backtests, against closed forms."""

import csv
import dataclasses
import datetime

import numpy as np
import pytest
from scipy import integrate, special, stats

import fitting
from fitting import CaseSeries, Fitted, Observation, Piecewise, Region, Scenario, Spline, Study
from fitting._scenarios.backtest import known_at
from fitting._scenarios.scores import LEVELS, random_walk, weighted_interval_score
from fitting._studies.reporting import due_times
from fracjax.models import Flow, Model, sir
from tests.fitting.made_up import IN_BED, START, daily, result_of, small_result
from tests.reference import DATA

# With a constant inflow c, D^a X = c gives X = c t^a / Γ(1 + a), and a change in c adds its like.
TANK = Model(["X"], {"inflow": Flow("c", target="X")}, {"c": 10.0}, {"X": 0})
ORDER = 0.6


def filled(t, since=0.0):
    return np.maximum(t - since, 0) ** ORDER / special.gamma(1 + ORDER)


@pytest.fixture(scope="module")
def tanks():
    data = CaseSeries("x", np.arange(1.0, 6), np.ones(5), 1.0)
    study = Study(
        TANK.replace(changes={7.0: {"c": "2 * c"}}),
        {"c": Fitted(10.0), "order": ORDER},
        observations=(
            Observation(data, level="X", sigma=2.0, name="level"),
            Observation(data, incidence="inflow", likelihood="poisson", name="counts"),
        ),
    )
    draws = {"c": stats.norm(10, 0.5).ppf((np.arange(60) + 0.5) / 60)}
    scenarios = {"halved": Scenario({"c": "c / 2"}), "=pause": Scenario({"c": 0}, start=3, end=6)}
    return fitting.forecast(result_of(study, draws), 4, scenarios=scenarios)


def test_memory_runs_on_from_the_start_through_every_change(tanks):
    t = np.arange(4.0, 10)
    baseline = 10 * filled(t) + 10 * filled(t, 7)
    exact = {
        "baseline": baseline,
        "halved": baseline - 5 * filled(t, 5) - 5 * filled(t, 7),
        "=pause": baseline - 10 * filled(t, 3) + 10 * filled(t, 6),
    }
    assert list(tanks.scenarios) == list(exact) and not tanks.warnings
    for name, values in exact.items():
        np.testing.assert_array_equal(tanks.scenarios[name]["level"].times, t)
        np.testing.assert_allclose(tanks.scenarios[name]["level"].expected, values, rtol=1e-7)
    counts = tanks.scenarios["halved"]["counts"].expected
    np.testing.assert_allclose(counts, [10, 10, 5, 5, 10, 10], rtol=1e-7)


def test_bands_add_the_noise_to_the_parameters_uncertainty(tanks):
    level = tanks.scenarios["baseline"]["level"]
    sd = np.hypot(0.05 * level.expected, 2.0)
    for at in (0.025, 0.25, 0.5, 0.975):
        # The sampling error of the outer quantiles is 0.03 standard deviations.
        errors = (level.quantiles[at] - level.expected) / sd - stats.norm.ppf(at)
        assert np.abs(errors).max() < 0.1
    counts = tanks.scenarios["=pause"]["counts"]
    assert counts.upper[:3].tolist() == [0, 0, 0]
    assert (counts.lower[3], counts.median[3], counts.upper[3]) == (4, 10, 17)


def test_a_forecast_is_saved_alone_or_in_the_report(tanks, tmp_path):
    rows = list(csv.reader(fitting.save_forecast(tanks, tmp_path).read_text().splitlines()))
    assert len(rows) == 1 + 3 * 2 * 6 and rows[-1][:3] == ["'=pause", "counts", "9"]
    assert (tmp_path / "plots" / "forecast-level.png").read_bytes().startswith(b"\x89PNG")
    page = fitting.save_result(tanks.result, tmp_path, forecast=tanks).read_text(encoding="utf-8")
    assert "c becomes 0 after 3 until 6." in page


def test_a_scenario_in_one_region_with_uncertain_delays_and_failing_draws():
    data = CaseSeries("x", [1.0, 2.0], [1.0, 1.0], 1.0)
    study = Study(
        TANK,
        {"order": Fitted(ORDER), "lag": Fitted(0.5)},
        observations=[Observation(data, "X", sigma=1e-9, delay="lag", region=r) for r in "ab"],
        regions={"a": Region(), "b": Region()},
    )
    result = result_of(study, {"order": np.array([ORDER, ORDER, -1]), "lag": np.full(3, 0.25)})
    found = fitting.forecast(result, 2, scenarios={"stop": Scenario({"c": 20, "b.c": 0})})
    for stream, change in (("a.x", 10), ("b.x", -10)):
        part = found.scenarios["stop"][stream]
        for values, t in ((part.expected, part.times - 0.5), (part.median, part.times - 0.25)):
            np.testing.assert_allclose(values, 10 * filled(t) + change * filled(t, 2), rtol=1e-7)
    assert "1 of 3 draws could not be solved" in found.warnings[-1]


def test_a_rate_follows_the_parameters_that_define_it_through_the_models_phases():
    flows = {"inflow": Flow("c + d", target="X")}
    model = Model(["X"], flows, {"c": 0.0, "d": 0.0}, {"X": 0}, changes={4.0: {"c": "2 * c"}})
    parameters = {"c": "half + half", "half": "2 * width", "width": 2.5, "order": ORDER}
    study = Study(
        model,
        parameters | {"d": "3 * leak", "leak": Piecewise((0.0, 1.0), (1.0,))},
        observations=(Observation(CaseSeries("x", [1.0, 2.0], [1.0, 1.0], 1.0), "X", sigma=1),),
    )
    scenarios = {
        "wide": Scenario({"width": "2 * width"}),
        "leaky": Scenario({"leak": "leak + half"}),
        "pinned": Scenario({"width": 0, "c": "c"}),
    }
    found = fitting.forecast(result_of(study), 4, scenarios=scenarios)
    t = np.arange(3.0, 7)
    rates = {"baseline": (10, 3), "wide": (20, 3), "leaky": (10, 18), "pinned": (10, 3)}
    for name, (c, d) in rates.items():
        exact = 10 * filled(t) + 3 * filled(t, 1) + (c + d - 13) * filled(t, 2) + c * filled(t, 4)
        np.testing.assert_allclose(found.scenarios[name]["x"].expected, exact, rtol=1e-7)
    assert found.descriptions["wide"] == "width becomes 2 * width after 2. That also changes c."
    with pytest.raises(fitting.InputError, match="changes.width: makes a rate negative"):
        fitting.forecast(result_of(study), 4, scenarios={"a": Scenario({"width": -1})})


def test_a_what_if_from_a_saved_fit_agrees_with_scipy():
    result = fitting.load_result(DATA / "result-format-1.json")
    closed = Scenario({"beta": "beta / 4"}, start=datetime.date(1978, 1, 25))
    found = fitting.forecast(result, datetime.date(1978, 2, 10), scenarios={"closed": closed})

    def rates(t, y):
        infection = result.values["beta"] / (4 if t > 4 else 1) * y[0] * y[1] / 763
        return [-infection, infection - result.values["gamma"] * y[1]]

    exact = integrate.solve_ivp(rates, (0, 20), [762, 1], t_eval=range(5, 21), rtol=1e-11, atol=0)
    part = found.scenarios["closed"]["in_bed"]
    assert part.times[[0, -1]].astype(str).tolist() == ["1978-01-26", "1978-02-10"]
    np.testing.assert_allclose(part.expected, exact.y[1], rtol=1e-6)
    assert (part.lower < part.expected).all() and (part.expected < part.upper).all()
    assert found.warnings == ("The bands take order as known, so they may be too narrow.",)


@pytest.mark.parametrize(
    ("times", "interval", "due"),
    [
        (["1978-01-29", "1978-02-12"], 7.0, ["1978-02-19", "1978-02-26", "1978-03-05"]),
        (["1978-01-31", "1978-02-28"], None, ["1978-03-31", "1978-04-30", "1978-05-31"]),
    ],
)
def test_reports_fall_due_as_the_data_did(times, interval, due):
    stream = Observation(CaseSeries("x", times, [1, 2], interval), level="I")
    study = Study(sir, observations=(stream,), start=START)
    end = (datetime.date.fromisoformat(due[-1]) - START).days
    assert due_times(study.start, stream, 50, end).astype(str).tolist() == due
    assert due_times(study.start, stream, 50, end - 1).astype(str).tolist() == due[:-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "past the last datum, at 1978-02-04"),
        ({"horizon": START}, "past the last datum"),
        ({"horizon": "soon"}, "a number or a date"),
        ({"horizon": 0.5}, "no stream has a report due"),
        ({"horizon": 1e5}, "over 5,000 times"),
        ({"scenarios": {"baseline": Scenario()}}, "choose another name"),
        ({"scenarios": {"a": {"beta": 1}}}, "must be like Scenario"),
        ({"scenarios": {"a": Scenario({"bta": 1})}}, "Did you mean 'beta'"),
        ({"scenarios": {"a": Scenario({"order": 1})}}, "only the parameters that the flows use"),
        ({"scenarios": {"a": Scenario({"beta": "gama"})}}, "scenarios.a.changes.beta.*gamma"),
        ({"scenarios": {"a": Scenario({"beta": "beta - 9"})}}, "negative or not finite"),
        ({"scenarios": {"a": Scenario({"beta": 1}, start=99)}}, "before the forecast's end"),
        ({"scenarios": {"a": Scenario({"beta": 1}, end=3)}}, "after the scenario's start"),
        ({"draws": {"beta": [1.0]}}, "no values for in_bed.sigma"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(fitting.InputError, match=message):
        fitting.forecast(small_result(), **{"horizon": 7} | options)


def test_the_score_is_the_weighted_sum_of_interval_scores():
    quantiles = {level: np.full(3, stats.gamma(3).ppf(level)) for level in LEVELS}
    seen = np.array([0.1, 2.0, 30.0])
    total = 0.5 * np.abs(seen - quantiles[0.5])
    for foot, top in zip(LEVELS[:11], LEVELS[:11:-1], strict=True):
        low, high, alpha = quantiles[foot], quantiles[top], 2 * foot
        miss = np.maximum(low - seen, 0) + np.maximum(seen - high, 0)
        total += alpha / 2 * (high - low + 2 / alpha * miss)
    np.testing.assert_allclose(weighted_interval_score(seen, quantiles), total / 11.5)


def test_the_naive_forecast_stays_put_and_widens_as_the_root_of_time():
    steps, generator = np.arange(50.0), np.random.default_rng(0)
    walk = random_walk(steps, 1000 + steps, np.array([50.0, 449.0]), generator)
    assert walk[0.5].tolist() == [1049, 1049]
    np.testing.assert_allclose(walk[0.975] - 1049, [1, 1.96 * 20], rtol=0.08)


def test_a_refit_knows_nothing_after_its_cutoff():
    parameters = {
        "beta": Piecewise((Fitted(2.0), Fitted(1.0), "late"), ("early", "early + gap")),
        "gamma": Spline((0.4, 0.5, Fitted(0.6)), (0, 5, 12)),
        "N": Piecewise((763, 700), (datetime.date(1978, 2, 3),)),
    } | {"early": Fitted(4.0), "gap": 7, "late": Fitted(0.5)}
    study = Study(sir, parameters, {"S": 762}, (Observation(daily(), level="I"),), start=START)
    known = known_at(study, 10.0)
    assert known.observations[0].data.values.tolist() == IN_BED[:10]
    assert known.parameters == {
        "beta": Piecewise((Fitted(2.0), Fitted(1.0)), ("early",)),
        "gamma": Spline((0.4, 0.5, Fitted(0.6)), (0, 5, 10)),
        "N": 763,
        "early": Fitted(4.0),
    }
    assert known_at(study, 8.0).parameters["gamma"] == Spline((0.4, 0.5), (0, 5))
    with pytest.raises(fitting.InputError, match="leaves 2 values of in_bed"):
        fitting.backtest(study, 6, folds=2)


def test_a_backtest_prefers_the_model_that_made_the_data(tmp_path):
    t = np.arange(1.0, 41)
    seen = 10 * filled(t) + np.random.default_rng(1).normal(0, 0.5, len(t))
    study = Study(
        TANK,
        {"c": Fitted(5.0), "order": Fitted(0.9)},
        observations=(Observation(CaseSeries("x", t, seen, 1.0), level="X"),),
        options=fitting.FitOptions(starts=1, draws=30),
    )
    found = fitting.backtest(study, 10)
    (fold,), scores = found.folds, found.scores["x"]
    assert fold.cutoff == 30 and len(fold.result.streams["x"].times) == 30
    assert list(scores) == ["model", "order 1", "naive"] and scores["model"].count == 10
    assert scores["model"].wis < 0.5 < 2 < min(scores["order 1"].wis, scores["naive"].wis)
    assert scores["model"].coverage >= 0.8
    assert scores["naive"].mae == pytest.approx(np.abs(seen[30:] - seen[29]).mean())
    assert "better than order 1" in found.verdict and "better than the naive" in found.verdict

    twice = dataclasses.replace(found, folds=(fold, fold))
    rows = list(csv.DictReader(fitting.save_backtest(twice, tmp_path).read_text().splitlines()))
    assert len(rows) == 60
    assert np.mean([float(row["wis"]) for row in rows[:10]]) == pytest.approx(scores["model"].wis)
    page = fitting.save_result(fold.result, tmp_path, backtest=found).read_text(encoding="utf-8")
    assert "better than order 1" in page
