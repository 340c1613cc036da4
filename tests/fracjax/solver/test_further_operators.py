"""Fractal dimensions, variable orders and orders up to 4, against series and Laplace inversion."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.integrate import quad

import fracjax
from fracjax import Caputo, FractalFractional, MultiTerm, VariableOrder, solve

TIGHT = {"rtol": 1e-10}


def linear(t, y, rate):
    return rate * y


def differences(function, x, step=1e-5):
    steps = step * np.eye(len(x))
    return np.array([float(function(x + h) - function(x - h)) / (2 * step) for h in steps])


def fractal_series(x):
    order, dimension = x
    total = term = 1.0
    for k in range(200):
        power = k * (order + dimension - 1) + dimension
        term *= -dimension * math.exp(math.lgamma(power) - math.lgamma(power + order))
        total += term
    return total


def test_a_fractal_dimension_matches_its_series():
    def final(x):
        return solve(linear, 1.0, [1.0], FractalFractional(Caputo(x[0]), x[1]), -1.0, **TIGHT).ys[0]

    both = jax.jit(jax.value_and_grad(final))
    assert fractal_series([0.85, 0.9]) == pytest.approx(0.3861644802156917, rel=1e-13)
    for x in np.array([[0.85, 0.9], [1.0, 0.45], [0.7, 0.6]]):
        value, gradient = both(x)
        assert value == pytest.approx(fractal_series(x), rel=1e-9)
        np.testing.assert_allclose(gradient, differences(fractal_series, x), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("dimension", [0.5, 0.9])
def test_a_fractal_dimension_over_caputo_fabrizio(dimension):
    """With w = b t^(b−1), u = (1 + 0.3 w) y obeys u′ = −0.7 w u / (1 + 0.3 w)."""
    operator = FractalFractional(fracjax.CaputoFabrizio(0.7), dimension)
    found = solve(linear, 1.0, [7.0], operator, -1.0, t0=5.0, **TIGHT).ys[0]
    lost = quad(lambda t: 0.7 / (t ** (1 - dimension) / dimension + 0.3), 0, 2, epsabs=1e-13)[0]
    exact = math.exp(-lost) / (1 + 0.3 * dimension * 2 ** (dimension - 1))
    assert found == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("dimension", [0.6, 0.8, 0.95])
def test_an_epidemic_passes_the_pole_of_atangana_baleanu_with_a_dimension(dimension):
    model, operator = fracjax.models.sir, FractalFractional(fracjax.AtanganaBaleanu(0.9), dimension)
    args = {"beta": 0.6, "gamma": 0.2, "N": 1e4}
    ys = solve(model, [9990.0, 10, 0], [10.0, 30.0], operator, args, **TIGHT).ys
    assert (ys > 0).all()
    np.testing.assert_allclose(ys.sum(axis=1), 1e4, rtol=1e-9)


def scarpi(x, t=4.0):
    first, last, rate, omega = map(mpmath.mpf, x)

    def transform(s):
        return 1 / (s + omega * s ** (1 - (first * s + last * rate) / (s + rate)))

    with mpmath.workdps(40):
        return mpmath.invertlaplace(transform, t, method="dehoog")


def test_a_variable_order_matches_its_references():
    def final(x):
        return solve(linear, 1.0, [4.0], VariableOrder(*x[:3]), -x[3], **TIGHT).ys[0]

    both = jax.jit(jax.value_and_grad(final))
    assert both(np.array([0.6, 0.8, 2, 1]))[0] == pytest.approx(0.1121915294446815, rel=1e-9)
    assert both(np.array([0.9, 0.6, 1, 0.5]))[0] == pytest.approx(0.3413746327560871, rel=1e-9)
    for x in np.array([[0.9, 0.6, 1, 0.5], [0.3, 0.95, 30, 1]]):
        value, gradient = both(x)
        assert value == pytest.approx(float(scarpi(x)), rel=1e-9)
        np.testing.assert_allclose(gradient, differences(scarpi, x), rtol=1e-6, atol=1e-9)


def relaxation(order, t, initial=(1.0, 0.5, -0.3, 0.2)):
    with mpmath.workdps(50):
        order, t = mpmath.mpf(order), mpmath.mpf(t)
        return sum(
            value * (-1) ** k * t ** (order * k + j) / mpmath.gamma(order * k + j + 1)
            for j, value in enumerate(initial[: math.ceil(order)])
            for k in range(80)
        )


def test_caputo_up_to_order_four_though_the_order_is_traced():
    ts = np.array([0.5, 3.0, 10.0, 20.0])

    def solved(order, rtol=1e-10):
        initial = {"dy0": 0.5, "d2y0": -0.3, "d3y0": 0.2}
        return solve(linear, 1.0, ts, Caputo(order), -1.0, **initial, rtol=rtol).ys

    orders = np.array([1.5, 2.0, 2.01, 2.5, 3.0, 3.6, 4.0])
    ys, slopes = jax.vmap(lambda order: jax.jvp(solved, (order,), (1.0,)))(orders)
    # At order 4 rounding leaves an error of 5e-10, so 1e-10 is refused.
    assert np.isnan(ys[-1]).all()
    for order, found in zip(orders, [*ys[:-1], solved(4.0, 2e-9)], strict=True):
        exact = np.array([float(relaxation(order, t)) for t in ts])
        assert np.abs(found / exact - 1).max() < 1e-8, order
    for row in (3, 5):
        exact = differences(lambda x: relaxation(x[0], 10.0), orders[row : row + 1])
        assert slopes[row, 2] == pytest.approx(exact[0], rel=1e-6)


def test_bagley_torvik():
    def f(t, y, args):
        return t * t + 4 * jnp.sqrt(t / np.pi) + 2 - y

    ts = np.linspace(0.5, 10, 20)
    found = solve(f, 0.0, ts, MultiTerm([2, 1.5], [1, 1]), **TIGHT)
    np.testing.assert_allclose(found.ys, ts * ts, rtol=1e-9)


def test_the_six_term_equation():
    operator, ts = MultiTerm([3, 2.5, 2, 1, 0.5], [1, 1, 1, 4, 1]), np.linspace(0, 100, 101)
    f = lambda t, y, args: 6 * jnp.cos(t) - 4 * y  # noqa: E731
    found = solve(f, 1.0, ts, operator, dy0=1.0, d2y0=-1.0, **TIGHT)
    np.testing.assert_allclose(found.ys, np.sqrt(2) * np.sin(ts + np.pi / 4), atol=1e-8)


def damped(x, t=6.0):
    def transform(s):
        symbol = s ** mpmath.mpf(x[0]) + x[2] * s ** mpmath.mpf(x[1])
        return symbol / (s * (symbol + 1))

    with mpmath.workdps(40):
        return mpmath.invertlaplace(transform, t, method="dehoog")


def test_the_poles_of_a_multi_term_move_with_its_numbers():
    def final(x):
        operator = MultiTerm(x[:2], [1.0, x[2]])
        return solve(linear, 1.0, [6.0], operator, -1.0, **TIGHT).ys[0]

    both = jax.jit(jax.value_and_grad(final))
    for x in np.array([[2.0, 0.5, 0.7], [1.8, 0.1, 4.0], [2.9, 0.3, 0.5], [0.9, 0.4, 1.0]]):
        value, gradient = both(x)
        assert value == pytest.approx(float(damped(x)), rel=1e-8)
        np.testing.assert_allclose(gradient, differences(damped, x), rtol=1e-6)


def test_kernels_refuse_what_only_a_solve_can_take():
    for operator in (Caputo(2.5), MultiTerm([2, 1], [1, 1]), FractalFractional(Caputo(1), 0.5)):
        with pytest.raises(ValueError, match="cannot take"):
            fracjax.kernels.integral(operator, jnp.sin, 1.0)
    assert np.isnan(jax.jit(lambda a: fracjax.kernels.integral_kernel(Caputo(a), 1.0))(2.5))
