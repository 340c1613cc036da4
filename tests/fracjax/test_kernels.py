import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import digamma, gamma, rgamma

from fracjax import (
    AtanganaBaleanu,
    Blockwise,
    Caputo,
    CaputoFabrizio,
    DistributedOrder,
    MultiTerm,
    Operator,
    Prabhakar,
    TimeScaled,
)
from fracjax.kernels import derivative, derivative_kernel, integral, integral_kernel

TIMES = np.array([1e-3, 0.7, 9.0])


class Tempered(Operator):
    order: float
    rate: float

    def symbol(self, s):
        return s * (s + self.rate) ** (self.order - 1)


def inverse(transform, shift=0):
    def at(t):
        return mp.exp(shift * t) * mp.invertlaplace(lambda s: transform(s + shift), t)

    with mp.workdps(25):
        return np.array([float(at(mp.mpf(t))) for t in TIMES])


# The operator, its symbol in mpmath, its jump and its growth.
CASES = {
    "caputo": (Caputo(0.6), lambda s: s**0.6, 0, 0),
    "atangana-baleanu": (
        AtanganaBaleanu(0.75, 2.0),
        lambda s: 2 / (0.25 + 0.75 * s**-0.75),
        0.125,
        0,
    ),
    "caputo-fabrizio": (CaputoFabrizio(0.25), lambda s: s / (0.75 * s + 0.25), 0.75, 0),
    "prabhakar": (
        Prabhakar(0.8, 0.6, 1.4, -2.0),
        lambda s: s**0.8 * (1 + 2 * s**-0.6) ** 1.4,
        0,
        0,
    ),
    "growing": (
        Prabhakar(0.7, 0.5, 0.6, 1.5),
        lambda s: s**0.7 * (1 - 1.5 / s**0.5) ** 0.6,
        0,
        2.25,
    ),
    "distributed": (DistributedOrder(lambda a: 1.0), lambda s: (s - 1) / mp.log(s), 0, 0),
    "multi-term": (MultiTerm([1, 0.4, 0], [1, 2, 0.5]), lambda s: s + 2 * s**0.4 + 0.5, 0, 0),
    "tempered": (Tempered(0.5, 0.25), lambda s: s / (s + 0.25) ** 0.5, 0, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_kernels_invert_their_transforms(name):
    operator, symbol, jump, growth = CASES[name]
    expected = inverse(lambda s: 1 / symbol(s) - jump, growth)
    assert_allclose(integral_kernel(operator, TIMES), expected, rtol=1e-12)
    expected = inverse(lambda s: symbol(s) / s, growth)
    assert_allclose(derivative_kernel(operator, TIMES), expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["atangana-baleanu", "prabhakar", "growing"])
def test_action_on_a_function_with_a_singular_start(name):
    operator, symbol, _, growth = CASES[name]

    def function(t):
        return 2 + t**0.25 * jnp.exp(-t)

    def change(s):
        return mp.gamma(1.25) / (s + 1) ** 1.25

    expected = inverse(lambda s: symbol(s) * change(s), growth)
    assert_allclose(derivative(operator, function, TIMES), expected, rtol=1e-11)
    expected = inverse(lambda s: (2 / s + change(s)) / symbol(s), growth)
    assert_allclose(integral(operator, function, TIMES), expected, rtol=1e-12)


def power_rule(power, order, t=TIMES):
    return gamma(power + 1) * rgamma(power + 1 - order) * t ** (power - order)


@pytest.mark.parametrize("order", [0.01, 0.5, 0.999999, 1.0, 1.000001, 1.5, 1.99])
def test_caputo_of_powers(order):
    for power in (0.05, 0.5, 1.0, 3.7) if order <= 1 else (1.05, 2.0, 3.7):
        computed = derivative(Caputo(order), lambda t, p=power: t**p, TIMES)
        assert_allclose(computed, power_rule(power, order), rtol=1e-11 if order < 1.1 else 1e-9)
    for power in (-0.8, 0.0, 0.05, 3.7):
        computed = integral(Caputo(order), lambda t, p=power: t**p, TIMES)
        assert_allclose(computed, power_rule(power, -order), rtol=1e-12)


def test_orders_by_component_and_the_initial_slope():
    orders, powers = np.array([0.4, 1.0, 1.6]), np.array([0.4, 2.0, 2.5])
    line = np.array([0, 0, 3.0])
    computed = derivative(Caputo(orders), lambda t: t**powers + line * t, TIMES)
    assert_allclose(computed[1:], power_rule(powers, orders, TIMES[1:, None]), rtol=1e-10)


def test_composite_operators():
    operator = Blockwise([TimeScaled(Caputo(0.6), 3.0), CaputoFabrizio(0.25)], [2, 1])
    scaled = 3**0.4 * power_rule(0, 0.4)
    expected = np.c_[scaled, scaled, np.full(3, 0.25)]
    assert_allclose(integral_kernel(operator, TIMES), expected, rtol=1e-13)


@pytest.mark.parametrize("t0", [-2.0, 738000.0])
def test_a_later_start(t0):
    spans = np.array([0.5, 4.0, 100.0])
    computed = derivative(Caputo(0.6), lambda t: (t - t0) ** 0.3, t0 + spans, t0)
    assert_allclose(computed, power_rule(0.3, 0.6, spans), rtol=1e-8)


def test_a_kernel_far_shorter_than_the_span():
    rate = 9999  # the kernel is exp(−rate t)
    expected = (rate * (np.cos(TIMES) - np.exp(-rate * TIMES)) + np.sin(TIMES)) / (rate**2 + 1)
    computed = derivative(Prabhakar(1e-30, 1, -1, -rate), jnp.sin, TIMES)
    assert_allclose(computed, expected, rtol=1e-11)


def test_gradients():
    def value(order, power, t):
        return derivative(Caputo(order), lambda time: time**power, t)

    gradient = jax.jit(jax.grad(value, (0, 1, 2)))
    for order, power, t in (0.6, 0.3, 2.0), (1.0, 2.0, 0.5), (1.4, 2.5, 3.0):
        shared = np.log(t) - digamma(power + 1 - order)
        slopes = np.array([-shared, shared + digamma(power + 1), (power - order) / t])
        assert_allclose(gradient(order, power, t), slopes * power_rule(power, order, t), rtol=1e-8)


def test_kernel_slope_at_order_one():
    slope = jax.grad(lambda order: derivative_kernel(Caputo(order), 2.0))(1.0)
    assert_allclose(slope, -0.5, rtol=1e-13)


@pytest.mark.parametrize("apply", [derivative, integral])
def test_a_jump_or_kink_is_nan_or_harmless(apply):
    order = 0.6 if apply is derivative else -0.6
    for place in np.random.default_rng(0).uniform(0.001, 0.69, 40).tolist() + [0.699, 0.69999]:
        for power in (0, 1):
            computed = apply(
                Caputo(0.6), lambda t, b=place, p=power: jnp.where(t > b, (t - b) ** p, 0), TIMES
            )[1]
            exact = power_rule(power, order, 0.7 - place)
            assert np.isnan(computed) or abs(computed - exact) < 1e-7 * (1 + exact)


def test_fast_oscillation_needs_more_panels():
    def wave(t):
        return jnp.cos(60 * t)

    assert np.isnan(integral(Caputo(1.0), wave, TIMES)[-1])
    computed = integral(Caputo(1.0), wave, TIMES, panels=100)
    assert_allclose(computed, np.sin(60 * TIMES) / 60, atol=1e-13)


def test_what_does_not_exist_is_nan():
    assert np.isnan(integral(Caputo(0.5), lambda t: 1 / t, TIMES)).all()
    assert np.isnan(derivative(Caputo(1.5), jnp.sqrt, TIMES)).all()
    assert np.isnan(integral_kernel(Caputo(0.5), [0.0, -1.0, np.inf])).all()


def test_the_start_itself():
    times = [0, 1, 2]
    assert_allclose(integral(AtanganaBaleanu(0.75, 2.0), jnp.cos, times)[0], 0.125)
    assert np.isnan(derivative(Caputo(0.5), jnp.cos, times)).tolist() == [True, False, False]
    assert derivative(Caputo(0.5), jnp.cos, []).shape == (0,)


def test_single_precision():
    with jax.enable_x64(False):
        computed = derivative(Caputo(0.6), lambda t: t**0.3, TIMES)
    assert computed.dtype == np.float32
    assert_allclose(computed, power_rule(0.3, 0.6), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0.5, jnp.sin, 1.0), TypeError, "`operator`"),
        ((Caputo(0.5), [1.0], 1.0), TypeError, "`function`"),
        ((Caputo(0.5), jnp.sin, -1.0), ValueError, "not before t0"),
        ((Caputo(0.5), jnp.sin, 1.0, [0, 0]), ValueError, "`t0`"),
        ((Caputo([0.5, 0.6]), lambda t: [t, t, t], 1.0), ValueError, "2 components"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        derivative(*arguments)
