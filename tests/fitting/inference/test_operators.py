"""Every operator and every method recovers the numbers of an exact solution of D y = −a y."""

import mpmath
import numpy as np
import pytest

from fitting import Fitted, fit
from tests.fitting.inference.studies import BARE, decay_study, estimates

TIMES = np.linspace(0.4, 4, 10)
RATE = 0.8


def exact(symbol):
    def transform(s):
        return symbol(s) / (s * (symbol(s) + RATE))

    return [float(mpmath.invertlaplace(transform, t, degree=24)) for t in TIMES]


# Each has its symbol, the numbers that are fixed, and each fitted one's start and true value.
OPERATORS = {
    "caputo": (lambda s: 3 ** (0.7 - 1) * s**0.7, {"time_scale": 3}, {"order": (0.9, 0.7)}),
    "atangana_baleanu": (
        lambda s: (0.3 + 0.7 / mpmath.gamma(0.7)) * s**0.7 / (0.3 * s**0.7 + 0.7),
        {},
        {"order": (0.9, 0.7)},
    ),
    "caputo_fabrizio": (lambda s: s / (0.3 * s + 0.7), {}, {"order": (0.9, 0.7)}),
    "prabhakar": (
        lambda s: s**0.7 * (1 + 0.5 * s**-0.8) ** 0.4,
        {"operator_rho": 0.8, "operator_omega": -0.5},
        {"order": (0.9, 0.7), "operator_gamma": (0.2, 0.4)},
    ),
    "distributed_order": (
        lambda s: (mpmath.e * s - 1) / (1 + mpmath.log(s)),
        {},
        {"tilt": (2.0, 1.0)},
    ),
    "multi_term": (
        lambda s: s**0.9 + 0.5 * s**0.3,
        {"order_2": 0.3},
        {"order_1": (0.7, 0.9), "coefficient_2": (1.0, 0.5)},
    ),
}


@pytest.mark.parametrize("operator", OPERATORS)
def test_operator(operator):
    symbol, fixed, fitted = OPERATORS[operator]
    starts = {name: Fitted(start) for name, (start, _) in fitted.items()}
    weight = "exp(tilt * order)" if operator == "distributed_order" else None
    parameters = {"a": Fitted(0.4), **fixed, **starts}
    study = decay_study(TIMES, exact(symbol), parameters, operator=operator, weight=weight)
    result = fit(study, starts=1, intervals="none")
    assert result.converged
    truth = [RATE, *(value for _, value in fitted.values())]
    assert estimates(result, "a", *fitted) == pytest.approx(truth, rel=1e-5)
    assert result.memory_test.memory
    ordinary = result.memory_test.fit
    exponential = np.exp(-ordinary.values["a"] * TIMES)
    assert ordinary.streams["y"].fitted == pytest.approx(exponential, rel=1e-6)


METHODS = {
    "legendre_tau": {"degree": 24},
    "chebyshev_collocation": {"degree": 24},
    "legendre_operational": {"degree": 24},
    "jacobi_radau": {"degree": 12, "power": 0.7},
    "legendre_wavelets": {"level": 2, "degree": 6, "continuation": False},
    "two_step_lagrange": {"steps": 200},
}


@pytest.mark.parametrize("method", METHODS)
def test_method(method):
    study = decay_study(
        TIMES,
        exact(lambda s: s**0.7),
        {"a": Fitted(0.4), "order": Fitted(0.9)},
        method=method,
        method_options=METHODS[method],
        rtol=1e-2,
    )
    result = fit(study, **BARE)
    assert result.converged
    # These have a fixed resolution, and the solution is singular at the start.
    assert estimates(result, "a", "order") == pytest.approx([RATE, 0.7], rel=5e-3)
