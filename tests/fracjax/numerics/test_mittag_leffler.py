import json

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfcx, rgamma

from fracjax import mittag_leffler
from tests.mittag_leffler_reference import precise, sample, scaled_error
from tests.reference import DATA

# Arguments are repeated up to this length, so that most tests share their compiled code.
POINTS = 160
FAMILIES = [(True, False), (False, False), (True, True), (False, True)]


def evaluate(z, alpha, beta=1.0, gamma=1.0):
    arguments = np.broadcast_arrays(np.atleast_1d(z), alpha, beta, gamma)
    padded = [np.resize(argument, POINTS) for argument in arguments]
    return np.asarray(mittag_leffler(*padded))[: arguments[0].size]


@pytest.mark.parametrize(("real", "three"), FAMILIES)
def test_reference_values(real, three):
    rows = json.loads((DATA / "mittag_leffler.json").read_text())
    rows = [r for r in rows if (three or r["gamma"] == 1) and not (real and r["z"][1])]
    z, exact = (np.array([complex(*row[key]) for row in rows]) for key in ("z", "value"))
    parameters = ([row[key] for row in rows] for key in ("alpha", "beta", "gamma"))
    assert scaled_error(evaluate(z.real if real else z, *parameters), exact).max() < 1e-12


@pytest.mark.parametrize(("real", "three"), FAMILIES)
def test_a_seeded_sample_against_mpmath(real, three):
    *arguments, exact = sample(POINTS, 1, real=real, three=three)
    error = scaled_error(evaluate(*arguments), exact)
    assert np.nanmax(error) < 1e-12
    assert np.isnan(error).mean() <= (0.02 if three else 0)


@pytest.mark.optimised
def test_the_optimising_compiler_keeps_the_extra_digits_of_large_exponents():
    whole = np.array([1e3, 1e5 + 1, 1e7 + 1])
    assert_allclose(mittag_leffler(-(whole**2), 2), np.cos(whole), atol=1e-14)


def test_values_that_other_libraries_miss():
    computed = evaluate([-28, -1], [0.5, 0.125])
    assert_allclose(computed, [0.020136801964214277, 0.48195208153504835], rtol=1e-14)


def test_closed_forms():
    x = np.geomspace(1e-6, 600, 60)
    assert_allclose(evaluate(np.r_[x, -x], 1), np.exp(np.r_[x, -x]), rtol=1e-14)
    assert_allclose(evaluate(-x, 1, 2), -np.expm1(-x) / x, rtol=1e-13)
    assert_allclose(evaluate(-x, 0.5), erfcx(x), rtol=1e-12)
    whole = np.arange(100.0)
    assert_allclose(evaluate(-(whole**2), 2), np.cos(whole), atol=1e-14)
    assert_allclose(evaluate(whole**4, 4), (np.cos(whole) + np.cosh(whole)) / 2, rtol=1e-13)
    # With γ = −1 the series has two terms.
    assert_allclose(evaluate(-x, 0.6, 0.3, -1), rgamma(0.3) + x * rgamma(0.9), rtol=1e-12)


def test_the_limits_at_infinity():
    computed = evaluate([-np.inf, np.inf, 1e6, np.nan, -np.inf], [0.7, 0.7, 0.5, 0.7, 2])
    assert_array_equal(computed, [0, np.inf, np.inf, np.nan, np.nan])


def test_what_cannot_be_computed_is_nan():
    assert np.isnan(evaluate([-1e9, 1e6], [3, 0.5], 1, 0.5)).all()


def partial(point, index):
    def along(x):
        return precise(*point[:index], x, *point[index + 1 :])

    with mp.workdps(50):
        return complex(mp.diff(along, mp.mpf(point[index]), h=mp.mpf("1e-12"))).real


def test_gradients_in_all_four_arguments():
    points = [
        (0.0, 0.7, 1.3, 0.6),
        (0.0, 0.5, 0.0, 1.0),
        (-3.0, 1.0, 1.0, 1.0),
        (-40.0, 0.6, -0.4, 1.7),
        (2.5, 0.8, 0.5, -1.0),
        (-30.0, 1.7, 2.0, 0.0),
    ]
    gradient = jax.jit(jax.vmap(jax.grad(mittag_leffler, (0, 1, 2, 3))))
    exact = [[partial(point, index) for point in points] for index in range(4)]
    assert_allclose(gradient(*np.transpose(points)), exact, rtol=1e-10, atol=1e-13)


def test_the_second_derivative():
    def slope(function):
        return lambda z: jax.jvp(function, (z,), (jnp.ones_like(z),))[1]

    z = np.array([0, 0.05, 4, -50])
    computed = jax.jit(slope(slope(lambda z: mittag_leffler(z, 1.5, 0.5))))(z)
    assert_allclose(computed, [2 * float(precise(x, 1.5, 3.5, 3).real) for x in z], rtol=1e-10)


def test_arguments_broadcast_and_a_traced_one_out_of_range_gives_nan():
    computed = jax.jit(mittag_leffler)(np.array([[0], [-4]]), np.array([1, 2, -1]))
    assert computed.dtype == float
    assert_allclose(computed, [[1, 1, np.nan], [np.exp(-4), np.cos(2), np.nan]], rtol=1e-14)
    assert mittag_leffler([], 0.5).shape == (0,)


def test_single_precision():
    x = np.geomspace(1e-3, 100, 20)
    with jax.enable_x64(False):
        computed = mittag_leffler(-x, 0.5)
    assert computed.dtype == jnp.float32
    assert_allclose(computed, erfcx(x), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((1.0, 0.0), ValueError, "`alpha` must be above 0"),
        ((1.0, 0.5, np.nan), ValueError, "`beta` must be finite"),
        ((1.0, 0.5j), TypeError, "`alpha`"),
        (("1", 0.5), TypeError, "`z`"),
        (([1, 2, 3], [0.5, 0.6]), ValueError, "must broadcast"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        mittag_leffler(*arguments)
