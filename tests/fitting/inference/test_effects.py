"""Walks, pooled regions and incomplete counts, against closed forms and known truths."""

import dataclasses
import datetime
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import BSpline

import fitting
from benchmarks import transmission
from benchmarks._waves import simulate
from fitting import CaseSeries, Fitted, Observation, Piecewise, Region, Study, StudyError, Walk
from fitting._studies.plan import LogWalk
from fracjax.models import Flow, Model
from tests.reference import CASE_FILES

STILL = Model(["x"], {"loss": Flow("0 * a * x", "x", None)}, {"a": 1.0}, {"x": 1.0})
DAYS, INFLUENZA = np.arange(1.0, 25), CASE_FILES / "IfSG_Influenzafaelle.tsv"


def measured(values, region=None, **options):
    """Measurements of `a` itself, whose logarithm makes the model linear."""
    data = CaseSeries("y", DAYS[: len(values)], values, 1.0)
    return Observation(data, "a * x", likelihood="lognormal", region=region, **options)


def wave(t):
    return np.exp(0.03 + 0.2 * np.sin(t / 15))


def admissions(weeks=16, **stream):
    truth, counts = simulate(wave, weeks, np.random.default_rng(0))
    return truth, transmission.example(transmission.weekly(counts), **stream)


def with_beta(study, **changes):
    beta = dataclasses.replace(study.parameters["beta"], **changes)
    return dataclasses.replace(study, parameters={**study.parameters, "beta": beta})


def share_held(result, truth):
    curve = result.reproduction[""]
    truth = np.interp(curve.times, np.arange(len(truth)), truth)
    return np.mean((curve.lower <= truth) & (truth <= curve.upper))


@pytest.fixture(scope="module")
def fitted():
    return fitting.fit(admissions()[1])


def test_a_walk_is_a_cubic_b_spline():
    coefficients, times = np.random.default_rng(0).normal(size=9), np.linspace(2, 20, 50)
    expected = BSpline(2 + 3.0 * np.arange(-3, 10), coefficients, 3)(times)
    found = LogWalk(0, 9, 2.0, 3.0, 1.0).spline(times, coefficients)
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_walk_with_a_known_sd_is_the_penalised_spline():
    """Given a draw's sizes of errors, the posterior is normal, and least squares give it."""
    generator, sigma, sd = np.random.default_rng(1), 0.1, 0.3
    logs = np.sin(DAYS / 4) + generator.normal(0, sigma, len(DAYS))
    stream = measured(np.exp(logs), sigma=sigma)
    result = fitting.fit(Study(STILL, {"a": Walk(Fitted(1), 3, sd)}, {}, (stream,)), draws=1000)
    basis = BSpline.design_matrix(DAYS, 3.0 * np.arange(-3, 12), 3).toarray()
    steps = np.diff(np.eye(basis.shape[1]), axis=0)
    means, variances, errors = [], [], result.noise.reporting["y"]
    for size, share, correlation in zip(*errors.sizes, strict=True):
        lasting = size**2 * share * correlation ** abs(DAYS[:, None] - DAYS)
        weights = np.linalg.inv(lasting + (sigma**2 + size**2 * (1 - share)) * np.eye(len(DAYS)))
        precision = basis.T @ weights @ basis + steps.T @ steps / sd**2
        covariance = basis @ np.linalg.solve(precision, basis.T)
        means.append(covariance @ weights @ logs)
        variances.append(np.diag(covariance))
    exact = generator.normal(means, np.sqrt(variances), (20, *np.shape(means))).reshape(
        -1, len(DAYS)
    )
    curve = result.streams["y"].curve
    found = [
        np.log(np.interp(DAYS, curve.times, x)) for x in (curve.lower, curve.median, curve.upper)
    ]
    misses = (found - np.quantile(exact, [0.025, 0.5, 0.975], axis=0)) / exact.std(axis=0)
    # Those that 1,000 draws leave in a quantile.
    assert abs(misses[1]).max() < 0.12 and abs(misses).max() < 0.4 and abs(misses).mean() < 0.1


def test_the_sd_of_a_walk_is_estimated():
    found = []
    for size in (0.1, 1):
        logs = size * np.sin(DAYS / 3) + np.random.default_rng(1).normal(0, 0.02, len(DAYS))
        study = Study(STILL, {"a": Walk(Fitted(1), 3)}, {}, (measured(np.exp(logs)),))
        low, high = fitting.fit(study).derived["a.sd"].interval
        found.append(low < size * np.sqrt(1 - np.cos(1)) * 1.18 < high)
    assert all(found), "the coefficients of a sine take steps of that size"


def test_the_band_of_r_holds_the_truth(fitted):
    assert fitted.converged and not fitted.warnings
    assert share_held(fitted, admissions()[0]) >= 0.9
    curve = fitted.reproduction[""]
    assert np.median(curve.upper - curve.lower) < 0.25


