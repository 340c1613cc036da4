"""Peaks between the times at which a curve was read."""

import numpy as np
import pytest

from fitting import Fitted, Piecewise, fit
from fitting._inference.uncertainty.peaks import peak
from tests.fitting.inference.studies import decay_study

TIMES = np.arange(41.0)


def found(curve):
    def read(low, high):
        return (times := np.linspace(low, high, 9)), curve(times)

    return peak(TIMES, curve(TIMES), read, 1e-9)


@pytest.mark.parametrize(
    ("curve", "height"),
    [
        (lambda t: np.exp(-(((t - 20.4) / 5) ** 2)), 1),
        (lambda t: np.minimum(3 * t, 61.2 - 2 * (t - 20.4)), 61.2),
        (lambda t: 100 - (np.maximum(t, 19) - 20.4) ** 2 + 12 * np.minimum(t - 19, 0), 100),
        (lambda t: np.where(t < 20.4, t, 3), 20.4),
    ],
    ids=["round", "corner", "soon after a corner", "jump"],
)
def test_a_peak_of_any_shape(curve, height):
    assert found(curve) == pytest.approx((height, 20.4), rel=1e-7)


def test_a_fit_finds_the_peak_where_growth_stops_between_two_days():
    times, date = np.arange(1.0, 31), 15.29

    def logs(t, rise, fall):
        return -rise * np.minimum(t, date) - fall * np.maximum(t - date, 0)

    data = np.exp(logs(times, -0.3, 0.05) + 0.05 * np.random.default_rng(0).normal(size=30))
    rate = Piecewise((Fitted(-0.2, min=-1), Fitted(0.1)), (date,))
    study = decay_study(times, data, {"a": rate}, observed={"likelihood": "lognormal"})
    result = fit(study, starts=1, draws=40, compare=False)
    rates = [each.estimate for each in result.parameters.values()][:2]
    height, time = (x for name, x in result.derived.items() if ".peak" in name)
    assert height.estimate == pytest.approx(np.exp(logs(date, *rates)), rel=1e-7)
    assert [time.estimate, *time.interval] == pytest.approx([date] * 3, abs=2e-3)
