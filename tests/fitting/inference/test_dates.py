"""A decay whose rate changes on a fitted date. Its logarithm is a broken line, so all is exact."""

import numpy as np
import pytest

from fitting import Fitted, Piecewise, fit
from fitting._inference.search.objective import Objective
from fitting._inference.search.peaks import peaks
from tests.fitting.inference.studies import decay_study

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


@pytest.mark.parametrize("step", [0.25, 0.5])
@pytest.mark.parametrize("date", [15.0, 15.04, 15.29, 15.49])
def test_a_peak_is_found_where_a_rate_drops(step, date):
    times = np.arange(0, 40, step)

    def total(t):
        growth = np.exp(0.3 * np.minimum(t - date, 0)) / 0.3
        return growth - 0.4 * np.expm1(-0.02 * np.maximum(t - date, 0)) / 0.02

    level = np.exp(np.minimum(0.3 * (times - date), -0.01 * (times - date)))
    heights, places = peaks(times, np.array([level, total(times) - total(times - 1)]), True)
    assert heights[0] == pytest.approx(1, rel=1e-3)
    assert places[0] == pytest.approx(date, abs=step / 20)
    # Daily counts have a second corner a day later, so few points show the falling flank.
    assert heights[1] == pytest.approx(total(date) - total(date - 1), rel=0.03)
    assert places[1] == pytest.approx(date, abs=step / 5)


def test_a_round_peak_is_not_taken_for_a_corner():
    times = np.arange(0, 40, 0.5)
    heights, places = peaks(times, np.exp(-(((times - 15.2) / 5) ** 2))[None], True)
    assert [*heights, *places] == pytest.approx([1, 15.2], rel=1e-4)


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
