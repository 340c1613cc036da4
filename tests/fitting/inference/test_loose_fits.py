"""Outbreaks that settle their parameters poorly, against profiles computed with scipy."""

import dataclasses
import re

import numpy as np
import pytest
from scipy import integrate, optimize

from fitting import CaseSeries, Fitted, Observation, Study, fit
from fracjax.models import sir
from tests.fitting.inference.studies import IN_BED, school

DAYS = 6


def rising(values=IN_BED[:DAYS], population=763, **fields):
    study = school(**fields)
    (observation,) = study.observations
    data = CaseSeries("in_bed", observation.data.times[: len(values)], values, 1.0)
    return dataclasses.replace(
        study,
        parameters={**study.parameters, "N": population},
        observations=(dataclasses.replace(observation, data=data),),
    )


def misfit(beta, gamma):
    def f(t, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

    days = np.arange(1, DAYS + 1)
    infectious = integrate.solve_ivp(f, (0, DAYS), [762, 1], "LSODA", days, rtol=1e-10).y[1]
    return DAYS * np.log(np.sum((infectious - IN_BED[:DAYS]) ** 2))


def test_the_interval_of_r0_ends_where_its_profile_is_3_84():
    result = fit(rising(), starts=1, intervals="profile")
    found, least = result.derived["R0"], misfit(result.values["beta"], result.values["gamma"])
    assert (found.method, found.time) == ("profile", None)
    for end in found.interval:
        best = optimize.minimize_scalar(lambda g, r=end: misfit(r * g, g), bounds=(0.1, 1))
        assert best.fun - least == pytest.approx(3.841, abs=0.02)
    band = result.reproduction[""]
    assert band.lower[0] < 1.001 * found.interval[0] < found.interval[1] < 1.003 * band.upper[0]
    assert found.estimate == pytest.approx(
        result.profiles["R0"].values[result.profiles["R0"].deviance.argmin()]
    )


def test_the_interval_of_the_order_holds_order_1_if_that_fits_nearly_as_well():
    result = fit(
        rising(IN_BED, order=Fitted(0.9, 0.3, 1.5)), starts=1, intervals="hessian", draws=0
    )
    assert result.memory_test.statistic < 3.84
    low, high = result.parameters["order"].interval
    assert low <= 1 < high


@pytest.mark.parametrize("limit", [2, 500])
def test_early_growth_fixes_only_the_difference_of_the_rates(limit):
    growth = np.exp(0.4 * np.arange(1, 13)) * (1 + 0.05 * np.sin(np.arange(12) ** 2))
    study = rising(growth, 1e6, beta=1.2, gamma=0.7, likelihood="lognormal")
    result = fit(study, starts=1, max_iterations=limit, draws=0)
    assert result.converged == (limit > 2)
    assert result.unidentified == (("beta", "gamma"),)
    (warning,) = (line for line in result.warnings if "They fix only beta - gamma" in line)
    value = [float(text) for text in re.findall(r"\(about (.*?)\)", warning)]
    assert value == pytest.approx([0.4] * result.converged, abs=0.005)


@pytest.mark.thorough
def test_a_symmetric_wave_fits_any_quick_recovery_but_no_r0_below_1():
    days = np.arange(21.0)
    counts = np.diff(1000 / (1 + np.exp(-0.5 * (days - 10)))) * (1 - 0.2 * np.sin(days[1:] ** 2))
    cases = CaseSeries("cases", days[1:], counts, 1.0)
    observation = Observation(
        cases, incidence="infection", likelihood="lognormal", reporting=Fitted(0.005)
    )
    rates = {"N": 1e6, "beta": Fitted(4.5), "gamma": Fitted(4.0)}
    result = fit(Study(sir, rates, {"S": "N", "I": Fitted(70)}, (observation,)), starts=1, draws=0)
    assert any("beta - gamma (about 0.5" in warning for warning in result.warnings)
    least, most = result.derived["R0"].one_sided
    assert 1 < least < 1.05 and most == np.inf
