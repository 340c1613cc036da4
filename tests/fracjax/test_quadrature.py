import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from fracjax import quadrature

EXPONENTS = [(0.0, 0.0), (-0.5, -0.5), (-0.5, 0.5), (-0.99, 0.0), (0.3, -0.9), (7.0, 2.5)]


def moments(rule, count):
    nodes, weights = map(np.asarray, rule)
    return weights @ nodes[:, None] ** np.arange(count)


@pytest.mark.parametrize("points", [1, 64])
@pytest.mark.parametrize(("alpha", "beta"), EXPONENTS)
def test_jacobi_and_radau_rules_are_exact_to_their_degree(points, alpha, beta):
    exact = special.beta(alpha + 1, beta + 1 + np.arange(2 * points))
    gauss = quadrature.gauss_jacobi(points, alpha, beta)
    radau = quadrature.gauss_radau(points, alpha, beta)
    np.testing.assert_allclose(moments(gauss, 2 * points), exact, rtol=1e-12)
    np.testing.assert_allclose(moments(radau, 2 * points - 1), exact[:-1], rtol=1e-12)
    assert radau[0][0] == 0


def test_gauss_legendre_is_exact_to_its_degree():
    np.testing.assert_allclose(moments(quadrature.gauss_legendre(5), 10), 1 / np.arange(1, 11))


def test_simpson_has_order_four():
    rules = [map(np.asarray, quadrature.simpson(n)) for n in (8, 16)]
    coarse, fine = (abs(w @ np.exp(x) - (np.e - 1)) for x, w in rules)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("rule", [quadrature.gauss_jacobi, quadrature.gauss_radau])
def test_derivatives_in_the_exponents(rule):
    def cubic(exponents):
        nodes, weights = rule(3, *exponents)
        return weights @ nodes**3

    a, b = -0.5, -0.5  # where the recurrence's general term is 0/0
    digammas = special.digamma([a + 1, b + 4]) - special.digamma(a + b + 5)
    gradient = jax.jit(jax.grad(cubic))(jnp.array([a, b]))
    np.testing.assert_allclose(gradient, special.beta(a + 1, b + 4) * digammas, rtol=1e-12)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="`intervals` must be even"):
        quadrature.simpson(3)
    with pytest.raises(ValueError, match="`points` must be at least 1"):
        quadrature.gauss_legendre(0)
    with pytest.raises(TypeError, match="`points` must be a whole number"):
        quadrature.gauss_radau(2.5)
    with pytest.raises(ValueError, match="`beta` must be finite and above -1"):
        quadrature.gauss_jacobi(3, 0, -1)
    assert np.isnan(jax.jit(lambda a: quadrature.gauss_jacobi(1, a, 0.0))(-1.5)[1]).all()
