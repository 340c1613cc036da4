"""The model is integrated over just what each count covers, from a start that may be fitted."""

import dataclasses
import datetime

import jax
import numpy as np
import pytest
from scipy import integrate

from fitting import CaseSeries, Fitted, Observation, Study, StudyError, read_cases
from fitting._prediction.predictor import predict
from fitting._prediction.schedule import schedule
from fitting._studies.resolution import resolve
from fracjax.models import sir

MONDAY = datetime.date(2021, 3, 1)
# Weekdays only, and no report on one Wednesday.
DAYS = np.array([day for day in range(2, 26) if day % 7 < 5 and day != 16])
FACTORS = {"monday": 0.7, "tuesday": 1.4, "thursday": 1.1, "friday": 0.9}
TOTALS = read_cases(
    (np.datetime64(MONDAY) + DAYS.astype("timedelta64[D]"), np.maximum(DAYS - 4, 0) ** 2),
    cumulative=True,
)
STUDY = Study(
    sir,
    {"N": 1000, "beta": 0.5, "gamma": 0.2, "order": 1},
    {"S": "N", "I": 10},
    (
        Observation(TOTALS, incidence="infection", weekday=True, delay=(0.25, 0.75), name="new"),
        Observation(CaseSeries("all", [6, 20], [1, 2]), level="10 + infection.total"),
    ),
    start=Fitted(MONDAY, min=-10),
)
RESOLVED = resolve(STUDY)
NAMES = [parameter.name for parameter in RESOLVED.parameters]


@jax.jit
def expected_and_slope(values):
    def expected(values):
        found = predict(RESOLVED.plan, schedule(STUDY, RESOLVED.plan), values, False).expected
        return sum(map(np.sum, found)), found

    return jax.grad(expected, has_aux=True)(values)[::-1]


def at(**changes):
    changes |= {f"new.{day}": factor for day, factor in FACTORS.items()}
    values = np.array([changes.get(p.name, p.value) for p in RESOLVED.parameters], float)
    found, slopes = jax.device_get(expected_and_slope(values))
    return found, slopes[NAMES.index("start")]


@pytest.mark.parametrize("start", [-3.4, 4.5])
def test_each_day_of_a_count_takes_its_own_factor(start):
    def f(t, y):
        return [-0.5e-3 * y[0] * y[1], 0.5e-3 * y[0] * y[1] - 0.2 * y[1]]

    path = integrate.solve_ivp(f, (start, 26), [1000, 10], dense_output=True, rtol=1e-11, atol=1e-9)

    def total(t):
        return 1000 - path.sol(np.maximum(t, start))[0]

    # The weekend is only ever counted with Monday, and so shares its factor.
    week, days = np.array([0.7, 1.4, 1, 1.1, 0.9, 0.7, 0.7]), np.arange(26)
    daily = sum(
        p * (total(days - lag) - total(days - lag - 1)) for lag, p in enumerate([0.25, 0.75])
    )
    reported = np.cumsum(daily * week[days % 7] / week.mean())
    (new, level), _ = at(start=start)
    np.testing.assert_allclose(new, np.diff(reported[DAYS]), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(level, 10 + total(np.array([6, 20])), rtol=1e-6)
    assert "new.sunday" not in NAMES


@pytest.mark.parametrize("order", [1, 0.7])
@pytest.mark.parametrize("start", [-3.4, 4.5])
def test_the_derivative_in_the_start(start, order):
    ahead, behind = (sum(map(np.sum, at(start=start + h, order=order)[0])) for h in (1e-3, -1e-3))
    assert at(start=start, order=order)[1] == pytest.approx((ahead - behind) / 2e-3, rel=1e-5)


def test_a_fitted_start_stays_before_the_first_cases():
    assert RESOLVED.parameters[NAMES.index("start")][2:] == ("time", 0, True, -10, 6, None)
    late = resolve(dataclasses.replace(STUDY, start=Fitted(MONDAY + datetime.timedelta(9))))
    assert late.parameters[0].value == late.parameters[0].upper == pytest.approx(-2.01)
    with pytest.raises(StudyError, match="model.start: must be before the first cases"):
        dataclasses.replace(STUDY, start=Fitted(MONDAY + datetime.timedelta(9), min=-2))


def test_longer_counts_are_not_set_against_a_level_or_time_before_the_start():
    def kept(start, **source):
        study = Study(sir, observations=[Observation(data, **source)], start=start)
        return study.observations[0].data

    data = read_cases(([0, 3, 4, 5, 7, 8], [0, 3, 4, 5, 7, 8]), cumulative=True)
    assert kept(0, incidence="infection").values.tolist() == [3, 1, 1, 2, 1]
    assert kept(1, incidence="infection").lengths.tolist() == [1, 1, 2, 1]
    assert "before the study's start" in kept(1, incidence="infection").notes[-1]
    assert kept(0, level="I").times.tolist() == [4, 5, 8]
