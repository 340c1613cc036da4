"""A decay whose rate changes on a fitted date. Its logarithm is a broken line, so all is exact."""

import datetime

import numpy as np
import pytest

from fitting import Fitted, Observation, Piecewise, Study, fit, read_cases
from fitting._inference.search.objective import Objective
from fitting._inference.search.starts import _candidates
from fracjax.models import seir
from tests.fitting.inference.studies import decay_study
from tests.reference import CASE_FILES

REGIONS = CASE_FILES / "dpc-covid19-ita-regioni.csv"
TIMES = np.arange(1.0, 25)
DATES = np.arange(1.5, 22.5, 0.002)


def logs(seed):
    line = -0.2 * TIMES + 0.12 * np.maximum(TIMES - 12, 0)
    return line + 0.2 * np.random.default_rng(seed).standard_normal(len(TIMES))


def deviances(seed):
    def squares(date):
        design = np.transpose([np.minimum(TIMES, date), np.maximum(TIMES - date, 0)])
        return np.linalg.lstsq(design, logs(seed))[1][0]

    found = len(TIMES) * np.log([squares(date) for date in DATES])
    return found - found.min()


def broken(seed, **parameters):
    observed = {"likelihood": "lognormal"}
    return decay_study(TIMES, np.exp(logs(seed)), parameters, observed=observed)


def assert_exact(found, seed):
    exact = deviances(seed)
    # One of these has two optima, a quarter of a day apart, that tie to a thousandth.
    assert np.interp(found.estimate, DATES, exact) < 2e-3
    assert found.interval == pytest.approx(DATES[exact < 3.841459][[0, -1]], abs=0.02)
    assert (found.method, found.is_time) == ("profile", True)


@pytest.mark.parametrize("seed", range(6))
def test_a_break_is_the_best_of_its_whole_range(seed):
    rate = Piecewise((Fitted(0.1), Fitted(0.1)), (Fitted(3.0 + 3 * seed, 1.5, 22.5),))
    result = fit(broken(seed, a=rate), starts=1, draws=0, intervals="profile")
    assert result.converged
    assert_exact(result.parameters["a.breaks[0]"], seed)
    assert result.profiles["a.breaks[0]"].values[[0, -1]] == pytest.approx([1.5, 22.5])


def test_random_starts_take_dates_from_their_whole_range():
    rate = Piecewise((Fitted(0.1), Fitted(0.1)), (Fitted(2.0, 1.5, 22.5),))
    objective = Objective(broken(0, a=rate))
    dates = objective.coordinates.to_values(_candidates(objective))[..., objective.dates]
    assert np.histogram(dates, [1.5, 8.5, 15.5, 22.5])[0].min() >= dates.size / 6


@pytest.mark.thorough
@pytest.mark.skipif(not REGIONS.exists(), reason="needs FRACJAX_CASE_FILES")
def test_a_wrong_date_with_rates_that_suit_it_does_not_hold_the_search():
    """Around this start, transmission falls to 0 and the initial cases rise to millions."""
    first, last = datetime.date(2020, 3, 1), datetime.date(2020, 5, 31)
    where = {"denominazione_regione": "Calabria"}
    cases = read_cases(
        REGIONS, "nuovi_positivi", where=where, since=first, until=last, negatives="drop"
    )
    beta = Piecewise((Fitted(0.15, min=0), Fitted(0.03, min=0)), (Fitted(first),))
    fitted = {"beta": beta, "gamma": Fitted(0.05, min=0), "order": Fitted(0.7, 0.3, 1)}
    study = Study(
        seir,
        {"N": 1.5e6, "sigma": 0.3, **fitted},
        {"S": "N", "I": Fitted(200, min=0)},
        (Observation(cases, incidence="onset", likelihood="negative_binomial"),),
        start=datetime.date(2020, 2, 24),
    )
    result = fit(study, intervals="none", compare=False, draws=0)
    # The best of starts all over the range; the valley ends at -260.
    assert result.log_likelihood == pytest.approx(-249.20, abs=0.02)


@pytest.mark.parametrize(
    ("rate", "dates", "times", "rough"),
    [
        ("u * step(t - x)", "x", "x", "x"),
        ("u * step(x - t) + w", "x", "x", "x"),
        ("u * step(t - x) * step(x + w - t)", "wx", "x", "wx"),
        ("u * max(0, min(1, (t - x) / w))", "wx", "x", "wx"),
        ("max(u, w * (t - 3 * x))", "", "", "uwx"),
        ("u * sigmoid(t - x)", "", "", ""),
    ],
)
def test_which_parameters_are_dates(rate, dates, times, rough):
    starts = {name: Fitted(start) for name, start in zip("uwx", (0.2, 3, 7), strict=True)}
    objective = Objective(
        broken(0, a=rate, **{n: x for n, x in starts.items() if n in rate.replace("max", "")})
    )
    names, kinds = np.array(objective.names), [p.kind == "time" for p in objective.parameters]
    found = ["".join(sorted(names[which])) for which in (objective.dates, kinds, objective.rough)]
    assert found == [dates, times, rough]


def test_a_date_in_an_expression_is_scanned_as_a_break_is():
    rates = {"early": Fitted(0.1), "late": Fitted(0.1), "x": Fitted(20.0, 1.5, 22.5)}
    result = fit(
        broken(1, a="early + (late - early) * step(t - x)", **rates),
        starts=1,
        draws=0,
        intervals="profile",
    )
    assert_exact(result.parameters["x"], 1)


@pytest.mark.parametrize("seed", range(6))
def test_the_interval_of_a_rate_allows_for_every_corner_of_the_date(seed):
    rate = Piecewise((Fitted(0.1), Fitted(0.1, min=-1)), (Fitted(12.0, 1.5, 22.5),))
    result = fit(broken(seed, a=rate), starts=1, draws=0, intervals="profile")
    designs = np.array([np.minimum(TIMES, DATES[:, None]), np.maximum(TIMES - DATES[:, None], 0)])
    designs = -designs.transpose(1, 2, 0)
    rates = np.linalg.pinv(designs) @ logs(seed)
    squares = np.sum(((designs @ rates[..., None])[..., 0] - logs(seed)) ** 2, axis=1)
    left = squares.min() * np.exp(3.841459 / len(TIMES)) - squares
    variances = np.linalg.inv(designs.swapaxes(1, 2) @ designs).diagonal(0, 1, 2)
    halves = np.sqrt(left[left > 0, None] * variances[left > 0])
    ends = np.transpose([(rates[left > 0] - halves).min(0), (rates[left > 0] + halves).max(0)])
    for name, exact in zip(("a[0]", "a[1]"), ends, strict=True):
        assert result.parameters[name].interval == pytest.approx(exact, abs=0.01 * np.ptp(exact))
