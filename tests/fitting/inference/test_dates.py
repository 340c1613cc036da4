"""A decay whose rate changes on a fitted date. Its logarithm is a broken line, so all is exact."""

import numpy as np
import pytest

from fitting import Fitted, Piecewise, fit
from fitting._inference.search.objective import Objective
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
    result = fit(broken(seed, a=rate), starts=1, draws=0)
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
