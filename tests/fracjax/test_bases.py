import jax
import numpy as np
import pytest
from scipy import special

from fracjax import Caputo, bases
from tests.fracjax.methods.helpers import compiled

X = np.linspace(0, 1, 41)
K = np.arange(65)


@pytest.mark.parametrize(("alpha", "beta", "power"), [(0, 0, 1), (-0.5, -0.5, 0.3), (2.5, -0.9, 1)])
def test_jacobi_functions_at_degree_64(alpha, beta, power):
    expected = special.eval_jacobi(K, alpha, beta, 2 * X[:, None] ** power - 1)
    error = abs(bases.Jacobi(64, alpha, beta, power=power)(X) - expected)
    assert (error / abs(expected).max(axis=0)).max() < 1e-12


def test_third_kind_chebyshev_at_degree_64():
    angles = np.arccos(2 * X[1:, None] - 1)
    expected = np.cos((K + 0.5) * angles) / np.cos(angles / 2)
    np.testing.assert_allclose(bases.ChebyshevThirdKind(64)(X[1:]), expected, atol=1e-11)


def test_wavelets_are_orthonormal():
    nodes, weights = special.roots_sh_legendre(65)
    values = np.asarray(bases.LegendreWavelets(2, 64)(np.append(nodes, 1 + nodes) / 2))
    np.testing.assert_allclose(values.T * np.tile(weights / 2, 2) @ values, np.eye(130), atol=1e-11)


def test_projection_recovers_a_fractional_function():
    basis = bases.Jacobi(16, 0.5, -0.5, power=0.5)
    values = compiled(lambda x: basis(x) @ basis.project(lambda x: jax.numpy.exp(x**0.5)))(X)
    np.testing.assert_allclose(values, np.exp(X**0.5), atol=1e-12)


def power_coefficients(exponent, count):
    """The Legendre coefficients of x^exponent."""
    k = np.arange(count)
    return (2 * k + 1) * np.cumprod(np.append(1, exponent - k[:-1]) / (exponent + k + 1))


def test_legendre_matrices_at_degree_64_follow_the_power_rule():
    basis, orders, span = bases.Legendre(64), np.array([0.3, 1.0, 1.6]), 2.0
    matrices = compiled(
        lambda op: (basis.integral_matrix(op, span), basis.derivative_matrix(op, 2))
    )
    for sign, stack in zip([1, -1], matrices(Caputo(orders)), strict=True):
        for order, matrix in zip(sign * orders, stack, strict=True):
            for n in 2, 64:
                factor = span**order / special.poch(n + 1, order)
                expected = factor * power_coefficients(n + order, 65)
                power = power_coefficients(n, 65)
                # The integral of t^64 is far smaller than the terms that sum to it.
                terms = abs(power) @ abs(matrix)
                assert abs(power @ matrix - expected).max() < 1e-10 * terms.max()


def test_fractional_derivative_matrix_is_exact_or_nan():
    basis, x = bases.Jacobi(4, power=0.5), np.linspace(0, 1, 5)
    matrices = compiled(basis.derivative_matrix)(Caputo([0.5, 1.5]))
    values = special.eval_jacobi(np.arange(5), 0, 0, 2 * x[:, None] ** 0.5 - 1)
    derivative = values @ (np.linalg.solve(values, x**1.5) @ matrices[0])
    np.testing.assert_allclose(derivative, special.gamma(2.5) * x, atol=1e-10)
    assert np.isnan(matrices[1]).all()


def test_wavelet_integral_matrix_and_its_derivative_in_the_order():
    def exact(order):
        """Between constants on cells, the entries are second differences of t^(order + 1)."""
        lags = np.arange(4) - np.arange(4)[:, None]
        ramps = np.maximum([lags + 1, lags, lags - 1], 0) ** (order + 1)
        return (ramps[0] - 2 * ramps[1] + ramps[2]) * 0.75**order / special.gamma(order + 2)

    def matrix(order):
        return bases.LegendreWavelets(3, 2).integral_matrix(Caputo(order), 3.0)[::3, ::3]

    value, slope = compiled(lambda order: jax.jvp(matrix, (order,), (1.0,)))(0.6)
    np.testing.assert_allclose(value, exact(0.6), atol=1e-10)
    np.testing.assert_allclose(slope, (exact(0.60001) - exact(0.59999)) / 2e-5, atol=1e-8)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="`degree` must be at least 0"):
        bases.Legendre(-1)
    with pytest.raises(ValueError, match="`span` must be finite and above 0"):
        bases.Legendre(2).integral_matrix(Caputo(0.5), 0)
    with pytest.raises(TypeError, match="`operator` must be one such as"):
        bases.Legendre(2).derivative_matrix(0.5)