@pytest.mark.parametrize("start", [0.05, 8, 40])
def test_a_poor_start_gives_the_same_course(fitted, start):
    result = fitting.fit(with_beta(fitted.study, walk=Fitted(start)), intervals="none")
    found, expected = (x.reproduction[""].values for x in (result, fitted))
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.thorough
@pytest.mark.skipif(not INFLUENZA.exists(), reason="needs FRACJAX_CASE_FILES")
def test_three_seasons_are_not_taken_for_an_endemic_state():
    """With a level walk, the likelihood is best at a huge rate and a flat line."""
    where, span = {"Region": "Deutschland", "Altersgruppe": "00+"}, ("2022-09-01", "2025-09-01")
    data = fitting.read_cases(INFLUENZA, "Fallzahl", where=where, since=span[0], until=span[1])
    result = fitting.fit(transmission.example(data, 84e6))
    stream, curve = result.streams["Fallzahl"], result.reproduction[""]
    assert result.converged and not result.warnings
    assert np.std(np.log(stream.observed / stream.fitted)) < 0.2
    assert 0.6 < curve.values.min() < curve.values.max() < 1.5 and np.diff(curve.times).max() == 1


def test_incomplete_counts_give_what_the_complete_ones_do(fitted):
    whole, shares = fitted.study.observations[0].data, (0.5, 0.8)
    part = dataclasses.replace(whole, values=(whole.values * np.r_[[1] * 14, 0.8, 0.5]).round())
    told, untold = (fitting.fit(transmission.example(part, complete=x)) for x in (shares, ()))
    last = [x.reproduction[""].values[-1] for x in (fitted, told, untold)]
    assert last[1] == pytest.approx(last[0], abs=0.03) and last[2] < last[0] - 0.1
    ahead = [fitting.forecast(x, 7).scenarios["baseline"]["admissions"] for x in (fitted, told)]
    np.testing.assert_allclose(ahead[1].median, ahead[0].median, rtol=0.1)


def test_growth_fades_with_the_half_life(fitted):
    def growth(half_life):
        study = with_beta(fitted.study, half_life=half_life)
        found = fitting.forecast(dataclasses.replace(fitted, study=study), 70)
        ahead = found.scenarios["baseline"]["admissions"]
        assert (ahead.lower <= ahead.expected).all() and (ahead.expected <= ahead.upper).all()
        return np.diff(np.log(ahead.expected))

    kept, slow, usual = map(growth, (np.inf, 14, None))
    assert kept[0] > 0.1 and kept[3] > 0.7 * kept[0]
    assert slow[3] / slow[1] == pytest.approx(0.5, abs=0.1)
    # What is left is from the susceptibles, who go on changing.
    assert abs(usual[4:]).max() < 0.1 * kept[0]


def test_a_scenario_changes_the_walk_as_it_fades(fitted):
    scenarios = {"less": fitting.Scenario(changes={"beta": "0.8 * beta"})}
    found = fitting.forecast(fitted, 70, scenarios=scenarios).scenarios["less"]["admissions"]
    # At R = 0.8, with two periods of 1.6 days.
    weekly = 7 * (np.sqrt(0.8) - 1) / 1.6
    assert np.diff(np.log(found.expected))[-1] == pytest.approx(weekly, abs=0.04)


def test_a_saved_walk_forecasts_as_a_fresh_one(fitted, tmp_path):
    fitting.save_result(fitted, tmp_path)
    both = fitted, fitting.load_result(tmp_path)
    fresh, saved = (fitting.forecast(x, 28).scenarios["baseline"]["admissions"] for x in both)
    np.testing.assert_array_equal(fresh.upper, saved.upper)


def test_pooling_shrinks_each_region_by_its_own_information():
    generator, counts = np.random.default_rng(2), np.resize([24, 2], 12)
    logs = [generator.normal(generator.normal(1, 0.3), 0.5, count) for count in counts]
    names = [f"r{k}" for k in range(len(counts))]
    streams = [measured(np.exp(x), name, sigma=0.5) for name, x in zip(names, logs, strict=True)]
    regions = dict.fromkeys(names, Region())
    result = fitting.fit(Study(STILL, {"a": Fitted(1)}, {}, streams, regions=regions, pooled=["a"]))
    common, sd = (result.derived[name].estimate for name in ("a", "a.sd"))
    own = counts / 0.5**2 / (counts / 0.5**2 + sd**-2)
    expected = own * [x.mean() for x in logs] + (1 - own) * np.log(common)
    found = np.log([result.parameters[f"{name}.a"].estimate for name in names])
    np.testing.assert_allclose(found[::2], expected[::2], atol=0.01)
    # Two data cannot rule out further errors, which shrink a region further still.
    shrunk = (found - np.log(common))[1::2] / (expected - np.log(common))[1::2]
    assert (shrunk > 0.3).all() and (shrunk < 1.1).all()
    low, high = result.derived["a.sd"].interval
    assert low < 0.3 < high < 1


