"""Derivatives where lags and doses fall together: right, or NaN with a cause."""

import jax
import numpy as np
import pytest

import fracjax
from fracjax import Status


def two_lags(t, y, lag, past):
    return -0.8 * y + 0.5 * past[0] - 0.4 * past[1]


def lags(lag):
    return [lag, 1.0]


@jax.jit
def slope(lag, order):
    def value(lag):
        given = two_lags, 1.0, [1.2], fracjax.Caputo(order), lag
        solution = fracjax.solve(*given, delays=lags, history=0.0)
        return solution.ys[0], solution.status

    return jax.jacfwd(value, has_aux=True)(lag)


@pytest.mark.parametrize(("order", "exact"), [(0.1, -0.012526), (0.2, -0.033870)])
def test_a_tie_at_a_low_order_is_refused_and_its_cure_works(order, exact):
    found, status = slope(1.0, order)
    assert np.isnan(found) and status == Status.TIED
    assert slope(1 + 1e-6, order)[0] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("order", [0.5, 0.8, 1.0])
def test_a_tie_has_the_derivative_of_its_neighbours(order):
    beside = (slope(1 + 1e-5, order)[0] + slope(1 - 1e-5, order)[0]) / 2
    assert slope(1.0, order)[0] == pytest.approx(float(beside), rel=1e-5)


def test_a_finer_resolution_does_not_turn_a_tie_into_rounding_error():
    doses = [fracjax.Event(at=at, change=lambda t, y, day: y + 0.4) for at in (lambda day: day, 1)]
    options = {"events": doses, "method": fracjax.Radau(resolution=1e-60)}

    def value(day):
        given = lambda t, y, day: -y, 1.0, [1.2], fracjax.Caputo(0.5), day
        return fracjax.solve(*given, **options).ys[0]

    assert np.isnan(jax.jacfwd(value)(1.0))
