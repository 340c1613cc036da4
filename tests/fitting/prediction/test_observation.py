"""Streams, changing rates and regions recover the truth behind data that scipy simulates."""

import datetime

import numpy as np
import pytest
from scipy import integrate, interpolate

from fitting import CaseSeries, Fitted, Observation, Piecewise, Region, Spline, Study, fit
from fitting._studies.reporting import lengths_at
from fracjax.models import sir
from tests.fitting.inference.studies import BARE, estimates

MONDAY = datetime.date(2020, 3, 2)
POPULATION, GAMMA = 1e5, 0.2
WEEK = np.array([0.6, 1.3, 1.0, 1.1, 1.2, 0.8, 0.5])


def outbreak(beta, seeds):
    """S and I as functions of time, which keep their initial values before it."""

    def f(t, y):
        infection = beta(t) * y[0] * y[1] / POPULATION
        return [-infection, infection - GAMMA * y[1]]

    y0 = [POPULATION - seeds, seeds]
    path = integrate.solve_ivp(f, (0, 60), y0, "DOP853", dense_output=True, rtol=1e-12, atol=1e-9)
    return [lambda t, k=k: path.sol(np.maximum(t, 0))[k] for k in (0, 1)]


def dated(name, days, values, interval):
    return CaseSeries(name, np.datetime64(MONDAY) + days.astype("timedelta64[D]"), values, interval)


@pytest.fixture(scope="module")
def surveillance():
    susceptible, infectious = outbreak(lambda t: 0.5 if t <= 17.4 else 0.15, 30)
    # Days 20 to 22 are missing, which must not lengthen the interval that ends on day 23.
    days, weeks = np.r_[5:20, 23:45], np.arange(7, 50, 7)
    cases = susceptible(days - 3.3) - susceptible(days - 2.3)
    cases *= 0.4 * (WEEK / WEEK.mean())[days % 7]
    weekly = sum(
        chance * (susceptible(weeks - 7 - lag) - susceptible(weeks - lag))
        for lag, chance in enumerate([0.2, 0.5, 0.3])
    )
    daily = {"reporting": Fitted(), "delay": Fitted(1.5), "weekday": True}
    noise = {"likelihood": "lognormal", "sigma": 0.05}
    surveys = np.array([3, 11, 26, 40])
    streams = (
        Observation(dated("cases", days, cases, 1), incidence="infection", **daily, **noise),
        Observation(
            dated("weekly", weeks, weekly, 7), incidence="infection", delay=(0.2, 0.5, 0.3), **noise
        ),
        Observation(
            dated("ill", surveys, infectious(surveys) / 1e3, None), level="100 * I / N", **noise
        ),
    )
    change = Fitted(MONDAY + datetime.timedelta(14))
    parameters = {
        "N": POPULATION,
        "beta": Piecewise((Fitted(0.4), Fitted(0.25)), (change,)),
        "gamma": Fitted(0.15),
        "seeds": Fitted(15),
    }
    study = Study(sir, parameters, {"S": "N - seeds", "I": "seeds"}, streams, start=MONDAY)
    return fit(study, starts=1, intervals="hessian", draws=0)


def test_a_piecewise_rate_and_its_date(surveillance):
    assert surveillance.converged
    found = estimates(surveillance, "beta[0]", "beta[1]", "beta.breaks[0]", "gamma", "seeds")
    assert found == pytest.approx([0.5, 0.15, 17.4, GAMMA, 30], rel=1e-4)
    date = surveillance.parameters["beta.breaks[0]"]
    assert date.is_time and date.interval[0] < 17.4 < date.interval[1]
    curve = surveillance.rates["beta"]
    assert curve.values == pytest.approx(np.where(curve.times <= 17.4, 0.5, 0.15), rel=1e-4)


def test_reporting_fraction_delay_and_weekdays(surveillance):
    found = estimates(surveillance, "cases.reporting", "cases.delay")
    assert found == pytest.approx([0.4, 2.3], rel=1e-4)
    days = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
    assert [surveillance.values[f"cases.{day}"] for day in days] == pytest.approx(WEEK, rel=1e-4)


def test_streams_on_different_dates_are_each_matched_and_summed(surveillance):
    for stream in surveillance.streams.values():
        assert stream.fitted == pytest.approx(stream.observed, rel=1e-4)
        at_median = -np.log(0.05 * np.sqrt(2 * np.pi) * stream.observed).sum()
        assert stream.log_likelihood == pytest.approx(at_median, abs=1e-5)
    total = sum(stream.log_likelihood for stream in surveillance.streams.values())
    assert surveillance.log_likelihood == pytest.approx(total)


@pytest.mark.parametrize(
    ("ends", "beginnings"),
    [([59, 90, 151], [29, 59, 120]), ([3, 4, 9], [0, 3, 4])],
    ids=["April, May and July", "irregular"],
)
def test_a_count_without_a_regular_interval_covers_its_month_or_the_time_since_the_last(
    ends, beginnings
):
    counts = dated("cases", np.array(ends), [1, 2, 3], None)
    assert np.nan_to_num(ends - lengths_at(MONDAY, counts, ends)).tolist() == beginnings


def test_regions_with_a_shared_spline_and_local_parameters():
    knots, rates, times = (0, 15, 30), [0.5, 0.2, 0.35], np.arange(2.0, 41, 2)
    logarithm = interpolate.CubicSpline(knots, np.log(rates), bc_type="clamped")

    def stream(region, contact, seeds):
        _, infectious = outbreak(lambda t: contact * np.exp(logarithm(min(t, 30))), seeds)
        data = CaseSeries("ill", times, infectious(times))
        return Observation(data, level="I", likelihood="lognormal", sigma=0.05, region=region)

    study = Study(
        sir,
        {
            "N": POPULATION,
            "gamma": Fitted(0.3),
            "beta": "contact * trend",
            "trend": Spline((Fitted(0.4),) * 3, knots),
            "seeds": Fitted(20),
        },
        {"S": "N - seeds", "I": "seeds"},
        (stream("north", 1, 10), stream("south", 1.3, 40)),
        regions={"north": Region({"contact": 1}), "south": Region({"contact": Fitted(1)})},
        local=("seeds",),
    )
    result = fit(study, **BARE)
    assert result.converged
    truth = {"gamma": GAMMA, "south.contact": 1.3, "north.seeds": 10, "south.seeds": 40}
    truth |= {f"trend[{index}]": rate for index, rate in enumerate(rates)}
    assert set(result.parameters) == set(truth)
    assert estimates(result, *truth) == pytest.approx(list(truth.values()), rel=1e-4)
    assert result.derived["south.R0"].estimate == pytest.approx(1.3 * 0.5 / GAMMA, rel=1e-3)