def test_reporting_may_change_and_pass_1():
    generator, shares = np.random.default_rng(0), np.where(DAYS > 10.5, 40.0, 5)
    values = shares * np.exp(generator.normal(0, 0.01, len(DAYS)))
    steps = Piecewise((Fitted(2), Fitted(2)), (10.5,))
    result = fitting.fit(Study(STILL, {}, {}, (measured(values, reporting=steps),)))
    found = [result.parameters[f"y.reporting[{k}]"].estimate for k in range(2)]
    np.testing.assert_allclose(found, [5, 40], rtol=0.01)
    result = fitting.fit(Study(STILL, {}, {}, (measured(values[:10], reporting=Fitted(2)),)))
    assert result.parameters["y.reporting"].estimate == pytest.approx(5, rel=0.01)


def test_a_walk_in_reporting_alone_is_carried_on_level():
    values = np.exp(DAYS / 20 + np.random.default_rng(0).normal(0, 0.01, len(DAYS)))
    result = fitting.fit(Study(STILL, {}, {}, (measured(values, reporting=Walk(Fitted(1), 3)),)))
    ahead = fitting.forecast(result, 30).scenarios["baseline"]["y"]
    # The spline runs on to its last coefficient, which is one knot past the data.
    np.testing.assert_allclose(ahead.expected[9:], np.exp((DAYS[-1] + 3) / 20), rtol=0.03)
    width = np.log(ahead.upper / ahead.lower)
    assert width[-1] > 1.5 * width[5], "nothing draws this walk back, so its band keeps widening"


ONE = {"only": Region()}


@pytest.mark.parametrize(
    ("parameters", "stream", "more", "message"),
    [
        ({"a": Walk(1, 30)}, {}, {}, r"a\.every: knots 30 apart do not fit the data"),
        ({"a": Walk(1, 0.001)}, {}, {}, "Give from 0.024 to 24"),
        ({"a": Walk(1, -1)}, {}, {}, r"a\.every: must be above 0"),
        ({"a": Walk(-1, 3)}, {}, {}, r"a\.walk: must be above 0"),
        ({"a": Walk(1, 3, sd=0)}, {}, {}, r"a\.sd: must be above 0"),
        ({"a": Walk(1, 3, half_life="long")}, {}, {}, r"a\.half_life: must be a finite number"),
        ({}, {"complete": (0.5, 1.2)}, {}, "complete: each share must be above 0 and at most 1"),
        ({}, {"complete": (0,)}, {}, "complete: each share"),
        ({}, {"complete": 0.5}, {}, "complete: must be a list"),
        ({}, {"complete": (0.5,) * 25}, {}, "complete: has 25 shares, but there are only 24"),
        ({"a": Fitted(1)}, {}, {"pooled": ["a"]}, "two regions to pool, but there are none"),
        ({"a": Fitted(1)}, {"region": "only"}, {"pooled": ["a"], "regions": ONE}, "there is one"),
    ],
)
def test_mistakes(parameters, stream, more, message):
    with pytest.raises(StudyError, match=message):
        Study(STILL, parameters, {}, (measured(DAYS, **stream),), **more)


def test_what_rests_on_the_likelihood_alone_is_refused(fitted):
    for task in (
        lambda: fitting.fit(fitted.study, intervals="profile"),
        lambda: fitting.compare(fitted.study),
        lambda: fitting.sample_posterior(fitted),
    ):
        with pytest.raises(StudyError, match="beta is a random walk, which .* cannot allow for"):
            task()


@pytest.mark.skipif(not os.environ.get("FRACJAX_FLUSIGHT"), reason="needs FluSight's season")
def test_the_example_beats_a_hubs_baseline():
    mean = transmission.hub_scores(Path(os.environ["FRACJAX_FLUSIGHT"])).mean()
    assert mean.ours <= 0.9 and mean.held >= 0.85 and mean.inside == 1 and not mean.failed


def test_a_backtest_sees_each_version_as_it_was_published(fitted):
    whole = fitted.study.observations[0].data
    first = dataclasses.replace(whole, times=whole.times[:14], values=whole.values[:14] + 1)
    days = datetime.date(2025, 1, 6), datetime.date(2025, 1, 20)
    versions = tuple(map(fitting.cases.Version, days, (first, whole)))
    study = transmission.example(dataclasses.replace(whole, versions=versions))
    (fold,) = fitting.backtest(study, 14).folds
    np.testing.assert_array_equal(fold.result.streams["admissions"].observed, first.values)
    np.testing.assert_array_equal(fold.observed["admissions"], whole.values[14:])
    assert fold.forecasts["naive"]["admissions"].median[0] == first.values[-1]
